"""The Python side of a kernel call: memory for tiles of trials, and stages bound to it."""

import ctypes
import functools
import math
import struct
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numba
import numpy as np
from numba import types

from fastkf.kernels.cache import compiled, has_avx512
from fastkf.kernels.simd import ArrayType, StructType, VectorType

BLOCK = 32
"""Steps that each stage takes at a time. Scores are summed by block, so this fixes their bits."""

WIDTH = 8
"""Trials in a tile. Any width gives the same bits."""

_LINE, _PAGE, _SLAB = 8, 512, 4096  # in words
_STAGE = ctypes.CFUNCTYPE(None, *[ctypes.c_int64] * 6)


class Fixed(int):
    """An integer that is compiled into the kernel: each value costs one compilation."""


@dataclass(frozen=True)
class Buffer:
    """A kernel's array. The axes of `data` are (tile, [row,] item, [lane])."""

    data: np.ndarray
    width: int | None  # None where an item is a scalar
    stride: int | None  # items in a row; None where there are no rows

    @property
    def rows(self) -> int:
        return self.data.shape[1]

    def from_row(self, row: int) -> "Buffer":
        """The same memory, with `row` as its row 0."""
        return Buffer(self.data[:, row:], self.width, self.stride)

    def by_trial(self) -> np.ndarray:
        """A copy with one leading axis over all the lanes of all the tiles."""
        return np.moveaxis(self.data, -1, 1).reshape(-1, *self.data.shape[1:-1])


@dataclass(frozen=True)
class Batch:
    """Allocates for `trials` trials, in tiles of `width` lanes. Spare lanes repeat a trial."""

    trials: int
    width: int
    specialise: bool = True

    @property
    def tiles(self) -> int:
        return -(-self.trials // self.width)

    @functools.cached_property
    def _arena(self) -> "_Arena":
        return _Arena(self.tiles)

    def size(self, value: int) -> int:
        """A size of the plant, compiled in if this batch specialises."""
        return Fixed(value) if self.specialise else int(value)

    def group(self, rows: int, sums: int = 1) -> Fixed:
        """How many of `rows` rows a kernel should take at once, with `sums` registers for each."""
        doubles = 128 if has_avx512() else 32  # half of the vector registers
        most = min(max(doubles // (self.width * sums), 1), 4) if self.specialise else 1
        return Fixed(math.ceil(rows / math.ceil(rows / most)))

    def lanes(self, *shape: int, dtype: type = np.float64) -> Buffer:
        """Zeros for each trial."""
        data = self._arena.zeros((*shape, self.width), dtype)
        return Buffer(data, self.width, shape[1] if len(shape) == 2 else None)

    def integers(self, count: int) -> Buffer:
        """Zeros for each tile."""
        return Buffer(self._arena.zeros((count,), np.int64), None, None)

    def each(self, values: np.ndarray) -> Buffer:
        """Values by trial, along the first axis, which may be 1 if all trials agree."""
        shape = values.shape[1:] or (1,)
        if len(shape) == 2:
            shape = (shape[0], self.size(shape[1]))
        buffer = self.lanes(*shape, dtype=values.dtype.type)
        order = np.minimum(np.arange(self.tiles * self.width), len(values) - 1)
        buffer.data[...] = np.moveaxis(values[order].reshape(-1, self.width, *shape), 1, -1)
        return buffer

    def shared(self, values: np.ndarray) -> Buffer:
        """One vector or matrix of scalars for all trials."""
        stride = self.size(values.shape[1]) if values.ndim == 2 else None
        return Buffer(np.ascontiguousarray(values)[None], None, stride)

    def matrix(self, stack: np.ndarray) -> Buffer:
        """A stack of matrices: one for all trials, or one for each."""
        return self.shared(stack[0]) if len(stack) == 1 else self.each(stack)


class _Arena:
    """Keeps each tile's buffers together, and a page away from the next tile's. Otherwise one
    core's prefetcher reads on into lines that another core is writing.
    """

    def __init__(self, tiles: int) -> None:
        self._free = np.empty((tiles, 0))

    def zeros(self, shape: tuple[int, ...], dtype: type) -> np.ndarray:
        words = math.prod(shape)
        padded = -(-words // _LINE) * _LINE
        if padded > self._free.shape[1]:
            tiles, room = len(self._free), max(padded, _SLAB)
            space = np.zeros(tiles * (room + _PAGE) + _LINE)
            skip = -space.ctypes.data // 8 % _LINE
            self._free = space[skip : skip - _LINE].reshape(tiles, -1)[:, :room]
        taken, self._free = self._free[:, :words], self._free[:, padded:]
        return taken.view(dtype).reshape(len(taken), *shape)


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
    end: int = 2**62


class Program:
    """Stages, compiled and laid out for the driver, and the step that each tile has reached."""

    def __init__(self, batch: Batch, stages: Sequence[Stage]) -> None:
        self.stages = stages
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
            table.append([address, *offsets, stage.begin, stage.end])
        first, step = np.array(words, np.int64).T
        self.table = np.array(table, np.int64)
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
        return self.table[:, :4] + np.array([0, 1, 1, 1]) * self.structs.ctypes.data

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
