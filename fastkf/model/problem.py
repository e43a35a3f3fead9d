"""One task on one plant, or on one plant for each trial, and what follows from the model."""

from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress
from dataclasses import dataclass
from functools import cache, cached_property, partial
from typing import Any

import numpy as np

from fastkf.common.errors import InputError
from fastkf.model import matrices, riccati
from fastkf.model.expectations import Expectations, Prediction
from fastkf.model.gains import MAX_GAINS, GainTable, tabulate
from fastkf.model.system import Loop, stacked
from fastkf.model.theory import Stationary


@dataclass(frozen=True, eq=False)
class Problem:
    task: str
    loop: Loop
    per_trial: bool
    horizon: int  # the longest that it will be run for
    ahead: int = 1
    extras, constant = 0, False

    @property
    def dense(self) -> bool:
        return self.task == "output" and self.ahead == 1

    @property
    def states(self) -> int:
        return self.loop.states

    @property
    def outputs(self) -> int:
        return self.loop.outputs

    @property
    def inputs(self) -> int:
        return self.loop.inputs

    @property
    def readout(self) -> np.ndarray:
        """From ξ to what is predicted."""
        return self.loop.H if self.task == "output" else np.eye(self.states, self.loop.size)[None]

    @cached_property
    def forecast(self) -> tuple[np.ndarray, np.ndarray]:
        """The prediction for step t is the first times ξ̂_{t−H+1}, plus the second times
        [η_{t−H+1}; …; η_{t−1}].
        """
        reach, terms = self.readout, []
        for _ in range(self.ahead - 1):
            terms.append(reach @ self.loop.B)
            reach = reach @ self.loop.F
        shape = (len(reach), reach.shape[1], self.inputs)
        terms = [np.broadcast_to(term, shape) for term in reversed(terms)]
        return reach, np.concatenate([reach[..., :0], *terms], axis=-1)

    @cached_property
    def table(self) -> GainTable:
        """It keeps the squared error that each Σ_t adds to a prediction."""
        return _scored_table(self.loop, self._tabulated_steps, self.forecast[0])

    @property
    def _tabulated_steps(self) -> int:
        """Many plants go on to their limit, as they take their steady state from the table."""
        return MAX_GAINS + 1 if self.per_trial else self.horizon

    def forget_tables(self) -> None:
        for name in ("table", "innovations"):
            vars(self).pop(name, None)

    @cached_property
    def innovations(self) -> tuple[np.ndarray, np.ndarray]:
        """The gains, and a factor of each S_t."""
        keep = partial(riccati.innovation_covariance, self.loop)
        table = tabulate(self.loop, self._tabulated_steps, keep)
        return table.gains, matrices.factor(table.kept)

    @cached_property
    def covariance(self) -> np.ndarray:
        """The steady Σ, padded to ξ. Many plants take it from their table, which is far quicker."""
        return self.table.covariance if self.per_trial else riccati.limit(self.loop)

    @cached_property
    def steady_gain(self) -> np.ndarray:
        return riccati.step(self.loop, self.covariance)[0]

    def taps(self, lags: int) -> np.ndarray:
        """The steady filter's first taps, (plants, rows, features), oldest first."""
        loop, gain, (reach, newer) = self.loop, self.steady_gain, self.forecast
        error, B = loop.F - gain @ loop.H, np.broadcast_to(loop.B, (len(gain), *loop.B.shape[1:]))
        terms = [np.concatenate([gain, B], axis=-1) if self.inputs else gain]
        while len(terms) < lags:
            terms.append(error @ terms[-1])
        newer = np.broadcast_to(newer, (len(gain), *newer.shape[1:]))
        return np.concatenate([*(reach @ term for term in reversed(terms)), newer], axis=-1)

    @cached_property
    def alpha0(self) -> np.ndarray:
        """min(λ_min(W), λ_min(V))."""
        W, V = self.loop.W[:, : self.states, : self.states], self.loop.V
        for name, stack in (("W", W), ("V", V)):
            if matrices.is_singular(stack).any():
                raise InputError(f"{name} is singular, which makes the plant's α₀ zero")
        return np.minimum(_least_eigenvalue(W), _least_eigenvalue(V))

    def curvature(self, lags: int) -> np.ndarray:
        """λ_min(Γ), with Γ = E[z zᵀ]."""
        if not self.loop.stationary:
            raise InputError("a plant of spectral radius 1 has no stationary Γ")
        if np.isnan(least := self._stationary.figure("curvature", lags)).any():
            raise InputError("Γ is singular, or too large or ill-conditioned to compute")
        return least

    @cached_property
    def _stationary(self) -> Stationary:
        return Stationary(self.loop, self.covariance, self.forecast[0])

    def expected(self, figure: str, *arguments: Any) -> np.ndarray:
        """A figure of `Expectations`, for its own plants."""
        compute, own = self._expectations
        return compute(figure, *arguments)[..., own]

    @cached_property
    def _expectations(self) -> tuple[Callable[..., np.ndarray], slice]:
        return _figures(self.loop, self.ahead, [self._prediction()], [self.table.kept]), slice(None)

    def _prediction(self) -> Prediction:
        resting = self.table.covariance
        if not self.table.settled.all():
            resting = np.nan * resting
            with suppress(InputError):  # there is no steady filter
                resting = self.covariance
        noise = np.trace(self.loop.V, axis1=1, axis2=2) * (self.task == "output")
        return Prediction(self.readout, *self.forecast, noise, resting)

    @cached_property
    def sigma_bar(self) -> np.ndarray:
        return np.linalg.norm(self.covariance, 2, axis=(1, 2))

    @cached_property
    def psi(self) -> np.ndarray:
        return np.linalg.norm(self.loop.H, 2, axis=(1, 2))


def _scored_table(loop: Loop, steps: int, reach: np.ndarray) -> GainTable:
    weight = reach.mT @ reach
    return tabulate(loop, steps, lambda error: (error * weight).sum(axis=(1, 2)))


def alike(problems: Iterable[Problem]) -> Iterator[list[Problem]]:
    """Lists of single plants that are small enough to gain from being stacked."""
    groups = defaultdict(list)
    for problem in problems:
        small = problem.loop.size + problem.outputs <= 32 and not problem.per_trial
        kind = problem.loop.kind, problem.horizon, problem.loop.stationary
        groups[kind if small else id(problem)].append(problem)
    for group in groups.values():
        yield from (group[first : first + 128] for first in range(0, len(group), 128))


def tabulate_together(problems: Iterable[Problem]) -> None:
    """A head start for a grid of plants: NumPy takes hardly longer over many than over one."""
    for group in alike(problems):
        if len(group) >= 4 and group[0].loop.stationary:
            loop, horizon = stacked([problem.loop for problem in group]), group[0].horizon
            reach = np.concatenate([problem.forecast[0] for problem in group])
            table = _scored_table(loop, min(horizon, 400), reach)
            for k in np.flatnonzero(table.settled):
                vars(group[k])["table"] = GainTable(*(part[k : k + 1].copy() for part in table))


def expect_together(problems: Iterable[Problem], make_room: Callable[[Problem], None]) -> None:
    """The same for their `expected` figures. `make_room` is called before each one's table."""
    for group in alike(problems):
        predictions, errors = [], []
        for problem in group:
            make_room(problem)
            predictions.append(problem._prediction())
            errors.append(problem.table.kept)
        loop = stacked([problem.loop for problem in group]) if group[1:] else group[0].loop
        compute = _figures(loop, group[0].ahead, predictions, errors)
        for k, problem in enumerate(group):
            vars(problem)["_expectations"] = compute, slice(k, k + 1) if group[1:] else slice(None)


def _figures(
    loop: Loop, ahead: int, predictions: list[Prediction], errors: list[np.ndarray]
) -> Callable[..., np.ndarray]:
    whole = Prediction(*map(np.concatenate, zip(*predictions, strict=True)))
    expectations = Expectations(loop, ahead, whole, errors)
    return cache(lambda figure, *arguments: getattr(expectations, figure)(*arguments))


def _least_eigenvalue(stack: np.ndarray) -> np.ndarray:
    if matrices.is_diagonal(stack):
        return np.diagonal(stack, 0, 1, 2).min(axis=1)
    return 1 / np.linalg.eigvalsh(np.linalg.inv(stack))[:, -1]  # accurate on mixed scales too
