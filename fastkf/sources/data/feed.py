"""The data of some trials as a unit takes them, screened for what cannot be scored."""

from collections.abc import Iterator
from functools import cached_property
from typing import Any

import numpy as np

from fastkf.common.errors import InputError
from fastkf.lanes.memory import Batch
from fastkf.model.problem import LinearProblem, Problem
from fastkf.sources.data.consistency import Consistency
from fastkf.sources.data.series import TrialData
from fastkf.sources.data.starts import FEW, SCANNED, Starts

_GROWING = 1e3  # times, over the second half of a run
_OUTGROWN = 1e12  # times the noise, at which a step's rounding is 10⁻⁸ of its loss
_COARSE = 0.1  # of the noise: the most by which data of few digits may be rounded, beside a model
_MARGIN = 100  # as a function may draw other numbers for another T
_SCREENED, _TOGETHER = 1024, 256  # trials


class Feed:
    """`problem` has the plants of the `trials`, which are `steps` long."""

    def __init__(self, data: TrialData, problem: Problem, trials: np.ndarray, steps: int) -> None:
        self.data, self.steps, self._problem, self._trials = data, steps, problem, trials
        self._read = data.reader(trials, steps, problem.plants)
        self._starts: dict[int, Starts] = {}

    def read(self, lanes: slice, begin: int, end: int) -> np.ndarray:
        limits = self._limits[lanes]
        values = self._read(lanes, begin, end)
        beyond = max(values.max(), -values.min()) > limits.min()
        if beyond and (abs(values) > self._binding_limits[lanes]).any():
            everyone = self._trials if self._problem.per_trial else self._everyone(_SCREENED)
            margin = _MARGIN if self.data.function else 1
            self._require_modest(np.union1d(everyone, self._trials), end, margin)
        return values

    def pieces(self, end: int) -> Iterator[tuple[int, np.ndarray]]:
        """Once only, and in the place of `read`."""
        length = self.data.piece_length(self.steps)
        for begin in range(0, end, length):
            yield begin, self._read(slice(None), begin, min(begin + length, end))

    def _again(self, end: int) -> Iterator[tuple[int, np.ndarray]]:
        return Feed(self.data, self._problem, self._trials, self.steps).pieces(end)

    @cached_property
    def _first(self) -> np.ndarray:
        """Read before any others, and kept, so that a function need not be called twice."""
        end = min(self.data.piece_length(self.steps), self.steps, SCANNED)
        return self._read(slice(None), 0, end)

    def _opening(self, end: int) -> Iterator[tuple[int, np.ndarray]]:
        yield 0, self._first[:, :end]
        held = self._first.shape[1]
        for begin, values in self._again(end) if end > held else ():
            if begin + values.shape[1] > held:
                yield max(begin, held), values[:, max(held - begin, 0) :]

    def starts(self, end: int) -> Starts:
        if end not in self._starts:
            self._starts[end] = Starts(self._opening, self._problem, self.data.columns, end)
        return self._starts[end]

    @cached_property
    def _limits(self) -> np.ndarray:
        """(trial, 1, column): beyond these, rounding would show in the scores."""
        problem, times = self._problem, _OUTGROWN
        noise = problem.scales(1) if problem.has_model else self.starts(self.steps).scales(FEW)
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
        middle = (self.starts(self.steps).steps[0, :, None] + self.steps) // 2
        halves = np.zeros((2, len(self._trials)))
        try:
            for begin, values in self._again(self.steps):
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

    @property
    def rules_out(self) -> bool:
        """Whether its model cannot have made some data, as one with singular noise."""
        return isinstance(self._problem, LinearProblem) and self._problem.loop.singular_V

    def require_possible(self, end: int) -> None:
        """Up to a step."""
        if not self.rules_out:
            return
        problem: Any = self._problem
        check = Consistency(problem.loop, problem.gains_with_S, len(self._trials))
        for begin, values in self._again(int(min(end, check.last))):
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
            self.require_possible(first := min(self.steps, self.data.piece_length(self.steps)))
            self.read(slice(None), 0, self.steps if self.data.held_whole else first)
            return
        self._require_modest(everyone := self._everyone(self.data.wanted.trials), self.steps, 1)
        for feed in self._groups(everyone) if self.rules_out else ():
            feed.require_possible(self.steps)


class Pieces:
    """All its rows are multiplied by `scale`."""

    def __init__(self, batch: Batch, feed: Feed, scale: float) -> None:
        self._batch, self._feed, self._scale, self._begin = batch, feed, scale, -1
        self.buffer = batch.lanes(feed.data.piece_length(feed.steps), batch.size(feed.data.width))

    def supply(self, step: int) -> int:
        """As a `Program` asks."""
        length, width = self.buffer.rows, self._batch.width
        if (begin := step - step % length) != self._begin:
            for tile, rows in enumerate(self.buffer.data):
                lanes = slice(tile * width, (tile + 1) * width)
                values = self._feed.read(lanes, begin, min(begin + length, self._feed.steps))
                count, steps, _ = values.shape
                rows[:steps, :, :count] = values.transpose(1, 2, 0)
                rows[:steps, :, count:] = values[-1, ..., None]
                if self._scale != 1:
                    rows[:steps] *= self._scale
            self._begin = begin
        return begin + length
