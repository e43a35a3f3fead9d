"""`ogd`: the paper's projected online gradient descent."""

import math
from typing import Annotated

import numpy as np

from fastkf.kernels import ogd
from fastkf.kernels.batch import Batch, Fixed, Stage
from fastkf.kernels.taps import SPAN, Signals
from fastkf.learners.base import Demand, Epoch, Learner, Setting, rows
from fastkf.settings import choice, positive


class GradientDescent(Learner):
    schedule: Annotated[str, choice("paper", "theorem", "inverse", "sqrt", "implicit")] = "implicit"
    step: Annotated[float, positive()] = 1.0
    radius: Annotated[float | str, positive("theorem", most=math.inf)] = "theorem"
    psi: Annotated[float | None, positive()] = None

    def ball(self, setting: Setting) -> np.ndarray:
        if not isinstance(self.radius, str):
            return np.array([self.radius])
        user = "radius = 'theorem'"
        radius = 1 / (2 * self.contraction(setting, user) ** 2)  # κ²/(1 − γ)
        if setting.task == "output":
            return math.sqrt(setting.outputs) * self.constant(setting, "psi", user) * radius
        return math.sqrt(min(setting.outputs, setting.states)) * radius

    def coefficient(self, setting: Setting, epoch: Epoch) -> np.ndarray:
        """The limit of j η_j, or of √j η_j under the `sqrt` schedule."""
        value = np.array([self.step])
        if self.schedule in ("theorem", "implicit"):
            value = value / self.constant(setting, "alpha0", f"schedule = '{self.schedule}'")
            value *= 2 if self.schedule == "theorem" else 0.5
        if self.schedule in ("paper", "theorem") and setting.task == "output":
            value /= math.log(max(epoch.length, 2)) ** 2  # a run of one step never uses it
        return value

    def demand(self, setting: Setting, epoch: Epoch) -> Demand:
        self.coefficient(setting, epoch)
        size = rows(setting) * epoch.lags * setting.outputs
        return Demand(size + (1.5 * size + 40) * min(1, 8 / epoch.period), size)

    def stage(self, batch: Batch, setting: Setting, epoch: Epoch, signals: Signals) -> Stage:
        schedule = {"sqrt": ogd.SQRT, "implicit": ogd.IMPLICIT}.get(self.schedule, ogd.INVERSE)
        constant, radius = self.coefficient(setting, epoch), self.ball(setting)
        constant = 0.5 / constant if schedule == ogd.IMPLICIT else constant
        span = Fixed(SPAN if signals.dense else 1)
        settings = ogd.Settings(
            schedule=schedule,
            constant=batch.each(constant),
            radius=batch.each(radius),
            bounded=int(np.isfinite(radius).any()),
            span=span,
            overlaps=batch.lanes(signals.label.rows, span),
        )
        taps = batch.lanes(signals.rows, signals.features)
        state = ogd.State(taps, batch.lanes(1), batch.lanes(1), batch.lanes(1))
        return Stage(ogd.learn, settings, state, signals)
