"""Write down a learner's objects, keeping which arrays are views of which.

What is written names no module, class or function: those are numbers in a list that the reader
brings. So a part on disk can make only data and the user's own objects.
"""

import io
import operator
import pickle
import random
from collections import OrderedDict, defaultdict, deque
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from types import (
    BuiltinFunctionType,
    CellType,
    CodeType,
    FunctionType,
    MemberDescriptorType,
    MethodType,
    ModuleType,
    SimpleNamespace,
)
from typing import Any

import cloudpickle
import numpy as np

from fastkf.common.libraries import codes
from fastkf.lanes.tracer.attributes import contents, is_code, is_plain, owner_of, parts, slots
from fastkf.lanes.tracer.queues import draws

Named = Mapping[str, Any]
"""Objects that belong to the code, such as a global sentinel. They are written as their names."""
_NONE: Named = {}

DATA: list[type] = [deque, OrderedDict, defaultdict, SimpleNamespace, complex, range, slice]
DATA += [list, dict, float, int]  # stored states know these by their places

GENERATORS = (*draws.GENERATORS, random.Random)
_CODE = type | FunctionType | BuiltinFunctionType | ModuleType
_BITS = {name: getattr(np.random, name) for name in ("PCG64", "PCG64DXSM", "MT19937", "Philox")}
_BITS["SFC64"] = np.random.SFC64


def _generator(state: dict[str, Any], legacy: bool) -> Any:
    """As older states have one: without its seeds."""
    bits = _BITS[state["bit_generator"]](0)
    if legacy:
        (generator := np.random.RandomState(bits)).set_state(state)
        return generator
    bits.state = state
    return np.random.Generator(bits)


def _seeds(state: dict[str, Any]) -> np.random.SeedSequence:
    return np.random.SeedSequence(**state)


def _bits(state: dict[str, Any], seeds: Any) -> Any:
    (bits := _BITS[state["bit_generator"]](seeds or 0)).state = state
    return bits


def _drawing(bits: Any, legacy_state: Any) -> Any:
    if legacy_state is None:
        return np.random.Generator(bits)
    (generator := np.random.RandomState(bits)).set_state(legacy_state)
    return generator


def _random(state: Any) -> random.Random:
    (generator := random.Random(0)).setstate(state)
    return generator


def _function(code: tuple[CodeType, Any], closure: Any, defaults: Any, keywords: Any) -> Any:
    function = FunctionType(*code, None, defaults, closure)
    function.__kwdefaults__ = keywords
    return function


def _fill(cell: CellType, value: list[Any]) -> None:
    cell.cell_contents = value[0]


def _bare(kind: type) -> Any:
    return object.__new__(kind)


def _set_attributes(item: Any, attributes: dict[str, Any]) -> None:
    for name, value in attributes.items():
        if isinstance(getattr(type(item), name, None), MemberDescriptorType):
            object.__setattr__(item, name, value)
        else:
            vars(item)[name] = value


_MAKERS: list[Any] = [_generator, _random, _function, _fill, CellType, MethodType]  # also by place
_MAKERS += [_bare, _set_attributes, _seeds, _bits, _drawing]


def _versions(function: FunctionType, name: str) -> list[CodeType]:
    return [code for code in codes(function.__code__) if code.co_qualname == name]


def _described(array: np.ndarray) -> Any:
    return np.lib.format.dtype_to_descr(array.dtype)


def _dtype(described: Any) -> np.dtype:
    if (dtype := np.lib.format.descr_to_dtype(described)).hasobject:
        raise pickle.UnpicklingError(f"it holds {dtype}")
    return dtype


class _Writer(cloudpickle.Pickler):
    def __init__(
        self,
        file: io.BytesIO,
        known: list[Any],
        home: str | None,
        grow: bool,
        originals: Sequence["Original"],
        named: Named,
    ) -> None:
        super().__init__(file, protocol=4)
        self._named = {id(item): name for name, item in named.items()}
        self._home = home
        self._known, self._grow, self._originals = known, grow, originals
        self._original_types = {one.kind for one in originals if not is_plain(one.kind)}
        self._met: dict[int, tuple[int, Any]] = {}
        self._copied: set[int] = set()  # functions that are known only for their code

    def persistent_id(self, item: Any) -> Any:
        if id(item) in self._named:
            return self._named[id(item)]
        if type(item) is np.void and item.dtype.names and not item.dtype.hasobject:
            return "record", np.asarray(item)
        if isinstance(item, np.generic) and item.dtype.kind in "biufc":
            return "number", item.dtype.str, item.tobytes()
        if type(item) is np.ndarray and not item.dtype.hasobject:
            return self._array(item) if item.size else ("empty", _described(item), item.shape)
        if isinstance(item, np.ufunc) and vars(np).get(name := item.__name__) is item:
            return "ufunc", name
        if isinstance(item, CodeType):
            if not (found := self._code(item)):
                raise pickle.PicklingError(item)
            return found
        if isinstance(item, _CODE) and id(item) not in self._copied:
            for kind, things in (("known", self._known), ("maker", _MAKERS)):
                for number, thing in enumerate(things):
                    if thing is item:
                        return kind, number
        if type(item) in self._original_types:
            for number, one in enumerate(self._originals):
                if one.matches(item):
                    return "original", number, self._number(item)
        if not (isinstance(item, _CODE) and is_code(item)):  # a method goes with its object
            return None
        if isinstance(item, FunctionType) and "<locals>" in item.__code__.co_qualname:
            if self._grow and not self._code(item.__code__):
                self._known.append(item)
                self._copied.add(id(item))
            return None  # it may hold the learner, so it is copied with it
        if not self._grow:
            raise pickle.PicklingError(item)
        self._known.append(item)
        return "known", len(self._known) - 1

    def _number(self, item: Any) -> int:
        return self._met.setdefault(id(item), (len(self._met), item))[0]

    def _array(self, item: np.ndarray) -> Any:
        base, writeable = owner_of(item), item.flags.writeable
        if type(base) is not np.ndarray or not (base.flags.forc or base.flags.owndata):
            base = item = item.copy()
        raw = b"" if id(base) in self._met else base.ravel("K").tobytes()
        numbers = self._number(base), self._number(item)
        offset = item.ctypes.data - base.ctypes.data if base is not item else 0
        layout = item.shape, offset, item.strides, writeable, _described(base)
        return "array", _described(item), raw, *numbers, *layout

    def _code(self, code: CodeType) -> Any:
        for number, thing in enumerate(self._known):
            if isinstance(thing, FunctionType):
                for version, found in enumerate(_versions(thing, code.co_qualname)):
                    if found == code:
                        return "code", number, code.co_qualname, version
        return None

    def reducer_override(self, item: Any) -> Any:
        kind = type(item)
        if kind in draws.GENERATORS:
            legacy_state = item.get_state(legacy=False) if kind is np.random.RandomState else None
            return _drawing, (draws.bits_of(item), legacy_state)
        if kind in _BITS.values():
            return _bits, (item.state, item.seed_seq)
        if kind is np.random.SeedSequence:
            return _seeds, (item.state,)
        if kind is random.Random:
            return _random, (item.getstate(),)
        if kind is MethodType:
            return MethodType, (item.__func__, item.__self__)
        if kind is FunctionType:
            held = item.__code__, item.__closure__, item.__defaults__, item.__kwdefaults__
            return _function, held, dict(vars(item)) or None, None, None, _set_attributes
        if kind is CellType and (value := contents(item)) is not item:
            return CellType, (), [value], None, None, _fill
        if self._home and kind is not SimpleNamespace and slots(kind, self._home) is not None:
            return _bare, (kind,), dict(parts(item, self._home) or {}), None, None, _set_attributes
        return super().reducer_override(item)


class _Reader(pickle.Unpickler):
    def __init__(
        self,
        written: bytes,
        known: list[Any],
        originals: Sequence["Original"],
        trusted: bool,
        named: Named,
    ) -> None:
        super().__init__(io.BytesIO(written))
        self._named = named
        self._known, self._originals, self._trusted = known, originals, trusted
        self._memory: dict[int, np.ndarray] = {}
        self._made: dict[int, Any] = {}

    def find_class(self, module: str, name: str) -> Any:
        if not self._trusted:
            raise pickle.UnpicklingError(f"it names {module}.{name}")
        return super().find_class(module, name)

    def persistent_load(self, entry: Any) -> Any:
        if isinstance(entry, str):
            return self._named[entry]
        kind, what, *rest = entry
        if kind in ("known", "maker"):
            return (self._known if kind == "known" else _MAKERS)[what]
        if kind == "code":
            return _versions(self._known[what], rest[0])[rest[1]], self._known[what].__globals__
        if kind == "original":
            return self._made.setdefault(rest[0], self._originals[what].copy())
        if kind == "ufunc" and isinstance(found := vars(np).get(what), np.ufunc):
            return found
        if kind == "record":
            return what[()]
        dtype = _dtype(what)
        if kind == "number":
            return np.frombuffer(rest[0], dtype)[0]
        if kind != "array":
            return np.empty(rest[0], dtype)
        raw, base, number, shape, offset, strides, *later = rest  # which older states lack
        if raw:
            stored = _dtype(later[1]) if later[1:] else dtype
            self._memory[base] = np.frombuffer(
                raw, "B" if len(raw) % stored.itemsize else stored
            ).copy()
        view: np.ndarray = np.ndarray(shape, dtype, self._memory[base], offset, strides)
        view.flags.writeable = all(later[:1])
        return self._made.setdefault(number, view)


class Original:
    """Something as it was at the start. Its like can be written as a reference to it."""

    def __init__(
        self, item: Any, home: str | None = None, within: Sequence[Any] = (), named: Named = _NONE
    ) -> None:
        self.kind, self._known = type(item), list[Any]()
        self._home, self._within, self._named = home, within, named
        self._text = self._written(item, self._known)

    def _written(self, item: Any, known: list[Any]) -> bytes:
        return written(item, known, self._home, True, self._within, self._named)

    def matches(self, item: Any) -> bool:
        alike = type(item) is self.kind
        return alike and self._written(item, [*self._known]) == self._text

    def copy(self) -> Any:
        return read(self._text, self._known, self._within, True, self._named)


class _Shallow:
    """Takes the place of an `Original`, for a list whose copies share its items."""

    kind = list

    def __init__(self, items: list[Any]) -> None:
        self.matches, self.copy = partial(operator.is_, items), items.copy


def written(
    item: Any,
    known: list[Any],
    home: str | None,
    grow: bool = False,
    originals: Sequence[Original] = (),
    named: Named = _NONE,
) -> bytes:
    """With `grow`, whatever code it holds is added to `known`. Otherwise that raises.

    With the `home` of the user's class, their objects are written whole, whatever their own
    `__getstate__` would leave out.
    """
    file = io.BytesIO()
    _Writer(file, known, home, grow, originals, named).dump(item)
    return file.getvalue()


def read(
    text: bytes,
    known: list[Any],
    originals: Sequence[Original] = (),
    trusted: bool = False,
    named: Named = _NONE,
) -> Any:
    """Only what is `trusted` may name code."""
    return _Reader(text, known, originals, trusted, named).load()


def copier(item: Any, named: Named, unread: Sequence[list[Any]] = ()) -> Callable[[], Any] | None:
    """A function that makes copies of a learner as it is now, if it can be copied.

    They share the items of its `unread` lists, which may be very many.
    """
    try:
        return Original(item, type(item).__module__, list(map(_Shallow, unread)), named).copy
    except Exception:
        return None


def original(item: Any, named: Named = _NONE) -> Original | None:
    try:
        return Original(item, named=named)
    except Exception:
        return None


def are_alike(first: Any, second: Any) -> bool:
    if isinstance(first, np.ndarray) and isinstance(second, np.ndarray):
        return np.array_equal(first, second)
    return bool((found := original(second)) and found.matches(first))
