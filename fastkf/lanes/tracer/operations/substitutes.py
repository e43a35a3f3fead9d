"""What traced code finds in place of the functions that NumPy's protocols cannot reach."""

import builtins
import functools
import math
import operator
from functools import partial
from typing import Any

import numpy as np

from fastkf.lanes.tracer.errors import DependsOnData
from fastkf.lanes.tracer.operations import functions, scientific, ufuncs
from fastkf.lanes.tracer.operations.forbidden import Forbidden
from fastkf.lanes.tracer.recorder import current, refuse
from fastkf.lanes.tracer.statements import operation
from fastkf.lanes.tracer.values import (
    Value,
    blame,
    computed,
    copied,
    elementwise,
    fallible,
    has_values,
    is_numpys,
    lift,
    settled,
    shadow,
)

_PURE = {"numpy", "scipy", "math", "operator", "_operator", "itertools", "collections"}
_PURE |= {"functools", "_functools", "copy", "typing", "abc", "builtins", "statistics"}
_IMPURE = ("numpy.random", "scipy.stats", "scipy.io")
_TRANSPARENT = ("operator", "_operator", "_functools", "copy")  # they only use their arguments


def _conversion(kind: Any) -> Any:
    """It still serves as a dtype."""

    def convert(*arguments: Any) -> Any:
        if not (arguments and isinstance(arguments[0], Value)):
            return kind(*arguments)
        result = copied(arguments[0], kind(*shadow(arguments)))
        return fallible(result) if kind is int else result

    vars(convert).update(dtype=np.dtype(kind), kind=kind)
    return convert


def _isinstance(item: Any, kinds: Any) -> bool:
    if isinstance(item, Forbidden):
        item._use()
    kinds = kinds if isinstance(kinds, tuple) else (kinds,)
    item = settled(item).shadow if isinstance(item, Value) else item
    return isinstance(item, tuple(getattr(kind, "kind", kind) for kind in kinds))


def _inspecting(real: Any) -> Any:
    """It would see the stand-in or the substitute, and not what they stand for."""

    def inspect(item: Any, *rest: Any) -> Any:
        number = real is type and type(item) in _CONVERSIONS
        if (isinstance(item, Value | Forbidden) or number) and current.get().exact:
            refuse(f"uses {real.__name__} on its data")
        return real(item, *rest)

    return inspect


def _extreme(real: Any, test: str) -> Any:
    """Of floats, without a branch."""

    def better(x: Any, y: Any) -> Any:
        wins = elementwise(np.True_, partial(operation, test), y, x)
        numpys = {is_numpys(x), is_numpys(y)}
        like = type(shadow(x))(1) * type(shadow(y))(1)
        result = elementwise(like, partial(operation, "where"), wins, y, x)
        if numpys not in ({"0"}, {"1"}) and current.get().exact:
            result = copied(result, 1.0)
            chosen = operation("where", wins.place, is_numpys(y), is_numpys(x))
            result.numpys = computed(np.True_, chosen)
        return result

    def choose(*items: Any, **options: Any) -> Any:
        choices = list(items[0]) if len(items) == 1 else list(items)
        kinds = (float,) if current.get().exact else (float, int, np.int64)
        numbers = all(isinstance(item, kinds) for item in shadow(choices))
        if options or not numbers or not has_values(choices):
            return real(choices, **options)
        return functools.reduce(better, choices)

    return choose


def _mathematics(real: Any, name: str) -> Any:
    def function(*operands: Any) -> Any:
        if not has_values(operands):
            return real(*operands)
        if name == "log" and len(operands) == 2:
            return function(operands[0]) / function(operands[1])
        if name == "hypot" and len(operands) != 2:
            return functools.reduce(function, operands, 0.0)
        numbers = [copied(x, float(shadow(x))) if isinstance(x, Value) else x for x in operands]
        result = ufuncs.apply(
            name, real(*[1.5 if name == "arccosh" else 0.5] * len(operands)), *numbers
        )
        if result.dtype.kind == "b":
            return result
        return fallible(result, *numbers) if result.dtype.kind == "f" else fallible(result)

    return function


def _maker(real: Any) -> Any:
    """A new array of floats is traced from the start, as data may be written into it."""

    def make(*arguments: Any, **options: Any) -> Any:
        if has_values(given := [arguments, options]):
            refuse(f"gives np.{real.__name__} a size that changes", DependsOnData, blame(given))
        made = (np.zeros if real is np.empty else real)(*arguments, **options)
        if made.dtype != float or any(made is argument for argument in arguments):
            return made
        return copied(made, made) if made.any() else functions.call(np.zeros_like, made)

    return make


def _full(shape: Any, fill_value: Any, dtype: Any = None) -> Any:
    return copied(fill_value, np.full(shape, shadow(fill_value), dtype))


def _converter(real: Any) -> Any:
    def convert(item: Any, *rest: Any, **options: Any) -> Any:
        if not has_values(item):
            return _maker(real)(item, *rest, **options)
        value, like = lift(item), real(shadow(item), *rest, **options)
        if like is value.shadow and isinstance(item, Value):
            return item
        if np.may_share_memory(like, value.owner):
            return Value.public(like, value.place.storage, value.owner)
        return copied(value, like)

    return convert


class _Joiner:
    """`np.r_` or `np.c_`."""

    def __init__(self, real: Any, axis: int) -> None:
        self._real, self._axis = real, axis

    def __getitem__(self, index: Any) -> Any:
        if not has_values(index):
            return self._real[index]
        items = index if isinstance(index, tuple) else (index,)
        if any(isinstance(item, slice | str) for item in items):
            refuse("gives np.r_ or np.c_ a slice")
        arrays = [np.atleast_1d(functions.traced(x)) for x in items]
        arrays = [x[:, None] if self._axis and x.ndim == 1 else x for x in arrays]
        return functions.call(np.concatenate, arrays, axis=self._axis)


class _Ufunc:
    """NumPy would not look for stand-ins inside a list."""

    def __init__(self, real: np.ufunc) -> None:
        self._real = real

    def __call__(self, *operands: Any, **options: Any) -> Any:
        lifted = (functions.traced(x) if has_values(x) else x for x in operands)
        return self._real(*lifted, **options)

    def __getattr__(self, name: str) -> Any:
        return getattr(self._real, name)


def _library(real: Any, name: str) -> Any:
    """What it does to constants is a constant. On data, it is traced only if it is understood."""

    def call(*arguments: Any, **options: Any) -> Any:
        if not has_values([arguments, options]):
            return real(*arguments, **options)
        if found := scientific.HANDLERS.get(scientific.name_of(real)):
            return functions.fitted(found, name, real, *arguments, **options)
        if real not in functions.FUNCTIONS:
            refuse(f"uses {name}", blame=blame([arguments, options]))
        return functions.call(real, *arguments, **options)

    return call


_CONVERSIONS = {kind: _conversion(kind) for kind in (float, int, bool, np.float64)}
_FROM_MATH = {c: name for name, c in ufuncs.LIBRARY.items() if hasattr(math, c)}
_FROM_MATH |= {"fabs": "absolute"}
_FROM_MATH |= {c: c for c in ("sqrt", "floor", "ceil", "copysign", "isfinite", "isnan", "isinf")}
_UNSEEN = ("print", "open", "input", "breakpoint", "id", "eval", "exec", "globals", "vars", "dir")

_SUBSTITUTES: dict[Any, Any] = {
    **_CONVERSIONS,
    **{getattr(math, c): _mathematics(getattr(math, c), name) for c, name in _FROM_MATH.items()},
    **{real: _maker(real) for real in (np.zeros, np.ones, np.empty, np.eye, np.identity)},
    **{real: _converter(real) for real in (np.array, np.asarray, np.ascontiguousarray)},
    **{real: _inspecting(real) for real in (type, hasattr, getattr, callable)},
    np.full: _full,
    np.r_: _Joiner(np.r_, 0),
    np.c_: _Joiner(np.c_, -1),
    isinstance: _isinstance,
    len: lambda item: item._length() if isinstance(item, Forbidden) else len(item),
    min: _extreme(min, "less"),
    max: _extreme(max, "greater"),
    **{getattr(builtins, name): Forbidden(name) for name in _UNSEEN},
    **{real: Forbidden(real.__name__) for real in (operator.is_, operator.is_not)},
    **{real: Forbidden(f"np.{real.__name__}") for real in (np.load, np.loadtxt, np.seterr)},
}
_BY_IDENTITY = {id(real): found for real, found in _SUBSTITUTES.items()}
BUILTINS = {
    k: _BY_IDENTITY[id(real)] for k, real in vars(builtins).items() if id(real) in _BY_IDENTITY
}


def is_pure(module: str) -> bool:
    """Whether what its functions give depends on their arguments alone."""
    return module.partition(".")[0] in _PURE and not module.startswith(_IMPURE)


def substitute(item: Any, name: str, module: str = "") -> Any:
    """For something of a library's, which the code calls `name`. Only code has a `module`."""
    if id(item) in _BY_IDENTITY:
        return _BY_IDENTITY[id(item)]
    if not is_pure(module):
        return Forbidden(name or type(item).__name__, item)
    if isinstance(item, np.ufunc):
        return _Ufunc(item)
    direct = isinstance(item, type) or isinstance(getattr(item, "__self__", 0), np.ufunc)
    return item if direct or module in (*_TRANSPARENT, "builtins") else _library(item, name)
