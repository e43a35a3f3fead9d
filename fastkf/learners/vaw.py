"""`vaw`: the forecaster of Vovk (2001) and of Azoury and Warmuth (2001).

It is ridge regression that counts z_t in the Gram matrix before it predicts.
"""

from typing import Annotated, Any, ClassVar

import numpy as np

from fastkf.common.settings import positive
from fastkf.learners.gram import Gram
from fastkf.learners.scripted import Scripted, Sizes


class Forecaster:
    def __init__(self, sizes: Sizes, ridge: float) -> None:
        self.taps = np.zeros((sizes.rows, sizes.features))
        self.gram = Gram(np.full(sizes.features, ridge))

    def predict(self, z: np.ndarray) -> np.ndarray:
        """Θ z / (1 + zᵀG⁻¹z)."""
        f = self.gram.whiten(z)
        return self.taps @ z / (1 + f @ (self.gram.diagonal * f))

    def update(self, z: np.ndarray, label: np.ndarray, weight: Any = None) -> None:
        if weight is not None:
            z, label = np.sqrt(weight) * z, np.sqrt(weight) * label
        self.taps += np.outer(label - self.taps @ z, self.gram.add(z))


class Keys(Scripted):
    ridge: Annotated[float, positive()] = 1.0
    max_features: ClassVar[int] = 2000
    takes_weights: ClassVar[bool] = True

    def instance(self, sizes: Sizes) -> Forecaster:
        return Forecaster(sizes, self.ridge)
