"""Functions of SciPy and `statistics` that learners call at every step, written in traced NumPy.

They are known by name, so that none is imported for this. A handler is given the real function, and
has only the parameters that it supports.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from fastkf.lanes.tracer.errors import DependsOnData
from fastkf.lanes.tracer.operations import routines, ufuncs
from fastkf.lanes.tracer.operations.functions import listed, traced
from fastkf.lanes.tracer.recorder import refuse
from fastkf.lanes.tracer.values import (
    blame,
    copied,
    fallible,
    has_values,
    kinds_of,
    leave_where,
    rearranged,
    shadow,
)

HANDLERS: dict[str, Callable[..., Any]] = {}
METHODS: dict[str, dict[str, Callable[..., Any]]] = {}
"""Those of objects that have others which draw, by the name of their class."""
_for = partial(listed, HANDLERS)
_MOST_PROBED = 512  # entries of a linear function's data


def name_of(function: Any) -> str:
    package = ".".join(str(getattr(function, "__module__", "")).split(".")[:2])
    return f"{package}.{getattr(function, '__name__', '')}"


def _finite(*arrays: Any) -> list[Any]:
    """SciPy may raise on any others."""
    for array in arrays:
        leave_where("meets NaN", ufuncs.is_not_finite, array)
    return [traced(array) * 1.0 for array in arrays]


def _identity(a: Any) -> np.ndarray:
    """A shadow that can be factored."""
    if np.ndim(shadow(a)) != 2:
        refuse("factors a stack of matrices")
    (like := np.zeros_like(shadow(a), float))[np.diag_indices(min(like.shape))] = 1
    return like


def _lower_factor(a: Any, lower: bool) -> Any:
    return np.linalg.cholesky(a if lower else a.T)  # which reads the lower triangle


def _substituted(triangle: Any, b: Any, lower: bool) -> Any:
    order = slice(None, None, 1 if lower else -1)
    result = traced(copied(b[order], np.ones(b.shape)))
    routines.substitute(result, triangle[order, order], n=len(b), k=result[0].size)
    return fallible(result, triangle, b)[order]  # type: ignore[index]


def _by_factor(factor: Any, b: Any) -> Any:
    return _substituted(factor.T, _substituted(factor, b, True), False)


@_for("scipy.linalg.solve")
def _solve(real: Any, a: Any, b: Any, *, assume_a: Any = None, check_finite: Any = True) -> Any:
    like, (a, b) = real(_identity(a), shadow(b), assume_a=assume_a or "gen"), _finite(a, b)
    if assume_a == "pos":
        return copied(_by_factor(_lower_factor(a, False), b), like)
    if assume_a not in (None, "gen", "sym"):
        refuse("gives scipy.linalg.solve an argument that is not supported")
    return copied(
        np.linalg.solve(np.triu(a) + np.triu(a, 1).T if assume_a == "sym" else a, b), like
    )


@_for("scipy.linalg.inv")
def _inv(real: Any, a: Any, *, check_finite: Any = True) -> Any:
    return copied(np.linalg.inv(*_finite(a)), real(_identity(a)))


@_for("scipy.linalg.cholesky")
def _cholesky(real: Any, a: Any, lower: bool = False, *, check_finite: Any = True) -> Any:
    like, factor = real(_identity(a), lower), _lower_factor(_finite(a)[0], lower)
    return copied(factor if lower else factor.T, like)


@_for("scipy.linalg.cho_factor")
def _cho_factor(real: Any, a: Any, lower: bool = False, *, check_finite: Any = True) -> Any:
    """The other triangle is left as it was, or cleared, as this version of SciPy has it."""
    like = real(_identity(a) + 0.1 / len(a), lower)[0]
    factor = _lower_factor(a := _finite(a)[0], lower)
    used = np.tri(len(a), dtype=bool) if lower else np.tri(len(a), dtype=bool).T
    return copied(np.where(used, factor if lower else factor.T, a * (like != 0)), like), lower


@_for("scipy.linalg.cho_solve")
def _cho_solve(real: Any, c_and_lower: Any, b: Any, *, check_finite: Any = True) -> Any:
    c, lower = c_and_lower
    like, (c, b) = real((_identity(c), lower), shadow(b)), _finite(c, b)
    return copied(_by_factor(c if lower else c.T, b), like)


@_for("scipy.linalg.solve_triangular")
def _solve_triangular(
    real: Any, a: Any, b: Any, trans: Any = 0, lower: bool = False, *, check_finite: Any = True
) -> Any:
    like, (a, b) = real(_identity(a), shadow(b), trans, lower), _finite(a, b)
    turned = trans not in (0, "N")
    return copied(_substituted(a.T if turned else a, b, bool(lower) != turned), like)


@_for("scipy.linalg.svd")
def _svd(real: Any, a: Any, full_matrices: bool = True) -> Any:
    found = np.linalg.svd(traced(a), full_matrices)
    return tuple(map(copied, found, real(_identity(a), full_matrices)))


@_for("scipy.linalg.eigvals", "scipy.linalg.eigvalsh")
def _eigenvalues(real: Any, a: Any) -> Any:
    if traced(a).dtype != float:
        refuse(f"gives scipy.linalg.{real.__name__} something other than floats")
    return getattr(np.linalg, real.__name__)(*_finite(a))


@_for("scipy.linalg.norm")
def _norm(real: Any, a: Any, ord: Any = None, axis: Any = None) -> Any:
    """SciPy's does not overflow or underflow with the squares."""
    (entries,) = _finite(a)
    top = np.max(np.abs(entries))
    leave_where("takes an extreme norm", lambda x: x, (top > 1e140) | ((top > 0) & (top < 1e-140)))
    return copied(np.linalg.norm(entries, ord, axis), real(shadow(a), ord, axis))


@_for("scipy.special.softmax")
def _softmax(real: Any, x: Any, axis: Any = None) -> Any:
    (finite,) = _finite(x)
    terms = np.exp(finite - np.max(finite, axis, keepdims=True))
    return copied(terms / np.sum(terms, axis, keepdims=True), real(shadow(x), axis))


@_for("scipy.special.logsumexp")
def _logsumexp(real: Any, a: Any, axis: Any = None, *, keepdims: bool = False) -> Any:
    top = np.max(values := traced(a) * 1.0, axis, keepdims=True)
    total = np.log(np.sum(np.exp(values - _finite(top)[0]), axis, keepdims=True)) + top
    like = real(shadow(a), axis, keepdims=keepdims)
    return copied(total.reshape(np.shape(like)), like)


@_for("scipy.spatial.cdist")
def _cdist(real: Any, first: Any, second: Any, /, metric: Any = "euclidean") -> Any:
    if metric not in ("euclidean", "sqeuclidean"):
        refuse(f"uses the distance {metric!r}")
    like, (first, second) = real(shadow(first), shadow(second), metric), _finite(first, second)
    squares = np.sum((first[:, None] - second) ** 2, 2)
    return copied(np.sqrt(squares) if metric == "euclidean" else squares, like)


def _normal(log: bool, real: Any, x: Any, loc: Any = 0.0, scale: Any = 1.0) -> Any:
    like, (x, loc, scale) = real(*shadow((x, loc, scale))), _finite(x, loc, scale)
    leave_where("has a scale that is not positive", ufuncs.is_not_positive, scale)
    found = -(((x - loc) / scale) ** 2) / 2 - np.log(scale * np.sqrt(2 * np.pi))
    return copied(found if log else np.exp(found), like)


def _joint_normal(log: bool, real: Any, x: Any, mean: Any = None, cov: Any = None) -> Any:
    shape = np.shape(shadow(x))
    if len(shape) != 1 or np.shape(shadow(cov)) != shape * 2:
        refuse("asks for a density of other than one vector, with a matrix of covariances")
    like = real(shadow(x), shadow(mean), _identity(cov))
    x, mean, cov = _finite(x, 0.0 if mean is None else mean, cov)
    root = _substituted(_lower_factor(cov, True), traced(np.eye(len(x))), True)
    nearly_singular = np.sum(root**2) * np.trace(cov) > 1e8  # SciPy refuses from 4.5e9
    leave_where("has a covariance that is nearly singular", lambda test: test, nearly_singular)
    found = np.sum(np.log(np.diagonal(root) / np.sqrt(2 * np.pi)) - (root @ (x - mean)) ** 2 / 2)
    return copied(found if log else np.exp(found), like)


for _kind, _density in (("norm_gen", _normal), ("multivariate_normal_gen", _joint_normal)):
    METHODS[_kind] = {"logpdf": partial(_density, True), "pdf": partial(_density, False)}


@_for("scipy.linalg.block_diag", "scipy.linalg.toeplitz", "scipy.linalg.hankel")
def _arranging(real: Any, *arrays: Any) -> Any:
    return rearranged(real, arrays, real(*shadow(arrays)))


def _linear(function: Callable[..., Any], data: list[Any], fixed: Any) -> Any:
    """`function(*data)`, which is linear in them, as the matrix that it gives on unit vectors."""
    if has_values(fixed):
        refuse("filters with coefficients that change", DependsOnData, blame(fixed))
    data = _finite(*data)
    ends = np.cumsum([item.size for item in data])
    if ends[-1] > _MOST_PROBED:
        refuse(f"transforms more than {_MOST_PROBED} numbers")

    def outputs(found: Any) -> Any:
        return found if isinstance(found, tuple) else (found,)

    def on(entries: np.ndarray) -> Any:
        pairs = zip(np.split(entries, ends[:-1]), data, strict=True)
        return outputs(function(*(part.reshape(item.shape) for part, item in pairs)))

    given, results = np.concatenate([np.ravel(item) for item in data]), []
    likes = function(*shadow(data))
    for k, like in enumerate(outputs(likes)):
        matrix = np.array([on(unit)[k].ravel() for unit in np.eye(ends[-1])])
        results.append(copied((given @ matrix).reshape(like.shape), like))
    return tuple(results) if isinstance(likes, tuple) else results[0]


@_for(*(f"scipy.{module}.{name}" for module in ("fft", "fftpack") for name in ("dct", "idct")))
def _transform(real: Any, x: Any, *rest: Any, **options: Any) -> Any:
    return _linear(lambda data: real(data, *rest, **options), [x], [rest, options])


@_for("scipy.signal.lfilter")
def _lfilter(real: Any, b: Any, a: Any, x: Any, axis: int = -1, zi: Any = None) -> Any:
    data = [x] if zi is None else [x, zi]
    return _linear(lambda y, *state: real(b, a, y, axis, *state), data, [b, a])


@_for("statistics.median", "statistics.fmean")
def _statistic(real: Any, data: Any) -> Any:
    """Of floats of one type, which is then the type of their median."""
    data = list(data)
    kinds = {type(item) for item in shadow(data)}
    if kinds not in ({float}, {np.float64}) or any(len(kinds_of(x)) > 1 for x in data):
        refuse(f"gives statistics.{real.__name__} numbers of several types")
    summary = np.median if real.__name__ == "median" else np.mean
    return copied(summary(_finite(data)[0]), real(shadow(data)))
