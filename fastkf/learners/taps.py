"""The truncated filter Θ z_t, which every learner predicts with.

z_t runs from the oldest output to the newest, so that it is a window sliding over the history.
Any newer inputs come after it, and then any intercept. Each prediction adds its terms in that
order, however many steps are taken together.
"""

from typing import NamedTuple

import numpy as np

from fastkf.lanes.compiler import inline, outline
from fastkf.lanes.memory import BLOCK, Batch, Buffer, Fixed
from fastkf.lanes.program import Stage
from fastkf.lanes.simd import Array, Vector, fma, registers, to_mask, where

SPAN = 4
"""Steps that share one pass over Θ."""

NOW, BEFORE = range(2)
"""This block and the last. A weight changes only between blocks, and then doubles."""


class Signals(NamedTuple):
    """All that a learner sees."""

    rows: int  # of Θ
    group: int  # rows to keep in registers
    features: int  # columns of Θ
    channels: int  # features in one lag
    dense: int  # 1 if every lane has a label at every step, which is that step's output
    weighted: int  # 1 if outputs are thinned: a label then stands for many, and has less noise
    now: Array  # now[step] is z_t
    past: Array  # the z that this step's label belongs to: z_t, unless labels come late
    asked: Array  # [step]: the flags of the lanes that have a label
    label: Array
    prediction: Array
    projected: Array  # [step]: the flags of the lanes whose Θ was projected
    push: Array  # scratch, [SPAN, row]
    weight: Array  # [any step, NOW or BEFORE]: the labels that each one stands for


class Frozen(NamedTuple):
    taps: Array


@inline
def predict_steps(taps: Array, signals: Signals, step: int, count: int) -> None:
    """`count` is a literal, at most SPAN."""
    group, sums = signals.group, registers(signals.past)
    for part in range((signals.rows + group - 1) // group):
        row = min(part * group, signals.rows - group)
        for i in range(count * group):
            sums[i] = 0.0
        for k in range(signals.features):
            for s in range(count):
                z = signals.past[step + s, k]
                for i in range(group):
                    sums[s * group + i] = fma(taps[row + i, k], z, sums[s * group + i])
        for s in range(count):
            for i in range(group):
                signals.prediction[step + s, row + i] = sums[s * group + i]


@outline
def predict(taps: Array, signals: Signals, first: int, last: int) -> None:
    while first + SPAN <= last:
        predict_steps(taps, signals, first, SPAN)
        first += SPAN
    for step in range(first, last):
        predict_steps(taps, signals, step, 1)


@inline
def predict_to_label(taps: Array, signals: Signals, first: int, last: int, span: int) -> int:
    """Return the next labelled step, or `last`, with every step up to it predicted. Where all have
    labels, `span` steps are predicted from there, a literal.
    """
    step = first
    if not signals.dense:
        while step < last and not signals.asked[step]:
            step += 1
        predict(taps, signals, first, min(step + 1, last))
    else:
        predict_steps(taps, signals, step, span)
    return step


@inline
def labelled(signals: Signals, step: int) -> Vector:
    return to_mask(-1 if signals.dense else signals.asked[step], signals.past)


@inline
def weight(signals: Signals) -> Vector:
    return signals.weight[0, NOW] if signals.weighted else 1.0


@inline
def set_push(signals: Signals, step: int, slot: int, mask: Vector, scale: Vector) -> None:
    """push[slot] = scale · (label − prediction), and zero in the lanes without a label."""
    for i in range(signals.rows):
        error = signals.label[step, i] - signals.prediction[step, i]
        signals.push[slot, i] = where(mask, scale * error, 0.0)


@inline
def apply_pushes(taps: Array, signals: Signals, directions: Array, first: int, count: int) -> None:
    """Θ ← Θ + Σ push[s] · directions[first + s]ᵀ over s < `count`, a literal."""
    group, push, along = signals.group, registers(signals.past), registers(signals.past)
    for part in range((signals.rows + group - 1) // group):
        row = min(part * group, signals.rows - group)
        for s in range(count):
            for i in range(group):  # the last group may overlap the one before it
                push[s * group + i] = signals.push[s, row + i] if row + i >= part * group else 0.0
        for k in range(signals.features):
            for s in range(count):
                along[s] = directions[first + s, k]
            for i in range(group):
                tap = taps[row + i, k]
                for s in range(count):
                    tap = fma(push[s * group + i], along[s], tap)
                taps[row + i, k] = tap


def fixed(
    settings: Frozen, state: tuple[()], signals: Signals, start: int, first: int, last: int
) -> None:
    predict(settings.taps, signals, first, last)


def frozen_stage(taps: Buffer, signals: Signals) -> Stage:
    return Stage(fixed, Frozen(taps), (), signals._replace(past=signals.now))


def fixed_stage(batch: Batch, theta: np.ndarray, signals: Signals) -> Stage:
    """Of one Θ for all trials, or one for each. The number of lags stays a run-time value."""
    return frozen_stage(Batch(batch.trials, batch.width, specialise=False).matrix(theta), signals)


def blank_signals(batch: Batch, rows: int, history: Buffer, steps: int = BLOCK) -> Signals:
    """Room for a learner's labels and predictions. z is still to be filled in."""
    size, weight = batch.size(rows), Buffer(batch.lanes(1, 2).data, batch.width, 0)
    weight.data[:] = 1
    return Signals(
        rows=size,
        group=batch.group(rows, SPAN),
        features=0,
        channels=history.stride or 0,
        dense=Fixed(0),
        weighted=Fixed(0),
        now=history,
        past=history,
        asked=batch.integers(steps),
        label=batch.lanes(steps, size),
        prediction=batch.lanes(steps, size),
        projected=batch.integers(steps),
        push=batch.lanes(SPAN, size),
        weight=weight,
    )
