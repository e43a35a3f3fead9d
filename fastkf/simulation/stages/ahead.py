"""What a learner sees at other times than its own: older outputs, late labels and early inputs."""

from typing import NamedTuple

from fastkf.lanes.linalg import copy
from fastkf.lanes.memory import BLOCK, Batch, Buffer, Fixed
from fastkf.lanes.program import Stage
from fastkf.lanes.simd import Array, shifted
from fastkf.learners.taps import Signals
from fastkf.model.problem import Problem


class Window(NamedTuple):
    lags: int
    delay: int  # H − 1
    outputs: int
    inputs: int


class WindowSignals(NamedTuple):
    history: Array  # from the oldest row of step 0's window
    z: Array


class Delay(NamedTuple):
    steps: int
    rows: int
    dense: int


class Waiting(NamedTuple):
    asked: Array  # rings of the last H − 1 steps
    label: Array


class Labels(NamedTuple):
    asked: Array
    label: Array
    late_asked: Array
    late_label: Array


def gather(
    window: Window, state: tuple[()], signals: WindowSignals, start: int, first: int, last: int
) -> None:
    """z is the lagged rows, and then only the inputs of the rows that are newer."""
    p, k = window.outputs, window.inputs
    lagged = window.lags * (p + k)
    for step in range(first, last):
        copy(signals.z[step], signals.history[step], lagged)
        for s in range(window.delay):
            for j in range(k):
                signals.z[step, lagged + s * k + j] = signals.history[step + window.lags + s, p + j]


def hold_back(
    delay: Delay, state: Waiting, signals: Labels, start: int, first: int, last: int
) -> None:
    for step in range(first, last):
        slot = (start + step) % delay.steps
        signals.late_asked[step] = state.asked[slot]
        if state.asked[slot]:
            copy(signals.late_label[step], state.label[slot], delay.rows)
        state.asked[slot] = -1 if delay.dense else signals.asked[step]
        if state.asked[slot]:
            copy(state.label[slot], signals.label[step], delay.rows)


class Early(NamedTuple):
    outputs: int
    channels: int
    memory: int


class Past(NamedTuple):
    history: Array


class Rows(NamedTuple):
    rows: Array


def bring_inputs_forward(
    settings: Early, state: Past, signals: Rows, start: int, first: int, last: int
) -> None:
    """Row t is (y_t, η_{t+1}), so it is whole only once step t + 1 has begun."""
    p, q, memory = settings.outputs, settings.channels, settings.memory
    copy(state.history[0], state.history[last], memory * q)
    for step in range(last):
        row = signals.rows[step]
        copy(shifted(state.history[memory + step - 1], p), shifted(row, p), q - p)
        copy(state.history[memory + step], row, p)


def late_signals(
    batch: Batch, problem: Problem, lags: int, history: Buffer, signals: Signals
) -> tuple[list[Stage], Signals]:
    """Row 0 of `history` is where step 0's z would begin if H were 1, less 2 (H − 1) rows."""
    delay, d = problem.ahead - 1, signals.rows
    now, past, stages = history.from_row(delay), history, []
    if problem.inputs and lags:
        window = Window(lags, delay, problem.outputs, problem.inputs)
        windows, m = (now, past), problem.features(lags)
        now, past = batch.scratch("now", BLOCK, m), batch.scratch("past", BLOCK, m)
        for rows, z in zip(windows, (now, past), strict=True):
            rows = Buffer(rows.data, rows.width, int(problem.channels))
            stages.append(Stage(gather, window, (), WindowSignals(rows, z)))
    asked, label = batch.integers(BLOCK), batch.scratch("late", BLOCK, d)
    late = signals._replace(dense=Fixed(0), now=now, past=past, asked=asked, label=label)
    wires = Labels(signals.asked, signals.label, late.asked, late.label)
    waiting = Waiting(batch.integers(delay), batch.lanes(delay, d))
    return [*stages, Stage(hold_back, Delay(delay, d, signals.dense), waiting, wires)], late
