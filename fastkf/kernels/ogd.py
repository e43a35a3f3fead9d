"""Algorithms 1 and 2: Θ ← Π(Θ + 2 η_j e zᵀ) at each labelled step."""

import math
from typing import NamedTuple

from fastkf.kernels import taps
from fastkf.kernels.simd import Array, Vector, fma, inline, outline, sqrt, to_flags, where
from fastkf.kernels.taps import Signals

INVERSE, SQRT, IMPLICIT = range(3)

_REFRESH = 1024  # steps between exact evaluations of ‖Θ‖²
_MARGIN = 1 - 1e-9  # far more than the running ‖Θ‖² can drift in that time


class Settings(NamedTuple):
    schedule: int
    constant: Array  # c, with the schedule's factors of α₀ and log²T; α₀/c if implicit
    radius: Array
    bounded: int  # 0 if the radius is infinite


class State(NamedTuple):
    taps: Array
    updates: Array  # j
    size: Array  # a running ‖Θ‖², which only says when to look at the exact one
    projections: Array


@inline
def _twice_step_size(settings: Settings, j: Vector, power: Vector) -> Vector:
    """2 η_j, where `power` is ‖z‖²."""
    if settings.schedule == IMPLICIT:
        return 1.0 / fma(settings.constant[0], j + 1.0, power)
    clock = sqrt(j) if settings.schedule == SQRT else j
    return where(j > 0.0, 2.0 * settings.constant[0] / clock, 0.0)


@inline
def _gradient_step(
    settings: Settings, state: State, signals: Signals, step: int, mask: Vector
) -> None:
    z = signals.past[step]
    power = taps.dot(z, z, signals.features)
    taps.set_push(signals, step, mask, _twice_step_size(settings, state.updates[0], power))
    state.updates[0] += where(mask, 1.0, 0.0)
    size = state.size[0]
    for i in range(signals.rows):  # ‖Θ + push zᵀ‖² − ‖Θ‖² = push · (2 Θz + ‖z‖² push)
        push = signals.push[i]
        size = fma(push, fma(push, power, 2.0 * signals.prediction[step, i]), size)
    state.size[0] = size
    taps.update_and_predict(state.taps, signals, z, step + 1)


@outline
def _squared_norm(state: State, signals: Signals) -> Vector:
    return taps.dot(state.taps[0], state.taps[0], signals.rows * signals.features)


@outline
def _project(settings: Settings, state: State, signals: Signals, step: int) -> None:
    """Π(Θ) = Θ · min(1, radius/‖Θ‖). If ‖Θ‖² overflows, the trial has diverged."""
    size = _squared_norm(state, signals)
    outside = (sqrt(size) > settings.radius[0]) & taps.labelled(signals, step)
    scale = where(outside, where(size < math.inf, settings.radius[0] / sqrt(size), math.nan), 1.0)
    state.size[0] = size * scale * scale
    if to_flags(outside):
        state.projections[0] += where(outside, 1.0, 0.0)
        entries = state.taps[0]
        for k in range(signals.rows * signals.features):
            entries[k] *= scale
        taps.predict(state.taps, signals, step + 1, step + 2)


def learn(
    settings: Settings, state: State, signals: Signals, start: int, first: int, last: int
) -> None:
    if start % _REFRESH == 0:
        state.size[0] = _squared_norm(state, signals)
    limit = settings.radius[0] * settings.radius[0] * _MARGIN
    step = taps.predict_to_label(state.taps, signals, first, first, last)
    while step < last:
        mask = taps.labelled(signals, step)
        _gradient_step(settings, state, signals, step, mask)
        if settings.bounded and to_flags(mask & ~(state.size[0] <= limit)):
            _project(settings, state, signals, step)
        step = taps.predict_to_label(state.taps, signals, step + 1, step + 2, last)
