"""Small dense linear algebra, one matrix in each lane. No lane's result depends on another's."""

from fastkf.lanes.compiler import inline, outline
from fastkf.lanes.simd import Array, Vector, fma, sqrt, to_flags, where

_SWEEPS = 30  # Jacobi's method needs fewer than ten


@inline
def dot(a: Array, b: Array, count: int) -> Vector:
    """Four partial sums, so that no addition waits for the one before it."""
    s0 = s1 = s2 = s3 = 0.0
    for quad in range(count >> 2):
        k = 4 * quad
        s0, s1 = fma(a[k], b[k], s0), fma(a[k + 1], b[k + 1], s1)
        s2, s3 = fma(a[k + 2], b[k + 2], s2), fma(a[k + 3], b[k + 3], s3)
    for k in range(count & -4, count):
        s0 = fma(a[k], b[k], s0)
    return (s0 + s1) + (s2 + s3)


@inline
def add_product(
    sums: Array, group: int, matrix: Array, row: int, vector: Array, begin: int, end: int
) -> None:
    for k in range(begin, end):
        for i in range(group):
            sums[i] = fma(matrix[row + i, k - begin], vector[k], sums[i])


@inline
def copy(target: Array, source: Array, count: int) -> None:
    for k in range(count):
        target[k] = source[k]


@outline
def inner(a: Array, b: Array, count: int) -> Vector:
    return dot(a, b, count)


@outline
def add_multiple(target: Array, scale: Vector, source: Array, count: int) -> None:
    for k in range(count):
        target[k] = fma(scale, source[k], target[k])


@outline
def solve_lower(factor: Array, vector: Array, count: int) -> None:
    """vector ← L⁻¹ vector."""
    for i in range(count):
        vector[i] = (vector[i] - inner(factor[i], vector, i)) * factor[i, i]


@outline
def solve_upper(factor: Array, vector: Array, count: int) -> None:
    """vector ← L⁻ᵀ vector."""
    for i in range(count - 1, -1, -1):
        vector[i] *= factor[i, i]
        add_multiple(vector, -vector[i], factor[i], i)


@outline
def cholesky(matrix: Array, count: int) -> None:
    """Overwrite the lower triangle with L, keeping the reciprocals of its diagonal.

    A variable that the earlier ones determine to rounding gets a zero there, and so drops out.
    """
    for i in range(count):
        solve_lower(matrix, matrix[i], i)
        pivot = matrix[i, i] - inner(matrix[i], matrix[i], i)
        matrix[i, i] = where(pivot > 1e-13 * matrix[i, i], 1.0 / sqrt(pivot), 0.0)


@inline
def _turn(rows: Array, i: int, j: int, cosine: Vector, sine: Vector, width: int) -> None:
    for k in range(width):
        a, b = rows[i, k], rows[j, k]
        rows[i, k], rows[j, k] = fma(cosine, a, -sine * b), fma(sine, a, cosine * b)


@outline
def orthogonalise(rows: Array, count: int, columns: int, width: int) -> None:
    """One-sided Jacobi: rotate `count` rows until their first `columns` entries are orthogonal,
    longest row first. From [Y | I] this leaves [S Vᵀ | Uᵀ], where Y = U S Vᵀ.
    """
    for _ in range(_SWEEPS):
        changed = 0
        for i in range(count):
            for j in range(i + 1, count):
                a, b = inner(rows[i], rows[i], columns), inner(rows[j], rows[j], columns)
                c = inner(rows[i], rows[j], columns)
                # Rows beyond the rank hold rounding errors, and never settle.
                skew, swap = (c * c > 1e-28 * a * b) & (a > 1e-24) & (b > 1e-24), a < b
                if to_flags(skew | swap):
                    changed = 1
                    ratio = (b - a) / (2.0 * c)
                    root = sqrt(fma(ratio, ratio, 1.0))
                    tangent = where(skew, 1.0 / (ratio + where(ratio < 0.0, -root, root)), 0.0)
                    cosine = 1.0 / sqrt(fma(tangent, tangent, 1.0))
                    sine = tangent * cosine
                    _turn(rows, i, j, where(swap, -sine, cosine), where(swap, cosine, sine), width)
        if not changed:
            return
