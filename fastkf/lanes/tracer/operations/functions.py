"""The NumPy functions that can be traced, each with a handler in `FUNCTIONS`.

To add one, write it under `@_for(np.name)` in terms of those that are traced already, as `_mean`
is. A handler has only the parameters that it supports: a call that does not fit them is refused.
"""

import inspect
from collections.abc import Callable
from functools import cache, partial
from typing import Any

import numpy as np

from fastkf.lanes.tracer.errors import DependsOnData
from fastkf.lanes.tracer.operations import routines, ufuncs
from fastkf.lanes.tracer.operations.overlaps import require_same_as_copy
from fastkf.lanes.tracer.recorder import refuse
from fastkf.lanes.tracer.statements import operation
from fastkf.lanes.tracer.values import (
    Value,
    blame,
    computed,
    copied,
    elementwise,
    has_values,
    leave_where,
    rearranged,
    shadow,
    store,
    viewed,
)

FUNCTIONS: dict[Any, Callable[..., Any]] = {}

_HUGE = float(np.finfo(float).max)
_signature = cache(inspect.signature)


def call(function: Any, *arguments: Any, **options: Any) -> Any:
    if (handler := FUNCTIONS.get(function)) is None:
        refuse(f"uses {name_of(function)}", blame=blame([arguments, options]))
    if getattr(handler, "func", None) is not _join:  # to the others, a list is an array
        arguments = tuple(traced(item) if has_values(item) else item for item in arguments)
    return fitted(handler, name_of(function), *arguments, **options)


def fitted(handler: Any, name: str, /, *arguments: Any, **options: Any) -> Any:
    try:
        _signature(handler).bind(*arguments, **options)
    except TypeError:
        refuse(f"gives {name} an argument that is not supported")
    return handler(*arguments, **options)


def name_of(function: Any) -> str:
    return f"{function.__module__.replace('numpy', 'np', 1)}.{function.__name__}"


def listed(table: dict[Any, Any], *keys: Any) -> Callable[[Any], Any]:
    """A decorator that puts a handler in the table."""

    def register(handler: Any) -> Any:
        table.update(dict.fromkeys(keys, handler))
        return handler

    return register


_for = partial(listed, FUNCTIONS)


def traced(item: Any) -> Any:
    """The item as a stand-in, so that a NumPy function called on it is traced too."""
    return item if isinstance(item, Value.public) else copied(item)


def restructure(function: Any, value: Any, *rest: Any, **options: Any) -> Value:
    """A view or a copy of one array."""
    if has_values(given := [rest, options]):
        refuse("gives an array a shape or an order that changes", DependsOnData, blame(given))
    return viewed(lambda array: function(array, *rest, **options), traced(value))


def _join(function: Any, count: int, /, *arguments: Any, **options: Any) -> Value:
    data, rest = arguments[:count], arguments[count:]
    if has_values([rest, list(options.values())]) or len(rest) > 1 or options.keys() - {"axis"}:
        refuse(f"gives np.{function.__name__} an argument that is not supported")
    like = function(*shadow(data), *rest, **options)
    return rearranged(lambda *tags: function(*tags, *rest, **options), data, like)


def _of_shape(function: Any, value: Any, *rest: Any, **options: Any) -> Any:
    if has_values(given := [rest, options]):
        refuse(f"gives np.{function.__name__} a number that changes", DependsOnData, blame(given))
    return function(shadow(value), *rest, **options)


def _split(function: Any, value: Any, *rest: Any, **options: Any) -> list[Value]:
    def piece(k: int, *given: Any, **named: Any) -> Any:
        return function(*given, **named)[k]

    count = len(_of_shape(function, value, *rest, **options))
    return [restructure(partial(piece, k), value, *rest, **options) for k in range(count)]


for _name in ("split", "array_split", "hsplit", "vsplit"):
    FUNCTIONS[getattr(np, _name)] = partial(_split, getattr(np, _name))
for _name in (
    *("reshape", "ravel", "transpose", "swapaxes", "moveaxis", "squeeze", "expand_dims"),
    *("atleast_1d", "atleast_2d", "flip", "fliplr", "flipud", "broadcast_to", "diagonal"),
    *("diag", "triu", "tril", "roll", "tile", "repeat", "delete"),
):
    FUNCTIONS[getattr(np, _name)] = partial(restructure, getattr(np, _name))
for _name in ("concatenate", "stack", "hstack", "vstack", "column_stack", "block", "append"):
    FUNCTIONS[getattr(np, _name)] = partial(_join, getattr(np, _name), 1 + (_name == "append"))
_FOLDS = {"sum": "add", "prod": "multiply"} | dict.fromkeys(("max", "amax", "any"), "maximum")
for _name, _fold in (_FOLDS | dict.fromkeys(("min", "amin", "all"), "minimum")).items():
    FUNCTIONS[getattr(np, _name)] = partial(ufuncs.reduce, _fold, getattr(np, _name))
for _name in ("shape", "ndim", "size", "diag_indices_from", "triu_indices_from"):
    _function = getattr(np, _name)
    FUNCTIONS[_function] = partial(_of_shape, _function)
FUNCTIONS[np.cumsum] = ufuncs.cumsum


@_for(np.copy)
def _copy(a: Any, order: Any = "K") -> Value:
    return copied(a, np.copy(shadow(a), order))


@_for(np.zeros_like, np.empty_like)
def _zeros_like(a: Any, dtype: Any = None) -> Value:
    return computed(np.zeros_like(shadow(a), dtype), "0")


@_for(np.ones_like)
def _ones_like(a: Any, dtype: Any = None) -> Value:
    return computed(np.ones_like(shadow(a), dtype), "1")


@_for(np.full_like)
def _full_like(a: Any, fill_value: Any, dtype: Any = None) -> Value:
    return copied(fill_value, np.full_like(shadow(a), shadow(fill_value), dtype))


@_for(np.copyto)
def _copyto(dst: Any, src: Any) -> None:
    if not isinstance(dst, Value):
        refuse("writes into an array that is not its own")
    np.copyto(dst.shadow, shadow(src))
    require_same_as_copy(dst, src, np.copyto, dst)
    store(dst, src)


@_for(np.fill_diagonal)
def _fill_diagonal(a: Any, val: Any) -> None:
    if not isinstance(a, Value) or len(a.shape) != 2 or np.ndim(shadow(val)) > 1:
        refuse("uses np.fill_diagonal on something other than its own matrix")
    require_same_as_copy(a, val, np.fill_diagonal)
    traced(a)[np.diag_indices(min(a.shape))] = val


@_for(np.where)
def _where(condition: Any, x: Any, y: Any) -> Value:
    like = np.where(*shadow((condition, x, y)))
    return elementwise(like, partial(operation, "where"), condition, x, y)


@_for(np.clip)
def _clip(a: Any, a_min: Any = None, a_max: Any = None, out: Any = None, **bounds: Any) -> Any:
    if bounds.keys() - {"min", "max"}:
        refuse("gives np.clip an argument that is not supported")
    low = bounds.get("min") if a_min is None else a_min
    high = bounds.get("max") if a_max is None else a_max
    a = np.positive(traced(a)) if low is None else np.maximum(traced(a), low)
    a = a if high is None else np.minimum(a, high)
    return a if out is None else np.positive(a, out=out)


@_for(np.isclose)
def _isclose(a: Any, b: Any, rtol: Any = 1e-5, atol: Any = 1e-8) -> Any:
    like, a, b = np.isclose(*shadow((a, b, rtol, atol))), traced(a) * 1.0, traced(b) * 1.0
    return copied((np.abs(a - b) <= atol + rtol * np.abs(b)) & np.isfinite(b) | (a == b), like)


@_for(np.allclose)
def _allclose(a: Any, b: Any, rtol: Any = 1e-5, atol: Any = 1e-8) -> Any:
    return copied(np.all(_isclose(a, b, rtol, atol)), True)


@_for(np.mean)
def _mean(a: Any, axis: Any = None, *, keepdims: bool = False) -> Any:
    total = np.sum(traced(a) * 1.0, axis, keepdims=keepdims)
    return total / (np.size(a) // max(np.size(total), 1))


@_for(np.var)
def _var(a: Any, axis: Any = None, *, ddof: int = 0, keepdims: bool = False) -> Any:
    total = np.sum((traced(a) - _mean(a, axis, keepdims=True)) ** 2, axis, keepdims=keepdims)
    return total / max(np.size(a) // max(np.size(total), 1) - ddof, 0)


@_for(np.std)
def _std(a: Any, axis: Any = None, *, ddof: int = 0, keepdims: bool = False) -> Any:
    return np.sqrt(_var(a, axis, ddof=ddof, keepdims=keepdims))


@_for(np.average)
def _average(a: Any, axis: int | None = None, weights: Any = None) -> Any:
    like = np.average(shadow(a), axis, shadow(weights))
    if weights is None:
        return _mean(a, axis)
    a, weights = traced(a), traced(weights) * 1.0
    if weights.shape != a.shape:
        weights = np.expand_dims(weights, [k for k in range(a.ndim) if k != (axis or 0) % a.ndim])
    leave_where("divides by zero", ufuncs.is_zero, total := np.sum(weights, axis))
    return copied(np.sum(a * weights, axis) / total, like)


@_for(np.diff)
def _diff(a: Any, *, axis: int = -1) -> Any:
    rows = np.moveaxis(traced(a), axis, 0)
    return copied(np.moveaxis(rows[1:] - rows[:-1], 0, axis), np.diff(shadow(a), axis=axis))


def _position(extreme: Any, a: Any) -> Any:
    if np.ndim(a) != 1:
        refuse("looks for the position of an extreme in a matrix")
    return np.min(np.where((a == extreme(a)) | np.isnan(a), np.arange(len(a)), len(a)))


FUNCTIONS[np.argmax] = partial(_position, np.max)
FUNCTIONS[np.argmin] = partial(_position, np.min)


@_for(np.sort)
def _sort(a: Any, axis: int = -1) -> Any:
    rows = np.moveaxis(traced(a), axis, 0)
    rows = copied(rows, np.ones(rows.shape, rows.dtype))
    routines.sort(rows, n=rows.shape[0], k=np.size(rows.shadow[0]))
    return copied(np.moveaxis(traced(rows), 0, axis), np.sort(shadow(a), axis))


@_for(np.searchsorted)
def _searchsorted(a: Any, v: Any, side: Any = "left") -> Any:
    like, a, v = np.searchsorted(shadow(a), shadow(v), side), traced(a), traced(v)
    leave_where("searches an array that is not sorted", lambda x: x, ~(a[1:] >= a[:-1]))
    leave_where("searches for NaN", lambda x: x, np.isnan(np.append(a[:1], v)))
    before = (np.less if side == "left" else np.less_equal).outer(a, v)
    return copied(np.sum(before * 1.0, 0), like)


@_for(np.median)
def _median(a: Any, axis: int | None = None) -> Any:
    rows = _sort(np.ravel(traced(a)) if axis is None else np.moveaxis(traced(a), axis, 0), 0)
    middle = np.mean(rows[(len(rows) - 1) // 2 : len(rows) // 2 + 1], 0)
    return copied(np.where(np.isnan(rows[-1]), np.nan, middle), np.median(shadow(a), axis))


@_for(np.nan_to_num)
def _nan_to_num(x: Any, *, nan: Any = 0.0, posinf: Any = _HUGE, neginf: Any = -_HUGE) -> Any:
    finite = np.where(np.isinf(x := traced(x)), np.where(x > 0, posinf, neginf), x)
    return copied(np.where(np.isnan(x), nan, finite), np.nan_to_num(shadow(x)))


@_for(np.round)
def _round(a: Any) -> Any:
    return copied(np.rint(traced(a) * 1.0), np.round(shadow(a)))


@_for(np.trace)
def _trace(a: Any) -> Any:
    return np.sum(np.diagonal(a), -1)


@_for(np.dot)
def _dot(a: Any, b: Any) -> Any:
    dimensions = np.ndim(shadow(a)), np.ndim(shadow(b))
    if max(dimensions) > 2:
        refuse("uses np.dot on more than two axes")
    return np.multiply(a, b) if 0 in dimensions else np.matmul(traced(a), b)


FUNCTIONS[np.inner] = lambda a, b: _dot(a, np.transpose(b) if np.ndim(shadow(a)) else b)
FUNCTIONS[np.vdot] = lambda a, b: _dot(np.ravel(traced(a)), np.ravel(traced(b)))
FUNCTIONS[np.outer] = lambda a, b: np.multiply.outer(np.ravel(traced(a)), np.ravel(traced(b)))


@_for(np.kron)
def _kron(a: Any, b: Any) -> Any:
    like = np.kron(shadow(a), shadow(b))
    a, b = (traced(x)[(None,) * (np.ndim(like) - np.ndim(x))] for x in (a, b))
    even, odd = (list(range(first, 2 * np.ndim(like), 2)) for first in (0, 1))
    return copied((np.expand_dims(a, odd) * np.expand_dims(b, even)).reshape(like.shape), like)


@_for(np.tensordot)
def _tensordot(a: Any, b: Any, axes: Any = 2) -> Any:
    like = np.tensordot(shadow(a), shadow(b), axes)
    pairs = (range(-axes, 0), range(axes)) if isinstance(axes, int) else map(np.atleast_1d, axes)
    first, second = list("abcdef"[: np.ndim(a)]), list("uvwxyz"[: np.ndim(b)])
    for i, j in zip(*pairs, strict=True):
        second[j] = first[i]
    kept = "".join(letter for letter in first + second if (first + second).count(letter) == 1)
    return ufuncs.contract(like, (a, b), ["".join(first), "".join(second)], kept)


@_for(np.einsum)
def _einsum(subscripts: Any, *operands: Any, optimize: Any = False) -> Value:
    if not isinstance(subscripts, str) or "." in subscripts:
        refuse("uses np.einsum without a letter for each axis")
    given, arrow, kept = subscripts.replace(" ", "").partition("->")
    kept = kept if arrow else "".join(sorted(c for c in given if c != "," and given.count(c) == 1))
    if len(operands) == 1 and set(given) == set(kept):
        return viewed(lambda array: np.einsum(subscripts, array), traced(operands[0]))
    like = np.einsum(subscripts, *shadow(operands), optimize=optimize)
    return ufuncs.contract(like, operands, given.split(","), kept)
