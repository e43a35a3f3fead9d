"""`slip`: ridge regression on spectral filters (Rashidinejad, Jiao and Russell, 2020).

With the top eigenpairs (σ, φ) of the T×T matrix H_ij = ½∫₋₁¹ a^(i+j) da, the features are
σ^¼ Σ_s φ[s−1] y_{t−s}. Quadrature in a makes each φ a sum of exponentials, so a bank of
first-order filters takes the place of the history. H joins even indices only to even ones, and
odd to odd, so the two are kept apart.
"""

import functools
import math
from collections import deque
from typing import Annotated, Any, ClassVar

import numpy as np

from fastkf.common.settings import whole
from fastkf.learners.base import Needs
from fastkf.learners.gram import Gram
from fastkf.learners.rivals import Rival
from fastkf.usercode.stepping.sizes import Sizes

_NODES = 6  # in each of the intervals, which halve towards a = 1


@functools.lru_cache(maxsize=64)
def spectral_bank(horizon: int, filters: int) -> tuple[np.ndarray, list[np.ndarray]]:
    """The poles a, and the maps to the features from Σ aⁱ y_{t−1−i} over even i, and over odd i."""
    ends = np.append(0.5 ** np.arange(math.ceil(math.log2(horizon)) + 2), 0)  # of 1 − a
    nodes, weights = np.polynomial.legendre.leggauss(_NODES)
    halves = (ends[:-1] - ends[1:])[:, None] / 2
    margins = (ends[1:, None] + halves * (1 + nodes)).ravel()
    roots = np.sqrt(halves * weights).ravel()
    rates = np.add.outer(*[np.log1p(-margins)] * 2)  # log a_q a_r
    pairs = []
    for odd in (0, 1):
        count = (horizon + 1 - odd) // 2
        sums = np.exp(odd * rates) * np.expm1(count * 2 * rates) / np.expm1(2 * rates)
        values, vectors = np.linalg.eigh(np.outer(roots, roots) * sums)
        pairs += [(value, odd, vector) for value, vector in zip(values, vectors.T, strict=True)]
    top = sorted((pair for pair in pairs if pair[0] > 1e-14), key=lambda pair: -pair[0])[:filters]
    maps = [
        [value**-0.25 * roots * vector for value, parity, vector in top if parity == odd]
        for odd in (0, 1)
    ]
    return 1 - margins, [np.reshape(rows, (-1, len(margins))) for rows in maps]


class Spectral:
    def __init__(self, sizes: Sizes, filters: int, ridges: np.ndarray) -> None:
        self.channels = sizes.outputs + sizes.inputs
        self.poles, self.maps = spectral_bank(sizes.horizon, filters)
        self.even, self.odd = (np.zeros((self.channels, len(self.poles))) for _ in range(2))
        count = sizes.features + (sum(map(len, self.maps)) - 1) * self.channels
        self.recent = deque((np.zeros(count) for _ in range(sizes.ahead)), sizes.ahead)
        newer, by_channel = np.split(ridges, [-self.channels])
        ridges = np.append(newer, np.tile(by_channel, sum(map(len, self.maps))))
        self.taps, self.gram = np.zeros((sizes.rows, count)), Gram(ridges)

    def predict(self, z: np.ndarray) -> np.ndarray:
        newer, y = z[: -self.channels], z[-self.channels :]
        self.even, self.odd = self.poles * self.odd + y[:, None], self.poles * self.even
        filtered = (self.maps[0] @ self.even.T).ravel(), (self.maps[1] @ self.odd.T).ravel()
        self.recent.append(np.concatenate([newer, *filtered]))
        return self.taps @ self.recent[-1]

    def update(self, z: np.ndarray, label: np.ndarray) -> None:
        features = self.recent[0]  # of the step that the label belongs to
        self.taps += np.outer(label - self.taps @ features, self.gram.add(features))


class Keys(Rival):
    lags: Annotated[int, whole(1, 1)] = 1  # its filters remember the rest
    filters: Annotated[int | None, whole(1, 200)] = None
    usual_ridge: ClassVar[dict[str, float]] = {"output": 4, "state": 10}
    on_series: ClassVar[dict[str, Any]] = {"filters": 20, "ridge": 1.0}
    max_features: ClassVar[int] = 200
    no_taps: ClassVar[str] = "its weights are on spectral filters, and not on lags"
    floor: ClassVar[str | None] = None
    needs: ClassVar[Needs] = Rival.needs._replace(lags=None)

    def instance(self, sizes: Sizes, **told: Any) -> Spectral:
        """H's eigenvalues fall as e^(−k/log T), so keeping their tail below 1/T takes log²T."""
        filters = self.filters or max(20, math.ceil(0.15 * math.log(sizes.horizon) ** 2))
        return Spectral(sizes, filters, **told)
