"""Is regret a plain power of T, or an envelope's power of T times a power of log T?

Over two decades both have much the same slope. But the second bends, and the first does not.
"""

from typing import Literal

import numpy as np

from fastkf_analysis.statistics.bootstrap import Bootstrap
from fastkf_analysis.statistics.laws import slope

Shape = Literal["power", "logarithm", "either"]

_CLEARLY = 1.5  # times the power's misfit
_FLAT = 0.01  # of the exponent, beyond the envelope's


def shape(a: float, *ranges: tuple[np.ndarray, Bootstrap]) -> Shape:
    """Beside Tᵃ·logᵏT. `ranges` are the fitted horizons and then all of them, with their samples.

    Whole lags make a curve wobble, so a wider range that can tell has the last word.
    """
    T, sample = ranges[0]
    if not sample.interval(slope(np.log(T), sample.log_means))[0] > a + _FLAT:
        return "logarithm"
    found = (_better(a, *each) for each in reversed(ranges))
    return next((each for each in found if each != "either"), "either")


def _better(a: float, T: np.ndarray, sample: Bootstrap) -> Shape:
    if len(T) < 3:
        return "either"
    rest = sample.log_means - a * np.log(T)
    power, logarithm = (
        (rest - slope(x, rest)[:, None] * x).var(axis=1) for x in (np.log(T), np.log(np.log(T)))
    )
    low, high = sample.interval(logarithm - power)
    if low > 0 and logarithm[0] > _CLEARLY**2 * power[0]:
        return "power"
    return "logarithm" if high < 0 else "either"
