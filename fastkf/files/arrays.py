"""Named arrays, whatever their format, and the table that they make where rows are time."""

import math
import posixpath
import re
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np

from fastkf.common.errors import InputError, log
from fastkf.files.columns import CHUNK_ROWS, RawChunk, Request, Table, choose, flat
from fastkf.files.numbers import marker
from fastkf.files.time.names import role

_SLAB = 2**20  # rows
_WIDEST = 4096  # columns of one array
_TURNED = "If it has a row for each channel, save its transpose."


class Array(NamedTuple):
    """It is read a part at a time."""

    shape: tuple[int, ...]
    dtype: np.dtype
    read: Callable[[tuple[Any, ...]], Any]  # by an index for each axis; masked where missing
    what: str = ""  # it is, if that is no array of numbers, as "a struct"
    axis: int = 0  # along which time runs, where the format tells
    along: str = ""  # that dimension, where the format names them
    is_time: bool = False  # by the format's own account
    decoded: bool = False  # by a library that is slow, and that no two threads may be in

    def numbers(self, *index: Any) -> np.ndarray:
        """As float64, with NaN where a value is missing. Later axes are taken whole."""
        stored = self.read(index + (slice(None),) * (len(self.shape) - len(index)))
        return np.asarray(np.ma.filled(np.asanyarray(stored).astype(float), np.nan))


def other(what: str) -> Array:
    return Array((), np.dtype(object), lambda _: None, what)


def with_fields(arrays: dict[str, Array]) -> dict[str, Array]:
    """An array of named fields gives way to them."""

    def field(array: Array, name: str) -> Array:
        axes, kind = len(array.shape), array.dtype[name]

        def read(index: tuple[Any, ...]) -> Any:
            return array.read(index[:axes])[name][..., *index[axes:]]

        return Array(array.shape + kind.shape, kind.base, read)

    fields = {name: field(one, name) for one in arrays.values() for name in one.dtype.names or ()}
    return fields | {name: one for name, one in arrays.items() if not one.dtype.names}


def _times(found: dict[str, Array], steps: int) -> list[str]:
    named = (name for name, array in found.items() if array.is_time or role(name))
    return [name for name in named if steps == math.prod(found[name].shape) > 1]


def _step_range(times: Array) -> tuple[float, float]:
    """The least and the largest step of a vector. NaN if it is not of numbers."""
    if times.dtype.kind not in "iufM":
        return math.nan, math.nan
    low, high = np.inf, -np.inf
    for first in range(0, max(times.shape) - 1, _SLAB):
        rows = (slice(first, first + _SLAB + 1) if size > 1 else 0 for size in times.shape)
        steps = np.diff(times.numbers(*rows))
        low, high = np.minimum(low, steps.min()), np.maximum(high, steps.max())
    return low, high


def needs_ordering(given: dict[str, Array], found: dict[str, Array]) -> bool:
    """Whether any that were `found` may be their time, unless that plainly runs down their rows."""
    for array in (array for array in given.values() if array.shape):
        for name in _times(found, array.shape[array.axis]):
            low, high = _step_range(found[name])
            if array.axis or not 0 < high < 1.5 * low:
                return True
    return False


def require_time_second(given: dict[str, Array], found: dict[str, Array], time: Any) -> None:
    """Of (trials, T, columns), whose rows are not put in order."""
    for name, array in ((name, array) for name, array in given.items() if len(array.shape) == 3):
        if array.along in found and found[array.along].is_time and array.axis != 1:
            raise InputError(f"Time is not the second axis of {name}. Save (trials, T, columns).")
        for key in _times(found, array.shape[1]):
            if (found[key].is_time or key in time) and _step_range(found[key])[0] < 0:
                raise InputError(f"'{key}' goes backwards. Save {name} with its oldest row first.")


class Column(NamedTuple):
    name: str
    array: str  # the name of its array, which stands for all of that array's columns
    length: int
    read: Callable[[slice], np.ndarray]
    is_time: bool
    along: str


def _columns(name: str, array: Array) -> list[Column]:
    """At most one axis besides that of time may be longer than 1."""
    shape, axis = array.shape, array.axis
    across = [k for k, size in enumerate(shape) if k != axis and size != 1]
    if array.what or not shape or len(across) > 1 or any(shape[k] > _WIDEST for k in across):
        return []

    def column(label: str, channel: int = 0, field: str | None = None) -> Column:
        def rows(span: slice) -> np.ndarray:
            index = (span if k == axis else channel * (k in across) for k in range(len(shape)))
            found = array.read(tuple(index))
            return found[field] if field else found

        return Column(label, name, shape[axis], rows, array.is_time, array.along)

    if array.dtype.names and not across:
        return [column(field, field=field) for field in array.dtype.names]
    if len(shape) == 1:
        return [column(name)]
    return [column(name and f"{name}[{k}]", k) for k in range(shape[across[0]] if across else 1)]


def table(arrays: dict[str, Array], request: Request) -> Table:
    for name in (name.strip("/") for name in (*request.names, *request.time)):
        for key, array in arrays.items():
            if array.what and f"{name}/".startswith(f"{key}/"):
                raise InputError(f"'{key}' is {array.what}. Choose arrays of numbers.")
    if not (columns := [one for pair in arrays.items() for one in _columns(*pair)]):
        shape = arrays[""].shape if "" in arrays else None
        what = "No array is a series" if shape is None else f"The array has shape {shape}"
        turned = f" {_TURNED}" * bool(shape and len(shape) == 2 and shape[0] < shape[1])
        raise InputError(f"{what}. Give a row for each step, as (T, channels).{turned}")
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
