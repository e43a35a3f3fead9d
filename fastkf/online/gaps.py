"""What z has of a predicted output in the rows that lack it.

In a gap it has the output's own predictions, which are then bent to meet the next value. That will
not do for a slow sensor, with a value in every g-th row: a fit that is only tried in those rows
would make anything of the others. So its lags are g rows apart, on the line through its values.
"""

import math
from typing import Any

import numpy as np
from numba.extending import register_jitable

GAP = np.dtype([(name, float) for name in ("rows", "pace", "log_spacing", "spacing", "left")])
"""`rows` have passed since the last value, and `pace` is how fast the range has lately widened.
`spacing` is g, which follows the geometric mean of the gaps. A value is due in `left` rows."""

_LATELY = 32  # values


@register_jitable
def _bounded(gap: Any, channel: Any, prediction: float) -> float:
    """A trend may go on, but an unstable fit may not explode. The range may widen twice as fast as
    the channel has drifted on the whole, and by up to its own width twice as fast as it has lately.
    """
    drift = 2 * gap.rows * (channel.last - channel.first) / (channel.rows * max(gap.spacing, 1))
    reach = min(2 * gap.rows * gap.pace, channel.high - channel.low)
    low, high = channel.low + min(drift, 0.0), channel.high + max(drift, 0.0)
    return min(max(prediction, low - reach), high + reach)


@register_jitable
def _measure(gap: Any, channel: Any, value: float) -> None:
    share = 1 / min(channel.rows, _LATELY)
    gap.pace += share * (max(channel.low - value, value - channel.high, 0.0) / gap.rows - gap.pace)
    if gap.rows == gap.spacing == 1 and not gap.log_spacing:  # none has been missing
        return
    gap.log_spacing += share * (math.log(gap.rows) - gap.log_spacing)
    usual = math.exp(gap.log_spacing)
    if gap.rows == round(usual) or not gap.spacing / 2 < usual < gap.spacing * 1.9:
        gap.spacing = round(usual)


@register_jitable
def push(lags: np.ndarray, value: float) -> None:
    for k in range(len(lags) - 1):
        lags[k] = lags[k + 1]
    lags[-1] = value


@register_jitable
def keep(gap: Any, channel: Any, lags: np.ndarray, value: float, prediction: float) -> None:
    """Add a row to the output's `lags`. Its `channel` has had a value, but not yet this one."""
    gap.rows += 1
    if not math.isnan(value):
        miss = value - _bounded(gap, channel, prediction)
        for back in range(1, min(int(gap.rows), len(lags)) if gap.spacing <= 1 else 0):
            lags[-back] += miss * (1 - back / gap.rows)
        _measure(gap, channel, value)
        push(lags, value)
        gap.rows, gap.left = 0.0, gap.spacing
    elif not gap.left:
        push(lags, _bounded(gap, channel, prediction))
        gap.left = max(gap.spacing, 1)
    gap.left -= 1


@register_jitable
def slow_lag(gap: Any, lags: np.ndarray, lag: int, back: int) -> float:
    """Of the z of `back` rows ago, counted from 0."""
    whole, rest = divmod(int(gap.left) + back, int(gap.spacing))
    at = len(lags) - 1 - min(lag + whole, len(lags) - 1)
    slope = lags[max(at - 1, 0)] - lags[at]
    return lags[at] if math.isnan(slope) else lags[at] + slope * rest / gap.spacing
