"""A filter's errors beside those of the last known value, kept in bounded memory."""

from typing import Any

import numpy as np

from fastkf.online.arrays import held

_BUCKETS = 4096
_RECENT = 200  # rows kept for the plot


class Scorecard:
    """Sums over buckets of rows, which double in size whenever the buckets run out.

    The baseline is the last value that was known `ahead` steps before.
    """

    def __init__(self, channels: int, ahead: int = 1) -> None:
        self.rows, self.bucket, self.ahead = 0, 1, ahead
        self.sums = np.zeros((3, _BUCKETS, channels))  # rows scored; the two squared errors
        self.recent = np.empty((0, 2, channels))  # measured and predicted
        self._last = np.full((ahead, channels), np.nan)

    def baseline(self, given: np.ndarray) -> np.ndarray:
        """For the next steps, from the labels that the filter is given at them."""
        known = held(np.vstack([self._last, given]))
        self._last = known[-self.ahead :]
        return known[: -self.ahead]

    def add(self, measured: np.ndarray, baseline: np.ndarray, predicted: np.ndarray) -> None:
        while self.rows + len(measured) > self.bucket * _BUCKETS:
            merged = self.sums[:, ::2] + self.sums[:, 1::2]
            self.sums, self.bucket = np.hstack([merged, np.zeros_like(merged)]), 2 * self.bucket
        scored = ~np.isnan(measured - baseline)
        buckets = (self.rows + np.arange(len(measured))) // self.bucket
        with np.errstate(over="ignore", invalid="ignore"):
            terms = 1, (measured - predicted) ** 2, (measured - baseline) ** 2
        for sums, term in zip(self.sums, terms, strict=True):
            np.add.at(sums, buckets, np.where(scored, term, 0))
        self.recent = np.vstack([self.recent, np.stack([measured, predicted], axis=1)])[-_RECENT:]
        self.rows += len(measured)

    def errors(self, share: float = 1.0) -> dict[str, Any]:
        """Over the last `share` of the rows, from the nearest edge of a bucket."""
        first = round(self.rows * (1 - share) / self.bucket)
        count, squares, baseline = self.sums[:, first:].sum(axis=1)
        with np.errstate(all="ignore"):
            return {
                "first_row": first * self.bucket,
                "rows_scored": count.astype(np.int64),
                "rmse": np.sqrt(squares / count),
                "last_value_rmse": np.sqrt(baseline / count),
                "squared_error_ratio": squares / baseline,
                "last_value_better": baseline < squares,
            }

    def history(self, points: int = 40) -> tuple[np.ndarray, np.ndarray]:
        """The middle row of each of some stretches, and the two RMSEs there."""
        used = -(-self.rows // self.bucket)
        edges = np.unique(np.linspace(0, used, points + 1).astype(int))
        sums = np.add.reduceat(self.sums, edges[:-1], axis=1)
        with np.errstate(all="ignore"):
            return (edges[1:] + edges[:-1]) / 2 * self.bucket, np.sqrt(sums[1:] / sums[0])
