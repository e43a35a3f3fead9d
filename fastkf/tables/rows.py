"""From the bytes of a text file to rows of cells."""

import codecs
import csv
import gzip
import io
import re
import zlib
from collections.abc import Iterable, Iterator
from typing import Any, NamedTuple

from fastkf.common.encoding import marked_encoding
from fastkf.common.errors import InputError
from fastkf.tables.numbers import is_error, marks_that_fit

MAX_LINE = 2**20

_BLANK = " \t\r\n,;|\x1a\xa0\ufeff"
_WORD = re.compile(r'"([^"]*)"|(\S+)')
_FALLBACK = "fastkf-windows"


class Row(NamedTuple):
    line: int
    cells: list[str]


def _as_windows(error: Any) -> tuple[str, int]:
    """Bytes that are not UTF-8 are read as Windows would have written them."""
    return error.object[error.start : error.end].decode("cp1252", "replace"), error.end


codecs.register_error(_FALLBACK, _as_windows)


def lines_of(file: Any) -> Iterator[str]:
    try:
        if file.peek(2).startswith(b"\x1f\x8b"):
            file = gzip.GzipFile(fileobj=file)
        encoding = marked_encoding(file.peek(400)[:400]) or "utf-8"
        errors = _FALLBACK if encoding.startswith("utf-8") else "strict"
        text = io.TextIOWrapper(file, encoding, errors)
        while line := text.readline(MAX_LINE):
            if "\0" in line:
                raise InputError(
                    "This is not text, .xlsx, Parquet, .npy, HDF5 or netCDF. Save it as one."
                )
            if len(line) == MAX_LINE:
                raise InputError(f"A line is past the limit of {MAX_LINE:,} characters.")
            yield line
    except (OSError, EOFError, UnicodeError, zlib.error) as error:
        raise InputError(f"The file is damaged or cut short: {error}.") from None


def is_blank(cells: Iterable[str]) -> bool:
    """Stray separators of any kind count as nothing."""
    return not "".join(cells).strip(_BLANK)


def filled_width(cells: list[str]) -> int:
    return max((k + 1 for k, cell in enumerate(cells) if not is_blank([cell])), default=0)


def split(lines: Iterable[str], separator: str) -> Iterator[Row]:
    """The rows that have something in them. A space stands for any run of white space."""
    rows: Iterator[Row]
    if separator == " ":
        words = ([quoted or bare for quoted, bare in _WORD.findall(line)] for line in lines)
        rows = (Row(*pair) for pair in enumerate(words, 1))
    else:
        reader = csv.reader(lines, delimiter=separator, skipinitialspace=True)
        rows = (Row(reader.line_num, cells) for cells in reader)
    return (row for row in rows if not is_blank(row.cells))


def is_comment(row: Row) -> bool:
    """A spreadsheet's #DIV/0! begins none, nor does the ##### of a column that was too narrow."""
    first = row.cells[0]
    if not first.startswith(("#", "%")) or is_error(first):
        return False
    return not (re.fullmatch("#{3,}", first) and any(map(marks_that_fit, row.cells[1:2])))
