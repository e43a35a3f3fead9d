"""From a run's true time to the steps that are simulated, which a thinned rollout makes fewer.

Between queries a learner is frozen and the plant is stationary, so a period of τ steps is run as g,
each of which counts τ/g times. An epoch starts with g steps that count once, so that what happens
only at a start is not multiplied; the rest of its first period then has g steps of its own.
"""

import math
from typing import NamedTuple

import numpy as np

from fastkf.learners.base import Epoch
from fastkf.model import matrices
from fastkf.model.problem import Problem

_MEMORIES = 8  # in a default gap
_MEMORIES_HELD = 128  # for a learner that holds its last label, and so gains most while it is fresh
_LEAST_GAP = 512


class _Piece(NamedTuple):
    begin: int  # in true time
    end: int
    first: int  # the simulated step at which it begins
    weight: float


class Timeline:
    """With no `gap`, or no period above it, the two times are the same."""

    def __init__(self, epochs: list[Epoch], horizon: int, gap: int = 0) -> None:
        self.epochs: list[Epoch] = []
        """Each begins at a simulated step."""
        self.steps = 0
        self._pieces: list[_Piece] = []
        for epoch in epochs:
            begin, end = epoch.begin, min(epoch.begin + epoch.length, horizon)
            period = epoch.period or math.isqrt(horizon)  # a fixed filter has no queries
            thin = gap * (period > gap)
            self.epochs.append(epoch._replace(begin=self.steps, gap=thin))
            edges = [begin, begin + gap, begin + period, end] if thin else [begin, end]
            weights = [1, (period - gap) / gap, period / gap] if thin else [1]
            for low, high, weight in zip(edges, edges[1:], weights, strict=False):
                if (high := min(high, end)) > low:
                    self._pieces.append(_Piece(low, high, self.steps, weight))
                    self.steps += math.ceil((high - low) / weight - 1e-6)
        self.thinned = any(epoch.gap for epoch in self.epochs)
        self.heaviest = max(piece.weight for piece in self._pieces)

    @property
    def ends(self) -> list[int]:
        """The simulated step at which each epoch ends."""
        return [*(epoch.begin for epoch in self.epochs[1:]), self.steps]

    def marks(self, times: np.ndarray) -> np.ndarray:
        """The simulated steps whose sums `weigh` needs. The last is the end."""
        if not self.thinned:
            return times
        reached = np.concatenate([self._reached(piece, times) for piece in self._pieces])
        firsts = [piece.first for piece in self._pieces]
        return np.unique(np.r_[np.floor(reached), np.ceil(reached), firsts, self.steps]).astype(int)

    def weigh(self, times: np.ndarray, sums: np.ndarray) -> np.ndarray:
        """From sums (trial, mark) over simulated steps, to sums (trial, time) over true ones."""
        if not self.thinned:
            return sums
        marks, total = self.marks(times), np.zeros((len(sums), len(times)))
        for piece in self._pieces:
            reached = self._reached(piece, times)
            steps = np.floor(reached), np.ceil(reached), [piece.first]
            below, above, first = (sums[:, np.searchsorted(marks, step)] for step in steps)
            part = below - first + reached % 1 * (above - below)
            total += np.where(times > piece.begin, piece.weight * part, 0)
        return total

    def _reached(self, piece: _Piece, times: np.ndarray) -> np.ndarray:
        taken = (np.clip(times, piece.begin, piece.end) - piece.begin) / piece.weight
        return np.minimum(piece.first + taken, self.steps)


def default_gap(problem: Problem, lags: int, holds: bool) -> int:
    """The bias is in proportion to the share of a period that still remembers the last query."""
    loop = problem.loop
    error = loop.F - problem.gains.by_step[:, -1] @ loop.H
    pole = max(loop.radius, float(matrices.spectral_radius(error).max()))
    memory = lags + problem.ahead + 2 / max(1 - pole, 1e-12)
    return max(_LEAST_GAP, 64 * math.ceil((_MEMORIES_HELD if holds else _MEMORIES) * memory / 64))
