"""What a class reaches outside its objects, which its trials share, and whether that changes."""

import math
import random
from collections import deque
from collections.abc import Iterator
from types import BuiltinFunctionType, CodeType, FunctionType, ModuleType
from typing import Any

import numpy as np

from fastkf.common.libraries import global_names
from fastkf.lanes.tracer.attributes import is_code, parts, slots
from fastkf.lanes.tracer.mirror import MAX_ITEMS
from fastkf.usercode.stepping.storing import GENERATORS
from fastkf.usercode.walk import ATOMS, Walk, attribute_names

_VALUES = (float, str, tuple, list, dict, set, deque, np.ndarray)
_SPECIAL = {"np.nan": np.nan, "np.inf": np.inf, "math.nan": math.nan, "math.inf": math.inf}


class Outside:
    """All that a class reaches, as it is now."""

    def __init__(self, root: Any, home: str) -> None:
        self._walk, fixed = Walk(home), (*ATOMS, CodeType, tuple, frozenset)
        self._reached = [x for x, _ in self._walk.reach(root) if not isinstance(x, fixed)]
        things = {id(item): item for item in (*self._reached, *self._generators())}
        self._before = [(item, self._held(item)) for item in things.values()]

    def changed(self) -> str | None:
        """The name of something that has. A list may grow, as a log does: a twin checks that."""
        for item, before in self._before:
            now = self._held(item)
            now = now[: len(before)] if type(item) is list else now
            if len(now) != len(before) or not all(map(_is_same, before, now)):
                return self._name(item)
        return None

    def take_additions(self) -> dict[Any, str]:
        """Remove the entries that dicts have gained, and return a hash of each."""
        found = {}
        for item, before in self._before:
            for key in list(item)[len(before) // 2 :] if isinstance(item, dict) else ():
                found[id(item), key] = self._walk.hash(item.pop(key))
        return found

    def _generators(self) -> Iterator[Any]:
        """The global ones that it may draw from. Other threads may be using the rest."""
        for item in self._reached:
            if isinstance(owner := getattr(item, "__self__", None), GENERATORS):
                yield owner
            elif item is random:
                yield random.random.__self__  # type: ignore[attr-defined]
            elif item is np.random or (isinstance(item, FunctionType) and _may_draw(item)):
                yield np.random.rand.__self__  # type: ignore[attr-defined]

    def _held(self, item: Any) -> list[Any]:
        if isinstance(item, random.Random):
            return [hash(item.getstate()[1])]
        if isinstance(item, np.random.RandomState):
            return [self._walk.hash(item.get_state(legacy=False))]
        if isinstance(item, np.random.Generator):
            return [self._walk.hash(item.bit_generator.state)]
        if not isinstance(item, ModuleType | type):
            return self._walk.parts(item, ())[1]
        own = self._walk.owns(item.__name__ if isinstance(item, ModuleType) else item.__module__)
        return [value for key, value in vars(item).items() if key[:2] != "__"] if own else []

    def _name(self, item: Any) -> str:
        if isinstance(item, type):
            return f"an attribute of the class {item.__name__}"
        if isinstance(item, FunctionType):
            return f"a variable outside {item.__name__}"
        for holder in self._reached:
            names = holder.__globals__ if isinstance(holder, FunctionType) else {}
            for name, value in (vars(holder) if isinstance(holder, type) else names).items():
                if value is item or getattr(value, "__dict__", None) is item:
                    return name
        return "a global generator" if isinstance(item, GENERATORS) else f"a {type(item).__name__}"


class Sentinels(Walk):
    """`found` has the objects that some classes and functions hold or name, and that a copy could
    not stand for, as `is` would tell. Each is known by the way to it, which is the same in every
    process. With `values`, so are floats, strings, arrays and containers.
    """

    def __init__(self, code: list[Any], home: str, values: bool) -> None:
        super().__init__(home)
        self.found, self._values = dict[str, Any](_SPECIAL if values else {}), values
        self._paths, self._opened = {id(code): ""}, set[int]()
        deque(self.reach(code), 0)

    def parts(self, item: Any, names: tuple[str, ...]) -> tuple[str, list[Any]]:
        if id(item) in self._opened or len(self._opened) > MAX_ITEMS:
            return "", []
        self._opened.add(id(item))
        path, held = self._paths[id(item)], parts(item, self.home) or {}
        if isinstance(item, FunctionType) and self.owns(item.__module__):
            known = item.__globals__
            held |= {name: known[name] for name in global_names(item.__code__) if name in known}
        elif isinstance(item, type | ModuleType):
            if self.owns(item.__module__ if isinstance(item, type) else item.__name__):
                held = {name: x for name, x in vars(item).items() if name[:2] != "__"}
        elif type(item) is object or slots(type(item), self.home) is not None or _is_wrapper(item):
            self.found[path] = item
        for key, inner in held.items():
            self._paths.setdefault(id(inner), way := f"{path}.{key!r}".lstrip("."))
            self.found |= {way: inner} if self._values and isinstance(inner, _VALUES) else {}
        return "", list(held.values())


def _is_wrapper(item: Any) -> bool:
    """Such as `np.vectorize` makes."""
    return is_code(item) and not isinstance(item, FunctionType | BuiltinFunctionType | np.ufunc)


def _may_draw(function: FunctionType) -> bool:
    return not {"random", "rvs"}.isdisjoint(attribute_names(function.__code__))


def _is_same(first: Any, second: Any) -> bool:
    if isinstance(first, (*ATOMS, dict)) and first is not second:
        return repr(first) == repr(second)
    return first is second
