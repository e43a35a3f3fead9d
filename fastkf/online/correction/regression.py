"""Regress the fit's errors on a few things that are all in the label's units.

The coefficients may drift, so a Kalman filter follows them. A large error counts for less, as under
Student's t, and a surprising one unsettles all the coefficients.
"""

import math
from typing import Any

from numba.extending import register_jitable

from fastkf.online.correction.memory import LARGE, PLAIN, PRIOR, SURPRISE, TERMS

_DRIFT, _JOLT = 1e-6, 0.05  # the variance of a coefficient's change at a label, and at a surprise


@register_jitable
def estimate(track: Any, x: Any) -> float:
    total = 0.0
    for k in range(PLAIN + TERMS * track.cycles):
        total += track.coefficients[k] * x[k]
    return total


@register_jitable
def add_error(track: Any, x: Any, error: float) -> None:
    count, covariance, gain = PLAIN + TERMS * track.cycles, track.covariance, track.gain
    error -= estimate(track, x)
    drift, total = _JOLT if error * error > SURPRISE**2 * track.power else _DRIFT, track.power
    for a in range(count):
        covariance[a, a] += drift * max(1 - covariance[a, a] / PRIOR, 0.0)
        gain[a] = 0.0
    for a in range(count):
        for b in range(count if x[a] else 0):
            gain[b] += covariance[a, b] * x[a]
    for a in range(count):
        total += (gain[a] + 1e-12 * x[a]) * x[a]  # so that rounding leaves the covariance positive
    if total > 0:
        root = 1 / math.sqrt(max(total, (error / LARGE) ** 2))
        for a in range(count):
            gain[a] *= root
            track.coefficients[a] += gain[a] * (error * root)
        for a in range(count):
            for b in range(count if gain[a] else 0):
                covariance[a, b] -= gain[a] * gain[b]
