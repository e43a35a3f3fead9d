"""The Kalman predictor of a known plant, on measured outputs.

With missing values the gains depend on the data, so the Riccati recursion is compiled here too.
"""

import math
from typing import Any, NamedTuple

import numpy as np
from numba.extending import register_jitable

from fastkf.common.errors import InputError
from fastkf.lanes.cache import at_first_call
from fastkf.model import growth, matrices
from fastkf.model.riccati import ROUNDING, units
from fastkf.model.system import LinearSystem, Loop, close_loop
from fastkf.online.arrays import as_rows
from fastkf.online.names import by_index

_CHUNK_OPERATIONS = 2**31  # between chances for Ctrl-C
_DIFFUSE = 1e10  # which leaves the covariance six digits
_BLAS = 1500  # multiply-adds, from which its call pays


class _Filter(NamedTuple):
    """The error of ξ̂ moves by F − L H and takes in w + (G − L) v."""

    F: np.ndarray
    G: np.ndarray
    H: np.ndarray
    W: np.ndarray
    V: np.ndarray
    B: np.ndarray
    GV: np.ndarray
    Ht: np.ndarray
    mean: np.ndarray
    covariance: np.ndarray
    gain: np.ndarray
    seen: np.ndarray  # 1 for the outputs that the gain is for


class _Room(NamedTuple):
    S: np.ndarray
    across: np.ndarray
    error: np.ndarray
    left: np.ndarray
    right: np.ndarray
    leak: np.ndarray
    leaked: np.ndarray
    outputs: np.ndarray
    states: np.ndarray


def kalman_filter(
    system: LinearSystem, y: Any, x0: Any = None, P0: Any = None, *, u: Any = None
) -> np.ndarray:
    """Predicted states, (T, n): row t has seen y[:t] and u[:t], and row 0 is x0.

    x0 and P0 are the mean and covariance of the first state, and default to the system's. If
    neither states any, a stable plant starts in its stationary law, and another is diffuse. NaN or
    a mask in y marks a missing value. u, (T, k), is a known input, which adds to any feedback.
    The plant need not be stable.
    """
    if u is not None and system.B is None:
        raise InputError("u has no way into the plant. Give the system a B.")
    k = 0 if u is None or system.B is None else system.B.shape[1]
    loop = close_loop(system, np.eye(k) if k else None)
    n, p, why = loop.states, loop.outputs, f"the plant has {loop.states} states"
    y, u = by_index({"y": y, "u": u}).values()
    y = as_rows("y", y, p)
    u = np.zeros((len(y), 0)) if u is None else as_rows("u", u, k)
    if len(u) != len(y) or np.isnan(u).any():
        raise InputError(f"u must have a known value for each of y's {len(y):,} rows.")
    if loop.D.any():
        y = y - u @ loop.D[0].T
    mean, covariance, states = loop.x0[0], loop.P0[0], np.empty((len(y), n))
    stated = system.states_zero or mean.any() or covariance.any()
    if x0 is None and P0 is None and not stated:
        covariance[:n, :n] = _unknown_start(loop)
    if P0 is not None:
        covariance[:n, :n] = matrices.covariance("P0", P0, n, why)
    if x0 is not None:
        mean[:n] = matrices.shaped("x0", matrices.numeric("x0", x0).ravel(), n, 1, why)
    F, G, H, W, V, B = (getattr(loop, name)[0] for name in "FGHWVB")
    parts = F, G, H, W, V, B, G @ V, H.T, mean, covariance, np.zeros_like(G), np.zeros((p, 1))
    model = _Filter._make(np.array(part, order="C") for part in parts)
    room = _Room._make(np.empty(like.shape) for like in (V, H, F, F, F, G, G, model.seen, mean))
    chunk = max(_CHUNK_OPERATIONS // (loop.size + p) ** 3, 64)
    for first in range(0, len(y), chunk):
        rows = slice(first, first + chunk)
        if (failed := _run(model, room, y[rows], u[rows], states[rows])) >= 0:
            raise InputError(
                f"The covariance overflows at row {first + failed:,}: an unstable mode has gone "
                "unseen for too long. Give a detectable (A, C), or cut the series at that outage."
            )
    return states


def _unknown_start(loop: Loop) -> np.ndarray:
    """A diffuse state's variance is far above what would just show in some output's noise."""
    n, A, C = loop.states, loop.A[0], loop.H[0, :, : loop.states]
    if loop.stationary and np.isfinite(P := growth.stationary_covariance(loop)[0]).all():
        return P[:n, :n]
    states, outputs = units(A, C, loop.W[0, :n, :n], loop.V[0])
    shown, seen = np.zeros(n), C / outputs
    for _ in range(n):  # it may show only after some steps
        shown, seen = np.where(shown > 0, shown, (seen**2).sum(axis=0)), seen @ A
    return _DIFFUSE * np.diag(np.where(shown > 0, 1 / np.maximum(shown, 1e-290), states[:, 0] ** 2))


@register_jitable(fastmath={"reassoc", "contract"})
def _product(out: np.ndarray, a: np.ndarray, b: np.ndarray) -> None:
    """out = a bᵀ."""
    for i in range(len(a)):
        for j in range(len(b)):
            total = 0.0
            for k in range(a.shape[1]):
                total += a[i, k] * b[j, k]
            out[i, j] = total


@register_jitable(_nrt=True)
def _blas_product(out: np.ndarray, a: np.ndarray, b: np.ndarray) -> None:
    np.dot(a, b.T, out)


@register_jitable
def _times(out: np.ndarray, a: np.ndarray, b: np.ndarray) -> None:
    if out.size * a.shape[1] < _BLAS:
        _product(out, a, b)
    else:
        _blas_product(out, a, b)


@register_jitable
def _solve_gain(gain: np.ndarray, S: np.ndarray, bound: np.ndarray, seen: np.ndarray) -> None:
    """gain ← gain · S⁻¹ by LDLᵀ, without any output that is unseen or known from the others."""
    p = len(S)
    for j in range(p):
        inverse = 1 / S[j, j] if seen[j, 0] and S[j, j] > bound[j, 0] else 0.0
        for i in range(j + 1, p):
            S[j, i] = S[i, j] * inverse
            for k in range(j + 1, i + 1):
                S[i, k] -= S[i, j] * S[j, k]
        S[j, j] = inverse
    for r in range(len(gain)):
        for j in range(p):
            for i in range(j + 1, p):
                gain[r, i] -= S[j, i] * gain[r, j]
        for j in range(p - 1, -1, -1):
            total = gain[r, j] * S[j, j]
            for i in range(j + 1, p):
                total -= S[j, i] * gain[r, i]
            gain[r, j] = total


@register_jitable
def _set_gain(model: _Filter, room: _Room) -> None:
    """L = (F Σ Hᵀ + G V) S⁻¹."""
    H, V, P, gain, S = model.H, model.V, model.covariance, model.gain, room.S
    _times(room.across, H, P)
    _times(S, room.across, H)
    _times(gain, model.F, room.across)
    for j in range(len(H)):
        reach = 0.0
        for i in range(len(P)):
            gain[i, j] += model.GV[i, j]
            reach += abs(H[j, i]) * math.sqrt(abs(P[i, i]))
        room.outputs[j, 0] = 1e-15 * (reach**2 + V[j, j]) if V[j, j] else 1e-13 * reach**2
        for i in range(len(H)):
            S[j, i] += V[j, i]
    _solve_gain(gain, S, room.outputs, model.seen)


@register_jitable
def _move_covariance(model: _Filter, room: _Room) -> float:
    """In Joseph's form. Returns the largest change of an entry, relative to its variances."""
    P, error, leak, new, scale = model.covariance, room.error, room.leak, room.right, room.states
    size, p = leak.shape
    _times(error, model.gain, model.Ht)
    for i in range(size):
        for j in range(size):
            error[i, j] = model.F[i, j] - error[i, j]
        for j in range(p):
            leak[i, j] = model.G[i, j] - model.gain[i, j]
    _times(room.left, error, P)
    _times(new, room.left, error)
    _times(room.leaked, leak, model.V)
    _times(room.left, room.leaked, leak)
    change = largest = 0.0
    for i in range(size):
        largest += abs(P[i, i])
    for i in range(size):
        for j in range(i, -1, -1):
            entry = (new[i, j] + new[j, i]) / 2 + room.left[i, j] + model.W[i, j]
            if j == i:
                if not math.isfinite(entry):
                    return math.nan
                scale[i, 0] = 1 / math.sqrt(abs(entry) + 1e-20 * largest + 1e-300)
            change = max(change, abs(entry - P[i, j]) * scale[i, 0] * scale[j, 0])
            P[i, j] = P[j, i] = entry
    return change


@register_jitable
def _move_mean(model: _Filter, room: _Room, y: np.ndarray, u: np.ndarray, t: int) -> None:
    mean, innovation, (p, size) = model.mean, room.outputs, model.H.shape
    for j in range(p):
        total = y[t, j]
        for i in range(size):
            total -= model.H[j, i] * mean[i, 0]
        innovation[j, 0] = total if model.seen[j, 0] else 0.0
    for i in range(size):
        total = 0.0
        for j in range(size):
            total += model.F[i, j] * mean[j, 0]
        for j in range(p):
            total += model.gain[i, j] * innovation[j, 0]
        for j in range(u.shape[1]):
            total += model.B[i, j] * u[t, j]
        room.states[i, 0] = total
    for i in range(size):
        mean[i, 0] = room.states[i, 0]


@at_first_call(_nrt=False)
def _run(model: _Filter, room: _Room, y: np.ndarray, u: np.ndarray, states: np.ndarray) -> int:
    """Returns the row at which the covariance overflows, or −1.

    While the same outputs are seen, the gain is left alone once only rounding still moves it.
    """
    steps, least, least_at, settled = 0, math.inf, 0, False
    for t in range(len(y)):
        for j in range(y.shape[1]):
            present = 0.0 if math.isnan(y[t, j]) else 1.0
            if present != model.seen[j, 0]:
                model.seen[j, 0], steps, least, least_at, settled = present, 0, math.inf, 0, False
        if not settled:
            _set_gain(model, room)
            change, steps = _move_covariance(model, room), steps + 1
            if math.isnan(change):
                return t
            if change < least:
                least, least_at = change, steps
            settled = change <= ROUNDING or (change < 1e-11 and steps > 1.25 * least_at + 32)
        for i in range(states.shape[1]):
            states[t, i] = model.mean[i, 0]
        _move_mean(model, room, y, u, t)
    return -1
