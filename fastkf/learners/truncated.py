"""`truncated`: the steady Kalman filter, cut off after its lags."""

from functools import partial
from typing import Any, ClassVar

from fastkf.lanes.memory import Batch
from fastkf.learners.base import Demand, Epoch, Running, as_learned
from fastkf.learners.constants import Constants
from fastkf.learners.taps import Signals, fixed_stage
from fastkf.model.problem import Problem


class Truncated(Constants):
    floor: ClassVar[str | None] = "truncated"

    def epochs(self, problem: Problem, horizon: int, test: int = 0) -> list[Epoch]:
        problem.require_linear(self.method)
        return super().epochs(problem, horizon)

    def demand(self, problem: Any, epoch: Epoch) -> Demand:
        _ = problem.steady_gain  # which raises if there is none
        return super().demand(problem, epoch)

    def stages(self, batch: Batch, problem: Any, epoch: Epoch, signals: Signals) -> Running:
        taps = problem.stationary.taps(epoch.lags)
        learned = partial(as_learned, taps, problem, epoch)
        return Running([fixed_stage(batch, taps, signals)], signals.prediction, learned)
