"""Stages, compiled and bound to their memory."""

import ctypes
import functools
import struct
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numba
import numpy as np
from numba import types

from fastkf.lanes.cache import compiled
from fastkf.lanes.memory import Batch, Buffer, Fixed
from fastkf.lanes.simd import ArrayType, StructType, VectorType

FOREVER = 2**62

ENTRY = np.dtype(
    [(name, np.int64) for name in ("address", "settings", "state", "signals", "begin", "end")]
)
"""A stage as the driver sees it. Its named tuples are given as offsets within a tile's structs."""

_STAGE = ctypes.CFUNCTYPE(None, *[ctypes.c_int64] * 6)


class Stage(NamedTuple):
    """`kernel(settings, state, signals, start, first, last)` at steps `begin` ≤ t < `end`.

    A call handles rows `first` to `last` − 1 of a block whose row 0 is step `start`. The three
    named tuples hold numbers and buffers. Only `state` carries anything between blocks.
    """

    kernel: Callable[..., None]
    settings: Any
    state: Any
    signals: Any
    begin: int = 0
    end: int = FOREVER


class Program:
    """Stages, compiled and laid out for the driver, and the step that each tile has reached.

    It stops at step `end`. `cost` is roughly the seconds that one step of one tile takes.
    """

    def __init__(
        self, batch: Batch, stages: Sequence[Stage], end: int = FOREVER, cost: float = 1e-7
    ) -> None:
        self.stages, self.end, self.cost = stages, end, cost
        self.clock = np.zeros(batch.tiles, np.int64)
        words: list[tuple[int, int]] = []
        table = []
        for stage in stages:
            parts = (stage.settings, stage.state, stage.signals)
            offsets = []
            for part in parts:
                offsets.append(8 * len(words))
                words += [word for value in part for word in _words(value)]
            address = _compile(stage.kernel, tuple(map(_describe, parts))).address
            table.append((address, *offsets, stage.begin, stage.end))
        first, step = np.array(words, np.int64).T
        self.table = np.array(table, ENTRY)
        self.structs = first + np.arange(batch.tiles)[:, None] * step

    def _carried(self) -> list[np.ndarray]:
        buffers = [buffer.data for stage in self.stages for buffer in stage.state]
        return [array.view(np.int64) for array in (self.clock, *buffers)]

    def state(self) -> np.ndarray:
        """All that a restart needs: a row of words for each tile, beginning with its clock."""
        return np.hstack([array.reshape(len(array), -1) for array in self._carried()])

    def restore(self, words: np.ndarray) -> None:
        arrays = self._carried()
        ends = np.cumsum([array[0].size for array in arrays])
        for array, saved in zip(arrays, np.hsplit(words, ends[:-1]), strict=True):
            array[...] = saved.reshape(array.shape)

    def addresses(self) -> np.ndarray:
        """For each stage of the first tile: its own address, and those of its named tuples."""
        table, base = self.table, self.structs.ctypes.data
        structs = (table[name] + base for name in ("settings", "state", "signals"))
        return np.column_stack([table["address"], *structs])

    def call(self, number: int, start: int, first: int, last: int) -> None:
        """Run one stage on the first tile, in this thread."""
        address, *structs = self.addresses()[number].tolist()
        _STAGE(address)(*structs, start, first, last)


def _words(value: Any) -> tuple[tuple[int, int], tuple[int, int]]:
    """A field's two words, each as its value in the first tile and its step between tiles."""
    if isinstance(value, Buffer):
        step = value.data.strides[0] if len(value.data) > 1 else 0
        return (value.data.ctypes.data, step), (value.stride or 0, 0)
    if isinstance(value, float):
        value = struct.unpack("q", struct.pack("d", value))[0]
    return (value, 0), (0, 0)


def _describe(part: Any) -> tuple[Any, ...]:
    """All that the compiler needs to know of a named tuple, cheap to build and to hash."""
    fields = []
    kind: tuple[str, int | None, bool | None]
    for name, value in zip(getattr(part, "_fields", ()), part, strict=True):
        if isinstance(value, Buffer):
            kind = (value.data.dtype.type.__name__, value.width, value.stride is not None)
            value = value.stride
        else:
            kind = ("float64" if isinstance(value, float) else "int64", None, None)
        fields.append((name, kind, int(value) if isinstance(value, Fixed) else None))
    return tuple(fields)


def _numba_type(element: str, width: int | None, table: bool | None) -> types.Type:
    item = getattr(types, element)
    item = item if width is None else VectorType(item, width)
    return item if table is None else ArrayType(item, table)


@functools.cache
def _compile(kernel: Callable[..., None], parts: tuple[Any, ...]) -> Any:
    structs = [
        StructType(tuple((name, _numba_type(*kind), fixed) for name, kind, fixed in fields))
        for fields in parts
    ]
    signature = types.void(*structs, types.int64, types.int64, types.int64)
    return compiled(kernel, signature, numba.cfunc, _nrt=False)
