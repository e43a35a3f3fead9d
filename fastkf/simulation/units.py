"""Units of work, and the records that come of them."""

import math
from collections.abc import Sequence
from functools import lru_cache
from itertools import compress
from typing import Any, NamedTuple

import numpy as np

PENDING, DONE, DIVERGED = range(3)

# The result's datasets that come of records:
CURVES = ("regret", "excess")  # by checkpoint
COUNTS = ("status", "queries", "projections")  # by trial
USED = ("lags", "period", "radius")  # the settings in force, by job
BY_PLANT = {name: f"trial_{name}" for name in ("floor", "zero_regret", "expected_loss")}
"""Figures from theory, and the datasets that have them where each trial has its own plant."""
TESTED = ("test_loss", "test_excess")
DRAWN = "drawn"
MORE = ("comparator_loss", DRAWN, *TESTED, *BY_PLANT.values())  # by trial; a result may lack them
LOSS = "loss"  # by checkpoint, and a result may lack it
LEARNED, SHAPE = "learned_", "shape_"
"""Before a recorded attribute's name: its numbers, flat, and its shape. NaN pads both."""

Checkpoints = int | tuple[int, ...]
"""How many there are, or else the steps before the last."""
SHARED = ("task", "seed", "checkpoints", "ahead", "rollout", "gap", "pace", "test", "current")
"""The keys of a sweep that hold for all of its cases, and that an extension cannot change."""


class Job(NamedTuple):
    case: str
    horizon: int


Owner = tuple[Job, ...]
"""Whose some state is: a chain's, longest job first, or the rollout's."""

ROLLOUT: Owner = ()
Fields = dict[str, np.ndarray]  # rows of words, one for each tile


class Flat(NamedTuple):
    """A state of release 1.0 or 1.1, which older/ has yet to name."""

    jobs: tuple[Job, ...]
    words: np.ndarray
    first_release: bool


class Stopped(NamedTuple):
    clock: np.ndarray  # the step that each tile has reached
    owners: dict[Owner, Fields]
    flat: Flat | None = None


class Unit(NamedTuple):
    """Jobs that share a plant, and so one rollout of each of these trials.

    A unit that was stopped part of the way has a `state`, and is called a snapshot.
    """

    jobs: tuple[Job, ...]
    trials: np.ndarray
    width: int
    state: Stopped | None = None
    ends: tuple[int, ...] = ()  # the step at which each job ends, where that is not its horizon

    @property
    def end(self) -> int:
        return max(self.ends or (job.horizon for job in self.jobs))

    @property
    def tiles(self) -> int:
        return -(-len(self.trials) // self.width)

    @property
    def clock(self) -> np.ndarray:
        """The step that each tile has reached."""
        return np.zeros(self.tiles, np.int64) if self.state is None else self.state.clock

    def only(self, wanted: set[Job]) -> "Unit":
        """Without the other jobs, which must be whole chains."""
        kept, state = [job in wanted for job in self.jobs], self.state
        if state:
            owners = {owner: its for owner, its in state.owners.items() if wanted >= set(owner)}
            state = state._replace(owners=owners)
        jobs, ends = tuple(compress(self.jobs, kept)), tuple(compress(self.ends, kept))
        return self._replace(jobs=jobs, state=state, ends=ends)

    def steps(self, clock: np.ndarray | None = None) -> float:
        """The trial-steps of all its jobs, once each tile has reached `clock`, or else its own."""
        lanes = np.minimum(self.width, len(self.trials) - self.width * np.arange(self.tiles))
        return float(lanes @ self.reached(clock).sum(axis=1))

    def reached(self, clock: np.ndarray | None = None) -> np.ndarray:
        """(tile, job): how much of its horizon each job has covered."""
        clock = self.clock if clock is None else clock
        horizons = np.array([job.horizon for job in self.jobs], float)
        ends = np.array(self.ends, float) if self.ends else horizons
        return np.where(clock[:, None] < ends, clock[:, None] * (horizons / ends), horizons)


class Outcome(NamedTuple):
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
    more: dict[str, np.ndarray]  # by trial: those of MORE that are known, and any that have rows

    @property
    def job(self) -> Job:
        return Job(self.case, self.horizon)

    def repeated(self, trials: np.ndarray) -> "Outcome":
        """Its first trial, under each of these numbers."""
        first = np.zeros(len(trials), int)
        arrays = {key: getattr(self, key)[first] for key in (*CURVES, *COUNTS)}
        more = {key: values[first] for key, values in self.more.items()}
        return self._replace(trial=trials, more=more, **arrays)


def padded(rows: Sequence[Any]) -> np.ndarray:
    """As the rows of one array, with NaN after the shorter."""
    found = np.full((len(rows), max(1, *map(len, rows))), np.nan)
    for target, row in zip(found, rows, strict=True):
        target[: len(row)] = row
    return found


def checkpoint_count(checkpoints: int | Sequence[int]) -> int:
    return checkpoints if isinstance(checkpoints, int) else len(checkpoints) + 1


def checkpoint_times(horizon: int, checkpoints: int | Sequence[int]) -> np.ndarray:
    if isinstance(checkpoints, int):
        return _spaced(horizon, checkpoints)
    return np.minimum([*checkpoints, horizon], horizon)


@lru_cache(maxsize=256)
def _spaced(horizon: int, count: int) -> np.ndarray:
    """Evenly in t/T + log t/log T, and all different if the horizon has room."""
    position = np.arange(1, count + 1)
    if horizon <= count:
        return np.minimum(position, horizon)
    grid = np.geomspace(1, horizon, 4096)
    scale = grid / horizon + np.log(grid) / math.log(horizon)
    times = np.rint(np.interp(np.linspace(2, scale[0], count)[::-1], scale, grid)).astype(np.int64)
    return np.minimum(np.maximum.accumulate(times - position), horizon - count) + position
