"""Turn what people write for a matrix into clean float64, or say what is wrong with it."""

from decimal import Decimal
from typing import Any

import numpy as np

from fastkf.common.errors import InputError, log

MAX_SIZE = 512
"""The most states, outputs or inputs."""

_TOLERANCE = 1e-9  # of asymmetry and negativity, relative to the variances
_SINGLE = 1e-6  # the same, if it was worked out in float32
_SLIGHT = 0.01  # the most negative eigenvalue that is put down to rounding, beside the largest


def numeric(name: str, value: Any) -> np.ndarray:
    """A finite float64 copy with up to two axes."""
    shape = getattr(value, "shape", ())
    if len(shape) <= 2 and max(shape, default=0) > MAX_SIZE:
        raise InputError(f"{name} is {describe(value)}. The limit is {MAX_SIZE} rows and columns.")
    try:
        array = np.asarray(value.toarray() if hasattr(value, "toarray") else value)
        if array.dtype.kind not in "iufOU" or array.size == 0:
            raise ValueError
        array = np.array(array, dtype=np.float64, order="C")
    except (TypeError, ValueError, OverflowError):
        raise InputError(
            f"{name} is not a real matrix. Give a number, or rows of numbers of equal length."
        ) from None
    if array.ndim > 2:
        raise InputError(
            f"{name} is {describe(array)}, but time-varying plants are not supported. "
            "Give one matrix for all steps."
        )
    if not np.isfinite(array).all():
        raise InputError(f"{name} holds NaN or infinity. Give finite numbers.")
    return array if array.size <= MAX_SIZE or array.shape == shape else numeric(name, array)


def describe(array: np.ndarray) -> str:
    if array.ndim == 0:
        return "one number"
    return "×".join(map(str, array.shape)) if array.ndim > 1 else f"a list of {len(array)}"


def square(name: str, value: Any) -> np.ndarray:
    array = numeric(name, value)
    if array.size == 1:
        return array.reshape(1, 1)
    if array.ndim != 2 or len(array) != array.shape[1]:
        raise InputError(f"{name} is {describe(array)}. Give a square matrix.")
    return array


def shaped(name: str, value: Any, rows: int | None, columns: int | None, why: str) -> np.ndarray:
    """A matrix of a known number of rows, columns or both. A flat list fills the known side."""
    given = array = numeric(name, value)
    if array.ndim < 2:
        as_row = (columns or array.size) == array.size and (rows or 1) == 1
        array = array.reshape((1, -1) if as_row else (-1, 1))
    if array.shape != (rows or array.shape[0], columns or array.shape[1]):
        wanted = f"{rows} rows" if rows else f"{columns} columns"
        wanted = f"a {rows}×{columns} matrix" if rows and columns else f"a matrix with {wanted}"
        raise InputError(f"{name} is {describe(given)}, but {why}. Give {wanted}.")
    return array


def vector(name: str, value: Any, size: int, why: str) -> np.ndarray:
    """From a list, a row or a column, or one number for all its entries."""
    array = numeric(name, value)
    if array.size != 1 and not array.size == size == max(array.shape):
        raise InputError(f"{name} is {describe(array)}, but {why}. Give {size} numbers, or one.")
    return np.zeros(size) + array.ravel()


def covariance(name: str, value: Any, size: int, why: str) -> np.ndarray:
    """From one variance, a diagonal or a matrix."""
    array = numeric(name, value)
    if array.size == 1 or array.size == size == max(array.shape):
        array = np.eye(size) * array.ravel() + 0.0
        if array.min() >= 0:
            return array
    if array.shape != (size, size):
        raise InputError(
            f"{name} is {describe(array)}, but {why}. "
            f"Give a {size}×{size} matrix, {size} variances or one number."
        )
    # Each channel is judged on its own scale, down to the rounding errors of the largest.
    scale = np.sqrt(np.abs(np.diag(array)) + 1e-6 * np.abs(array).max())
    scaled = array / np.outer(scale, scale) if array.any() else array
    single = _is_single(array)
    if np.abs(scaled - scaled.T).max() > (_SINGLE if single else _TOLERANCE):
        raise InputError(f"{name} is not symmetric. Give a covariance matrix.")
    doubt = _SINGLE * single * np.outer(scale, scale)
    given, array = array, array / 2 + array.T / 2
    if np.linalg.eigvalsh(scaled / 2 + scaled.T / 2)[0] < -_TOLERANCE:
        fault = f"{name} has the negative eigenvalue {np.linalg.eigvalsh(array)[0]:.3g}"
        if (nearest := _unrounded(array, np.maximum(doubt, _half_units(given)))) is None:
            raise InputError(f"{fault}. Give a positive semidefinite covariance.")
        log.warning(
            "%s, which the rounding of its digits explains. The nearest covariance is used.", fault
        )
        array = nearest
    np.fill_diagonal(array, np.maximum(np.diag(array), 0))
    return array


def _is_single(array: np.ndarray) -> bool:
    with np.errstate(over="ignore"):
        return np.array_equal(array, array.astype(np.float32))


def _half_units(array: np.ndarray) -> np.ndarray:
    """How far each entry may be from what was rounded, to a fixed number of decimals or of digits.
    The longest entries show how many, as trailing zeros are lost. Whole numbers are exact.
    """
    single = _is_single(array)
    entries = [Decimal(str(np.float32(x) if single else x)).normalize() for x in array.flat]
    written = [entry.as_tuple() for entry in entries if entry]
    digits, last = max(len(w.digits) for w in written), min(int(w.exponent) for w in written)
    places = [max(last, entry.adjusted() - digits + 1) if entry else last for entry in entries]
    rounded = digits > 2 or last < 0
    return rounded * np.reshape([0.5 * 10.0**place for place in places], array.shape)


def _unrounded(array: np.ndarray, doubt: np.ndarray) -> np.ndarray | None:
    """The nearest covariance, if rounding by `doubt` explains each negative eigenvalue."""
    if np.diag(array).min() < 0 or not doubt.any():
        return None
    scale = np.sqrt(np.outer(np.diag(doubt), np.diag(doubt)))
    values, vectors = np.linalg.eigh(array / scale)
    explained = (np.abs(vectors) * (doubt / scale @ np.abs(vectors))).sum(axis=0)
    if (values < -np.minimum(0.99 * explained, _SLIGHT * values[-1])).any():
        return None
    nearest = vectors * np.maximum(values, 0) @ vectors.T * scale
    return nearest / 2 + nearest.T / 2


def carried(by: np.ndarray, covariance: np.ndarray) -> np.ndarray:
    """by · covariance · byᵀ. On stacks of small matrices, a copy is quicker than a view."""
    return by @ covariance @ by.mT.copy()


def is_diagonal(stack: np.ndarray) -> bool:
    return np.count_nonzero(stack) == np.count_nonzero(stack.diagonal(0, -2, -1))


def correlation(stack: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The standard deviations, as columns, and the correlation matrices of covariances."""
    deviation = np.sqrt(np.maximum(np.diagonal(stack, 0, -2, -1), 0))[..., None]
    divisor = np.where(deviation > 0, deviation, 1)
    return deviation, np.clip(stack / divisor / divisor.mT, -1, 1)


def factor(stack: np.ndarray) -> np.ndarray:
    """R with R Rᵀ = covariance: the deviations times the symmetric root of the correlations."""
    if is_diagonal(stack):
        return np.sqrt(np.maximum(stack, 0))
    deviation, scaled = correlation(stack)
    values, vectors = np.linalg.eigh(scaled)
    values = np.where(values > 1e-14, values, 0)
    return deviation * (vectors * np.sqrt(values)[..., None, :] @ vectors.mT)


def is_singular(stack: np.ndarray) -> np.ndarray:
    if is_diagonal(stack) and stack.size:
        return stack.diagonal(0, -2, -1).min(axis=-1) <= 0
    return np.linalg.eigvalsh(correlation(stack)[1])[..., 0] < 1e-13


def spectral_radius(stack: np.ndarray) -> np.ndarray:
    return np.abs(np.linalg.eigvals(stack)).max(axis=-1)


def whitener(stack: np.ndarray) -> np.ndarray:
    """M with M · covariance · Mᵀ = I, but for rows of zeros where it is singular."""
    deviation, scaled = correlation(stack)
    values, vectors = np.linalg.eigh(scaled)
    weights = np.where(values > 1e-13, 1 / np.sqrt(np.maximum(values, 1e-13)), 0)
    return weights[..., None] * vectors.mT / np.where(deviation > 0, deviation, 1).mT


def power(readout: np.ndarray, covariance: np.ndarray) -> np.ndarray:
    """The trace of readout · covariance · readoutᵀ."""
    return (readout @ covariance * readout).sum(axis=(-2, -1))


def joined(blocks: list[list[np.ndarray]]) -> np.ndarray:
    """`np.block` for stacks, of which some may have one matrix for all plants."""
    count = max(len(block) for row in blocks for block in row)
    return np.block([[np.broadcast_to(b, (count, *b.shape[1:])) for b in row] for row in blocks])
