"""Find the columns that hold a table's time, from their names and their first rows."""

import re
from collections.abc import Collection, Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from fastkf.files.time import clock, stamps
from fastkf.files.time.clock import Cells, Clock
from fastkf.files.time.names import PARTS, role
from fastkf.files.time.stamps import DAY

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


def find(
    names: Sequence[str],
    cells: Cells,
    columns: Sequence[int],
    stated: Collection[int],
    chosen: Collection[int],
) -> Clock | None:
    """The likeliest clock that moves often, or else the one that moves most.

    Of the chosen columns, only an hour or the like can be part of it.
    """
    roles, kinds = {k: role(names[k]) for k in columns}, dict[int, str]()
    for k in columns:
        usable = k not in chosen or k in stated or roles[k] in PARTS
        if usable and (kind := _kind(cells(k), "date" in kinds.values())):
            kinds[k] = kind
    found = []
    for candidate, sure in _candidates(Sample(roles, cells, kinds, stated)):
        steps = min(map(steps_of, candidate.read(cells)), key=lambda s: (-len(s), _wandering(s)))
        measured = all(k in chosen and k not in stated for k in candidate.columns)
        moving = min(np.count_nonzero(steps) / max(len(steps), 1), 0.2)
        # A column that is stated so as to be copied may be the number of a batch.
        nameless = all(kinds[k] == "number" and not roles[k] for k in candidate.columns)
        if sure or (not (nameless and moving < 0.2) and _wandering(steps) < 0.2):
            found += [(moving, candidate)] * (not measured)
    return max(found, key=lambda pair: pair[0])[1] if found else None


def _kind(cells: list[str], after_date: bool) -> str | None:
    filled = [cell for cell in cells if re.search(r"\d", cell)]
    if not (some := filled[:: len(filled) // 40 + 1]) or len(filled) < len(cells) / 10:
        return None
    if np.isnan(stamps.numbers(some)).mean() < 0.2:
        return "number"
    dotted = all(map(stamps.DOTTED_CLOCK.fullmatch, some))  # 10.03.04 may be either
    if np.mean(list(map(stamps.looks_dated, some))) > 0.5 and not (dotted and after_date):
        times = np.fmin(*stamps.dates(some, ambiguous=True)[[0, -1]])
        dummy = (abs(times / DAY + 25568) < 3).all()  # a spreadsheet's day 0, before a time of day
        if np.isfinite(times).mean() >= (1 if dotted else 0.5) and not dummy:
            return "date"
    return "clock" if np.isnan(stamps.clocks(some)).mean() < 0.2 else None


def _wandering(steps: np.ndarray) -> float:
    """The share of moves that go the less usual way. One such move is no wandering."""
    contrary = min(int((steps > 0).sum()), int((steps < 0).sum()))
    return max(contrary - 1, 0) / max(int((steps != 0).sum()), 1)


def even_step(values: np.ndarray, tolerance: float = 0.25) -> float:
    """The step that the values mostly take, or 0 if there is none."""
    moves = (steps := steps_of(values))[steps != 0]
    if len(moves) < max(3, len(steps) / 5):
        return 0.0
    usual = float(np.median(moves))
    return usual if (abs(moves - usual) <= tolerance * abs(usual)).mean() >= 0.8 else 0.0


def _candidates(sample: Sample) -> Iterator[tuple[Clock, bool]]:
    """The likeliest first, each with whether it is surely time, even if it is in no order."""
    dates = {k: clock.of_dates(k, sample.cells(k)) for k in sample.of_kind("date")}
    yield from ((_refined(dates[k], sample), True) for k in dates if sample.is_sure(k))
    parts = named_parts(sample)
    if len(parts := parts if {"year", "day"} <= parts.keys() else bare_parts(sample) or parts) > 1:
        yield _refined(clock.of_parts(parts), sample), {"year", "day"} <= parts.keys()
    timers = sorted(sample.numeric("time"), key=lambda k: _restarts(sample.values(k)))
    for k in dict.fromkeys([*sample.numeric("stated"), *sample.numeric("date"), *timers]):
        values = sample.values(k)  # if they wander, they are shuffled times or else durations
        if sample.roles[k] == "time" and (days := sample.numeric("day")):
            yield _refined(clock.of_numbers(days[0], sample.values(days[0]), "day"), sample), False
        sure = _is_shuffled(values) or _are_dates(values, 1e7)
        yield _refined(clock.of_numbers(k, values, sample.roles[k]), sample), sure
    yield from ((_refined(dates[k], sample), False) for k in dates if not sample.is_sure(k))
    for k in sample.of_kind("clock"):
        if sample.is_sure(k) or even_step(stamps.clocks(sample.cells(k))):
            yield clock.of_clock_times(k), True
    for k in sample.of_kind("number"):
        values = sample.values(k)
        if sample.roles[k]:  # but t may be a temperature, and step an input
            fits = even_step(values) or _are_dates(values, 1e7)
            fits = fits or (sample.roles[k] == "day" and even_step(np.unique(values)))
        elif _are_dates(values, 1e7):  # a meter may read as much, but not in such even steps
            fits = even_step(np.unique(values)) or k == 0 or _are_dates(values, 1e14)
            fits = fits or not np.isnan(stamps.packed_date(values)).any()
        else:
            fits = k == 0 and _are_dates(values, 0) and even_step(values, 0.01)
        if fits:
            sure = _is_shuffled(values) or (bool(sample.roles[k]) and _are_dates(values, 1e7))
            yield _refined(clock.of_numbers(k, values, sample.roles[k]), sample), sure


def _restarts(values: np.ndarray) -> bool:
    """Whether a timer goes both ways, and comes back to 0 more than once."""
    steps = steps_of(values)
    return bool((steps > 0).any() and (steps < 0).any() and (values == 0).sum() > 1)


def _is_shuffled(values: np.ndarray) -> bool:
    """Whether they are evenly spaced times, in whatever order."""
    return len(set(values)) == len(values) and bool(even_step(np.sort(values), 0.01))


def _are_dates(values: np.ndarray, least: float) -> bool:
    known = values[~np.isnan(values)]
    ways = (stamps.instants, stamps.packed_date)
    return known.min() > least and any(not np.isnan(way(known)).any() for way in ways)


def _refined(coarse: Clock, sample: Sample) -> Clock:
    """With the columns that tell apart the rows of one day, or of one second."""
    first = coarse.read(sample.cells)
    if steps_of(first[0]).all():
        return coarse
    free = sample._replace(kinds={k: v for k, v in sample.kinds.items() if k not in coarse.columns})
    counted = coarse.columns.keys() <= set(sample.numeric("date", "day", "stated"))
    known = np.nan_to_num(first)
    days = [way for way, times in enumerate(known) if times.any() and not (times % DAY).any()]
    unit = 1.0
    if not days and counted and not (known[0] % 1).any():
        days, unit = [0], DAY
    if days and (clocks := free.of_kind("clock")):
        return clock.joined(coarse, days, unit, clock.of_clock_times(clocks[0]))
    if days and (parts := named_parts(free, "hour")):
        return clock.joined(coarse, days, unit, clock.of_parts(parts))
    if days and (numeric := free.numeric("time", "stated")):
        return clock.joined(coarse, days, unit, clock.of_numbers_within_a_day(numeric[0]))
    if parts := named_parts(free, "millisecond"):
        return clock.joined(coarse, list(range(len(first))), 1, clock.of_parts(parts))
    return coarse
