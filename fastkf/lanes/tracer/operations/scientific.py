"""SciPy's linear solvers, written in traced NumPy.

They are known by name, so that none is imported for this. A handler is given the real function, and
has only the parameters that it supports.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from fastkf.lanes.tracer.operations import routines, ufuncs
from fastkf.lanes.tracer.operations.functions import listed, traced
from fastkf.lanes.tracer.recorder import refuse
from fastkf.lanes.tracer.values import (
    copied,
    fallible,
    leave_where,
    shadow,
)

HANDLERS: dict[str, Callable[..., Any]] = {}
_for = partial(listed, HANDLERS)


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
