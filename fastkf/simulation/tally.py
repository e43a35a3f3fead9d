"""From the sums that a job's score stages keep, to its record.

Where outputs are thinned, a step of weight k adds to a fixed filter's score √k times its own, and
k − √k times the stationary mean. That has the mean of k true steps, and their variance. A learner's
score is that of the best filter with its lags, and what it loses beside that filter: k times its
score on the shrunken signals, less the best filter's own.

Where a learner lags far behind that filter, k times one step's loss scatters more than k steps' do.
Its frozen taps lose nearly as much at each step, with a mean that theory gives. So their loss is
swapped for that mean, except √k times, which removes the scatter and adds no bias.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from fastkf.lanes.memory import Buffer
from fastkf.learners.base import Learned
from fastkf.simulation import theory
from fastkf.simulation.cases import Setup
from fastkf.simulation.stages import score
from fastkf.simulation.units import (
    BY_PLANT,
    DIVERGED,
    DONE,
    DRAWN,
    LEARNED,
    LOSS,
    SHAPE,
    TESTED,
    Job,
    Outcome,
    padded,
)


class Scores(NamedTuple):
    """The last two are only for a learner on thinned outputs."""

    own: score.State
    best: score.State | None = None  # of the best filter with its lags
    frozen: score.State | None = None  # of its frozen taps, beside that filter


class Tally(NamedTuple):
    setup: Setup
    radius: float
    scores: Scores
    marks: np.ndarray  # the job's rows of their curves
    kept: list[Buffer]  # the frozen taps, for each epoch
    test: score.State | None
    learned: Callable[[], Learned]
    drawn: np.ndarray | None  # the trials' digests

    def outcome(self, job: Job, trials: np.ndarray) -> Outcome:
        setup, count, line = self.setup, len(trials), self.setup.timeline
        own, best, _ = self.scores
        marks = self.marks if line.thinned else slice(self.marks[-1], self.marks[-1] + 1)
        with np.errstate(all="ignore"):
            regret, excess = curves = self._weighed(count)
            counts = _by_trial(own.curves.data[:, marks, score.QUERIES :], count)
            losses = _by_trial((best or own).losses.data[:, marks, None], count)[0]
            if line.paced:
                losses = line.weigh(setup.times, losses, math.sqrt)
                left = sum(steps.sum(axis=0) for steps in line.unsampled(setup.times))
                losses += setup.truth.steady_loss[:count, None] * left
                counts, loss = np.rint(line.weigh(setup.times, counts)), losses + regret
            else:
                loss = _by_trial(own.own_losses.data[:, self.marks, None], count)[0]
                losses, loss = (line.weigh(setup.times, sums) for sums in (losses, loss))
        more = {"comparator_loss": losses[:, -1].copy(), LOSS: loss} | self._learned(count)
        more |= {} if self.drawn is None else {DRAWN: self.drawn}
        if setup.truth.per_trial:
            for name, each in theory.figures(setup).items():
                more[BY_PLANT[name]] = np.broadcast_to(each, count)
        status = np.full(count, DONE, np.int8)
        if not (finite := np.isfinite(curves)).all():
            finite = np.logical_and.accumulate(finite.all(axis=0), axis=1)
            regret, excess = np.where(finite, curves, np.nan)
            status[~finite[:, -1]], more[LOSS] = DIVERGED, np.where(finite, loss, np.nan)
        if self.test:
            sums = self.test.own_losses.data[:, :1], self.test.curves.data[:, :1, score.EXCESS]
            means = _by_trial(np.stack(sums, axis=2), count)[..., 0] / setup.test
            status[~np.isfinite(means).all(axis=0)] = DIVERGED
            more |= dict(zip(TESTED, np.where(status == DONE, means, np.nan), strict=True))
        used = setup.lags, setup.period, self.radius
        totals = regret, excess, *counts[:, :, -1].astype(np.int64)
        return Outcome._make([*job, trials, status, *totals, *used, more])

    def _learned(self, count: int) -> dict[str, np.ndarray]:
        found = {}
        for name, values in (self.learned() if self.setup.case.method.recorded else {}).items():
            values = values[:count] if values[1:] else values * count
            found[LEARNED + name] = padded([value.ravel() for value in values])
            found[SHAPE + name] = padded([value.shape for value in values])
        return found

    def excess_so_far(self) -> np.ndarray:
        """The first trial's, at the checkpoints that it has passed."""
        passed = self.marks < self.scores.own.reached.data[0, 0]
        with np.errstate(all="ignore"):
            known = self.setup.timeline.weigh(self.setup.times, np.where(passed, 0, np.nan))
            excess = self._weighed(1)[score.EXCESS]
        return excess[0, np.logical_and.accumulate(np.isfinite(known))]

    def _weighed(self, count: int) -> np.ndarray:
        """[REGRET or EXCESS, trial, checkpoint] in true time, for the first trials."""
        setup, line, times = self.setup, self.setup.timeline, self.setup.times
        own, best, frozen = self.scores

        def weighed(sums: score.State, factor: Callable[[float], float] = float) -> np.ndarray:
            tiles = sums.curves.data[:, self.marks, : score.QUERIES]
            return line.weigh(times, _by_trial(tiles, count), factor)

        if not line.paced:
            return weighed(own)
        total = (
            weighed(own) + weighed(best, lambda k: k**0.5 - 1) if best else weighed(own, math.sqrt)
        )
        unsampled = line.unsampled(times)
        for rest, steps in zip(setup.rests, unsampled, strict=True):
            total += rest[:count, None] * steps.sum(axis=0)
        if frozen:
            total -= weighed(frozen, lambda k: k - k**0.5)[score.EXCESS]
        for kept, epoch, steps in zip(self.kept, line.epochs, unsampled, strict=False):
            taps = kept.by_trial()[: max(count, setup.truth.loop.count)]
            taps = taps.reshape(len(taps), kept.rows, setup.truth.rows, -1).swapaxes(0, 1)
            losses = setup.truth.stationary.lag_behind_best(taps[: len(steps) - 1], epoch.lags)
            for loss, left in zip(losses, steps[1:], strict=True):
                total += np.where(left > 0, loss[:count, None] * left, 0)
        return total


def _by_trial(tiles: np.ndarray, count: int) -> np.ndarray:
    """From (tile, mark, kind, lane) to (kind, trial, mark)."""
    marks, kinds = tiles.shape[1:3]
    return tiles.transpose(2, 0, 3, 1).reshape(kinds, -1, marks)[:, :count]
