"""Memory for tiles of trials."""

import functools
import math
from dataclasses import dataclass

import numpy as np

from fastkf.lanes.cache import has_avx512

BLOCK = 32
"""Steps that each stage takes at a time. Scores are summed by block, so this fixes their bits."""

WIDTH = 8
"""Trials in a tile. Any width gives the same bits."""

_LINE, _PAGE, _SLAB = 8, 512, 4096  # in words


class Fixed(int):
    """An integer that is compiled into the kernel: each value costs one compilation."""


@dataclass(eq=False, slots=True)
class Buffer:
    """A kernel's array. The axes of `data` are (tile, [row,] item, [lane])."""

    data: np.ndarray
    width: int | None  # None where an item is a scalar
    stride: int | None  # items in a row; None where there are no rows
    address: int = 0  # of the data, if it is known: NumPy takes long to tell

    @property
    def rows(self) -> int:
        return self.data.shape[1]

    def from_row(self, row: int) -> "Buffer":
        """The same memory, with `row` as its row 0."""
        return Buffer(self.data[:, row:], self.width, self.stride)

    def specialised(self, batch: "Batch") -> "Buffer":
        """The same memory, with its stride compiled in if the batch does that."""
        return Buffer(self.data, self.width, batch.size(self.stride or 0))

    def by_trial(self) -> np.ndarray:
        """A copy with one leading axis over all the lanes of all the tiles."""
        last = self.data.ndim - 1
        return self.data.transpose(0, last, *range(1, last)).reshape(-1, *self.data.shape[1:-1])


class Batch:
    """Allocates for `trials` trials, in tiles of `width` lanes. Spare lanes repeat a trial."""

    def __init__(self, trials: int, width: int, specialise: bool = True) -> None:
        self.trials, self.width, self.specialise = trials, width, specialise
        self.tiles = -(-trials // width)
        self.numbers: np.ndarray | range = range(trials)  # of its trials, among all of a sweep's
        self._arena = _Arena(self.tiles)
        self._scratch: dict[tuple[object, ...], Buffer] = {}

    @property
    def is_series(self) -> bool:
        """Whether it is for a measured series. A sweep has wider tiles, even for one trial."""
        return self.width == 1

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
        data, address = self._arena.zeros((*shape, self.width), dtype)
        return Buffer(data, self.width, shape[1] if len(shape) == 2 else None, address)

    def scratch(self, name: str, *shape: int) -> Buffer:
        """Room that all stages share under this name, so that it stays in cache."""
        if (key := (name, *map(type, shape), *shape)) not in self._scratch:
            self._scratch[key] = self.lanes(*shape)
        return self._scratch[key]

    def integers(self, count: int) -> Buffer:
        """Zeros for each tile."""
        data, address = self._arena.zeros((count,), np.int64)
        return Buffer(data, None, None, address)

    def each(self, values: np.ndarray) -> Buffer:
        """Values by trial, along the first axis, which may be 1 if all trials agree."""
        shape = values.shape[1:] or (1,)
        if len(shape) == 2:
            shape = (shape[0], self.size(shape[1]))
        buffer = self.lanes(*shape, dtype=values.dtype.type)
        if len(values) == 1:
            buffer.data[...] = values.reshape(*shape, 1)
            return buffer
        values = values.take(np.arange(self.tiles * self.width), axis=0, mode="clip")
        buffer.data[...] = values.reshape(self.tiles, self.width, -1).mT.reshape(buffer.data.shape)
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
        self._tiles, self._pitch = tiles, 0
        self._space, self._base = np.empty(0), 0
        self._next = self._end = 0  # words, in the first tile

    def zeros(self, shape: tuple[int, ...], dtype: type) -> tuple[np.ndarray, int]:
        """With their address."""
        words = math.prod(shape)
        padded = -(-words // _LINE) * _LINE
        if self._next + padded >= self._end:
            room = max(padded, _SLAB)
            self._pitch = room + _PAGE
            self._space = np.zeros(self._tiles * self._pitch + _LINE)
            self._base = self._space.ctypes.data
            self._next = -self._base // 8 % _LINE
            self._end = self._next + room
        offset, self._next = 8 * self._next, self._next + padded
        strides = 8 * self._pitch, *_strides(shape)
        data = np.ndarray((self._tiles, *shape), dtype, self._space, offset, strides)
        return data, self._base + offset


@functools.lru_cache(maxsize=256)
def _strides(shape: tuple[int, ...]) -> tuple[int, ...]:
    return tuple(8 * math.prod(shape[axis + 1 :]) for axis in range(len(shape)))
