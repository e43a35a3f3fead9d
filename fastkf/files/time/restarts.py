"""A time that starts again: in the next of several series, or at the next step of one test."""

import re
from collections.abc import Callable

import numpy as np

from fastkf.files.columns import RawChunk, Table, fold
from fastkf.files.time import mixed, search, stamps
from fastkf.files.time.clock import Clock
from fastkf.files.time.names import role

_SERIES = re.compile(
    r"(series|unit|engine|item|product|sku|store|ticker|symbol|country|region|city|subject|patient"
    r"|machine|run|trial|name|key|group|rep|replicate|well|cell|experiment)s?"
    r" ?(name|no|nr|number|code)?"
)
_STAGE = re.compile(
    r"step|cycle|stage|phase|mode|state|status|segment|day|week|month|quarter|shift"
)
_ROW_NUMBER = re.compile(r"(unnamed.*|index|row|level 0)?")
_LEAST = 3  # rows of a series
_OPENING = 20  # rows, which show whether a column counts on


class Stacked:
    """Refuses series that follow each other: a key changes just where the time goes far back.

    With no clock, any column that counts on, or has a new label in each row, stands in for it.
    """

    def __init__(
        self, table: Table, first: RawChunk, clock: Clock | None, others: list[int]
    ) -> None:
        self._table, self._clock = table, clock
        sure = clock is not None and not clock.partial
        self._runs: dict[int, tuple[str, np.ndarray]] = {}  # a key's value, and its ends in time
        self._keys = [k for k in others if _is_key(table.header[k], first.cells(k), sure)]
        stand_ins = (_stand_in(table, first, k) for k in others if self._keys and not clock)
        self._counts = list(filter(None, stand_ins))

    def passed(self, raw: RawChunk) -> RawChunk:
        if not self._keys or not (self._clock or self._counts):
            return raw
        times = self._clock.read(raw.cells) if self._clock else [read(raw) for read in self._counts]
        agree, times = np.all if self._clock else np.any, np.transpose(times)
        for k in self._keys:
            keys = np.array(raw.cells(k), object)
            starts = np.flatnonzero(np.r_[True, keys[1:] != keys[:-1]])
            for start, stop in zip(starts, [*starts[1:], len(keys)], strict=True):
                key, ends = self._runs.get(k, (None, times[[0, 0]]))
                if key is not None and key != keys[start] and keys[start] and key:
                    span, back = ends[1] - ends[0], ends[1] - times[start]
                    read = ~np.isnan(span + back)
                    if read.any() and agree((span * back > span * span / 2)[read]):
                        evidence = f"has another '{self._table.header[k] or k}', and starts again"
                        raise mixed.refusal(self._table, raw, int(start), evidence)
                began = ends[0] if key == keys[start] else times[start]
                self._runs[k] = keys[start], np.array([began, times[stop - 1]])
        return raw


def _read(raw: RawChunk, k: int) -> np.ndarray:
    return stamps.numbers(raw.cells(k))


def _stand_in(table: Table, first: RawChunk, k: int) -> Callable[[RawChunk], np.ndarray] | None:
    """Labels such as 2021-W01 count in the order in which they first come."""
    numbers, opening = _read(first, k), first.cells(k)[:_OPENING]
    rising = role(table.header[k]) and (np.diff(numbers[:_OPENING]) > 0).all()
    if rising or search.even_step(numbers, 0.01):
        return lambda raw: _read(raw, k)
    labelled = np.isnan(numbers).all() and all(re.search(r"\d", cell) for cell in opening)
    if not labelled or len(set(opening)) < _OPENING:
        return None
    ranks = {label: rank for rank, label in enumerate(dict.fromkeys(first.cells(k)))}
    return lambda raw: np.array([ranks.get(cell, len(ranks)) for cell in raw.cells(k)], float)


def _is_key(name: str, cells: list[str], any_words: bool) -> bool:
    """It keeps its value for a while, and is named like a key or holds words."""
    if role(name) or _STAGE.search(fold(name)) or len(set(cells)) > len(cells) / _LEAST:
        return False
    if mixed.KEY.fullmatch(fold(name)) or _SERIES.fullmatch(fold(name)):
        return True
    return any_words and all(re.match(r"[^\W\d]", cell) for cell in cells[:50])


class Counters:
    """The columns that count on through the whole file, other than mere numbers of its rows."""

    def __init__(self, table: Table, first: RawChunk, others: list[int]) -> None:
        named = [k for k in others if not _ROW_NUMBER.fullmatch(fold(table.header[k]))]
        self._header, self._last = table.header, {k: np.empty(0) for k in named}
        self._signs = {k: np.sign(np.diff(_read(first, k)[:2]).sum()) for k in named}

    def add(self, raw: RawChunk) -> None:
        for k, last in list(self._last.items()):
            values = np.r_[last, _read(raw, k)]
            steps = np.diff(values) * self._signs[k]
            if (steps >= 0).all() and (steps > 0).sum() >= 0.9 * len(steps) - 1:
                self._last[k] = values[-1:]
            else:
                del self._last[k]

    def name(self, backwards: bool) -> str | None:
        sign = -1 if backwards else 1
        return next((self._header[k] for k in self._last if self._signs[k] == sign), None)
