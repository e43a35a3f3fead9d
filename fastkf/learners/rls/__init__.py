"""`rls`: after each label, Θ is the ridge solution on all labels so far.

Start at `algorithm`, which has the step. `factors` has the inverse Gram matrix. The keys are here.
"""

from typing import Annotated, Any, ClassVar

import numpy as np

from fastkf.common.settings import positive
from fastkf.lanes.memory import Batch, Fixed
from fastkf.lanes.program import Stage
from fastkf.learners.base import FORGETS, Demand, Epoch, Learner, Needs
from fastkf.learners.constants import Constants, is_alpha0
from fastkf.learners.rls.algorithm import Settings, State, learn
from fastkf.learners.taps import SPAN, Signals
from fastkf.model.problem import Problem

_WIDEST = 30  # times its own penalty, that an output's innovations may be


class Ridge(Learner, Constants):
    """The settings of least squares on z, which `subspace` also falls back on."""

    ridge: Annotated[float | None, positive()] = None
    lag_decay: Annotated[float, positive(most=1)] = 1.0
    max_features: ClassVar[int] = 2000

    @classmethod
    def series_defaults(cls, given: dict[str, Any], task: str, scaled: bool) -> dict[str, Any]:
        ridge = {} if "alpha0" in given else {"ridge": 1.0}
        return {"lag_decay": 0.8} | ridge if scaled and task == "state" else {}  # labels are few

    def prior(self, problem: Problem, lags: int, count: int) -> np.ndarray:
        """One over the penalty of each of `count` features. One beyond z is an intercept."""
        m = problem.features(lags)
        if self.ridge is not None:
            ridge = np.full((1, m), self.ridge)
        else:
            ridge = m * problem.by_feature(self._variances(problem, lags), lags)
        weights = np.repeat(self.lag_decay ** (2.0 * np.arange(lags)[::-1]), problem.channels)
        weights = np.append(weights, [1] * (m - len(weights)) + [1e4] * (count - m))
        return weights / np.pad(ridge, ((0, 0), (0, count - m)), "edge")

    def _variances(self, problem: Problem, lags: int) -> np.ndarray:
        """By channel. With α alone, an output in far smaller units would go all but unpenalised."""
        least = self.convexity(problem, lags)[:, None]
        if self.alpha0 is not None:
            return np.repeat(least, problem.channels, axis=1)
        scales = problem.scales(lags)
        return scales.by_channel(np.maximum(least, scales.news / _WIDEST))

    def is_scaled(self) -> bool:
        return self.alpha0 is None and self.ridge is None

    def revision(self, problem: Problem, epoch: Epoch) -> int:
        return self.is_scaled() and not is_alpha0(self._variances(problem, epoch.lags), problem)

    def demand(self, problem: Problem, epoch: Epoch) -> Demand:
        m, d = problem.features(epoch.lags), problem.rows
        self.prior(problem, epoch.lags, m)
        update = (1.7 if problem.dense else 2.5) * m * m + 2 * d * m
        return Demand(d * m + update * epoch.labelled, m * (m // 2 + d))

    def start(self, batch: Batch, problem: Problem, epoch: Epoch, signals: Signals) -> State:
        m = signals.features
        diagonal = batch.each(self.prior(problem, epoch.lags, m))
        return State(batch.lanes(signals.rows, m), batch.lanes(m * (m - 1) // 2 + 1), diagonal)


class LeastSquares(Ridge):
    forgetting: Annotated[float, positive(most=1)] = 1.0
    needs: ClassVar[Needs] = Needs(keeps_fit=True)

    def cannot_weigh(self) -> str | None:
        return FORGETS if self.forgetting < 1 else None

    def stage(self, batch: Batch, problem: Problem, epoch: Epoch, signals: Signals) -> Stage:
        prior = batch.each(self.prior(problem, epoch.lags, signals.features))
        span = Fixed(SPAN if signals.dense and self.forgetting == 1 else 1)
        gain = batch.scratch("gain", span, signals.features)
        settings = Settings(prior, self.forgetting, span, gain)
        return Stage(learn, settings, self.start(batch, problem, epoch, signals), signals)
