"""Average the ridge solutions under several priors, weighted by their evidence.

With P the penalty, G the Gram matrix and N labels, a row's log evidence is

    −½ log det(I + P⁻¹G) − (N/2) log(the least penalised sum of squares)

Where labels have no anchor they are few, and the rows of Θ fade alike. So each row also counts
the others' evidence, less and less as labels grow.

While a channel's shift of level is news, each prior is also tried with no taps on that channel.
"""

import math

from fastkf.lanes import linalg
from fastkf.lanes import precise as twice
from fastkf.lanes.compiler import inline, outline
from fastkf.lanes.elementary import exp, minus_two_log
from fastkf.lanes.simd import Array, Vector, floor, fma, sqrt, to_flags, where
from fastkf.learners.auto import penalties, safeguard, search
from fastkf.learners.auto.memory import WANTED, Settings, State

GROWTH = 16
"""A refit comes when the labels have grown by one part in this many."""

_IGNORED = 16.0  # a prior this far behind the best in log evidence gets no weight
_POOLED = 100.0  # labels, at which the other rows count for half
_DIGITS = 1e-14  # the least share of a sum that may be left of it, for each label
_GOLDEN = 0.618034  # its multiples have no pattern
_DOUBT = 24.0  # the log odds that a channel which has just shifted says nothing of a label


@inline
def _set_side(
    settings: Settings, moments: Array, row: int, count: int, lags: Vector, side: Array
) -> None:
    for k in range(count):
        used = lags > (k - settings.extras) // settings.channels
        side[k] = where(used, moments[settings.rows + k, row], 0.0)
    side[count] = moments[row, row]


@inline
def _check_digits(state: State, left: Vector, whole: Vector, lanes: Vector) -> None:
    """Ask for the low parts where cancellation has left too few digits for so many labels."""
    scarce = left < whole * fma(state.labels[0], _DIGITS, _DIGITS * 1e4)
    state.precise[0] = where(lanes & scarce, 1.0, state.precise[0])


@outline
def _check_chains(settings: Settings, state: State, count: int, lanes: Vector) -> None:
    """One cancellation may build on another, which no pivot shows. So solve for made-up errors."""
    errors, d = settings.sides[0], settings.rows
    for k in range(count):
        errors[k] = sqrt(state.moments[d + k, d + k]) * (1.0 - 2.0 * (k * _GOLDEN % 1.0))
    linalg.solve_lower(settings.system, errors, count)
    for k in range(count):
        used = lanes & (settings.penalty[k] > 0.0)
        _check_digits(state, errors[k] * 0.0 + 1.0, errors[k] * errors[k], used)


@outline
def _misfit(
    settings: Settings,
    state: State,
    row: int,
    mean: int,
    count: int,
    lags: Vector,
    pull: Vector,
    precise: int,
    lanes: Vector,
) -> Vector:
    """−2 log of the row's least penalised sum of squares. It leaves L⁻¹ times the side in `sides`.

    The prior's mean is the last value, where φ is 0, or with `mean` the row's other one.
    """
    side, low, squares = settings.sides[mean], settings.sides_low[mean], state.moments[row, row]
    _set_side(settings, state.moments, row, count, lags, side)
    if precise:
        _set_side(settings, state.moments_low, row, count, lags, low)
    if mean:
        penalties.pull_to_mean(settings, state, low if precise else side, row, count, lags, pull)
    if precise:
        twice.solve_lower(settings.system, settings.system_low, side, low, count, settings.head)
        left, _, tail = twice.remainder(side, low, side, low, count, settings.head)
        rounding = fma(tail, 1e-13, squares * 1e-29)
    else:
        linalg.solve_lower(settings.system, side, count)
        left, rounding = side[count], side[count] * 1e-13
        for k in range(count):  # in order, so that the zeros which other lanes add change no bit
            left = fma(-side[k], side[k], left)
        _check_digits(
            state, left, squares, lanes & search.is_live(state, row) & (state.labels[0] > 1.0)
        )
    return minus_two_log(rounding + where(left > 0.0, left, 0.0) + 1e-300)


@outline
def _try(
    settings: Settings, state: State, number: int, wary: int, precise: int, lanes: Vector
) -> None:
    """Add one prior's solutions to the running mean, in `lanes`."""
    d, system, sides = settings.rows, settings.system, settings.sides
    decay, ridge, smooth, odds = search.prior(settings, settings.points[number], state.labels[0])
    count, lags = penalties.build(settings, state, decay, ridge, smooth, wary, precise, lanes)
    if precise:
        twice.cholesky(system, settings.system_low, count, settings.head)
    else:
        linalg.cholesky(system, count)
        if number == 0:
            _check_chains(settings, state, count, lanes)
    occam, pull, shrunk = odds + _DOUBT * wary, smooth * decay, 0.0 * odds
    for k in range(count):
        inverse = system[k, k] * system[k, k]
        ratio = inverse * settings.penalty[k]
        occam -= 0.25 * minus_two_log(where(ratio > 0.0, ratio, 1.0))
        factor = where(inverse > 0.0, inverse, math.inf) * state.moments[d + k, d + k]
        shrunk = where((settings.penalty[k] > 0.0) & (factor > shrunk), factor, shrunk)
    _check_digits(state, 0.0 * odds + 1.0, shrunk, lanes)
    share, pooled = _POOLED / (_POOLED + state.labels[0]), 0.0
    share *= 1 - _has_shifted(settings, state)  # a shift may mean much to one row, and not another
    power = 0.25 * (state.labels[0] - settings.constant)
    for row in range(d if settings.anchor < 0 else 0):
        misfit = _misfit(settings, state, row, 0, count, lags, pull, precise, lanes)
        pooled += where(search.is_live(state, row), occam - odds + power * misfit, 0.0)
    for row in range(d):
        if to_flags(state.unused[row] > 0.0):
            continue
        misfit = _misfit(settings, state, row, 0, count, lags, pull, precise, lanes)
        first = second = occam + power * misfit
        if settings.anchor < 0:
            first = second = fma(share, pooled - (first - odds), first)
        else:
            misfit = _misfit(settings, state, row, 1, count, lags, pull, precise, lanes)
            second = occam + search.OTHER_ODDS + power * misfit
        if settings.anchor >= settings.extras:  # a channel that has just shifted stays where it is
            shifted = state.shift[row] > 0.0
            first = first if wary else where(shifted, -math.inf, first)
            second = where(shifted, -math.inf, second)
        best = where(lanes, where(first > second, first, second), -math.inf)
        before = settings.evidence[number, row]
        settings.evidence[number, row] = where(best > before, best, before)
        totals = settings.totals[row]
        matters = best > totals[0] - _IGNORED
        if to_flags(matters):
            top = where(best > totals[0], best, totals[0])
            fade = where(totals[0] > top - _IGNORED, exp(totals[0] - top), 0.0)
            a, b = exp(first - top), exp(second - top) if settings.anchor >= 0 else 0.0
            for k in range(count):
                side = a * sides[0, k]
                sides[0, k] = side + b * sides[1, k] if settings.anchor >= 0 else side
            linalg.solve_upper(system, sides[0], count)
            for k in range(settings.features):
                term = where(matters, sides[0, k], 0.0) if k < count else 0.0
                settings.mean[row, k] = fma(fade, settings.mean[row, k], term)
            totals[0], totals[1] = top, fma(fade, totals[1], where(matters, a + b, 0.0))


@outline
def _set_fit(settings: Settings, state: State, due: Vector) -> None:
    """Where it is finite."""
    q, lags, extras = settings.channels, settings.lags, settings.extras
    for row in range(settings.rows):
        phi, theta = settings.mean[row], state.fit[row]
        lanes = due
        for k in range(settings.features):
            phi[k] /= settings.totals[row, 1]
            lanes = lanes & (phi[k] * 0.0 == 0.0)
        safeguard.retire(settings, state, row, due)
        if settings.anchor >= 0:
            phi[settings.anchor + row] += 1.0
        for k in range(extras):
            theta[lags * q + k] = where(lanes, phi[k], theta[lags * q + k])
        for lag in range(1, lags + 1):
            for c in range(q):
                k, at = extras + (lag - 1) * q + c, (lags - lag) * q + c
                tap = phi[k] if lag == 1 else -phi[k]
                theta[at] = where(lanes, tap + phi[k + q] if lag < lags else tap, theta[at])
        safeguard.blend(settings, state, row)
    state.unproven[0] = where(due, settings.watched, state.unproven[0])


@inline
def _try_all(
    settings: Settings, state: State, count: int, shifted: int, precise: int, lanes: Vector
) -> None:
    """Afresh in `lanes`."""
    for row in range(settings.rows):
        totals = settings.totals[row]
        totals[0], totals[1] = where(lanes, -math.inf, totals[0]), where(lanes, 0.0, totals[1])
        for k in range(settings.features):
            settings.mean[row, k] = where(lanes, 0.0, settings.mean[row, k])
    for number in range(count):
        wanted, evidence = (
            lanes & (settings.points[number, WANTED] > 0.0),
            settings.evidence[number],
        )
        for row in range(settings.rows):
            evidence[row] = where(lanes, -math.inf, evidence[row])
        for wary in range(shifted if to_flags(wanted) else -1, -1, -1):
            _try(settings, state, number, wary, precise, wanted)


@inline
def _has_shifted(settings: Settings, state: State) -> int:
    shifted = 0
    for c in range(settings.channels + settings.extras):
        shifted |= to_flags(state.shift[c] > 0.0)
    return 1 if shifted else 0


@inline
def review_shifts(settings: Settings, state: State, step: int) -> None:
    """A shift is taken in once it has left z and a few more labels have come."""
    if step <= state.passed[0]:
        state.since[1] = state.labels[0]
    elif _has_shifted(settings, state) and to_flags(state.labels[0] >= state.since[1] + 4.0):
        state.next_fit[0], state.next_search[0] = 0.0, 0.0
        for c in range(settings.channels + settings.extras):
            state.shift[c] = 0.0


def refit(
    settings: Settings, state: State, signals: tuple[()], most: int, first: int, last: int
) -> None:
    """In the lanes where one is due, and which have at most `most` labels."""
    labels = state.labels[0]
    due = (labels >= state.next_fit[0]) & (labels > 0.0) & (labels <= most)
    if not to_flags(due):
        return
    shifted = _has_shifted(settings, state)
    wide = due & (labels >= state.next_search[0]) & (state.turn[0] * shifted == 0.0)
    count = search.propose(settings, state, due, wide)
    for precise in range(2):  # the first pass may leave more lanes to the second
        lanes = due & (state.precise[0] == precise)
        if to_flags(lanes):
            _try_all(settings, state, count, shifted, precise, lanes)
    search.keep_best(settings, state, count, due)
    _set_fit(settings, state, due)
    growth = floor((labels - state.since[0]) / GROWTH)
    state.next_fit[0] = where(due, labels + where(growth > 1.0, growth, 1.0), state.next_fit[0])
    state.next_search[0] = where(wide, search.next_wide(labels), state.next_search[0])
