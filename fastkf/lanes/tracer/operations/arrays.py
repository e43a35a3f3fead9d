"""The stand-in for an array or a number: its operators, its methods and its indexing."""

import operator
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any, NoReturn

import numpy as np

from fastkf.lanes.tracer.errors import DependsOnData, Unsupported, Untraceable
from fastkf.lanes.tracer.operations import algebra, functions, routines, ufuncs  # noqa: F401 (it adds handlers)
from fastkf.lanes.tracer.operations.overlaps import note_row, require_same_as_copy
from fastkf.lanes.tracer.recorder import current, refuse
from fastkf.lanes.tracer.statements import operation
from fastkf.lanes.tracer.values import (
    Tags,
    Value,
    blame,
    computed,
    copied,
    elementwise,
    fallible,
    has_values,
    is_numpys,
    leave_where,
    offsets,
    settled,
    shadow,
    store,
    viewed,
)

_METHODS = {"sum", "prod", "max", "min", "any", "all", "mean", "var", "std", "cumsum", "argmax"}
_METHODS |= {"argmin", "dot", "trace", "clip", "ravel", "squeeze", "swapaxes", "diagonal", "repeat"}
_METHODS |= {"conj", "round", "searchsorted"}
"""Those of an array that are the NumPy function of the same name."""
_NEEDS_NUMBER = "needs a number that depends on the data"
_ESCAPES = "gives its data to a function or an array that cannot be traced"
_ALIKE_ON_TRUTHS = (operator.and_, operator.or_, operator.xor, operator.eq, operator.ne)
_FEW_ROWS = 16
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
        if self.numpys is not None:
            return getattr(settled(self), name)
        found = getattr(self.shadow, name)
        if name in ("ndim", "size"):
            return found
        if name in ("T", "mT", "real"):
            return viewed(operator.attrgetter(name), self)
        if name in ("reshape", "transpose", "flatten"):
            return lambda *a, **k: functions.restructure(getattr(np.ndarray, name), self, *a, **k)
        if name not in _METHODS:
            refuse(f"uses .{name}", blame=blame(self))
        return lambda *a, **k: functions.call(getattr(np, name), self, *a, **k)

    def copy(self, order: str = "C") -> Value:
        return copied(self, settled(self).shadow.copy(order))

    def astype(self, dtype: Any) -> Value:
        return copied(self, settled(self).shadow.astype(dtype))

    def item(self) -> Value:
        return copied(self, settled(self).shadow.item())

    def tolist(self) -> Any:
        return [row.tolist() for row in self] if self.shape else self.item()

    def fill(self, value: Any) -> None:
        self[...] = value

    def __copy__(self, memo: Any = None) -> Value:
        return copied(self) if self.is_array else self

    __deepcopy__ = __copy__

    def __len__(self) -> int:
        return len(self.shadow)

    def __iter__(self) -> Iterator[Any]:
        return (self[k] for k in range(len(self.shadow)))

    def __bool__(self) -> bool:
        bool(self.shadow)  # for its errors
        recorder = current.get()
        return recorder.branch(self.over(()), self.place.storage not in recorder.unlikely)

    def __divmod__(self, other: Any) -> tuple[Any, Any]:
        return operator.floordiv(self, other), operator.mod(self, other)

    def __round__(self, digits: None = None) -> Any:
        if digits is not None:
            refuse("rounds to some digits")
        return copied(np.rint(np.multiply(self, 1.0)), round(self.shadow))

    def __getitem__(self, index: Any) -> Any:
        _require_fixed_slices(index)
        if not has_values(index):
            return viewed(lambda array: array[index], self)
        if turned := _by_one_number(self, index):
            return turned[0][turned[1]]
        if self._is_long(index):
            row = copied(0.0, np.ones(self.shape[1:]))
            routines.get_row(row, self, self._position(index), n=len(self), k=row.owner.size)
        else:
            row = np.sum(np.where(self._rows(index), self, 0), 0)
        picked = copied(row, self.shadow[0])
        if picked.is_array:  # NumPy's would be a view
            write_back = partial(self.__setitem__, index, picked)
            current.get().rows[picked.place.storage] = self.place.storage, write_back
            note_row(self, picked)
        return picked

    def __setitem__(self, index: Any, value: Any) -> None:
        _require_fixed_slices(index)
        if turned := _by_one_number(self, index):
            turned[0][turned[1]] = value
            return
        if has_values(index):
            mask = isinstance(index, Value) and index.dtype == bool and index.shape == self.shape
            if mask and np.ndim(shadow(value)):
                refuse("assigns an array to entries that depend on the data", DependsOnData)
            self.shadow[... if mask else 0] = shadow(value)
            if not mask and len(self.shape) > 1:
                require_same_as_copy(self, value, None, self[0])
            if not mask and self._is_long(index):
                row = copied(value, np.ones(self.shape[1:], self.dtype))
                routines.put_row(self, row, self._position(index), n=len(self), k=row.owner.size)
            else:
                store(self, np.where(index if mask else self._rows(index), value, self))
            return
        self.shadow[index] = shadow(value)
        parts = index if isinstance(index, tuple) else (index,)
        part = self.shadow[parts if any(p is ... for p in parts) else (*parts, ...)]
        is_view = np.may_share_memory(part, self.owner)
        target = StandIn(part, self.place.storage, self.owner) if is_view else None
        require_same_as_copy(self, value, lambda a, b: operator.setitem(a, index, b), target)
        if target is not None:
            store(target, value)
            return
        tags, found = Tags(), np.zeros(self.shape, np.int64)
        found[index] = tags.of(copied(value, np.ones(np.shape(shadow(value)), self.dtype)))
        for move in tags.moves(self.place.storage, offsets(self)[found > 0], found[found > 0]):
            current.get().write(*move[:3])

    def _is_long(self, index: Any) -> bool:
        """Whether it pays to go straight to the row that a varying whole number picks."""
        if not isinstance(index, Value) or index.is_array or index.dtype.kind != "i":
            refuse("indexes by an array that depends on the data", DependsOnData, blame(index))
        whole = self.shadow.flags.c_contiguous and self.shadow.size == self.place.storage.size
        alone = self.place.storage not in current.get().rows
        return whole and alone and len(self) > _FEW_ROWS and current.get().exact

    def _position(self, index: Any) -> Any:
        position = np.where(np.less(index, 0), np.add(index, len(self)), index)
        outside = (position < 0) | (position >= len(self))
        leave_where("has an index out of range", lambda x: x, outside)
        return position

    def _rows(self, index: Any) -> Any:
        """A mask of the row that it picks."""
        n = len(self)
        at = np.arange(n).reshape(n, *[1] * (len(self.shape) - 1))
        rows = np.equal(at, functions.traced(index)) | np.equal(at - n, functions.traced(index))
        fallible(elementwise(1.0, lambda hit: operation("divide", "1", hit), np.any(rows)))
        return rows


def _require_fixed_slices(index: Any) -> None:
    parts = index if isinstance(index, tuple) else (index,)
    if has_values(ends := [(p.start, p.stop, p.step) for p in parts if isinstance(p, slice)]):
        refuse("takes a slice whose ends change", DependsOnData, blame(ends))


def _by_one_number(array: Any, index: Any) -> tuple[Any, Any] | None:
    """For `array[:, k]` and the like: a view with the axis that k picks from in front, and k."""
    if not (isinstance(index, tuple) and has_values(index)):
        return None
    varying = [k for k, part in enumerate(index) if not isinstance(part, int | slice)]
    if len(varying) > 1 or np.ndim(shadow(index[at := varying[0]])):
        refuse("indexes by arrays that depend on the data", DependsOnData, blame(index))
    view = array[(*index[:at], slice(None), *index[at + 1 :])]
    return np.moveaxis(view, sum(isinstance(part, slice) for part in index[:at]), 0), index[at]


def _of_python(function: np.ufunc, python: Callable[..., Any], *operands: Any) -> Value:
    """On numbers that are all Python's, at least in some lanes."""
    like = python(*shadow(operands))
    if type(like) is int and python is operator.pow and current.get().exact and operands[1] < 0:
        like = 1.0
    result = ufuncs.apply(function.__name__, like, *operands)
    divides = python in (operator.truediv, operator.floordiv, operator.mod)
    if python is operator.pow or (divides and isinstance(operands[1], Value)):
        fallible(result, *operands)
        if divides:
            leave_where("divides by zero", ufuncs.is_zero, operands[1])
    if open_types := [is_numpys(item) for item in operands if is_numpys(item) != "0"]:
        result.numpys = computed(np.True_, operation("logical_or", open_types[0], open_types[-1]))
    return result


def _arithmetic(function: np.ufunc, python: Callable[..., Any], swap: bool = False) -> Any:
    def method(*operands: Any) -> Any:
        operands = operands[::-1] if swap else operands
        kinds = {item.dtype.kind for item in operands if isinstance(item, Value)}
        if ("b" in kinds and python not in _ALIKE_ON_TRUTHS) or (
            python is operator.pow and not any(isinstance(x, float) for x in shadow(operands))
        ):  # where Python's numbers and NumPy's differ
            operands = tuple(map(settled, operands))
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
        return _of_python(function, python, *operands)

    return method


def _comparison(function: np.ufunc, python: Callable[..., Any]) -> Any:
    """A number is seldom equal to another, or below a tiny one."""
    compare = _arithmetic(function, python)

    def method(self: StandIn, other: Any) -> Any:
        result = compare(self, other)
        below = python in (operator.lt, operator.le) and type(other) is float and other < 1e-6
        if result is not NotImplemented and (python is operator.eq or below):
            current.get().unlikely.add(result.place.storage)
        return result

    return method


def _in_place(function: np.ufunc, plain: Any) -> Any:
    def method(self: StandIn, other: Any) -> Any:
        if not self.is_array:
            return plain(self, other)
        return ufuncs.ufunc(function, "__call__", self, other, out=(self,))

    return method


def _refusal(reason: str, kind: type[Untraceable]) -> Any:
    def method(self: StandIn, *_: Any, **__: Any) -> NoReturn:
        if recorder := current.get(None):
            recorder.escaped = True
        refuse(reason, kind, blame(self))

    return method


_UNARY = {"neg": "negative", "pos": "positive", "abs": "absolute", "invert": "invert"}
_BINARY = {"add": np.add, "sub": np.subtract, "mul": np.multiply, "truediv": np.divide}
_OTHERS = {"floordiv": np.floor_divide, "mod": np.remainder, "pow": np.power, "matmul": np.matmul}
_BITS = {"and": np.bitwise_and, "or": np.bitwise_or, "xor": np.bitwise_xor}
_SHIFTS = {"lshift": np.left_shift, "rshift": np.right_shift}
for _name, _function in (*_BINARY.items(), *_OTHERS.items(), *_BITS.items(), *_SHIFTS.items()):
    _python = getattr(operator, f"__{_name}__")
    setattr(StandIn, f"__{_name}__", _plain := _arithmetic(_function, _python))
    setattr(StandIn, f"__r{_name}__", _arithmetic(_function, _python, swap=True))
    setattr(StandIn, f"__i{_name}__", _in_place(_function, _plain))
for _name, _word in {
    **{"lt": "less", "le": "less_equal", "gt": "greater", "ge": "greater_equal"},
    **{"eq": "equal", "ne": "not_equal"},
}.items():
    setattr(StandIn, f"__{_name}__", _comparison(getattr(np, _word), getattr(operator, _name)))
for _name, _word in _UNARY.items():
    _python = getattr(operator, f"__{_name}__")
    setattr(StandIn, f"__{_name}__", _arithmetic(getattr(np, _word), _python))
for _name in ("index", "int", "float", "trunc", "floor", "ceil", "hash"):
    setattr(StandIn, f"__{_name}__", _refusal(_NEEDS_NUMBER, DependsOnData))
for _name in ("array", "reduce_ex", "contains"):
    setattr(StandIn, f"__{_name}__", _refusal(_ESCAPES, Unsupported))
for _name in ("str", "repr", "format"):
    setattr(StandIn, f"__{_name}__", _refusal("turns its data into text", Unsupported))
Value.public = StandIn
