"""Data from an .npz or HDF5 file, which is never read whole."""

import hashlib
import math
import os
import shutil
import struct
import tempfile
import time
import weakref
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any, NamedTuple

import h5py
import numpy as np

from fastkf.common.errors import InputError, first_few, log, shorten
from fastkf.model.files import refuse_torch
from fastkf.model.matrices import MAX_SIZE
from fastkf.model.problem import Plants
from fastkf.simulation.data import base
from fastkf.simulation.data.base import Data, Reader, Wanted

_SLAB = 2**20  # numbers that are checked at a time
_MISSING = ("_FillValue", "missing_value")
_NETCDF_FILL = 9.969209968386869e36  # of what was never written
_PACKING = ("scale_factor", "add_offset")


class _Member(NamedTuple):
    """An array of an .npz file. It is mapped afresh for each read, so no page stays in memory."""

    file: Any
    offset: int
    shape: tuple[int, ...]
    dtype: np.dtype
    fortran: bool

    def read(self, index: tuple[Any, ...]) -> np.ndarray:
        order: Any = "F" if self.fortran else "C"
        whole: Any = np.memmap(self.file, self.dtype, "r", self.offset, self.shape, order)
        return np.array(whole[index], float)


class _Dataset:
    def __init__(self, name: str, dataset: h5py.Dataset) -> None:
        self._dataset, self.dtype = dataset, dataset.dtype
        self._turned = "MATLAB_class" in dataset.attrs  # which stores the transpose
        self.shape = (dataset.shape or ())[:: -1 if self._turned else 1]
        for key in dataset.attrs.keys() & _PACKING:
            raise InputError(f"{name} is packed, with a {key}. Save it as plain numbers.")
        marks = [x for k in dataset.attrs.keys() & _MISSING for x in np.ravel(dataset.attrs[k])]
        self._missing = [float(x) for x in marks if isinstance(x, np.number)]
        self._missing += [_NETCDF_FILL] * (self.dtype.kind == "f" and self.dtype.itemsize > 2)
        if dataset.is_virtual:  # HDF5 gives zeros for a source that it cannot find
            raise InputError(f"{name} is a virtual dataset. Save it as an ordinary one.")
        if dataset.size and not self._is_written() and not np.isnan(dataset.fillvalue):
            raise InputError(f"parts of {name} were never written. Save it again, or cut them off.")

    def _is_written(self) -> bool:
        dataset = self._dataset
        if not dataset.chunks:
            return bool(dataset.id.get_storage_size())
        counts = (
            -(-size // chunk) for size, chunk in zip(dataset.shape, dataset.chunks, strict=True)
        )
        return dataset.dtype.kind not in "biuf" or dataset.id.get_num_chunks() >= math.prod(counts)

    def read(self, index: tuple[Any, ...]) -> np.ndarray:
        index += (slice(None),) * (len(self.shape) - len(index))
        stored = self._dataset[index[::-1]].T if self._turned else self._dataset[index]
        values = np.asarray(stored, float)
        for mark in self._missing:  # a Python float is rounded to the stored type
            values[stored == mark] = np.nan
        return values


class FileData(Data):
    """An array is (trials, T, columns), or else one series that all trials share."""

    def __init__(self, file: Any, wanted: Wanted, folder: Path, digest: str | None) -> None:
        if not isinstance(file, str | os.PathLike):
            raise InputError(f"file is {shorten(file)}. Give the path of an .npz or HDF5 file.")
        self._path = path = Path(os.path.abspath(folder / Path(file).expanduser()))
        if not path.is_file():
            raise InputError(f"file '{path}' does not exist.")
        self.wanted, self.largest = wanted, 0.0
        self._stamp, began = self._stamped(), time.perf_counter()
        with self._reading():
            found, self._arrays = (_open_hdf5 if h5py.is_hdf5(path) else _open_npz)(
                self, path, wanted
            )
            wanted.require(self._arrays, first_few(found, 12) or "an empty file")
            self.columns = {name: self._checked_shape(name, wanted) for name in self._arrays}
            hashes = [self._scan(name, wanted) for name in self._arrays]
        if "U" in found and "u" not in found:
            log.warning("%s has U, which is not used. Known inputs are named u.", path)
        found_digest = hashlib.sha256(" ".join(hashes).encode()).hexdigest()[:16]
        if digest not in (None, found_digest):
            raise InputError(f"file '{path}' holds other numbers than it did. Restore it.")
        self.resolved = {"file": str(path), "digest": found_digest}
        if all(len(array.shape) < 3 for array in self._arrays.values()):
            self.resolved["shared"] = self.shared = True
        steps = math.prod(self._arrays["y"].shape) / self.columns["y"]
        self.seconds = min((time.perf_counter() - began) / steps, 1e-8 * self.width)

    def _stamped(self) -> tuple[int, ...] | None:
        with suppress(OSError):
            return (found := self._path.stat()).st_size, found.st_mtime_ns
        return None

    @contextmanager
    def _reading(self) -> Iterator[None]:
        try:
            if self._stamped() != self._stamp:
                raise InputError("it has changed during the run. Restore it, and run again.")
            yield
        except InputError as error:
            raise InputError(f"file '{self._path}': {error}") from None
        except (OSError, ValueError, KeyError, EOFError, zipfile.BadZipFile, zlib.error) as error:
            reason = str(getattr(error, "strerror", None) or error).rstrip(".")
            reason = reason.replace("File is not a zip file", "it is neither, or is cut short")
            raise InputError(
                f"file '{self._path}' cannot be read as .npz or HDF5: {reason}. Save y, and any x "
                "and u, with numpy.savez, h5py or MATLAB's -v7.3."
            ) from None

    def _checked_shape(self, name: str, wanted: Wanted) -> int:
        """Returns its columns."""
        shape, y = self._arrays[name].shape, self._arrays["y"].shape
        base.require_real(name, self._arrays[name].dtype)
        self.note_type(name, self._arrays[name].dtype)
        forms = "Give (trials, T, columns), or (T, columns) for one series"
        if not 1 <= len(shape) <= 3:
            raise InputError(f"{name} has the shape {shape}. {forms}.")
        (trials, steps, columns), (y_trials, y_steps, _) = _sizes(shape), _sizes(y)
        if steps != y_steps or (len(shape) == len(y) == 3 and trials != y_trials):
            raise InputError(
                f"{name} has the shape {shape}, but y has {y}. {forms}, alike for both."
            )
        few = steps < wanted.lengths[-1] or (len(shape) == 3 and trials < wanted.trials)
        if (few or columns > MAX_SIZE) and (turned := _turned(name, shape, wanted)):
            raise InputError(turned)
        if steps < wanted.lengths[-1]:
            raise InputError(
                f"{name} has the shape {shape}, and so {steps:,} steps, but the longest horizon "
                f"needs {wanted.lengths[-1]:,}, with any test phase. {forms}, or shorter horizons."
            )
        if len(shape) == 3 and trials < wanted.trials:
            raise InputError(
                f"{name} has the shape {shape}, and so {trials:,} trials, but the sweep has "
                f"{wanted.trials:,}. Ask for fewer."
            )
        base.require_narrow(name, shape, columns)
        return columns

    def _slab(self, name: str, trials: slice, begin: int, end: int) -> np.ndarray:
        """(trial, step, column), with one trial if all share the array."""
        array, steps = self._arrays[name], slice(begin, end)
        values = array.read((trials, steps) if len(array.shape) == 3 else (steps,))
        return values.reshape(-1, end - begin, self.columns[name])

    def _scan(self, name: str, wanted: Wanted) -> str:
        """Look for gaps in what the sweep uses, and return a hash of all its values."""
        shape = self._arrays[name].shape
        (trials, steps, columns), digest = _sizes(shape), hashlib.sha256()
        digest.update(f"{name} {trials} {steps} {columns}".encode())
        rows, together = max(_SLAB // columns, 1), max(_SLAB // (steps * columns), 1)
        for trial in range(0, trials, together):
            for begin in range(0, steps, rows):
                values = self._slab(
                    name, slice(trial, trial + together), begin, min(begin + rows, steps)
                )
                digest.update(np.ascontiguousarray(values, "<f8").data)
                used = values[: max(wanted.trials - trial, 0), : max(wanted.lengths[-1] - begin, 0)]
                if gap := base.first_gap(used):
                    (k, step, column), what = gap
                    place = f"trial {trial + k}, " * (len(shape) == 3)
                    place += f"step {begin + step:,}, column {column}"
                    raise InputError(f"{name} has {what} at {place}. {base.GAP_REMEDY}")
                self.largest = max(self.largest, used.max(initial=0), -used.min(initial=0))
        return digest.hexdigest()

    def reader(self, trials: np.ndarray, steps: int, plants: Plants | None) -> Reader:
        def read(lanes: slice, begin: int, end: int) -> np.ndarray:
            some = trials[lanes]
            values, row = np.empty((len(some), end - begin, self.width)), 0
            with self._reading():
                for run in np.split(some, np.flatnonzero(np.diff(some) != 1) + 1):
                    column, span = 0, slice(int(run[0]), int(run[-1]) + 1)
                    for name, count in self.columns.items():
                        slab = self._slab(name, span, begin, end)
                        values[row : row + len(run), :, column : column + count] = slab
                        column += count
                    row += len(run)
            return values

        return read


def _sizes(shape: tuple[int, ...]) -> tuple[int, ...]:
    """Trials, steps and columns."""
    return shape if len(shape) == 3 else (1, *shape, 1)[:3]


def _turned(name: str, shape: tuple[int, ...], wanted: Wanted) -> str | None:
    """What to do, if its axes would suit the sweep in another order."""
    orders = {(1, 0, 2): "(T, trials, columns)", (0, 2, 1): "(trials, columns, T)"}
    orders |= {(2, 1, 0): "(columns, T, trials)", (2, 0, 1): "(T, columns, trials)"}
    for axes, meant in orders.items() if len(shape) == 3 else ():
        trials, steps, columns = (shape[axis] for axis in axes)
        if trials >= wanted.trials and steps >= wanted.lengths[-1] and columns <= MAX_SIZE:
            remedy = f"Save {name}.transpose{axes}, which is (trials, T, columns)"
            return f"{name} has the shape {shape}, which looks like {meant}. {remedy}."
    if len(shape) == 2 and shape[0] < wanted.lengths[-1] <= shape[1]:
        return (
            f"{name} has the shape {shape}, which looks as if time ran along its second axis. Save "
            f"{name}[:, :, None] if each row is a trial, or {name}.T if each is a column."
        )
    return None


def _open_hdf5(owner: object, path: Path, wanted: Wanted) -> tuple[list[str], dict[str, Any]]:
    """The names of all that it holds, and the wanted arrays, which are open while `owner` lives."""
    with suppress(ImportError):
        import hdf5plugin  # noqa: F401  (importing it registers its filters)
    raw = path.open("rb")  # HDF5 then neither locks it nor minds a lock
    weakref.finalize(owner, raw.close)
    file = h5py.File(raw, "r")
    for name in wanted.names:
        if isinstance(link := file.get(name, getlink=True), h5py.ExternalLink):
            raise InputError(f"{name} is a link to {link.filename}. Give that file.")
    names = (name for name in wanted.names if isinstance(file.get(name), h5py.Dataset))
    return list(file), {name: _Dataset(name, file[name]) for name in names}


def _open_npz(owner: object, path: Path, wanted: Wanted) -> tuple[list[str], dict[str, Any]]:
    """The same. A compressed array is first unpacked into a temporary file."""
    refuse_torch(path)
    with zipfile.ZipFile(path) as archive:
        members = {member.filename.removesuffix(".npy"): member for member in archive.infolist()}
        arrays = {}
        for name in filter(members.__contains__, wanted.names):
            member = members[name]
            packed = member.compress_type != zipfile.ZIP_STORED
            file: Any = tempfile.TemporaryFile() if packed else path.open("rb")  # noqa: SIM115
            weakref.finalize(owner, file.close)
            with archive.open(member) as source:
                if packed:
                    shutil.copyfileobj(source, file, 2**20)
                    file.seek(0)
                else:
                    while source.read(2**22):  # which checks its CRC
                        pass
                    file.seek(member.header_offset + 26)
                    file.seek(sum(struct.unpack("<2H", file.read(4))), os.SEEK_CUR)
            first = np.lib.format.read_magic(file) == (1, 0)
            header = getattr(np.lib.format, f"read_array_header_{1 if first else 2}_0")
            shape, fortran, dtype = header(file)
            arrays[name] = _Member(file, file.tell(), shape, dtype, fortran)
    return list(members), arrays
