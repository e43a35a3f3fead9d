"""The functions of `np.linalg` that can be traced, with handlers as in `functions`."""

from functools import partial
from typing import Any

import numpy as np

from fastkf.lanes.tracer.operations import lapack, routines, ufuncs
from fastkf.lanes.tracer.operations.forbidden import Forbidden
from fastkf.lanes.tracer.operations.functions import FUNCTIONS, listed, traced
from fastkf.lanes.tracer.recorder import refuse
from fastkf.lanes.tracer.statements import Expression, operation
from fastkf.lanes.tracer.values import (
    Value,
    blank,
    copied,
    fallible,
    folded,
    leave_where,
    lift,
    shadow,
)

_for = partial(listed, FUNCTIONS)


@_for(np.linalg.norm)
def _norm(x: Any, ord: Any = None, axis: Any = None, keepdims: bool = False) -> Any:
    axes = np.ndim(x) if axis is None else np.size(axis)
    if axes == 1 and ord in (1, np.inf):
        return (np.sum if ord == 1 else np.max)(np.abs(x * 1.0), axis, keepdims=keepdims)
    if ord == 2 and np.ndim(x) == 2 and axis is None:
        return copied(lapack.singular(x, "N")[1][0], np.ones((1, 1)) if keepdims else np.float64(1))
    if ord not in (None, 2 if axes == 1 else "fro"):
        refuse(f"uses the norm {ord!r}")
    like = np.linalg.norm(shadow(x), ord, axis, keepdims)
    return np.sqrt(traced(folded(like, "add", x, axis, lambda v: operation("multiply", v, v))))


def _square(a: Any) -> Value:
    """A copy to work in."""
    if len(shape := lift(a).shape) != 2:
        refuse("factors a stack of matrices")
    return copied(a, np.ones(shape))


def _leave_unless_regular(ratios: Any) -> None:
    """Rounding decides whether LAPACK finds such a matrix singular."""
    leave_where("factors a matrix that is nearly singular", _is_nearly_zero, ratios)


def _is_nearly_zero(x: Expression) -> Expression:
    return operation("less", x, "1e-13")


@_for(np.linalg.solve)
def _solve(a: Any, b: Any) -> Value:
    matrix = _square(a)
    result = copied(b, np.ascontiguousarray(np.linalg.solve(np.triu(matrix.owner), shadow(b))))
    if len(result.shape) > 2:
        refuse("factors a stack of matrices")
    routines.eliminate(matrix, result, n=matrix.shape[0], k=np.size(result.shadow[0]))
    _pivots(matrix)
    return fallible(result, a, b)


def _pivots(eliminated: Value) -> Any:
    sizes = np.abs(pivots := np.diagonal(traced(eliminated)))
    _leave_unless_regular(np.min(sizes) / np.max(sizes))
    leave_where("factors a singular matrix", ufuncs.is_zero, sizes)
    return pivots


@_for(np.linalg.slogdet)
def _slogdet(a: Any) -> Any:
    like, matrix, sign = np.linalg.slogdet(shadow(a)), _square(a), copied(np.ones(1))
    routines.determine(matrix, sign, n=matrix.shape[0])
    pivots = _pivots(matrix)
    return type(like)(np.prod(np.sign(pivots)) * traced(sign)[0], np.sum(np.log(np.abs(pivots))))


@_for(np.linalg.det)
def _det(a: Any) -> Any:
    sign, size = _slogdet(a)
    return sign * np.exp(size)


@_for(np.linalg.inv)
def _inv(a: Any) -> Value:
    return _solve(a, np.eye(len(a)))


@_for(np.linalg.cholesky)
def _cholesky(a: Any) -> Value:
    result = _square(a)
    np.linalg.cholesky(np.eye(result.shape[0], result.shape[1]))  # for its errors
    routines.factor(result, n=result.shape[0])
    _leave_unless_regular(np.diagonal(traced(result)) ** 2 / np.diagonal(traced(a)))
    return fallible(result, a)


def _like(found: Any, like: Any) -> Any:
    """A tuple of results, with the types and layouts of NumPy's own."""
    return tuple.__new__(type(like), map(copied, found, like))


@_for(np.linalg.eigh)
def _eigh(a: Any, UPLO: Any = "L") -> Any:
    like = np.linalg.eigh(blank(shadow(a)), UPLO)
    return _like(lapack.symmetric(a, UPLO.upper(), vectors=True), like)


@_for(np.linalg.eigvalsh)
def _eigvalsh(a: Any, UPLO: Any = "L") -> Any:
    like = np.linalg.eigvalsh(blank(shadow(a)), UPLO)
    return copied(lapack.symmetric(a, UPLO.upper(), vectors=False)[0], like)


@_for(np.linalg.svd)
def _svd(a: Any, full_matrices: Any = True, compute_uv: Any = True) -> Any:
    like = np.linalg.svd(blank(shadow(a)), full_matrices, compute_uv)
    if not compute_uv:
        return copied(lapack.singular(a, "N")[1], like)
    return _like(lapack.singular(a, "A" if full_matrices else "S"), like)


@_for(np.linalg.pinv)
def _pinv(a: Any, rcond: Any = None) -> Any:
    left, values, right = lapack.singular(traced(a), "S")
    inverses = np.where(values > (1e-15 if rcond is None else rcond) * values[0], 1 / values, 0)
    return copied(right.T * inverses @ left.T, np.linalg.pinv(blank(shadow(a)), shadow(rcond)))


@_for(np.linalg.lstsq)
def _lstsq(a: Any, b: Any, rcond: Any = None) -> Any:
    """Of full rank, on which the shape of the residuals depends."""
    a, b = traced(a), traced(b)
    left, values, right = lapack.singular(a, "S")
    like = np.linalg.lstsq(np.eye(*a.shape), blank(shadow(b)))
    _leave_unless_regular(values[-1] / values[0] / 10 - (0 if rcond is None else max(rcond, 0)))
    leave_where("factors a singular matrix", ufuncs.is_zero, values)
    solution = fallible(copied(right.T / values @ (left.T @ b), like[0]), a)
    misses = np.sum((a @ solution - b) ** 2, 0) if like[1].size else 0.0
    return solution, copied(misses, like[1]), like[2], copied(values, like[3])


class _Eigenvalues(Forbidden):
    """They may be complex, so all that can be traced is their sizes."""

    _sizes: Any

    def __init__(self, a: Any) -> None:
        super().__init__("eigenvalues other than for their sizes")
        vars(self)["_sizes"] = np.hypot(*lapack.general(a))

    def __abs__(self) -> Any:
        return self._sizes.copy()

    def __array_ufunc__(self, function: Any, method: str, *_: Any, **options: Any) -> Any:
        return abs(self) if function is np.absolute and not options else self._use()


FUNCTIONS[np.linalg.eigvals] = lambda a: _Eigenvalues(a)


@_for(np.roots)
def _roots(p: Any) -> Any:
    if p.ndim != 1 or len(p) < 2:
        refuse("asks for the roots of a constant")
    leave_where("has a polynomial that begins or ends with 0", ufuncs.is_zero, p[[0, -1]])
    companion = traced(np.eye(len(p) - 1, k=-1))
    companion[0] = -p[1:] / p[0]
    return _Eigenvalues(companion)
