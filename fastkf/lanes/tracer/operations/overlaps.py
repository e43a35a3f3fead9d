"""Assignments between two views of one array, such as `a[::2] = a[:3]`.

The lanes read all of the source first. NumPy may instead read what it has just written.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.lib.stride_tricks import as_strided

from fastkf.lanes.tracer.recorder import current, refuse
from fastkf.lanes.tracer.values import Value


def note_row(array: Value, row: Value) -> None:
    """`row` is a copy, where NumPy has a view of `array`."""
    scales = current.get().scales
    pairs = zip(array.place.strides[1:], row.place.strides, strict=True)
    ratios = {theirs / ours for theirs, ours in pairs if ours}
    ratio = ratios.pop() if len(ratios) == 1 else np.nan
    scales[row.place.storage] = ratio * scales.get(array.place.storage, 1)


def require_same_as_copy(
    array: Value, value: Any, assign: Callable[[Any, Any], Any] | None, target: Value | None = None
) -> None:
    """`assign(array, value)` does it on real arrays, unless an index varies. `target` is laid out
    as the entries that it changes are, if they are a view.
    """
    shared = isinstance(value, Value) and np.size(value.shadow) > 1 and _root(array) == _root(value)
    if not (shared and current.get().exact):
        return
    if target is not None and (len(target.shape) > 1 or _stride(target) == _stride(value)):
        return
    storage = array.place.storage
    if assign and storage == value.place.storage and current.get().scales.get(storage, 1) > 0:
        direct, buffered = np.arange(storage.size), np.arange(storage.size)
        assign(_view(array, direct), _view(value, direct))
        assign(_view(array, buffered), _view(value, buffered).copy())
        if np.array_equal(direct, buffered):
            return
    refuse("assigns one part of an array to another that may overlap it, and not a copy")


def _root(value: Value) -> Any:
    storage, rows = value.place.storage, current.get().rows
    while storage in rows:
        storage = rows[storage][0]
    return storage


def _stride(value: Value) -> float:
    """Of the last axis, in NumPy's memory. NaN if it is not known."""
    return (0, *value.place.strides)[-1] * current.get().scales.get(value.place.storage, 1)


def _view(value: Value, memory: np.ndarray) -> np.ndarray:
    _, offset, strides = value.place
    return as_strided(memory[offset:], value.shape, [memory.itemsize * k for k in strides])
