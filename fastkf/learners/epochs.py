"""`epochs`: least squares whose lags grow with time (Tsiamis and Pappas, 2020).

Epochs begin at T_i = warmup · 2ⁱ and have ⌈β log T_i⌉ lags. With `lag_decay` it is the method of
Qian and Zheng (2025). Regressing on each lag given the newer ones fits every number of lags at
once, so an epoch starts from all earlier steps though none is kept.
"""

import math
from typing import Annotated, Any, ClassVar

import numpy as np

from fastkf.common.settings import positive, whole
from fastkf.learners.base import Epoch
from fastkf.learners.gram import Gram
from fastkf.learners.rivals import Rival
from fastkf.model.problem import Problem
from fastkf.usercode.stepping.sizes import Sizes


class GrowingLags:
    def __init__(
        self, sizes: Sizes, warmup: int, beta: float, decay: float, ridges: np.ndarray
    ) -> None:
        by_lag = np.repeat(np.arange(1.0, sizes.lags + 1), sizes.outputs + sizes.inputs)
        self.lag = np.append(np.ones(sizes.features - len(by_lag)), by_lag)  # of each feature
        self.gram = Gram(ridges / np.maximum(decay ** (2 * (self.lag - 1)), 1e-250))
        self.weights = np.zeros((sizes.rows, sizes.features))  # on the whitened z
        self.beta = beta
        self.t, self.next_epoch = 0, 2 * warmup
        self.lags = np.ceil(beta * np.log(warmup))

    @property
    def taps(self) -> np.ndarray:
        whitener = np.array([self.gram.whiten(unit) for unit in np.eye(len(self.lag))]).T
        return np.where(self.lag <= self.lags, self.weights, 0) @ whitener

    def predict(self, z: np.ndarray) -> np.ndarray:
        if self.t == self.next_epoch:
            self.lags, self.next_epoch = np.ceil(self.beta * np.log(self.t)), 2 * self.t
        self.t += 1
        return self.weights @ np.where(self.lag <= self.lags, self.gram.whiten(z), 0)

    def update(self, z: np.ndarray, label: np.ndarray, weight: Any = None) -> None:
        """Each of `weights` learns from what the features up to its own leave of the label."""
        if weight is not None:
            z, label = np.sqrt(weight) * z, np.sqrt(weight) * label
            self.t = np.minimum(self.t + weight - 1, self.next_epoch)
        f = self.gram.whiten(z)
        pull = self.gram.diagonal * f
        errors = label[:, None] - np.cumsum(self.weights * f, axis=1)
        self.weights += errors * (pull / (1 + np.cumsum(pull * f)))
        self.gram.add(z)


class Keys(Rival):
    """A number for `lags` is an upper limit."""

    lags: Annotated[int | str, whole(1, 100_000, "log")] = "log"
    warmup: Annotated[int, whole(2, 10**12)] = 60
    beta: Annotated[float, positive(most=1000)] = 2.5
    lag_decay: Annotated[float, positive(most=1)] = 1.0
    usual_ridge: ClassVar[dict[str, float]] = {"output": 12, "state": 17}
    takes_weights: ClassVar[bool] = True

    def depends_on_horizon(self, task: str) -> bool:
        return False  # T only says how many lags to make room for

    def wanted_lags(self, problem: Problem, length: int) -> np.ndarray:
        last_epoch = self.warmup << max(((length - 1) // self.warmup).bit_length() - 1, 0)
        lags = math.ceil(self.beta * math.log(last_epoch))
        return np.array([lags if isinstance(self.lags, str) else min(lags, self.lags)])

    def epochs(self, problem: Problem, horizon: int, test: int = 0) -> list[Epoch]:
        """With doubling there is room for more lags, which it would take up in a test."""
        *early, last = super().epochs(problem, horizon)
        lags = int(self.wanted_lags(problem, horizon - last.begin)[0])
        return [*early, last._replace(lags=lags) if test else last]

    def instance(self, sizes: Sizes, **told: Any) -> GrowingLags:
        return GrowingLags(sizes, self.warmup, self.beta, self.lag_decay, **told)
