"""Tell a table's header from its titles, its units and its data."""

import re
from collections import Counter
from collections.abc import Sequence

from fastkf.files.columns import fold, spellings
from fastkf.files.numbers import Numbers, is_error, marks_that_fit
from fastkf.files.rows import Row, filled_width, is_blank, is_comment
from fastkf.files.time.names import role

_STAMP = re.compile(r"\d[-/.:]\d+[-/.]\d|\d:\d\d|\d-[A-Za-z]{3}-\d")
_UNIT = re.compile(r"[(\[].*[)\]]|[^ ]*[/°%µ²³^][^ ]*|-+|deg ?[CF]?|[mk]?(s|m|g|Pa|V|A|W|bar|Hz)|")
_RUN = 3  # so many rows of data together are no part of a title


class Body:
    """What the later rows of a sample, which are surely data, say about the columns."""

    def __init__(self, rows: list[Row], numbers: Numbers) -> None:
        plain = [row for row in rows if not is_comment(row)] or rows
        self.rows, self._numbers = plain[len(plain) // 2 :][-50:], numbers
        self.width = Counter(len(row.cells) for row in self.rows).most_common(1)[0][0]
        usual = (row.cells for row in self.rows if len(row.cells) == self.width)
        self.columns = list(zip(*usual, strict=True))
        columns = dict(enumerate(self.columns))
        self.numeric = [k for k, cells in columns.items() if any(map(marks_that_fit, cells))]
        worded = (k for k, cells in columns.items() if any(map(numbers.is_text, cells)))
        self.text = [k for k in worded if not is_blank(columns[k])]
        self.stamps = [k for k in self.text if all(map(_STAMP.search, self.columns[k]))]

    def _cells(self, row: Row, columns: list[int]) -> list[str]:
        return [row.cells[k] for k in columns if k < len(row.cells)]

    def _is_word(self, cell: str) -> bool:
        return self._numbers.is_text(cell) and not is_blank([cell])

    def _is_dated(self, row: Row) -> bool | None:
        """Whether it has a time where the data do. None if that cell does not settle it."""
        for cell in self._cells(row, self.stamps[:1]):
            if self._is_word(cell):
                longest = len(self.columns[self.stamps[0]][0]) + 11
                return bool(_STAMP.search(cell)) and len(cell) <= longest
        return None

    def is_data(self, row: Row) -> bool:
        cells = self._cells(row, self.numeric)
        if is_comment(row) or len(cells) < len(self.numeric):
            return False
        if (dated := self._is_dated(row)) is not None:
            return dated
        if self.numeric[:1] == [0] and marks_that_fit(cells[0]) and len(cells) > 1:
            return True  # a count or a time, whatever went wrong beside it
        return not any(map(self._is_word, cells)) and not is_blank(cells)

    def may_head(self, row: Row) -> bool:
        """Whether it names every column of numbers, except perhaps an index in the first."""
        names = names_in(row)
        if len(names) <= max(self.numeric, default=0) or self.is_data(row):
            return False
        over = [names[k] for k in self.numeric if k or names[k]]
        if not all(over) or any(map(is_error, over)) or _holds_formats(row):
            return False
        names_time = self._is_dated(row) is False or bool(role(names[0]))
        return names_time or not any(map(marks_that_fit, over))

    def holds_units(self, row: Row) -> bool:
        """It has a word where times come later, or no number and words or dashes where they do."""
        if _holds_formats(row):
            return True
        over = [cell.strip() for cell in self._cells(row, self.numeric)]
        dated = self._is_dated(row)
        if dated or (dated is None and any(map(marks_that_fit, row.cells))):
            return False
        if dated is False:  # a word for a time: "Height", or the name of pandas' index
            return True
        worded = any(self._is_word(cell) or cell == "-" for cell in over)
        return worded and not all(map(marks_that_fit, over))


def _holds_formats(row: Row) -> bool:
    """The row below the header of a USGS RDB file: 5s, 20d, 14n."""
    return len(row.cells) > 1 and all(re.fullmatch(r"\d+[sdnSDN]", c.strip()) for c in row.cells)


def names_in(row: Row) -> list[str]:
    """Without the comment sign that NumPy and MATLAB put before a header."""
    cells = [cell.strip() for cell in row.cells]
    if cells[0] in ("#", "%") and len(cells) > 1:
        return cells[1:]
    return [cells[0].lstrip("#% "), *cells[1:]]


def by_name(rows: list[Row], names: Sequence[str], body: Body) -> tuple[int, int]:
    """How many of the names the best row has, and which row that is."""
    wanted = {name for name in spellings(names) if not re.fullmatch(r"[\d,]+", name)}
    matches = [len(wanted & set(map(fold, names_in(row)))) for row in rows]
    # A title may name a column too, so the header is the fullest such row.
    fullness = [min(filled_width(row.cells), body.width) for row in rows]
    at = max(range(len(rows)), key=lambda k: (matches[k], fullness[k]))
    return matches[at], at


def by_looks(rows: list[Row], body: Body) -> tuple[int | None, int]:
    """The row that is the header, if there is one, and the first that holds data."""
    data = [body.is_data(row) for row in rows]
    steady = next((k for k in range(len(rows)) if all(data[k : k + _RUN])), min(1, len(rows) - 1))
    if _counts_columns(rows[steady:], body.numeric):
        return steady, steady + 1
    heads = [k for k in range(steady) if body.may_head(rows[k])]
    if not heads:
        return None, data.index(True) if any(data) else steady
    repeats = Counter(tuple(row.cells) for row in rows[:steady])

    def names_time(k: int) -> bool:
        return steady - k <= _RUN + 1 and any(map(role, names_in(rows[k])))

    def merit(k: int) -> tuple[bool, ...]:
        names = names_in(rows[k])
        over = [names[column] for column in body.numeric]
        distinct = repeats[tuple(rows[k].cells)] == 1 and len(set(over)) == len(over)
        # Units stand below the names, and those of time (TS, s, yr) may look like its name.
        alike = k - 1 in heads and is_comment(rows[k - 1]) == is_comment(rows[k])
        short = len(names[0]) <= 3 or not names_time(k)
        units = alike and (all(map(_UNIT.fullmatch, over)) or (names_time(k - 1) and short))
        return not units, distinct, names_time(k)

    at = max(heads, key=lambda k: (merit(k), k))
    return at, at + 1


def _counts_columns(rows: list[Row], numeric: list[int]) -> bool:
    """Whether the first row is 0, 1, 2, …, the header that pandas gives unnamed columns."""
    if len(rows) < 2:
        return False
    first = [cell for cell in rows[0].cells if cell]
    below = (rows[1].cells[k] for k in numeric[-len(first) :] if k < len(rows[1].cells))
    fractions = not any(map(str.isdecimal, below))
    return len(first) > 1 and first == [str(k) for k in range(len(first))] and fractions
