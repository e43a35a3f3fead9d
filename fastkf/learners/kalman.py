"""`kalman`: the Kalman predictor of a closed loop, ξ̂ ← F ξ̂ + L_t (y − H ξ̂).

It is also the comparator of every score.
"""

from typing import Annotated, Any, NamedTuple

import numpy as np

from fastkf.common.settings import FLAG, TABLE
from fastkf.lanes.linalg import add_product, copy
from fastkf.lanes.memory import BLOCK, Batch, Buffer
from fastkf.lanes.program import Stage
from fastkf.lanes.simd import Array, registers
from fastkf.learners import taps
from fastkf.learners.base import Demand, Epoch, Method
from fastkf.model.problem import Problem
from fastkf.model.system import Loop

_SMALL = 4


class Filter(NamedTuple):
    size: int
    outputs: int
    size_group: int
    output_group: int
    F: Array
    H: Array
    gains: Array  # L_t in rows t·size and on; the last serves for all later steps
    last_gain: int


class FilterState(NamedTuple):
    now: Array


class FilterSignals(NamedTuple):
    y: Array
    innovation: Array  # scratch
    path: Array  # ξ̂, with one more row than the block
    expected: Array  # H ξ̂


def kalman(
    model: Filter, state: FilterState, signals: FilterSignals, start: int, first: int, last: int
) -> None:
    p, size, sums = model.outputs, model.size, registers(state.now)
    # Each step waits for the one before, so a small filter is kept out of memory.
    small, held = max(size, p) <= _SMALL, registers(state.now)
    innovation = registers(state.now) if small else signals.innovation
    copy(signals.path[0], state.now, size)
    if small:
        copy(held, state.now, size)
    for step in range(last):
        now, gain = held if small else signals.path[step], min(start + step, model.last_gain) * size
        group = model.output_group
        for part in range((p + group - 1) // group):
            row = min(part * group, p - group)
            for i in range(group):
                sums[i] = 0.0
            add_product(sums, group, model.H, row, now, 0, size)
            for i in range(group):
                innovation[row + i] = signals.y[step, row + i] - sums[i]
                signals.expected[step, row + i] = sums[i]
        group = model.size_group
        for part in range((size + group - 1) // group):
            row = min(part * group, size - group)
            for i in range(group):
                sums[i] = 0.0
            add_product(sums, group, model.F, row, now, 0, size)
            add_product(sums, group, model.gains, gain + row, innovation, 0, p)
            for i in range(group):
                signals.path[step + 1, row + i] = sums[i]
        if small:
            copy(held, signals.path[step + 1], size)
    copy(state.now, signals.path[last], size)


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
    model = Filter(
        **shared,
        gains=batch.matrix(gains.reshape(len(gains), -1, p)),
        last_gain=gains.shape[1] - 1,
    )
    path, expected = batch.lanes(steps + 1, size), batch.lanes(steps, p)
    signals = FilterSignals(y, batch.lanes(p), path, expected)
    return Stage(kalman, model, FilterState(batch.lanes(size)), signals)


def estimate(task: str, kalman: Stage) -> Buffer:
    return kalman.signals.expected if task == "output" else kalman.signals.path


class Kalman(Method):
    """Its problem is the problem that it believes in: the true one, unless `model` says not."""

    steady: Annotated[bool, FLAG] = False
    model: Annotated[dict[str, Any] | None, TABLE] = None

    def demand(self, problem: Any, epoch: Epoch) -> Demand:
        if self.steady:
            problem.taps(1)
        size = problem.loop.size
        return Demand(size * (size + 2 * problem.outputs), BLOCK * size)

    def stage(self, batch: Batch, problem: Problem, epoch: Epoch, signals: taps.Signals) -> Stage:
        gains = problem.steady_gain[:, None] if self.steady else problem.gains
        return kalman_stage(batch, problem.loop, gains, signals.past)

    def prediction(self, task: str, stage: Stage) -> Buffer:
        return estimate(task, stage)
