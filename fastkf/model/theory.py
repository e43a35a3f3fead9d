"""Exact stationary figures for filters of h taps.

A slow plant's Γ = E[z zᵀ] is nearly singular, so it is never formed. The exact figures work on
square roots of covariances, which lose half as many digits, and none is a difference.
"""

from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from fastkf.model import growth, matrices, riccati
from fastkf.model.system import Loop

MAX_FEATURES = 2000
"""The longest z for which there are figures."""

_FAST = 0.999  # below this, the powers of F die away before their rounding errors can grow
_NEGLIGIBLE = 1e-14  # of the innovations' variance: over the longest run, a hundredth of one step's


class Timing(NamedTuple):
    """What the prediction for step t may use."""

    ahead: int
    filtered: bool = False  # y_t and η_t, for a state
    early_input: bool = False  # η_t, for an output. Each lag of z then has the next step's input


class Stationary:
    """Each figure has an entry for each plant, which is NaN where it cannot be computed well.

    `covariance` is the steady Σ, and `reach` and `newer` are those of `LinearProblem.forecast`.
    Taps are (plants, rows, features), with the oldest lag first.
    """

    def __init__(
        self,
        loop: Loop,
        covariance: np.ndarray,
        reach: np.ndarray,
        newer: np.ndarray,
        timing: Timing,
    ) -> None:
        if timing.early_input:
            held, newer = np.split(newer, [loop.inputs], axis=-1)
            loop, reach = loop.with_early_input(), matrices.joined([[reach, held]])
            covariance, timing = loop.pad(covariance), timing._replace(early_input=False)
        self._loop, self._covariance, self._timing = loop, covariance, timing
        self._reach, self.newer = reach, newer
        self._gain = riccati.step(loop, covariance)[0]
        self._error = loop.F - self._gain @ loop.H
        self._S = riccati.innovation_covariance(loop, covariance)
        self._known: dict[tuple[str, int], np.ndarray] = {}
        self._views: dict[int, tuple[np.ndarray, ...]] = {}

    @cached_property
    def _intake(self) -> np.ndarray:
        """From one step's (y, η) to the next ξ̂."""
        return matrices.joined([[self._gain, self._loop.B - self._gain @ self._loop.D]])

    @cached_property
    def _surprise(self) -> np.ndarray:
        """From (y, η) to y − D η."""
        return matrices.joined([[np.eye(self._loop.outputs)[None], -self._loop.D]])

    @cached_property
    def _newest(self) -> tuple[np.ndarray, np.ndarray]:
        """The prediction is the first times the newest lag, plus the second times its ξ̂."""
        if not self._timing.filtered:
            return self._reach @ self._intake, self._reach @ self._error
        gain = self._reach @ riccati.filter_step(self._loop, self._covariance)[0]
        return gain @ self._surprise, self._reach - gain @ self._loop.H

    def taps(self, lags: int, told: np.ndarray | None = None) -> np.ndarray:
        """The steady filter's first, with what each lag's whitened innovation has `told` too."""
        loop, (tap, onward), taps = self._loop, self._newest, [self.newer]
        whitener = None if told is None else matrices.whitener(self._S)
        for lag in reversed(range(lags)):
            if told is not None:
                direct = told[..., lag * loop.outputs : (lag + 1) * loop.outputs] @ whitener
                tap, onward = tap + direct @ self._surprise, onward - direct @ loop.H
            taps.append(tap)
            tap, onward = onward @ self._intake, onward @ self._error
        return matrices.joined([taps[::-1]])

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
        if name == "growing best":
            return self._growing_best(lags, np.stack(self._roots))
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
        twin = replace(loop, F=loop.F * (1 + jitter))
        return Stationary(twin, self._covariance, self._reach, self.newer, self._timing)

    @cached_property
    def _shocks(self) -> tuple[np.ndarray, np.ndarray]:
        """From one step's independent draws (innovation, input) to ξ̂, and to (y, η)."""
        loop, p = self._loop, self._loop.outputs
        direct = np.zeros((loop.count, p + loop.inputs, p + loop.inputs))
        direct[:, :p, :p] = matrices.factor(self._S)
        if loop.inputs:
            direct[:, p:, p:] = matrices.factor(loop.U)
        driven = self._gain @ direct[:, :p] + loop.B @ direct[:, p:]
        direct[:, :p] += loop.D @ direct[:, p:]
        return driven, direct

    @cached_property
    def _roots(self) -> list[np.ndarray]:
        """Square roots of Cov(ξ̂) after 1, 2, 4, … steps. The last is the stationary one."""
        return growth.roots(self._loop.F, self._shocks[0])

    @property
    def memory(self) -> int:
        """The steps after which every plant has forgotten its start."""
        return 1 << len(self._roots) - 1

    @property
    def _spread(self) -> np.ndarray:
        return self._roots[-1]

    def _truncated(self, lags: int, root: np.ndarray) -> np.ndarray:
        onward = self._newest[1] if lags else self._reach
        missed = onward @ np.linalg.matrix_power(self._error, max(lags - 1, 0)) @ root
        return np.where(self._stable, (missed**2).sum(axis=(-2, -1)), np.nan)

    def _view(self, lags: int) -> tuple[np.ndarray, ...]:
        """The part of `_start` that every root shares. The last one is kept."""
        if (found := self._views.get(lags)) is None:
            whitener = matrices.whitener(self._S)
            views, reach = [whitener @ self._loop.H], self._newest[1]
            for _ in range(lags - 1):
                views.append(views[-1] @ self._error)
                reach = reach @ self._error
            view = np.concatenate(views, axis=1)
            regular = np.abs(whitener).max(axis=2).min(axis=1) != 0  # S is not singular
            found = view, growth.narrow(view.mT).mT, reach, regular
            self._views = {lags: found}
        return found

    def _start(self, lags: int, root: np.ndarray) -> tuple[np.ndarray, ...]:
        """A filter that starts h steps back has to estimate the ξ̂ that it missed, which moves by
        F − L H with no noise, and is seen through H with noise S: a least-squares problem.

        Gives what the h whitened outputs see of ξ̂, a root of the information that they leave about
        it, that root's inverse times what it adds to the prediction, and whether those are sound.
        """
        view, narrowed, reach, regular = self._view(lags)
        seen = narrowed @ root
        prior = np.broadcast_to(np.eye(self._loop.size), root.shape)
        information = growth.narrow(np.concatenate([seen, prior], axis=-2).mT)
        sound = np.isfinite(information).all(axis=(-2, -1), keepdims=True)
        information = np.where(sound, information, prior)
        missed = np.linalg.solve(information, (reach @ root).mT)
        return view, information, missed, sound[..., 0, 0] & regular

    def _best(self, lags: int, root: np.ndarray) -> np.ndarray:
        *_, missed, sound = self._start(lags, root)
        return np.where(sound, (missed**2).sum(axis=(-2, -1)), np.nan)

    def _growing_best(self, lags: int, roots: np.ndarray) -> np.ndarray:
        """These need few digits, so the information is formed where that leaves ten. It is three
        times as quick as its root.
        """
        _, narrowed, reach, regular = self._view(lags)
        if not np.abs(seen := narrowed @ roots).max() < 1e3:
            return self._best(lags, roots)
        information, added = seen.mT.copy() @ seen + np.eye(self._loop.size), (reach @ roots).mT
        missed = np.einsum("...ij,...ij", added, np.linalg.solve(information, added))
        return np.where(regular, missed, np.nan)

    def best_taps(self, lags: int) -> np.ndarray:
        """The steady filter's, and what its innovations tell of the ξ̂ that it missed."""
        view, information, missed, _ = self._start(lags, self._spread)
        told = missed.mT @ np.linalg.solve(information, (view @ self._spread).mT)
        return self.taps(lags, told)

    def lag_behind_best(self, taps: np.ndarray, lags: int) -> np.ndarray:
        """E‖(Θ − best Θ) z‖², for taps (…, plant, rows, features)."""
        lagged = lags * (self._loop.outputs + self._loop.inputs)
        older, newer = np.split(taps - self.best_taps(lags), [lagged], axis=-1)
        return self._power(older) + self.power_through(newer)

    def power_through(self, newer: np.ndarray) -> np.ndarray:
        """E‖`newer` · the inputs that are newer than z's newest lag‖²."""
        taps = newer.reshape(*newer.shape[:-1], self._timing.ahead - 1, self._loop.inputs)
        return (taps @ self._loop.U[:, None] * taps).sum(axis=(-3, -2, -1))

    def _power(self, taps: np.ndarray) -> np.ndarray:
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

    def rival_excess(self, rival: "Stationary") -> np.ndarray:
        """Of the steady predictor of another plant."""
        loop, (driven, direct) = self._loop, self._shocks
        heard = rival._gain @ loop.H
        F = matrices.joined([[loop.F, 0 * heard.mT], [heard, rival._error]])
        spread = growth.roots(F, matrices.joined([[driven], [rival._intake @ direct]]))[-1]
        older = ((matrices.joined([[self._reach, -rival._reach]]) @ spread) ** 2).sum(axis=(1, 2))
        return older + self.power_through(self.newer - rival.newer)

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
