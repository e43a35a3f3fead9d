"""Algorithms 1 and 2: Θ ← Π(Θ + 2 η_j e zᵀ) at each labelled step.

A step adds push · zᵀ to Θ, with push = 2 η e. Where every step has a label, a span of steps
shares one pass over Θ: their pushes wait, and each prediction adds what the waiting ones would
have given it, Σ push_r (z_r · z). That is the same recursion with a quarter of the memory traffic.
"""

import math
from typing import NamedTuple

from fastkf.kernels import taps
from fastkf.kernels.simd import (
    Array,
    Vector,
    fma,
    inline,
    outline,
    registers,
    sqrt,
    to_flags,
    where,
)
from fastkf.kernels.taps import Signals

INVERSE, SQRT, IMPLICIT = range(3)

_REFRESH = 1024  # steps between exact evaluations of ‖Θ‖²


class Settings(NamedTuple):
    schedule: int
    constant: Array  # c, with the schedule's factors of α₀ and log²T; α₀/c if implicit
    radius: Array
    bounded: int  # 0 if the radius is infinite
    span: int  # 1, unless labels are dense
    overlaps: Array  # scratch: [step, d] is z_t · z_{t+d}


class State(NamedTuple):
    taps: Array
    updates: Array  # j
    size: Array  # ‖Θ‖², with the waiting pushes
    projections: Array


@inline
def _slide_overlaps(settings: Settings, signals: Signals, first: int, last: int) -> None:
    """From one step to the next, an output leaves each window and an output enters it."""
    m, past, sums = signals.features, signals.past, registers(signals.past)
    for d in range(settings.span):
        sums[d] = 0.0
    for k in range(m):
        for d in range(settings.span):
            sums[d] = fma(past[first, k], past[first + d, k], sums[d])
    for step in range(first, last):
        for d in range(settings.span):
            settings.overlaps[step, d] = sums[d]
        for k in range(signals.rows):
            for d in range(settings.span):
                left = fma(-past[step, k], past[step + d, k], sums[d])
                sums[d] = fma(past[step, m + k], past[step + d, m + k], left)


@inline
def _add_waiting_pushes(settings: Settings, signals: Signals, step: int, slot: int) -> None:
    for i in range(signals.rows):
        total = signals.prediction[step, i]
        for r in range(settings.span - 1):
            if r < slot:
                overlap = settings.overlaps[step - slot + r, slot - r]
                total = fma(signals.push[r, i], overlap, total)
        signals.prediction[step, i] = total


@inline
def _twice_step_size(settings: Settings, j: Vector, power: Vector) -> Vector:
    """2 η_j, where `power` is ‖z‖²."""
    if settings.schedule == IMPLICIT:
        return 1.0 / fma(settings.constant[0], j + 1.0, power)
    clock = sqrt(j) if settings.schedule == SQRT else j
    return where(j > 0.0, 2.0 * settings.constant[0] / clock, 0.0)


@inline
def _gradient_step(
    settings: Settings, state: State, signals: Signals, step: int, slot: int, mask: Vector
) -> Vector:
    """Returns the new ‖Θ‖², which has grown by push · (2 Θz + ‖z‖² push)."""
    power, size, j = settings.overlaps[step, 0], state.size[0], state.updates[0]
    taps.set_push(signals, step, slot, mask, _twice_step_size(settings, j, power))
    for i in range(signals.rows):
        push, prediction = signals.push[slot, i], signals.prediction[step, i]
        size = fma(push, fma(push, power, prediction + prediction), size)
    state.updates[0], state.size[0] = j + where(mask, 1.0, 0.0), size
    return size


@outline
def _project(
    settings: Settings, state: State, signals: Signals, step: int, slot: int, outside: Vector
) -> None:
    """Θ ← Θ · radius/‖Θ‖ in the lanes `outside`. If ‖Θ‖² overflows, the trial has diverged."""
    size, radius, entries = state.size[0], settings.radius[0], state.taps[0]
    scale = where(outside, where(size < math.inf, radius / sqrt(size), math.nan), 1.0)
    state.size[0] = where(outside, radius * radius, size)
    state.projections[0] += where(outside, 1.0, 0.0)
    for k in range(signals.rows * signals.features):
        entries[k] *= scale
    for i in range(signals.rows):
        for s in range(slot + 1):
            signals.push[s, i] *= scale
        for s in range(1, settings.span - slot):
            signals.prediction[step + s, i] *= scale


def learn(
    settings: Settings, state: State, signals: Signals, start: int, first: int, last: int
) -> None:
    span, limit = settings.span, settings.radius[0] * settings.radius[0]
    if (start + first) % _REFRESH == 0:
        state.size[0] = taps.dot(state.taps[0], state.taps[0], signals.rows * signals.features)
    if signals.dense:
        _slide_overlaps(settings, signals, first, last)
    while first < last:
        begin = taps.predict_to_label(state.taps, signals, first, last, span)
        if begin == last:
            break
        mask, z = taps.labelled(signals, begin), signals.past[begin]
        if not signals.dense:
            settings.overlaps[begin, 0] = taps.dot(z, z, signals.features)
        for slot in range(span):
            step = begin + slot
            if step < last:  # else the learner's time is up, and Θ is never used again
                _add_waiting_pushes(settings, signals, step, slot)
                size = _gradient_step(settings, state, signals, step, slot, mask)
                outside = mask & ~(size <= limit)
                if settings.bounded and to_flags(outside):
                    _project(settings, state, signals, step, slot, outside)
        taps.apply_pushes(state.taps, signals, signals.past, begin, span)
        first = begin + span
