"""A copy of an object, and of all the code and data that it can reach, for the tracer to work on.

So tracing changes nothing real, and whatever it does change can be found by comparing.
"""

import builtins
import dis
import enum
import functools
import sys
import sysconfig
from abc import ABCMeta
from collections import deque
from collections.abc import Callable, Iterator
from types import CellType, CodeType, FunctionType, MethodType, ModuleType, SimpleNamespace
from typing import Any, NamedTuple

import numpy as np

from fastkf.lanes.tracer.errors import HiddenState, TooLarge
from fastkf.lanes.tracer.recorder import refuse
from fastkf.lanes.tracer.routines import Routine
from fastkf.lanes.tracer.substitutes import Forbidden, substitute
from fastkf.lanes.tracer.values import NUMBERS, Value

Path = tuple[Any, ...]

_PURE = {"numpy", "scipy", "math", "operator", "_operator", "itertools", "collections"}
_PURE |= {"functools", "_functools", "copy", "typing", "abc", "builtins"}
_IMPURE = ("numpy.random", "scipy.stats", "scipy.io")
_FIXED: tuple[type, ...] = (type(None), str, bytes, complex, range, slice, frozenset, type(...))
_FIXED += (enum.Enum, np.generic, np.dtype, np.ufunc, Routine)
_LIBRARIES = tuple({sysconfig.get_path(name) for name in ("stdlib", "purelib", "platlib")})
_MAX_ITEMS = 20_000


def is_users(module: str | None, home: str) -> bool:
    """Whether a module is the user's, as their class's module `home` is, or else a library's."""
    top = (module or "").partition(".")[0]
    if top == home.partition(".")[0]:
        return True
    if top in sys.stdlib_module_names or top == "fastkf":
        return False
    file = getattr(sys.modules.get(top), "__file__", None) or ""
    return not (file.startswith(_LIBRARIES) or "site-packages" in file)


def codes(code: CodeType) -> Iterator[CodeType]:
    yield code
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from codes(constant)


@functools.lru_cache(maxsize=1024)
def global_names(code: CodeType) -> tuple[str, ...]:
    steps = (step for inner in codes(code) for step in dis.get_instructions(inner))
    names = (step.argval for step in steps if step.opname.endswith(("_GLOBAL", "_NAME")))
    return tuple(dict.fromkeys(names))


class _Module:
    """Its attributes are mirrored as they are used."""

    def __init__(self, module: ModuleType, reflect: Callable[[Any], Any]) -> None:
        vars(self).update(_module=module, _reflect=reflect)

    def __getattr__(self, name: str) -> Any:
        return self._reflect(getattr(self._module, name))

    def __setattr__(self, name: str, value: Any) -> None:
        refuse("keeps state outside self", HiddenState)


class _Unset:
    """An attribute that does not keep its shape, which is harmless if each step sets it first."""

    def __init__(self, name: str) -> None:
        self._name = name

    def __get__(self, instance: Any, owner: Any = None) -> Any:
        if self._name not in vars(instance):
            refuse(
                f"reads .{self._name}, whose type, shape or length changes from step to step",
                HiddenState,
            )
        return vars(instance)[self._name]

    def __set__(self, instance: Any, value: Any) -> None:
        vars(instance)[self._name] = value


class Mirror:
    """`leaf(path, item)` gives the copy of each number and array inside the object. The attributes
    at the paths in `unset` are left out.
    """

    def __init__(self, root: Any, leaf: Callable[[Path, Any], Any], unset: set[Path]) -> None:
        self._home, self._leaf, self._unset = type(root).__module__, leaf, unset
        self._copies: dict[int, tuple[Any, Any, bool]] = {}  # the original, its copy, and if inside
        self._classes: set[type] = set()
        self._outside: list[tuple[Any, dict[Any, Any]]] = []  # containers, and what they held
        self.outside_arrays: list[np.ndarray] = []
        self._builtins = {name: substitute(item) for name, item in vars(builtins).items()}
        self._builtins["__import__"] = lambda *a, **k: self._reflect(__import__(*a, **k))
        self.root = self._reflect(root, ())

    def contents(self) -> dict[Path, Any]:
        """Each leaf by its path, and a description of each container."""
        found: dict[Path, Any] = {}
        seen: dict[int, Path] = {}
        pending: list[tuple[Path, Any]] = [((), self.root)]
        for path, item in pending:
            if isinstance(item, type) or (parts := self._parts(item)) is None:
                found[path] = item
            elif not isinstance(item, tuple) and seen.setdefault(id(item), path) != path:
                found[path] = Container(None, seen[id(item)])
            else:
                named = type(item) in self._classes
                length = item.maxlen if isinstance(item, deque) else None
                found[path] = Container(type(item), (length, *(() if named else parts)))
                for key, part in parts.items():
                    if (inner := (*path, Attribute(key) if named else key)) not in self._unset:
                        pending.append((inner, part))
        return found

    def outside_is_unchanged(self) -> bool:
        for container, before in self._outside:
            after = self._parts(container) or {}
            if list(after) != list(before) or not all(same(before[k], after[k]) for k in after):
                return False
        return True

    def _parts(self, item: Any) -> dict[Any, Any] | None:
        if isinstance(item, Forbidden | Value):
            return None
        if isinstance(item, list | tuple | deque):
            return dict(enumerate(item))
        if isinstance(item, dict):
            return item
        if isinstance(item, CellType):
            return {"cell": item.cell_contents}
        if isinstance(item, type):
            data = {k: v for k, v in vars(item).items() if k[:2] != "__" and type(v) is not _Unset}
            return data if item in self._classes else None
        return vars(item) if type(item) in self._classes or type(item) is SimpleNamespace else None

    def _watch(self, container: Any) -> None:
        if (parts := self._parts(container)) is not None:
            self._outside.append((container, dict(parts)))

    def _reflect(self, item: Any, path: Path | None = None) -> Any:
        """`path` is None outside the object."""
        if type(item) in NUMBERS or type(item) is np.ndarray:
            if path is not None:
                return self._leaf(path, item)
            self.outside_arrays += [item] * isinstance(item, np.ndarray)
            return read_only(item)
        if isinstance(item, _FIXED):
            return item
        if id(item) not in self._copies:
            if len(self._copies) > _MAX_ITEMS:
                refuse(f"holds more than {_MAX_ITEMS:,} things", TooLarge)
            copy = self._keep(item, self._make(item, path), path)
            if path is None:
                self._watch(copy)
        _, copy, inside = self._copies[id(item)]
        entered = path is not None and not inside and not callable(item)
        if entered and self._parts(copy) is not None and not isinstance(item, tuple):
            refuse("shares an object with something outside self", HiddenState)
        return copy

    def _keep(self, item: Any, copy: Any, path: Path | None = None) -> Any:
        self._copies[id(item)] = item, copy, path is not None
        return copy

    def _make(self, item: Any, path: Path | None) -> Any:
        def part(key: Any, value: Any) -> Any:
            return self._reflect(value, None if path is None else (*path, key))

        kind = type(item)
        if isinstance(item, tuple):
            return tuple.__new__(kind, [part(*pair) for pair in enumerate(item)])
        if kind in (list, deque):
            copy = self._keep(item, [] if kind is list else deque(maxlen=item.maxlen), path)
            copy.extend(part(*pair) for pair in enumerate(item))
            return copy
        if kind in (dict, SimpleNamespace):
            copy = self._keep(item, kind(), path)
            source, target = (x if kind is dict else vars(x) for x in (item, copy))
            target.update({key: part(key, value) for key, value in source.items()})
            return copy
        if kind is MethodType:
            return MethodType(self._reflect(item.__func__), self._reflect(item.__self__))
        if kind in (staticmethod, classmethod):
            return kind(self._reflect(item.__func__))
        if kind is property:
            return property(*(self._reflect(f) for f in (item.fget, item.fset, item.fdel)))
        if isinstance(item, ModuleType) or (callable(item) and not self._is_plain(kind)):
            return self._code(item)
        if not self._is_plain(kind):
            return Forbidden(f"a {kind.__name__}")
        copy = self._keep(item, object.__new__(self._reflect(kind)), path)
        inherited = {name: getattr(kind, name, None) for name in dir(kind) if name[:2] != "__"}
        defaults = {name: value for name, value in inherited.items() if type(value) in NUMBERS}
        for name, value in (defaults | vars(item)).items():
            if path is None or (*path, name) not in self._unset:
                vars(copy)[name] = part(Attribute(name), value)
        for *owner, name in self._unset:
            if tuple(owner) == path:
                setattr(type(copy), name, _Unset(name))
        return copy

    def _is_plain(self, kind: type) -> bool:
        """A class of the user's, whose instances keep everything in their `__dict__`."""
        users = type(kind) in (type, ABCMeta) and is_users(kind.__module__, self._home)
        bare = all(not vars(base).get("__slots__") for base in kind.__mro__)
        return users and bare and kind.__new__ is object.__new__

    def _code(self, item: Any) -> Any:
        """A module, a class or a function."""
        module = getattr(item, "__name__" if isinstance(item, ModuleType) else "__module__", None)
        module = module or type(getattr(item, "__self__", item)).__module__
        pure = module.partition(".")[0] in _PURE and not module.startswith(_IMPURE)
        users = is_users(module, self._home)
        if isinstance(item, ModuleType) and (pure or users):
            return _Module(item, self._reflect)
        if users and isinstance(item, FunctionType):
            return self._function(item)
        if isinstance(item, type) and self._is_plain(item):
            return self._class(item)
        bound = not isinstance(getattr(item, "__self__", None), ModuleType | np.ufunc | None)
        inert = isinstance(item, type) and issubclass(item, tuple | BaseException | enum.Enum)
        if (pure and not bound and not isinstance(item, functools.partial)) or (users and inert):
            return substitute(item)
        return Forbidden(getattr(item, "__name__", "a function"))

    def _function(self, real: FunctionType) -> FunctionType:
        names: dict[str, Any] = {"__builtins__": self._builtins, "__name__": real.__module__}
        cells = tuple(CellType(None) for _ in real.__closure__ or ())
        copy = self._keep(real, FunctionType(real.__code__, names, real.__name__, None, cells))
        for name in global_names(real.__code__):
            if name in real.__globals__:
                names[name] = self._reflect(real.__globals__[name])
        for cell, original in zip(cells, real.__closure__ or (), strict=True):
            cell.cell_contents = self._reflect(original.cell_contents)
        copy.__defaults__ = real.__defaults__ and tuple(map(self._reflect, real.__defaults__))
        copy.__kwdefaults__ = {k: self._reflect(v) for k, v in (real.__kwdefaults__ or {}).items()}
        for holder in (names, vars(copy), *cells):
            self._watch(holder)
        return copy

    def _class(self, real: type) -> type:
        bases = tuple(self._reflect(b) if self._is_plain(b) else b for b in real.__bases__)
        copy = self._keep(real, type(real)(real.__name__, bases, {"__module__": real.__module__}))
        self._classes.add(copy)
        for name, item in vars(real).items():
            if (name[:2] != "__" and name != "_abc_impl") or isinstance(item, FunctionType):
                setattr(copy, name, self._reflect(item))
        return copy


class Container(NamedTuple):
    kind: type | None  # None if it was met before, at the path that `detail` gives
    detail: tuple[Any, ...]


class Attribute(str):
    """A step of a path that names an attribute of the user's object."""


def read_only(item: Any) -> Any:
    if isinstance(item, np.ndarray):
        item = item.copy("K")
        item.flags.writeable = False
    return item


def same(before: Any, after: Any) -> bool:
    """Of two entries of `Mirror.contents`."""
    if before is after:
        return True
    comparable = type(before) is type(after) and type(before) in (*NUMBERS, Container, str)
    return comparable and before == after
