"""From the bytes of a text file to rows of cells."""

import csv
import gzip
import io
import re
import zlib
from collections.abc import Iterable, Iterator
from typing import Any, NamedTuple

from fastkf.common.errors import InputError
from fastkf.files.encoding import encoding_of
from fastkf.files.numbers import is_error, marks_that_fit

MAX_LINE = 2**20

_BLANK = " \t\r\n,;|\x1a\xa0\ufeff"
_WORD = re.compile(r'"([^"]*)"|(\S+)')


class Row(NamedTuple):
    line: int
    cells: list[str]


def _whole_characters(start: bytes) -> bytes:
    return start.rstrip(bytes(range(128, 256))) if len(start) == MAX_LINE else start


def lines_of(file: Any) -> Iterator[str]:
    """The first megabyte tells the encoding, so that memory does not grow with the file."""
    try:
        if file.peek(2).startswith(b"\x1f\x8b"):
            file = gzip.GzipFile(fileobj=file)
        file = io.BufferedReader(file, MAX_LINE)
        text = io.TextIOWrapper(file, encoding_of(_whole_characters(file.peek())), "replace")
        for number, line in enumerate(iter(lambda: text.readline(MAX_LINE), ""), 1):
            if "\0" in line.strip("\0\n"):  # a power cut leaves them between lines
                raise InputError(
                    f"Line {number:,} holds a NUL character. The file is damaged there, or it is "
                    "not text, or it is UTF-16 with no byte-order mark. Save it as UTF-8."
                )
            if len(line) == MAX_LINE:
                raise InputError(f"A line is past the limit of {MAX_LINE:,} characters.")
            yield line.replace("\0", "")
    except (OSError, EOFError, zlib.error) as error:
        raise InputError(f"The file is damaged or cut short: {error}.") from None


def is_blank(cells: Iterable[str]) -> bool:
    """Stray separators of any kind count as nothing."""
    return not "".join(cells).strip(_BLANK)


def filled_width(cells: list[str]) -> int:
    return max((k + 1 for k, cell in enumerate(cells) if not is_blank([cell])), default=0)


def split(lines: Iterable[str], separator: str) -> Iterator[Row]:
    """The rows that have something in them, if only the "" that pandas writes for a lone missing
    value. A space stands for any run of white space.
    """
    rows: Iterator[Row]
    if separator == " ":
        words = ([quoted or bare for quoted, bare in _WORD.findall(line)] for line in lines)
        rows = (Row(*pair) for pair in enumerate(words, 1))
    else:
        filled = ("" if line.isspace() else line for line in lines)
        reader = csv.reader(filled, delimiter=separator, skipinitialspace=True)
        rows = (Row(reader.line_num, cells) for cells in reader)
    return (row for row in rows if row.cells == [""] or not is_blank(row.cells))


def is_comment(row: Row) -> bool:
    """A spreadsheet's #DIV/0! begins none, nor does the ##### of a column that was too narrow."""
    first = row.cells[0]
    if not first.startswith(("#", "%")) or is_error(first):
        return False
    return not (re.fullmatch("#{3,}", first) and any(map(marks_that_fit, row.cells[1:2])))
