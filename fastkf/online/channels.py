"""What is known of each measured channel, and when its scale no longer fits."""

import math
from types import SimpleNamespace
from typing import Any

import numpy as np
from numba.extending import register_jitable

CHANNEL = np.dtype(
    [(name, np.float64) for name in ("count", "mean", "squares", "last", "low", "high")]
    + [(name, np.float64) for name in ("centre", "gain", "size", "open", "first", "rows", "idle")]
    + [(name, np.float64) for name in ("limit", "scale", "slope", "slopes", "bends")]
)
"""The learner sees (y − centre) · gain, which may change while `open`. The moments leave out
repeats, so a stuck sensor does not shrink its `size`. `rows` counts all values, and `idle` is 1 if
enough of them were learned from while it had never varied. A `limit` other than 0 clips what
the learner sees. The gain should be one over `scale`. `slopes` and `bends` are the sums of the
squares of its first and second differences."""

IDLE = 16
"""Rows without a move."""

_DRIFT = 1.5
_FINEST = 1e-6  # of a size, as a scale
_SETTLED = 8  # values that differ, after which the size can be trusted
_FAR = (0.0, 1e4, 1e4, 200.0, 50.0)  # in sizes, by the count: few values may be close by chance
_FAR_IN_HINDSIGHT = 100.0


def blank(count: int, scaled: bool) -> np.ndarray:
    channels = np.zeros(count, CHANNEL)
    channels["low"], channels["high"], channels["gain"] = np.inf, -np.inf, not scaled
    return channels


def as_objects(channels: np.ndarray) -> list[SimpleNamespace]:
    """For calling the functions below from Python."""
    names = CHANNEL.names or ()
    return [SimpleNamespace(**dict(zip(names, row, strict=True))) for row in channels.tolist()]


@register_jitable
def observe(channel: Any, value: float, centred: bool, by_surprise: bool) -> bool:
    """Welford's update. Returns whether the channel now needs another centre or gain."""
    if not channel.rows:
        channel.first = value
    channel.rows += 1
    if channel.count and value == channel.last:
        return False
    if channel.count:
        slope = value - channel.last
        channel.slopes += slope * slope
        channel.bends += (slope - channel.slope) ** 2 * (channel.count > 1)
        channel.slope = slope
    shift, channel.last = value - channel.mean, value
    channel.count += 1
    channel.mean += shift / channel.count
    channel.squares += shift * (value - channel.mean)
    channel.low, channel.high = min(channel.low, value), max(channel.high, value)
    level = 0.0 if centred else channel.mean
    channel.size = math.sqrt(channel.squares / channel.count + level**2)
    channel.scale = channel.size
    if by_surprise and channel.count > _SETTLED:
        surprise = math.sqrt(min(channel.slopes, channel.bends) / channel.count)
        channel.scale = min(max(surprise, _FINEST * channel.size), channel.size)
    if not channel.open:
        return channel.gain == 0 and channel.size > 0
    off_centre = centred and abs(channel.mean - channel.centre) > channel.size
    off_scale = not 1 / _DRIFT < channel.scale * channel.gain < _DRIFT
    return (channel.size > 0 and (off_centre or off_scale)) or later_spread(channel) > 0


@register_jitable
def wakes(channel: Any, value: float) -> bool:
    """Whether a value lies far outside all that the channel has shown."""
    jump = abs(value - channel.mean)
    if not (channel.count and jump > 0):
        return False
    if channel.size > 0:
        return jump > channel.size * _FAR[min(int(channel.count), len(_FAR) - 1)]
    settled = not channel.open and channel.rows >= IDLE
    if channel.gain == 0:
        return channel.idle > 0 or settled
    return settled and jump * channel.gain > _FAR[-1]


@register_jitable
def later_spread(channel: Any) -> float:
    """The spread of all values but the first, if that one turns out to lie far from them."""
    if channel.count != _SETTLED or not channel.open:
        return 0.0
    jump = abs(channel.first - channel.mean) * _SETTLED / (_SETTLED - 1)
    rest = channel.squares - jump * jump * (_SETTLED - 1) / _SETTLED
    spread = math.sqrt(max(rest / (_SETTLED - 1), 1e-14 * jump * jump))
    return spread if jump > _FAR_IN_HINDSIGHT * spread else 0.0
