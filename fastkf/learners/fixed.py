"""Filters that learn nothing: `truncated`, `zero` and `last`."""

from typing import Annotated, Any, ClassVar, NamedTuple

import numpy as np

from fastkf.common.settings import whole
from fastkf.lanes.linalg import copy
from fastkf.lanes.memory import Batch
from fastkf.lanes.program import Stage
from fastkf.lanes.simd import Array, where
from fastkf.learners import taps
from fastkf.learners.base import Constants, Demand, Epoch, Learner, Method
from fastkf.learners.taps import Signals, frozen_stage
from fastkf.model.problem import BareProblem


class Zero(Method):
    def resting_excess(self, truth: Any, belief: Any, epoch: Epoch) -> np.ndarray:
        theory = truth.stationary
        return theory.excess("truncated", 0) + theory.power_through(theory.newer)

    def stages(self, batch: Batch, problem: Any, epoch: Epoch, signals: Signals) -> list[Stage]:
        return [frozen_stage(batch.shared(np.zeros((1, 1))), signals._replace(features=0))]


class Truncated(Constants):
    needs_model: ClassVar[bool] = True

    def resting_excess(self, truth: Any, belief: Any, epoch: Epoch) -> np.ndarray:
        return truth.stationary.excess("truncated", epoch.lags)

    def demand(self, problem: Any, epoch: Epoch) -> Demand:
        _ = problem.steady_gain  # which raises if there is none
        return super().demand(problem, epoch)

    def stages(self, batch: Batch, problem: Any, epoch: Epoch, signals: Signals) -> list[Stage]:
        return [_filter_stage(batch, problem.stationary.taps(epoch.lags), signals)]

    def last_taps(self, problem: Any, epoch: Epoch, stages: list[Stage]) -> np.ndarray:
        return problem.stationary.taps(epoch.lags)


def _filter_stage(batch: Batch, theta: np.ndarray, signals: Signals) -> Stage:
    """The number of lags stays a run-time value."""
    return frozen_stage(Batch(batch.trials, batch.width, specialise=False).matrix(theta), signals)


class Held(NamedTuple):
    label: Array


def hold(
    settings: tuple[()], state: Held, signals: Signals, start: int, first: int, last: int
) -> None:
    for step in range(first, last):
        copy(signals.prediction[step], state.label, signals.rows)
        for i in range(signals.rows if signals.asked[step] else 0):
            mask = taps.labelled(signals, step)
            state.label[i] = where(mask, signals.label[step, i], state.label[i])


class Last(Learner):
    """The last label. Of outputs that is the newest in z, so it goes on through a test phase."""

    lags: Annotated[int, whole(1, 1)] = 1
    learns: ClassVar[bool] = False
    uses_taps: ClassVar[bool] = False
    takes_weights: ClassVar[bool] = True
    sees_only_lags: ClassVar[bool] = False
    no_taps: ClassVar[str] = "it only repeats a label"

    def holds_label(self, problem: BareProblem, epoch: Epoch) -> bool:
        return problem.task == "state"

    def resting_excess(self, truth: Any, belief: Any, epoch: Epoch) -> np.ndarray:
        theory = truth.stationary
        return theory.excess("best", 1) + theory.lag_behind_best(self._taps(truth), 1)

    def _taps(self, problem: BareProblem) -> np.ndarray:
        return np.eye(problem.outputs, problem.features(1))[None]

    def stages(self, batch: Batch, problem: Any, epoch: Epoch, signals: Signals) -> list[Stage]:
        if problem.task == "output":
            return [_filter_stage(batch, self._taps(problem), signals)]
        return [Stage(hold, (), Held(batch.lanes(signals.rows)), signals)]
