"""The result file, format version 1. docs/result-file.md describes it."""

import itertools
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path

import h5py
import numpy as np

from fastkf.common.atomic import new_hdf5
from fastkf.common.errors import InputError
from fastkf.simulation.units import COUNTS, CURVES, PENDING, USED, Record, checkpoint_times
from fastkf.store.origin import Origin

FORMAT_VERSION = 1

_AXES = ("case", "horizon", "trial", "checkpoint")
_CHUNK_BYTES = 2**19


class ResultFile:
    def __init__(self, file: h5py.File) -> None:
        self.file = file
        self.origin = Origin.from_attributes(file.attrs)
        self.status = file["status"][()]
        self._used = [file[key][()] for key in USED]

    def record(self, case: str, horizon: int, trials: slice) -> Record:
        """The finished trials in a range."""
        cell = self.origin.cell(case, horizon)
        finished = self.status[cell][trials] != PENDING
        arrays = {key: self.file[key][*cell, trials][finished] for key in (*COUNTS, *CURVES)}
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
    try:
        raw = path.open("rb")
    except OSError as error:
        raise InputError(f"{path} cannot be read: {error.strerror}.") from None
    with raw:
        try:
            file = h5py.File(raw, "r")
        except (OSError, ValueError, OverflowError):
            raise InputError(f"{path} is not an HDF5 file, or it is damaged.") from None
        with file:
            try:
                version = int(file.attrs["format_version"])
                result = ResultFile(file) if version <= FORMAT_VERSION else None
                if result and result.status.shape != result.origin.shape:
                    raise ValueError
            except (KeyError, OSError, TypeError, ValueError):
                raise InputError(f"{path} is not a fastkf result, or it is damaged.") from None
            if result is None:
                raise InputError(f"{path} has format version {version}, from a newer fastkf.")
            yield result


def size_in_bytes(shape: tuple[int, int, int], checkpoints: int) -> int:
    return shape[0] * shape[1] * shape[2] * (16 * checkpoints + 17)


def _chunk_trials(origin: Origin) -> int:
    trials, most = origin.table["trials"], _CHUNK_BYTES // (8 * origin.table["checkpoints"])
    return -(-trials // -(-trials // most))


def write_result(
    path: Path,
    temporary: Path,
    origin: Origin,
    records: Iterable[Record],
    previous: ResultFile | None,
    poll: Callable[[], None],
) -> bool:
    """Replace `path`, unless `poll` raises. Returns whether the result is complete."""
    with new_hdf5(path, temporary) as (file, check):
        datasets = _create(file, origin)
        finished = np.zeros(origin.shape, bool)
        used = np.full((len(USED), *origin.shape[:2]), np.nan)
        for record in records:
            cell = origin.cell(record.case, record.horizon)
            used[:, *cell] = np.fmax(used[:, *cell], [getattr(record, key) for key in USED])
            if not finished[cell][record.trial].all():
                finished[cell][record.trial] = True
                _put(datasets, cell, record)
            check()
            poll()
        datasets["lags"][...], datasets["period"][...] = np.nan_to_num(used[:2]).astype(np.int64)
        datasets["radius"][...] = used[2]
        if previous:  # whatever its owner has added
            for key in previous.file.attrs.keys() - file.attrs.keys():
                file.attrs[key] = previous.file.attrs[key]
            for key in previous.file.keys() - file.keys():
                previous.file.copy(key, file)
    return bool(finished.all())


def _put(datasets: dict[str, h5py.Dataset], cell: tuple[int, int], record: Record) -> None:
    breaks = [0, *(np.flatnonzero(np.diff(record.trial) > 1) + 1), len(record.trial)]
    for begin, end in itertools.pairwise(breaks):
        trials = slice(record.trial[begin], record.trial[end - 1] + 1)
        for key in (*COUNTS, *CURVES):
            datasets[key][*cell, trials] = getattr(record, key)[begin:end]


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
    add("t", ("horizon", "checkpoint"), np.int64)
    datasets["t"][...] = [checkpoint_times(horizon, count) for horizon in table["horizons"]]
    return datasets
