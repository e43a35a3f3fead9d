"""Values that stand so far from the rest of their column that they may mark a missing one."""

import re
from typing import Any, NamedTuple

import numpy as np

_KEPT = 8  # distinct values at each end of a column
_MARKER = re.compile(r"-?(9{2,}0?(\.9*)?|9{3,}8|([1-8])\3{3,}|3276[78]|65535|1e\+\d+)|-[12]0{2,}")


class Suspect(NamedTuple):
    column: int
    value: float
    place: int  # its first line or row
    rows: int
    low: float  # the range of the rest
    high: float


class Extremes:
    """Keeps each column's few lowest and highest values, so memory does not grow."""

    def __init__(self, columns: int) -> None:
        self._seen: list[dict[float, tuple[int, int]]] = [{} for _ in range(columns)]
        self.counts = np.zeros(columns, np.int64)

    def add(self, values: np.ndarray, places: np.ndarray) -> None:
        for k, seen in enumerate(self._seen):
            known = ~np.isnan(values[:, k])
            found = np.unique(values[known, k], return_index=True, return_counts=True)
            distinct, first, counts = found
            for j in _ends(list(range(len(distinct)))):
                place, count = seen.get(distinct[j], (int(places[known][first[j]]), 0))
                seen[float(distinct[j])] = place, count + int(counts[j])
            self._seen[k] = {value: seen[value] for value in _ends(sorted(seen))}
            self.counts[k] += known.sum()

    def suspects(self) -> list[Suspect]:
        found = []
        for k, seen in enumerate(self._seen):
            ordered = sorted(seen)
            low, high = (self._apart(k, side) for side in (ordered, ordered[::-1]))
            if rest := [value for value in ordered if value not in low + high]:
                found += [Suspect(k, v, *seen[v], rest[0], rest[-1]) for v in low[:1] + high[:1]]
        return found

    def _apart(self, column: int, inwards: list[float]) -> list[float]:
        """Those at one end, far from the rest. A level that is common is an idle plant's."""
        apart: list[float] = []
        rows, markers = 0, True  # of the values so far
        for j, value in enumerate(inwards[: min(_KEPT, len(inwards)) - 1]):
            rest = inwards[j + 1 :]
            far = rest[-1 - min(_KEPT - 1, len(rest) // 3)]  # the other end may have markers too
            distance, spread = abs(value - rest[0]), abs(far - rest[0])
            rows += self._seen[column][value][1]
            markers &= bool(_MARKER.fullmatch(f"{value:.7g}"))
            rare = rows <= max(1, self.counts[column] / 50) and len(rest) > _KEPT
            marked = markers and distance > spread / 2 and (len(rest) > 2 or abs(value) > 200)
            if marked or (rare and distance > 5 * spread):
                apart = inwards[: j + 1]
        return apart


def _ends(ordered: list[Any]) -> list[Any]:
    return ordered[:_KEPT] + ordered[_KEPT:][-_KEPT:]
