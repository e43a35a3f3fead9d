"""Compare cases trial by trial. They share their noise, so much of it cancels."""

from typing import NamedTuple

import numpy as np

from fastkf_analysis.statistics.averages import average, student


class Comparison(NamedTuple):
    """Of two means, with 95% intervals."""

    difference: float
    difference_low: float
    difference_high: float
    ratio: float
    ratio_low: float
    ratio_high: float
    trials: int  # that both cases finished


def compare(a: np.ndarray, b: np.ndarray, intervals: bool = True) -> Comparison:
    both = np.isfinite(a) & np.isfinite(b)
    a, b = a[both], b[both]
    half = average([(a / 2 - b / 2)[:, None]], intervals)
    with np.errstate(all="ignore"):
        difference, low, high = (float(2 * value[0]) for value in (half.mean, *half.band()))
        return Comparison(difference, low, high, *_ratio(a, b, intervals), len(a))


def _ratio(a: np.ndarray, b: np.ndarray, intervals: bool) -> tuple[float, float, float]:
    """Fieller's interval: every r for which the mean of a − r·b may be zero."""
    if not (b / max(len(b), 1)).sum() > 0:  # a ratio would read backwards
        return np.nan, np.nan, np.nan
    sizes = np.abs(a).max() or 1.0, np.abs(b).max()
    a, b, unit = a / sizes[0], b / sizes[1], sizes[0] / sizes[1]
    ratio = a.mean() / b.mean()
    if len(a) < 2 or not intervals:
        return ratio * unit, np.nan, np.nan
    (above, shared), (_, below) = np.cov(a - ratio * b, b) * student(len(a)) ** 2 / len(a)
    if (clear := b.mean() ** 2 - below) <= 0:  # the mean of b may be zero
        return ratio * unit, -np.inf, np.inf
    centre, reach = ratio - shared / clear, np.sqrt(shared**2 + clear * above) / clear
    return ratio * unit, (centre - reach) * unit, (centre + reach) * unit
