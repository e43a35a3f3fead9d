"""Series in .xlsx workbooks. A sheet has the titles, units and totals of a text table."""

import datetime
import functools
import itertools
import warnings
from collections.abc import Callable, Iterator
from contextlib import ExitStack
from typing import IO, Any

from fastkf.common.errors import InputError, log
from fastkf.files import layout, text
from fastkf.files.columns import Request, Table, fold, optional
from fastkf.files.numbers import Numbers, Stored, is_error
from fastkf.files.rows import Row, is_blank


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

    @functools.cache
    def formulas() -> Any:
        stack.callback((other := openpyxl.load_workbook(file, True, keep_links=False)).close)
        return other

    numbers, found = Numbers(request.missing, request.decimal), []
    for sheet in _sheets(book, request.sheet):
        if sample := list(itertools.islice(_rows(sheet, formulas, False), text.SAMPLE_ROWS)):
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
    rows = (_padded(row, width) for row in _rows(sheet, formulas, True))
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


def _numbered(sheet: Any) -> Iterator[tuple[int, Any]]:
    sheet.reset_dimensions()  # some programs state them wrongly
    yield from enumerate(sheet.iter_rows(), 1)


def _rows(sheet: Any, formulas: Callable[[], Any], tell: bool) -> Iterator[Row]:
    """A formula with no stored result looks like an empty cell, but in the book of `formulas`."""
    written, lost, first = None, 0, ""
    try:
        for line, row in _numbered(sheet):
            cells = [_cell(cell.value) for cell in row]
            if empty := [k for k, cell in enumerate(row) if not cells[k] and _lacks_value(cell)]:
                written = written or _numbered(formulas()[sheet.title])
                same = next(other for number, other in written if number == line)
                for k in (k for k in empty if same[k].data_type == "f"):
                    cells[k], lost, first = "#N/A", lost + 1, first or row[k].coordinate
            if not is_blank(cells):
                yield Row(line, cells)
    except Exception as error:
        raise InputError(f"Sheet '{sheet.title}' is damaged ({error}).") from None
    if lost and tell:
        log.warning(
            f"Formulas with no stored result: {lost:,}, the first in cell {first}. They count as "
            "missing. To store their results, open and save the file in a spreadsheet program."
        )


def _lacks_value(cell: Any) -> bool:
    """It is in the file, and is not a formula's result of empty text."""
    return hasattr(cell, "coordinate") and cell.data_type == "n"


def _cell(value: Any) -> str:
    if isinstance(value, datetime.timedelta):
        value = value.total_seconds()
    if isinstance(value, int | float):
        return Stored(value + 0)  # which makes a number of True
    if value is None:
        return ""
    return "#N/A" if is_error(str(value)) else str(value)  # missing, as pandas reads it
