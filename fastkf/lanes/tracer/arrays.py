"""The stand-in for an array or a number: its operators, its methods and its indexing."""

import operator
from collections.abc import Callable, Iterator
from typing import Any, NoReturn

import numpy as np

from fastkf.lanes.tracer import functions, ufuncs
from fastkf.lanes.tracer.errors import DependsOnData, FixedArray, Unsupported, Untraceable
from fastkf.lanes.tracer.recorder import current, refuse
from fastkf.lanes.tracer.statements import operation
from fastkf.lanes.tracer.values import (
    Tags,
    Value,
    copied,
    elementwise,
    fallible,
    has_values,
    offsets,
    shadow,
    store,
    viewed,
)

_METHODS = {"sum", "prod", "max", "min", "any", "all", "mean", "var", "std", "cumsum", "argmax"}
_METHODS |= {"argmin", "dot", "trace", "clip", "ravel", "squeeze", "swapaxes", "diagonal", "repeat"}
"""Those of an array that are the NumPy function of the same name."""
_NEEDS_NUMBER = "needs a number that depends on the data"
_ESCAPES = "gives its data to a function or an array that cannot be traced"
_NUMERIC = np.ndarray | np.generic | int | float | list | tuple


class StandIn(Value):
    __slots__ = ()

    def __array_ufunc__(self, *arguments: Any, **options: Any) -> Any:
        return ufuncs.ufunc(*arguments, **options)

    def __array_function__(self, function: Any, kinds: Any, arguments: Any, options: Any) -> Any:
        return functions.call(function, *arguments, **options)

    def __getattr__(self, name: str) -> Any:
        if name.startswith("__"):
            raise AttributeError(name)
        found = getattr(self.shadow, name)
        if name in ("ndim", "size"):
            return found
        if name in ("T", "mT", "real"):
            return viewed(operator.attrgetter(name), self)
        if name in ("reshape", "transpose", "flatten"):
            return lambda *a, **k: functions.restructure(getattr(np.ndarray, name), self, *a, **k)
        if name not in _METHODS:
            refuse(f"uses .{name} of an array")
        return lambda *a, **k: functions.call(getattr(np, name), self, *a, **k)

    def copy(self, order: str = "C") -> Value:
        return copied(self, self.shadow.copy(order))

    def astype(self, dtype: Any) -> Value:
        return copied(self, self.shadow.astype(dtype))

    def item(self) -> Value:
        return copied(self, self.shadow.item())

    def fill(self, value: Any) -> None:
        self[...] = value

    def __copy__(self, memo: Any = None) -> Value:
        return copied(self)

    __deepcopy__ = __copy__

    def __len__(self) -> int:
        return len(self.shadow)

    def __iter__(self) -> Iterator[Any]:
        return (self[k] for k in range(len(self.shadow)))

    def __bool__(self) -> bool:
        bool(self.shadow)  # for its errors
        return current.get().branch(self.over(()))

    def __getitem__(self, index: Any) -> Any:
        if not has_values(index):
            return viewed(lambda array: array[index], self)
        picked = np.sum(np.where(self._rows(index), self, 0), 0)
        picked = copied(picked, self.shadow[0])
        if picked.is_array:  # NumPy's would be a view
            current.get().frozen |= {self.place.storage, picked.place.storage}
        return picked

    def __setitem__(self, index: Any, value: Any) -> None:
        if has_values(index):
            mask = isinstance(index, Value) and index.dtype == bool and index.shape == self.shape
            if mask and np.ndim(shadow(value)):
                refuse("assigns an array to entries that depend on the data", DependsOnData)
            chosen = index if mask else self._rows(index)
            self.shadow[... if mask else 0] = shadow(value)
            store(self, np.where(chosen, value, self))
            return
        self.shadow[index] = shadow(value)
        parts = index if isinstance(index, tuple) else (index,)
        part = self.shadow[parts if any(p is ... for p in parts) else (*parts, ...)]
        if np.may_share_memory(part, self.owner):
            store(StandIn(part, self.place.storage, self.owner), value)
            return
        tags, found = Tags(), np.zeros(self.shape, np.int64)
        found[index] = tags.of(copied(value, np.ones(np.shape(shadow(value)), self.dtype)))
        for move in tags.moves(self.place.storage, offsets(self)[found > 0], found[found > 0]):
            current.get().write(*move[:3])

    def _rows(self, index: Any) -> Any:
        """A mask of the row that a varying whole number picks."""
        if not isinstance(index, Value) or index.is_array or index.dtype.kind != "i":
            refuse("indexes by an array or a slice that depends on the data", DependsOnData)
        n = len(self)
        at = np.arange(n).reshape(n, *[1] * (len(self.shape) - 1))
        rows = np.equal(at, functions.traced(index)) | np.equal(at - n, functions.traced(index))
        fallible(elementwise(1.0, lambda hit: operation("divide", "1", hit), np.any(rows)))
        return rows


def _arithmetic(function: np.ufunc, python: Callable[..., Any], swap: bool = False) -> Any:
    def method(*operands: Any) -> Any:
        operands = operands[::-1] if swap else operands
        shadows = shadow(operands)
        if not all(isinstance(item, _NUMERIC) for item in shadows):
            if python in (operator.eq, operator.ne):
                refuse("compares an array with something else")
            return NotImplemented
        if any(isinstance(item, np.ndarray | np.generic) for item in shadows):
            has_list = any(isinstance(item, list | tuple) for item in shadows)
            if has_list and not operands[swap].is_array:
                refuse("combines a list with a number that depends on the data", DependsOnData)
            return ufuncs.ufunc(function, "__call__", *operands)
        like = python(*shadows)
        is_power = python is operator.pow
        whole_power = is_power and isinstance(operands[1], Value) and isinstance(like, int)
        result = ufuncs.apply(function.__name__, 1.0 if whole_power else like, *operands)
        if whole_power:  # a float only if the power is negative
            current.get().habits |= {"grows"}
        divides = python in (operator.truediv, operator.floordiv, operator.mod)
        if is_power or (divides and isinstance(operands[1], Value)):
            fallible(result, *operands)
        return result

    return method


def _in_place(function: np.ufunc, plain: Any) -> Any:
    def method(self: StandIn, other: Any) -> Any:
        if not self.is_array:
            return plain(self, other)
        return ufuncs.ufunc(function, "__call__", self, other, out=(self,))

    return method


def _refusal(reason: str, kind: type[Untraceable]) -> Any:
    def method(*_: Any, **__: Any) -> NoReturn:
        refuse(reason, kind)

    return method


_BINARY = {"add": np.add, "sub": np.subtract, "mul": np.multiply, "truediv": np.divide}
_OTHERS = {"floordiv": np.floor_divide, "mod": np.remainder, "pow": np.power, "matmul": np.matmul}
_BITS = {"and": np.bitwise_and, "or": np.bitwise_or, "xor": np.bitwise_xor}
for _name, _function in (*_BINARY.items(), *_OTHERS.items(), *_BITS.items()):
    _python = getattr(operator, f"__{_name}__")
    setattr(StandIn, f"__{_name}__", _plain := _arithmetic(_function, _python))
    setattr(StandIn, f"__r{_name}__", _arithmetic(_function, _python, swap=True))
    setattr(StandIn, f"__i{_name}__", _in_place(_function, _plain))
for _name, _word in {
    **{"lt": "less", "le": "less_equal", "gt": "greater", "ge": "greater_equal"},
    **{"eq": "equal", "ne": "not_equal"},
    **{"neg": "negative", "pos": "positive", "abs": "absolute", "invert": "invert"},
}.items():
    _python = getattr(operator, f"__{_name}__")
    setattr(StandIn, f"__{_name}__", _arithmetic(getattr(np, _word), _python))
for _name in ("index", "int", "float", "round", "trunc", "floor", "ceil", "hash"):
    setattr(StandIn, f"__{_name}__", _refusal(_NEEDS_NUMBER, DependsOnData))
for _name in ("array", "reduce_ex", "contains"):
    setattr(StandIn, f"__{_name}__", _refusal(_ESCAPES, FixedArray))
for _name in ("str", "repr", "format"):
    setattr(StandIn, f"__{_name}__", _refusal("turns its data into text", Unsupported))
Value.public = StandIn
