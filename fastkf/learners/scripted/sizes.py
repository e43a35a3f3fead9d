"""What a learner's class is told, and what it must return."""

from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np


@dataclass(frozen=True)
class Sizes:
    """What a learner's class is told."""

    rows: int
    features: int
    outputs: int
    inputs: int
    lags: int
    period: int
    horizon: int
    ahead: int
    is_constant: ClassVar[bool] = True

    @property
    def order(self) -> np.ndarray:
        """Where each entry of the class's z, which is newest first, is in a kernel's."""
        lagged = self.lags * (self.outputs + self.inputs)
        newer = np.arange(lagged, lagged + (self.ahead - 1) * self.inputs)
        by_lag = np.arange(lagged).reshape(self.lags, -1)[::-1]
        by_step = newer.reshape(self.ahead - 1, self.inputs)[::-1]
        return np.r_[lagged + newer.size : self.features, by_step.ravel(), by_lag.ravel()]


def require_prediction(value: Any, rows: int) -> None:
    if type(value) is np.ndarray and value.shape == (rows,):
        return
    if value is None or np.shape(value) not in ((rows,), () if rows == 1 else None):
        found = "None" if value is None else f"shape {np.shape(value)}"
        raise ValueError(f"predict returned {found}, but it must return shape ({rows},)")
