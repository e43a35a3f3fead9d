"""What a label still tells, so many steps after it.

Predictions are only scored where labels come. Sooner than that they lean towards the last label,
and later they fall back on the fit, both by how far the fit's errors persist.
"""

from typing import Any

from numba.extending import register_jitable

_INTERVALS, _ERRORS = 16, 64  # that are remembered
_TRIED = 3.0  # mean deviations from the usual interval


@register_jitable
def add_interval(track: Any, interval: int) -> None:
    """To the usual steps between labels, and their scatter. One odd interval counts little."""
    if track.count == 1:
        track.spacing, track.scatter = interval, 0.0
    rate, change = (
        1 / min(track.count, _INTERVALS),
        min(interval - track.spacing, 2 * track.spacing),
    )
    track.scatter += rate * (abs(change) - track.scatter)
    track.spacing += rate * change


@register_jitable
def add_error(track: Any, error: float) -> None:
    sums, kept = track.persistence, 1 - 1 / _ERRORS
    sums[1], sums[2] = kept * sums[1] + error * sums[0], kept * sums[2] + sums[0] ** 2
    sums[0] = error


@register_jitable
def _persistence(track: Any) -> float:
    """The correlation of the fit's errors from one label to the next."""
    _, products, squares = track.persistence
    return min(max(products / squares, 0.0), 1.0) if squares else 1.0


@register_jitable
def is_tried(track: Any, age: int) -> bool:
    """Whether labels have come so long after the one before."""
    return track.count < 4 or abs(age - track.spacing) <= 0.5 + _TRIED * track.scatter


@register_jitable
def nearness(track: Any, age: int) -> float:
    """The share of the last label's error that is still known, as the next is not yet due."""
    return _persistence(track) * max(1 - age / track.spacing, 0.0)


@register_jitable
def freshness(track: Any, age: int) -> float:
    """How much of what the last labels told still holds, once the next is overdue."""
    late = age / track.spacing - 2
    return _persistence(track) ** late if late > 0 else 1.0
