"""Stages that write rows (y, η) for learners to look back on, where no plant does."""

from typing import NamedTuple

from fastkf.lanes.linalg import copy
from fastkf.lanes.memory import BLOCK, Batch, Buffer
from fastkf.lanes.program import Stage
from fastkf.lanes.simd import Array, shifted
from fastkf.model.problem import BareProblem


class Settings(NamedTuple):
    outputs: int
    channels: int
    memory: int  # past rows to keep
    states: int = 0
    length: int = BLOCK  # of the source, a whole number of blocks


class State(NamedTuple):
    history: Array  # [memory + step]


class Signals(NamedTuple):
    source: Array
    path: Array


def play(
    settings: Settings, state: State, signals: Signals, start: int, first: int, last: int
) -> None:
    """From a piece of the data, whose rows are (y, η, x), and which wraps round."""
    q, memory = settings.channels, settings.memory
    copy(state.history[0], state.history[last], memory * q)
    for step in range(last):
        row = signals.source[start % settings.length + step]
        copy(state.history[memory + step], row, q)
        copy(signals.path[step], shifted(row, q), settings.states)


def bring_inputs_forward(
    settings: Settings, state: State, signals: Signals, start: int, first: int, last: int
) -> None:
    """Row t is (y_t, η_{t+1}), so it is whole only once step t + 1 has begun."""
    p, q, memory = settings.outputs, settings.channels, settings.memory
    copy(state.history[0], state.history[last], memory * q)
    for step in range(last):
        row = signals.source[step]
        copy(shifted(state.history[memory + step - 1], p), shifted(row, p), q - p)
        copy(state.history[memory + step], row, p)


def data_stage(
    batch: Batch, problem: BareProblem, piece: Buffer, history: Buffer, memory: int
) -> Stage:
    states = piece.data.shape[2] - problem.channels
    sizes = batch.size(problem.outputs), batch.size(problem.channels), memory, batch.size(states)
    path = batch.lanes(BLOCK, batch.size(max(states, 1)))
    return Stage(play, Settings(*sizes, piece.rows), State(history), Signals(piece, path))


def early_input_stage(
    batch: Batch, problem: BareProblem, rows: Buffer, history: Buffer, memory: int
) -> Stage:
    settings = Settings(batch.size(problem.outputs), batch.size(problem.channels), memory)
    return Stage(bring_inputs_forward, settings, State(history), Signals(rows, rows))
