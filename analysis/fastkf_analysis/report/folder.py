"""Put a report's files in a folder: all or none, and never in place of someone else's."""

import os
import re
import shutil
import tempfile
from contextlib import ExitStack, suppress
from pathlib import Path

from fastkf_analysis.reading.datasets import ResultError

SIGNATURE = "fastkf report"
"""In the metadata of each figure, and of the page."""

_FIGURE = re.compile(
    r"(regret|step|test|exponent|log-power|decomposition|queries|grid)(-\d+)?\.(png|pdf)"
)
_OPENINGS = {
    "index.html": rb"(?s)<!doctype html>.{0,2000}: fastkf report</title>",
    "summary.json": rb'\{\s*"task": "\w+",\s*"horizons": \[[^\]]*\],\s*"trials": \d+,',
    "summary.csv": rb"case,horizon,done,diverged,pending,mean_regret,",
    "summary.tex": rb"% fastkf report",
}
_LARGEST = 2**28  # bytes that are read of any file


def replace_report(
    folder: Path, files: dict[str, bytes], overwrite: bool, rights: os.stat_result | None = None
) -> None:
    """Old figures that the new report lacks are deleted, or they would pass for its own."""
    if blocker := next((p for p in (folder, *folder.parents) if p.is_file()), None):
        raise ResultError(f"{blocker} is a file. Give the report another folder with -o.")
    found = os.listdir(folder) if folder.is_dir() else []
    page = _content(folder / "index.html")
    figures = [name for name in found if _FIGURE.fullmatch(name) and name not in files]
    stale = [name for name in figures if _is_of_a_report(folder / name, page)]
    for path in (folder / name for name in sorted(files)):
        if path.is_dir():
            raise ResultError(f"{path} is a folder. Give the report another folder with -o.")
        if not overwrite and path.exists() and not _is_of_a_report(path, page):
            raise ResultError(
                f"{path} is not part of a fastkf report, and would be replaced. "
                "Choose another folder with -o, or give --overwrite."
            )
    _swap(folder, files, stale, rights)


def in_the_way(folder: Path) -> list[Path]:
    """Someone else's files, among those that every report writes."""
    if folder.is_file():
        return [folder]
    return [folder / name for name in _OPENINGS if not _is_of_a_report(folder / name, b"")]


def _content(path: Path) -> bytes:
    with suppress(OSError):
        if path.is_file():
            with path.open("rb") as file:
                return file.read(_LARGEST)
    return b""


def _is_of_a_report(path: Path, page: bytes) -> bool:
    content = _content(path)
    if path.name in _OPENINGS:
        signed = bool(re.match(_OPENINGS[path.name], content))
    elif b'<meta name="generator"' in page[:500] or f"Files: {path.stem}.png".encode() not in page:
        signed = SIGNATURE.encode() in content
    else:  # release 1.0 signed no figure, but its page names them
        signed = b"Matplotlib" in content
    return signed or not path.exists()  # another process may be replacing it just now


def _swap(
    folder: Path, files: dict[str, bytes], stale: list[str], rights: os.stat_result | None
) -> None:
    with ExitStack() as undo:
        for parent in reversed((folder, *folder.parents)):
            if not parent.is_dir():
                parent.mkdir(exist_ok=True)
                undo.callback(_remove_if_empty, parent)
        staging = Path(tempfile.mkdtemp(prefix=".fastkf-", dir=folder))
        undo.callback(shutil.rmtree, staging, ignore_errors=True)
        for name, content in files.items():
            with (staging / name).open("wb") as file:
                file.write(content)
                file.flush()
                os.fsync(file.fileno())  # a network disk may say only now that it is full
            if rights:
                _restrict(staging / name, rights)
        for name in (*stale, *files):
            try:
                os.replace(folder / name, staging / f"old-{name}")
                undo.callback(os.replace, staging / f"old-{name}", folder / name)
            except FileNotFoundError:
                undo.callback((folder / name).unlink, missing_ok=True)
            if name in files:
                os.replace(staging / name, folder / name)
        undo.pop_all()
    shutil.rmtree(staging, ignore_errors=True)


def _restrict(path: Path, rights: os.stat_result) -> None:
    """Take away what others may not do to the result."""
    ours, allowed = path.stat(), rights.st_mode | 0o700
    if ours.st_gid != rights.st_gid:
        try:
            os.chown(path, -1, rights.st_gid)
        except OSError:  # its group then has what everyone has
            allowed &= 0o707 | (allowed & 0o007) << 3
    with suppress(OSError):  # some file systems have no modes
        path.chmod(ours.st_mode & allowed & 0o777)


def _remove_if_empty(folder: Path) -> None:
    with suppress(OSError):
        folder.rmdir()
