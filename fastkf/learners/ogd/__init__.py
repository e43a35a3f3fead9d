"""`ogd`: the paper's projected online gradient descent. Start at `algorithm`, for its steps.

Its keys are here. They become the settings of that kernel, or for outputs of `blocked`.
"""

import math
from typing import Annotated, Any, ClassVar

import numpy as np

from fastkf.common.settings import choice, positive
from fastkf.lanes.memory import Batch, Fixed
from fastkf.lanes.program import Stage
from fastkf.learners.base import Constants, Demand, Epoch, Learner, Load, has_alpha0
from fastkf.learners.ogd import algorithm, blocked
from fastkf.learners.taps import SPAN, Signals
from fastkf.model.problem import BareProblem


class GradientDescent(Learner, Constants):
    schedule: Annotated[str, choice("paper", "theorem", "inverse", "sqrt", "implicit")] = "implicit"
    step: Annotated[float, positive()] = 1.0
    radius: Annotated[float | str, positive("theorem", most=math.inf)] = "theorem"
    psi: Annotated[float | None, positive()] = None
    takes_weights: ClassVar[bool] = True
    may_lag: ClassVar[bool] = True

    @classmethod
    def series_defaults(cls, given: dict[str, Any], task: str, scaled: bool) -> dict[str, Any]:
        return {} if "sigma_bar" in given else {"radius": math.inf}

    def depends_on_horizon(self, task: str) -> bool:
        return self._step_has_horizon(task) or super().depends_on_horizon(task)

    def ball(self, problem: BareProblem) -> np.ndarray:
        if not isinstance(self.radius, str):
            return np.array([self.radius])
        user = "radius = 'theorem'"
        only_data = problem.scheduled and not problem.has_model and self.sigma_bar is None
        if only_data or (self.uses_curvature(problem) and not has_alpha0(problem)):
            return np.array([math.inf])
        radius = 1 / (2 * self.contraction(problem, user) ** 2)  # κ²/(1 − γ)
        if problem.task == "output":
            return math.sqrt(problem.outputs) * self.constant(problem, "psi", user) * radius
        return math.sqrt(min(problem.outputs, problem.states)) * radius

    def coefficient(self, problem: BareProblem, epoch: Epoch) -> np.ndarray:
        """The limit of j η_j, or of √j η_j under the `sqrt` schedule."""
        value = np.array([self.step])
        if self.schedule == "theorem" and self.alpha0 is None:  # the theorem's α₀, and no other
            self.constant(problem, "alpha0", "schedule = 'theorem'")
        if self.schedule in ("theorem", "implicit"):
            value = value / self.convexity(problem, epoch.lags, f"schedule = '{self.schedule}'")
            value *= 2 if self.schedule == "theorem" else 0.5
        if self._step_has_horizon(problem.task):
            value /= math.log(max(epoch.length, 2)) ** 2  # a run of one step never uses it
        return value

    def _step_has_horizon(self, task: str) -> bool:
        return self.schedule in ("paper", "theorem") and task == "output"

    def tuning(self, problem: BareProblem, epoch: Epoch) -> Epoch:
        return epoch if self._step_has_horizon(problem.task) else super().tuning(problem, epoch)

    def rests_on_alpha0(self) -> bool:
        return self.alpha0 is None and self.schedule in ("theorem", "implicit")

    def load(self, problem: Any, epoch: Epoch) -> Load:
        """2 η tr Γ."""
        channels = problem.stationary.variances[0]
        inputs = channels[:, problem.outputs :].sum(axis=1)
        trace = epoch.lags * channels.sum(axis=1) + (problem.ahead - 1) * inputs
        size = (2 * self.coefficient(problem, epoch) * trace).max()
        return Load(float(size), 0.5 if self.schedule == "sqrt" else 1.0)

    def demand(self, problem: BareProblem, epoch: Epoch) -> Demand:
        self.coefficient(problem, epoch)
        size = problem.rows * problem.features(epoch.lags)
        return Demand(size + (1.5 * size + 40) * epoch.labelled, size)

    def stage(self, batch: Batch, problem: BareProblem, epoch: Epoch, signals: Signals) -> Stage:
        others = {"sqrt": algorithm.SQRT, "implicit": algorithm.IMPLICIT}
        schedule = others.get(self.schedule, algorithm.INVERSE)
        constant, radius = self.coefficient(problem, epoch), self.ball(problem)
        constant = 0.5 / constant if schedule == algorithm.IMPLICIT else constant
        overlaps = batch.scratch("overlaps", signals.label.rows, Fixed(SPAN))
        settings = algorithm.Settings(schedule, batch.each(constant), batch.each(radius), overlaps)
        taps = batch.lanes(signals.rows, signals.features)
        state = algorithm.State(taps, batch.lanes(1), batch.lanes(1))
        return Stage(blocked.learn if signals.dense else algorithm.learn, settings, state, signals)
