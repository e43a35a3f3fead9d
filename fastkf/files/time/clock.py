"""Clocks: columns that together give a time, and the ways in which they may be read."""

import functools
import re
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from fastkf.files.time import stamps
from fastkf.files.time.stamps import DAY

Cells = Callable[[int], list[str]]

_SECONDS = {"day": DAY, "hour": 3600, "minute": 60, "second": 1, "millisecond": 1e-3}
_YEARS = (365 * DAY, 366 * DAY)
_CENTURIES = (36524 * DAY, 36525 * DAY)  # for years of two digits
_CYCLES = {"month": (12,), "day": (7, 28, 29, 30, 31, 365, 366), "minute": (60,), "second": (60,)}
_DAYS = ("%y%m%d", "%d%m%y", "%m%d%y", "%d%m%Y", "%m%d%Y", "%Y%j")
_ANY_CYCLE = (1, 24, 1440, DAY, 7 * DAY, 2**32)  # a day in four units, a GPS week, a counter


class Clock(NamedTuple):
    columns: dict[int, str]  # with the part of the time that each holds
    read: Callable[[Cells], np.ndarray]  # (way to read them, row)
    periods: tuple[float, ...] = ()  # after which it may start again
    partial: bool = False  # it lacks the date or the year, so any step back may be to a new one


def of_dates(k: int, cells: list[str]) -> Clock:
    cell = next(filter(stamps.looks_dated, cells))
    ambiguous, partial = not re.match(r"\d{4}", cell), stamps.lacks_year(cell)
    periods = _YEARS if partial else _CENTURIES * ambiguous
    return Clock({k: "date"}, lambda cells: stamps.dates(cells(k), ambiguous), periods, partial)


def of_clock_times(k: int) -> Clock:
    """The periods are those of 23:59, and of minutes and seconds, 59:59."""
    periods = (DAY, 60 * 3600.0)
    return Clock({k: "time"}, lambda cells: stamps.clocks(cells(k))[None], periods, True)


def of_numbers(k: int, first: np.ndarray, part: str | None = None) -> Clock:
    """As they are, and in each other way that suits the `first` of them."""
    ways: list[Callable[[np.ndarray], np.ndarray]] = [stamps.packed_date, stamps.instants]
    ways += [stamps.packed_clock, lambda values: stamps.packed_clock(100 * values)]
    ways += [functools.partial(stamps.packed_day, form=form) for form in _DAYS * (part == "date")]
    ways = [way for way in ways if not np.isnan(way(first[~np.isnan(first)])).any()]

    def read(cells: Cells) -> np.ndarray:
        values = stamps.numbers(cells(k))
        return np.array([values, *(way(values) for way in ways), stamps.numbers(cells(k), True)])

    return Clock({k: "time"}, read, _CYCLES.get(part or "", ()) + _ANY_CYCLE)


def of_numbers_within_a_day(k: int) -> Clock:
    def read(cells: Cells) -> np.ndarray:
        values = stamps.numbers(cells(k))
        # hhmm, hhmmss and hh.mm; then seconds, milliseconds, minutes, hours and days
        packed = [stamps.packed_clock(np.round(values * size, 3)) for size in (100, 1, 10_000)]
        sized = [np.where(values <= DAY / size, values * size, np.nan) for size in (60, 3600, DAY)]
        return np.array([*packed, values, values / 1000, *sized])

    return Clock({k: "time"}, read)


def of_parts(parts: dict[str, int]) -> Clock:
    """A column for each of the year, the month and so on, the largest first."""

    def read(cells: Cells) -> np.ndarray:
        values = {part: stamps.numbers(cells(k)) for part, k in parts.items()}
        one = np.ones_like(next(iter(values.values())))
        total = sum((values[part] * _SECONDS[part] for part in parts if part in _SECONDS), 0 * one)
        if "year" in parts or "month" in parts:
            month = stamps.calendar(values.get("year", 2000 * one), values.get("month", one))
            total += month - DAY * ("day" in parts)
        if "hour" not in parts or "minute" in parts:
            return total[None]
        packed = stamps.packed_clock(100 * values["hour"]) - 3600 * values["hour"]  # hhmm
        return np.array([total, total + packed])

    largest = next(iter(parts))
    cycles = (24,) if largest == "hour" else _CYCLES.get(largest, ())
    long = {"year": _CENTURIES, "month": _YEARS}
    periods = long.get(largest) or tuple(n * _SECONDS[largest] for n in cycles)
    return Clock({k: part for part, k in parts.items()}, read, periods)


def joined(coarse: Clock, ways: list[int], unit: float, fine: Clock) -> Clock:
    """Those ways to read `coarse`, in units of so many seconds, each with every way for `fine`."""

    def read(cells: Cells) -> np.ndarray:
        within = fine.read(cells)
        closing = np.where(within[0] == 0, DAY, within[0])  # some loggers end the day with 0:00
        total = unit * coarse.read(cells)[ways, None] + np.vstack([within, closing])
        return total.reshape(-1, within.shape[1])

    periods = tuple(unit * period for period in coarse.periods)
    return Clock(coarse.columns | fine.columns, read, periods, coarse.partial)
