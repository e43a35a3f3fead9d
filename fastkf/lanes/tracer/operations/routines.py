"""Compiled kernels that traced code can call, for what loops over whole arrays cannot express."""

import ctypes
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from fastkf.lanes.compiler import inline
from fastkf.lanes.linalg import add_multiple, inner
from fastkf.lanes.program import compiled_routine
from fastkf.lanes.simd import Vector, fma, shifted, sqrt, to_flags, to_mask, where
from fastkf.lanes.tracer.recorder import current, refuse
from fastkf.lanes.tracer.statements import Assign, Call, Place
from fastkf.lanes.tracer.values import Value, copied, has_values, lift

_KERNEL = ctypes.CFUNCTYPE(None, *[ctypes.c_int64] * 4)


@dataclass(frozen=True)
class Routine:
    """`kernel(arrays, n, k, flags)`, where `arrays` has these names, each a flat C-ordered array.

    It changes the first few, and in those that outlive it only the lanes of `flags`.
    """

    kernel: Callable[..., None]
    names: tuple[str, ...]
    changes: int
    operations: Callable[[int, int], int]
    fills: bool = False  # its first array from the others, and changes no more
    is_constant: ClassVar[bool] = True

    def address(self, width: int) -> int:
        return compiled_routine(self.kernel, self.names, width).address

    def __call__(self, *arrays: Any, n: int, k: int = 0) -> None:
        """On stand-ins, or on real arrays of float64."""
        if not has_values(arrays):
            real = [*arrays[: self.changes], *(np.array(a, float) for a in arrays[self.changes :])]
            words = np.array([[array.ctypes.data, 0] for array in real])
            _KERNEL(self.address(1))(words.ctypes.data, n, k, 1)
            return
        recorder, storages = current.get(), []
        for number, value in enumerate(map(lift, arrays)):
            whole = isinstance(arrays[number], Value) and value.shadow.flags.c_contiguous
            if not (whole and value.shadow.size == value.place.storage.size):
                if number < self.changes:
                    refuse("gives a routine part of an array to change")
                value = copied(value, np.ones(value.shape))
            storages.append(value.place.storage)
        for storage in storages[: self.changes]:
            if storage in recorder.rows:
                refuse("gives a routine a row that it took by a varying index")
            recorder.change(storage)
        key = self, n, k, *map(recorder.origin, storages[1:])
        if self.fills and (known := recorder.recall(key)):
            target, source = (Place(storage, 0, (1,)) for storage in (storages[0], known))
            recorder.copy(Assign(target, source, (known.size,)), known)
        else:
            recorder.add(Call(self, tuple(storages), (n, k)))
            recorder.remember(key, storages[0])


@inline
def _swap(rows: Any, first: int, second: int, count: int, mask: Vector) -> None:
    for j in range(count):
        a, b = rows[first + j], rows[second + j]
        rows[first + j], rows[second + j] = where(mask, b, a), where(mask, a, b)


@inline
def _triangulate(a: Any, b: Any, n: int, k: int) -> Vector:
    """Gaussian elimination with partial pivoting, also on b's k columns. Gives the swaps' sign."""
    sign = where(a[0] == a[0], 1.0, 1.0)
    for c in range(n):
        pivot = c * n + c
        for i in range(c + 1, n):
            below = i * n + c
            size = where(a[pivot] < 0.0, -a[pivot], a[pivot])
            larger = where(a[below] < 0.0, -a[below], a[below]) > size
            if to_flags(larger):
                _swap(a, pivot, below, n - c, larger)
                _swap(b, c * k, i * k, k, larger)
                sign = where(larger, -sign, sign)
        for i in range(c + 1, n):
            factor = -a[i * n + c] / a[pivot]
            add_multiple(shifted(a, i * n + c), factor, shifted(a, pivot), n - c)
            add_multiple(shifted(b, i * k), factor, shifted(b, c * k), k)
    return sign


def _determine(arrays: Any, n: int, k: int, flags: int) -> None:
    arrays.sign[0] = _triangulate(arrays.a, arrays.a, n, k)


def _eliminate(arrays: Any, n: int, k: int, flags: int) -> None:
    """b ← a⁻¹ b for k columns."""
    a, b = arrays.a, arrays.b
    _triangulate(a, b, n, k)
    for c in range(n - 1, -1, -1):
        for j in range(k):
            total = b[c * k + j]
            for i in range(c + 1, n):
                total = fma(-a[c * n + i], b[i * k + j], total)
            b[c * k + j] = total / a[c * n + c]


def _substitute(arrays: Any, n: int, k: int, flags: int) -> None:
    """b ← L⁻¹ b for k columns, where L is the lower triangle of a."""
    a, b = arrays.a, arrays.b
    for i in range(n):
        for j in range(k):
            total = b[i * k + j]
            for c in range(i):
                total = fma(-a[i * n + c], b[c * k + j], total)
            b[i * k + j] = total / a[i * n + i]


@inline
def _move_rows(arrays: Any, n: int, k: int, stride: int, flags: int, put: bool) -> None:
    """Between `row` and each lane's own of n `rows`. Lanes that have the same index go together."""
    rows, row, index = arrays.rows, arrays.row, arrays.index[0]
    left = to_mask(flags, row) & (index >= 0.0) & (index < n)
    while to_flags(left):
        low, high = 0, n - 1
        while low < high:
            middle = (low + high) // 2
            if to_flags(left & (index <= middle)):
                high = middle
            else:
                low = middle + 1
        here = left & (index <= low)
        for j in range(k):
            if put:
                rows[low * stride + j] = where(here, row[j], rows[low * stride + j])
            else:
                row[j] = where(here, rows[low * stride + j], row[j])
        left = left & ~here


def _get_row(arrays: Any, n: int, k: int, flags: int) -> None:
    _move_rows(arrays, n, k, k, flags, False)


def _get_run(arrays: Any, n: int, k: int, flags: int) -> None:
    """k entries in a row, which may begin at any of the first n."""
    _move_rows(arrays, n, k, 1, flags, False)


def _put_row(arrays: Any, n: int, k: int, flags: int) -> None:
    _move_rows(arrays, n, k, k, flags, True)


def _factor(arrays: Any, n: int, k: int, flags: int) -> None:
    """a ← its Cholesky factor, which is NaN unless a is positive definite."""
    a = arrays.a
    for i in range(n):
        for j in range(n):
            rest = a[i * n + j] - inner(shifted(a, i * n), shifted(a, j * n), min(i, j))
            if j < i:
                a[i * n + j] = rest / a[j * n + j]
            else:
                a[i * n + j] = sqrt(where(rest > 0.0, rest, -1.0)) if j == i else 0.0


def _sort(arrays: Any, n: int, k: int, flags: int) -> None:
    """Each of k columns, with NaN last, by Batcher's network of comparisons."""
    a, run = arrays.a, 1
    while run < n:
        apart = run
        while apart:
            for first in range(apart % run, n - apart, 2 * apart):
                for i in range(first, min(first + apart, n - apart)):
                    if i // (2 * run) == (i + apart) // (2 * run):
                        for j in range(i * k, (i + 1) * k):
                            x, y = a[j], a[j + apart * k]
                            _swap(a, j, j + apart * k, 1, (x > y) | ~(x == x))
            apart //= 2
        run *= 2


sort = Routine(_sort, ("a",), 1, lambda n, k: 2 * n * k * n.bit_length() ** 2)
get_row = Routine(_get_row, ("row", "rows", "index"), 1, lambda n, k: 4 * (k + n.bit_length()))
get_run = Routine(_get_run, get_row.names, 1, get_row.operations)
put_row = Routine(_put_row, ("rows", "row", "index"), 1, get_row.operations)
substitute = Routine(_substitute, ("b", "a"), 1, lambda n, k: n * n * k // 2)
determine = Routine(_determine, ("a", "sign"), 2, lambda n, k: n**3)
eliminate = Routine(_eliminate, ("a", "b"), 2, lambda n, k: n * n * (n + k))
factor = Routine(_factor, ("a",), 1, lambda n, k: n**3 // 2)
