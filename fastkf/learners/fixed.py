"""Filters that learn nothing: `truncated`, `kalman` and `zero`."""

from typing import Annotated, Any

import numpy as np

from fastkf.kernels import rollout, taps
from fastkf.kernels.batch import BLOCK, Batch, Buffer, Stage
from fastkf.learners.base import Demand, Epoch, Method, Tapped
from fastkf.model.problem import Problem
from fastkf.model.system import Loop
from fastkf.settings import FLAG, TABLE


def loop_fields(batch: Batch, loop: Loop) -> dict[str, Any]:
    """What the plant's kernel and the filter's both know of a loop."""
    return {
        "size": batch.size(loop.size),
        "outputs": batch.size(loop.outputs),
        "size_group": batch.group(loop.size),
        "output_group": batch.group(loop.outputs),
        "F": batch.matrix(loop.F),
        "H": batch.matrix(loop.H),
    }


def kalman_stage(
    batch: Batch, loop: Loop, gains: np.ndarray, y: Buffer, steps: int = BLOCK
) -> Stage:
    """The Kalman predictor of `y`, with gains of shape (plants, t, size, outputs)."""
    shared = loop_fields(batch, loop)
    size, p = shared["size"], shared["outputs"]
    model = rollout.Filter(
        **shared,
        gains=batch.matrix(gains.reshape(len(gains), -1, p)),
        last_gain=gains.shape[1] - 1,
    )
    path, expected = batch.lanes(steps + 1, size), batch.lanes(steps, p)
    signals = rollout.FilterSignals(y, batch.lanes(p), path, expected)
    return Stage(rollout.kalman, model, rollout.FilterState(batch.lanes(size)), signals)


def estimate(task: str, kalman: Stage) -> Buffer:
    return kalman.signals.expected if task == "output" else kalman.signals.path


class Zero(Method):
    def stage(self, batch: Batch, setting: Problem, epoch: Epoch, signals: taps.Signals) -> Stage:
        return Stage(taps.fixed, taps.Frozen(batch.shared(np.zeros((1, 1)))), (), signals)


class Truncated(Tapped):
    def demand(self, setting: Any, epoch: Epoch) -> Demand:
        setting.taps(1)
        return super().demand(setting, epoch)

    def stage(self, batch: Batch, setting: Problem, epoch: Epoch, signals: taps.Signals) -> Stage:
        newest_first = setting.taps(epoch.lags)
        by_lag = newest_first.reshape(len(newest_first), signals.rows, epoch.lags, -1)
        stack = by_lag[:, :, ::-1].reshape(newest_first.shape)
        # The number of lags stays a run-time value.
        any_lags = Batch(batch.trials, batch.width, specialise=False)
        return Stage(taps.fixed, taps.Frozen(any_lags.matrix(stack)), (), signals)


class Kalman(Method):
    """Its setting is the problem that it believes in: the true one, unless `model` says not."""

    steady: Annotated[bool, FLAG] = False
    model: Annotated[dict[str, Any] | None, TABLE] = None

    def demand(self, setting: Any, epoch: Epoch) -> Demand:
        if self.steady:
            setting.taps(1)
        size = setting.loop.size
        return Demand(size * (size + 2 * setting.outputs), BLOCK * size)

    def stage(self, batch: Batch, setting: Problem, epoch: Epoch, signals: taps.Signals) -> Stage:
        gains = setting.steady_gain[:, None] if self.steady else setting.gains
        return kalman_stage(batch, setting.loop, gains, signals.past)

    def prediction(self, task: str, stage: Stage) -> Buffer:
        return estimate(task, stage)
