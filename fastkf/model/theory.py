"""Exact stationary figures for filters of h taps, from Lyapunov equations."""

from typing import NamedTuple

import numpy as np
import scipy.linalg

from fastkf.model import matrices
from fastkf.model.problem import Problem

MAX_FEATURES = 2000
"""The largest Γ that is formed."""


class Floors(NamedTuple):
    best: float
    """The excess per step of the best filter with these lags: no learner does better."""
    truncated: float
    """The excess per step of the steady Kalman filter's first taps."""
    curvature: float
    """λ_min(Γ), with Γ = E[z zᵀ]."""


def floors(problem: Problem, lags: int, plant: int = 0) -> Floors:
    loop = problem.loop
    stacks = loop.F, loop.G, loop.H, loop.W, loop.V, problem.readout, problem.covariance
    F, G, H, W, V, readout, error, taps = (
        stack[min(plant, len(stack) - 1)] for stack in (*stacks, problem.taps(lags))
    )
    spread = scipy.linalg.solve_discrete_lyapunov(F, W + G @ V @ G.T)
    lagged = [F @ spread @ H.T + G @ V]  # E[ξ_t y_{t−s}ᵀ] for s = 1, 2, …
    while len(lagged) < lags:
        lagged.append(F @ lagged[-1])
    ahead = np.array([H @ spread @ H.T + V] + [H @ term for term in lagged[:-1]])
    apart = np.arange(lags) - np.arange(lags)[:, None]
    blocks = np.where((apart >= 0)[..., None, None], ahead[abs(apart)], ahead[abs(apart)].mT)
    gamma = blocks.swapaxes(1, 2).reshape(lags * len(V), -1)
    cross = readout @ np.hstack(lagged)

    # The Kalman error is orthogonal to z, so the taps beyond h are all that separates the two.
    gain = problem.steady_gain[min(plant, len(problem.steady_gain) - 1)]
    tail = readout @ np.linalg.matrix_power(F - gain @ H, lags)
    truncated = float(np.trace(tail @ (spread - error) @ tail.T))
    deviation, scaled = matrices.correlation(gamma)
    slope = (cross - taps @ gamma) / np.where(deviation > 0, deviation, 1).T
    best = truncated - float(np.trace(slope @ scipy.linalg.pinvh(scaled) @ slope.T))
    return Floors(max(best, 0), max(truncated, 0), max(float(np.linalg.eigvalsh(gamma)[0]), 0))
