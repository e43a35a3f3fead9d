"""What the store is given to keep."""

import math
from functools import lru_cache
from typing import NamedTuple

import numpy as np

PENDING, DONE, DIVERGED = range(3)

CURVES = ("regret", "excess")
COUNTS = ("status", "queries", "projections")
USED = ("lags", "period", "radius")


class Record(NamedTuple):
    """Some finished trials of one case at one horizon."""

    case: str
    horizon: int
    trial: np.ndarray  # ascending
    status: np.ndarray
    regret: np.ndarray  # (trial, checkpoint)
    excess: np.ndarray
    queries: np.ndarray
    projections: np.ndarray
    lags: int
    period: int
    radius: float


class Snapshot(NamedTuple):
    """A unit of work, stopped part of the way."""

    jobs: tuple[tuple[str, int], ...]  # case and horizon
    trials: np.ndarray
    width: int
    state: np.ndarray  # a row for each tile of `width` trials, beginning with the tile's clock

    @property
    def clock(self) -> np.ndarray:
        """The step that each trial has reached."""
        return np.repeat(self.state[:, 0], self.width)[: len(self.trials)]


@lru_cache(maxsize=256)
def checkpoint_times(horizon: int, count: int) -> np.ndarray:
    """Evenly spaced in t/T + log t/log T, and all different if the horizon has room."""
    position = np.arange(1, count + 1)
    if horizon <= count:
        return np.minimum(position, horizon)
    grid = np.geomspace(1, horizon, 4096)
    scale = grid / horizon + np.log(grid) / math.log(horizon)
    times = np.rint(np.interp(np.linspace(2, scale[0], count)[::-1], scale, grid)).astype(np.int64)
    return np.minimum(np.maximum.accumulate(times - position), horizon - count) + position
