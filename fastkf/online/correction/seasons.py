"""A cycle's regressors, from the few lags around each multiple of its period.

An earlier turn's *lift* is how far the labels now lie above it, so trends and shifts do no harm.
The *profile* is the mean of the lifted turns at this phase, and a *rest* is a label less that.
The history is a ring by the step at which a label came, which is H − 1 after its own row.
"""

import math
from typing import Any

from numba.extending import register_jitable

from fastkf.online.correction.memory import FIT, LABEL, PLAIN, SHORT, SOUND, SURPRISE, TERMS, TURNS

_FAR = 1e3  # usual moves, past which a label is left out of the profile
_SOUGHT = 32  # turns, among which to look for a pulse after an outage
_SLOW = 0.1  # the rate at which a lift follows the labels


@register_jitable
def _at(history: Any, step: int, column: int) -> float:
    return history[step % len(history), column]


@register_jitable
def _means(
    track: Any, history: Any, cycle: int, row: int, oldest: int, delay: int
) -> tuple[float, float]:
    """The profile at the row's phase, and the mean of the fit's errors there."""
    period, low, high = track.periods[cycle], math.inf, -math.inf
    far = _FAR * track.move
    labels = errors = count = 0.0
    for turn in range(min(TURNS, (row - oldest) // period)):
        earlier = row - (turn + 1) * period
        label = _at(history, earlier + delay, SOUND)
        error, label = label - _at(history, earlier, FIT), label + track.lifts[cycle, turn]
        if abs(label - track.held) < far:
            labels, errors = labels + label, errors + (error if abs(error) < far else 0.0)
            low, high, count = min(low, label), max(high, label), count + 1
    if count > 2 and high - low > SURPRISE * math.sqrt(track.power):  # one had a shift just here
        return (labels - low - high) / (count - 2), errors / count
    return (labels / count, errors / count) if count else (math.nan, 0.0)


@register_jitable
def usual_change(track: Any, history: Any, period: int, row: int, oldest: int, delay: int) -> float:
    """From the last sound label to this row: the median over the last three turns that have both.

    Wild values are among them, so that a pulse counts. What has come only once does not, unless
    the limit on lags hides the rest.
    """
    low, high, count = math.inf, -math.inf, 0
    hidden = row - oldest <= 2 * period < row - track.first
    for back in range(period, min(row - oldest, _SOUGHT * period) + 1, period):
        then = track.held_at - back
        if then < oldest and not hidden:
            break
        before = _at(history, then, SOUND) if then >= oldest else track.held
        change = _at(history, row + delay - back, LABEL) - before
        if not math.isnan(change):
            if count == 2:
                return min(max(change, low), high)
            low, high, count = min(low, change), max(high, change), count + 1
    return min(max(0.0, low), high) if count == 2 or (count and hidden) else 0.0  # the nearer to 0


@register_jitable
def recurs(track: Any, history: Any, step: int, oldest: int, label: float) -> bool:
    """Whether a wild label is like one a cycle or two before it, or is in the very first cycle."""
    for period in track.periods[: track.cycles]:
        if step - period < track.first and step - track.first < SHORT:
            return True
        for earlier in range(step - period, max(oldest - 1, step - 3 * period), -period):
            if abs(label - _at(history, earlier, LABEL)) < abs(label - track.held) / 2:
                return True
    return False


@register_jitable
def set_regressors(
    track: Any, history: Any, made: Any, row: int, oldest: int, delay: int, fit: float
) -> None:
    for cycle in range(track.cycles):
        x = made.regressors[PLAIN + cycle * TERMS :]
        profile, error = _means(track, history, cycle, row, oldest, delay)
        following = _means(track, history, cycle, row + 1, oldest, delay)[0]
        made.profiles[cycle] = profile
        x[0], x[1], x[2] = profile - fit, track.rests[cycle, 0], track.rests[cycle, 1]
        x[3], x[4] = following - profile, error
        for k in range(TERMS):
            if math.isnan(x[k] + profile):
                x[k] = 0.0


@register_jitable
def add_label(track: Any, history: Any, made: Any, label: float, step: int, oldest: int) -> None:
    far = SURPRISE * math.sqrt(track.power)
    for cycle in range(track.cycles):
        period, lifts, rests = track.periods[cycle], track.lifts[cycle], track.rests[cycle]
        for turn in range(min(TURNS, (step - oldest) // period)):
            lift = label - _at(history, step - (turn + 1) * period, SOUND)
            if abs(lift - lifts[turn]) <= far:
                lifts[turn] += _SLOW * (lift - lifts[turn])
            elif not math.isnan(lift):  # the first, or the level has shifted
                lifts[turn] = lift
        rest = label - made.profiles[cycle]
        if abs(rest) <= far:
            rests[0], rests[1] = (1 - _SLOW) * rest, rests[0] - _SLOW * rest
        elif not math.isnan(rest):
            rests[0] = rests[1] = 0.0
