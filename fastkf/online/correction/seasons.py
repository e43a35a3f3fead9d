"""A cycle's regressors, from the few lags around each multiple of its period.

Its *profile* is the mean of the last cycles' labels at this phase, and a *rest* is a label less its
profile. The history is a ring by the step at which a label came, which is H − 1 after its own row.
"""

import math
from typing import Any

from numba.extending import register_jitable

from fastkf.online.correction.memory import FIT, LABEL, PLAIN, SHORT, SOUND, SURPRISE, TERMS

_AVERAGED = 8  # cycles
_SLOW = 0.1  # the rate of the running mean of the rests


@register_jitable
def _at(history: Any, step: int, column: int) -> float:
    return history[step % len(history), column]


@register_jitable
def _means(history: Any, row: int, oldest: int, period: int, delay: int) -> tuple[float, float]:
    """Of the labels and of the fit's errors, at the row's phase."""
    labels = errors = count = 0.0
    for earlier in range(row - period, max(oldest - 1, row - (_AVERAGED + 1) * period), -period):
        label = _at(history, earlier + delay, SOUND)
        error = label - _at(history, earlier, FIT)
        if not math.isnan(label):
            labels, errors = labels + label, errors + (0.0 if math.isnan(error) else error)
            count += 1
    return (labels / count, errors / count) if count else (math.nan, 0.0)


@register_jitable
def usual_change(track: Any, history: Any, period: int, row: int, oldest: int, delay: int) -> float:
    """From the last sound label to this row: the median over the three cycles before.

    Wild values are among them, so that a pulse counts. What has come only once does not.
    """
    low, high, middle, count = math.inf, -math.inf, 0.0, 0
    for back in range(period, min(track.held_at - oldest, 3 * period) + 1, period):
        change = _at(history, row + delay - back, LABEL) - _at(history, track.held_at - back, SOUND)
        if not math.isnan(change):
            if count == 2:
                middle = min(max(change, low), high)
            low, high, count = min(low, change), max(high, change), count + 1
            if count < 3:  # of two, the one nearer to 0
                middle = min(max(0.0, low), high)
    return middle if count > 1 else 0.0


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
        period, x = track.periods[cycle], made.regressors[PLAIN + cycle * TERMS :]
        profile, error = _means(history, row, oldest, period, delay)
        following = _means(history, row + 1, oldest, period, delay)[0]
        newest, before, slow = track.rests[cycle]
        made.profiles[cycle] = profile
        x[0], x[1], x[2] = profile + slow - fit, newest - slow, before - slow
        x[3], x[4] = following - profile, error
        for k in range(TERMS):
            if math.isnan(x[k]) or (k < 4 and math.isnan(profile + slow)):
                x[k] = 0.0


@register_jitable
def add_label(track: Any, made: Any, label: float) -> None:
    for cycle in range(track.cycles):
        rest, rests = label - made.profiles[cycle], track.rests[cycle]
        if abs(rest - rests[2]) <= SURPRISE * math.sqrt(track.power):
            rests[0], rests[1], rests[2] = rest, rests[0], rests[2] + _SLOW * (rest - rests[2])
        elif not math.isnan(rest):  # the first, or the level has shifted
            rests[0] = rests[1] = rests[2] = rest
