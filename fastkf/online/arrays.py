"""Users' arrays, lists and DataFrames as float64 rows, with NaN for what is missing."""

from collections import deque
from collections.abc import Iterator
from typing import Any

import numpy as np

from fastkf.common.errors import InputError, shorten

_NUMBERS = {float, int, np.float64}


def _unmasked(value: Any) -> np.ndarray:
    """With NaN for what NumPy masks or pandas calls missing, however deep in lists it lies."""
    if isinstance(value, Iterator):
        value = list(value)
    if isinstance(value, list | tuple | deque) and not set(map(type, value)) <= _NUMBERS:
        plain = all(type(item) is np.ndarray and item.dtype.kind == "f" for item in value)
        return np.array(value if plain else [_unmasked(item) for item in value])
    if hasattr(value, "isna"):
        kinds = {kind.kind for kind in (value.dtypes if value.ndim == 2 else [value.dtype])}
        if kinds & set("mM"):
            raise TypeError
        kind = object if "O" in kinds else complex if "c" in kinds else float
        value = value.to_numpy(kind, na_value=np.nan)
    array = np.asanyarray(value)
    if array.dtype.kind == "O":
        gone = [
            item is None or item is np.ma.masked or type(item).__name__ == "NAType"
            for item in array.flat
        ]
        array = np.where(np.reshape(gone, array.shape), np.nan, np.asarray(array))
        real = not any(isinstance(item, complex | np.complexfloating) for item in array.flat)
        array = array.astype(float if real else complex)
    if isinstance(array, np.ma.MaskedArray) and array.dtype.kind in "biuf":
        return np.ma.filled(array.astype(float), np.nan)
    return array


def _fault(name: str, value: Any) -> str:
    """Why it makes no array of numbers."""
    rows = value if isinstance(value, list | tuple | deque) or np.ndim(value) == 1 else ()
    sizes = [len(row) if _is_row(row) else None for row in rows]
    usual = next((size for size in sizes if size is not None), None)
    for k, (row, size) in enumerate(zip(rows, sizes, strict=True)):
        if size != usual:
            found = f"is {shorten(row)}" if size is None else f"has length {size}"
            return (
                f"Row {k:,} of {name} {found}, but others have length {usual}. Give a value for "
                "each channel, with NaN for one that is missing."
            )
    return f"{name} holds something other than real numbers. Leave out any time or text column."


def _is_row(item: Any) -> bool:
    return isinstance(item, list | tuple | deque | dict) or getattr(item, "ndim", 0) > 0


def _floats(name: str, value: Any) -> np.ndarray:
    value = list(value) if isinstance(value, Iterator) else value
    try:
        array = _unmasked(value)
        if array.dtype.kind not in "biufc":
            raise TypeError
    except (TypeError, ValueError):
        raise InputError(_fault(name, value)) from None
    if array.dtype.kind == "c":
        raise InputError(
            f"{name} holds complex numbers. Give their real and imaginary parts as two channels."
        )
    if np.isinf(array).any():
        raise InputError(f"{name} holds infinity. Mark a missing value with NaN.")
    return np.require(array, float, ["C", "W", "E"])


def as_rows(name: str, value: Any, columns: int) -> np.ndarray:
    """(T, columns). Rows are always time."""
    array = _floats(name, value)
    if array.ndim == 1 and (columns == 1 or not array.size):
        array = array.reshape(-1, columns)
    if array.ndim != 2 or array.shape[1] != columns:
        turned = array.ndim == 2 and len(array) == columns
        raise InputError(
            f"{name} has shape {array.shape}. Give a row for each step, as (T, {columns})."
            + f" It seems to have a row for each channel: give its transpose, {name}.T." * turned
        )
    return array


def as_row(name: str, value: Any, columns: int) -> np.ndarray:
    """(1, columns), where None is a row with every value missing."""
    if value is None:
        return np.full((1, columns), np.nan)
    array = _floats(name, value)
    if array.size != columns or max(array.shape, default=1) != columns:
        raise InputError(f"{name} has shape {array.shape}. Give one step, as ({columns},).")
    return array.reshape(1, columns)


def held(values: np.ndarray) -> np.ndarray:
    """With each column's last value in place of one that is missing."""
    latest = np.maximum.accumulate(~np.isnan(values) * np.arange(len(values))[:, None])
    return np.take_along_axis(values, latest, axis=0)
