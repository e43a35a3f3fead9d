"""Series in files of named arrays, where rows are time."""

import posixpath
import re
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import IO, Any, NamedTuple

import numpy as np

from fastkf.common.errors import InputError, log
from fastkf.model.matrices import MAX_SIZE
from fastkf.tables.columns import CHUNK_ROWS, RawChunk, Request, Table, choose, flat
from fastkf.tables.numbers import marker

_TURNED = "If it has a row for each channel, save its transpose."


class Column(NamedTuple):
    name: str
    array: str  # the name of its array, which stands for all of that array's columns
    length: int
    read: Callable[[slice], np.ndarray]
    is_time: bool = False  # by the format's own account
    along: str = ""  # the dimension of its rows, where the format names them


def columns_of(
    name: str, shape: tuple[int, ...], dtype: Any, read: Callable[[Any], Any], axis: int = 0
) -> list[Column]:
    """Time runs along `axis`. At most one other axis may be longer than 1."""
    across = [k for k, size in enumerate(shape) if k != axis and size != 1]
    if not shape or len(across) > 1 or any(shape[k] > 8 * MAX_SIZE for k in across):
        return []

    def column(label: str, channel: int = 0, field: str | None = None) -> Column:
        def rows(span: slice) -> np.ndarray:
            index = (span if k == axis else channel * (k in across) for k in range(len(shape)))
            found = read(tuple(index))
            return found[field] if field else found

        return Column(label, name, shape[axis], rows)

    if dtype.names and not across:
        return [column(field, field=field) for field in dtype.names]
    if len(shape) == 1:
        return [column(name)]
    return [column(name and f"{name}[{k}]", k) for k in range(shape[across[0]] if across else 1)]


def read_npy(path: Path, request: Request) -> Table:
    def mapped() -> np.ndarray:  # afresh for each chunk, so that pages already read are let go
        return np.load(path, mmap_mode="r", allow_pickle=False)

    try:
        shape, dtype = mapped().shape, mapped().dtype
    except (ValueError, OSError, EOFError):
        raise InputError("This .npy file is cut short, or holds Python objects.") from None
    if not (columns := columns_of("", shape, dtype, lambda index: np.array(mapped()[index]))):
        raise InputError(
            f"The array has shape {shape}. Give a row for each step, as (T, channels)."
            + f" {_TURNED}" * (len(shape) == 2 and shape[0] < shape[1])
        )
    return table(columns, request)


def read_mat(file: IO[bytes], request: Request) -> Table:
    """MATLAB's formats before 7.3, which can only be loaded whole."""
    from scipy.io import loadmat

    try:
        variables = loadmat(file, squeeze_me=True)
    except Exception as error:  # SciPy raises many kinds
        raise InputError(f"This MATLAB file is damaged ({error}).") from None
    columns = []
    for name, array in variables.items():
        if isinstance(array, np.ndarray) and array.dtype.kind in "biuf" and name[0] != "_":
            columns += columns_of(name, array.shape, array.dtype, array.__getitem__)
    return table(columns, request)


def table(columns: list[Column], request: Request) -> Table:
    if not columns:
        raise InputError("No array is a series. Give a row for each step, as (T, channels).")
    header = [column.name for column in columns]

    def whole(name: str) -> list[int]:
        return [k for k, column in enumerate(columns) if column.array == name]

    chosen = choose([name.strip("/") for name in request.names], header, whole)
    time = choose([name.strip("/") for name in request.time], header, whole)
    columns = [column._replace(name=column.name or str(k)) for k, column in enumerate(columns)]
    first = columns[chosen[0][0]]
    for column in (columns[k] for k in flat(chosen + time)):
        if column.length != first.length:
            raise InputError(
                f"'{column.name}' has {column.length:,} rows, but '{first.name}' has "
                f"{first.length:,}. Choose columns of one length."
            )
    if (width := len(whole(first.array))) > first.length:
        log.warning(f"The array has {first.length:,} rows and {width:,} columns. {_TURNED}")
    beside = [k for k, column in enumerate(columns) if _goes_with(column, first)]
    beside.sort(key=lambda k: -columns[k].array.count("/"))  # the nearest group first
    declared = [k for k in beside if columns[k].is_time]
    raw_chunks = _raw_chunks(columns, flat(chosen), request)
    base_names = list(map(posixpath.basename, header))
    return Table(header, chosen, flat(time), beside, raw_chunks, "row", declared, base_names)


def _goes_with(column: Column, chosen: Column) -> bool:
    """It has the same rows, and is in the same group or one above."""
    group = posixpath.join(posixpath.dirname(column.array), "")
    named_apart = column.along and chosen.along and column.along != chosen.along
    return column.length == chosen.length and chosen.array.startswith(group) and not named_apart


def _raw_chunks(columns: list[Column], chosen: list[int], request: Request) -> Iterator[RawChunk]:
    try:
        missing = [marker(text) or float(text.replace("−", "-")) for text in request.missing]
    except ValueError:
        raise InputError("This file holds numbers, so --missing must be a number.") from None
    length = columns[chosen[0]].length
    for first in range(0, length, CHUNK_ROWS):
        rows = slice(first, min(first + CHUNK_ROWS, length))
        values = [as_numbers(columns[k].read(rows), columns[k].name, missing) for k in chosen]

        def cells(k: int, rows: slice = rows) -> list[str]:
            return as_text(columns[k].read(rows))

        yield RawChunk(np.arange(rows.start, rows.stop), np.stack(values, axis=1), cells)


def as_numbers(stored: np.ndarray, name: str, missing: list[float]) -> np.ndarray:
    if stored.dtype.kind == "c":
        raise InputError(
            f"Column '{name}' holds complex numbers. Save their real and imaginary parts apart."
        )
    if stored.dtype.kind in "biuf" and stored.ndim == 1:
        numbers = np.ma.filled(stored.astype(float), np.nan)
        with np.errstate(over="ignore"):
            for value in missing:  # compared in the stored precision
                numbers[np.ma.getdata(stored) == value] = np.nan
        if not np.isinf(numbers).any():
            return numbers
    raise InputError(f"Column '{name}' holds more than finite numbers and NaN.")


def as_text(stored: np.ndarray) -> list[str]:
    if np.ma.is_masked(stored):
        cells = as_text(np.ma.getdata(stored))
        return np.where(np.ma.getmaskarray(stored), "", cells).tolist()
    if stored.dtype.kind == "M":
        return [without_idle_zeros(stamp) for stamp in np.datetime_as_string(stored).tolist()]
    return [c.decode(errors="replace") if isinstance(c, bytes) else str(c) for c in stored]


def without_idle_zeros(stamp: str) -> str:
    return re.sub(r"(?<=:\d\d)\.0+(?!\d)", "", stamp)
