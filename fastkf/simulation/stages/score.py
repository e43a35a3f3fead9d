"""Regret, excess and loss at the checkpoints, and a tape for traces.

With d = comparator − prediction, the excess is Σ ‖d‖², and the regret is the excess plus
2 Σ d·(truth − comparator). That form never subtracts one large sum from another.
For the same reason the loss, Σ ‖truth − prediction‖², has a sum of its own.
The comparator's own loss, Σ ‖truth − comparator‖², is what a run checks itself by.
"""

from typing import NamedTuple

from fastkf.lanes.compiler import inline
from fastkf.lanes.memory import Batch, Fixed
from fastkf.lanes.simd import Array, Vector, fma, to_mask, where

REGRET, EXCESS, QUERIES, PROJECTIONS = range(4)


class Settings(NamedTuple):
    rows: int
    asks: int  # compiled in: 1 if `asked` holds its queries
    times: Array  # steps taken at each checkpoint, and then one that is never reached


class State(NamedTuple):
    reached: Array  # checkpoints recorded so far
    squares: Array  # a sum over finished blocks, and its rounding error
    products: Array
    counts: Array  # of queries and projections
    curves: Array  # [checkpoint, REGRET to PROJECTIONS]
    misses: Array  # the same sum as `squares`, of the comparator's errors
    losses: Array  # [checkpoint]: that sum
    errors: Array  # the same two, of the prediction's errors
    own_losses: Array


class Signals(NamedTuple):
    truth: Array
    comparator: Array
    prediction: Array
    asked: Array
    projected: Array  # cleared once counted


class Taping(NamedTuple):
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


@inline
def _count(settings: Settings, state: State, signals: Signals, first: int, last: int) -> None:
    events = 0
    for step in range(first, last):
        events |= signals.projected[step] | signals.asked[step] * settings.asks
    for step in range(first, last if events else 0):
        if settings.asks and signals.asked[step]:
            state.counts[0] += where(to_mask(signals.asked[step], state.counts), 1.0, 0.0)
        if signals.projected[step]:
            state.counts[1] += where(to_mask(signals.projected[step], state.counts), 1.0, 0.0)
            signals.projected[step] = 0


def score(
    settings: Settings, state: State, signals: Signals, start: int, first: int, last: int
) -> None:
    squares = products = misses = errors = 0.0
    checkpoint = state.reached[0]
    while first < last:
        stop = min(settings.times[checkpoint] - start, last)
        for step in range(first, stop):
            for i in range(settings.rows):
                comparator = signals.comparator[step, i]
                apart = comparator - signals.prediction[step, i]
                miss = signals.truth[step, i] - comparator
                squares = fma(apart, apart, squares)
                products = fma(apart, miss, products)
                misses = fma(miss, miss, misses)
                error = signals.truth[step, i] - signals.prediction[step, i]
                errors = fma(error, error, errors)
        _count(settings, state, signals, first, stop)
        while settings.times[checkpoint] == start + stop:
            point, excess = state.curves[checkpoint], state.squares[0] + squares
            point[REGRET], point[EXCESS] = fma(state.products[0] + products, 2.0, excess), excess
            point[QUERIES], point[PROJECTIONS] = state.counts[0], state.counts[1]
            state.losses[checkpoint] = state.misses[0] + misses
            state.own_losses[checkpoint] = state.errors[0] + errors
            checkpoint += 1
        first = stop
    state.reached[0] = checkpoint
    _add_compensated(state.squares, squares)
    _add_compensated(state.products, products)
    _add_compensated(state.misses, misses)
    _add_compensated(state.errors, errors)


def blank_state(batch: Batch, checkpoints: int) -> State:
    sums = batch.lanes(2), batch.lanes(2), batch.lanes(2), batch.lanes(checkpoints, Fixed(4))
    losses = (batch.lanes(size) for size in (2, checkpoints, 2, checkpoints))
    return State(batch.integers(1), *sums, *losses)


def to_tape(
    taping: Taping, state: tuple[()], signals: Tape, start: int, first: int, last: int
) -> None:
    """Copy a signal to a tape that wraps round."""
    for step in range(first, last):
        for i in range(taping.columns):
            signals.tape[start % taping.length + step, i] = signals.source[step, i]
