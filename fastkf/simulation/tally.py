"""From the sums that a job's score stages keep, to its record.

Where outputs are thinned, a step of weight k adds to a fixed filter's score √k times its own, and
k − √k times the stationary mean. That has the mean of k true steps, and their variance. A learner's
score is that of the best filter with its lags, and what it loses beside that filter: k times its
score on the shrunken signals, less the best filter's own.
"""

import math
from typing import NamedTuple

import numpy as np

from fastkf.simulation import theory
from fastkf.simulation.cases import Setup
from fastkf.simulation.stages import score
from fastkf.simulation.units import BY_PLANT, DIVERGED, DONE, Job, Record


class Tally(NamedTuple):
    setup: Setup
    radius: float
    scores: list[score.State]  # the method's, and for a thinned learner the best filter's
    marks: np.ndarray  # the job's rows of their curves

    def record(self, job: Job, trials: np.ndarray) -> Record:
        setup, count, line = self.setup, len(trials), self.setup.timeline
        curves = self._curves(count)
        losses = self.scores[-1].losses.by_trial()[:count, self.marks]
        counts = curves[0][score.QUERIES :]
        with np.errstate(all="ignore"):
            regret, excess = self._weighed([each[: score.QUERIES] for each in curves])
            if line.paced:
                losses = line.weigh(setup.times, losses, math.sqrt)
                losses += setup.truth.steady_loss[:count, None] * line.unsampled(setup.times).sum(0)
                counts = np.rint(line.weigh(setup.times, counts))
            else:
                losses = line.weigh(setup.times, losses)
        more = {"comparator_loss": losses[:, -1].copy()}
        if setup.truth.per_trial:
            for name, each in theory.figures(setup).items():
                more[BY_PLANT[name]] = np.broadcast_to(each, count)
        finite = np.isfinite(regret) & np.isfinite(excess)
        if not finite.all():
            finite = np.logical_and.accumulate(finite, axis=1)
            regret, excess = np.where(finite, regret, np.nan), np.where(finite, excess, np.nan)
        status = np.where(finite[:, -1], DONE, DIVERGED).astype(np.int8)
        used = setup.lags, setup.period, self.radius
        sums = regret.copy(), excess.copy(), *counts[:, :, -1].astype(np.int64)
        return Record._make([*job, trials, status, *sums, *used, more])

    def excess_so_far(self) -> np.ndarray:
        """The first trial's, at the checkpoints that it has passed."""
        passed = self.marks < self.scores[0].reached.data[0, 0]
        with np.errstate(all="ignore"):
            known = self.setup.timeline.weigh(self.setup.times, np.where(passed, 0, np.nan))
            excess = self._weighed([each[score.EXCESS] for each in self._curves(1)])
        return excess[0, np.logical_and.accumulate(np.isfinite(known))]

    def _curves(self, count: int) -> list[np.ndarray]:
        """Of each score, for the first trials: [REGRET to PROJECTIONS, trial, mark]."""
        tiles = (each.curves.data[:, self.marks].transpose(2, 0, 3, 1) for each in self.scores)
        return [curves.reshape(4, -1, len(self.marks))[:, :count] for curves in tiles]

    def _weighed(self, sums: list[np.ndarray]) -> np.ndarray:
        """Regret or excess in true time, from each score's sums (…, trial, mark)."""
        setup, line, times = self.setup, self.setup.timeline, self.setup.times
        if not line.paced:
            return line.weigh(times, sums[0])
        if setup.case.method.learns:
            total = line.weigh(times, sums[0]) + line.weigh(times, sums[1], lambda k: k**0.5 - 1)
        else:
            total = line.weigh(times, sums[0], math.sqrt)
        for rest, steps in zip(setup.rests, line.unsampled(times), strict=True):
            total += rest[: total.shape[-2], None] * steps
        return total
