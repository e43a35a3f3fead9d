"""The walk over some code: its instructions, and all the code and data that they name.

Comments, docstrings, layout and the place of the file make no difference to its hash. Stored
results have that hash, so the order must not change. A subclass says what else a thing holds.
"""

import dis
import functools
import inspect
import os
from collections import deque
from collections.abc import Iterator
from contextlib import suppress
from hashlib import sha256
from types import CodeType, FunctionType, MethodType, ModuleType
from typing import Any

import numpy as np

from fastkf.common.libraries import codes, global_names, is_users

ATOMS = (type(None), bool, int, float, complex, str, bytes, range, slice, type(...), np.generic)
_IGNORED = {"__module__", "__doc__", "__dict__", "__weakref__", "__annotations__", "__qualname__"}
_IGNORED |= {"__firstlineno__", "__static_attributes__", "__slotnames__", "_abc_impl"}
_IGNORED |= {"__annotate_func__", "__annotations_cache__"}
_RECORDS = ("SimpleNamespace", "Namespace", "Field")  # of libraries, but holding the user's data


class Walk:
    """Over what belongs with the module `home`. A library is known by its name alone.

    If `rounded`, a hash is the same on any processor. If `portable`, it is under any Python too,
    as a function then counts by its name in place of its bytecode.
    """

    def __init__(self, home: str, rounded: bool = False, portable: bool = False) -> None:
        self.home, self.rounded, self.portable = home, rounded, portable

    def hash(self, item: Any) -> str:
        digest = sha256()
        for _, text in self.reach(item):
            digest.update(text.encode(errors="replace") + b";")
        return digest.hexdigest()[:16]

    def code(self, item: Any) -> list[Any]:
        """The user's classes and functions on the way."""
        reached = {id(found): found for found, _ in self.reach(item)}.values()
        return [
            x for x in reached if isinstance(x, type | FunctionType) and self.owns(x.__module__)
        ]

    def owns(self, module: str | None) -> bool:
        return is_users(module, self.home)

    def reach(self, item: Any) -> Iterator[tuple[Any, str]]:
        """Each thing, with what there is to say of it."""
        seen: dict[int, tuple[int, Any]] = {}
        pending: deque[tuple[Any, tuple[str, ...]]] = deque([(item, ())])
        while pending:
            item, names = pending.popleft()
            item = self.simplified(item)
            if isinstance(item, ATOMS):
                yield item, repr(item)
            elif id(item) in seen and not isinstance(item, ModuleType | tuple):
                yield item, f"again {seen[id(item)][0]}"
            elif not isinstance(item, ModuleType) or seen.get(id(names), (0, None))[1] is not item:
                seen[id(names) if isinstance(item, ModuleType) else id(item)] = len(seen), item
                label, inner = self.parts(item, names)
                names = self.names(item) if isinstance(item, FunctionType) else names
                yield item, f"{label} of {len(inner)}"
                pending += ((part, names) for part in inner)

    def simplified(self, item: Any) -> Any:
        if self.portable and isinstance(item, CodeType):
            return item.co_qualname
        return _rounded(item) if self.rounded else item

    def names(self, function: FunctionType) -> tuple[str, ...]:
        """The members of a module that count, where this function reaches it."""
        names = attribute_names(function.__code__)
        return tuple(sorted(set(names))) if self.portable else names

    def parts(self, item: Any, names: tuple[str, ...]) -> tuple[str, list[Any]]:
        """What it is, and what it holds."""
        if isinstance(item, np.ndarray):
            held = item.tolist() if item.dtype.hasobject else [sha256(item.tobytes()).hexdigest()]
            return f"{item.dtype}{item.shape}", held
        if isinstance(item, list | tuple | deque):
            return type(item).__name__, list(item)
        if isinstance(item, set | frozenset):
            return "set", sorted(item, key=repr)
        if isinstance(item, dict):
            return "dict", [part for pair in item.items() for part in pair]
        if isinstance(item, CodeType):
            return _instructions(item, id(item))
        if isinstance(item, staticmethod | classmethod | MethodType):
            return str(type(item)), [item.__func__, getattr(item, "__self__", None)]
        if isinstance(item, property):
            return "property", [item.fget, item.fset]
        if isinstance(item, functools.partial):
            return "partial", [item.func, item.args, item.keywords]
        if isinstance(item, ModuleType):
            if not self.owns(item.__name__):
                return "module", [item.__name__]
            return "module", [vars(item)[n] for n in names if n in vars(item)]
        if isinstance(item, type) and self.owns(item.__module__):
            members = ((k, v) for k, v in vars(item).items() if k not in _IGNORED)
            written = {k: v for k, v in members if not (self.portable and _is_generated(k, v))}
            return "class", [item.__bases__, written]
        if isinstance(item, FunctionType) and self.owns(item.__module__):
            cells = []
            for cell in item.__closure__ or ():
                with suppress(ValueError):  # not yet filled
                    cells.append(cell.cell_contents)
            given = [item.__code__, item.__defaults__, item.__kwdefaults__]
            return "function", [*given, *cells, *self.used(item)]
        if hasattr(item, "__wrapped__"):
            return "wrapper", [item.__wrapped__]
        if self.owns(type(item).__module__) or type(item).__name__ in _RECORDS:
            slots = (getattr(item, slot, None) for slot in getattr(type(item), "__slots__", ()))
            return "object", [type(item), getattr(item, "__dict__", {}), *slots]
        return self.of_library(item)

    def used(self, function: FunctionType) -> list[Any]:
        """Its globals."""
        named = (sorted if self.portable else list)(global_names(function.__code__))
        return [function.__globals__[name] for name in named if name in function.__globals__]

    def of_library(self, item: Any) -> tuple[str, list[Any]]:
        return f"{type(item).__name__} {getattr(item, '__name__', '')}", []


@functools.lru_cache(maxsize=1024)
def attribute_names(code: CodeType) -> tuple[str, ...]:
    return tuple(name for inner in codes(code) for name in inner.co_names)


def _rounded(item: Any) -> Any:
    """Another processor rounds a computed constant differently."""
    if isinstance(item, float | np.ndarray) and np.asarray(item).dtype.kind == "f":
        values = np.asarray(item, float)
        size = np.abs(values[np.isfinite(values)]).max(initial=1e-300)
        digits = np.rint(values / float(f"{size:.2e}") * 1e9) + 0.0
        return f"{size:.2e} {values.shape} {sha256(digits.tobytes()).hexdigest()}"
    return item


def _is_generated(name: str, member: Any) -> bool:
    """By Python itself, as for a dataclass, and so differently in each version."""
    code = getattr(inspect.unwrap(member) if callable(member) else None, "__code__", None)
    written = code and not code.co_filename.startswith(("<string", os.path.dirname(os.__file__)))
    return name.startswith("__") and not written


@functools.lru_cache(maxsize=1024)
def _instructions(code: CodeType, _: int) -> tuple[str, list[Any]]:
    """Equal code objects are kept apart, by their `id`, as their constants are."""
    steps = [s for s in dis.get_instructions(code) if s.opname not in ("NOP", "EXTENDED_ARG")]
    offsets, jumps, values = [step.offset for step in steps], {*dis.hasjrel, *dis.hasjabs}, []
    for step in steps:  # Python 3.11 does not look up KW_NAMES
        value = code.co_consts[step.arg or 0] if step.opname == "KW_NAMES" else step.argval
        values.append(int(np.searchsorted(offsets, value)) if step.opcode in jumps else value)
    return " ".join(step.opname for step in steps), values
