"""From a run's true time to the steps that are simulated, which a thinned rollout makes fewer.

For states: between queries a learner is frozen and the plant is stationary, so a period of τ steps
is run as g, each of which counts τ/g times. An epoch starts with g steps that count once, so that
what happens only at a start is not multiplied; the rest of its first period then has g of its own.

For outputs: a step counts k times, and k doubles whenever the epoch's `Pace` allows.
"""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from fastkf.lanes.memory import BLOCK
from fastkf.learners.base import MAX_HORIZON, Epoch
from fastkf.model import growth, matrices
from fastkf.model.problem import LinearProblem
from fastkf.simulation.pacing import Pace

_MEMORIES = 8  # in a default gap
_MEMORIES_HELD = 128  # for a learner that holds its last label, and so gains most while it is fresh
_LEAST_GAP = 512


class _Piece(NamedTuple):
    begin: int  # in true time
    end: int
    first: int  # the simulated step at which it begins
    weight: float
    epoch: int


class Timeline:
    """Unless it is `thinned`, the two times are the same. It is `paced` if outputs are thinned."""

    def __init__(
        self, epochs: list[Epoch], horizon: int, gap: int = 0, paces: Sequence[Pace] = ()
    ) -> None:
        self.epochs = epochs
        """Each begins at a simulated step."""
        self.steps, self.heaviest = horizon, 1.0
        self.paced = self.thinned = False
        self._pieces: list[_Piece] = []
        if gap or paces:
            self._thin(epochs, horizon, gap, paces)

    def _thin(self, epochs: list[Epoch], horizon: int, gap: int, paces: Sequence[Pace]) -> None:
        self.epochs, self.steps = [], 0
        for epoch in epochs:
            begin, end = epoch.begin, min(epoch.begin + epoch.length, horizon)
            period = epoch.period or math.isqrt(horizon)  # a fixed filter has no queries
            epoch = epoch._replace(begin=self.steps, gap=gap * (period > gap))
            edges, weights = [0], [1.0]
            if epoch.gap:
                edges, weights = [0, gap, period], [1, (period - gap) / gap, period / gap]
            if paces:
                switches, edges = _switches(epoch, paces[epoch.number])
                weights = [2.0**level for level in range(len(edges))]
                epoch = epoch._replace(switches=switches)
            self.epochs.append(epoch)
            for low, high, weight in zip(edges, [*edges[1:], end], weights, strict=True):
                if (high := min(begin + high, end)) > (low := begin + low):
                    self._pieces.append(_Piece(low, high, self.steps, weight, epoch.number))
                    self.steps += math.ceil((high - low) / weight - 1e-6)
            if end < horizon and paces and self._pieces[-1].weight > 1:
                self.steps += -self.steps % BLOCK  # kernels that take steps in spans start afresh
        self.heaviest = max(piece.weight for piece in self._pieces)
        self.paced = bool(paces) and self.heaviest > 1
        self.thinned = self.paced or any(epoch.gap for epoch in self.epochs)
        if paces and not self.paced:
            self.epochs = epochs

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

    def weigh(
        self, times: np.ndarray, sums: np.ndarray, factor: Callable[[float], float] = float
    ) -> np.ndarray:
        """From sums (…, mark) over simulated steps, to sums (…, time) over true ones.

        A step of weight k counts `factor`(k) times.
        """
        if not self.thinned:
            return sums
        marks, total = self.marks(times), np.zeros((*sums.shape[:-1], len(times)))
        for piece in self._pieces:
            reached = self._reached(piece, times)
            steps = np.floor(reached), np.ceil(reached), [piece.first]
            below, above, first = (sums[..., np.searchsorted(marks, step)] for step in steps)
            part = below - first + reached % 1 * (above - below)
            total += np.where(times > piece.begin, factor(piece.weight) * part, 0)
        return total

    def unsampled(self, times: np.ndarray) -> list[np.ndarray]:
        """The true steps that are left over, if one of weight k counts √k times. For each epoch,
        an array (weight, time) that begins with the weight 1.
        """
        counts: list[list[np.ndarray]] = [[] for _ in self.epochs]
        for begin, end, _, weight, epoch in self._pieces:
            counts[epoch].append((np.clip(times, begin, end) - begin) * (1 - weight**-0.5))
        return list(map(np.array, counts))

    def _reached(self, piece: _Piece, times: np.ndarray) -> np.ndarray:
        taken = (np.clip(times, piece.begin, piece.end) - piece.begin) / piece.weight
        return np.minimum(piece.first + taken, self.steps)


def _switches(epoch: Epoch, pace: Pace) -> tuple[tuple[int, ...], list[int]]:
    """The simulated steps at which the weight doubles, each the first of a block, and the epoch's
    true steps before each weight. They do not depend on where the run stops.
    """
    steps, labels, weight = [epoch.begin], [0], 1
    while (needed := pace.labels_for(2 * weight)) < min(epoch.length, MAX_HORIZON):
        step = steps[-1] + max(math.ceil((needed - labels[-1]) / weight), 1)
        steps.append(step + -step % BLOCK)
        labels.append(labels[-1] + weight * (steps[-1] - steps[-2]))
        weight *= 2
    return tuple(steps[1:]), labels


def default_gap(problem: LinearProblem, lags: int, holds: bool) -> int:
    """The bias is in proportion to the share of a period that still remembers the last query."""
    loop = problem.loop
    error = loop.F - problem.gains.by_step[:, -1] @ loop.H
    pole = max(loop.radius, float(matrices.spectral_radius(error).max()))
    memory = lags + problem.ahead + 2 / max(1 - pole, 1e-12)
    return max(_LEAST_GAP, 64 * math.ceil((_MEMORIES_HELD if holds else _MEMORIES) * memory / 64))


def forgets_start(problem: LinearProblem, gap: int) -> bool:
    """Whether what is left of it is at most the state's usual size, as with a start from 0."""
    if not (loop := problem.loop).start.any():
        return True
    left = matrices.carried(np.linalg.matrix_power(loop.F, gap), loop.start)
    left, usual = (
        np.diagonal(m, 0, 1, 2)[:, : loop.states]
        for m in (left, growth.stationary_covariance(loop))
    )
    return bool((left.sum(axis=1) <= usual.sum(axis=1)).all())
