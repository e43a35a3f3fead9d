"""Algorithms 1 and 2: predict Θ z_t, and at each labelled step Θ ← Π(Θ + 2 η_j e zᵀ).

They differ only in their labels: y_t at every step, or a noisy x_t at the steps that
`simulation/stages/queries.py` chooses. The gradient step is push · zᵀ, with push = 2 η e.
Known inputs come in units of their own, so their entries of zᵀ are weighted by a metric.
"""

import math
from typing import NamedTuple

from fastkf.lanes.compiler import inline, outline
from fastkf.lanes.linalg import dot
from fastkf.lanes.simd import Array, Vector, fma, sqrt, to_flags, where
from fastkf.learners import taps
from fastkf.learners.taps import Signals

INVERSE, SQRT, IMPLICIT = range(3)

_REFRESH = 1024  # steps between exact evaluations of ‖Θ‖²


class Settings(NamedTuple):
    schedule: int
    constant: Array  # c, with the schedule's factors of α₀ and log²T; α₀/c if implicit
    radius: Array
    overlaps: Array  # scratch of `blocked`: [step, d] is z_t · z_{t+d}
    stretched: int  # compiled in: 1 where z has inputs. Products of z are then in the metric
    metric: Array  # by feature
    along: Array  # scratch: z times the metric, which is the direction of a step


class State(NamedTuple):
    taps: Array
    updates: Array  # j
    size: Array  # ‖Θ‖², with the waiting pushes


def learn(
    settings: Settings, state: State, signals: Signals, start: int, first: int, last: int
) -> None:
    measure_size(settings, state, signals, start + first)
    while first < last:
        step = taps.predict_to_label(state.taps, signals, first, last, 1)
        if step == last:
            break
        z, mask = signals.past[step], taps.labelled(signals, step)
        if settings.stretched:
            for k in range(signals.features):
                settings.along[0, k] = settings.metric[k] * z[k]
            power = dot(z, settings.along[0], signals.features)
        else:
            power = dot(z, z, signals.features)
        gradient_step(settings, state, signals, step, 0, mask, power)
        lanes = outside(settings, state, mask)
        if to_flags(lanes):
            project(settings, state, signals, step, 1, lanes)
        if settings.stretched:
            taps.apply_pushes(state.taps, signals, settings.along, 0, 1)
        else:
            taps.apply_pushes(state.taps, signals, signals.past, step, 1)
        first = step + 1


@inline
def twice_step_size(settings: Settings, j: Vector, power: Vector, k: Vector) -> Vector:
    """2 η_j, where `power` is ‖z‖². A label that stands for k takes their k steps at once."""
    middle = j - 0.5 * (1.0 - k)
    if settings.schedule == IMPLICIT:
        return k / fma(settings.constant[0], middle + 1.0, k * power)
    clock = sqrt(middle) if settings.schedule == SQRT else middle
    return where(j > 0.0, 2.0 * k * settings.constant[0] / clock, 0.0)


@inline
def gradient_step(
    settings: Settings,
    state: State,
    signals: Signals,
    step: int,
    slot: int,
    mask: Vector,
    power: Vector,
) -> None:
    """push[slot] = 2 η e, by which ‖Θ‖² will grow by push · (2 Θz + ‖z‖² push)."""
    size, j, k = state.size[0], state.updates[0], taps.weight(signals)
    taps.set_push(signals, step, slot, mask, twice_step_size(settings, j, power, k))
    for i in range(signals.rows):
        push, prediction = signals.push[slot, i], signals.prediction[step, i]
        size = fma(push, fma(push, power, prediction + prediction), size)
    state.updates[0], state.size[0] = j + where(mask, k, 0.0), size


@inline
def outside(settings: Settings, state: State, mask: Vector) -> Vector:
    """The lanes of `mask` whose Θ has left the ball."""
    radius = settings.radius[0]
    return mask & (radius < math.inf) & ~(state.size[0] <= radius * radius)


@outline
def project(
    settings: Settings, state: State, signals: Signals, step: int, pushes: int, lanes: Vector
) -> Vector:
    """Scale Θ and its waiting pushes by radius/‖Θ‖, which is returned.

    If ‖Θ‖² overflows, the trial has diverged.
    """
    size, radius, entries = state.size[0], settings.radius[0], state.taps[0]
    scale = where(lanes, where(size < math.inf, radius / sqrt(size), math.nan), 1.0)
    state.size[0] = where(lanes, radius * radius, size)
    signals.projected[step] = to_flags(lanes)
    for k in range(signals.rows * signals.features):
        entries[k] *= scale
    for slot in range(pushes):
        for i in range(signals.rows):
            signals.push[slot, i] *= scale
    return scale


@inline
def measure_size(settings: Settings, state: State, signals: Signals, step: int) -> None:
    """Now and then, so that rounding cannot build up in ‖Θ‖²."""
    if step % _REFRESH == 0 and settings.stretched:
        state.size[0] = 0.0
        for i in range(signals.rows):
            for k in range(signals.features):
                tap = state.taps[i, k]
                state.size[0] = fma(tap, tap / settings.metric[k], state.size[0])
    elif step % _REFRESH == 0:
        state.size[0] = dot(state.taps[0], state.taps[0], signals.rows * signals.features)
