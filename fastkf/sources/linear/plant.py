"""The plant, as a closed loop in ξ = (state, controller's state):

    y = H ξ + D η + v        ξ ← F ξ + G v + B η + w

Rows are taken a group at a time, as in lanes/statespace.py.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from fastkf.lanes.compiler import inline
from fastkf.lanes.linalg import add_product, copy
from fastkf.lanes.memory import BLOCK, Batch, Buffer, Fixed
from fastkf.lanes.program import Stage
from fastkf.lanes.simd import Array, fma, registers, shifted
from fastkf.lanes.statespace import Matrices, add_feedthrough, first_state, matrices_of
from fastkf.model import matrices, precision
from fastkf.model.system import Loop
from fastkf.sources.base import Lanes
from fastkf.sources.sensor import sensor_stage


@dataclass(frozen=True)
class Settings(Matrices):
    G: Array
    feedback: int  # 0 if G is zero
    states: int
    factor: Array  # from draws to (w, v)
    diagonal: int  # 1 if the factor is
    memory: int  # past outputs to keep


class State(NamedTuple):
    now: Array
    history: Array  # [memory + step]: (y, η)


class Signals(NamedTuple):
    draws: Array
    known: Array  # [step]: η
    noise: Array  # scratch: one step's (w, v), where they are correlated
    path: Array  # ξ, with one more row than the block


@inline
def _colour(plant: Settings, draws: Array, noise: Array) -> None:
    """Give one step's draws the covariances W and V."""
    for begin, end in ((0, plant.states), (plant.states, plant.states + plant.outputs)):
        for i in range(begin, end):
            total = 0.0
            for k in range(begin, end):
                total = fma(plant.factor[i, k], draws[k], total)
            noise[i] = total


@inline
def _noise(plant: Settings, signals: Signals, step: int, channel: int) -> Array:
    if plant.diagonal:
        return plant.factor[channel, channel] * signals.draws[step, channel]
    return signals.noise[channel]


def simulate(
    plant: Settings, state: State, signals: Signals, start: int, first: int, last: int
) -> None:
    n, p, size = plant.states, plant.outputs, plant.size
    sums = registers(state.now)
    copy(state.history[0], state.history[last], plant.memory * (p + plant.inputs))
    copy(signals.path[0], state.now, size)
    for step in range(last):
        now, y = signals.path[step], state.history[plant.memory + step]
        for j in range(plant.inputs):
            y[p + j] = signals.known[step, j]
        if not plant.diagonal:
            _colour(plant, signals.draws[step], signals.noise)
        group = plant.output_group
        for part in range((p + group - 1) // group):
            row = min(part * group, p - group)
            for i in range(group):
                sums[i] = _noise(plant, signals, step, n + row + i)
                if plant.feedback:
                    signals.noise[n + row + i] = sums[i]
            add_product(sums, group, plant.H, row, now, 0, n)
            add_feedthrough(sums, group, plant, row, shifted(y, p))
            for i in range(group):
                y[row + i] = sums[i]
        group = plant.size_group
        for part in range((size + group - 1) // group):
            row = min(part * group, size - group)
            for i in range(group):
                sums[i] = _noise(plant, signals, step, row + i) if row + i < n else 0.0
            if plant.feedback:
                add_product(sums, group, plant.G, row, signals.noise, n, n + p)
            add_product(sums, group, plant.B, row, y, p, p + plant.inputs)
            add_product(sums, group, plant.F, row, now, 0, size)
            for i in range(group):
                signals.path[step + 1, row + i] = sums[i]
    copy(state.now, signals.path[last], size)


def plant_stage(lanes: Lanes, draws: Buffer, known: Buffer) -> Stage:
    batch, loop = lanes.batch, lanes.problem.loop
    size, n, p = batch.size(loop.size), batch.size(loop.states), batch.size(loop.outputs)
    factor = np.zeros((max(len(loop.W), len(loop.V)), n + p, n + p))
    factor[:, :n, :n] = matrices.factor(loop.W[:, :n, :n])
    factor[:, n:, n:] = matrices.factor(loop.V)
    plant = Settings(
        **vars(matrices_of(batch, replace(loop, H=precision.sensing(loop)))),
        G=batch.matrix(loop.G),
        feedback=Fixed(loop.G.any()),
        states=n,
        factor=batch.matrix(lanes.scale * factor),
        diagonal=Fixed(matrices.is_diagonal(factor)),
        memory=lanes.memory,
    )
    state = State(first_state(batch, loop), lanes.history)
    signals = Signals(draws, known, batch.lanes(n + p), batch.lanes(BLOCK + 1, size))
    return Stage(simulate, plant, state, signals)


def start_stage(lanes: Lanes, generator: Buffer, plant: Stage) -> Stage:
    """Before the plant's first step, its state gains noise of covariance P0, as a label would."""
    batch, loop = lanes.batch, lanes.problem.loop
    n, now = loop.states, plant.state.now
    state = Buffer(now.data[:, None], now.width, loop.size)
    (asked := batch.integers(1)).data[:] = -1
    factor = lanes.scale * matrices.factor(loop.P0[:, :n, :n])
    return sensor_stage(batch, factor, generator, asked, state, state)._replace(end=1)


class Input(NamedTuple):
    inputs: int
    factor: Array  # of U


class InputSignals(NamedTuple):
    draws: Array
    known: Array


def draw_input(
    settings: Input, state: tuple[()], signals: InputSignals, start: int, first: int, last: int
) -> None:
    for step in range(first, last):
        for i in range(settings.inputs):
            total = 0.0
            for k in range(settings.inputs):
                total = fma(settings.factor[i, k], signals.draws[step, k], total)
            signals.known[step, i] = total


def input_stage(batch: Batch, loop: Loop, noise: Stage, known: Buffer) -> Stage:
    settings = Input(batch.size(loop.inputs), batch.matrix(matrices.factor(loop.U)))
    return Stage(draw_input, settings, (), InputSignals(noise.signals.draws, known))
