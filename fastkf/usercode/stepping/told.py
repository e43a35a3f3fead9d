"""What a class's `__init__` is given besides its sizes and keys, trial by trial."""

from typing import Any, NamedTuple, Protocol

import numpy as np

from fastkf.model.problem import Plants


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
