"""Users' arrays, lists and DataFrames as float64 rows, with NaN for what is missing."""

from typing import Any

import numpy as np

from fastkf.common.errors import InputError


def _floats(name: str, value: Any) -> np.ndarray:
    try:
        if hasattr(value, "isna"):  # pandas has missing values of its own
            kinds = value.dtypes if value.ndim == 2 else [value.dtype]
            if any(kind.kind in "cmM" for kind in kinds):
                raise TypeError
            value = value.to_numpy(float, na_value=np.nan)
        array = np.asanyarray(value)
        if array.dtype.kind not in "biufO":
            raise TypeError
        array = np.ma.filled(array.astype(float, copy=False), np.nan)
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
