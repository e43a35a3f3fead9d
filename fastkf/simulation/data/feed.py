"""The data of some trials as a unit takes them: measured on their first rows, and screened."""

from collections.abc import Iterator
from functools import cached_property

import numpy as np

from fastkf.common.errors import InputError
from fastkf.model import scales
from fastkf.model.consistency import Consistency
from fastkf.model.problem import Problem
from fastkf.model.scales import Scales
from fastkf.simulation.data.base import Data

FEW, ENOUGH = 8, 64
"""Without a model, default steps and ridges come from this many rows, once y has begun to move."""

_DUST = 1e-12  # of y, by which it may move through rounding alone
_GROWING = 1e3  # times, over the second half of a run
_OUTGROWN = 1e12  # times the noise, at which a step's rounding is 10⁻⁸ of its loss
_COARSE = 0.1  # of the noise: the most by which data of few digits may be rounded, beside a model
_MARGIN = 100  # as a function may draw other numbers for another T
_SCANNED, _TOGETHER = 1024, 256  # trials


class Feed:
    """`problem` has the plants of the `trials`, which are `steps` long."""

    def __init__(self, data: Data, problem: Problem, trials: np.ndarray, steps: int) -> None:
        self.data, self.steps, self._problem, self._trials = data, steps, problem, trials
        self._read = data.reader(trials, steps, problem.plants)
        self._first = self._read(slice(None), 0, min(2 * ENOUGH, steps))

    def read(self, lanes: slice, begin: int, end: int) -> np.ndarray:
        values = self._read(lanes, begin, end)
        limits = self._limits[lanes]
        beyond = max(values.max(), -values.min()) > limits.min()
        if beyond and (abs(values) > self._binding_limits[lanes]).any():
            everyone = self._trials if self._problem.per_trial else self._everyone(_SCANNED)
            margin = _MARGIN if self.data.function else 1
            self._require_modest(np.union1d(everyone, self._trials), end, margin)
        return values

    def pieces(self, end: int) -> Iterator[tuple[int, np.ndarray]]:
        """Once only, and in the place of `read`."""
        length = self.data.piece_length(self.steps)
        for begin in range(0, end, length):
            yield begin, self._read(slice(None), begin, min(begin + length, end))

    def _again(self) -> Iterator[tuple[int, np.ndarray]]:
        return Feed(self.data, self._problem, self._trials, self.steps).pieces(self.steps)

    @property
    def starts(self) -> np.ndarray:
        """By trial: the first row at which y has left its first value."""
        return self._openings[0]

    @cached_property
    def _openings(self) -> tuple[np.ndarray, np.ndarray]:
        """The starts, and ENOUGH rows from each."""
        level = self._first[:, :1, : self._problem.outputs]
        starts, rows = (
            np.full(len(level), self.steps),
            np.zeros((len(level), ENOUGH, self.data.width)),
        )

        def note(begin: int, values: np.ndarray) -> bool:
            moved = (abs(values[..., : level.shape[2]] - level) > _DUST * abs(level)).any(axis=2)
            np.minimum(starts, begin + moved.argmax(axis=1), out=starts, where=moved.any(axis=1))
            wanted = starts[:, None] + np.arange(ENOUGH) - begin
            lanes, places = np.nonzero((wanted >= 0) & (wanted < values.shape[1]))
            rows[lanes, places] = values[lanes, wanted[lanes, places]]
            return min(starts.max() + ENOUGH, self.steps) <= begin + values.shape[1]

        if not note(0, self._first):
            any(note(*piece) for piece in self._again())
        return starts, rows

    def scales(self, rows: int, end: int) -> Scales:
        """Of so many rows from each start, before step `end`. An array that is all 0 there has its
        first other values: if those come later, it has had no effect on a prediction until then.
        """
        powers, news = [], []
        seen = self.starts[:, None] + np.arange(rows) < end
        for columns in self._arrays:
            values = self._openings[1][:, :rows, columns]
            begun = (np.logical_or.accumulate(values.any(axis=2), axis=1) & seen)[..., None]
            count = begun.sum(axis=1)
            power = (values**2 * begun).sum(axis=1) / np.maximum(count, 1)
            if (idle := np.flatnonzero(count == 0)).size:
                power[idle] = self._first_moves[idle, columns] ** 2
            changes = (np.diff(values, axis=1) ** 2 * (begun[:, :-1] & begun[:, 1:])).sum(axis=1)
            changes = changes / np.maximum(count - 1, 1)
            powers.append(power)
            news.append(np.where((count > 3) & (changes > 0), np.minimum(changes, power), power))
        problem = self._problem
        return scales.of_rows(np.hstack(powers), np.hstack(news), problem.outputs, problem.inputs)

    @property
    def _arrays(self) -> list[slice]:
        ends = np.cumsum(list(self.data.columns.values())).tolist()
        return list(map(slice, [0, *ends], ends))

    @cached_property
    def _first_moves(self) -> np.ndarray:
        """(trial, column): of each array, its first row that is not all 0."""
        found = np.zeros((len(self._trials), self.data.width))

        def note(values: np.ndarray) -> bool:
            for columns in self._arrays:
                first = values[..., columns].any(axis=2).argmax(axis=1)
                idle = ~found[:, columns].any(axis=1)
                found[idle, columns] = values[idle, first[idle], columns]
            return all(found[:, columns].any(axis=1).all() for columns in self._arrays)

        if not note(self._first):
            any(note(values) for _, values in self._again())
        return found

    @cached_property
    def _limits(self) -> np.ndarray:
        """(trial, 1, column): beyond these, rounding would show in the scores."""
        problem, times = self._problem, _OUTGROWN
        noise = problem.scales(1) if problem.has_model else self.scales(FEW, self.steps)
        if problem.has_model:
            times = min(times, _COARSE / self.data.rounding)
        free = np.full((len(noise.news), problem.inputs), np.inf)
        states = [noise.errors()] if problem.task == "state" else []
        variances = np.hstack([noise.news, free, *states])
        shape = len(self._trials), 1, self.data.width
        return np.broadcast_to(times * np.sqrt(variances)[:, None], shape)

    @cached_property
    def _binding_limits(self) -> np.ndarray:
        """Without a model, a quiet start may pass for the noise. So the data must go on growing."""
        if self._problem.has_model:
            return self._limits
        middle, halves = (self.starts[:, None] + self.steps) // 2, np.zeros((2, len(self._trials)))
        try:
            for begin, values in self._again():
                late = begin + np.arange(values.shape[1]) >= middle
                sizes = (abs(values) / self._limits).max(axis=2)
                halves = np.maximum(halves, [(sizes * part).max(axis=1) for part in (~late, late)])
        except InputError:  # they overflow
            return self._limits
        return np.where((halves[1] > _GROWING * halves[0])[:, None, None], self._limits, np.inf)

    def _everyone(self, most: int) -> np.ndarray:
        return np.arange(1 if self.data.shared else min(self.data.wanted.trials, most))

    def _groups(self, trials: np.ndarray) -> Iterator["Feed"]:
        size = len(trials) if self._problem.per_trial else _TOGETHER
        for first in range(0, len(trials), size):
            yield Feed(self.data, self._problem, trials[first : first + size], self.steps)

    def _require_modest(self, trials: np.ndarray, end: int, margin: float) -> None:
        """Up to a step. The error names the earliest that any of the trials outgrows."""
        found = None
        for feed in self._groups(trials):
            for begin, values in (
                () if self.data.largest <= feed._limits.min() else feed.pieces(end)
            ):
                if not (abs(values) > feed._limits / margin).any():
                    continue
                if (beyond := (abs(values) > feed._binding_limits / margin).any(axis=2).T).any():
                    step, lane = np.argwhere(beyond)[0].tolist()
                    end, found = begin + step, feed._trials[lane]
                    break
        if found is not None:
            longest = end - self.data.wanted.test
            remedy = f"Use horizons up to {longest:,}" if longest > 0 else "Take their level off"
            raise InputError(
                f"data: from step {end:,} of trial {found} they are so large beside their noise "
                f"that rounding would spoil the scores. {remedy}."
            )

    def require_possible(self, end: int) -> None:
        """Up to a step. A model with singular noise rules some data out."""
        problem = self._problem
        if not (problem.has_model and problem.loop.singular_V):
            return
        check = Consistency(problem.loop, problem.gains_with_S, len(self._trials))
        again = Feed(self.data, problem, self._trials, self.steps)
        for begin, values in again.pieces(int(min(end, check.last))):
            if fault := check.first_fault(begin, values):
                step, lane = fault
                raise InputError(
                    f"data: [system] cannot have made y at step {step:,} of trial "
                    f"{self._trials[lane]}. Its singular noise fixes some combination of the "
                    "outputs there, and the data differ from that, so it has no Kalman filter for "
                    "them. Add a little noise to V, or give a P0 if the start is not known."
                )

    def require_sound(self) -> None:
        """Before any work: all of a file, or the start of these trials."""
        if self.data.function:
            self.require_possible(min(self.steps, self.data.piece_length(self.steps)))
            self.read(slice(None), 0, self.steps if self.data.held_whole else len(self._first[0]))
            return
        self._require_modest(everyone := self._everyone(self.data.wanted.trials), self.steps, 1)
        for feed in self._groups(everyone) if self._problem.loop.singular_V else ():
            feed.require_possible(self.steps)
