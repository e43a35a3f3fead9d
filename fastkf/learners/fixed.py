"""Filters that learn nothing: `truncated` and `zero`."""

from typing import Any

import numpy as np

from fastkf.lanes.memory import Batch
from fastkf.lanes.program import Stage
from fastkf.learners.base import Constants, Demand, Epoch, Method
from fastkf.learners.taps import Signals, frozen_stage


class Zero(Method):
    def resting_excess(self, truth: Any, belief: Any, epoch: Epoch) -> np.ndarray:
        return truth.stationary.excess("truncated", 0) + truth.power_through(truth.forecast[1])

    def stages(self, batch: Batch, problem: Any, epoch: Epoch, signals: Signals) -> list[Stage]:
        return [frozen_stage(batch.shared(np.zeros((1, 1))), signals._replace(features=0))]


class Truncated(Constants):
    def resting_excess(self, truth: Any, belief: Any, epoch: Epoch) -> np.ndarray:
        return truth.stationary.excess("truncated", epoch.lags)

    def demand(self, problem: Any, epoch: Epoch) -> Demand:
        problem.taps(1)
        return super().demand(problem, epoch)

    def stages(self, batch: Batch, problem: Any, epoch: Epoch, signals: Signals) -> list[Stage]:
        # The number of lags stays a run-time value.
        any_lags = Batch(batch.trials, batch.width, specialise=False)
        return [frozen_stage(any_lags.matrix(problem.taps(epoch.lags)), signals)]
