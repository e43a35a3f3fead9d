"""Made-up measurements: noise about a level, with trends, cycles, pulses, shifts and gaps."""

import numpy as np
import scipy.signal

from fuzz.plants import pick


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
