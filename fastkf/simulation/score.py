"""Regret and excess at the checkpoints, and a recorder for traces.

With gap = comparator − prediction, the excess is Σ ‖gap‖², and the regret is the excess plus
2 Σ gap·(truth − comparator). That form never subtracts one large sum from another.
"""

from typing import NamedTuple

from fastkf.lanes.simd import Array, Vector, fma, inline


class Settings(NamedTuple):
    rows: int
    times: Array  # steps taken at each checkpoint, and then one that is never reached


class State(NamedTuple):
    reached: Array  # checkpoints recorded so far
    squares: Array  # a sum over finished blocks, and its rounding error
    products: Array
    regret: Array
    excess: Array


class Signals(NamedTuple):
    truth: Array
    comparator: Array
    prediction: Array


class Recorder(NamedTuple):
    columns: int
    length: int  # of the tape, a whole number of blocks


class Tape(NamedTuple):
    source: Array
    tape: Array


@inline
def _add_compensated(total: Array, term: Vector) -> None:
    """Kahan's sum."""
    term = term - total[1]
    updated = total[0] + term
    total[0], total[1] = updated, (updated - total[0]) - term


def score(
    settings: Settings, state: State, signals: Signals, start: int, first: int, last: int
) -> None:
    squares = products = 0.0
    checkpoint = state.reached[0]
    while first < last:
        stop = min(settings.times[checkpoint] - start, last)
        for step in range(first, stop):
            for i in range(settings.rows):
                comparator = signals.comparator[step, i]
                gap = comparator - signals.prediction[step, i]
                squares = fma(gap, gap, squares)
                products = fma(gap, signals.truth[step, i] - comparator, products)
        while settings.times[checkpoint] == start + stop:
            excess = state.squares[0] + squares
            state.excess[checkpoint] = excess
            state.regret[checkpoint] = fma(state.products[0] + products, 2.0, excess)
            checkpoint += 1
        first = stop
    state.reached[0] = checkpoint
    _add_compensated(state.squares, squares)
    _add_compensated(state.products, products)


def record(
    recorder: Recorder, state: tuple[()], signals: Tape, start: int, first: int, last: int
) -> None:
    """Copy a signal to a tape that wraps round."""
    for step in range(first, last):
        for i in range(recorder.columns):
            signals.tape[start % recorder.length + step, i] = signals.source[step, i]
