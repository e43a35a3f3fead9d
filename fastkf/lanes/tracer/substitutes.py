"""What traced code finds in place of the functions that NumPy's protocols cannot reach."""

import builtins
import functools
import math
from collections.abc import Callable
from typing import Any, NoReturn

import numpy as np

from fastkf.lanes.tracer import functions, ufuncs
from fastkf.lanes.tracer.errors import DependsOnData
from fastkf.lanes.tracer.recorder import refuse
from fastkf.lanes.tracer.statements import operation
from fastkf.lanes.tracer.values import (
    Value,
    copied,
    elementwise,
    fallible,
    has_values,
    lift,
    shadow,
)


class Forbidden:
    """Takes the place of something whose use would be missed, or could not be repeated."""

    what: str

    def __init__(self, what: str) -> None:
        object.__setattr__(self, "what", what)

    def _use(self, *_: Any, **__: Any) -> NoReturn:
        refuse(f"uses {self.what}")

    __getattr__ = __setattr__ = __call__ = __bool__ = __eq__ = __hash__ = _use
    __getitem__ = __iter__ = __len__ = __contains__ = __array__ = _use


def _conversion(kind: Any) -> Any:
    """It still serves as a dtype."""

    def convert(*arguments: Any) -> Any:
        if not has_values(arguments):
            return kind(*arguments)
        result = copied(arguments[0], kind(shadow(arguments[0])))
        return fallible(result) if kind is int else result

    vars(convert).update(dtype=np.dtype(kind), kind=kind)
    return convert


def _isinstance(item: Any, kinds: Any) -> bool:
    if isinstance(item, Forbidden) or (isinstance(item, Value) and not item.is_array):
        refuse("asks for the type of something that may change it")
    kinds = kinds if isinstance(kinds, tuple) else (kinds,)
    return isinstance(shadow(item), tuple(getattr(kind, "kind", kind) for kind in kinds))


def _extreme(real: Any, test: str) -> Any:
    """Of numbers, without a branch."""

    def choose(*items: Any, **options: Any) -> Any:
        choices = list(items[0]) if len(items) == 1 else list(items)
        arrays = any(isinstance(item, np.ndarray | list | tuple) for item in shadow(choices))
        if options or arrays or not has_values(choices):
            return real(choices, **options)
        like = sum(type(item)(1) for item in shadow(choices))
        if any(isinstance(item, bool | np.bool_) for item in shadow(choices)):
            return real(choices)

        def better(x: Any, y: Any) -> Any:
            return operation("where", operation(test, y, x), y, x)

        return functools.reduce(functools.partial(elementwise, like, better), choices)

    return choose


def _mathematics(real: Any, name: str) -> Any:
    def function(*operands: Any) -> Any:
        if not has_values(operands):
            return real(*operands)
        if name == "log" and len(operands) == 2:
            return function(operands[0]) / function(operands[1])
        numbers = [copied(x, float(shadow(x))) if isinstance(x, Value) else x for x in operands]
        result = ufuncs.apply(name, real(*[0.5] * len(operands)), *numbers)
        if result.dtype.kind == "b":
            return result
        return fallible(result, *numbers) if result.dtype.kind == "f" else fallible(result)

    return function


def _maker(real: Any) -> Any:
    """A new array of floats is traced from the start, as data may be written into it."""

    def make(*arguments: Any, **options: Any) -> Any:
        if has_values([arguments, list(options.values())]):
            refuse(f"gives np.{real.__name__} a size that depends on the data", DependsOnData)
        made = (np.zeros if real is np.empty else real)(*arguments, **options)
        if made.dtype != float or any(made is argument for argument in arguments):
            return made
        return copied(made, made) if made.any() else functions.call(np.zeros_like, made)

    return make


def _full(shape: Any, fill_value: Any, dtype: Any = None) -> Any:
    return copied(fill_value, np.full(shape, shadow(fill_value), dtype))


def _converter(real: Any) -> Any:
    def convert(item: Any, *rest: Any, **options: Any) -> Any:
        if not isinstance(item, list | tuple | Value | np.ndarray | int | float | np.generic):
            item = list(item) if hasattr(item, "maxlen") else item  # a deque
        if not has_values(item):
            return _maker(real)(item, *rest, **options)
        value, like = lift(item), real(shadow(item), *rest, **options)
        if np.may_share_memory(like, value.owner):
            return Value.public(like, value.place.storage, value.owner)
        return copied(value, like)

    return convert


_CONVERSIONS = {kind: _conversion(kind) for kind in (float, int, bool, np.float64)}
_FROM_MATH = {c: name for name, c in ufuncs.LIBRARY.items() if hasattr(math, c)}
_FROM_MATH |= {"fabs": "absolute"}
_FROM_MATH |= {c: c for c in ("sqrt", "floor", "ceil", "copysign", "isfinite", "isnan", "isinf")}
_BUILTINS = ("print", "open", "input", "breakpoint", "id", "eval", "exec", "globals", "vars")

SUBSTITUTES: dict[Any, Any] = {
    **_CONVERSIONS,
    **{getattr(math, c): _mathematics(getattr(math, c), name) for c, name in _FROM_MATH.items()},
    **{real: _maker(real) for real in (np.zeros, np.ones, np.empty, np.eye, np.identity)},
    **{real: _converter(real) for real in (np.array, np.asarray, np.ascontiguousarray)},
    np.full: _full,
    isinstance: _isinstance,
    min: _extreme(min, "less"),
    max: _extreme(max, "greater"),
    **{getattr(builtins, name): Forbidden(name) for name in _BUILTINS},
    **{real: Forbidden(f"np.{real.__name__}") for real in (np.isscalar, np.load, np.loadtxt)},
}


def substitute(item: Callable[..., Any]) -> Any:
    try:
        return SUBSTITUTES.get(item, item)
    except TypeError:  # it has no hash
        return item
