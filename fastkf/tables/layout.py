"""Work out a text table's separator, header and first row from its opening lines."""

import csv
import re
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple

from fastkf.common.errors import InputError
from fastkf.tables.columns import fold
from fastkf.tables.numbers import Numbers, marks_that_fit

_SEPARATORS = ("\t", ";", "|", ",", " ")  # a space stands for any run of white space
_BLANK = " \t\r\n,;|\x1a\xa0\ufeff"
_WORD = re.compile(r'"([^"]*)"|(\S+)')


class Row(NamedTuple):
    line: int
    cells: list[str]


class Layout(NamedTuple):
    separator: str
    header: list[str]  # blank where a column has no name
    first_line: int  # of the data


def is_blank(cells: Iterable[str]) -> bool:
    """Stray separators of any kind count as nothing."""
    return not "".join(cells).strip(_BLANK)


def split(lines: Iterable[str], separator: str) -> Iterator[Row]:
    """The rows that have something in them."""
    rows: Iterator[Row]
    if separator == " ":
        words = ([quoted or bare for quoted, bare in _WORD.findall(line)] for line in lines)
        rows = (Row(*pair) for pair in enumerate(words, 1))
    else:
        reader = csv.reader(lines, delimiter=separator, skipinitialspace=True)
        rows = (Row(reader.line_num, cells) for cells in reader)
    return (row for row in rows if not is_blank(row.cells))


def is_comment(row: Row) -> bool:
    return row.cells[0].startswith(("#", "%")) and not re.match(r"#[A-Z/0]+[!?A]$", row.cells[0])


def detect(lines: Sequence[str], names: Sequence[str], numbers: Numbers) -> Layout:
    """Of all separators, take the one that finds the names and leaves the tidiest rows."""
    found = []
    for separator in _SEPARATORS:
        try:
            if rows := list(split(lines, separator)):
                found.append(_try(separator, rows, names, numbers))
        except csv.Error:
            continue
    if not found:
        raise InputError("The file is empty.")
    return max(found, key=lambda pair: pair[0])[1]


def _names(row: Row) -> list[str]:
    """Without the comment sign that NumPy and MATLAB put before a header."""
    cells = [cell.strip() for cell in row.cells]
    if cells[0] in ("#", "%") and len(cells) > 1:
        return cells[1:]
    return [cells[0].lstrip("#% "), *cells[1:]]


def _width(cells: Sequence[str]) -> int:
    return max((k + 1 for k, cell in enumerate(cells) if not is_blank([cell])), default=0)


def _try(
    separator: str, rows: list[Row], names: Sequence[str], numbers: Numbers
) -> tuple[tuple[int, ...], Layout]:
    """A score, and the layout."""
    body = [row for row in rows if not is_comment(row)] or rows
    body = body[len(body) // 2 :][:50]
    width = Counter(len(row.cells) for row in body).most_common(1)[0][0]
    columns = list(zip(*(row.cells for row in body if len(row.cells) == width), strict=True))
    numeric = [k for k, cells in enumerate(columns) if any(map(marks_that_fit, cells))]
    text = sum(any(map(numbers.is_text, cells)) and not is_blank(cells) for cells in columns)

    wanted = {fold(name) for name in names if not name.isdecimal()}
    matches = [len(wanted & set(map(fold, _names(row)))) for row in rows]
    if max(matches):  # a title may name a column too, so the header is the fullest such row
        at = max(range(len(rows)), key=lambda k: (matches[k], min(_width(rows[k].cells), width)))
    else:
        first = next((k for k, row in enumerate(rows) if _is_data(row, numeric, numbers)), 1)
        first += _counts_columns(rows[first:], numeric)
        at = max((k for k in range(first) if _names_most(rows[k], numeric)), default=-1)
        if at < 0:
            line = rows[min(first, len(rows) - 1)].line
            return (0, True, -text, len(numeric)), Layout(separator, [""] * width, line)
    header = _names(rows[at])
    if separator != " " and rows[at].cells[0].strip() in ("#", "%"):  # a column of row numbers
        header.insert(0, "#")
    header = header[: _width(header)]
    fits = len(header) <= width and all(map(is_blank, columns[len(header) :]))
    return (max(matches), fits, -text, len(numeric)), Layout(separator, header, rows[at].line + 1)


def _is_data(row: Row, numeric: list[int], numbers: Numbers) -> bool:
    cells = [row.cells[k] for k in numeric if k < len(row.cells)]
    whole = not is_comment(row) and len(cells) == len(numeric)
    return whole and not any(map(numbers.is_text, cells)) and not is_blank(cells)


def _names_most(row: Row, numeric: list[int]) -> bool:
    """Whether it heads every column of numbers, except perhaps an index in the first."""
    names = _names(row)
    return len(names) > max(numeric, default=0) and all(names[k] for k in numeric if k)


def _counts_columns(rows: list[Row], numeric: list[int]) -> bool:
    """Whether the first row is 0, 1, 2, …, the header that pandas gives unnamed columns."""
    if len(rows) < 2:
        return False
    first = [cell for cell in rows[0].cells if cell]
    fractions = all(
        not rows[1].cells[k].isdecimal() for k in numeric[-len(first) :] if k < len(rows[1].cells)
    )
    return len(first) > 1 and first == [str(k) for k in range(len(first))] and fractions
