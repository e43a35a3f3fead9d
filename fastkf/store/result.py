"""Read the result file, format version 1. docs/result-file.md describes it."""

import errno
import itertools
import json
import math
import os
from collections.abc import Collection, Iterator
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import replace
from functools import cached_property
from pathlib import Path
from typing import Any, BinaryIO

import h5py
import numpy as np

from fastkf.common.atomic import Vanished
from fastkf.common.errors import InputError
from fastkf.simulation.units import (
    COUNTS,
    CURVES,
    DONE,
    LEARNED,
    LOSS,
    MORE,
    PENDING,
    SHAPE,
    USED,
    Outcome,
    checkpoint_count,
)
from fastkf.store.origin import Origin

FORMAT_VERSION = 1

_FIRST_DATASETS = (  # of the results that do not list their own
    "case horizon trial checkpoint regret excess status queries projections lags period radius t"
)
FROM_THEORY = ("floor", "zero_regret", "expected_loss", "loss_freedom", "curvature", "alpha0")
_CHUNK_BYTES = 2**19


class TrialRows:
    """Some trials of one case and horizon. h5py's own indexing takes ten times as long."""

    def __init__(self, dataset: h5py.Dataset) -> None:
        self._id, self._dtype, self._rest = dataset.id, dataset.dtype, dataset.shape[3:]
        self._space, self._chunk = dataset.id.get_space(), dataset.chunks and dataset.chunks[2]

    def _select(self, cell: tuple[int, int], first: int, count: int) -> Any:
        shape = (1, 1, count, *self._rest)
        self._space.select_hyperslab((*cell, first, *[0] * len(self._rest)), shape)
        return h5py.h5s.create_simple(shape)

    def read(self, cell: tuple[int, int], first: int, count: int) -> np.ndarray:
        values = np.empty((count, *self._rest), self._dtype)
        self._id.read(self._select(cell, first, count), self._space, values)
        return values

    def write(self, cell: tuple[int, int], first: int, values: np.ndarray) -> None:
        values = np.ascontiguousarray(values, self._dtype)
        if len(values) == self._chunk and not first % len(values):
            self._id.write_direct_chunk((*cell, first, 0), values)
        else:
            self._id.write(self._select(cell, first, len(values)), self._space, values)

    def flush(self) -> None:
        pass


class HeldRows(TrialRows):
    """Of a small, new dataset. They are written all at once, by `flush`."""

    def __init__(self, dataset: h5py.Dataset) -> None:
        self._dataset, self._values = dataset, np.full(dataset.shape, dataset.fillvalue)

    def write(self, cell: tuple[int, int], first: int, values: np.ndarray) -> None:
        self._values[cell][first : first + len(values)] = values

    def flush(self) -> None:
        if (self._values != self._dataset.fillvalue).any():
            self._dataset[...] = self._values


class RaggedRows(TrialRows):
    """Of a new dataset that grows to its longest row."""

    def __init__(self, dataset: h5py.Dataset) -> None:
        self.dataset = dataset

    def write(self, cell: tuple[int, int], first: int, values: np.ndarray) -> None:
        count, width = values.shape
        self.dataset.resize(max(width, self.dataset.shape[3]), axis=3)
        self.dataset[*cell, first : first + count, :width] = values


class ResultFile:
    def __init__(self, file: h5py.File, raw: BinaryIO) -> None:
        self.file, self._raw = file, raw
        self.written = set(file.attrs.get("fastkf_datasets", _FIRST_DATASETS).split())
        """The datasets that fastkf wrote. Any other, whatever its name, is the owner's."""
        names = self.written & {*FROM_THEORY, "gap", "pace", "suspect"}
        figures = {name: file[name][()] for name in names if name in file}
        notes = tuple(written_notes(file) or ())
        self.origin = replace(Origin.from_attributes(file.attrs), figures=figures, notes=notes)
        self.status = file["status"][()]
        if not {*COUNTS, *CURVES, *USED} <= set(file):
            raise KeyError

    @cached_property
    def _by_trial(self) -> dict[str, TrialRows]:
        more = (key for key in (*MORE, LOSS) if key in self.written and key in self.file)
        return {key: TrialRows(self.file[key]) for key in (*COUNTS, *CURVES, *more)}

    @cached_property
    def _used(self) -> list[np.ndarray]:
        return [self.file[key][()] for key in USED]

    def is_in_place(self) -> bool:
        """Opening the path, unlike `stat`, makes a network file system ask its server."""
        try:
            with open(self._raw.name, "rb") as now:
                return os.path.sameopenfile(now.fileno(), self._raw.fileno())
        except OSError:
            return False

    def holds(self, outcome: Outcome) -> bool:
        return bool(self.status[self.origin.cell(*outcome.job)][outcome.trial].all())

    def outcome(self, case: str, horizon: int, trials: slice) -> Outcome:
        """The finished trials in a range."""
        cell = self.origin.cell(case, horizon)
        finished = self.status[cell][trials] != PENDING
        arrays = {
            key: rows.read(cell, trials.start, len(finished))[finished]
            for key, rows in self._by_trial.items()
        }
        used = {key: values[cell].item() for key, values in zip(USED, self._used, strict=True)}
        more = {key: arrays.pop(key) for key in (*MORE, LOSS) if key in arrays}
        for name in self._recorded(case) if finished.any() else ():
            shapes = self.file[SHAPE + name][*cell, trials][finished]
            size = max(int(np.nanprod(shapes, axis=1).max()), 1)
            more[SHAPE + name] = shapes[:, : max(np.isfinite(shapes).sum(axis=1).max(), 1)]
            more[LEARNED + name] = self.file[LEARNED + name][*cell, trials, :size][finished]
        numbers = trials.start + np.flatnonzero(finished)
        return Outcome(case, horizon, numbers, **arrays, **used, more=more)

    def _recorded(self, case: str) -> list[str]:
        """Up to release 1.2 a user's class could have a key `record` of its own, of any kind."""
        names = self.origin.resolved["learners"][case].get("record")
        names = names if isinstance(names, list) else ()
        return [name for name in names if f"{LEARNED}{name}" in self.written & {*self.file}]

    def samples(self, cases: Collection[str]) -> Iterator[Outcome]:
        """One finished trial of each horizon of these cases: a done one if there is any."""
        for case in cases:
            for horizon in self.origin.horizons:
                if (status := self.status[self.origin.cell(case, horizon)]).any():
                    trial = int(np.argmax(status == DONE if DONE in status else status))
                    yield self.outcome(case, horizon, slice(trial, trial + 1))

    def outcomes(self) -> Iterator[Outcome]:
        learned = (self.file[key] for key in self.written & {*self.file} if key.startswith(LEARNED))
        widest = max((dataset.shape[3] for dataset in learned), default=1)
        step = min(chunk_trials(self.origin), max(2**22 // widest, 1))
        for job in itertools.product(self.origin.cases, self.origin.horizons):
            status = self.status[self.origin.cell(*job)]
            for first in range(0, len(status), step):
                if status[first : first + step].any():
                    yield self.outcome(*job, slice(first, first + step))


def written_notes(file: h5py.File) -> list[str] | None:
    """None if the attribute is its owner's, as fastkf's is a JSON list of sentences."""
    with suppress(TypeError, ValueError):
        notes = json.loads(file.attrs.get("notes", "[]"))
        if isinstance(notes, list) and all(isinstance(note, str) for note in notes):
            return notes
    return None


@contextmanager
def open_result(path: Path) -> Iterator[ResultFile]:
    """Through a Python file, so that HDF5 neither takes a lock nor minds another program's."""
    with ExitStack() as stack:
        with _reading(path, ""):
            raw = stack.enter_context(path.open("rb"))
        with _reading(path, "is not an HDF5 file, or it is damaged"):
            file = stack.enter_context(h5py.File(raw, "r"))
        with _reading(path, "is not a fastkf result, or it is damaged"):
            version = int(file.attrs["format_version"])
            result = ResultFile(file, raw) if version <= FORMAT_VERSION else None
            if result and result.status.shape != result.origin.shape:
                raise ValueError
        if result is None:
            raise InputError(f"{path} has format version {version}, from a newer fastkf.")
        yield result


@contextmanager
def _reading(path: Path, fault: str) -> Iterator[None]:
    try:
        yield
    except (AttributeError, KeyError, OSError, OverflowError, TypeError, ValueError) as error:
        if getattr(error, "errno", None) == errno.ESTALE:  # another machine has replaced it
            raise Vanished(path) from None
        fault = fault or f"cannot be read: {getattr(error, 'strerror', error)}"
        raise InputError(f"{path} {fault}.") from None


def size_in_bytes(origin: Origin, recorded: int) -> int:
    """`recorded` is the numbers that `record` stores."""
    sweep = origin.resolved
    each = 24 * checkpoint_count(sweep["checkpoints"]) + 25 + 16 * ("test" in sweep)
    return math.prod(origin.shape) * each + 8 * recorded


def chunk_trials(origin: Origin, width: int = 0) -> int:
    """Of a dataset with rows of that many numbers, or else with one for each checkpoint."""
    width = width or checkpoint_count(origin.resolved["checkpoints"])
    trials, most = origin.resolved["trials"], max(_CHUNK_BYTES // (8 * width), 1)
    return -(-trials // -(-trials // most))
