"""A seeded bootstrap over whole trials, which keeps the noise that horizons share."""

import functools

import numpy as np

from fastkf_analysis.statistics.averages import student

RESAMPLES = 2000

_MAX_GROUPS = 1000  # more trials than this are resampled in groups


@functools.lru_cache(maxsize=2)
def _weights(groups: int) -> np.ndarray:
    """Row 0 is the sample itself."""
    weights, rng = np.ones((RESAMPLES + 1, groups)), np.random.default_rng(0)
    for row in weights[1:]:
        row[:] = np.bincount(rng.integers(groups, size=groups), minlength=groups)
    return weights


class Bootstrap:
    """Of values by (horizon, trial), where NaN is a trial to leave out."""

    def __init__(self, values: np.ndarray, intervals: bool = True) -> None:
        finite = np.isfinite(values)
        groups = min(values.shape[1], _MAX_GROUPS)
        edges = np.arange(groups) * values.shape[1] // groups
        scale = np.max(np.abs(values), axis=1, keepdims=True, where=finite, initial=1e-300)
        sums = np.add.reduceat(np.where(finite, values / scale, 0), edges, axis=1)
        counts = np.add.reduceat(finite, edges, axis=1, dtype=float)
        with np.errstate(all="ignore"):
            means = (_weights(groups) @ sums.T) / (_weights(groups) @ counts.T)
            self.log_means = np.log(np.where(means > 0, means, np.nan)) + np.log(scale.T)
            """(1 + resample, horizon), and NaN where the mean is not positive."""
        self._groups = np.count_nonzero(counts, axis=1) * intervals

    def interval(self, statistic: np.ndarray, horizons: slice = slice(None)) -> np.ndarray:
        """95%, for a statistic of each row of `log_means` that uses these horizons.

        Percentiles are too narrow for few trials, so they are widened as Student's t widens a
        normal interval. A resample that has no value counts against both ends.
        """
        n = self._groups[horizons].min()
        estimate, ordered = statistic[0], np.sort(statistic[1:])
        failed = np.count_nonzero(np.isnan(ordered))
        tail = RESAMPLES // 40 - failed
        if n < 2 or tail <= 0:
            return np.full(2, np.nan)
        ends = ordered[[tail - 1, RESAMPLES - failed - tail]]
        return estimate + (ends - estimate) * student(n) * np.sqrt(n / (n - 1)) / 1.959964
