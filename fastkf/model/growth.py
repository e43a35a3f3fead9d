"""How the state's covariance grows, where it comes to rest, and whether it grows exponentially."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from fastkf.common.errors import InputError
from fastkf.model.matrices import carried, factor, joined
from fastkf.model.system import Loop


class Stretch(NamedTuple):
    """What some steps of X ← F X Fᵀ + Q make of X = 0."""

    steps: int
    power: np.ndarray  # of F
    last: np.ndarray  # X at their end
    total: np.ndarray  # Σ X over the steps

    def then(self, later: "Stretch") -> "Stretch":
        """X_{a+t} = X_a + Fᵃ X_t Fᵃᵀ."""
        power, last = self.power, self.last
        total = self.total + later.steps * last + carried(power, later.total)
        last = last + carried(power, later.last)
        return Stretch(self.steps + later.steps, power @ later.power, last, total)


class Doublings:
    """The stretches of 1, 2, 4, … steps, which are kept as they are worked out."""

    def __init__(self, F: np.ndarray, Q: np.ndarray) -> None:
        zero = np.zeros_like(F + Q)
        self.none = Stretch(0, np.eye(F.shape[-1]), zero, zero)
        self._known = [Stretch(1, F, Q, zero)]

    def up_to(self, steps: int) -> list[Stretch]:
        known = self._known  # which another thread may be extending
        while 2 * known[-1].steps <= steps:
            known = [*known, known[-1].then(known[-1])]
        self._known = known
        return known

    def after(self, steps: int) -> Stretch:
        parts = [stretch for stretch in self.up_to(steps) if stretch.steps & steps]
        return functools.reduce(Stretch.then, parts or [self.none])


def longest(F: np.ndarray, Q: np.ndarray, steps: int, sound: Callable[[Stretch], bool]) -> int:
    """The most steps, up to `steps`, whose stretch is `sound`."""
    with np.errstate(all="ignore"):
        good = (doublings := Doublings(F, Q)).none
        for stretch in reversed(doublings.up_to(steps)):
            if good.steps + stretch.steps <= steps and sound(longer := good.then(stretch)):
                good = longer
    return good.steps


def drive(loop: Loop) -> np.ndarray:
    """The covariance of all that enters ξ in one step."""
    return loop.W + loop.G @ loop.V @ loop.G.mT + loop.B @ loop.U @ loop.B.mT


def spread(loop: Loop, steps: int) -> np.ndarray:
    """At least E[ξ ξᵀ] at any of the first steps."""
    found = Doublings(loop.F, drive(loop)).after(steps).last
    return found + remains(loop.F, loop.start, steps)


def remains(F: np.ndarray, start: np.ndarray, steps: int) -> np.ndarray:
    """Σ Fᵗ `start` Fᵗᵀ over the first steps."""
    return Doublings(F, start).after(steps).last if start.any() else start


def stationary_covariance(loop: Loop) -> np.ndarray:
    """Of x, padded to ξ. It is NaN where there is none."""
    known = [loop.B @ factor(loop.U)] if loop.inputs else []
    shocks = joined([[factor(loop.W), loop.G @ factor(loop.V), *known]])
    with np.errstate(all="ignore"):
        root = roots(loop.F, shocks)[-1][:, : loop.states]
    return loop.pad(root @ root.mT)


def roots(F: np.ndarray, shocks: np.ndarray) -> list[np.ndarray]:
    """Of the covariance of s ← F s + `shocks` · draws, after 1, 2, 4, … steps."""
    power, shocks = F, np.broadcast_to(shocks, (max(len(F), len(shocks)), *shocks.shape[1:]))
    found = [root := narrow(np.concatenate([shocks, 0 * shocks @ shocks.mT], axis=2))]
    for _ in range(64):
        older = power @ root
        small = np.abs(older) <= 1e-10 * np.abs(root).max(axis=2, keepdims=True)
        if (done := small.all(axis=(1, 2), keepdims=True)).all():
            break
        # Those that are done wait unchanged, so no figure depends on the other plants.
        found.append(root := np.where(done, root, narrow(np.concatenate([root, older], 2))))
        power = np.where(done, 0, power @ power)
    return [*found[:-1], np.where(done, root, np.nan)]


def narrow(root: np.ndarray) -> np.ndarray:
    """A lower triangular matrix with the same R Rᵀ."""
    return np.asarray(np.linalg.qr(root.mT, mode="r")).mT


def require_stable(loop: Loop) -> None:
    """Refuse a plant that grows exponentially."""
    if not loop.stationary and (radius := max(map(_true_radius, loop.F))) > 1 + 1e-12:
        digits = 6 + max(0, int(-np.log10(radius - 1)))
        what = "closed loop" if loop.G.any() else "matrix A"
        hint = " If 1 was meant, give more digits." if radius < 1.001 else ""
        if radius > 1.001 and _looks_continuous(loop.A):
            raise InputError(
                "A looks like a plant in continuous time: no eigenvalue has a positive real part, "
                f"and as one step it is not stable, with spectral radius {radius:.6g}. Discretise "
                "it, as scipy.linalg.expm(A * dt), and W with it."
            )
        raise InputError(
            f"The plant is not stable: its {what} has spectral radius {radius:.{min(digits, 14)}g}."
            " A sweep needs at most 1: change A, or add B with a stabilising K or controller."
            " Or else give its signals as [data]." + hint
        )


def _looks_continuous(A: np.ndarray) -> bool:
    values = np.linalg.eigvals(A)
    return bool((values.real <= 1e-9 * np.abs(values).max()).all())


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
