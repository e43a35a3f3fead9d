"""Delimited text, in any of the ways that people and their programs save it."""

import csv
import functools
import itertools
from collections.abc import Iterator
from typing import Any

import numpy as np

from fastkf.common.errors import InputError, log
from fastkf.files import layout
from fastkf.files.columns import CHUNK_ROWS, RawChunk, Request, Table, choose, flat
from fastkf.files.numbers import Numbers
from fastkf.files.rows import Row, is_blank, is_comment, lines_of, split

SAMPLE_ROWS = 400

_MOST_COMMENTS = 10_000  # lines before the data
_TOTALS = {"total", "totals", "grand total", "subtotal", "sum", "mean", "average", "summe"}


def read(file: Any, request: Request) -> Table:
    lines = lines_of(file)
    sample, filled = list[str](), 0
    while filled < SAMPLE_ROWS and (line := next(lines, None)) is not None:
        sample.append(line)
        comment = line.startswith(("#", "%")) and len(sample) < _MOST_COMMENTS
        filled += not (comment or is_blank([line]))
    numbers = Numbers(request.missing, request.decimal)
    found = layout.detect(sample, request.names, numbers)
    rows = split(itertools.chain(sample, lines), found.separator)
    return table(rows, found, request, numbers, "line")


def table(
    rows: Iterator[Row], found: layout.Layout, request: Request, numbers: Numbers, place: str
) -> Table:
    header = found.header
    chosen, time = choose(request.names, header), flat(choose(request.time, header))
    names = [header[k] or str(k) for k in flat(chosen)]
    rows = (row for row in rows if row.line >= found.first_line and not is_comment(row))

    def raw_chunks() -> Iterator[RawChunk]:
        first = last = count = 0
        while taken := _take(rows, found, place):
            places, cells = np.array([row.line for row in taken]), functools.partial(_cells, taken)
            values = numbers.table(list(map(cells, flat(chosen))), names, places, place)
            for notice in found.notices * (not count):
                log.info("%s", notice)
            first, last = first or taken[0].line, taken[-1].line
            count += len(taken)
            yield RawChunk(places, values, cells)
        if count and (skipped := last - first + 1 - count):
            log.info("Empty or comment %ss skipped between rows: %d.", place, skipped)

    return Table(header, chosen, time, range(len(header)), raw_chunks(), place)


def _cells(rows: list[Row], column: int) -> list[str]:
    return [row.cells[column] for row in rows]


def _take(rows: Iterator[Row], found: layout.Layout, place: str) -> list[Row]:
    """A chunk of rows. One of another width may have its values under the wrong names."""
    try:
        taken = list(itertools.islice(rows, CHUNK_ROWS))
    except csv.Error as error:
        raise InputError(f"The file is not valid CSV ({error}). Is a quote left open?") from None
    width, separator = len(found.header), found.separator
    for line, cells in taken:
        if len(cells) != width:
            if len(cells) < found.least or not is_blank(cells[width:]):
                raise InputError(
                    f"Line {line:,} has {len(cells)} fields, but the table has {width} columns. "
                    "Look there for a footer, a lost field, or a separator inside a value."
                )
            cells += [""] * (width - len(cells))
        if cells[0].strip(" :").lower() in _TOTALS:
            raise InputError(
                f"{place.title()} {line:,} is a row of totals, not a step in time. Remove it."
            )
        if separator and "\n" in (text := "".join(cells)) and text.count(separator) >= width - 1:
            raise InputError(f"A quote is left open before line {line:,}. Close it.")
    return taken
