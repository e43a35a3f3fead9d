"""Work out a text table's separator, header and first row from its opening lines."""

import csv
import itertools
import re
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from fastkf.common.errors import InputError
from fastkf.files.header import Body, by_looks, by_name, names_in
from fastkf.files.numbers import Numbers, marks_that_fit
from fastkf.files.rows import Row, filled_width, is_blank, is_comment, split
from fastkf.files.time import stamps
from fastkf.files.time.names import role

_SEPARATORS = ("\t", ";", "|", ",", " ")  # the earlier are the less likely inside a cell
_REMARKS = re.compile(r"comment|remark|note|event|flag|status|message|kommentar|bemerkung", re.I)
_UNIT_ROWS = 8  # below the header: units, descriptions and the like


class Layout(NamedTuple):
    separator: str
    header: list[str]  # blank where a column has no name
    first_line: int  # of the data
    least: int  # fields in a row: it may leave off those after them
    notices: list[str]


Scored = tuple[tuple[int, ...], Layout]


def detect(lines: Sequence[str], names: Sequence[str], numbers: Numbers) -> Layout:
    """Of all separators, take the one that finds the names and leaves the tidiest rows."""
    found = []
    for separator in _SEPARATORS:
        try:
            if rows := list(split(lines, separator)):
                found.append(of_rows(rows, names, numbers, separator, lines))
        except csv.Error:
            continue
    if not found:
        raise InputError("The file is empty.")
    return max(found, key=lambda pair: pair[0])[1]


def of_rows(
    rows: list[Row],
    names: Sequence[str],
    numbers: Numbers,
    separator: str = "",
    lines: Sequence[str] = (),
) -> Scored:
    """A score, and the layout. A sheet's rows come with no separator and no lines."""
    body, notices = Body(rows, numbers), []
    place = "Line" if separator else "Row"
    at: int | None
    matches, at = by_name(rows, names, body)
    at, first = (at, at + 1) if matches else by_looks(rows, body)
    if at is None and first and separator and not is_comment(top := rows[first - 1]):
        named = _row_names(names_in(top), rows[first:], separator, lines[rows[first].line - 1])
        at = first - 1 if named and not any(map(marks_that_fit, top.cells)) else None
    header = [""] * body.width if at is None else _header(rows[at], separator)
    above = [row for row in rows[: first if at is None else at] if not is_comment(row)]
    if above and not matches:
        taken = "the first of the data" if at is None else "the header"
        line = rows[first if at is None else at].line
        notices.append(f"{place} {line} is taken for {taken}. Those above it are skipped.")
    below = [row for row in rows[first:] if not is_comment(row)]
    start = rows[at].line + 1 if at is not None else rows[first].line
    for row in itertools.takewhile(body.holds_units, below[:-2][:_UNIT_ROWS]):
        notices.append(f"{place} {row.line} is taken for units, and skipped.")
        start = row.line + 1
    data = [row for row in below if row.line >= start]

    least = len(header)
    fit = 2 * (len(header) <= body.width and all(map(is_blank, body.columns[len(header) :])))
    if separator and at is not None and data:
        heading = lines[rows[at].line - 1]
        if not fit and (fit := _row_names(header, data, separator, lines[data[0].line - 1])):
            header, least = ["", *header], least + 1
            notices.append("The header is one name short, so column 0 is taken for row names.")
        elif (least := _least(header, data, body, separator, heading)) < len(header):
            fit = fit or int(least <= body.width)
            if not _REMARKS.search(header[least]):
                notices.append(f"Rows that end before '{header[least]}' are taken to have none.")
    stronger = _SEPARATORS[: _SEPARATORS.index(separator)] if separator else ()
    unsplit = any(all(m in cell for cell in body.columns[k]) for k in body.text for m in stronger)
    score = (matches, bool(body.numeric), not unsplit, fit, -len(body.text), len(body.numeric))
    return score, Layout(separator, header, start, least, notices)


def _header(row: Row, separator: str) -> list[str]:
    header = names_in(row)
    if separator != " " and row.cells[0].strip() in ("#", "%"):  # a column of row numbers
        header.insert(0, "#")
    return header[: filled_width(header)]


def _row_names(header: list[str], data: list[Row], separator: str, line: str) -> int:
    """How well the rows fit R's rule, that a header one name short leaves out the first column.

    0 if they do not, and 3 if they do beyond doubt. A decimal comma also makes one field more.
    """
    data = [row for row in data if len(row.cells) == len(header) + 1]
    if len(data) < 2:
        return 0
    first, second = ([row.cells[k].strip() for row in data] for k in (0, 1))
    if separator == " " and all(":" in cell for cell in second):  # one name for a date and a time
        return 1
    if len(set(first)) < len(first):
        return 0
    if role(header[0]) and all(map(marks_that_fit, second)):
        steps = np.diff(stamps.numbers(second))
        if not ((steps > 0).all() or (steps < 0).all()):  # so it is the first that is the time
            return 0
    quoted = line.startswith(f'"{first[0]}"{separator}') and not line.rstrip().endswith('"')
    if quoted or (len(first) >= 10 and first == [str(k + 1) for k in range(len(first))]):
        return 3
    ends = (",".join(row.cells[-2:]) for row in data)
    halves = separator == "," and all(re.fullmatch(r"-?\d+,\d+", end) for end in ends)
    labels = all(map(str.isdecimal, first)) or not any(map(marks_that_fit, first))
    return int(labels and not halves)


def _least(header: list[str], data: list[Row], body: Body, separator: str, line: str) -> int:
    """Rows may leave off remarks at their end, and other fields if that is the file's habit."""
    least = len(header)
    while least > 1 and _REMARKS.search(header[least - 1]) and least - 1 not in body.numeric:
        least -= 1
    widths = sorted(len(row.cells) for row in data)
    habit = widths[len(widths) // 10] if len(widths) >= 10 else len(header)
    # Between spaces an empty field leaves no trace, and after a comma a name may just go on.
    sure = separator != " " and (widths[-1] >= len(header) or f"{separator} " not in line)
    return min(least, habit) if sure and habit > 1 else least
