"""`vaw`: the forecaster of Vovk (2001) and of Azoury and Warmuth (2001).

It is ridge regression that counts z_t in the Gram matrix before it predicts.
"""

from typing import Any, ClassVar

import numpy as np

from fastkf.learners.gram import Gram
from fastkf.learners.rivals import Rival
from fastkf.usercode.stepping.sizes import Sizes


class Forecaster:
    def __init__(self, sizes: Sizes, ridges: np.ndarray) -> None:
        self.taps = np.zeros((sizes.rows, sizes.features))
        self.gram = Gram(ridges)

    def predict(self, z: np.ndarray) -> np.ndarray:
        """Θ z / (1 + zᵀG⁻¹z)."""
        f = self.gram.whiten(z)
        return self.taps @ z / (1 + f @ (self.gram.diagonal * f))

    def update(self, z: np.ndarray, label: np.ndarray, weight: Any = None) -> None:
        if weight is not None:
            z, label = np.sqrt(weight) * z, np.sqrt(weight) * label
        self.taps += np.outer(label - self.taps @ z, self.gram.add(z))


class Keys(Rival):
    takes_weights: ClassVar[bool] = True
    usual_ridge: ClassVar[dict[str, float]] = {"output": 10, "state": 10}

    def instance(self, sizes: Sizes, **told: Any) -> Forecaster:
        return Forecaster(sizes, **told)
