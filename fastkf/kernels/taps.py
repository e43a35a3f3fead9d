"""The truncated filter Θ z_t, which every learner predicts with.

z_t runs from the oldest output to the newest, so that it is a window sliding over the history.
Each prediction adds its terms in that order, whichever function here computes it.
"""

from typing import NamedTuple

from fastkf.kernels.simd import Array, Vector, fma, inline, outline, registers, to_mask, where


class Signals(NamedTuple):
    """All that a learner sees."""

    rows: int  # of Θ
    group: int  # rows to keep in registers
    features: int  # columns of Θ
    dense: int  # 1 if every lane has a label at every step
    past: Array  # past[step] is z_t
    asked: Array  # [step]: the flags of the lanes that have a label
    label: Array
    prediction: Array  # with one more row than the block
    push: Array  # scratch, one for each row


class Frozen(NamedTuple):
    taps: Array


@inline
def _predict_steps(taps: Array, signals: Signals, step: int, count: int) -> None:
    """`count` is 1 or 2: two steps share each load of a tap."""
    group, sums = signals.group, registers(signals.past)
    for part in range((signals.rows + group - 1) // group):
        row = min(part * group, signals.rows - group)
        for i in range(count * group):
            sums[i] = 0.0
        for k in range(signals.features):
            for i in range(group):
                for s in range(count):
                    z = signals.past[step + s, k]
                    sums[s * group + i] = fma(taps[row + i, k], z, sums[s * group + i])
        for s in range(count):
            for i in range(group):
                signals.prediction[step + s, row + i] = sums[s * group + i]


@outline
def predict(taps: Array, signals: Signals, first: int, last: int) -> None:
    while first + 1 < last:
        _predict_steps(taps, signals, first, 2)
        first += 2
    if first < last:
        _predict_steps(taps, signals, first, 1)


@inline
def predict_to_label(taps: Array, signals: Signals, step: int, ready: int, last: int) -> int:
    """Return the next labelled step from `step` on, or `last`, with all up to it predicted.

    Steps before `ready` have their predictions already.
    """
    if not signals.dense:
        while step < last and not signals.asked[step]:
            step += 1
    if ready <= step:
        predict(taps, signals, ready, min(step + 1, last))
    return step


@inline
def labelled(signals: Signals, step: int) -> Vector:
    return to_mask(-1 if signals.dense else signals.asked[step], signals.past)


@inline
def set_push(signals: Signals, step: int, mask: Vector, scale: Vector) -> None:
    """push = scale · (label − prediction), and zero in the lanes without a label."""
    for i in range(signals.rows):
        error = signals.label[step, i] - signals.prediction[step, i]
        signals.push[i] = where(mask, scale * error, 0.0)


@inline
def update_and_predict(taps: Array, signals: Signals, direction: Array, step: int) -> None:
    """Θ ← Θ + push · directionᵀ, and the prediction for `step`, in one pass over Θ."""
    group, z = signals.group, signals.past[step]
    sums, push = registers(signals.past), registers(signals.past)
    for part in range((signals.rows + group - 1) // group):
        row = min(part * group, signals.rows - group)
        for i in range(group):
            sums[i] = 0.0
            push[i] = signals.push[row + i] if row + i >= part * group else 0.0  # overlap
        for k in range(signals.features):
            along, feature = direction[k], z[k]
            for i in range(group):
                tap = fma(push[i], along, taps[row + i, k])
                taps[row + i, k] = tap
                sums[i] = fma(tap, feature, sums[i])
        for i in range(group):
            signals.prediction[step, row + i] = sums[i]


@inline
def dot(a: Array, b: Array, count: int) -> Vector:
    """Four partial sums, so that no addition waits for the one before it."""
    s0 = s1 = s2 = s3 = 0.0
    for quad in range(count >> 2):
        k = 4 * quad
        s0, s1 = fma(a[k], b[k], s0), fma(a[k + 1], b[k + 1], s1)
        s2, s3 = fma(a[k + 2], b[k + 2], s2), fma(a[k + 3], b[k + 3], s3)
    for k in range(count & -4, count):
        s0 = fma(a[k], b[k], s0)
    return (s0 + s1) + (s2 + s3)


def fixed(
    settings: Frozen, state: tuple[()], signals: Signals, start: int, first: int, last: int
) -> None:
    predict(settings.taps, signals, first, last)
