"""`ogd`: the paper's projected online gradient descent. Start at `algorithm`, for its steps.

Its keys are here. They become the settings of that kernel, or for outputs of `blocked`.
"""

import math
from typing import Annotated, Any, ClassVar

import numpy as np

from fastkf.common.settings import choice, positive
from fastkf.lanes.memory import Batch, Fixed
from fastkf.lanes.program import Stage
from fastkf.learners.base import Demand, Epoch, Learner, Load
from fastkf.learners.constants import Constants, has_alpha0, is_alpha0
from fastkf.learners.ogd import algorithm, blocked
from fastkf.learners.taps import SPAN, Signals
from fastkf.model.problem import Problem

_PLAIN_STEP = {"inverse": {"output": 1.8, "state": 0.5}, "sqrt": {"output": 1.0, "state": 0.5}}
"""c·tr Γ, so that only the first few steps can overshoot."""


class GradientDescent(Learner, Constants):
    schedule: Annotated[str, choice("paper", "theorem", "inverse", "sqrt", "implicit")] = "implicit"
    step: Annotated[float | None, positive()] = None
    radius: Annotated[float | str, positive("theorem", most=math.inf)] = "theorem"
    psi: Annotated[float | None, positive()] = None
    takes_weights: ClassVar[bool] = True
    may_lag: ClassVar[bool] = True

    @classmethod
    def series_defaults(cls, given: dict[str, Any], task: str, scaled: bool) -> dict[str, Any]:
        return {"step": 1.0} | ({} if "sigma_bar" in given else {"radius": math.inf})

    def resolved(self, task: str) -> dict[str, Any]:
        return super().resolved(task) | ({} if self._is_plain else {"step": self.step or 1.0})

    @property
    def _is_plain(self) -> bool:
        """Whether c is the whole of the step's constant, and so has the units of 1/‖z‖²."""
        return self.schedule in ("inverse", "sqrt")

    def is_scaled(self) -> bool:
        if self._is_plain:
            return self.step is None
        return self.schedule == "implicit" and self.alpha0 is None

    def revision(self, problem: Problem, epoch: Epoch) -> int:
        if self.is_scaled() and (
            self._is_plain or not is_alpha0(self.convexity(problem, epoch.lags), problem)
        ):
            return 1
        units = self._balance(problem)
        return units is not None and (problem.scales_vary or bool((units != 1).any()))

    def depends_on_horizon(self, task: str) -> bool:
        return self._step_has_horizon(task) or super().depends_on_horizon(task)

    def ball(self, problem: Problem) -> np.ndarray:
        if not isinstance(self.radius, str):
            return np.array([self.radius])
        user = "radius = 'theorem'"
        only_data = problem.scheduled and not problem.has_model and self.sigma_bar is None
        if only_data or not (isinstance(self.alpha0, float) or has_alpha0(problem)):
            return np.array([math.inf])
        if (units := self._balance(problem)) is None:
            units, contraction = np.ones(1), self.contraction(problem, user)
        else:
            contraction = problem.least_noises[0] / (2 * problem.sigma_bar)
        radius = units / (2 * contraction**2)  # κ²/(1 − γ)
        if problem.task == "output":
            return math.sqrt(problem.outputs) * self.constant(problem, "psi", user) * radius
        return math.sqrt(min(problem.outputs, problem.states)) * radius

    def _balance(self, problem: Problem) -> np.ndarray | None:
        """The theorem's radius depends on the outputs' units. Unless it is the paper's or rests on
        stated numbers, it is taken with y times this, which makes λ_min(V) equal to λ_min(W).
        """
        if self.schedule in ("paper", "theorem") or not self._has_own_ball():
            return None
        if not (self.radius == "theorem" and problem.has_model and has_alpha0(problem)):
            return None
        return np.sqrt(np.divide(*problem.least_noises))

    def _has_own_ball(self) -> bool:
        """Whether no stated number sets it."""
        stated = (self.alpha0, self.sigma_bar, self.psi, self.radius)
        return self.radius == math.inf or not any(isinstance(value, float) for value in stated)

    def _metric(self, problem: Problem, lags: int) -> np.ndarray:
        """By channel. A default step treats inputs as if they were in the outputs' units."""
        if self.is_scaled() and self._has_own_ball():
            return problem.scales(lags).metric
        return np.ones((1, problem.channels))

    def _power(self, problem: Problem, lags: int) -> np.ndarray:
        """tr Γ."""
        return problem.by_feature(problem.powers() * self._metric(problem, lags), lags).sum(axis=1)

    def coefficient(self, problem: Problem, epoch: Epoch) -> np.ndarray:
        """The limit of j η_j, or of √j η_j under the `sqrt` schedule."""
        if self._is_plain and self.step is None:
            return _PLAIN_STEP[self.schedule][problem.task] / self._power(problem, epoch.lags)
        value = np.array([self.step or 1.0])
        if self.schedule == "theorem" and self.alpha0 is None:
            value = value / self.constant(problem, "alpha0", "schedule = 'theorem'") * 2
        elif self.schedule in ("theorem", "implicit"):
            value = value / self.convexity(problem, epoch.lags)
            value *= 2 if self.schedule == "theorem" else 0.5
        if self._step_has_horizon(problem.task):
            value /= math.log(max(epoch.length, 2)) ** 2  # a run of one step never uses it
        return value

    def _step_has_horizon(self, task: str) -> bool:
        return self.schedule in ("paper", "theorem") and task == "output"

    def epochs(self, problem: Problem, horizon: int, test: int = 0) -> list[Epoch]:
        epochs, tuned = super().epochs(problem, horizon), self._step_has_horizon(problem.task)
        return [epoch._replace(tuned=True) for epoch in epochs] if tuned else epochs

    def figures(self, problem: Problem) -> dict[str, float]:
        rests = self.alpha0 is None and self.schedule == "theorem" and has_alpha0(problem)
        alpha0 = float(problem.alpha0.min()) if rests else math.nan
        return {"radius": float(self.ball(problem).max()), "alpha0": alpha0}

    def warnings(self, truth: Any, epoch: Epoch, horizon: int, curvature: float) -> list[str]:
        if truth.follows_model and not truth.loop.stationary:
            return [
                "gradient descent has linear regret where outputs grow without bound, as this "
                "plant's do. Use method = 'auto' or 'rls'."
            ]
        rate = 4 * self.coefficient(truth, epoch).min() * curvature
        mixed = self.is_scaled() and truth.inputs  # Γ is not in the step's own units
        if not rate < 1 or self.schedule == "sqrt" or mixed:
            return []
        return [
            f"the step is too small for a logarithmic rate. At T = {horizon:,}, "
            f"4cλ_min(Γ) = {rate:.2g} is below 1, so regret will grow as a power of T. "
            "Raise step, or use schedule = 'implicit' with step ≥ 1."
        ]

    def load(self, problem: Any, epoch: Epoch) -> Load:
        """2 η tr Γ."""
        size = (2 * self.coefficient(problem, epoch) * self._power(problem, epoch.lags)).max()
        return Load(float(size), 0.5 if self.schedule == "sqrt" else 1.0)

    def demand(self, problem: Problem, epoch: Epoch) -> Demand:
        self.coefficient(problem, epoch)
        size = problem.rows * problem.features(epoch.lags)
        return Demand(size + (1.5 * size + 40) * epoch.labelled, size)

    def stage(self, batch: Batch, problem: Problem, epoch: Epoch, signals: Signals) -> Stage:
        others = {"sqrt": algorithm.SQRT, "implicit": algorithm.IMPLICIT}
        schedule = others.get(self.schedule, algorithm.INVERSE)
        constant, radius = self.coefficient(problem, epoch), self.ball(problem)
        constant = 0.5 / constant if schedule == algorithm.IMPLICIT else constant
        overlaps = batch.scratch("overlaps", signals.label.rows, Fixed(SPAN))
        stretched = Fixed(problem.scheduled and problem.inputs > 0)
        metric, along = batch.lanes(1), overlaps  # which are not used without inputs
        if stretched:
            by_feature = problem.by_feature(self._metric(problem, epoch.lags), epoch.lags)
            metric = batch.each(by_feature)
            rows = signals.label.rows + SPAN + epoch.lags + problem.ahead
            along = batch.scratch("along", rows, batch.size(problem.channels))
        constants = batch.each(constant), batch.each(radius)
        settings = algorithm.Settings(schedule, *constants, overlaps, stretched, metric, along)
        taps = batch.lanes(signals.rows, signals.features)
        state = algorithm.State(taps, batch.lanes(1), batch.lanes(1))
        return Stage(blocked.learn if signals.dense else algorithm.learn, settings, state, signals)
