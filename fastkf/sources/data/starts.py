"""Where data without a model are measured for the learners' defaults, and what is found there.

A start is a row at which a column jumps: it changes by far more than it has before. So a flat or a
quiet stretch does not pass for the noise of what follows it. Nothing here looks ahead.
"""

from collections.abc import Callable, Iterable, Iterator
from typing import NamedTuple

import numpy as np

from fastkf.lanes.cache import at_first_call
from fastkf.model import scales
from fastkf.model.problem import Problem
from fastkf.model.scales import Scales

FEW, ENOUGH = 8, 64
"""Default steps and ridges come from so many rows, from each start on."""

SCANNED = 10_240
"""Rows that are looked at, unless the data jump again or have a late start."""

_WATCHED = 10_000  # rows after the latest start, among which another is looked for
_NEVER = 2**62
_JUMP = 10  # times the largest change before it
_DUST = 1e-12  # of a value, by which it may move through rounding alone
_UNDERSTATED = 256  # over the rows: times by which they may understate a slow signal
_FOLLOWED = 2  # times in FEW rows: growth that is slower than this is no jump
_MOST = 32  # starts of one trial
_SETTLING = 2 * FEW  # rows after a later start, in which another jump only moves it

Rows = Callable[[int], Iterable[tuple[int, np.ndarray]]]
"""Gives pieces in order, up to a step: the first step of each, and its (trial, step, column)."""


class _Watch(NamedTuple):
    """By trial, and then by start or by column."""

    starts: np.ndarray
    known: np.ndarray  # the first step whose prediction may use that row
    counts: np.ndarray
    before: np.ndarray  # the row
    largest: np.ndarray  # change
    usual: np.ndarray  # which follows that every FEW rows, as a jump may take several


@at_first_call()
def _look(
    watch: _Watch, arrays: np.ndarray, delays: np.ndarray, begin: int, values: np.ndarray
) -> bool:
    """`arrays` has the first column of y, u and x, and the end. Returns whether all are found."""
    finished = True
    for trial in range(len(values)):
        before, largest, usual = watch.before[trial], watch.largest[trial], watch.usual[trial]
        count, done = watch.counts[trial], False
        start = watch.starts[trial, count - 1] if count else -FEW
        for step in range(begin, begin + values.shape[1]):
            if done := count == _MOST or (step > start + _WATCHED and usual.all()):
                break
            delay = _NEVER
            for c in range(len(before)):
                value = values[trial, step - begin, c]
                change, before[c] = abs(value - before[c]), value
                if change > largest[c] and change > _DUST * abs(value):
                    largest[c] = change
                if largest[c] > _JUMP * usual[c]:
                    delay = min(delay, delays[c])
            if delay < _NEVER and step >= start + FEW:
                if count < 2 or step >= start + _SETTLING:
                    watch.known[trial, count], count = step + delay, count + 1
                watch.starts[trial, count - 1] = start = step
            if (step - start) % FEW == FEW - 1:
                for k in range(len(arrays) - 1):
                    most = 0.0  # which a column that has not moved goes by
                    for c in range(arrays[k], arrays[k + 1]):
                        most = max(most, largest[c])
                    for c in range(arrays[k], arrays[k + 1]):
                        limit = _FOLLOWED * usual[c] if step > start + FEW and usual[c] else np.inf
                        usual[c] = min(largest[c] or most, limit)
        watch.counts[trial], finished = count, finished and done
    return finished


class Starts:
    """Those before step `end`. `steps` is (start, trial), with _NEVER where a trial has fewer."""

    def __init__(self, rows: Rows, problem: Problem, columns: dict[str, int], end: int) -> None:
        self._problem, self._end = problem, end
        self._edges = np.cumsum([0, *columns.values()])
        timing = problem.timing
        delays = {"y": timing.ahead - timing.filtered, "x": timing.ahead}
        delays["u"] = 1 - (timing.filtered or timing.early_input)
        by_column = np.repeat([delays[name] for name in columns], list(columns.values()))
        for begin, values in rows(end):
            if not begin:
                self._first = first = values[:, 0].copy()
                starts, known = np.full((2, len(first), _MOST), _NEVER)
                counts, (largest, usual) = np.zeros(len(first), int), np.zeros((2, *first.shape))
                watch = _Watch(starts, known, counts, first.copy(), largest, usual)
            if _look(watch, self._edges, by_column, begin, np.ascontiguousarray(values)):
                break
        most = max(counts.max(), 1)
        self.steps, self._known = starts.T[:most], known.T[:most]
        self._openings = self._gathered(rows)

    def _gathered(self, rows: Rows) -> np.ndarray:
        """(start, trial, row, column): the row before each start, and ENOUGH from it."""
        found = np.zeros((*self.steps.shape, 1 + ENOUGH, self._edges[-1]))
        end = min(self.steps.max(initial=0, where=self.steps < _NEVER) + ENOUGH, self._end)
        for begin, values in rows(end):
            wanted = self.steps[..., None] + np.arange(-1, ENOUGH) - begin
            at = np.nonzero((wanted >= 0) & (wanted < values.shape[1]))
            found[at] = values[at[1], wanted[at]]
        return found

    def turns(self) -> Iterator[tuple[int, int, np.ndarray]]:
        """Whose defaults predict before the last start's, latest first: a start, the count of its
        rows, which is 0 for the comparator, and by trial the step at which its turn ends.
        """
        following = np.full(self.steps.shape[1], _NEVER)
        for start in reversed(range(len(self.steps))):
            steps = self.steps[start]
            yield start, ENOUGH, following * (following < _NEVER)
            for rows, wanted in ((FEW, ENOUGH), (0, _SETTLING if start else FEW)):
                until = np.minimum(steps + wanted + self._problem.ahead - 1, following)
                yield start, rows, until * (steps < _NEVER) if start else until
            following = self._known[start]

    def scales(self, rows: int = ENOUGH, start: int = _MOST) -> Scales:
        """Of so many rows from a start, or from each trial's last if it has fewer.

        The jump itself counts, as the next is judged against it. An array that is all 0 there keeps
        what it had at the start before, or else in row 0.
        """
        powers, news = self._first**2, self._first**2
        for steps, opening in zip(self.steps[: start + 1], self._openings, strict=False):
            seen = (steps[:, None] + np.arange(rows) < self._end)[..., None]
            count, values = np.maximum(seen.sum(axis=1), 1), opening[:, : 1 + rows]
            power = (values**2).sum(axis=1) / (1 + count)
            changes = (np.diff(values, axis=1) ** 2 * seen).sum(axis=1) / count
            new = np.where(changes > 0, np.minimum(changes, power), power)
            for columns in map(slice, self._edges, self._edges[1:]):
                found = power[:, columns].any(axis=1, keepdims=True)
                np.copyto(powers[:, columns], power[:, columns], where=found)
                np.copyto(news[:, columns], new[:, columns], where=found)
        powers *= _UNDERSTATED / rows
        return scales.of_rows(powers, news, self._problem.outputs, self._problem.inputs)
