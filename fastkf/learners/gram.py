"""An inverse Gram matrix for learners that are written as classes, kept as `rls` keeps its own."""

from typing import Any

import numpy as np

from fastkf.lanes.simd import to_mask
from fastkf.lanes.tracer.operations.routines import Routine
from fastkf.learners.rls import factors


def _whiten(arrays: Any, n: int, k: int, flags: int) -> None:
    factors.whiten(arrays.upper, arrays.z, 0, n, 1, arrays.f)


def _absorb(arrays: Any, n: int, k: int, flags: int) -> None:
    scale = factors.absorb_one(arrays, n, to_mask(flags, arrays.gain), arrays.gain)
    for j in range(n):
        arrays.gain[j] *= scale


_WHITEN = Routine(_whiten, ("f", "upper", "z"), 1, lambda n, k: n * n // 2, fills=True)
_ABSORB = Routine(_absorb, ("gain", "upper", "diagonal"), 3, lambda n, k: 2 * n * n)


class Gram:
    """G = diag(penalties) + Σ z zᵀ, as G⁻¹ = U D Uᵀ with U unit upper triangular."""

    def __init__(self, penalties: np.ndarray) -> None:
        m = len(penalties)
        self.upper, self.diagonal = np.zeros(m * (m - 1) // 2 + 1), 1 / penalties

    def whiten(self, z: np.ndarray) -> np.ndarray:
        """Uᵀz: what is new in each entry of z, given the entries before it."""
        f = np.zeros(len(z))
        _WHITEN(f, self.upper, z, n=len(z))
        return f

    def add(self, z: np.ndarray) -> np.ndarray:
        """G ← G + z zᵀ. Returns G⁻¹z."""
        gain = self.whiten(z)
        _ABSORB(gain, self.upper, self.diagonal, n=len(z))
        return gain
