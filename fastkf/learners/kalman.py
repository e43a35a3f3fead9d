"""`kalman`: the Kalman predictor of a closed loop, ξ̂ ← F ξ̂ + B η + L_t (y − H ξ̂ − D η).

It is also the comparator of every score.
"""

from dataclasses import dataclass, replace
from typing import Annotated, Any, ClassVar, NamedTuple

import numpy as np

from fastkf.common.settings import FLAG
from fastkf.lanes.compiler import inline
from fastkf.lanes.linalg import add_product, copy
from fastkf.lanes.memory import BLOCK, Batch, Buffer, Fixed
from fastkf.lanes.program import Stage
from fastkf.lanes.simd import Array, fma, registers, shifted
from fastkf.learners.base import Demand, Epoch, Method
from fastkf.learners.taps import Signals
from fastkf.model import matrices, riccati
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
    D: Array
    feedthrough: int  # compiled in: 0 if D is zero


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
    expected: Array  # H ξ̂ + D η


class Forecast(NamedTuple):
    """What takes ξ̂ through the steps whose outputs are not yet known: see `Problem.forecast`."""

    rows: int
    size: int
    outputs: int
    inputs: int
    delay: int  # H − 1
    steps: int  # whose inputs it takes in
    reach: Array
    newer: Array
    early: Array  # [t]: what x0 gives before any output is known; the last row serves from then on
    last_early: int


class Correction(NamedTuple):
    states: int
    outputs: int
    gains: Array  # M_t in rows t·states and on
    last_gain: int


class CorrectionSignals(NamedTuple):
    y: Array
    predicted: Array  # y, by the predictor
    path: Array
    expected: Array  # the filtered state


@inline
def add_feedthrough(sums: Array, group: int, loop: LoopSettings, row: int, eta: Array) -> None:
    if loop.feedthrough:
        add_product(sums, group, loop.D, row, eta, 0, loop.inputs)


@inline
def advance(model: Filter, signals: Any, t: int, step: int, now: Array, innovation: Array) -> None:
    """The next row of `path`, from `now` and the innovation of step t."""
    p, size, group = model.outputs, model.size, model.size_group
    sums = registers(now)
    gain = min(t, model.last_gain) * size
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
    waiting = min(max(model.delay - start, 0), last) if model.delay else 0  # for its first output
    copy(signals.path[waiting], state.now, size)
    if small:
        copy(held, state.now, size)
    for step in range(waiting, last):
        now = held if small else signals.path[step]
        group = model.output_group
        for part in range((p + group - 1) // group):
            row = min(part * group, p - group)
            for i in range(group):
                sums[i] = 0.0
            add_product(sums, group, model.H, row, now, 0, size)
            add_feedthrough(sums, group, model, row, shifted(signals.y[step], p))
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
        t = start + step
        for i in range(settings.rows):
            total = settings.early[min(t, settings.last_early), i]
            for j in range(settings.size if t >= settings.delay else 0):
                total = fma(settings.reach[i, j], signals.path[step, j], total)
            for s in range(settings.steps if k else 0):
                for j in range(k):
                    total = fma(settings.newer[i, s * k + j], signals.y[step + s, p + j], total)
            signals.expected[step, i] = total


def correct(
    settings: Correction,
    state: tuple[()],
    signals: CorrectionSignals,
    start: int,
    first: int,
    last: int,
) -> None:
    """The Kalman filter proper: x̂_t + M_t (y_t − its prediction)."""
    n = settings.states
    for step in range(first, last):
        gain = min(start + step, settings.last_gain) * n
        for i in range(n):
            total = signals.path[step, i]
            for j in range(settings.outputs):
                innovation = signals.y[step, j] - signals.predicted[step, j]
                total = fma(settings.gains[gain + i, j], innovation, total)
            signals.expected[step, i] = total


def first_state(batch: Batch, loop: Loop) -> Buffer:
    """Its mean."""
    return batch.each(loop.x0[..., 0]) if loop.x0.any() else batch.lanes(loop.size)


def loop_settings(batch: Batch, loop: Loop) -> LoopSettings:
    sizes = batch.size(loop.size), batch.size(loop.outputs), batch.size(loop.inputs)
    groups = batch.group(loop.size), batch.group(loop.outputs)
    F, H, B = map(batch.matrix, (loop.F, loop.H, loop.B))
    D = batch.matrix(loop.D) if (feedthrough := loop.D.any()) else B
    return LoopSettings(*sizes, *groups, F, H, B, D, Fixed(feedthrough))


def kalman_stage(batch: Batch, loop: Loop, gains: np.ndarray, y: Buffer, delay: int = 0) -> Stage:
    """The Kalman predictor of `y`, with gains of shape (plants, t, size, outputs)."""
    size, p = batch.size(loop.size), batch.size(loop.outputs)
    model = Filter(
        **vars(loop_settings(batch, loop)),
        delay=delay or Fixed(0),
        gains=batch.matrix(gains.reshape(len(gains), -1, p)),
        last_gain=gains.shape[1] - 1,
        hessenberg=Fixed(size > LARGE and not np.tril(loop.F, -2).any()),
    )
    path, expected = batch.lanes(BLOCK + 1, size), batch.lanes(BLOCK, p)
    signals = FilterSignals(y, batch.lanes(p), path, expected)
    return Stage(kalman, model, FilterState(first_state(batch, loop)), signals)


def forecast_stage(batch: Batch, problem: Problem, kalman: Stage) -> Stage:
    (reach, newer), loop, delay = problem.forecast, problem.loop, problem.ahead - 1
    mean, early = loop.x0, []
    for _ in range(delay if mean.any() else 0):
        early.append([(problem.readout @ mean).mT])
        mean = loop.F @ mean
    early.append([np.zeros((1, 1, rows := problem.rows))])
    any_size = Batch(batch.trials, batch.width, specialise=False)
    sizes = rows, loop.size, loop.outputs, loop.inputs, delay, delay + problem.timing.early_input
    tables = [any_size.matrix(stack) for stack in (reach, newer, matrices.joined(early))]
    expected = batch.lanes(BLOCK, batch.size(rows))
    settings = Forecast._make([*sizes, *tables, len(early) - 1])
    return Stage(forecast, settings, (), replace(kalman.signals, expected=expected))


def _correction_stage(batch: Batch, gains: np.ndarray, kalman: Stage) -> Stage:
    (plants, steps, n, p), given = gains.shape, kalman.signals
    table = batch.matrix(gains.reshape(plants, -1, p))
    settings = Correction(batch.size(n), batch.size(p), table, steps - 1)
    filtered = batch.lanes(BLOCK, batch.size(n))
    return Stage(
        correct, settings, (), CorrectionSignals(given.y, given.expected, given.path, filtered)
    )


def predictor(batch: Batch, problem: Problem, y: Buffer, steady: bool = False) -> list[Stage]:
    """To predict H steps ahead, the filter runs H − 1 steps late, and so must `y`."""
    loop = problem.loop
    gains = problem.steady_gain[:, None] if steady else problem.gains.by_step
    kalman = kalman_stage(batch, loop, gains, y, problem.ahead - 1)
    if problem.timing.filtered:
        limit = riccati.filter_step(loop, problem.covariance)[0][:, None] if steady else None
        gains = problem.gains.corrections if limit is None else limit
        return [kalman, _correction_stage(batch, gains[:, :, : loop.states], kalman)]
    return [kalman] if problem.ahead == 1 else [kalman, forecast_stage(batch, problem, kalman)]


def estimate(problem: BareProblem, stage: Stage) -> Buffer:
    """Where a predictor's last stage puts its prediction."""
    states = problem.task == "state" and stage.kernel is kalman
    return stage.signals.path if states else stage.signals.expected


class Kalman(Method):
    """Its problem is the problem that it believes in: the true one, unless `model` says not."""

    steady: Annotated[bool, FLAG] = False
    model: Annotated[dict[str, Any] | None, PLANT] = None
    needs_model: ClassVar[bool] = True

    def demand(self, problem: Any, epoch: Epoch) -> Demand:
        if self.steady:
            _ = problem.steady_gain  # which raises if there is none
        size = problem.loop.size
        return Demand(size * (size + 2 * problem.outputs), BLOCK * size)

    def resting_excess(self, truth: Any, belief: Any, epoch: Epoch) -> np.ndarray:
        return np.zeros(1) if belief is truth else truth.stationary.rival_excess(belief.stationary)

    def stages(self, batch: Batch, problem: Any, epoch: Epoch, signals: Signals) -> list[Stage]:
        return predictor(batch, problem, signals.now, self.steady)

    def prediction(self, problem: BareProblem, stages: list[Stage]) -> Buffer:
        return estimate(problem, stages[-1])
