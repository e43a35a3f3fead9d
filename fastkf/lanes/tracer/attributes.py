"""Find the numbers and arrays that an object holds, by name, and put others in their places.

That is how stand-ins get into a copy of the object, and how state passes between a lane and a real
object.
"""

import enum
import functools
import gc
from abc import ABCMeta
from collections import deque, namedtuple
from collections.abc import Callable, Collection
from types import CellType, FunctionType, MemberDescriptorType, MethodType, ModuleType
from types import SimpleNamespace as Namespace
from typing import Any

import numpy as np
from numpy.lib.array_utils import byte_bounds

from fastkf.common.libraries import is_users
from fastkf.lanes.tracer.values import NUMBERS, Value

Path = tuple[Any, ...]

NUMBER, UNSEEN = "a number", "not looked into"
CONSTANTS = (type(None), str, bytes, complex, range, slice, frozenset, type(...), enum.Enum)
CONSTANTS += (np.generic, np.dtype)  # type: ignore[assignment]
_NUMBERS = frozenset(NUMBERS)
_LEAVES, _CODE = _NUMBERS | {np.ndarray, str}, (type, ModuleType, FunctionType)
_KEYS = (*NUMBERS, *CONSTANTS)
_BY_TEXT = (slice, complex, np.number)  # which have no hash, or a zero with two signs
_FUNCTION_PARTS = ("__closure__", "__defaults__", "__kwdefaults__")


def is_plain(kind: type) -> bool:
    """A class of fastkf's that holds only data says so with `is_plain`."""
    return vars(kind).get("is_plain") is True and kind.__module__.startswith("fastkf.")


def _slots(kind: type, home: str) -> tuple[str, ...] | None:
    """Those of a class of the user's. None for any class whose instances cannot be looked into."""
    if kind is Namespace or is_plain(kind):
        return ()
    ordinary = type(kind) in (type, ABCMeta) and kind.__new__ is object.__new__
    if not (ordinary and is_users(kind.__module__, home)):
        return None
    members = (pair for base in kind.__mro__ for pair in vars(base).items())
    return tuple(name for name, member in members if isinstance(member, MemberDescriptorType))


slots: Callable[[type, str], tuple[str, ...] | None] = functools.lru_cache(maxsize=1024)(_slots)


def is_constant(item: Any) -> bool:
    """A class of fastkf's says so of its instances with `is_constant`."""
    if isinstance(item, np.void):  # a view of a record
        return False
    return isinstance(item, CONSTANTS) or getattr(type(item), "is_constant", False) is True


def is_code(item: Any) -> bool:
    """A module, a class or a function, but no method of an object."""
    if isinstance(item, ModuleType | type | np.ufunc):
        return True
    named = callable(item) and "__getattr__" not in vars(type(item)) and hasattr(item, "__name__")
    return named and isinstance(getattr(item, "__self__", None), ModuleType | np.ufunc | None)


def parts(item: Any, home: str) -> dict[Any, Any] | None:
    """What a container holds, by key. None for anything else."""
    kind = type(item)
    if kind is dict:
        return item if all(map(_is_key, item)) else None
    if kind is list or kind is deque or isinstance(item, tuple):
        return dict(enumerate(item))
    if (names := slots(kind, home)) is not None:
        held = getattr(item, "__dict__", {})
        return {n: getattr(item, n) for n in names if hasattr(item, n)} | held if names else held
    if kind is CellType:
        return {"cell_contents": held} if (held := contents(item)) is not item else {}
    if kind is MethodType and is_users(type(item.__self__).__module__, home):
        return {"__self__": item.__self__}
    if kind is FunctionType and is_users(item.__module__, home):
        names = (*_FUNCTION_PARTS, *["__dict__"] * bool(vars(item)))
        return {name: getattr(item, name) for name in names}
    return None


def _is_key(key: Any) -> bool:
    """Whether another object's dict can have an equal one."""
    return all(map(_is_key, key)) if type(key) is tuple else isinstance(key, _KEYS)


def contents(cell: CellType) -> Any:
    """The cell itself, if it is not yet filled."""
    try:
        return cell.cell_contents
    except ValueError:
        return cell


def owner_of(array: Any) -> Any:
    """The array that has all the memory of which this one is a view."""
    owner = array
    while (array := getattr(array, "base", None)) is not None:
        if isinstance(array, np.ndarray):
            owner = array
    return owner


class Survey:
    """All that `root` holds, breadth first. Each thing is known by its place `at` in `items`.

    Its entry in `outline` says all about it but the values of numbers and arrays. Arrays that share
    memory make one of the `regions`, which is known by the first of them. The containers and arrays
    at the paths in `aside` are among the `unseen`, as a library's objects are.
    """

    def __init__(self, root: Any, aside: Collection[Path] = ()) -> None:
        self.home = home = type(root).__module__
        self.items: list[Any] = [root]
        self.paths: list[Path] = [()]
        self.outline: list[Any] = []
        self.numbers: list[int] = []
        self.regions: dict[int, list[int]] = {}
        self.unseen: list[int] = []
        self._children: dict[int, int] = {}  # the first of each container
        self.holders, self._firsts, self._owners = [0], dict[int, int](), dict[int, int]()
        for at, item in enumerate(self.items):
            kind = type(item)
            entry: Any = UNSEEN
            if kind in _NUMBERS or (kind is Value.public and not item.is_array):
                entry = NUMBER
                self.numbers.append(at)
            elif aside and item is not None and self.paths[at] in aside:
                pass
            elif kind is np.ndarray or kind is Value.public:
                entry = self._array(at, item)
            elif (held := parts(item, home)) is not None:
                entry = self._container(at, item, held)
            elif is_constant(item):
                entry = kind, repr(item) if isinstance(item, _BY_TEXT) else item
            elif is_code(item):
                entry = item.__name__, _identity(item)
            if entry is UNSEEN:
                self.unseen.append(at)
            self.outline.append(entry)
        for first, members in list(self.regions.items()):
            if len(members) > 1 and len({self.outline[at][0] for at in members}) > 1:
                self.unseen = sorted(self.unseen + self.regions.pop(first))  # of several types
                for at in members:
                    self.outline[at] = UNSEEN
            elif len(members) > 1 or min(self.outline[first][2], default=0) < 0:
                low = self._bounds(first)[0]
                for at in members:
                    offset = _shadow(self.items[at]).ctypes.data - low
                    self.outline[at] = (*self.outline[at][:-1], offset)

    def _array(self, at: int, item: Any) -> Any:
        array = _shadow(item)
        owner = item.owner if array is not item else array if array.base is None else owner_of(item)
        whole = owner is array or (_is_made_of(owner, array.dtype) and _is_dense(owner))
        if array.dtype.hasobject or not whole:
            return UNSEEN
        if not array.size:
            return array.dtype, array.shape
        first, same = self._owners.setdefault(id(owner), at), self._firsts.setdefault(id(item), at)
        self.regions.setdefault(first, []).append(at)
        return *_layout(array), first, same, 0

    def _container(self, at: int, item: Any, held: dict[Any, Any]) -> Any:
        kind = type(item)
        if not isinstance(item, tuple) and (first := self._firsts.setdefault(id(item), at)) != at:
            return first
        path, self._children[at] = self.paths[at], len(self.items)
        self.items += held.values()
        self.paths += [(*path, key) for key in held]
        self.holders += [at] * len(held)
        function = item.__func__ if kind is MethodType else item if kind is FunctionType else None
        detail = (
            (item.maxlen,) if kind is deque else function and getattr(function, "__code__", None)
        )
        return kind.__qualname__, detail or _identity(kind), *held

    def name(self, at: int) -> str:
        """As the user would write it."""
        if not at:
            return "self"
        holder, key = self.holders[at], self.paths[at][-1]
        indexed = isinstance(self.items[holder], list | tuple | deque | dict)
        plain = key if isinstance(key, str | int | float) else type(key).__name__
        return self.name(holder) + (f"[{plain!r}]" if indexed else f".{key}")

    def put(self, at: int, value: Any) -> None:
        holder, key = self.items[self.holders[at]], self.paths[at][-1]
        self.items[at] = value
        if isinstance(holder, list | deque | dict):
            holder[key] = value
        elif isinstance(holder, tuple):
            changed = tuple.__new__(type(holder), (*holder[:key], value, *holder[key + 1 :]))
            self.put(self.holders[at], changed)
        elif key in getattr(holder, "__dict__", ()):
            vars(holder)[key] = value
        else:
            object.__setattr__(holder, key, value)

    def memory(self, first: int) -> np.ndarray:
        """A flat view of a region, from the lowest address of its arrays to the highest."""
        item = self.items[first]
        if (array := _shadow(item)).flags.forc and len(self.regions[first]) == 1:
            return array.ravel("K")
        whole = (item.owner if array is not item else owner_of(array)).ravel("K").view(array.dtype)
        low, high = ((end - whole.ctypes.data) // whole.itemsize for end in self._bounds(first))
        return whole[low:high]

    def rehouse(
        self, first: int, memory: np.ndarray, wrap: Callable[[Any], Any] | None = None
    ) -> None:
        """Put new arrays in the places of a region's, which are laid out alike in `memory`."""
        for at in self.regions[first]:
            dtype, shape, strides, writeable, _, same, offset = self.outline[at]
            if same != at:
                self.put(at, self.items[same])
                continue
            view: np.ndarray = np.ndarray(shape, dtype, memory, offset, strides)
            if not writeable:
                view.flags.writeable = False
            self.put(at, wrap(view) if wrap else view)

    def revisit(self, any_order: bool) -> bool:
        """Catch up with a step that has only set numbers, and put their like in the places of
        arrays that share nothing. That is quicker than a new survey. False if one is needed.
        """
        items, outline, replaced = self.items, self.outline, []
        for holder, first in self._children.items():
            held = parts(items[holder], self.home)
            if held is None or tuple(held) != outline[holder][2:]:
                return False
            for at, item in enumerate(held.values(), first):
                if item is items[at]:
                    if at in self.regions and item.shape != outline[at][1]:
                        return False
                elif outline[at] is NUMBER and type(item) in _NUMBERS:
                    items[at] = item
                elif type(item) is np.ndarray and self.regions.get(at) == [at] and item.flags.forc:
                    items[at] = item
                    replaced.append(at)
                else:
                    return False
        if replaced and len({id(owner_of(items[at])) for at in self.regions}) < len(self.regions):
            return False
        for at in replaced:
            if (layout := _layout(items[at])) != (wanted := outline[at][:4]):
                alike = layout[:2] == wanted[:2] and layout[3] and wanted[3]
                if not (alike and any_order and not self.unseen):
                    return False
                self.put(at, items[at].copy())
                if items[at].strides != wanted[2]:
                    return False
        return True

    def reordered(self, outline: list[Any]) -> list[int]:
        """The arrays that share nothing, and that differ from this outline only in strides."""
        pairs = ((at, self.outline[at], outline[at]) for at in self.regions if at < len(outline))
        return [
            at
            for at, ours, theirs in pairs
            if ours != theirs and isinstance(theirs, tuple) and len(self.regions[at]) == 1
            if ours[:2] + ours[3:6] == theirs[:2] + theirs[3:6]
        ]

    def relay(self, at: int, entry: Any, size: int) -> None:
        """Put a copy in the place of one of those, laid out in so much memory as the entry says."""
        array, self.outline[at] = self.items[at], entry
        dtype, shape, strides, writeable, _, _, offset = entry
        laid: np.ndarray = np.ndarray(shape, dtype, np.zeros(size, dtype), offset, strides)
        laid[...] = array
        if not writeable:
            laid.flags.writeable = False
        self.put(at, laid)

    def unseen_holds(self, places: Collection[int], among: Collection[int] | None = None) -> bool:
        """Whether an unseen thing holds one of these items, or an array in the memory of one."""
        wanted = {id(owner_of(x) if type(x) is np.ndarray else x) for x in self.at(places)}
        level, met = self.at(among or self.unseen), set(map(id, self.at(self._children)))
        while not _NUMBERS.issuperset(map(type, level)):
            owners = [owner_of(item) for item in level if type(item) is np.ndarray]
            if not wanted.isdisjoint(map(id, level + owners)):
                return True
            new = {id(x): x for x in level if type(x) not in _LEAVES and id(x) not in met}
            met.update(new)
            level = gc.get_referents(*(x for x in new.values() if not isinstance(x, _CODE)))
        return False

    def at(self, places: Collection[int]) -> list[Any]:
        return [self.items[at] for at in places]

    def _bounds(self, first: int) -> tuple[int, int]:
        lows, highs = zip(
            *map(byte_bounds, map(_shadow, self.at(self.regions[first]))), strict=True
        )
        return min(lows), max(highs)


def _identity(code: Any) -> Any:
    """Names may be alike. Only a plain named tuple is known by them, as `__init__` may make one."""
    return vars(code)["_fields"] if isinstance(code, type) and _is_plain_tuple(code) else code


@functools.lru_cache(maxsize=1024)
def _is_plain_tuple(kind: type) -> bool:
    """Whether `namedtuple` made it, and nothing has been added."""
    fields = vars(kind).get("_fields")
    return fields is not None and vars(kind).keys() == {*fields, *vars(namedtuple("Plain", ()))}


def _shadow(item: Any) -> np.ndarray:
    return item if type(item) is np.ndarray else item.shadow


def _layout(array: np.ndarray) -> tuple[Any, ...]:
    shape, strides = array.shape, array.strides
    if 1 in shape:
        strides = tuple(stride * (n > 1) for n, stride in zip(shape, strides, strict=True))
    return array.dtype, shape, strides, array.flags.writeable


def _is_made_of(owner: np.ndarray, dtype: np.dtype) -> bool:
    """A complex array is of floats too, as its `.real` is a view."""
    return owner.dtype == dtype or (owner.dtype.kind == "c" and owner.real.dtype == dtype)


def _is_dense(owner: np.ndarray) -> bool:
    return type(owner) is np.ndarray and (owner.flags.owndata or owner.flags.forc)


def same_number(first: Any, second: Any) -> bool:
    if first is second or type(first) is not type(second):
        return first is second
    return bool(first and first == second) or repr(first) == repr(second)
