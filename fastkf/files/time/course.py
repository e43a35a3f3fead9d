"""Which way a whole column of times runs, and where it does not."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, field

import numpy as np

from fastkf.files.time.clock import Clock
from fastkf.files.time.stamps import DAY

LONG = 3  # a pause is more than this many of the usual step

_HOUR = 3600


@dataclass
class Occurrences:
    """Steps of one sort: how many, and the two rows of the first or the largest."""

    count: int = 0
    rows: tuple[int, int] = (0, 0)
    size: float = 0.0

    def add(self, which: np.ndarray, rows: np.ndarray, sizes: np.ndarray | None = None) -> None:
        if len(found := np.flatnonzero(which)):
            k = found[0 if sizes is None else sizes[found].argmax()]
            if not self.count or (sizes is not None and sizes[k] > self.size):
                self.rows = int(rows[k]), int(rows[k + 1])
                self.size = 0.0 if sizes is None else float(sizes[k])
            self.count += len(found)


@dataclass
class Course:
    backwards: bool = False
    steps: int = 0  # between the times that can be read
    usual: float = 1.0  # step
    uneven: int = 0  # steps that are not about that
    repeats: Occurrences = field(default_factory=Occurrences)
    pauses: Occurrences = field(default_factory=Occurrences)  # sizes are in usual steps
    set_back: Occurrences = field(default_factory=Occurrences)  # the clocks went back an hour
    wraps: Occurrences = field(
        default_factory=Occurrences
    )  # past midnight, or the end of another period
    restarts: Occurrences = field(
        default_factory=Occurrences
    )  # a step back that may be to a later day
    faults: Occurrences = field(default_factory=Occurrences)
    resets: int = 0  # faults that go back to about 0

    def demerit(self) -> tuple[int, ...]:
        """The right way to read a column is the one that makes the most sense of it."""
        disorder = self.faults.count + self.restarts.count
        return (
            -self.steps,
            disorder,
            self.pauses.count + self.wraps.count,
            self.uneven,
            self.backwards,
        )


def course(chunks: Callable[[], Iterable[np.ndarray]], clock: Clock) -> Course:
    """Goes through the times twice: for their direction and usual step, and then for faults."""
    up = down = 0
    medians, ends = list[float](), list[float]()
    for _, times in known(chunks()):
        steps = np.diff(times)
        up, down = up + int((steps > 0).sum()), down + int((steps < 0).sum())
        medians += [np.quantile(abs(steps[steps != 0]), 0.5, method="lower")] if steps.any() else []
        ends = [ends[0] if ends else times[0], times[-1]]
    found = Course(backwards=down > 1.5 * up, usual=float(np.median(medians or [1])))
    usual, sign = found.usual, -1 if found.backwards else 1
    for rows, times in known(chunks()):
        steps, earlier = sign * np.diff(times), times[1:] if found.backwards else times[:-1]
        back = steps <= -usual / 2  # less is a logger's clock being put right
        set_back = back & _is_set_back(earlier, steps, usual)
        wraps = back & _is_wrap(earlier, steps, usual, clock.periods)
        found.steps += len(steps)
        found.uneven += int((np.rint(steps / usual) != 1).sum())
        found.repeats.add((steps <= 0) & ~back, rows)
        found.pauses.add(steps > 1.001 * LONG * usual, rows, steps / usual)
        found.set_back.add(set_back, rows)
        found.wraps.add(wraps, rows)
        (found.restarts if clock.partial else found.faults).add(back & ~set_back & ~wraps, rows)
        landed = earlier + steps
        at_zero = (landed >= 0) & (landed <= np.maximum(LONG * usual, earlier / 20))
        found.resets += int((back & ~set_back & ~wraps & at_zero).sum())
    if found.restarts.count == 1 and 0 < sign * (ends[0] - ends[1]) <= LONG * usual:
        found.faults, found.restarts = found.restarts, Occurrences()  # it ends just where it began
    return found


def known(chunks: Iterable[np.ndarray]) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """The rows with a time, and those times. Each lot starts with the last of the one before."""
    rows, times = np.empty(0, int), np.empty(0)
    first = 0
    for chunk in chunks:
        known = np.flatnonzero(~np.isnan(chunk))
        rows, times = np.r_[rows[-1:], first + known], np.r_[times[-1:], chunk[known]]
        first += len(chunk)
        if len(times) > 1:
            yield rows, times


def _is_wrap(
    before: np.ndarray, steps: np.ndarray, usual: float, periods: tuple[float, ...]
) -> np.ndarray:
    """An ordinary step less one period, at the end of that period."""

    def less(period: float) -> np.ndarray:
        return (steps + period > 0) & (steps + period <= min(LONG * usual, period / 2))

    wraps = less(DAY / 2) & (before % DAY // _HOUR == 12)  # 12:59 and then 1:00, without PM
    for period in periods:  # months and longer are counted from some year, not from 0
        wraps |= less(period) & ((before <= period) | (period > 7 * DAY))
    return wraps


def _is_set_back(before: np.ndarray, steps: np.ndarray, usual: float) -> np.ndarray:
    """The end of summer time: at a full hour of the night, an ordinary step less one hour."""
    passed, to_hour = steps + _HOUR, -before % _HOUR
    night = ((before + to_hour) // _HOUR + 1) % 24 <= 5  # from 23:00 to 4:00
    dated = before > 1e8
    return dated & night & (passed > 0) & (passed <= 10 * usual) & (to_hour <= passed)
