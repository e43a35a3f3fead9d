"""Series in .xlsx workbooks. A sheet has the titles, units and totals of a text table."""

import datetime
import itertools
import warnings
from collections.abc import Iterator
from contextlib import ExitStack
from typing import IO, Any

from fastkf.common.errors import InputError, log
from fastkf.tables import layout, text
from fastkf.tables.columns import Request, Table, fold, optional
from fastkf.tables.numbers import Numbers, Stored, is_error
from fastkf.tables.rows import Row, is_blank


def read(file: IO[bytes], request: Request, stack: ExitStack) -> Table:
    openpyxl = optional("openpyxl", "a spreadsheet")
    stack.enter_context(warnings.catch_warnings())
    warnings.filterwarnings("ignore", module="openpyxl")  # of styles and other things not read
    try:
        book = openpyxl.load_workbook(file, read_only=True, data_only=True, keep_links=False)
    except Exception:  # openpyxl raises many kinds
        raise InputError(
            "This is a zip archive, or a spreadsheet that is damaged or not .xlsx. "
            "Unpack it, or save it as .xlsx or CSV."
        ) from None
    stack.callback(book.close)
    numbers, found = Numbers(request.missing, request.decimal), []
    for sheet in _sheets(book, request.sheet):
        if sample := list(itertools.islice(_rows(sheet), text.SAMPLE_ROWS)):
            width = max(len(row.cells) for row in sample)
            sample = [_padded(row, width) for row in sample]
            found.append((*layout.of_rows(sample, request.names, numbers), sheet, width))
    if not found:
        raise InputError("The sheet is empty.")
    _, shape, sheet, width = max(found, key=lambda one: one[0][:2])  # has the names, and numbers
    if len(found) > 1:
        titles = ", ".join(one[2].title for one in found)
        log.info("Sheet '%s' is read. --sheet chooses among %s.", sheet.title, titles)
    shape = shape._replace(header=shape.header + [""] * (width - len(shape.header)))
    rows = (_padded(row, width) for row in _rows(sheet))
    return text.table(rows, shape, request, numbers, "row")


def _sheets(book: Any, name: str | None) -> list[Any]:
    if name is None:
        return [sheet for sheet in book.worksheets if sheet.sheet_state == "visible"]
    if named := [sheet for sheet in book.worksheets if fold(sheet.title) == fold(name)]:
        return named[:1]
    raise InputError(f"There is no sheet '{name}'. The sheets are {', '.join(book.sheetnames)}.")


def _padded(row: Row, width: int) -> Row:
    """Cells have their places, so a row that is short or long has lost nothing."""
    return Row(row.line, (row.cells + [""] * width)[:width])


def _rows(sheet: Any) -> Iterator[Row]:
    sheet.reset_dimensions()  # some programs state them wrongly
    try:
        for line, values in enumerate(sheet.iter_rows(values_only=True), 1):
            if not is_blank(cells := list(map(_cell, values))):
                yield Row(line, cells)
    except Exception as error:
        raise InputError(f"Sheet '{sheet.title}' is damaged ({error}).") from None


def _cell(value: Any) -> str:
    if isinstance(value, datetime.timedelta):
        value = value.total_seconds()
    if isinstance(value, int | float):
        return Stored(value + 0)  # which makes a number of True
    if value is None:
        return ""
    return "#N/A" if is_error(str(value)) else str(value)  # missing, as pandas reads it
