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
from typing import NamedTuple

import numpy as np

from fastkf.lanes.memory import Buffer
from fastkf.simulation import theory
from fastkf.simulation.cases import Setup
from fastkf.simulation.stages import score
from fastkf.simulation.units import BY_PLANT, DIVERGED, DONE, Job, Record


class Tally(NamedTuple):
    setup: Setup
    radius: float
    scores: list[score.State]  # the method's; if thinned, the best filter's and any frozen taps'
    marks: np.ndarray  # the job's rows of their curves
    kept: list[Buffer]  # those taps, for each epoch

    def record(self, job: Job, trials: np.ndarray) -> Record:
        setup, count, line = self.setup, len(trials), self.setup.timeline
        curves, marks = self.scores[0].curves.data, self.marks
        with np.errstate(all="ignore"):
            regret, excess = self._weighed(count)
            marks = marks if line.thinned else marks[-1:]  # only their totals are wanted
            counts = _by_trial(curves[:, marks, score.QUERIES :], count)
            losses = _by_trial(self.scores[:2][-1].losses.data[:, marks, None], count)[0]
            if line.paced:
                losses = line.weigh(setup.times, losses, math.sqrt)
                left = sum(steps.sum(axis=0) for steps in line.unsampled(setup.times))
                losses += setup.truth.steady_loss[:count, None] * left
                counts = np.rint(line.weigh(setup.times, counts))
            else:
                losses = line.weigh(setup.times, losses)
            finite = np.isfinite(regret) & np.isfinite(excess)
        more = {"comparator_loss": losses[:, -1].copy()}
        if setup.truth.per_trial:
            for name, each in theory.figures(setup).items():
                more[BY_PLANT[name]] = np.broadcast_to(each, count)
        status = np.full(count, DONE, np.int8)
        if not finite.all():
            finite = np.logical_and.accumulate(finite, axis=1)
            regret, excess = np.where(finite, regret, np.nan), np.where(finite, excess, np.nan)
            status[~finite[:, -1]] = DIVERGED
        used = setup.lags, setup.period, self.radius
        sums = regret, excess, *counts[:, :, -1].astype(np.int64)
        return Record._make([*job, trials, status, *sums, *used, more])

    def excess_so_far(self) -> np.ndarray:
        """The first trial's, at the checkpoints that it has passed."""
        passed = self.marks < self.scores[0].reached.data[0, 0]
        with np.errstate(all="ignore"):
            known = self.setup.timeline.weigh(self.setup.times, np.where(passed, 0, np.nan))
            excess = self._weighed(1)[score.EXCESS]
        return excess[0, np.logical_and.accumulate(np.isfinite(known))]

    def _weighed(self, count: int) -> np.ndarray:
        """[REGRET or EXCESS, trial, checkpoint] in true time, for the first trials."""
        setup, line, times = self.setup, self.setup.timeline, self.setup.times
        tiles = (each.curves.data[:, self.marks, : score.QUERIES] for each in self.scores)
        sums = [_by_trial(each, count) for each in tiles]
        if not line.paced:
            return line.weigh(times, sums[0])
        if setup.case.method.learns:
            total = line.weigh(times, sums[0]) + line.weigh(times, sums[1], lambda k: k**0.5 - 1)
        else:
            total = line.weigh(times, sums[0], math.sqrt)
        unsampled = line.unsampled(times)
        for rest, steps in zip(setup.rests, unsampled, strict=True):
            total += rest[:count, None] * steps.sum(axis=0)
        if self.kept:
            total -= line.weigh(times, sums[2][score.EXCESS], lambda k: k - k**0.5)
        for kept, epoch, steps in zip(self.kept, line.epochs, unsampled, strict=False):
            frozen = kept.by_trial()[: max(count, setup.truth.loop.count)]
            frozen = frozen.reshape(len(frozen), kept.rows, setup.truth.rows, -1).swapaxes(0, 1)
            losses = setup.truth.lag_behind_best(frozen[: len(steps) - 1], epoch.lags)
            for loss, left in zip(losses, steps[1:], strict=True):
                total += np.where(left > 0, loss[:count, None] * left, 0)
        return total


def _by_trial(tiles: np.ndarray, count: int) -> np.ndarray:
    """From (tile, mark, kind, lane) to (kind, trial, mark)."""
    marks, kinds = tiles.shape[1:3]
    return tiles.transpose(2, 0, 3, 1).reshape(kinds, -1, marks)[:, :count]
