"""What the store is given to keep."""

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
    state: dict[str, np.ndarray]
