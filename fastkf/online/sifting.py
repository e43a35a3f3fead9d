"""Keep wild values and shifts of level from spoiling `auto`.

A value that jumps far more than its channel usually does is held on trial: it counts as missing.
If the next is back where it was, that is the end of it. If not, the level has shifted: the new
values pass, and the learner refits at once, wary of that channel. Outputs are not learned from
while a shift is in z, as those few rows would rule the fit. Jumps that come often, or that follow
a step of an input, are ordinary.
"""

import functools
import math
from typing import Any

import numba
import numpy as np
from numba.extending import register_jitable

from fastkf.lanes.cache import compiled
from fastkf.online import series
from fastkf.online.drift import Drift
from fastkf.online.learning import Learning, State
from fastkf.online.recipe import Recipe
from fastkf.online.scaling import CHUNK

_COLUMN = np.dtype(
    [(name, np.float64) for name in ("last", "rows", "moves", "power", "on_trial", "known")]
    + [(name, np.float64) for name in ("still", "recent", "unsettled", "jump")]
)
"""`power` is the mean square of recent moves, and `known` the largest shift so far. `still` counts
repeats. `recent` counts down from a shift, and `unsettled` the rows for which it is in z. `jump`
is the shift in the row that was sifted last."""

_FAR, _FAR_AT_FIRST = 15.0, 1e3  # in typical moves
_SETTLED, _RECENT = 8, 256  # moves


@register_jitable
def _judge(column: Any, value: float, known_input: bool, prompted: bool, span: int) -> bool:
    """Whether the value is held."""
    move = abs(value - column.last) if column.rows else 0.0
    limit = math.sqrt(column.power) * (_FAR if column.moves >= _SETTLED else _FAR_AT_FIRST)
    far = move > limit and (column.moves > 1 or column.rows >= 2 * _SETTLED)
    if known_input and (far or (move and column.still >= 2 * _SETTLED)):
        column.unsettled = span
    familiar = move < 1.5 * column.known
    if far and not (known_input or prompted or familiar or column.on_trial):
        column.on_trial = 1.0
        return True
    if far and (prompted or (familiar and column.recent)):
        column.power, column.moves = (
            max(column.power, move * move / 16),
            max(column.moves, _SETTLED),
        )
    elif far:
        column.known, column.jump = max(column.known, move), move
        column.recent, column.unsettled = 2 * span, span
    elif move:
        column.moves += 1
        column.power += (move * move - column.power) / min(column.moves, _RECENT)
    column.last, column.on_trial, column.rows = value, 0.0, column.rows + 1
    column.still = 0 if move else column.still + 1
    return False


def _sift(
    columns: Any, values: Any, held: Any, skipped: Any, outputs: int, channels: int, span: int
) -> int:
    """Returns the rows sifted: it stops after a shift. `span` is how long a value stays in z."""
    for row in range(len(values)):
        shifted = prompted = False
        for turn in range(len(columns)):  # the inputs come first
            c = (turn + outputs) % len(columns)
            column, known_input = columns[c], outputs <= c < channels
            column.jump, column.recent = 0.0, max(column.recent - 1, 0)
            column.unsettled = max(column.unsettled - 1, 0)
            if not math.isnan(values[row, c]):
                held[row, c] = _judge(
                    column, values[row, c], known_input, prompted and not known_input, span
                )
            prompted |= known_input and column.unsettled > 0
            skipped[row] |= c < outputs and (held[row, c] or column.unsettled > 0)
            shifted |= column.jump > 0
        if shifted:
            return row + 1
    return len(values)


@functools.cache
def _sifter() -> Any:
    columns, whole = numba.from_dtype(_COLUMN)[::1], numba.int64
    signature = (
        columns,
        numba.float64[:, ::1],
        numba.bool_[:, ::1],
        numba.bool_[::1],
        whole,
        whole,
        whole,
    )
    return compiled(_sift, signature, numba.njit, nogil=True, _nrt=False)


class Sifting:
    """Its first rows are gone through a second time, once it is known what is wild among them."""

    def __init__(self, recipe: Recipe, saved: State | None = None) -> None:
        self._recipe, self._learning = recipe, Learning(recipe)
        self._columns = np.zeros(recipe.columns + recipe.last_labels, _COLUMN)
        self._drift = Drift(recipe.labels, recipe.options.ahead)
        self._opening: list[np.ndarray] | None = []
        self._span = recipe.memory + 2 * recipe.options.ahead
        self._second_look = 4 * max(recipe.memory, 16)
        if saved:
            self._learning.restore(saved["learning"])
            self._columns = saved["columns"].copy()
            self._drift.labels[...], self._drift.made[...] = saved["drift"]
            self._opening = None if saved["opening"] is None else list(saved["opening"])

    @property
    def channels(self) -> np.ndarray:
        return self._learning.stream.channels

    def save(self) -> State:
        opening = None if self._opening is None else list(self._opening)
        return {
            "learning": self._learning.save(),
            "columns": self._columns.copy(),
            "drift": (self._drift.labels.copy(), self._drift.made.copy()),
            "opening": opening,
        }

    def affine(self) -> tuple[np.ndarray, np.ndarray]:
        taps, offset = self._learning.affine()
        return taps, offset + self._drift.bias

    def predict(self, y: np.ndarray) -> np.ndarray:
        if self._recipe.options.current:
            labels, columns = np.full((1, self._recipe.labels), np.nan), self._columns.copy()
            _, held, _ = self._sifted(columns, self._values(y, labels))
            if held.any() or columns["jump"].any():
                return Sifting(self._recipe, self.save()).feed(y, labels)
        return self._learning.predict(y) + self._drift.bias

    def feed(self, y: np.ndarray, labels: np.ndarray) -> np.ndarray:
        values, done, out = self._values(y, labels), 0, np.empty((len(y), self._recipe.labels))
        while done < len(y):
            room = CHUNK if self._opening is None else self._second_look - self._learning.step
            rows = slice(done, done + room)
            done += (taken := self._take(values[rows], out[rows]))
            if self._opening is not None:
                self._opening.append(values[rows][:taken].copy())
                if self._learning.step == self._second_look:
                    self._look_again(np.concatenate(self._opening))
        return out

    def _values(self, y: np.ndarray, labels: np.ndarray) -> np.ndarray:
        return np.hstack([y, labels]) if self._recipe.last_labels else y

    def _sifted(
        self, columns: np.ndarray, values: np.ndarray
    ) -> tuple[int, np.ndarray, np.ndarray]:
        held, skipped = np.zeros(values.shape, bool), np.zeros(len(values), bool)
        taken = _sifter()(
            columns,
            values,
            held,
            skipped,
            self._recipe.options.outputs,
            self._recipe.columns,
            self._span,
        )
        return taken, held[:taken], skipped[:taken]

    def _take(self, values: np.ndarray, out: np.ndarray, unlabelled: int = 0) -> int:
        """As far as the first shift."""
        recipe, learning = self._recipe, self._learning
        taken, held, skipped = self._sifted(self._columns, values)
        y = np.where(held, np.nan, values[:taken])
        if recipe.last_labels:
            y, labels = y[:, : recipe.columns].copy(), y[:, recipe.columns :].copy()
            # The estimator has no stand-in of its own for an output that is on trial.
            for row, column in zip(*np.nonzero(held[:, : recipe.columns]), strict=True):
                y[row, column] = y[row - 1, column] if row else learning.stream.window[-1, column]
            labels[held[:, : recipe.columns].any(axis=1)] = np.nan
        else:
            labels = np.where(skipped[:, None], np.nan, y[:, : recipe.labels])
        labels[: max(unlabelled - learning.step, 0)] = np.nan
        jumps, current = self._columns["jump"], np.pad(recipe.current, (0, recipe.last_labels))
        learning.feed(y[:-1], labels[:-1], out[: taken - 1], series.LEARN)
        self._alert(jumps * current)
        learning.feed(y[-1:], labels[-1:], out[taken - 1 : taken], series.LEARN)
        self._alert(jumps * ~current)
        if recipe.last_labels:
            self._drift.correct(learning.step - taken, labels, out[:taken])
        return taken

    def _alert(self, jumps: np.ndarray) -> None:
        """The last labels come after any newer inputs among the learner's extras."""
        if not jumps.any():
            return
        recipe = self._recipe
        newer = np.tile(jumps[recipe.options.outputs : recipe.columns], recipe.options.ahead - 1)
        squares = np.r_[jumps[: recipe.columns], newer, jumps[recipe.columns :]] ** 2
        for program in self._learning.learners:
            state = program.stages[series.UPDATE].state
            shift = state.shift.data[0, : len(squares), 0]
            shift[:] = np.maximum(shift, squares)
            # What such a channel did before now says little of its size.
            steps, moved = state.steps.data[0, :, 0], jumps[: recipe.columns] > 0
            fade = np.where(moved, 1 / np.maximum(steps, 1), 1)
            state.power.data[0, :, :, 0] *= fade
            steps *= fade
            state.passed.data[:] = self._learning.step + self._span
            program.call(series.UPDATE, self._learning.step, 0, 0)

    def _look_again(self, values: np.ndarray) -> None:
        """Also without the labels whose windows were still padded, if they can be spared."""
        self._opening, self._learning, memory = None, Learning(self._recipe), self._recipe.memory
        self._columns[:], self._drift = 0, Drift(self._recipe.labels, self._recipe.options.ahead)
        for column, own in zip(self._columns, values.T, strict=True):
            moves = np.diff(present := own[~np.isnan(own)])
            if np.count_nonzero(moves) >= _SETTLED:
                column["last"], column["rows"], column["moves"] = (
                    np.median(present[:3]),
                    1,
                    _SETTLED,
                )
                column["power"] = 2 * np.median(moves[moves != 0] ** 2)
        labels = values[:, self._recipe.columns :] if self._recipe.last_labels else values
        spare = memory + self._recipe.options.ahead if np.isnan(labels).mean() < 0.5 else 0
        out = np.empty((len(values), self._recipe.labels))
        while (done := self._learning.step) < len(values):
            self._take(values[done:], out[done:], min(spare, len(values) // 2))
