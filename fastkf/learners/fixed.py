"""Filters that learn nothing: `truncated` and `zero`."""

from typing import Any

import numpy as np

from fastkf.lanes.memory import Batch
from fastkf.lanes.program import Stage
from fastkf.learners import taps
from fastkf.learners.base import Demand, Epoch, Method, Tapped
from fastkf.model.problem import Problem


class Zero(Method):
    def stage(self, batch: Batch, problem: Problem, epoch: Epoch, signals: taps.Signals) -> Stage:
        return Stage(taps.fixed, taps.Frozen(batch.shared(np.zeros((1, 1)))), (), signals)


class Truncated(Tapped):
    def demand(self, problem: Any, epoch: Epoch) -> Demand:
        problem.taps(1)
        return super().demand(problem, epoch)

    def stage(self, batch: Batch, problem: Problem, epoch: Epoch, signals: taps.Signals) -> Stage:
        newest_first = problem.taps(epoch.lags)
        by_lag = newest_first.reshape(len(newest_first), signals.rows, epoch.lags, -1)
        stack = by_lag[:, :, ::-1].reshape(newest_first.shape)
        # The number of lags stays a run-time value.
        any_lags = Batch(batch.trials, batch.width, specialise=False)
        return Stage(taps.fixed, taps.Frozen(any_lags.matrix(stack)), (), signals)
