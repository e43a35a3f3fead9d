"""Series in .npy and HDF5 files, where rows are time."""

from collections.abc import Callable, Iterator
from pathlib import Path
from typing import IO, Any, NamedTuple

import numpy as np

from fastkf.common.errors import InputError
from fastkf.model.matrices import MAX_SIZE
from fastkf.tables.columns import CHUNK_ROWS, Chunk, Request, Series, find, is_time_name


class _Column(NamedTuple):
    name: str
    group: str  # the name of its array, which stands for all of that array's columns
    length: int
    read: Callable[[slice], np.ndarray]


def _columns(name: str, shape: tuple[int, ...], dtype: Any, read: Any) -> list[_Column]:
    if dtype.names and len(shape) == 1:
        return [_Column(f, name, shape[0], lambda s, f=f: read(s)[f]) for f in dtype.names]  # type: ignore[misc]
    if len(shape) == 1:
        return [_Column(name, name, shape[0], read)]
    if len(shape) != 2 or shape[1] > 8 * MAX_SIZE:
        return []
    return [
        _Column(name and f"{name}[{k}]", name, shape[0], lambda s, k=k: read((s, k)))  # type: ignore[misc]
        for k in range(shape[1])
    ]


def read_npy(path: Path, request: Request) -> Series:
    def mapped() -> np.ndarray:  # afresh for each chunk, so that pages already read are let go
        return np.load(path, mmap_mode="r", allow_pickle=False)

    try:
        shape, dtype = mapped().shape, mapped().dtype
    except (ValueError, OSError, EOFError):
        raise InputError("This .npy file is cut short, or holds Python objects.") from None
    if not (columns := _columns("", shape, dtype, lambda index: np.array(mapped()[index]))):
        raise InputError(
            f"The array has shape {shape}. Give a row for each step, as (T, channels)."
        )
    return _series(columns, request)


def read_hdf5(file: IO[bytes], request: Request) -> Series:
    import h5py

    columns: list[_Column] = []

    def visit(name: str, item: Any) -> None:
        if isinstance(item, h5py.Dataset) and item.shape:
            columns.extend(_columns(name, item.shape, item.dtype, item.__getitem__))

    try:
        h5py.File(file, "r").visititems(visit)
    except (OSError, RuntimeError, OverflowError):
        raise InputError("This HDF5 file is damaged.") from None
    if not columns:
        raise InputError("No dataset is a series. Give a row for each step, as (T, channels).")
    return _series(columns, request)


def _series(columns: list[_Column], request: Request) -> Series:
    header = [column.name for column in columns]
    columns = [column._replace(name=column.name or str(k)) for k, column in enumerate(columns)]

    def chosen(name: str) -> list[_Column]:
        whole = [column for column in columns if column.group == name.strip("/")]
        return whole or [columns[find(name.strip("/"), header)]]

    groups = [chosen(name) for name in request.names]
    values = [column for group in groups for column in group]
    time = [column for name in request.time for column in chosen(name)] or [
        column
        for column in columns
        if is_time_name(column.name) and column.length == values[0].length and column not in values
    ]
    for column in values + time:
        if column.length != values[0].length:
            raise InputError(
                f"'{column.name}' has {column.length:,} rows, but '{values[0].name}' has "
                f"{values[0].length:,}. Choose columns of one length."
            )
    names = [[column.name for column in group] for group in groups]
    return Series(names, [column.name for column in time], _chunks(values, time, request))


def _chunks(values: list[_Column], time: list[_Column], request: Request) -> Iterator[Chunk]:
    try:
        missing = [float(text) for text in request.missing]
    except ValueError:
        raise InputError("This file holds numbers, so --missing must be a number.") from None
    for first in range(0, values[0].length, CHUNK_ROWS):
        rows = slice(first, first + CHUNK_ROWS)
        try:
            stored, stamps = ([column.read(rows) for column in part] for part in (values, time))
        except OSError:
            raise InputError(f"The file is damaged after row {first:,}.") from None
        for column, array in zip(values, stored, strict=True):
            if array.dtype.kind not in "biuf" or array.ndim != 1 or np.isinf(array).any():
                raise InputError(f"Column '{column.name}' holds more than finite numbers and NaN.")
        numbers = np.stack(stored, axis=1, dtype=float)
        for marker in missing:  # compared in the stored precision
            numbers[np.stack([array == marker for array in stored], axis=1)] = np.nan
        yield Chunk([[_text(stamp) for stamp in column] for column in stamps], numbers)


def _text(stamp: Any) -> str:
    return stamp.decode(errors="replace") if isinstance(stamp, bytes) else str(stamp)
