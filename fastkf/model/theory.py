"""Exact stationary figures for filters of h taps.

A slow plant's Γ = E[z zᵀ] is nearly singular, so it is never formed. Everything here works on
square roots of covariances, which lose half as many digits, and no figure is a difference.
"""

from dataclasses import replace
from functools import cached_property

import numpy as np

from fastkf.model import matrices, riccati
from fastkf.model.system import Loop

MAX_FEATURES = 2000
"""The longest z for which there are figures."""

_FAST = 0.999  # below this, the powers of F die away before their rounding errors can grow
_NEGLIGIBLE = 1e-14  # of the innovations' variance: over the longest run, a hundredth of one step's


class Stationary:
    """Each figure has an entry for each plant, which is NaN where it cannot be computed well.

    `covariance` is the steady Σ, and `reach` takes ξ̂ to the prediction.
    """

    def __init__(self, loop: Loop, covariance: np.ndarray, reach: np.ndarray) -> None:
        self._loop, self._covariance, self._reach = loop, covariance, reach
        self._gain = riccati.step(loop, covariance)[0]
        self._error = loop.F - self._gain @ loop.H
        self._S = riccati.innovation_covariance(loop, covariance)
        self._known: dict[tuple[str, int], np.ndarray] = {}

    def figure(self, name: str, lags: int) -> np.ndarray:
        """`best` is the excess per step of the best filter with these lags, and `truncated` that
        of the steady filter's first taps. `curvature` is λ_min(Γ).

        `growing best` and `growing truncated` have a row for each of 1, 2, 4, … steps before the
        first lag, as far as the plant remembers.
        """
        if (name, lags) not in self._known:
            value = np.full((1,) * ("growing" in name) + (self._loop.count,), np.nan)
            if lags * (self._loop.outputs + self._loop.inputs) <= MAX_FEATURES:
                with np.errstate(all="ignore"):
                    value = self._compute(name, lags)
                    if "growing" not in name and self._twin:
                        twin = self._twin._compute(name, lags)
                        value = np.where(abs(twin - value) <= 1e-3 * value, value, np.nan)
            self._known[name, lags] = np.where(np.isfinite(value), value, np.nan)
        return self._known[name, lags]

    def _compute(self, name: str, lags: int) -> np.ndarray:
        if name == "curvature":
            return self._curvature(lags)
        root = np.stack(self._roots) if "growing" in name else self._spread
        return self._best(lags, root) if "best" in name else self._truncated(lags, root)

    @cached_property
    def _stable(self) -> np.ndarray:
        """With singular noise a filter can rest where it is not."""
        if not self._loop.singular_W:
            return np.array([True])
        return matrices.spectral_radius(self._error) < 1

    @cached_property
    def _twin(self) -> "Stationary | None":
        """The same plant but for rounding, which shows how far a figure can be trusted."""
        loop = self._loop
        small = np.abs(self._spread).max() < 1e4 * np.sqrt(self._S.max())
        if loop.radius < _FAST and small and self._stable.all():
            return None
        jitter = np.random.default_rng(0).choice([-1, 1], loop.F.shape[1:]) * riccati.ROUNDING
        return Stationary(replace(loop, F=loop.F * (1 + jitter)), self._covariance, self._reach)

    @cached_property
    def _shocks(self) -> tuple[np.ndarray, np.ndarray]:
        """From one step's independent draws (innovation, input) to ξ̂, and to (y, η)."""
        loop, p = self._loop, self._loop.outputs
        direct = np.zeros((loop.count, p + loop.inputs, p + loop.inputs))
        direct[:, :p, :p] = matrices.factor(self._S)
        if loop.inputs:
            direct[:, p:, p:] = matrices.factor(loop.U)
        return self._gain @ direct[:, :p] + loop.B @ direct[:, p:], direct

    @cached_property
    def _roots(self) -> list[np.ndarray]:
        """Square roots of Cov(ξ̂) after 1, 2, 4, … steps. The last is the stationary one."""
        return _roots(self._loop.F, self._shocks[0])

    @property
    def memory(self) -> int:
        """The steps after which every plant has forgotten its start."""
        return 1 << len(self._roots) - 1

    @property
    def _spread(self) -> np.ndarray:
        return self._roots[-1]

    def _truncated(self, lags: int, root: np.ndarray) -> np.ndarray:
        missed = self._reach @ np.linalg.matrix_power(self._error, lags) @ root
        return np.where(self._stable, (missed**2).sum(axis=(-2, -1)), np.nan)

    def _start(self, lags: int, root: np.ndarray) -> tuple[np.ndarray, ...]:
        """A filter that starts h steps back has to estimate the ξ̂ that it missed, which moves by
        F − L H with no noise, and is seen through H with noise S: a least-squares problem.

        Gives what the h whitened outputs see of ξ̂, a root of the information that they leave about
        it, that root's inverse times what it adds to the prediction, and whether those are sound.
        """
        views, reach = [matrices.whitener(self._S) @ self._loop.H], self._reach @ self._error
        for _ in range(lags - 1):
            views.append(views[-1] @ self._error)
            reach = reach @ self._error
        view = np.concatenate(views, axis=1)
        seen = _narrow(view.mT).mT @ root
        prior = np.broadcast_to(np.eye(self._loop.size), root.shape)
        information = _narrow(np.concatenate([seen, prior], axis=-2).mT)
        sound = np.isfinite(information).all(axis=(-2, -1), keepdims=True)
        information = np.where(sound, information, prior)
        missed = np.linalg.solve(information, (reach @ root).mT)
        return view, information, missed, sound[..., 0, 0] & ~matrices.is_singular(self._S)

    def _best(self, lags: int, root: np.ndarray) -> np.ndarray:
        *_, missed, sound = self._start(lags, root)
        return np.where(sound, (missed**2).sum(axis=(-2, -1)), np.nan)

    def best_taps(self, lags: int) -> np.ndarray:
        """Of the best filter, on (y, η) from the oldest lag on: the steady filter's, and what its
        innovations tell of the ξ̂ that it missed.
        """
        loop, p = self._loop, self._loop.outputs
        view, information, missed, _ = self._start(lags, self._spread)
        told = missed.mT @ np.linalg.solve(information, (view @ self._spread).mT)
        whitener, onward, taps = matrices.whitener(self._S), self._reach, list[np.ndarray]()
        for lag in reversed(range(lags)):
            direct = told[..., lag * p : (lag + 1) * p] @ whitener
            taps[:0] = onward @ self._gain + direct, onward @ loop.B
            onward = onward @ self._error - direct @ loop.H
        return matrices.joined([taps])

    def power(self, taps: np.ndarray) -> np.ndarray:
        """E‖taps · z‖², summed over the draws that each lag brings and the ξ̂ before them."""
        loop, (driven, direct) = self._loop, self._shocks
        onward, total = np.zeros((*taps.shape[:-1], loop.size)), np.zeros(taps.shape[:-2])
        for tap in reversed(np.split(taps, taps.shape[-1] // direct.shape[1], axis=-1)):
            total += ((onward @ driven + tap @ direct) ** 2).sum(axis=(-2, -1))
            onward = onward @ loop.F + tap[..., : loop.outputs] @ loop.H
        return total + ((onward @ self._spread) ** 2).sum(axis=(-2, -1))

    def excess(self, name: str, lags: int) -> np.ndarray:
        """`best` or `truncated`, for any lags, and also where it is too small to matter."""
        with np.errstate(all="ignore"):
            value = self._compute(name, lags)
            doubt = abs(self._twin._compute(name, lags) - value) if self._twin else 0
        least = _NEGLIGIBLE * np.trace(self._S, axis1=1, axis2=2)
        return np.where(doubt <= np.maximum(1e-3 * value, least), value, np.nan)

    def rival_excess(self, moves: np.ndarray, gains: np.ndarray, reach: np.ndarray) -> np.ndarray:
        """Of the prediction `reach` s, from a filter s ← `moves` s + `gains` (y, η)."""
        loop, (driven, direct) = self._loop, self._shocks
        heard = gains[..., : loop.outputs] @ loop.H
        F = matrices.joined([[loop.F, 0 * heard.mT], [heard, moves]])
        spread = _roots(F, matrices.joined([[driven], [gains @ direct]]))[-1]
        return ((matrices.joined([[self._reach, -reach]]) @ spread) ** 2).sum(axis=(1, 2))

    @cached_property
    def variances(self) -> tuple[np.ndarray, np.ndarray]:
        """(plant, channel): of each output and input, and of the part of it that is new."""
        new = (self._shocks[1] ** 2).sum(axis=2)
        old = ((self._loop.H @ self._spread) ** 2).sum(axis=2)
        return new + np.pad(old, ((0, 0), (0, self._loop.inputs))), new

    def _curvature(self, lags: int) -> np.ndarray:
        """z is a linear map of ξ̂ at its start and of the draws since: its least singular value."""
        loop, (driven, direct), start = self._loop, self._shocks, self._spread
        q, width = direct.shape[1], start.shape[2]
        seen = np.zeros((len(loop.H), q, loop.size))
        seen[:, : loop.outputs] = loop.H
        root, responses = np.zeros((loop.count, lags, q, width + lags * q)), direct
        for lag in range(lags):
            root[:, lag, :, :width] = seen @ start
            root[:, lag, :, width : width + (lag + 1) * q] = responses
            responses, seen = np.concatenate([seen @ driven, responses], axis=2), seen @ loop.F
        root = np.nan_to_num(root.reshape(loop.count, lags * q, -1), posinf=0, neginf=0)
        values = np.linalg.svd(root, compute_uv=False)
        sound = (values[:, -1] > 1e-13 * values[:, 0]) & np.isfinite(start).all(axis=(1, 2))
        return np.where(sound, values[:, -1] ** 2, np.nan)


def _roots(F: np.ndarray, shocks: np.ndarray) -> list[np.ndarray]:
    """Of the covariance of s ← F s + `shocks` · draws, after 1, 2, 4, … steps."""
    power = F
    roots = [root := _narrow(np.concatenate([shocks, 0 * shocks @ shocks.mT], axis=2))]
    for _ in range(64):
        older = power @ root
        small = np.abs(older) <= 1e-10 * np.abs(root).max(axis=2, keepdims=True)
        if (done := small.all(axis=(1, 2), keepdims=True)).all():
            break
        # Those that are done wait unchanged, so no figure depends on the other plants.
        roots.append(root := np.where(done, root, _narrow(np.concatenate([root, older], 2))))
        power = np.where(done, 0, power @ power)
    return [*roots[:-1], np.where(done, root, np.nan)]


def _narrow(root: np.ndarray) -> np.ndarray:
    """A lower triangular matrix with the same R Rᵀ."""
    return np.asarray(np.linalg.qr(root.mT, mode="r")).mT
