"""Judge rows that have already come, where the later ones can speak for the earlier."""

import numpy as np

from fastkf.online.guard.wild_values import DOUBTED, FILL, SOUND, WildValues, could_be_a_reading
from fastkf.online.settings import FilterSettings

_SAMPLE = 32  # distinct values
_FIRST, _FAR = 8, 10.0  # values, which come too soon to be judged; and ranges of the later ones
_PIECE = 1024  # rows


def in_hindsight(settings: FilterSettings, values: np.ndarray) -> np.ndarray:
    """The verdicts of a judge that is ready from the first row.

    It starts from the middle of each column's first distinct values, which no fill value sways.
    """
    judge = WildValues(settings)
    for column, seen in zip(judge.columns, values.T, strict=True):
        seen = seen[~np.isnan(seen)]
        seen = seen[: 1 + np.sort(np.unique(seen, return_index=True)[1])[:_SAMPLE].max(initial=0)]
        if len(distinct := np.unique(seen)) > 3:
            low, high = distinct[len(distinct) // 4], distinct[-1 - len(distinct) // 4]
            seen = seen[(seen >= low - 2 * (high - low)) & (seen <= high + 2 * (high - low))]
            moves = (moves := np.diff(seen))[moves != 0]
            column["last"], column["low"], column["high"] = seen[0], seen.min(), seen.max()
            column["rows"], column["moves"] = len(seen), len(moves)
            column["power"] = 2 * np.median(moves**2)
    verdicts = _verdicts(judge, values)
    return np.where(values == judge.columns["fill"], FILL, verdicts)


def wild_at_first(settings: FilterSettings, values: np.ndarray) -> np.ndarray:
    """The first values had nothing to be judged by. They have, when time runs backwards."""
    steps = np.nan_to_num(np.diff(np.sort(values, axis=0), axis=0))
    if len(values) > _FIRST and not (steps > steps.sum(axis=0) / 3).any() and steps.all():
        return np.zeros(values.shape, bool)  # none lies apart, and none is a constant
    verdicts = in_hindsight(settings, values[::-1])[::-1]
    sound = (verdicts == SOUND) & ~np.isnan(values)
    earlier = np.cumsum(sound, axis=0) - sound
    first = np.minimum(earlier[-1] // 2, _FIRST) * (earlier[-1] >= _FIRST)
    later = np.where(sound & (earlier >= first), values, np.nan)
    low, high = np.fmin.reduce(later), np.fmax.reduce(later)
    far = (np.fmax(low - values, values - high) > _FAR * (high - low)) & (high > low)
    passed = _verdicts(WildValues(settings), values) == SOUND
    wild = ((verdicts > DOUBTED) | far) & (earlier < _FIRST) & passed
    was_off = could_be_a_reading(values, low, high) & (wild.sum(axis=0) > _FIRST)
    return wild & ~was_off


def _verdicts(judge: WildValues, values: np.ndarray) -> np.ndarray:
    parts, done = [], 0
    while done < len(values):
        parts.append(judge.to_shift(values[done : done + _PIECE])[1])
        done += len(parts[-1])
    return np.concatenate(parts)
