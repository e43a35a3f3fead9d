"""`ons`: the online Newton step, as Anava, Hazan, Mannor and Shamir (2013) use it on time series.

Their projection in the norm of G is left out.
"""

import math
from typing import Annotated, Any, ClassVar

import numpy as np

from fastkf.common.settings import positive
from fastkf.learners.base import Epoch
from fastkf.learners.gram import Gram
from fastkf.learners.rivals import Rival
from fastkf.model.problem import Problem
from fastkf.usercode.stepping.sizes import Sizes

_USUAL_STEP = {"output": 4.2, "state": 14}  # over √p times the variance of a row's errors


class Newton:
    def __init__(
        self, sizes: Sizes, steps: np.ndarray, ridges: np.ndarray, factors: np.ndarray
    ) -> None:
        self.step, self.taps = steps, np.zeros((sizes.rows, sizes.features))
        self.grams = [Gram(factor * ridges) for factor in factors]

    def predict(self, z: np.ndarray) -> np.ndarray:
        return self.taps @ z

    def update(self, z: np.ndarray, label: np.ndarray) -> None:
        """For each row θ: g = −2 e z, G ← G + g gᵀ, θ ← θ − step · G⁻¹g."""
        errors = label - self.predict(z)
        for row, step, error, gram in zip(self.taps, self.step, errors, self.grams, strict=True):
            row -= step * gram.add(-2 * error * z)


class Keys(Rival):
    """A row's step has the units of its squared errors, and its ridge those of g gᵀ."""

    step: Annotated[float | None, positive()] = None
    usual_ridge: ClassVar[dict[str, float]] = {"output": 1000, "state": 440}
    on_series: ClassVar[dict[str, Any]] = {"step": 4.0, "ridge": 1000.0}

    def is_scaled(self) -> bool:
        return self.ridge is None or self.step is None

    def constants(self, problem: Problem, epoch: Epoch) -> dict[str, np.ndarray]:
        ones = np.ones((1, problem.rows))
        errors = problem.scales(epoch.lags).errors() if self.is_scaled() else ones
        usual = _USUAL_STEP[problem.task] * math.sqrt(problem.outputs)
        steps = self.step * ones if self.step else usual * errors
        per_lag = epoch.lags if problem.task == "state" else 1
        by_row = {"steps": steps, "factors": ones if self.ridge else errors * per_lag}
        return super().constants(problem, epoch) | by_row

    def instance(self, sizes: Sizes, **told: Any) -> Newton:
        return Newton(sizes, **told)
