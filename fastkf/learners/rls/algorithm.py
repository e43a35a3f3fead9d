"""Recursive least squares: predict Θ z_t, and at each labelled step Θ ← Θ + e (G⁻¹z)ᵀ."""

from typing import NamedTuple

from fastkf.lanes.compiler import inline
from fastkf.lanes.simd import Array, Vector, fma, registers, where
from fastkf.learners import taps
from fastkf.learners.rls.factors import absorb, whiten
from fastkf.learners.taps import Signals


class Settings(NamedTuple):
    prior: Array  # D at the start: one over each feature's penalty
    forgetting: float
    span: int  # compiled in: the steps that are taken together, if each has a label
    gain: Array  # scratch, with a row for each of them


class State(NamedTuple):
    taps: Array
    upper: Array  # U above its diagonal, column after column
    diagonal: Array


@inline
def _forget(settings: Settings, state: State, count: int, mask: Vector) -> None:
    """D never exceeds the prior, so a direction that the data leave alone cannot wind up."""
    growth = where(mask, 1.0 / settings.forgetting, 1.0)
    for j in range(count):
        grown = state.diagonal[j] * growth
        state.diagonal[j] = where(grown < settings.prior[j], grown, settings.prior[j])


def learn(
    settings: Settings, state: State, signals: Signals, start: int, first: int, last: int
) -> None:
    """A span passes `last` only where the learner's time is up, and then only Θ is kept."""
    span, m, gain = settings.span, signals.features, settings.gain
    scales, overlaps = registers(gain), registers(gain)
    while first < last:
        step = taps.predict_to_label(state.taps, signals, first, last, span)
        if step == last:
            break
        mask = taps.labelled(signals, step)
        if settings.forgetting < 1.0:
            _forget(settings, state, m, mask)
        whiten(state.upper, signals.past, step, m, span, gain)
        absorb(state, m, span, mask, gain, taps.weight(signals), (scales, overlaps))
        for s in range(span):
            taps.set_push(signals, step + s, s, mask, scales[s])
            for i in range(signals.rows if step + s >= last else 0):
                signals.push[s, i] = 0.0
            for later in range(span):
                for i in range(signals.rows * (later > s)):
                    total = signals.prediction[step + later, i]
                    total = fma(signals.push[s, i], overlaps[s * span + later], total)
                    signals.prediction[step + later, i] = total
        taps.apply_pushes(state.taps, signals, gain, 0, span)
        first = step + span
