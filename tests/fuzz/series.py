"""Made-up measurements: noise about a level, with trends, cycles, pulses, shifts and gaps.

`logged` adds what loggers and plants do: fill values, smooth signals, slow sensors and dead times.
"""

import numpy as np
import scipy.signal

from fuzz.plants import pick

MARKERS = (-999, -9999, 9999, 32767, 9.97e36)


def _size(rng, least, most):
    return pick(rng, 1, -1) * np.exp(rng.uniform(np.log(least), np.log(most)))


def _cycle(rng, t):
    period, kind = pick(rng, 7, 12, 24, 24, 48, 96, 168, int(rng.integers(5, 400))), rng.random()
    if kind < 0.5:
        shape = np.sin(2 * np.pi * t / (period + pick(rng, 0, 0, 0.37)) + rng.uniform(0, 7))
    elif kind < 0.75:
        shape = rng.normal(size=period)[t % period]
    else:  # a square wave or a sawtooth
        shape = pick(rng, t % period < period * rng.uniform(0.2, 0.8), t % period / period)
    return _size(rng, 1, 100) * shape


def _pulses(rng, t):
    if rng.random() < 0.3:
        return _size(rng, 5, 300) * (rng.random(len(t)) < 10 ** rng.uniform(-3, -1.7))
    period = int(10 ** rng.uniform(0.9, 2.4))
    return _size(rng, 5, 300) * ((t - rng.integers(period)) % period < pick(rng, 1, 1, 1, 3))


def _shifts(rng, t):
    return sum(_size(rng, 3, 300) * (t >= row) for row in rng.choice(t, rng.integers(1, 4)))


def _trend(rng, t):
    return _size(rng, 1e-3, 3) * t * pick(rng, 1, 1, t / len(t))


def _channel(rng, t):
    pole = pick(rng, 0, 0, 0.5, 0.9, 0.99, 1, -0.6)
    y = scipy.signal.lfilter([1], [1, -pole], rng.normal(size=len(t)))
    for part, chance in ((_trend, 0.4), (_cycle, 0.55), (_cycle, 0.2), (_pulses, 0.35)):
        y += part(rng, t) if rng.random() < chance else 0
    y += _shifts(rng, t) if rng.random() < 0.35 else 0
    y += pick(rng, 0, _size(rng, 10, 1e5))
    if rng.random() < 0.25:
        y[rng.random(len(t)) < pick(rng, 0.01, 0.05, 0.2)] = np.nan
    for row in rng.choice(t, 2) if rng.random() < 0.25 else ():
        y[row : row + rng.integers(5, 100)] = np.nan
    return y * 10 ** rng.uniform(-3, 3)


def draw(seed):
    """(rows, channels)."""
    rng = np.random.default_rng(seed)
    t = np.arange(pick(rng, 300, 1000, 2000, 5000))
    return np.column_stack([_channel(rng, t) for _ in range(pick(rng, 1, 1, 1, 2, 3))])


def _smooth(rng, t):
    waves = (np.sin(t / rng.uniform(5, 200) + rng.uniform(0, 7)) for _ in range(pick(rng, 1, 2)))
    y = (
        sum(waves)
        + pick(rng, 0, _trend(rng, t) / 100)
        + _size(rng, 1e-5, 1e-2) * rng.normal(size=len(t))
    )
    return (y + pick(rng, 0, _size(rng, 1, 100))) * 10 ** rng.uniform(-3, 3)


def _follower(rng, cause):
    """A sum of another channel, as a position is of a speed, or its echo after a dead time."""
    cause = np.nan_to_num((cause - np.nanmean(cause)) / np.nanstd(cause))
    late = np.r_[np.zeros(pick(rng, 0, int(rng.integers(5, 250)))), cause][: len(cause)]
    y = scipy.signal.lfilter([1], [1, -pick(rng, 0, 0.5, 0.9, 1)], late)
    return y + _size(rng, 0.01, 0.3) * rng.normal(size=len(y))


def logged(seed):
    """The values as they are logged, (rows, channels), and the same with NaN for fill values."""
    rng, y = np.random.default_rng([seed, 1]), draw(seed)
    t = np.arange(len(y))
    if rng.random() < 0.25:
        y[:, 0] = _smooth(rng, t)
    if rng.random() < 0.3:
        y = np.column_stack([y, _follower(rng, y[:, 0])])
    if rng.random() < 0.2:  # a slow sensor
        y[t % pick(rng, 2, 5, 10) > 0, -1] = np.nan
    if rng.random() < 0.1:  # steps that have no row
        y[rng.random(len(y)) < 0.06] = np.nan
    written = y.copy()
    for k in np.flatnonzero(rng.random(y.shape[1]) < 0.3):
        low, high = np.nanmin(y[:, k]), np.nanmax(y[:, k])
        fill = pick(rng, *MARKERS, -200, 0, low - 30 * (high - low))
        if low - (high - low) < fill < high + (high - low):
            continue
        rows = [*rng.choice(t, pick(rng, 1, 1, 4, 20)), *[0] * (rng.random() < 0.2)]
        for row in rows:
            filled = slice(row, row + pick(rng, 1, 1, 1, 3, 20) if len(rows) < 20 else row + 1)
            written[filled, k], y[filled, k] = fill, np.nan
    return written, y
