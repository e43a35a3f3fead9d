"""The comparators where there is no model: 0 for states, and the last output."""

from typing import Any, ClassVar

import numpy as np

from fastkf.filters.base import Estimate, Filter
from fastkf.lanes.memory import BLOCK, Batch, Buffer


class Zero(Filter):
    def stages(self, batch: Batch, problem: Any, rows: Buffer) -> Estimate:
        return Estimate([], batch.lanes(BLOCK, batch.size(problem.rows)))

    def resting_excess(self, truth: Any, belief: Any) -> np.ndarray:
        theory = truth.stationary
        return theory.excess("truncated", 0) + theory.power_through(theory.newer)


class LastOutput(Filter):
    back: ClassVar[int] = 1

    def stages(self, batch: Batch, problem: Any, rows: Buffer) -> Estimate:
        return Estimate([], rows)
