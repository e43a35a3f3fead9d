"""Users' arrays, lists and DataFrames as float64 rows, with NaN for what is missing."""

from collections import deque
from collections.abc import Iterator
from typing import Any

import numpy as np

from fastkf.common.errors import InputError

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
        if kinds & set("cmM"):
            raise TypeError
        value = value.to_numpy(object if "O" in kinds else float, na_value=np.nan)
    array = np.asanyarray(value)
    if array.dtype.kind == "O":
        gone = [
            item is None or item is np.ma.masked or type(item).__name__ == "NAType"
            for item in array.flat
        ]
        array = np.where(np.reshape(gone, array.shape), np.nan, np.asarray(array)).astype(float)
    if isinstance(array, np.ma.MaskedArray) and array.dtype.kind in "biuf":
        return np.ma.filled(array.astype(float), np.nan)
    return array


def _floats(name: str, value: Any) -> np.ndarray:
    try:
        array = _unmasked(value)
        if array.dtype.kind not in "biufO":
            raise TypeError
        array = array.astype(float, copy=False)
    except (TypeError, ValueError):
        raise InputError(
            f"{name} holds something other than real numbers. Leave out any time or text column."
        ) from None
    if np.isinf(array).any():
        raise InputError(f"{name} holds infinity. Mark a missing value with NaN.")
    return np.require(array, float, ["C", "W", "E"])


def as_rows(name: str, value: Any, columns: int) -> np.ndarray:
    """(T, columns). Rows are always time."""
    array = _floats(name, value)
    if array.ndim == 1 and (columns == 1 or not array.size):
        array = array.reshape(-1, columns)
    if array.ndim != 2 or array.shape[1] != columns:
        raise InputError(
            f"{name} has shape {array.shape}. Give a row for each step, as (T, {columns})."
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


class Names:
    """The column names that each argument first came with, to which later ones are matched."""

    def __init__(self, known: dict[str, list[Any]] | None = None) -> None:
        self.known = dict(known or {})

    def aligned(self, name: str, value: Any, row: bool = False) -> Any:
        """By a DataFrame's columns, or, for one `row`, by a Series' index or a dict's keys."""
        if hasattr(value, "columns"):
            names = list(value.columns)
        elif row and hasattr(value, "keys"):
            names = list(value.keys())
        elif isinstance(value, list | tuple) and value and hasattr(value[0], "keys"):
            return [self.aligned(name, item, row=True) for item in value]
        else:
            return value
        first = self.known.get(name, names)
        if len(names) == len(first) and names != first and set(names) == set(first):
            return value[first] if hasattr(value, "columns") else [value[key] for key in first]
        if len(names) == len(first) and any(
            a != b and a in first for a, b in zip(names, first, strict=True)
        ):
            raise InputError(
                f"{name} has the columns {names}, but it had {first}. Give it the same ones."
            )
        if name not in self.known or len(names) != len(first):
            self.known[name] = names
        return list(value.values()) if isinstance(value, dict) else value
