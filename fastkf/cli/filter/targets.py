"""The three files that `fastkf filter` writes: whose they are, and replacing them together."""

import csv
import json
import os
import re
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, NamedTuple

from fastkf.common.atomic import destination, replacing
from fastkf.common.errors import InputError
from fastkf.files.time.names import is_copied, role

PLOT_MARK = "fastkf filter"

_START = 2**20  # bytes that are read to tell whose a file is
_UNMARKED_WIDTH = 1480  # in pixels, of the plots of version 1.0, which lack the mark


class Targets(NamedTuple):
    predictions: Path
    summary: Path
    plot: Path


def named_after(data: Path) -> Path:
    """In the current folder. A number, as in log.001, is part of the name."""
    return Path(re.sub(r"(\.[a-zA-Z]\w*)?(\.gz)?$", "", data.name, count=1) + "-predictions.csv")


def beside(out: Path) -> Targets:
    return Targets(out, *(out.parent / f"{out.stem}-{end}" for end in ("summary.json", "plot.png")))


@contextmanager
def replacing_all(targets: Targets, data: Path, overwrite: bool) -> Iterator[Targets]:
    """Yields paths to write to. None takes its place until all three are on the disk."""
    paths = Targets(*map(destination, targets))
    if any(path.exists() and path.samefile(data) for path in paths):
        raise InputError("-o would overwrite the data. Choose another name.")
    for shown, path, ours in zip(targets, paths, _are_ours(paths), strict=True):
        if not (ours or overwrite) and path.exists() and path.stat().st_size:
            raise InputError(
                f"{shown} exists, and is not an output of fastkf filter. Choose another name "
                "with -o, or give --overwrite."
            )
    with (
        replacing(paths.plot) as plot,
        replacing(paths.summary) as summary,
        replacing(paths.predictions) as predictions,
    ):
        yield Targets(predictions, summary, plot)
        for path in (summary, plot):  # some disks only say now that they are full
            with path.open("r+b") as file:
                os.fsync(file.fileno())


def _start(path: Path) -> bytes:
    try:
        with path.open("rb") as file:
            return file.read(_START)
    except OSError:
        return b""


def _are_ours(paths: Targets) -> tuple[bool, bool, bool]:
    table, picture = _start(paths.predictions), _start(paths.plot)
    summary = _summary(_start(paths.summary))
    predictions = _holds_predictions(table, summary)
    unmarked = b"Matplotlib" in picture and int.from_bytes(picture[16:20]) == _UNMARKED_WIDTH
    marked = b"Software\0" + PLOT_MARK.encode() in picture
    return predictions, bool(summary), marked or (unmarked and (predictions or bool(summary)))


def _summary(text: bytes) -> dict[str, Any]:
    try:
        found = json.loads(text)
    except (ValueError, RecursionError):
        return {}
    keys = {"rows", "kind", "columns", "labels_used", "second_half"}
    ours = isinstance(found, dict) and keys <= found.keys() and isinstance(found["columns"], list)
    return found if ours else {}


def _holds_predictions(table: bytes, summary: dict[str, Any]) -> bool:
    """Its last columns are those of the summary, or it has only times and predictions."""
    try:
        header = next(csv.reader(table.decode(errors="replace").splitlines(keepends=True)), [])
    except csv.Error:
        return False
    stated = [f"{name}_{summary['kind']}".lstrip("'") for name in summary.get("columns", ())]
    if stated and [name.lstrip("'") for name in header[1:][-len(stated) :]] == stated:
        return True
    times = [name for name in header if not name.endswith(("_predicted", "_filtered"))]
    timed = all(name == "row" or is_copied(name) or role(name) for name in times)
    return timed and 0 < len(times) < len(header) and header[: len(times)] == times
