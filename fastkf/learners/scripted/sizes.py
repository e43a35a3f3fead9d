"""What a learner's class is told, and what it must return."""

from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from fastkf.learners.taps import newest_first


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
        """Where each entry of the class's z is in a kernel's."""
        channels = self.outputs + self.inputs
        return newest_first(self.features, self.lags, channels, self.inputs, self.ahead)


def require_prediction(value: Any, rows: int) -> None:
    if type(value) is np.ndarray and value.shape == (rows,):
        return
    if value is None or np.shape(value) not in ((rows,), () if rows == 1 else None):
        found = "None" if value is None else f"shape {np.shape(value)}"
        raise ValueError(f"predict returned {found}, but it must return shape ({rows},)")
