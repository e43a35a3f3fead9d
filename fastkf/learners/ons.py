"""`ons`: the online Newton step, as Anava, Hazan, Mannor and Shamir (2013) use it on time series.

Their projection in the norm of G is left out.
"""

from typing import Annotated, ClassVar

import numpy as np

from fastkf.common.settings import positive
from fastkf.learners.gram import Gram
from fastkf.learners.scripted import Scripted, Sizes


class Newton:
    def __init__(self, sizes: Sizes, step: float, ridge: float) -> None:
        self.step, self.taps = step, np.zeros((sizes.rows, sizes.features))
        self.grams = [Gram(np.full(sizes.features, ridge)) for _ in range(sizes.rows)]

    def predict(self, z: np.ndarray) -> np.ndarray:
        return self.taps @ z

    def update(self, z: np.ndarray, label: np.ndarray) -> None:
        """For each row θ: g = −2 e z, G ← G + g gᵀ, θ ← θ − step · G⁻¹g."""
        errors = label - self.predict(z)
        for row, error, gram in zip(self.taps, errors, self.grams, strict=True):
            row -= self.step * gram.add(-2 * error * z)


class Keys(Scripted):
    step: Annotated[float, positive()] = 4.0
    ridge: Annotated[float, positive()] = 1000.0
    max_features: ClassVar[int] = 2000

    def instance(self, sizes: Sizes) -> Newton:
        return Newton(sizes, self.step, self.ridge)
