"""A table's first rows, and the runs of year, month, day and so on among their columns."""

from collections.abc import Collection, Mapping
from typing import NamedTuple

import numpy as np

from fastkf.files.time import clock, stamps
from fastkf.files.time.clock import Cells
from fastkf.files.time.names import PARTS

_LARGEST = dict(zip(PARTS, (2200, 12, np.inf, 2400, 59, 61, 999), strict=True))
_BARE_RANGES = {"year": (1800, 2200), "month": (1, 12), "day": (1, 31), "hour": (0, 24)}


class Sample(NamedTuple):
    roles: Mapping[int, str | None]
    cells: Cells
    kinds: Mapping[int, str]  # "date", "clock" or "number"
    stated: Collection[int]  # the user or the format says that these are time

    def values(self, k: int) -> np.ndarray:
        return stamps.numbers(self.cells(k))

    def numeric(self, *roles: str) -> list[int]:
        """Those that have one of the roles by name, where "stated" counts as one."""
        found = (k for k, kind in self.kinds.items() if kind == "number")
        stated = self.stated if "stated" in roles else ()
        return [k for k in found if self.roles[k] in roles or k in stated]

    def is_sure(self, k: int) -> bool:
        """Whether dates in this column are the rows' own, and not a due date or a birthday."""
        return k in self.stated or k == 0 or self.roles[k] is not None

    def of_kind(self, kind: str) -> list[int]:
        found = (k for k in self.kinds if self.kinds[k] == kind)
        return sorted(found, key=lambda k: not self.is_sure(k))


def steps_of(times: np.ndarray) -> np.ndarray:
    return np.diff(times[~np.isnan(times)])


def named_parts(sample: Sample, start: str | None = None) -> dict[str, int]:
    """An unbroken run of parts, so that a daily minimum is not taken for the minute."""
    columns = {part: sample.numeric(part) for part in PARTS}
    beside_day = (k for k in columns["minute"] if {k - 1, k + 1} & {*columns["day"]})
    columns["month"] += [k for k in beside_day if k - 1 not in columns["hour"]]  # MM, not mm
    parts: dict[str, int] = {}
    for part in PARTS[PARTS.index(start) if start else 0 :]:
        for k in (k for k in columns[part] if k not in parts.values()):
            values = np.nan_to_num(sample.values(k))
            whole = part in ("day", "hour", "second") or not (values % 1).any()
            if whole and values.min() >= 0 and values.max() <= _LARGEST[part]:
                parts.setdefault(part, k)
        if part not in parts and (start or (parts and part != "month")):  # a day of the year
            break
    return parts


def bare_parts(sample: Sample) -> dict[str, int]:
    """A year, a month and a day side by side, and after them as many more as tell rows apart."""
    for first in sample.kinds:
        parts: dict[str, int] = {}
        for k, part in enumerate(PARTS[:-1], first):
            if sample.kinds.get(k) != "number":
                break
            values, (low, high) = sample.values(k), _BARE_RANGES.get(part, (0, 60))
            whole = part == "second" or not (values % 1).any()
            if not (whole and low <= values.min() and values.max() <= high):
                break
            parts[part] = k
            if len(parts) > 2 and steps_of(clock.of_parts(parts).read(sample.cells)[0]).all():
                break
        if len(parts) > 2:
            return parts
    return {}
