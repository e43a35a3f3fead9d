"""The Riccati recursion and its limit."""

import warnings
from dataclasses import dataclass

import numpy as np

from fastkf.common.errors import InputError
from fastkf.model import matrices
from fastkf.model.system import LinearSystem, Loop, close_loop

ROUNDING = 4 * np.finfo(float).eps
_CANCELLED = 1e-14  # a variance this far below the terms that it sums is zero
_CIRCLE = 1e-7  # an eigenvalue this near the unit circle may be a rounded double root on it


def _without_noise(covariance: np.ndarray, noise: np.ndarray) -> np.ndarray:
    """A variance of at most `noise` is what rounding has left of zero, and so are its covariances.
    Dividing by one would make up a gain.
    """
    real = ~(np.diagonal(covariance, 0, -2, -1)[..., None] <= noise)
    return np.where(real & real.mT, covariance, 0)


def _deviations(covariance: np.ndarray) -> np.ndarray:
    return np.sqrt(np.abs(np.diagonal(covariance, 0, -2, -1)))[..., None]


def innovation_covariance(loop: Loop, covariance: np.ndarray) -> np.ndarray:
    """S = H Σ Hᵀ + V."""
    seen = matrices.carried(loop.H, covariance)
    if loop.singular_W:
        seen = _without_noise(seen, _CANCELLED * (np.abs(loop.H) @ _deviations(covariance)) ** 2)
    return seen + loop.V


def correction(loop: Loop, covariance: np.ndarray, cross: np.ndarray) -> np.ndarray:
    """cross · (H Σ Hᵀ + V)⁻¹, leaving out any combination of outputs that is known exactly."""
    innovation = innovation_covariance(loop, covariance)
    if not loop.singular_V:
        try:
            return np.linalg.solve(innovation, cross.mT).mT
        except np.linalg.LinAlgError:
            pass  # V has been lost in rounding
    bound = np.abs(loop.H) @ np.abs(covariance) @ np.abs(loop.H).mT + loop.V
    scale = np.sqrt(np.diagonal(bound, 0, -2, -1))[:, None]
    scale = np.where(scale > 0, scale, 1)
    values, vectors = np.linalg.eigh(innovation / scale / scale.mT)
    inverses = np.divide(1, values, out=np.zeros_like(values), where=values > 1e-13)
    return cross / scale @ (vectors * inverses[:, None] @ vectors.mT) / scale


def without_controller(loop: Loop, covariance: np.ndarray) -> np.ndarray:
    """Its state is known exactly. If it is not stable, it would magnify what rounding left."""
    n = loop.states
    return covariance if loop.size == n else loop.pad(covariance[:, :n, :n])


def step(loop: Loop, covariance: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The closed loop's gain L_t + G at Σ_t, and Σ_{t+1} in Joseph's form."""
    gain = correction(loop, covariance, loop.F @ covariance @ loop.H.mT.copy() + loop.G @ loop.V)
    error, leak = loop.F - gain @ loop.H, loop.G - gain
    following = matrices.carried(error, covariance) + loop.W + matrices.carried(leak, loop.V)
    following = without_controller(loop, following)
    if loop.singular_W:  # some states may be known exactly
        sizes, sensors = _deviations(covariance), _deviations(loop.V)
        terms = np.abs(error) @ sizes + np.abs(leak) @ sensors
        sources = (np.abs(loop.F) + np.abs(gain) @ np.abs(loop.H)) @ sizes
        sources = sources + np.abs(loop.G) @ sensors
        noise = _CANCELLED * terms**2 + (_CANCELLED * sources) ** 2
        following = _without_noise(following, np.where(_deviations(loop.W) > 0, -np.inf, noise))
    return gain, (following + following.mT) / 2


def filter_step(loop: Loop, covariance: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The gain M_t = Σ_t Hᵀ S_t⁻¹ by which ξ̂_t takes in y_t, and the covariance that is left."""
    gain = correction(loop, covariance, covariance @ loop.H.mT.copy())
    error = np.eye(loop.size) - gain @ loop.H
    return gain, matrices.carried(error, covariance) + matrices.carried(gain, loop.V)


def change(before: np.ndarray, after: np.ndarray) -> np.ndarray:
    """The largest change of an entry, relative to its variances."""
    variance = np.abs(np.diagonal(after, 0, -2, -1).T, order="C")  # plants last, for long loops
    scale = np.sqrt(variance + 1e-20 * variance.max(axis=0) + 1e-300)
    return (np.abs((after - before).T, order="C") / scale / scale[:, None]).max(axis=(0, 1))


@dataclass(frozen=True, eq=False)
class SteadyState:
    """The limit of the Kalman filter."""

    covariance: np.ndarray
    """Σ, (n, n): of x_t − x̂_t, where x̂_t has seen y up to t − 1."""
    gain: np.ndarray
    """L = A Σ Cᵀ (C Σ Cᵀ + V)⁻¹, (n, p): x̂_{t+1} = A x̂_t + B u_t + L (y_t − C x̂_t)."""
    filter_gain: np.ndarray
    """Σ Cᵀ (C Σ Cᵀ + V)⁻¹, (n, p): adding this times y_t − C x̂_t to x̂_t takes in y_t too."""


def steady_state(system: LinearSystem) -> SteadyState:
    """The stabilising solution of Σ = A Σ Aᵀ + W − L (C Σ Cᵀ + V) Lᵀ, and its gains.

    Raises ValueError, naming the condition, if there is none. Feedback does not affect it.
    """
    loop = close_loop(system)
    covariance, scaled, x, y = _scaled_limit(loop)
    filter_gain = x * filter_step(scaled, covariance)[0][0] / y.T
    return SteadyState(x * covariance[0] * x.T, system.A @ filter_gain, filter_gain)


def limit(loop: Loop) -> np.ndarray:
    """The steady Σ of the first plant, padded to ξ."""
    covariance, _, x, _ = _scaled_limit(loop)
    return loop.pad(x * covariance * x.T)


def _scaled_limit(loop: Loop) -> tuple[np.ndarray, Loop, np.ndarray, np.ndarray]:
    """Σ and the plant without feedback, in the units of states and outputs that follow them."""
    n, p = loop.states, loop.outputs
    A, C, W, V = loop.A[0], loop.H[0, :, :n], loop.W[0, :n, :n], loop.V[0]
    x, y = units(A, C, W, V)
    A, C, W, V = A / x * x.T, C / y * x.T, W / x / x.T, V / y / y.T
    if not (np.array_equal(loop.A, loop.F) and loop.radius < 1 - _CIRCLE):
        _check_conditions(A, C, W)
    G, B, U, D, x0 = (np.zeros((1, *shape)) for shape in ((n, p), (n, 0), (0, 0), (p, 0), (n, 1)))
    scaled = Loop(A[None], A[None], G, C[None], W[None], V[None], B, U, D, x0, 0 * W[None])
    return _solve(scaled), scaled, x, y


def units(A: np.ndarray, C: np.ndarray, W: np.ndarray, V: np.ndarray) -> tuple[np.ndarray, ...]:
    """Powers of two near the size of each state and output, as columns."""
    damped, variance = A / max(1, matrices.spectral_radius(A)), np.diag(W)
    for _ in range(len(A)):  # a state without noise takes the size of those that drive it
        variance = np.where(variance > 0, variance, damped**2 @ variance)
    fallback = variance.max() or V.max() / ((C**2).max() or 1) or 1
    variance = np.where(variance > 0, variance, fallback)
    sizes = variance, C**2 @ variance + np.diag(V)
    return tuple(np.ldexp(1.0, np.frexp(size)[1] // 2)[:, None] for size in sizes)


def _unreached_modes(A: np.ndarray, B: np.ndarray) -> np.ndarray:
    """The magnitudes of the eigenvalues of A on what B, AB, A²B, … leave out."""
    lengths = np.linalg.norm(B, axis=0)
    rest, fresh = np.eye(len(A)), B[:, lengths > 0] / lengths[lengths > 0]
    while rest.size and fresh.size:
        vectors, values, _ = np.linalg.svd(rest.T @ fresh)
        rank = int((values > 1e-13).sum())
        fresh = A @ rest @ vectors[:, :rank] / (np.abs(A).max() or 1)
        rest = rest @ vectors[:, rank:]
    return np.abs(np.linalg.eigvals(rest.T @ A @ rest))


def _check_conditions(A: np.ndarray, C: np.ndarray, W: np.ndarray) -> None:
    unseen = _unreached_modes(A.T, C.T)
    if (unseen > 1 - 1e-12).any():
        raise InputError(
            f"(A, C) is not detectable: a mode of magnitude {unseen.max():.6g} never reaches the "
            "outputs, so there is no steady state. Measure that mode, or remove it."
        )
    if (np.abs(_unreached_modes(A, matrices.factor(W)) - 1) < _CIRCLE).any():
        raise InputError(
            "(A, W) is not stabilisable: a mode on the unit circle gets no process noise, so no "
            "steady filter is stable. Give that mode some variance in W."
        )


def _solve(loop: Loop) -> np.ndarray:
    """SciPy's answer, or else the recursion's, polished by Newton's method and then checked."""
    import scipy.linalg

    def from_scipy() -> np.ndarray:
        return scipy.linalg.solve_discrete_are(loop.F[0].T, loop.H[0].T, loop.W[0], loop.V[0])[None]

    def from_recursion() -> np.ndarray:
        covariance = np.eye(loop.size)[None] * 1e6
        for _ in range(100 + 2 * loop.size):
            covariance = step(loop, covariance)[1]
        return covariance

    for guess in (from_scipy, from_recursion):
        with warnings.catch_warnings(action="ignore"):
            try:
                covariance, previous = guess(), np.inf
                for _ in range(100):
                    gain, following = step(loop, covariance)
                    error, moved = (loop.F - gain @ loop.H)[0], change(covariance, following)[0]
                    if not matrices.spectral_radius(error) < 1:
                        break
                    if moved <= ROUNDING or previous <= moved < 1e-10:
                        return following
                    shift = scipy.linalg.solve_discrete_lyapunov(error, (following - covariance)[0])
                    covariance, previous = covariance + (shift + shift.T) / 2, moved
            except (np.linalg.LinAlgError, ValueError):
                continue
    raise InputError(
        "No stable steady filter satisfies this plant's Riccati equation to working precision. "
        "A mode near the unit circle is barely observed or barely excited: add noise to W or V."
    )
