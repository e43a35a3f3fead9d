"""Small dense factorisations, one matrix in each lane. No lane's result depends on another's."""

from fastkf.kernels.simd import Array, Vector, fma, inline, outline, sqrt, to_flags, where
from fastkf.kernels.taps import dot

_SWEEPS = 30  # Jacobi's method needs fewer than ten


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
