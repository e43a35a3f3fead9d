"""`kalman`: the Kalman predictor of a closed loop, ξ̂ ← F ξ̂ + B η + L_t (y − H ξ̂).

It is also the comparator of every score.
"""

from dataclasses import dataclass, replace
from typing import Annotated, Any, NamedTuple

import numpy as np

from fastkf.common.settings import FLAG
from fastkf.lanes.compiler import inline
from fastkf.lanes.linalg import add_product, copy
from fastkf.lanes.memory import BLOCK, Batch, Buffer, Fixed
from fastkf.lanes.program import Stage
from fastkf.lanes.simd import Array, fma, registers
from fastkf.learners.base import Demand, Epoch, Method
from fastkf.learners.taps import Signals
from fastkf.model import matrices
from fastkf.model.keys import PLANT
from fastkf.model.problem import BareProblem, Problem
from fastkf.model.system import Loop

SMALL, LARGE = 4, 16  # states


@dataclass(frozen=True)
class LoopSettings:
    """What the plant's kernel and the filter's both know of a loop."""

    size: int  # of ξ
    outputs: int
    inputs: int
    size_group: int
    output_group: int
    F: Array
    H: Array
    B: Array


@dataclass(frozen=True)
class Filter(LoopSettings):
    delay: int  # steps by which its outputs, and so its clock, run late
    gains: Array  # L_t in rows t·size and on; the last serves for all later steps
    last_gain: int
    hessenberg: int  # 1 if F is zero below its first subdiagonal


class FilterState(NamedTuple):
    now: Array


@dataclass(frozen=True)
class FilterSignals:
    y: Array  # each row is (y, η)
    innovation: Array  # scratch
    path: Array  # ξ̂, with one more row than the block
    expected: Array  # H ξ̂


class Forecast(NamedTuple):
    """What takes ξ̂ through the steps whose outputs are not yet known: see `Problem.forecast`."""

    rows: int
    size: int
    outputs: int
    inputs: int
    steps: int
    reach: Array
    newer: Array


@inline
def advance(model: Filter, signals: Any, t: int, step: int, now: Array, innovation: Array) -> None:
    """The next row of `path`, from `now` and the innovation of step t."""
    p, size, group = model.outputs, model.size, model.size_group
    sums = registers(now)
    gain = min(max(t, 0), model.last_gain) * size
    for part in range((size + group - 1) // group):
        row = min(part * group, size - group)
        for i in range(group):
            sums[i] = 0.0
        for k in range(max(row - 1, 0) if model.hessenberg else 0, size):
            for i in range(group):
                sums[i] = fma(model.F[row + i, k], now[k], sums[i])
        add_product(sums, group, model.B, row, signals.y[step], p, p + model.inputs)
        add_product(sums, group, model.gains, gain + row, innovation, 0, p)
        for i in range(group):
            signals.path[step + 1, row + i] = sums[i]


def kalman(
    model: Filter, state: FilterState, signals: FilterSignals, start: int, first: int, last: int
) -> None:
    p, size, sums = model.outputs, model.size, registers(state.now)
    # Each step waits for the one before, so a small filter is kept out of memory.
    small, held = max(size, p) <= SMALL, registers(state.now)
    innovation = registers(state.now) if small else signals.innovation
    copy(signals.path[0], state.now, size)
    if small:
        copy(held, state.now, size)
    for step in range(last):
        now = held if small else signals.path[step]
        group = model.output_group
        for part in range((p + group - 1) // group):
            row = min(part * group, p - group)
            for i in range(group):
                sums[i] = 0.0
            add_product(sums, group, model.H, row, now, 0, size)
            for i in range(group):
                innovation[row + i] = signals.y[step, row + i] - sums[i]
                signals.expected[step, row + i] = sums[i]
        advance(model, signals, start + step - model.delay, step, now, innovation)
        if small:
            copy(held, signals.path[step + 1], size)
    copy(state.now, signals.path[last], size)


def forecast(
    settings: Forecast, state: tuple[()], signals: FilterSignals, start: int, first: int, last: int
) -> None:
    p, k = settings.outputs, settings.inputs
    for step in range(first, last):
        for i in range(settings.rows):
            total = 0.0
            for j in range(settings.size):
                total = fma(settings.reach[i, j], signals.path[step, j], total)
            for s in range(settings.steps if k else 0):
                for j in range(k):
                    total = fma(settings.newer[i, s * k + j], signals.y[step + s, p + j], total)
            signals.expected[step, i] = total


def loop_settings(batch: Batch, loop: Loop) -> LoopSettings:
    sizes = batch.size(loop.size), batch.size(loop.outputs), batch.size(loop.inputs)
    groups = batch.group(loop.size), batch.group(loop.outputs)
    return LoopSettings(*sizes, *groups, *map(batch.matrix, (loop.F, loop.H, loop.B)))


def kalman_stage(batch: Batch, loop: Loop, gains: np.ndarray, y: Buffer, delay: int = 0) -> Stage:
    """The Kalman predictor of `y`, with gains of shape (plants, t, size, outputs)."""
    size, p = batch.size(loop.size), batch.size(loop.outputs)
    model = Filter(
        **vars(loop_settings(batch, loop)),
        delay=delay,
        gains=batch.matrix(gains.reshape(len(gains), -1, p)),
        last_gain=gains.shape[1] - 1,
        hessenberg=Fixed(size > LARGE and not np.tril(loop.F, -2).any()),
    )
    path, expected = batch.lanes(BLOCK + 1, size), batch.lanes(BLOCK, p)
    signals = FilterSignals(y, batch.lanes(p), path, expected)
    return Stage(kalman, model, FilterState(batch.lanes(size)), signals)


def forecast_stage(batch: Batch, problem: Problem, kalman: Stage) -> Stage:
    (reach, newer), loop = problem.forecast, problem.loop
    any_size, rows = Batch(batch.trials, batch.width, specialise=False), reach.shape[1]
    sizes = rows, loop.size, loop.outputs, loop.inputs, problem.ahead - 1
    settings = Forecast(*sizes, any_size.matrix(reach), any_size.matrix(newer))
    expected = batch.lanes(BLOCK, batch.size(rows))
    return Stage(forecast, settings, (), replace(kalman.signals, expected=expected))


def predictor(batch: Batch, problem: Problem, gains: np.ndarray, y: Buffer) -> list[Stage]:
    """To predict H steps ahead, the filter runs H − 1 steps late, and so must `y`."""
    kalman = kalman_stage(batch, problem.loop, gains, y, problem.ahead - 1)
    return [kalman] if problem.ahead == 1 else [kalman, forecast_stage(batch, problem, kalman)]


def estimate(problem: BareProblem, stage: Stage) -> Buffer:
    """Where a predictor's last stage puts its prediction."""
    states = problem.task == "state" and problem.ahead == 1
    return stage.signals.path if states else stage.signals.expected


class Kalman(Method):
    """Its problem is the problem that it believes in: the true one, unless `model` says not."""

    steady: Annotated[bool, FLAG] = False
    model: Annotated[dict[str, Any] | None, PLANT] = None

    def demand(self, problem: Any, epoch: Epoch) -> Demand:
        if self.steady:
            problem.taps(1)
        size = problem.loop.size
        return Demand(size * (size + 2 * problem.outputs), BLOCK * size)

    def resting_excess(self, truth: Any, belief: Any, epoch: Epoch) -> np.ndarray:
        if belief is truth:
            return np.zeros(1)
        reach, newer = belief.forecast
        gains = matrices.joined([[belief.steady_gain, belief.loop.B]])
        older = truth.stationary.rival_excess(belief.steady_error, gains, reach)
        return older + truth.power_through(truth.forecast[1] - newer)

    def stages(self, batch: Batch, problem: Any, epoch: Epoch, signals: Signals) -> list[Stage]:
        gains = problem.steady_gain[:, None] if self.steady else problem.gains.by_step
        return predictor(batch, problem, gains, signals.now)

    def prediction(self, problem: BareProblem, stages: list[Stage]) -> Buffer:
        return estimate(problem, stages[-1])
