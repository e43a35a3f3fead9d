"""The result file, format version 1. docs/result-file.md describes it."""

import errno
import itertools
import os
from collections.abc import Iterable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from functools import cached_property
from pathlib import Path
from typing import Any, BinaryIO

import h5py
import numpy as np

from fastkf.common.atomic import Vanished
from fastkf.common.errors import InputError
from fastkf.simulation.units import COUNTS, CURVES, PENDING, USED, Record, checkpoint_times
from fastkf.store import additions
from fastkf.store.origin import Origin

FORMAT_VERSION = 1

_AXES = ("case", "horizon", "trial", "checkpoint")
_FIRST_DATASETS = (  # of the results that do not list their own
    "case horizon trial checkpoint regret excess status queries projections lags period radius t"
)
_FIGURES = ("floor", "zero_regret", "curvature", "alpha0", "gap")
_CHUNK_BYTES = 2**19


class _Table:
    """Some trials of one case and horizon. h5py's own indexing takes ten times as long."""

    def __init__(self, dataset: h5py.Dataset) -> None:
        self._id, self._dtype, self._rest = dataset.id, dataset.dtype, dataset.shape[3:]
        self._space = dataset.id.get_space()

    def _select(self, cell: tuple[int, int], first: int, count: int) -> Any:
        shape = (1, 1, count, *self._rest)
        self._space.select_hyperslab((*cell, first, *[0] * len(self._rest)), shape)
        return h5py.h5s.create_simple(shape)

    def read(self, cell: tuple[int, int], first: int, count: int) -> np.ndarray:
        values = np.empty((count, *self._rest), self._dtype)
        self._id.read(self._select(cell, first, count), self._space, values)
        return values

    def write(self, cell: tuple[int, int], first: int, values: np.ndarray) -> None:
        self._id.write(
            self._select(cell, first, len(values)), self._space, np.ascontiguousarray(values)
        )


class ResultFile:
    def __init__(self, file: h5py.File, raw: BinaryIO) -> None:
        self.file, self._raw = file, raw
        self.own = set(file.attrs.get("fastkf_datasets", _FIRST_DATASETS).split())
        """The datasets that fastkf wrote. Any other, whatever its name, is the owner's."""
        figures = {name: file[name][()] for name in _FIGURES if name in self.own and name in file}
        notes = str(file.attrs.get("notes", "[]")) if figures else "[]"
        self.origin = replace(Origin.from_attributes(file.attrs), figures=figures, notes=notes)
        self.status = file["status"][()]
        if not {*COUNTS, *CURVES, *USED} <= set(file):
            raise KeyError

    @cached_property
    def _tables(self) -> dict[str, _Table]:
        return {key: _Table(self.file[key]) for key in (*COUNTS, *CURVES)}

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

    def holds(self, record: Record) -> bool:
        status = self.status[self.origin.cell(record.case, record.horizon)]
        return bool(status[record.trial].all())

    def record(self, case: str, horizon: int, trials: slice) -> Record:
        """The finished trials in a range."""
        cell = self.origin.cell(case, horizon)
        finished = self.status[cell][trials] != PENDING
        arrays = {
            key: table.read(cell, trials.start, len(finished))[finished]
            for key, table in self._tables.items()
        }
        used = {key: values[cell].item() for key, values in zip(USED, self._used, strict=True)}
        return Record(case, horizon, trials.start + np.flatnonzero(finished), **arrays, **used)

    def records(self) -> Iterator[Record]:
        step = _chunk_trials(self.origin)
        for case in self.origin.cases:
            for horizon in self.origin.horizons:
                status = self.status[self.origin.cell(case, horizon)]
                for first in range(0, len(status), step):
                    if status[first : first + step].any():
                        yield self.record(case, horizon, slice(first, first + step))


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


def size_in_bytes(shape: tuple[int, int, int], checkpoints: int) -> int:
    return shape[0] * shape[1] * shape[2] * (16 * checkpoints + 17)


def _chunk_trials(origin: Origin) -> int:
    trials, most = origin.table["trials"], _CHUNK_BYTES // (8 * origin.table["checkpoints"])
    return -(-trials // -(-trials // most))


def write_result(
    file: h5py.File, origin: Origin, records: Iterable[Record], previous: ResultFile | None
) -> bool:
    """Fill an empty file. Returns whether the result is complete."""
    datasets = _create(file, origin)
    tables = {key: _Table(datasets[key]) for key in (*COUNTS, *CURVES)}
    finished = np.zeros(origin.shape, bool)
    used = np.full((len(USED), *origin.shape[:2]), np.nan)
    for record in records:
        cell = origin.cell(record.case, record.horizon)
        used[:, *cell] = np.fmax(used[:, *cell], [getattr(record, key) for key in USED])
        if not finished[cell][record.trial].all():
            finished[cell][record.trial] = True
            _put(tables, cell, record)
    datasets["lags"][...], datasets["period"][...] = np.nan_to_num(used[:2]).astype(np.int64)
    datasets["radius"][...] = used[2]
    file.attrs["fastkf_datasets"] = " ".join(file)
    if previous:
        additions.carry_over(previous.file, previous.own, file)
    return bool(finished.all())


def _put(tables: dict[str, _Table], cell: tuple[int, int], record: Record) -> None:
    trials, gaps = record.trial, record.trial[-1] - record.trial[0] >= len(record.trial)
    breaks = [0, *(np.flatnonzero(np.diff(trials) > 1) + 1 if gaps else ()), len(trials)]
    for begin, end in itertools.pairwise(breaks):
        for key, table in tables.items():
            values = getattr(record, key)[begin:end]
            if key in CURVES or values.any():  # a count is 0 already
                table.write(cell, int(trials[begin]), values)


def _create(file: h5py.File, origin: Origin) -> dict[str, h5py.Dataset]:
    table, count = origin.table, origin.table["checkpoints"]
    file.attrs.update(origin.attributes(), format_version=FORMAT_VERSION, task=table["task"])
    coordinates = (
        np.array(list(origin.cases), h5py.string_dtype()),
        np.array(table["horizons"], np.int64),
        np.arange(table["trials"]),
        np.arange(count),
    )
    scales, sizes = {}, dict(zip(_AXES, map(len, coordinates), strict=True))
    for axis, values in zip(_AXES, coordinates, strict=True):
        scales[axis] = file.create_dataset(axis, data=values)
        scales[axis].make_scale(axis)

    datasets = {}

    def add(name: str, axes: tuple[str, ...], dtype: type, **options: object) -> None:
        shape = tuple(sizes[axis] for axis in axes)
        datasets[name] = dataset = file.create_dataset(name, shape, dtype, **options)
        for number, axis in enumerate(axes):
            h5py.h5ds.attach_scale(dataset.id, scales[axis].id, number)

    # Random doubles do not compress, and a chunk that is still pending takes no room.
    chunks = (1, 1, _chunk_trials(origin), count)
    for name in CURVES:
        add(name, _AXES, np.float64, chunks=chunks, fillvalue=np.nan)
    for name in COUNTS:
        add(name, _AXES[:3], np.int8 if name == "status" else np.int64, fillvalue=0)
    for name in USED:
        add(name, _AXES[:2], np.float64 if name == "radius" else np.int64)
    for name in dict.fromkeys([*_FIGURES[:-1], *origin.figures]):
        values = np.broadcast_to(origin.figures.get(name, np.nan), origin.shape[:2])
        add(name, _AXES[:2], np.float64, data=values)
    if origin.notes != "[]":
        file.attrs["notes"] = origin.notes
    times = [checkpoint_times(horizon, count) for horizon in table["horizons"]]
    add("t", ("horizon", "checkpoint"), np.int64, data=times)
    return datasets
