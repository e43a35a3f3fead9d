"""A copy of an object, and of all the code and data that it can reach, for the tracer to work on.

So tracing changes nothing real, and whatever it does change can be found by comparing.
"""

import builtins
import functools
from collections import deque
from collections.abc import Callable
from enum import Enum
from types import CellType, FunctionType, MemberDescriptorType, MethodType, ModuleType
from typing import Any

import numpy as np

from fastkf.common.libraries import global_names, is_users
from fastkf.lanes.tracer import attributes
from fastkf.lanes.tracer.attributes import Survey
from fastkf.lanes.tracer.blind_spots import Watch
from fastkf.lanes.tracer.errors import HiddenState, TooLarge
from fastkf.lanes.tracer.operations.substitutes import BUILTINS, is_pure, substitute
from fastkf.lanes.tracer.recorder import current, refuse
from fastkf.lanes.tracer.values import NUMBERS, copied, shadow

OUTSIDE = "keeps state outside self"
MAX_ITEMS = 20_000


class _Module:
    """Its attributes are mirrored as they are used."""

    def __init__(self, module: ModuleType, reflect: Callable[..., Any]) -> None:
        vars(self).update(_module=module, _reflect=reflect)

    def __getattr__(self, name: str) -> Any:
        prefix = self._module.__name__.replace("numpy", "np", 1)
        return self._reflect(getattr(self._module, name), f"{prefix}.{name}")

    def __setattr__(self, name: str, value: Any) -> None:
        refuse(OUTSIDE, HiddenState)


class Mirror:
    """Of a surveyed object. Its arrays, and what it has set aside, are still the real ones.

    Arrays outside it are read-only copies, and if `lifted` those of floats are stand-ins. Each
    function of the user's is given to `watch`.
    """

    def __init__(self, survey: Survey, watch: Watch, lifted: bool) -> None:
        self._home, self._watch, self._lifted = survey.home, watch, lifted
        unseen = set(survey.unseen)
        self._inside = {id(item) for at, item in enumerate(survey.items) if at not in unseen}
        self._aside = {id(item) for item in survey.at(unseen)} - self._inside
        self._copies: dict[int, tuple[Any, Any]] = {}  # the original, and its copy
        self._classes: set[type] = set()
        self._outside: list[tuple[Any, dict[Any, Any]]] = []  # containers, and what they held
        self.outside_arrays: list[np.ndarray] = []
        self._builtins = vars(builtins) | BUILTINS
        self._builtins["__import__"] = lambda *a, **k: self._reflect(__import__(*a, **k))
        self.root = self._reflect(survey.items[0])

    def outside_is_unchanged(self) -> bool:
        for container, before in self._outside:
            after = self._parts(container) or {}
            if list(after) != list(before) or any(before[k] is not after[k] for k in after):
                return False
        return True

    def is_reached(self, item: Any) -> bool:
        """Whether the code has a way to something unseen other than through the object."""
        return not self._is_new(item)

    def _parts(self, item: Any) -> dict[Any, Any] | None:
        if isinstance(item, type) and item in self._classes:
            return {name: member for name, member in vars(item).items() if name[:2] != "__"}
        return attributes.parts(item, self._home)

    def _note(self, copy: Any, real: Any) -> None:
        if id(real) not in self._inside and (parts := self._parts(copy)) is not None:
            self._outside.append((copy, dict(parts)))

    def _is_new(self, item: Any) -> bool:
        return id(item) not in self._copies

    def _reflect(self, item: Any, name: str = "") -> Any:
        """`name` is how the code came by it."""
        if type(item) in NUMBERS or attributes.is_constant(item):
            return item
        if self._is_new(item):
            if len(self._copies) > MAX_ITEMS:
                refuse(f"holds more than {MAX_ITEMS:,} things", TooLarge)
            self._note(self._keep(item, self._make(item, name)), item)
        return self._copies[id(item)][1]

    def _keep(self, item: Any, copy: Any) -> Any:
        self._copies[id(item)] = item, copy
        return copy

    def _part(self, holder: Any, key: Any, item: Any) -> Any:
        replaced_later = type(item) is np.ndarray or id(item) in self._aside
        inside = id(holder) in self._inside
        return item if inside and replaced_later else self._reflect(item, str(key))

    def _make(self, item: Any, name: str) -> Any:
        part = functools.partial(self._part, item)
        kind, held = type(item), attributes.parts(item, self._home)
        if kind is np.ndarray and not item.dtype.hasobject:
            self.outside_arrays.append(item)
            copy: Any = item.copy("K")
            if self._lifted and item.dtype == float:
                copy = copied(copy, copy)
            shadow(copy).flags.writeable = False
            return copy
        if kind in (staticmethod, classmethod):
            return kind(self._reflect(item.__func__))
        if kind is property:
            return property(*(self._reflect(f) for f in (item.fget, item.fset, item.fdel)))
        if held is None:
            return self._code(item, name) if attributes.is_code(item) else substitute(item, name)
        if kind is FunctionType:
            return self._function(item)
        if kind is MethodType:
            return MethodType(self._reflect(item.__func__), self._reflect(item.__self__))
        if isinstance(item, tuple):
            return tuple.__new__(kind, [part(*pair) for pair in held.items()])
        if kind in (list, deque):
            copy = self._keep(item, [] if kind is list else deque(maxlen=item.maxlen))
            copy.extend(part(*pair) for pair in held.items())
            return copy
        new: Any = self._reflect(kind) if is_users(kind.__module__, self._home) else kind
        copy = self._keep(item, new.__new__(new))
        for key, value in held.items():
            if kind is dict:
                copy[key] = part(key, value)
            else:
                object.__setattr__(copy, key, part(key, value))
        return copy

    def _code(self, item: Any, name: str) -> Any:
        """A module, a class or a library's function."""
        module = getattr(item, "__name__" if isinstance(item, ModuleType) else "__module__", None)
        module = module or type(getattr(item, "__self__", item)).__module__
        users = is_users(module, self._home)
        if isinstance(item, ModuleType) and (users or is_pure(module)):
            return _Module(item, self._reflect)
        if isinstance(item, type) and users:
            if attributes.slots(item, self._home) is not None:
                return self._class(item)
            if issubclass(item, tuple | BaseException | Enum):
                return item
        return substitute(item, name or item.__name__, module)

    def _function(self, real: FunctionType) -> FunctionType:
        names: dict[str, Any] = {"__builtins__": self._builtins, "__name__": real.__module__}
        closure = real.__closure__ or ()
        new = {id(cell): self._keep(cell, CellType()) for cell in closure if self._is_new(cell)}
        cells = tuple(map(self._reflect, closure)) or None
        copy = self._keep(real, FunctionType(real.__code__, names, real.__name__, None, cells))
        if current.get().exact:
            self._watch.add(real)
        for name in global_names(real.__code__):
            if name in real.__globals__:
                names[name] = self._reflect(real.__globals__[name], name)
        for name, cell in zip(real.__code__.co_freevars, closure, strict=True):
            if id(cell) in new and (value := attributes.contents(cell)) is not cell:
                new[id(cell)].cell_contents = self._part(cell, name, value)
                self._note(new[id(cell)], cell)
        copy.__defaults__ = self._reflect(real.__defaults__)
        copy.__kwdefaults__ = self._reflect(real.__kwdefaults__)
        vars(copy).update({key: self._reflect(value, key) for key, value in vars(real).items()})
        for holder in (names, vars(copy)):
            self._note(holder, holder)
        return copy

    def _class(self, real: type) -> type:
        own = [base for base in real.__bases__ if attributes.slots(base, self._home) is not None]
        bases = tuple(self._reflect(base) if base in own else base for base in real.__bases__)
        header = {key: vars(real)[key] for key in ("__module__", "__slots__") if key in vars(real)}
        copy = self._keep(real, type(real)(real.__name__, bases, header))
        self._classes.add(copy)
        for name, item in vars(real).items():
            data = name[:2] != "__" and name != "_abc_impl"
            if isinstance(item, FunctionType) or (data and type(item) is not MemberDescriptorType):
                setattr(copy, name, self._reflect(item, f"{real.__name__}.{name}"))
        return copy
