"""The steps of a regular series that have no row.

Nights, weekends and other times at which the file never has a row are no steps at all.
"""

import itertools
from collections import Counter
from collections.abc import Callable, Iterator

import numpy as np

from fastkf.files.columns import Chunk
from fastkf.files.time.stamps import DAY

Known = Callable[[], Iterator[tuple[np.ndarray, np.ndarray]]]
"""Gives lots of rows with their times, rising. Each starts with the last of the one before."""

_JITTER = 1 / 3  # steps
_REGULAR = 0.85  # the share of the rows that must be whole steps apart, but for jitter
_SLOTS = 7 * 24 * 60  # the most in a day or a week
_TURNS = 2.5  # days or weeks, from which a time that never has a row is taken to be closed
_HABIT = 3  # pauses of one length


class Grid:
    """`usual` is roughly the step."""

    def __init__(self, known: Known, usual: float, rows: int) -> None:
        self._known = known
        total = count = 0.0
        for _, times in known():
            steps = (steps := np.diff(times))[np.rint(steps / usual) == 1]
            total, count = total + steps.sum(), count + len(steps)
        self._step = total / count if count else usual
        self._closed = self._calendar(7 * DAY, rows) or self._calendar(DAY, rows)
        lengths, whole, steps = Counter[int](), 0, 0
        for _, absent, even in self._pauses():
            lengths.update(absent[absent > 0].tolist())
            whole, steps = whole + even.sum(), steps + len(even)
        self._filled = {}
        if whole >= _REGULAR * steps:
            self._filled = self._to_fill(lengths, rows)
        self.absent = sum(self._filled[n] * lengths[n] for n in self._filled)
        """Steps that are run with no row."""
        self.skipped = sum(lengths[n] for n in lengths if n >= 3 and self._filled.get(n) != n)
        """Pauses of three steps or more that are not run in full."""

    def marked(self, chunks: Iterator[Chunk]) -> Iterator[Chunk]:
        """With the steps that are absent before each row."""
        lots = (
            zip(rows[n > 0].tolist(), n[n > 0].tolist(), strict=True)
            for rows, n, _ in self._pauses()
        )
        pauses, first = itertools.chain.from_iterable(lots), 0
        pause = next(pauses, None)
        for chunk in chunks:
            while pause and pause[0] < first + len(chunk.places):
                chunk.absent[pause[0] - first], pause = (
                    self._filled.get(pause[1], 0),
                    next(pauses, None),
                )
            first += len(chunk.places)
            yield chunk

    def _calendar(self, period: float, rows: int) -> Callable[[np.ndarray], np.ndarray] | None:
        """If the file spans enough such periods: gives the closed time before any times."""
        if (slots := min(round(period / self._step), _SLOTS)) < 2:
            return None
        origin, width = next(self._known())[1][0], period / slots

        def slot(times: np.ndarray) -> np.ndarray:
            return np.rint((times - origin) / width).astype(np.int64)

        open_ = np.zeros(slots, bool)
        for _, times in self._known():
            open_[slot(times) % slots] = True
        if rows * self._step < _TURNS * open_.sum() * width or times[-1] - origin < 2 * period:
            return None
        closed = np.cumsum(~open_) * width
        return lambda times: slot(times) // slots * closed[-1] + closed[slot(times) % slots]

    def _pauses(self) -> Iterator[tuple[np.ndarray, np.ndarray, np.ndarray]]:
        """Rows, the steps that are absent before each, and whether it is whole steps on."""
        for rows, times in self._known():
            steps = np.diff(times - self._closed(times) if self._closed else times) / self._step
            whole = np.rint(np.clip(steps, 0, 2**50))
            even = (whole > 0) & ((np.abs(steps - whole) < _JITTER) | (whole > 3))
            yield rows[1:], even * (whole.astype(np.int64) - np.diff(rows)), even

    def _to_fill(self, lengths: Counter[int], rows: int) -> dict[int, int]:
        """By a pause's length, the steps that are run for it. They never outnumber the rows.

        One that is too long for that loses whole weeks or days, so that cycles keep their phase.
        Without a calendar, a length that is commoner than one step is the file's habit.
        """
        habits = {n for n, count in lengths.items() if count >= _HABIT and count > lengths[1]}
        sizes = {n: lengths[n] for n in lengths if self._closed or n not in habits}
        most = rows
        while sum(min(n, most) * count for n, count in sizes.items()) > rows:
            most //= 2
        periods = (round(period / self._step) for period in (7 * DAY, DAY))
        period = next((period for period in periods if 0 < period <= most), 1)
        return {n: n if n <= most else n % period for n in sizes}
