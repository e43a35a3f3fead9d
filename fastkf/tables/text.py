"""Delimited text, in any of the ways that people and their programs save it."""

import codecs
import csv
import gzip
import io
import itertools
import logging
import re
import zlib
from collections.abc import Iterator
from typing import Any

import numpy as np

from fastkf.common.encoding import marked_encoding
from fastkf.common.errors import InputError
from fastkf.tables import layout
from fastkf.tables.columns import CHUNK_ROWS, Chunk, Request, Series, find, is_time_name
from fastkf.tables.layout import Row
from fastkf.tables.numbers import Numbers, marks_that_fit

_log = logging.getLogger("fastkf")

MAX_LINE = 2**20

_SAMPLE_LINES = 400
_UNIT_ROWS = 2
_TOTALS = {"total", "totals", "grand total", "subtotal", "sum", "mean", "average", "summe"}
_FALLBACK = "fastkf-windows"


def _as_windows(error: Any) -> tuple[str, int]:
    """Bytes that are not UTF-8 are read as Windows would have written them."""
    return error.object[error.start : error.end].decode("cp1252", "replace"), error.end


codecs.register_error(_FALLBACK, _as_windows)


def read(file: Any, request: Request) -> Series:
    lines = _lines(file)
    sample, filled = [], 0
    while filled < _SAMPLE_LINES and (line := next(lines, None)) is not None:
        sample.append(line)
        filled += not layout.is_blank([line])
    numbers = Numbers(request.missing, request.decimal)
    found = layout.detect(sample, request.names, numbers)
    header = found.header
    chosen = [find(name, header) for name in request.names]
    names = [name or str(k) for k, name in enumerate(header)]

    rows = layout.split(itertools.chain(sample, lines), found.separator)
    rows = (row for row in rows if row.line >= found.first_line and not layout.is_comment(row))
    opening = _take(rows, found)
    for _ in range(_UNIT_ROWS):
        if len(opening) > 2 and _holds_units(opening[0], numbers, opening[-1]):
            _log.info("Line %d is taken for units, and skipped.", opening.pop(0).line)
    if not opening:
        raise InputError("There are no rows of numbers.")
    time = [find(name, header) for name in request.time]
    time = time or _time_columns(header, chosen, opening[0], numbers)

    def chunks() -> Iterator[Chunk]:
        taken, count = opening, 0
        while taken:
            at = [row.line for row in taken]
            count += len(at)
            cells = [[row.cells[k] for row in taken] for k in chosen]
            numbers.settle_mark(itertools.chain(*cells))
            values = [numbers.parse(c, names[k], at) for c, k in zip(cells, chosen, strict=True)]
            yield Chunk(
                [[row.cells[k].strip() for row in taken] for k in time], np.stack(values, 1)
            )
            taken = _take(rows, found)
        if skipped := at[-1] - opening[0].line + 1 - count:
            _log.info("Empty or comment lines skipped between rows: %d.", skipped)

    return Series([[names[k]] for k in chosen], [header[k] or "time" for k in time], chunks())


def _lines(file: Any) -> Iterator[str]:
    try:
        if file.peek(2).startswith(b"\x1f\x8b"):
            file = gzip.GzipFile(fileobj=file)
        encoding = marked_encoding(file.peek(400)[:400]) or "utf-8"
        errors = _FALLBACK if encoding.startswith("utf-8") else "strict"
        text = io.TextIOWrapper(file, encoding, errors)
        while line := text.readline(MAX_LINE):
            if "\0" in line:
                raise InputError("This is not text, .npy or HDF5. Save it as one of them.")
            if len(line) == MAX_LINE:
                raise InputError(f"A line is past the limit of {MAX_LINE:,} characters.")
            yield line
    except (OSError, EOFError, UnicodeError, zlib.error) as error:
        raise InputError(f"The file is damaged or cut short: {error}.") from None


def _take(rows: Iterator[Row], found: layout.Layout) -> list[Row]:
    """A chunk of rows. One of another width may have its values under the wrong names."""
    try:
        taken = list(itertools.islice(rows, CHUNK_ROWS))
    except csv.Error as error:
        raise InputError(f"The file is not valid CSV ({error}). Is a quote left open?") from None
    width = len(found.header)
    for line, cells in taken:
        if len(cells) < width or not layout.is_blank(cells[width:]):
            raise InputError(
                f"Line {line:,} has {len(cells)} fields, but the table has {width} columns. "
                "Look there for a footer, a lost field, or a separator inside a value."
            )
        if cells[0].strip(" :").lower() in _TOTALS:
            raise InputError(f"Line {line:,} is a row of totals, not a step in time. Remove it.")
        if "\n" in (text := "".join(cells)) and text.count(found.separator) >= width - 1:
            raise InputError(f"A quote is left open before line {line:,}. Close it.")
    return taken


def _holds_units(row: Row, numbers: Numbers, later: Row) -> bool:
    """It has no digit to begin any cell, and words or dashes where numbers come later."""
    if any(re.match(r"\s*[-+−.,]*\d", cell) for cell in row.cells):
        return False
    pairs = zip(row.cells, later.cells, strict=False)
    above = [cell.strip() for cell, below in pairs if marks_that_fit(below)]
    return any(numbers.is_text(cell) or cell == "-" for cell in above)


def _time_columns(header: list[str], chosen: list[int], row: Row, numbers: Numbers) -> list[int]:
    """Those with a name such as date or time, or else a first column that is not of numbers."""
    named = [k for k, name in enumerate(header) if is_time_name(name) and k not in chosen]
    return named or [0] * (0 not in chosen and numbers.is_text(row.cells[0]))
