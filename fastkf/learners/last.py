"""`last`: the last label. Of outputs that is the newest in z, so it lasts through a test phase."""

from typing import Annotated, Any, ClassVar, NamedTuple

import numpy as np

from fastkf.common.settings import whole
from fastkf.lanes.linalg import copy
from fastkf.lanes.memory import Batch
from fastkf.lanes.program import Stage
from fastkf.lanes.simd import Array, where
from fastkf.learners import taps
from fastkf.learners.base import Epoch, Idling, Learner, Running
from fastkf.learners.taps import Signals
from fastkf.model.problem import Problem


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
    lags: Annotated[int, whole(1, 1)] = 1
    learns: ClassVar[bool] = False
    uses_taps: ClassVar[bool] = False
    takes_weights: ClassVar[bool] = True
    floor: ClassVar[str | None] = None
    no_taps: ClassVar[str] = "it only repeats a label"

    def between_labels(self, problem: Problem, epoch: Epoch) -> Idling:
        return "holds"

    def resting_excess(self, truth: Any, belief: Any, epoch: Epoch) -> np.ndarray:
        theory, newest = truth.stationary, np.eye(truth.outputs, truth.features(1))[None]
        return theory.excess("best", 1) + theory.lag_behind_best(newest, 1)

    def stages(self, batch: Batch, problem: Any, epoch: Epoch, signals: Signals) -> Running:
        stage = Stage(hold, (), Held(batch.lanes(signals.rows)), signals)
        if problem.task == "output":
            stage = taps.fixed_stage(
                batch, np.eye(problem.outputs, problem.features(1))[None], signals
            )
        return Running([stage], signals.prediction)
