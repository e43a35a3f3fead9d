"""How the state's covariance grows from x_0 = 0, and how long a plant can be simulated."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from fastkf.common.errors import InputError
from fastkf.model import matrices, riccati
from fastkf.model.problem import Problem
from fastkf.model.system import Loop

_TOLERATED = 1e-4  # rounding's total excess, in units of the innovations' variance


class Stretch(NamedTuple):
    """What some steps of X ← F X Fᵀ + Q make of X = 0."""

    steps: int
    power: np.ndarray  # of F
    last: np.ndarray  # X at their end
    total: np.ndarray  # Σ X over the steps

    def then(self, later: "Stretch") -> "Stretch":
        """X_{a+t} = X_a + Fᵃ X_t Fᵃᵀ."""
        power, last = self.power, self.last
        total = self.total + later.steps * last + power @ later.total @ power.mT
        last = last + power @ later.last @ power.mT
        return Stretch(self.steps + later.steps, power @ later.power, last, total)


def doublings(F: np.ndarray, Q: np.ndarray, steps: int) -> list[Stretch]:
    """Of 0, 1, 2, 4, … steps, as far as `steps`."""
    zero = np.zeros_like(F + Q)
    stretches = [Stretch(0, np.eye(F.shape[-1]), zero, zero), Stretch(1, F, Q, zero)]
    while 2 * stretches[-1].steps <= steps:
        stretches.append(stretches[-1].then(stretches[-1]))
    return stretches


def after(stretches: list[Stretch], steps: int) -> Stretch:
    whole = stretches[0]
    for stretch in stretches:
        whole = whole.then(stretch) if stretch.steps & steps else whole
    return whole


def drive(loop: Loop) -> np.ndarray:
    """The covariance of all that enters ξ in one step."""
    return loop.W + loop.G @ loop.V @ loop.G.mT + loop.B @ loop.U @ loop.B.mT


def require_bounded(problem: Problem) -> None:
    """Refuse a plant that grows exponentially, or whose outputs outgrow float64."""
    loop = problem.loop
    if loop.stationary:
        return
    if (radius := max(map(_true_radius, loop.F))) > 1 + 1e-12:
        digits = 6 + max(0, int(-np.log10(radius - 1)))
        what = "closed loop" if loop.G.any() else "matrix A"
        raise InputError(
            f"The plant is not stable: its {what} has spectral radius {radius:.{min(digits, 14)}g}."
            " A sweep needs at most 1: change A, or add B with a stabilising K or controller."
        )
    if (longest := longest_horizon(problem)) < problem.horizon:
        unit = 10 ** max(len(str(longest)) - 3, 0)
        raise InputError(
            f"By T = {problem.horizon:,} this plant's outputs are so large that rounding would "
            f"spoil the scores. Use horizons up to {longest // unit * unit:,}."
        )


def longest_horizon(problem: Problem) -> int:
    """Each step's rounding adds about 2⁻¹⁰⁶ ‖y‖² to the excess."""
    loop = problem.loop
    S = riccati.innovation_covariance(loop, problem.table.covariance)
    seen = matrices.whitener(S) @ loop.H
    with np.errstate(over="ignore", invalid="ignore"):
        good, *stretches = doublings(loop.F, drive(loop), problem.horizon)
        for stretch in reversed(stretches):
            longer = good.then(stretch)
            size = np.abs(np.trace(seen @ longer.last @ seen.mT, axis1=1, axis2=2)).max()
            if longer.steps * 2.0**-106 * size <= _TOLERATED:
                good = longer
    return good.steps


def _true_radius(F: np.ndarray) -> float:
    """Rounding splits a repeated eigenvalue into a ring, whose centre it leaves in place."""
    import scipy.linalg

    F = scipy.linalg.matrix_balance(F)[0]
    values, left, right = scipy.linalg.eig(F, left=True)
    alignment = np.maximum(np.abs((left.conj() * right).sum(axis=0)), 1e-300)
    doubt = np.minimum(100 * np.finfo(float).eps * np.linalg.norm(F) / alignment, 0.05)
    near = np.abs(values[:, None] - values) <= np.minimum(doubt[:, None], doubt)
    slack = 0 if len(F) == 1 else np.where(near.sum(axis=1) == 1, np.minimum(doubt, 1e-8), 0)
    radii = np.abs(near @ values) / near.sum(axis=1)
    return float(np.where(radii - slack <= 1, np.minimum(radii, 1), radii).max())


def zero_regret(
    loop: Loop, reach: np.ndarray, errors: np.ndarray, horizons: Sequence[int], ahead: int
) -> np.ndarray:
    """(plants, horizons): the expected regret of predicting 0, which is Σ E‖comparator‖².

    The comparator takes `reach` times ξ̂, whose covariance is that of ξ less the filter's error.
    `errors` are those errors' squares, (plants, t), of which the last goes on for ever.
    """
    stretches = doublings(loop.F, drive(loop), max(horizons))
    sums, regrets = np.cumsum(np.pad(errors, ((0, 0), (1, 0))), axis=1), []
    for horizon in horizons:
        steps = max(horizon - ahead + 1, 0)
        known = min(steps, errors.shape[1])
        total = np.trace(reach @ after(stretches, steps).total @ reach.mT, axis1=1, axis2=2)
        regrets.append(total - sums[:, known] - (steps - known) * errors[:, -1])
    return np.maximum(np.stack(regrets, axis=1), 0)
