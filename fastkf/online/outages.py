"""What z has of a predicted output in the rows that lack it.

In an outage it has the output's own predictions, which are then bent to meet the next value. That
will not do for a slow sensor, with a value in every g-th row: a fit that is only tried in those
rows would make anything of the others. So its lags are g rows apart, on the line through its
values.
"""

import math
from typing import Any

import numpy as np
from numba.extending import register_jitable

OUTAGE = np.dtype([(name, float) for name in ("rows", "pace", "log_spacing", "spacing", "left")])
"""`rows` have passed since the last value, and `pace` is how fast the range has lately widened.
`spacing` is g, which follows the geometric mean of the outages. A value is due in `left` rows."""

_LATELY = 32  # values


@register_jitable
def _bounded(outage: Any, channel: Any, prediction: float) -> float:
    """A trend may go on, but an unstable fit may not explode. The range may widen twice as fast as
    the channel has drifted on the whole, and by up to its own width twice as fast as it has lately.
    """
    drift = (
        2 * outage.rows * (channel.last - channel.first) / (channel.rows * max(outage.spacing, 1))
    )
    reach = min(2 * outage.rows * outage.pace, channel.high - channel.low)
    low, high = channel.low + min(drift, 0.0), channel.high + max(drift, 0.0)
    return min(max(prediction, low - reach), high + reach)


@register_jitable
def _measure(outage: Any, channel: Any, value: float) -> None:
    share = 1 / min(channel.rows, _LATELY)
    outage.pace += share * (
        max(channel.low - value, value - channel.high, 0.0) / outage.rows - outage.pace
    )
    if outage.rows == outage.spacing == 1 and not outage.log_spacing:  # none has been missing
        return
    outage.log_spacing += share * (math.log(outage.rows) - outage.log_spacing)
    usual = math.exp(outage.log_spacing)
    if outage.rows == round(usual) or not outage.spacing / 2 < usual < outage.spacing * 1.9:
        outage.spacing = round(usual)


@register_jitable
def push(lags: np.ndarray, value: float) -> None:
    for k in range(len(lags) - 1):
        lags[k] = lags[k + 1]
    lags[-1] = value


@register_jitable
def keep(outage: Any, channel: Any, lags: np.ndarray, value: float, prediction: float) -> None:
    """Add a row to the output's `lags`. Its `channel` has had a value, but not yet this one."""
    outage.rows += 1
    if not math.isnan(value):
        miss = value - _bounded(outage, channel, prediction)
        for back in range(1, min(int(outage.rows), len(lags)) if outage.spacing <= 1 else 0):
            lags[-back] += miss * (1 - back / outage.rows)
        _measure(outage, channel, value)
        push(lags, value)
        outage.rows, outage.left = 0.0, outage.spacing
    elif not outage.left:
        push(lags, _bounded(outage, channel, prediction))
        outage.left = max(outage.spacing, 1)
    outage.left -= 1


@register_jitable
def slow_lag(outage: Any, lags: np.ndarray, lag: int, back: int) -> float:
    """Of the z of `back` rows ago, counted from 0."""
    whole, rest = divmod(int(outage.left) + back, int(outage.spacing))
    at = len(lags) - 1 - min(lag + whole, len(lags) - 1)
    slope = lags[max(at - 1, 0)] - lags[at]
    return lags[at] if math.isnan(slope) else lags[at] + slope * rest / outage.spacing
