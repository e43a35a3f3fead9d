"""What a learner's class is told besides its keys, and what it must return."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple, Protocol

import numpy as np

from fastkf.model.problem import Plants, newest_first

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


class Told(Protocol):
    """Equal ones tell the same."""

    @property
    def per_trial(self) -> bool: ...
    def __call__(self, trial: int) -> dict[str, Any]: ...


class ToldPlant(NamedTuple):
    plants: Plants

    @property
    def per_trial(self) -> bool:
        return self.plants.per_trial

    def __call__(self, trial: int) -> dict[str, Any]:
        return {"plant": self.plants(trial)}


class ToldConstants(NamedTuple):
    """Of a built-in class. If each trial has its own, these only show the tracer that they vary."""

    values: tuple[tuple[str, tuple[float, ...]], ...]
    per_trial: bool

    @classmethod
    def of(cls, arrays: dict[str, np.ndarray], per_trial: bool) -> "ToldConstants":
        first = {name: np.ones(a.shape[1]) if per_trial else a[0] for name, a in arrays.items()}
        return cls(tuple((name, tuple(row.tolist())) for name, row in first.items()), per_trial)

    def __call__(self, trial: int) -> dict[str, Any]:
        return {name: np.array(row) * (1 + trial * self.per_trial) for name, row in self.values}
