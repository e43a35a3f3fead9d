"""Keep wild values and shifts of level from spoiling a learner that has no scales.

A value that jumps far more than its channel usually does is withheld: it counts as missing, or for
a state estimator as the value before it. If the next is back where it was, that is the end of it.
If not, the level has shifted: the new values pass, and the learner is told. Outputs are not learned
from while a shift is in z, as those few rows would rule the fit. Jumps that come often, or that
follow a step of an input, are ordinary.
"""

import math
from collections.abc import Callable
from copy import copy
from typing import Any

import numpy as np
from numba.extending import register_jitable

from fastkf.lanes.cache import at_first_call
from fastkf.online.learning import CHUNK, Learning, State
from fastkf.online.settings import FilterSettings

_COLUMN = np.dtype(
    [(name, np.float64) for name in ("last", "rows", "moves", "power", "on_trial", "known")]
    + [(name, np.float64) for name in ("still", "recent", "unsettled", "jump")]
)
"""`power` is the mean square of recent moves, and `known` the largest shift so far. `still` counts
repeats. `recent` counts down from a shift, and `unsettled` the rows for which it is in z. `jump`
is the shift in the row that was judged last."""

_FAR, _FEW = 15.0, 5.0  # typical moves; and the count of moves at which that is doubled
_SETTLED, _RECENT = 8, 256  # moves


@register_jitable
def _judge(column: Any, value: float, known_input: bool, prompted: bool, span: int) -> bool:
    """Whether the value is withheld."""
    move = abs(value - column.last) if column.rows else 0.0
    limit = math.sqrt(column.power) * _FAR * (1 + (_FEW / max(column.moves, 1)) ** 4)
    far = move > limit and (column.moves > 1 or column.rows >= 2 * _SETTLED)
    if known_input and (far or (move and column.still >= 2 * _SETTLED)):
        column.unsettled = span
    familiar = move < 1.5 * column.known
    if far and not (known_input or prompted or familiar or column.on_trial):
        column.on_trial = 1.0
        return True
    if far and (prompted or (familiar and column.recent)):
        column.power = max(column.power, move * move / 16)
        column.moves = max(column.moves, _SETTLED)
    elif far:
        column.known, column.jump = max(column.known, move), move
        column.recent, column.unsettled = 2 * span, span
    elif move:
        column.moves += 1
        column.power += (move * move - column.power) / min(column.moves, _RECENT)
    column.last, column.on_trial = value, 0.0
    column.rows += 1
    column.still = 0 if move else column.still + 1
    return False


@at_first_call(_nrt=False)
def _judge_rows(
    columns: Any, values: Any, withheld: Any, skipped: Any, outputs: int, channels: int, span: int
) -> int:
    """Returns the rows judged: it stops after a shift. `span` is how long a value stays in z."""
    for row in range(len(values)):
        shifted = prompted = False
        for turn in range(len(columns)):  # the inputs come first
            c = (turn + outputs) % len(columns)
            column, known_input = columns[c], outputs <= c < channels
            column.jump, column.recent = 0.0, max(column.recent - 1, 0)
            column.unsettled = max(column.unsettled - 1, 0)
            if not math.isnan(values[row, c]):
                follows_input = prompted and not known_input
                withheld[row, c] = _judge(column, values[row, c], known_input, follows_input, span)
            prompted |= known_input and column.unsettled > 0
            skipped[row] |= c < outputs and (withheld[row, c] or column.unsettled > 0)
            shifted |= column.jump > 0
        if shifted:
            return row + 1
    return len(values)


class WildValues:
    """Its first rows are gone through a second time, once it is known what is wild among them.

    It judges `values`: the outputs, the inputs, and then any states.
    """

    def __init__(self, settings: FilterSettings, saved: State | None = None) -> None:
        self._settings, self._states = settings, settings.options.states or 0
        self._span = settings.memory + 2 * settings.options.ahead
        self._second_look = 4 * max(settings.memory, 16)
        self._start(saved)
        self._opening: list[np.ndarray] | None = []  # the values before the second look
        if saved:
            self._columns[...] = saved["columns"]
            self._opening = copy(saved["opening"])

    def _start(self, saved: State | None) -> None:
        settings = self._settings
        self._learning = Learning(settings, saved)
        self._all = [self._learning]
        if self._states:
            self._all.append(Learning(settings, saved and saved["changes"], changes=True))
        self._columns = np.zeros(settings.columns + self._states, _COLUMN)

    @property
    def step(self) -> int:
        return self._learning.step

    def save(self) -> State:
        judged = {"columns": self._columns.copy(), "opening": copy(self._opening)}
        changes = {"changes": self._all[1].save()} if self._states else {}
        return self._learning.save() | judged | changes

    def affine(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Each learner's taps, offset, and prediction if the last row came again. All end in 2."""
        taps, offsets = zip(*(self._all[k].affine() for k in (0, -1)), strict=True)
        y = np.nan_to_num(self._learning.stream.window[-1:, : self._settings.columns])
        forecasts = self._both(lambda learning: learning.predict(y))
        return np.stack(taps, axis=-1), np.stack(offsets, axis=-1), forecasts

    def _both(self, call: Callable[[Learning], np.ndarray]) -> np.ndarray:
        outs = [call(learning) for learning in self._all]
        return np.stack([outs[0], outs[-1]], axis=-1)

    def predict(self, y: np.ndarray) -> np.ndarray:
        if self._settings.options.current:
            labels, columns = np.full((1, self._settings.labels), np.nan), self._columns.copy()
            withheld, _ = self._judged(columns, self._values(y, labels))
            if withheld.any() or columns["jump"].any():
                return WildValues(self._settings, self.save()).feed(y, labels)[0]
        return self._both(lambda learning: learning.predict(y))

    def feed(self, y: np.ndarray, labels: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The predictions, (rows, labels, 2), and which labels were withheld."""
        values, done = self._values(y, labels), 0
        out, wild = np.empty((*labels.shape, 2)), np.empty(labels.shape, bool)
        where = self._settings.columns if self._states else 0
        while done < len(y):
            room = CHUNK if self._opening is None else self._second_look - self._learning.step
            predictions, withheld = self._feed_to_shift(values[done : done + room])
            rows = slice(done, done := done + len(predictions))
            out[rows], wild[rows] = predictions, withheld[:, where : where + labels.shape[1]]
            if self._opening is not None:
                self._opening.append(values[rows].copy())
                if self._learning.step == self._second_look:
                    self._look_again(np.concatenate(self._opening))
        return out, wild

    def _values(self, y: np.ndarray, labels: np.ndarray) -> np.ndarray:
        return np.hstack([y, labels]) if self._states else y

    def _judged(self, columns: np.ndarray, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """As far as the first shift: the values withheld, and the rows not to learn from."""
        withheld, skipped = np.zeros(values.shape, bool), np.zeros(len(values), bool)
        sizes = self._settings.options.outputs, self._settings.columns, self._span
        taken = _judge_rows(columns, values, withheld, skipped, *sizes)
        return withheld[:taken], skipped[:taken]

    def _feed_to_shift(
        self, values: np.ndarray, unlabelled: int = 0
    ) -> tuple[np.ndarray, np.ndarray]:
        """Returns the predictions and the values withheld, as far as the first shift."""
        settings, learning, q = self._settings, self._learning, self._settings.columns
        withheld, skipped = self._judged(self._columns, values)
        y = np.where(withheld, np.nan, values[: len(withheld)])
        if self._states:
            y, labels = y[:, :q].copy(), y[:, q:].copy()
            # The estimator has no stand-in of its own for an output that is withheld.
            for row, column in zip(*np.nonzero(withheld[:, :q]), strict=True):
                y[row, column] = y[row - 1, column] if row else learning.stream.window[-1, column]
            labels[withheld[:, :q].any(axis=1)] = np.nan
        else:
            labels = np.where(skipped[:, None], np.nan, y[:, : settings.labels])
        labels[: max(unlabelled - learning.step, 0)] = np.nan
        if not (jumps := self._columns["jump"]).any():
            return self._feed_both(y, labels), withheld
        # The learner hears of a shift just before the first prediction that uses it.
        current, out = np.pad(settings.current, (0, self._states)), []
        for rows, sizes in ((slice(-1), jumps * current), (slice(-1, None), jumps * ~current)):
            out.append(self._feed_both(y[rows], labels[rows]))
            for one in self._all if sizes.any() else ():
                one.note_shifts(sizes, self._span)
        return np.concatenate(out), withheld

    def _feed_both(self, y: np.ndarray, labels: np.ndarray) -> np.ndarray:
        return self._both(lambda learning: learning.feed(y, labels))

    def _look_again(self, values: np.ndarray) -> None:
        """Start afresh on the opening rows. If labels are many, drop those whose z was not full."""
        settings, self._opening = self._settings, None
        self._start(None)
        for column, seen in zip(self._columns, values.T, strict=True):
            moves = np.diff(present := seen[~np.isnan(seen)])
            if np.count_nonzero(moves) >= _SETTLED:
                column["last"] = np.median(present[:3])
                column["rows"], column["moves"] = 1, _SETTLED
                column["power"] = 2 * np.median(moves[moves != 0] ** 2)
        labels = values[:, settings.columns :] if self._states else values
        spare = settings.memory + settings.options.ahead if np.isnan(labels).mean() < 0.5 else 0
        while (done := self._learning.step) < len(values):
            self._feed_to_shift(values[done:], min(spare, len(values) // 2))
