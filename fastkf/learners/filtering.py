"""Any filter as a method, which then takes no labels."""

from typing import Any

import numpy as np

from fastkf.filters.base import Filter
from fastkf.lanes.memory import Batch
from fastkf.learners.base import Demand, Epoch, Method, Running
from fastkf.learners.taps import Signals
from fastkf.model.problem import Problem


class Filtering(Method):
    filter: Filter

    @property
    def model(self) -> dict[str, Any] | None:
        return getattr(self.filter, "model", None)

    def resolved(self, task: str) -> dict[str, Any]:
        return self.filter.model_dump(exclude_none=True)

    def epochs(self, problem: Problem, horizon: int, test: int = 0) -> list[Epoch]:
        self.filter.check(problem)
        return [Epoch(0, 0, horizon, reach=self.filter.back)]

    def demand(self, problem: Problem, epoch: Epoch) -> Demand:
        return Demand(*self.filter.cost(problem))

    def resting_excess(self, truth: Any, belief: Any, epoch: Epoch) -> np.ndarray:
        return self.filter.resting_excess(truth, belief)

    def stages(self, batch: Batch, problem: Any, epoch: Epoch, signals: Signals) -> Running:
        stages, prediction, _ = self.filter.stages(batch, problem, signals.now)
        return Running(stages, prediction)
