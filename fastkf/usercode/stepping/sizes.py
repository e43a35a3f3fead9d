"""What a learner's class is told, and what it must return."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from fastkf.model.problem import newest_first

_SEEDING: ContextVar[Callable[[], int]] = ContextVar("seeding")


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
    def seed(self) -> int:
        """The trial's own. It is no field, as all trials share one compiled step."""
        if (seeding := _SEEDING.get(None)) is None:
            raise RuntimeError("sizes.seed can be read only in __init__. Keep it on self")
        return seeding()

    @property
    def order(self) -> np.ndarray:
        """Where each entry of the class's z is in a kernel's."""
        channels = self.outputs + self.inputs
        return newest_first(self.features, self.lags, channels, self.inputs, self.ahead)


@contextmanager
def seeded(seeding: Callable[[], int]) -> Iterator[None]:
    """Around an `__init__`, for `Sizes.seed`."""
    token = _SEEDING.set(seeding)
    try:
        yield
    finally:
        _SEEDING.reset(token)


def require_prediction(value: Any, rows: int) -> None:
    if type(value) is np.ndarray and value.shape == (rows,):
        return
    if value is None or np.shape(value) not in ((rows,), () if rows == 1 else None):
        found = "None" if value is None else f"shape {np.shape(value)}"
        raise ValueError(f"predict returned {found}, but it must return shape ({rows},)")
