"""Numbers as people write them: either decimal mark, thousands separators, words for missing."""

import itertools
import math
import re
from collections.abc import Iterable, Sequence

import numpy as np

from fastkf.common.errors import InputError, shorten

_MISSING = {"", "na", "n/a", "#n/a", "<na>", "nan", "-nan", "null", "none", "?", "-", "--"}
_TIDY = str.maketrans({"−": "-", "’": "'"} | dict.fromkeys("\xa0\u2009\u202f", " "))


def _pattern(mark: str, other: str) -> re.Pattern[str]:
    whole = rf"([1-9]\d{{0,2}}([{other} ']\d{{3}})+|\d+)"
    return re.compile(rf"[+-]?({whole}([{mark}]\d*)?|[{mark}]\d+)([eE][+-]?\d+)?", re.ASCII)


_PATTERNS = {".": _pattern(".", ","), ",": _pattern(",", ".")}


class Stored(str):
    """A cell that its file holds as a number, so that there is no doubt about its mark."""


def is_error(cell: str) -> bool:
    """What a spreadsheet shows for a formula that failed, such as #DIV/0!."""
    return bool(re.fullmatch(r"#[A-Z/0]+[!?]|#N/A|#NV", cell.strip()))


def marks_that_fit(cell: str) -> set[str]:
    """The decimal marks under which this is a number."""
    cell = cell.translate(_TIDY).strip()
    return {mark for mark, pattern in _PATTERNS.items() if pattern.fullmatch(cell)}


def marker(word: str, mark: str | None = None) -> float | None:
    """The number that a word for a missing value is, if it is one."""
    word = word.translate(_TIDY).replace("–", "-").strip()
    if not (fits := marks_that_fit(word)):
        return None
    if mark not in fits:
        mark = "," if "," in fits and ("," in word or "." not in fits) else "."
    return float(re.sub(rf"[^\d{mark}eE+-]", "", word).replace(mark, "."))


class Numbers:
    def __init__(self, missing: Sequence[str], decimal: str | None) -> None:
        if decimal not in (None, *_PATTERNS):
            raise InputError(f"--decimal is {decimal!r}. Give '.' or ','.")
        self._words = _MISSING | {word.strip().lower() for word in missing}
        self.markers = [x for word in missing if (x := marker(word, decimal)) is not None]
        self._mark = decimal

    def is_missing(self, cell: str) -> bool:
        known = cell.strip().lower() in self._words or cell.strip() == "MM"  # NDBC's; not mm
        return known or (cell.startswith("#") and is_error(cell))

    def is_text(self, cell: str) -> bool:
        return not (self.is_missing(cell) or marks_that_fit(cell))

    def table(
        self, columns: list[list[str]], names: Sequence[str], places: np.ndarray, place: str
    ) -> np.ndarray:
        """(row, column), with NaN where a value is missing."""
        stored = np.full((len(places), len(columns)), np.nan)
        for k, cells in enumerate(columns):
            if Stored in set(map(type, cells)):
                stored[:, k] = [cell if type(cell) is Stored else "nan" for cell in cells]
                columns[k] = ["" if type(cell) is Stored else cell for cell in cells]
        self._settle_mark(itertools.chain(*columns))
        pairs = zip(columns, names, strict=True)
        parsed = np.stack([self._parse(cells, name, places, place) for cells, name in pairs], 1)
        values = np.where(np.isnan(stored), parsed, stored)
        values[np.isin(values, self.markers) | np.isinf(values)] = np.nan
        return values

    def _settle_mark(self, cells: Iterable[str]) -> None:
        """Choose the file's decimal mark, at the first cells that have a mark in them."""
        if self._mark:
            return
        cells = [cell for cell in cells if marks_that_fit(cell)]
        marked = [cell for cell in cells if "." in cell or "," in cell]
        if sure := [fits.pop() for fits in map(marks_that_fit, marked) if len(fits) == 1]:
            self._mark = max(_PATTERNS, key=sure.count)
        elif marked:  # all are like 1,234
            self._mark = "," if "," in marked[0] else "."
            hundreds = any(re.fullmatch(r"\s*[+-]?[1-9]\d\d\s*", cell) for cell in cells)
            if self._mark == "," or (hundreds and not self.markers):
                raise InputError(
                    f"{shorten(marked[0])} may have a decimal mark or a thousands separator. "
                    "Give the decimal mark with --decimal."
                )

    def _parse(self, cells: Sequence[str], name: str, places: np.ndarray, place: str) -> np.ndarray:
        mark, other = (",", ".") if self._mark == "," else (".", ",")
        try:  # the usual case, at C speed
            if other in (joined := "\n".join(cells)) or "_" in joined:
                raise ValueError
            plain = joined.replace(mark, ".").split("\n")
            values = np.array([cell or "nan" for cell in plain], float).reshape(len(cells))
        except ValueError:
            values = np.array([self._one(cell, mark, other) for cell in cells])
        for row in np.flatnonzero(np.isinf(values)).tolist():
            if not self.is_missing(cells[row]):
                remedy = "Correct it, or if it marks a missing value, give it with --missing."
                if marks_that_fit(cells[row]) == {other}:
                    remedy = (
                        f"The other numbers have the decimal mark '{mark}': use one throughout."
                    )
                raise InputError(
                    f"{place.title()} {places[row]:,} has {shorten(cells[row])} in column "
                    f"'{name}', which is not a finite number. {remedy}"
                )
        return values

    def _one(self, cell: str, mark: str, other: str) -> float:
        """Infinity for what is no number."""
        if self.is_missing(cell):
            return math.nan
        cell = cell.translate(_TIDY).strip()
        if not _PATTERNS[mark].fullmatch(cell):
            return math.inf
        return float(re.sub(f"[{other} ']", "", cell).replace(mark, "."))
