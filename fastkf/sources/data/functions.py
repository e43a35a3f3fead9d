"""Data from a user's `function(rng, T)`: a dict of arrays, or a generator of such pieces."""

import hashlib
import itertools
import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import suppress
from typing import Any

import numpy as np

from fastkf.common.errors import InputError, first_few
from fastkf.model.matrices import MAX_SIZE
from fastkf.model.problem import Plants
from fastkf.sources.base import Wanted
from fastkf.sources.data.series import (
    NAMES,
    REMEDY,
    Reader,
    TrialData,
    first_unusable,
    require_narrow,
    require_real,
)
from fastkf.usercode.function import Function

DATA_STREAM = 18

_CHECKED, _PIECES = 100_000, 8  # numbers and pieces of the first trial, before any work
_PROBE, _SHORT = 97, 16  # steps
_MOST_EMPTY = 1000  # pieces in a row
_END = object()


class DrawnData(TrialData):
    """`plants` gives those of the sweep's first case, for a function that takes them."""

    def __init__(self, draw: Any, wanted: Wanted, plants: Callable[[], Plants | None]) -> None:
        self.function = Function.given(draw, wanted.folder, wanted.loaded)
        self.takes_plant = self.function.takes("plant")
        self._plants = plants() if self.takes_plant else None  # for these first checks
        self.function.require_signature("rng", "T", **{"plant": None} if self._plants else {})
        self.wanted, self.columns, self.resolved = wanted, {}, self.function.resolved
        self.flat = 0  # the length of its first piece, if y has only one axis there
        shortest, longest = wanted.lengths[0], wanted.lengths[-1]
        if self._sample(shortest) != self._sample(shortest):
            raise self.function.unrepeatable()
        began, (steps, digest) = time.perf_counter(), self._sample(longest)
        self.seconds = (time.perf_counter() - began) / steps
        self.shared = steps == longest and not self.takes_plant and self._ignores_rng(longest)
        self.resolved = self.resolved | ({"shared": True} if self.shared else {})
        if not self.held_whole:
            self._require_steps_in_rows()
            if self._sample(longest, range(1, min(wanted.trials, _PIECES)))[1] != digest:
                raise InputError(
                    f"{self.function.title} yields other numbers when another trial is under way "
                    "too. Draw only from the rng that it is given, and keep its state in locals."
                )

    def _ignores_rng(self, steps: int) -> bool:
        """Whether two trials draw nothing from it, and are the same."""
        series = []
        for trial in range(2):
            rng, unused = (self.function.rng(self.wanted.seed, trial, DATA_STREAM) for _ in "ab")
            series.append(_Trial(self, trial, steps, None, rng).read(0, steps))
            if rng.random() != unused.random():
                return False
        return np.array_equal(series[0], series[1])

    def _sample(self, steps: int, others: Sequence[int] = ()) -> tuple[int, bytes]:
        """The length and hash of the first trial's start. `others` begin between its pieces."""
        series, digest, count = _Trial(self, 0, steps, self._plants), hashlib.sha256(), 0
        while series.end < steps and (count < _PIECES or series.end * self.width < _CHECKED):
            digest.update(series.advance().tobytes())
            for trial in others[count : count + 1]:
                _Trial(self, trial, steps, self._plants).advance()
            count += 1
        return series.end, digest.digest()

    def _require_steps_in_rows(self) -> None:
        """A flat piece is many steps of one output. It was meant as one step if there are T of
        them, and may have been if they are short and endless.
        """
        sizes: list[int] = []
        with suppress(Exception):  # it need not serve that T
            pieces = itertools.islice(self.pieces(0, _PROBE, self._plants), _PROBE + 1)
            sizes = [np.size(piece["y"]) for piece in pieces] if 1 < self.flat <= MAX_SIZE else []
        if set(sizes) == {self.flat} and len(sizes) in (_PROBE, _PROBE + (self.flat <= _SHORT)):
            raise self.function.fault(
                0,
                f"it yields {self.flat} numbers at a time as a flat y. Yield y[None] if they are "
                "one step, or y[:, None] if they are one output.",
            )

    def pieces(
        self, trial: int, steps: int, plants: Plants | None, rng: Any = None
    ) -> Iterator[Any]:
        function = self.function
        told = {"plant": plants(trial)} if plants and self.takes_plant else {}
        with function.calling(trial):
            rng = rng or function.rng(self.wanted.seed, trial, DATA_STREAM)
            given = function.kind(rng, steps, **told)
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
        for name in piece.keys() - NAMES:
            raise InputError(f"it gives {name!r}, but the arrays are y, x and u. Remove it.")
        arrays = {k: self._array(k, piece[k]) for k in self.names if piece.get(k) is not None}
        self.require(arrays, first_few(list(piece)) or "an empty dict")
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
            require_narrow(name, array.shape, columns[name])
            if len(array) != len(arrays["y"]):
                raise InputError(
                    f"{name} has the shape {array.shape}, and y {shapes['y']}. Give each a row for "
                    "every step."
                )
            arrays[name] = array.reshape(len(array), columns[name])
        used = {name: array[: steps - first] for name, array in arrays.items()}
        for name, array in used.items():
            if fault := first_unusable(array):
                (step, column), what = fault
                place = f"step {first + step:,}, column {column}"
                raise InputError(f"{name} has {what} at {place}. {REMEDY}")
        return np.hstack(list(used.values()))

    def reader(self, trials: np.ndarray, steps: int, plants: Plants | None) -> Reader:
        each = [_Trial(self, trial, steps, plants) for trial in trials.tolist()]
        return lambda lanes, begin, end: np.array([one.read(begin, end) for one in each[lanes]])

    def _array(self, name: str, value: Any) -> np.ndarray:
        try:
            array = np.asanyarray(value)
            if array.dtype.hasobject and hasattr(value, "to_numpy"):  # pandas's nullable numbers
                array = value.to_numpy(float, na_value=np.nan)
        except (ValueError, TypeError):
            array = np.array(None)
        require_real(name, array.dtype)
        self.note_type(name, array.dtype)
        if array.ndim not in (1, 2):
            raise InputError(
                f"{name} has the shape {array.shape}. Give one trial, as (T, columns)."
            )
        return np.asarray(np.ma.filled(array.astype(float, copy=False), np.nan))


class _Trial:
    """One trial. A run that is carried on has it drawn again from its start."""

    def __init__(
        self, data: DrawnData, trial: int, steps: int, plants: Plants | None, rng: Any = None
    ) -> None:
        self._data, self._trial, self._steps = data, trial, steps
        self._pieces = data.pieces(trial, steps, plants, rng)
        self._held: list[np.ndarray] = []
        self._first = self.end = 0  # of the rows that are held

    def read(self, begin: int, end: int) -> np.ndarray:
        while self.end < end:
            if self.end <= begin:
                self._held, self._first = [], self.end
            self._held.append(self.advance())
        rows = np.concatenate(self._held) if self._held[1:] else self._held[0]
        self._held, self._first = [rows[begin - self._first :]], begin
        return self._held[0][: end - begin]

    def advance(self) -> np.ndarray:
        """The next piece that has any rows."""
        data, trial = self._data, self._trial
        for piece in itertools.islice(self._pieces, _MOST_EMPTY):
            try:
                rows = data.rows(piece, self.end, self._steps)
            except InputError as error:
                raise data.function.fault(trial, error) from None
            self.end += len(rows)
            if len(rows) and (self.end == self._steps or not data.held_whole):
                return rows
        raise data.function.fault(
            trial,
            f"y ends after {self.end:,} steps of {data.columns.get('y', 0):,} outputs, but T is "
            f"{self._steps:,}, with any test phase. Give a row for each of T steps.",
        )
