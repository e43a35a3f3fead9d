"""Means, standard errors and medians over trials, which leave out NaN and count what is left."""

import warnings
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

MEDIAN_NUMBERS = 2**21
"""The median of a stream is that of its first trials, up to this many numbers."""

_UNIT = 2.0**16  # of the spread, which would otherwise overflow before the values do


class Average(NamedTuple):
    trials: np.ndarray
    mean: np.ndarray
    error: np.ndarray  # of the mean
    median: np.ndarray

    def band(self) -> tuple[np.ndarray, np.ndarray]:
        """The 95% interval of the mean."""
        reach = student(self.trials) * self.error
        with np.errstate(over="ignore"):
            return self.mean - reach, self.mean + reach


def student(trials: np.ndarray | int) -> np.ndarray:
    """Standard errors to each side of a 95% interval."""
    from scipy.special import stdtrit

    return stdtrit(np.asarray(trials) - 1.0, 0.975)


def average(pieces: Iterable[np.ndarray], intervals: bool = True) -> Average:
    """Down the columns of (trial, column) arrays. Squares are never formed at full size."""
    count = mean = spread = np.zeros(1)  # spread is the root of the sum of squared deviations
    kept: list[np.ndarray] = []
    with np.errstate(all="ignore"), warnings.catch_warnings(action="ignore"):
        for piece in pieces:
            finite = np.isfinite(piece)
            added = finite.sum(axis=0)
            centre = np.sum(piece / np.maximum(added, 1), axis=0, where=finite)
            inner = np.hypot.reduce(np.where(finite, piece - centre, 0) / _UNIT, axis=0, initial=0)
            share, shift = added / np.maximum(count + added, 1), centre - mean
            spread = np.hypot(np.hypot(spread, inner), shift / _UNIT * np.sqrt(count * share))
            count, mean = count + added, mean + share * shift
            if finite.any() and sum(part.size for part in kept) < MEDIAN_NUMBERS:
                kept.append(piece[finite.any(axis=1)])
        mean = np.where(count > 0, mean, np.nan)
        error = np.where(
            (count > 1) & intervals, spread / np.sqrt(count * (count - 1)) * _UNIT, np.nan
        )
        median = np.nanmedian(np.concatenate(kept), axis=0) if kept else mean
    return Average(count.astype(np.int64), mean, error, median)
