"""The Kalman gains from Σ_0 = P0, step by step until only rounding still moves them."""

import math
from typing import NamedTuple

import numpy as np

from fastkf.common.errors import InputError, log
from fastkf.model import matrices, riccati
from fastkf.model.system import Loop

MAX_GAINS = 2_000_000
"""The most steps that the gains may take to settle, within the horizon."""

_MAX_BYTES = 2**30
_SLOW = 1000  # steps, after which it is worth asking how many more there will be


class Gains(NamedTuple):
    """The axes are (plant, t, …). The last t serves from then on."""

    by_step: np.ndarray
    errors: np.ndarray  # the squared error that Σ_t adds to a prediction
    S: np.ndarray  # the innovations' covariance, if it was asked for
    corrections: np.ndarray  # the filter's M_t, if states are filtered
    covariance: np.ndarray  # the last Σ, without the axis t
    settled: np.ndarray  # for each plant

    @property
    def steps(self) -> int:
        return self.by_step.shape[1]


def kalman_gains(loop: Loop, steps: int, reach: np.ndarray, with_S: bool, filtered: bool) -> Gains:
    """`reach` takes ξ̂ to the prediction. If `filtered`, that has seen its own step's output.

    A plant that has settled repeats its last gain, so its gains do not depend on the other plants.
    """
    n, weight = loop.states, reach.mT @ reach
    covariance = np.zeros((loop.count, loop.size, loop.size)) + loop.P0
    gain = np.empty((loop.count, loop.size, loop.outputs))
    moving, part = np.arange(loop.count), loop  # the plants that have not settled
    least, least_at = np.full(loop.count, np.inf), np.zeros(loop.count, int)  # of their changes
    most = min(MAX_GAINS, _MAX_BYTES // (gain.nbytes * (1 + filtered)))
    gains, errors, S, corrections = list[np.ndarray](), [], [], []
    while len(gains) < steps and moving.size:
        before = covariance[moving]
        with np.errstate(over="ignore", invalid="ignore"):
            gain[moving], following = riccati.step(part, before)
        if not np.isfinite(following).all():
            raise InputError("The Kalman filter's covariance overflows. Give a detectable (A, C).")
        gains.append(gain.copy())
        left = covariance
        if filtered:
            correction, left = riccati.filter_step(loop, covariance)
            corrections.append(correction)
        errors.append((left * weight).sum(axis=(1, 2)))
        if with_S:
            S.append(riccati.innovation_covariance(loop, covariance))
        change = riccati.change(before[:, :n, :n], following[:, :n, :n])
        least_at[change < least] = len(gains)
        least = np.minimum(change, least)
        stalled = (len(gains) > 1.25 * least_at + 32) & (change < 1e-11)
        if not (on := ~((change <= riccati.ROUNDING) | stalled)).all():
            moving, following, least, least_at = moving[on], following[on], least[on], least_at[on]
            part = loop.some(moving)
        covariance[moving] = following
        if len(gains) == _SLOW < steps and loop.count == 1 and moving.size:
            _look_ahead(loop, change[0], steps, most)
        if len(gains) > most:
            raise _too_slow(f"have not settled after {most:,} steps", most)
    settled = ~np.isin(np.arange(loop.count), moving)
    nothing = [np.empty((loop.count, 0))]
    by_step = (np.stack(kept or nothing, axis=1) for kept in (gains, errors, S, corrections))
    return Gains._make([*by_step, covariance, settled])


def _look_ahead(loop: Loop, change: float, steps: int, most: int) -> None:
    """Σ's changes shrink by the square of the steady filter's slowest pole at each step."""
    try:
        gain = riccati.step(loop, riccati.limit(loop))[0]
    except InputError as error:
        if steps > most and change > 1e-6:
            raise _too_slow(f"never settle: {str(error).partition('. ')[0]}", most) from None
        return
    n = loop.states
    pole = float(matrices.spectral_radius((loop.F - gain @ loop.H)[0, :n, :n]))
    rate = -2 * math.log(max(pole, 1e-3))
    needed = min(math.log(max(min(change, rate) / riccati.ROUNDING, 1)) / rate, steps)
    if needed > most:
        raise _too_slow(f"settle too slowly, as the filter has a pole at 1 − {1 - pole:.2g}", most)
    if needed > 100 * _SLOW:
        log.info("The Kalman gains settle slowly: working out about %s.", f"{needed:,.0f}")


def _too_slow(what: str, most: int) -> InputError:
    return InputError(
        f"The Kalman gains {what}. Use horizons up to {most:,}, or a filter that forgets faster."
    )
