"""Data from a user's `function(rng, T)`: a dict of arrays, or a generator of such pieces."""

import itertools
import time
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from fastkf.common.errors import InputError, first_few
from fastkf.learners.own.function import Function
from fastkf.simulation.data import base
from fastkf.simulation.data.base import Data, Reader, Wanted

DATA_STREAM = 18

_CHECKED = 100_000  # steps of the first trial, before any work
_MOST_EMPTY = 1000  # pieces in a row
_END = object()


class DrawnData(Data):
    per_horizon = True

    def __init__(self, draw: Any, wanted: Wanted, folder: Path, loaded: dict[Any, Any]) -> None:
        self.function = Function.given(draw, folder, loaded, "rng", "T")
        self.wanted, self.columns, self.resolved = wanted, {}, self.function.resolved
        self.flat = 0  # the length of its first piece, if y has only one axis there
        shortest, longest = wanted.lengths[0], wanted.lengths[-1]
        first = self._start(shortest)
        if not np.array_equal(first, self._start(shortest)):
            raise self.function.unrepeatable()
        self._require_steps_in_rows(shortest)
        began, steps = time.perf_counter(), len(self._start(longest))
        self.seconds = (time.perf_counter() - began) / (longest if self.held_whole else steps)

    def _start(self, steps: int) -> np.ndarray:
        series = _Series(self, 0, steps)
        series.read(0, 1)  # which shows its columns
        return series.read(0, min(steps, max(_CHECKED // self.width, 1)))

    def _require_steps_in_rows(self, steps: int) -> None:
        """A flat piece is many steps of one output. T of them were meant as one step each."""
        if self.flat > 1 and not self.held_whole and 1 < steps < _CHECKED and self.flat <= 512:
            pieces = itertools.islice(self.pieces(0, steps), steps + 1)
            if sum(1 for _ in pieces) == steps:
                raise self.function.fault(
                    0, "it yields one step at a time as a flat array. Yield y[None] for a step y."
                )

    def pieces(self, trial: int, steps: int) -> Iterator[Any]:
        function = self.function
        with function.calling(trial):
            given = function.kind(function.rng(self.wanted.seed, trial, DATA_STREAM), steps)
        if not isinstance(given, Iterator):
            self.held_whole, held = True, [given]
            del given  # so that it is not held twice
            yield held.pop()
            return
        while True:
            with function.calling(trial):
                piece = next(given, _END)
            if piece is _END:
                return
            yield piece

    def rows(self, piece: Any, first: int, steps: int) -> np.ndarray:
        """(step, column), from step `first` up to at most `steps`."""
        if not isinstance(piece, Mapping):
            kind = type(piece).__name__
            raise InputError(f"it gives a {kind}. Give a dict with the array y, and any x and u.")
        for name in piece.keys() - base.NAMES:
            raise InputError(f"it gives {name!r}, but the arrays are y, x and u. Remove it.")
        arrays = {k: _array(k, piece[k]) for k in self.wanted.names if piece.get(k) is not None}
        self.wanted.require(arrays, first_few(list(piece)) or "an empty dict")
        shapes = {name: array.shape for name, array in arrays.items()}
        columns = {name: (*shape, 1)[1] for name, shape in shapes.items()}
        if not self.columns:
            self.columns, self.flat = columns, shapes["y"][0] * (len(shapes["y"]) == 1)
        if columns != self.columns:
            raise InputError(
                f"at step {first:,} its arrays have the columns {columns}, where the first had "
                f"{self.columns}. Give all the same."
            )
        for name, array in arrays.items():
            base.require_narrow(name, array.shape, columns[name])
            if len(array) != len(arrays["y"]):
                raise InputError(
                    f"{name} has the shape {array.shape}, and y {shapes['y']}. Give each a row for "
                    "every step."
                )
            arrays[name] = array.reshape(len(array), columns[name])
        used = {name: array[: steps - first] for name, array in arrays.items()}
        for name, array in used.items():
            if gap := base.first_gap(array):
                (step, column), what = gap
                place = f"step {first + step:,}, column {column}"
                raise InputError(f"{name} has {what} at {place}. {base.GAP_REMEDY}")
        return np.hstack(list(used.values()))

    def reader(self, trials: np.ndarray, steps: int) -> Reader:
        each = [_Series(self, trial, steps) for trial in trials.tolist()]
        return lambda lanes, begin, end: np.array([one.read(begin, end) for one in each[lanes]])


def _array(name: str, value: Any) -> np.ndarray:
    try:
        array = np.asanyarray(value)
    except (ValueError, TypeError):
        array = np.array(None)
    base.require_real(name, array.dtype)
    if array.ndim not in (1, 2):
        raise InputError(f"{name} has the shape {array.shape}. Give one trial, as (T, columns).")
    return np.asarray(np.ma.filled(array.astype(float, copy=False), np.nan))


class _Series:
    """One trial. A run that is carried on has it drawn again from its start."""

    def __init__(self, data: DrawnData, trial: int, steps: int) -> None:
        self._data, self._trial, self._steps = data, trial, steps
        self._pieces = data.pieces(trial, steps)
        self._held: list[np.ndarray] = []
        self._first = self._end = 0  # of the rows that are held

    def read(self, begin: int, end: int) -> np.ndarray:
        while self._end < end:
            if self._end <= begin:
                self._held, self._first = [], self._end
            self._held.append(rows := self._next())
            self._end += len(rows)
        rows = np.concatenate(self._held) if self._held[1:] else self._held[0]
        self._held, self._first = [rows[begin - self._first :]], begin
        return self._held[0][: end - begin]

    def _next(self) -> np.ndarray:
        data, trial = self._data, self._trial
        for piece in itertools.islice(self._pieces, _MOST_EMPTY):
            try:
                rows = data.rows(piece, self._end, self._steps)
            except InputError as error:
                raise data.function.fault(trial, error) from None
            if len(rows) and (self._end + len(rows) == self._steps or not data.held_whole):
                return rows
            self._end += len(rows)
        raise data.function.fault(
            trial,
            f"y ends after {self._end:,} steps, but T is {self._steps:,}, with any test phase. "
            "Give a row for each of T steps.",
        )
