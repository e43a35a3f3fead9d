"""An inverse Gram matrix as U D Uᵀ, with U unit upper triangular (Bierman's update).

Each entry of D is only ever multiplied by a positive number, so rounding cannot make the matrix
asymmetric or indefinite. An update multiplies U by I + (v cᵀ above the diagonal). So several can
share one pass over U: each later z is whitened by the old U, and then by those factors.

`span`, a literal, is the number of updates that are taken together. Where it is 1, plain rows serve
as matrices. Columns go in pairs, which halves the traffic; an odd count leaves column 0 over.
"""

from typing import Any

from fastkf.lanes.compiler import inline
from fastkf.lanes.simd import Array, Vector, fma, registers, where


@inline
def whiten(upper: Array, z: Array, first: int, count: int, span: int, f: Array) -> None:
    """f[s] = Uᵀ z[first + s], whose entries are uncorrelated over the labels so far."""
    f0, f1 = registers(f), registers(f)
    for s in range(span):
        f[s, 0] = z[first + s, 0]
    for pair in range(count >> 1):
        j = (count & 1) + 2 * pair
        left = j * (j - 1) >> 1
        right = left + j
        for s in range(span):
            f0[s] = z[first + s, j]
            f1[s] = fma(upper[right + j], f0[s], z[first + s, j + 1])
        for i in range(j):
            for s in range(span):
                f0[s] = fma(upper[left + i], z[first + s, i], f0[s])
                f1[s] = fma(upper[right + i], z[first + s, i], f1[s])
        for s in range(span):
            f[s, j], f[s, j + 1] = f0[s], f1[s]


@inline
def _pivot(
    diagonal: Array, gain: Array, j: int, span: int, mask: Vector, sums: Any, v: Array, c: Array
) -> None:
    """Update D_j, and find entry j of each update's v and c."""
    totals, scales, overlaps = sums
    f, d = registers(gain), diagonal[j]
    for s in range(span):
        f[s] = where(mask, gain[s, j], 0.0)
    for s in range(span):
        v[s], c[s] = d * f[s], -f[s] * scales[s]
        before = totals[s]
        totals[s] = fma(v[s], f[s], before)
        scales[s] = 1.0 / totals[s]
        d *= before * scales[s]
        for later in range(span):
            if later > s:
                overlap = overlaps[s * span + later]
                overlaps[s * span + later] = fma(v[s], f[later], overlap)
                f[later] = fma(c[s], overlap, f[later])
    diagonal[j] = d


@inline
def absorb(
    state: Any, count: int, span: int, mask: Vector, gain: Array, weight: Vector, found: Any
) -> None:
    """Add `weight` · z zᵀ to the Gram matrix for each z in turn. `state` has `upper` and
    `diagonal`, and `gain` is what `whiten` left.

    It fills `found`, a pair of registers, with `scales` and `overlaps`. Update s then has the gain
    scales[s] · gain[s], and overlaps[s · span + later] is gain[s] · z[later].
    """
    upper, diagonal, odd = state.upper, state.diagonal, count & 1
    totals, scales, overlaps = sums = registers(gain), found[0], found[1]
    v0, c0, v1, c1 = registers(gain), registers(gain), registers(gain), registers(gain)
    for s in range(span):
        totals[s], scales[s] = 1.0 / weight, weight
        for later in range(span):
            overlaps[s * span + later] = 0.0
    if odd:
        _pivot(diagonal, gain, 0, span, mask, sums, v0, c0)
        for s in range(span):
            gain[s, 0] = v0[s]
    for pair in range(count >> 1):
        j = odd + 2 * pair
        _pivot(diagonal, gain, j, span, mask, sums, v0, c0)
        _pivot(diagonal, gain, j + 1, span, mask, sums, v1, c1)
        left = j * (j - 1) >> 1
        right = left + j
        for i in range(j):
            u0, u1 = upper[left + i], upper[right + i]
            for s in range(span):
                before = gain[s, i]
                between = fma(u0, v0[s], before)
                gain[s, i] = fma(u1, v1[s], between)
                u0, u1 = fma(c0[s], before, u0), fma(c1[s], between, u1)
            upper[left + i], upper[right + i] = u0, u1
        corner = upper[right + j]
        for s in range(span):
            gain[s, j], gain[s, j + 1] = fma(corner, v1[s], v0[s]), v1[s]
            corner = fma(c1[s], v0[s], corner)
        upper[right + j] = corner


@inline
def absorb_one(state: Any, count: int, mask: Vector, gain: Array) -> Vector:
    """The gain is what `gain` then holds, times the number returned."""
    scales = registers(gain)
    absorb(state, count, 1, mask, gain, 1.0, (scales, registers(gain)))
    return scales[0]
