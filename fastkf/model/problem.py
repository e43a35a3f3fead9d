"""What is predicted from what, on one plant or one for each trial, and what the model says."""

from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress
from dataclasses import dataclass
from functools import cache, cached_property
from typing import Any, Protocol

import numpy as np

from fastkf.common.errors import InputError
from fastkf.model import matrices, riccati, scales
from fastkf.model.expectations import Expectations, Prediction
from fastkf.model.gains import Gains, kalman_gains
from fastkf.model.scales import Scales, least_eigenvalue
from fastkf.model.system import LinearSystem, Loop, stacked
from fastkf.model.theory import Stationary, Timing

_ALPHA0 = 0.05  # for outputs of unit variance: this much of each is taken to be unpredictable
_EARLY, _EARLY_OF_MANY = 200, 4096  # steps


class Plants(Protocol):
    """Each trial's, as its user would state it. Equal ones give the same plants."""

    @property
    def per_trial(self) -> bool: ...
    def __call__(self, trial: int) -> LinearSystem: ...


@dataclass(frozen=True, eq=False)
class Problem:
    """As it is without a model. Its constants have an entry for each plant."""

    task: str
    states: int
    outputs: int
    inputs: int
    ahead: int
    extras: int = 0  # features after z, which only measured series have: last labels, an intercept
    constant: bool = False  # whether the last of them is an intercept's 1
    constant_outputs: int = 0  # 1 if an intercept is given as the last output instead
    plants: Plants | None = None  # where there is a model
    measured: Scales | None = None  # where there is none: from some rows of each trial's data
    seed: int = 0
    scheduled: bool = False  # whether labels come only when they are asked for, as in a sweep
    current: bool = False
    horizon: int = 0  # the most steps that it will be run for
    per_trial: bool = False  # whether each trial has its own plant
    label_factor: np.ndarray | None = None  # of the error of a query, if it has one
    noise: str | None = None  # its kind, if the signals are a rollout of the model
    innovations: bool = False  # whether that rollout draws them, which needs each S_t

    @property
    def timing(self) -> Timing:
        of_states = self.task == "state"
        return Timing(self.ahead, self.current and of_states, self.current and not of_states)

    @property
    def follows_model(self) -> bool:
        return self.noise is not None

    @property
    def count(self) -> int:
        """Of its plants."""
        return 1

    @property
    def label_noise(self) -> np.ndarray:
        """The variance of each entry of a query."""
        factor = self.label_factor
        return np.zeros(self.states) if factor is None else (factor**2).sum(axis=1)

    @property
    def dense(self) -> bool:
        """Whether every step brings its own label."""
        return self.scheduled and self.task == "output" and self.ahead == 1

    @property
    def rows(self) -> int:
        return self.outputs if self.task == "output" else self.states

    @property
    def channels(self) -> int:
        """The numbers in one lag of z."""
        return self.outputs + self.inputs

    def features(self, lags: int) -> int:
        """The length of z: its lags, and the inputs that are newer than its newest output."""
        return lags * self.channels + (self.ahead - 1) * self.inputs

    def by_feature(self, channels: np.ndarray, lags: int) -> np.ndarray:
        """From (plant, channel) to (plant, feature of z), in a kernel's order."""
        newer = np.tile(channels[:, self.outputs :], self.ahead - 1)
        return np.hstack([np.tile(channels, lags), newer])

    def scales(self, lags: int) -> Scales:
        return self.measured or scales.uniform(_ALPHA0, self.outputs, self.inputs, self.rows)

    def powers(self) -> np.ndarray:
        """(plant, channel): mean squares."""
        return self.scales(1).powers

    @property
    def scales_vary(self) -> bool:
        """From trial to trial."""
        return self.per_trial or (self.scheduled and not self.has_model)

    @cached_property
    def alpha0(self) -> np.ndarray:
        return np.array([_ALPHA0])

    @cached_property
    def sigma_bar(self) -> np.ndarray:
        what = "[system] of a linear plant" if self.scheduled else "model"
        raise InputError(f"there is no {what} to take it from")

    @cached_property
    def least_noises(self) -> tuple[np.ndarray, np.ndarray]:
        """λ_min(W) and λ_min(V)."""
        return self.alpha0, self.alpha0

    @cached_property
    def psi(self) -> np.ndarray:
        return self.sigma_bar

    def curvature(self, lags: int) -> np.ndarray:
        return self.sigma_bar

    @property
    def has_model(self) -> bool:
        return self.plants is not None

    def require_linear(self, method: str) -> None:
        if not isinstance(self, LinearProblem):
            raise InputError(
                f"method '{method}' is a linear plant's filter, but there is only data, or another "
                "kind of source. Give a [system] with A and C."
            )


@dataclass(frozen=True, eq=False, kw_only=True)
class LinearProblem(Problem):
    """With a linear model."""

    loop: Loop

    @property
    def count(self) -> int:
        return self.loop.count

    @property
    def readout(self) -> np.ndarray:
        """From ξ to what is predicted."""
        return self.loop.H if self.task == "output" else np.eye(self.states, self.loop.size)[None]

    @cached_property
    def forecast(self) -> tuple[np.ndarray, np.ndarray]:
        """The prediction for step t is the first times ξ̂_{t−H+1}, plus the second times
        [η_{t−H+1}; …; η_{t−1}], which goes on to η_t where outputs may use that.
        """
        reach, terms = self.readout, [self.loop.D] * self.timing.early_input
        for _ in range(self.ahead - 1):
            terms.append(reach @ self.loop.B)
            reach = reach @ self.loop.F
        none = reach[..., :0]
        return reach, matrices.joined([[none, *reversed(terms)]]) if terms else none

    @cached_property
    def gains(self) -> Gains:
        early = self._early_gains
        if early is not None and (early.settled.all() or early.steps >= self.horizon):
            return early
        return self._gains(self.horizon)

    def _gains(self, steps: int) -> Gains:
        filtered = self.timing.filtered
        return kalman_gains(self.loop, steps, self.forecast[0], self.innovations, filtered)

    @cached_property
    def gains_with_S(self) -> Gains:
        return kalman_gains(self.loop, self.horizon, self.forecast[0], True, False)

    @property
    def _may_settle_early(self) -> bool:
        return _is_small(self) and self.loop.stationary and not self.loop.singular_W

    @cached_property
    def _early_gains(self) -> Gains | None:
        """If they soon reach the steady filter's, whatever the horizon. Of many plants, most do."""
        if self.per_trial:
            return self._gains(_EARLY_OF_MANY)
        return _settling_early([self])[0] if self._may_settle_early else None

    @cached_property
    def factors(self) -> Any:
        """Of each S_t, where the outputs are drawn from it."""
        return matrices.factor(self.gains.S) if self.innovations else None

    def forget_gains(self) -> None:
        for name in ("gains", "_early_gains", "factors"):
            vars(self).pop(name, None)

    @cached_property
    def covariance(self) -> np.ndarray:
        """The steady Σ, padded to ξ. Where the gains reach it, that is far quicker."""
        if (early := self._early_gains) is None:
            return riccati.limit(self.loop)
        found = early.covariance.copy()
        for plant in np.flatnonzero(~early.settled):
            found[plant] = riccati.limit(self.loop.some(np.array([plant])))[0]
        return found

    @cached_property
    def steady_gain(self) -> np.ndarray:
        return riccati.step(self.loop, self.covariance)[0]

    @cached_property
    def steady_error(self) -> np.ndarray:
        """F − L H, by which the steady filter forgets."""
        return self.loop.F - self.steady_gain @ self.loop.H

    @cached_property
    def steady_loss(self) -> np.ndarray:
        """The comparator's, in one step."""
        reach = self.forecast[0]
        return matrices.power(reach, self.covariance) + self.expected("unforeseen")

    @cached_property
    def alpha0(self) -> np.ndarray:
        """min(λ_min(W), λ_min(V))."""
        for name, singular in (("W", self.loop.singular_W), ("V", self.loop.singular_V)):
            if singular:
                raise InputError(f"{name} is singular, which makes the plant's α₀ zero")
        return np.minimum(*self.least_noises)

    @cached_property
    def least_noises(self) -> tuple[np.ndarray, np.ndarray]:
        W = self.loop.W[:, : self.states, : self.states]
        return least_eigenvalue(W), least_eigenvalue(self.loop.V)

    def scales(self, lags: int) -> Scales:
        if lags not in self._scales:
            loop = self.loop
            known = loop.stationary and not loop.inputs  # Γ would mix their units with the outputs'
            try:
                covariance = self.covariance
            except InputError:  # there is no steady filter
                covariance, known = loop.W + np.zeros((loop.count, 1, 1)), False

            def curvature() -> np.ndarray:
                return self.stationary.figure("curvature", lags) if known else np.full(1, np.nan)

            noise = self.label_noise if self.task == "state" else None
            self._scales[lags] = scales.of_model(loop, covariance, lags, curvature, noise)
        return self._scales[lags]

    def powers(self) -> np.ndarray:
        """Outputs that grow without bound have only their innovations to go by."""
        with suppress(InputError):
            if self.loop.stationary:
                return np.fmax(self.stationary.variances[0], self.scales(1).powers)
        return self.scales(1).powers

    @cached_property
    def _scales(self) -> dict[int, Scales]:
        return {}

    def curvature(self, lags: int) -> np.ndarray:
        """λ_min(Γ), with Γ = E[z zᵀ]."""
        if not self.loop.stationary:
            raise InputError("a plant of spectral radius 1 has no stationary Γ")
        if np.isnan(least := self.stationary.figure("curvature", lags)).any():
            raise InputError("Γ is singular, or too large or ill-conditioned to compute")
        return least

    @cached_property
    def stationary(self) -> Stationary:
        return Stationary(self.loop, self.covariance, *self.forecast, self.timing)

    def expected(self, figure: str, *arguments: Any) -> np.ndarray:
        """A figure of `Expectations`, for its own plants."""
        compute, plants = self._expectations
        return compute(figure, *arguments)[..., plants]

    @cached_property
    def _expectations(self) -> tuple[Callable[..., np.ndarray], slice]:
        compute = _figures(self.loop, self.timing, [self._prediction()], [self.gains.errors])
        return compute, slice(None)

    def _prediction(self) -> Prediction:
        resting = self.gains.covariance
        if not self.gains.settled.all():
            resting = np.nan * resting
            with suppress(InputError):  # there is no steady filter
                resting = self.covariance
        noise = np.trace(self.loop.V, axis1=1, axis2=2) * (self.task == "output")
        return Prediction(self.readout, *self.forecast, noise, resting)

    @cached_property
    def sigma_bar(self) -> np.ndarray:
        return np.linalg.eigvalsh(self.covariance)[:, -1]

    @cached_property
    def psi(self) -> np.ndarray:
        return np.linalg.svd(self.loop.H, compute_uv=False)[:, 0]


def newest_first(features: int, lags: int, channels: int, inputs: int, ahead: int) -> np.ndarray:
    """Where each entry of z as users see it, which is newest first, is in a kernel's."""
    lagged = lags * channels
    newer = np.arange(lagged, lagged + (ahead - 1) * inputs)
    by_lag, by_step = np.arange(lagged).reshape(lags, -1), newer.reshape(ahead - 1, inputs)
    return np.r_[lagged + newer.size : features, by_step[::-1].ravel(), by_lag[::-1].ravel()]


def _is_small(problem: LinearProblem) -> bool:
    return problem.loop.size + problem.outputs <= 32 and not problem.per_trial


def _alike(problems: Iterable[LinearProblem]) -> Iterator[list[LinearProblem]]:
    """Lists of single plants that are small enough to gain from being stacked."""
    groups = defaultdict(list)
    for problem in problems:
        kind = problem.loop.kind, problem.horizon, problem.loop.stationary
        groups[kind if _is_small(problem) else id(problem)].append(problem)
    for group in groups.values():
        yield from (group[first : first + 128] for first in range(0, len(group), 128))


def _settling_early(group: list[LinearProblem]) -> list[Gains | None]:
    loop = stacked([problem.loop for problem in group]) if group[1:] else group[0].loop
    reach = np.concatenate([problem.forecast[0] for problem in group])
    gains = kalman_gains(loop, _EARLY, reach, group[0].innovations, group[0].timing.filtered)
    return [
        Gains(*(part[k : k + 1].copy() for part in gains)) if settled else None
        for k, settled in enumerate(gains.settled)
    ]


def gains_together(problems: Iterable[Problem]) -> None:
    """A head start for a grid of plants: NumPy takes hardly longer over many than over one."""
    linear = (each for each in problems if isinstance(each, LinearProblem))
    fresh = (each for each in linear if "_early_gains" not in vars(each))
    for group in _alike(each for each in fresh if each._may_settle_early):
        for problem, gains in zip(group, _settling_early(group), strict=True):
            vars(problem)["_early_gains"] = gains


def expect_together(
    problems: Iterable[LinearProblem], make_room: Callable[[LinearProblem], None]
) -> None:
    """The same for their `expected` figures. `make_room` is called before each one's gains."""
    for group in _alike(problems):
        predictions, errors = [], []
        for problem in group:
            make_room(problem)
            predictions.append(problem._prediction())
            errors.append(problem.gains.errors)
        loop = stacked([problem.loop for problem in group]) if group[1:] else group[0].loop
        compute = _figures(loop, group[0].timing, predictions, errors)
        for k, problem in enumerate(group):
            vars(problem)["_expectations"] = compute, slice(k, k + 1) if group[1:] else slice(None)


def _figures(
    loop: Loop, timing: Timing, predictions: list[Prediction], errors: list[np.ndarray]
) -> Callable[..., np.ndarray]:
    whole = Prediction(*map(np.concatenate, zip(*predictions, strict=True)))
    expectations = Expectations(loop, timing, whole, errors)
    return cache(lambda figure, *arguments: getattr(expectations, figure)(*arguments))
