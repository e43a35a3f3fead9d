"""Data from a file, which is never held whole."""

import hashlib
import math
import os
import re
import time
import weakref
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import Annotated, Any

import numpy as np

from fastkf.common.errors import InputError, first_few, log, shorten
from fastkf.common.settings import Schema, converted
from fastkf.files import as_arrays, open_arrays
from fastkf.files.arrays import Array
from fastkf.files.binary import Copy
from fastkf.files.columns import Request
from fastkf.model.matrices import MAX_SIZE
from fastkf.model.problem import Plants
from fastkf.sources.base import Wanted
from fastkf.sources.data.series import (
    REMEDY,
    Reader,
    TrialData,
    first_unusable,
    require_narrow,
    require_real,
)

_SLAB = 2**20  # numbers that are checked at a time


_UNNAMED = "columns with no names, if any, which go by number from 0"
_COLUMNS = {"y": "outputs", "u": "inputs", "x": "states"}


def _words(value: Any) -> tuple[str, ...] | None:
    words = value if isinstance(value, list | tuple) else [value]
    return tuple(map(str, words)) if all(type(x) in (str, int, float) for x in words) else None


_Words = Annotated[tuple[str, ...], converted(_words, "a name or a number, or a list of them", ())]


class DataKeys(Schema):
    """Of `[data]`. Those after the first two are the options of `fastkf filter`."""

    file: Any = None
    draw: Any = None
    outputs: _Words = ()
    states: _Words = ()
    inputs: _Words = ()
    time: _Words = ()
    missing: _Words = ()
    decimal: str | None = None
    sheet: str | None = None


class FileData(TrialData):
    """An array is (trials, T, columns), or else one series that all trials share."""

    def __init__(self, keys: DataKeys, wanted: Wanted, digest: str | None) -> None:
        if not isinstance(keys.file, str | os.PathLike):
            raise InputError(f"file is {shorten(keys.file)}. Give the path of a file.")
        self._path = path = Path(os.path.abspath(wanted.folder / Path(keys.file).expanduser()))
        if not path.is_file():
            raise InputError(f"file '{path}' does not exist.")
        self.wanted, self.largest = wanted, 0.0
        self._stamp, began = self._stamped(), time.perf_counter()
        with self._reading(), ExitStack() as opened, ExitStack() as copies:
            found = self._open(keys, opened)
            self._arrays = {name: found[name] for name in self.names if name in found}
            self.require(self._arrays, first_few(list(found), 12) or _UNNAMED)
            self.columns = {name: self._checked_shape(name, wanted) for name in self._arrays}
            decoded = all(array.decoded for array in self._arrays.values())
            hashes = [self._scan(name, wanted, copies) for name in self._arrays]
            for stack in (copies,) if decoded else (copies, opened):
                weakref.finalize(self, stack.pop_all().close)
        if "U" in found and "u" not in found:
            log.warning("%s has U, which is not used. Known inputs are named u.", path)
        found_digest = hashlib.sha256(" ".join(hashes).encode()).hexdigest()[:16]
        if digest not in (None, found_digest):
            raise InputError(f"file '{path}' holds other numbers than it did. Restore it.")
        options = keys.model_dump(exclude={"file"}, exclude_defaults=True)
        self.resolved = {"file": str(path), "digest": found_digest} | options
        if all(len(array.shape) < 3 for array in self._arrays.values()):
            self.resolved["shared"] = self.shared = True
        steps = math.prod(self._arrays["y"].shape) / self.columns["y"]
        self.seconds = min((time.perf_counter() - began) / steps, 1e-8 * self.width)

    def _open(self, keys: DataKeys, stack: ExitStack) -> dict[str, Array]:
        request = Request((), keys.time, keys.missing, keys.decimal, keys.sheet)
        chosen = {name: getattr(keys, _COLUMNS[name]) for name in self.names}
        for name, columns in chosen.items():
            if not columns and name != "u" and (keys.outputs or keys.states or keys.inputs):
                raise InputError(f"{_COLUMNS[name]} is missing. Name the columns of {name}.")
        if keys.outputs:
            return as_arrays(self._path, chosen, request, stack)
        found = open_arrays(self._path, self.names, request, stack)
        return {name or "y": _as_rows(array) for name, array in found.items()}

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
            as_keys = re.sub(r"(?<= )--(?=time|missing|decimal|sheet)", "the key ", str(error))
            raise InputError(f"file '{self._path}': {as_keys}") from None

    def _checked_shape(self, name: str, wanted: Wanted) -> int:
        """Returns its columns."""
        shape, y = self._arrays[name].shape, self._arrays["y"].shape
        if what := self._arrays[name].what:
            raise InputError(f"{name} is {what}. Give an array of real numbers.")
        require_real(name, self._arrays[name].dtype)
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
        require_narrow(name, shape, columns)
        return columns

    def _slab(self, name: str, trials: slice, begin: int, end: int) -> np.ndarray:
        """(trial, step, column), with one trial if all share the array."""
        array, steps = self._arrays[name], slice(begin, end)
        values = array.numbers(trials, steps) if len(array.shape) == 3 else array.numbers(steps)
        return values.reshape(-1, end - begin, self.columns[name])

    def _scan(self, name: str, wanted: Wanted, copies: ExitStack) -> str:
        """Look for missing values in what the sweep uses, and return a hash of all."""
        shape, copy = self._arrays[name].shape, self._arrays[name].decoded and Copy(copies)
        (trials, steps, columns), digest = _sizes(shape), hashlib.sha256()
        digest.update(f"{name} {trials} {steps} {columns}".encode())
        rows, together = max(_SLAB // columns, 1), max(_SLAB // (steps * columns), 1)
        for trial in range(0, trials, together):
            for begin in range(0, steps, rows):
                values = self._slab(
                    name, slice(trial, trial + together), begin, min(begin + rows, steps)
                )
                digest.update(np.ascontiguousarray(values, "<f8").data)
                if copy:
                    copy.add(values)
                used = values[: max(wanted.trials - trial, 0), : max(wanted.lengths[-1] - begin, 0)]
                if fault := first_unusable(used):
                    (k, step, column), what = fault
                    place = f"trial {trial + k}, " * (len(shape) == 3)
                    place += f"step {begin + step:,}, column {column}"
                    raise InputError(f"{name} has {what} at {place}. {REMEDY}")
                self.largest = max(self.largest, used.max(initial=0), -used.min(initial=0))
        if copy:
            self._arrays[name] = copy.array(*shape)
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


def _as_rows(array: Array) -> Array:
    """A row vector is one series."""
    if array.axis != 1 or array.shape[:-1] != (1,):
        return array
    return array._replace(shape=array.shape[1:], read=lambda index: array.read((0, *index)))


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
