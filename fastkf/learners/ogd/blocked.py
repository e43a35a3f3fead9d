"""The recursion of `algorithm`, with a quarter of its memory traffic, where every step has a label.

SPAN steps share one pass over Θ: their pushes wait, and each prediction adds what the waiting
ones would have given it, Σ push_r (z_r · z).
"""

from fastkf.lanes.compiler import inline
from fastkf.lanes.simd import Array, fma, registers, to_flags
from fastkf.learners import taps
from fastkf.learners.ogd import algorithm
from fastkf.learners.ogd.algorithm import Settings, State, gradient_step, outside, project
from fastkf.learners.taps import SPAN, Signals


def learn(
    settings: Settings, state: State, signals: Signals, start: int, first: int, last: int
) -> None:
    algorithm.measure_size(settings, state, signals, start + first)
    if settings.stretched:
        for row in range(first, last + SPAN + signals.features // signals.channels):
            for k in range(signals.channels):
                settings.along[row, k] = settings.metric[k] * signals.past[row, k]
        _learn(settings, state, signals, settings.along, first, last)
    else:
        _learn(settings, state, signals, signals.past, first, last)


@inline
def _learn(
    settings: Settings, state: State, signals: Signals, along: Array, first: int, last: int
) -> None:
    _slide_overlaps(settings, signals, along, first, last)
    mask = taps.labelled(signals, first)
    for begin in range(first, last, SPAN):
        taps.predict_steps(state.taps, signals, begin, SPAN)
        for slot in range(SPAN):
            step = begin + slot
            if step < last:
                _add_waiting_pushes(settings, signals, step, slot)
                power = settings.overlaps[step, 0]
                gradient_step(settings, state, signals, step, slot, mask, power)
                lanes = outside(settings, state, mask)
                if to_flags(lanes):
                    scale = project(settings, state, signals, step, slot + 1, lanes)
                    for later in range(1, SPAN - slot):
                        for i in range(signals.rows):
                            signals.prediction[step + later, i] *= scale
            else:  # the learner's time is up, and Θ may yet be tested
                for i in range(signals.rows):
                    signals.push[slot, i] = 0.0
        taps.apply_pushes(state.taps, signals, along, begin, SPAN)


@inline
def _slide_overlaps(
    settings: Settings, signals: Signals, along: Array, first: int, last: int
) -> None:
    """From one step to the next, an output leaves each window and an output enters it."""
    m, past, sums = signals.features, signals.past, registers(signals.past)
    for d in range(SPAN):
        sums[d] = 0.0
    for k in range(m):
        for d in range(SPAN):
            sums[d] = fma(along[first, k], past[first + d, k], sums[d])
    for step in range(first, last):
        for d in range(SPAN):
            settings.overlaps[step, d] = sums[d]
        for k in range(signals.channels):
            for d in range(SPAN):
                left = fma(-along[step, k], past[step + d, k], sums[d])
                sums[d] = fma(along[step, m + k], past[step + d, m + k], left)


@inline
def _add_waiting_pushes(settings: Settings, signals: Signals, step: int, slot: int) -> None:
    for i in range(signals.rows):
        total = signals.prediction[step, i]
        for r in range(SPAN - 1):
            if r < slot:
                overlap = settings.overlaps[step - slot + r, slot - r]
                total = fma(signals.push[r, i], overlap, total)
        signals.prediction[step, i] = total
