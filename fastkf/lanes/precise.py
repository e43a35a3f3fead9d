"""Sums and Cholesky's factor with twice the digits: a number is a high part plus a low part.

A Gram matrix squares its data's condition number. Where outputs grow without bound, that takes more
digits than one float has.
"""

from fastkf.lanes.compiler import inline, outline
from fastkf.lanes.linalg import inner
from fastkf.lanes.simd import Array, Vector, fma, shifted, sqrt, where


@inline
def two_sum(a: Vector, b: Vector) -> tuple[Vector, Vector]:
    """a + b, and its rounding error (Knuth)."""
    total = a + b
    part = total - a
    return total, (a - (total - part)) + (b - part)


@inline
def add_product(high: Vector, low: Vector, a: Vector, b: Vector) -> tuple[Vector, Vector]:
    """The high part is that of a plain fma, and the low part gains what that loses."""
    total = fma(a, b, high)
    change, lost = two_sum(high, -total)
    return total, low + (fma(a, b, change) + lost)


@inline
def _times(a: Vector, a_low: Vector, b: Vector, b_low: Vector) -> tuple[Vector, Vector]:
    product = a * b
    return product, fma(a, b, -product) + fma(a, b_low, a_low * b)


@outline
def remainder(
    a: Array, a_low: Array, b: Array, b_low: Array, count: int, head: int
) -> tuple[Vector, Vector, Vector]:
    """a[count] − a·b over the entries before it, and the part of a·b that lies past the `head`.

    That part has plain digits, which are enough once the large terms have gone.
    """
    high, low, head = a[count], a_low[count], min(head, count)
    for k in range(head):
        high, low = add_product(high, low - fma(a[k], b_low[k], a_low[k] * b[k]), -a[k], b[k])
    tail = inner(shifted(a, head), shifted(b, head), count - head)
    high, low = two_sum(high, low - tail)
    return high, low, tail


@outline
def solve_lower(
    factor: Array, factor_low: Array, vector: Array, vector_low: Array, count: int, head: int
) -> None:
    """As in `linalg`."""
    for i in range(count):
        high, low, _ = remainder(vector, vector_low, factor[i], factor_low[i], i, head)
        vector[i], vector_low[i] = _times(high, low, factor[i, i], factor_low[i, i])


@outline
def cholesky(matrix: Array, matrix_low: Array, count: int, head: int) -> None:
    """As in `linalg`. The high parts of the factor are right to their last digit."""
    for i in range(count):
        row, row_low = matrix[i], matrix_low[i]
        solve_lower(matrix, matrix_low, row, row_low, i, head)
        pivot, pivot_low, tail = remainder(row, row_low, row, row_low, i, head)
        root = where(pivot > fma(tail, 1e-13, 1e-29 * row[i]), 1.0 / sqrt(pivot), 0.0)
        high, low = _times(pivot, pivot_low, root, 0.0 * root)
        high, low = _times(high, low, root, 0.0 * root)
        row[i], row_low[i] = root, 0.5 * root * ((1.0 - high) - low)  # a step of Newton's method
