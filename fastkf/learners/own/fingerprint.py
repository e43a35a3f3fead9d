"""A hash of what some code computes: its instructions, and all the code and data that they name.

Comments, docstrings, layout and the place of the file make no difference. A library is known by
its name alone.
"""

import dis
import functools
import inspect
import os
from collections import deque
from contextlib import suppress
from hashlib import sha256
from types import CodeType, FunctionType, MethodType, ModuleType
from typing import Any

import numpy as np

from fastkf.lanes.tracer.mirror import codes, global_names, is_users

_ATOMS = (type(None), bool, int, float, complex, str, bytes, range, slice, type(...), np.generic)
_IGNORED = {"__module__", "__doc__", "__dict__", "__weakref__", "__annotations__", "__qualname__"}
_IGNORED |= {"__firstlineno__", "__static_attributes__", "__slotnames__", "_abc_impl"}
_RECORDS = ("SimpleNamespace", "Namespace", "Field")  # of libraries, but holding the user's data


def fingerprint(
    item: Any, home: str, rounded: bool = False, portable: bool = False
) -> tuple[str, list[Any]]:
    """Also returns the classes and functions on the way that belong with the module `home`.

    If `portable`, a function counts by its name in place of its bytecode.
    """
    digest, parts = sha256(), []
    seen: dict[int, tuple[int, Any]] = {}
    pending: deque[tuple[Any, tuple[str, ...]]] = deque([(item, ())])
    while pending:
        item, names = pending.popleft()
        item = _rounded(item) if rounded else item
        item = item.co_qualname if portable and isinstance(item, CodeType) else item
        if isinstance(item, _ATOMS):
            digest.update(repr(item).encode(errors="replace") + b";")
            continue
        if id(item) in seen and not isinstance(item, ModuleType | tuple):
            digest.update(b"again %d;" % seen[id(item)][0])
            continue
        if isinstance(item, ModuleType) and seen.get(id(names), (0, None))[1] is item:
            continue
        seen[id(names) if isinstance(item, ModuleType) else id(item)] = len(seen), item
        if isinstance(item, type | FunctionType) and is_users(item.__module__, home):
            parts.append(item)
        label, inner = _parts(item, names, home, portable)
        if isinstance(item, FunctionType):
            names = _attributes(item.__code__)
            names = tuple(sorted(set(names))) if portable else names
        digest.update(f"{label} of {len(inner)};".encode())
        pending += ((part, names) for part in inner)
    return digest.hexdigest()[:16], parts


@functools.lru_cache(maxsize=1024)
def _attributes(code: CodeType) -> tuple[str, ...]:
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


def _parts(item: Any, names: tuple[str, ...], home: str, portable: bool) -> tuple[str, list[Any]]:
    """What it is, and what it holds. `names` are the attributes that the code at hand uses."""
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
        return _instructions(item)
    if isinstance(item, staticmethod | classmethod | MethodType):
        return str(type(item)), [item.__func__, getattr(item, "__self__", None)]
    if isinstance(item, property):
        return "property", [item.fget, item.fset]
    if isinstance(item, functools.partial):
        return "partial", [item.func, item.args, item.keywords]
    if isinstance(item, ModuleType):
        if not is_users(item.__name__, home):
            return "module", [item.__name__]
        return "module", [vars(item)[n] for n in names if n in vars(item)]
    if isinstance(item, type) and is_users(item.__module__, home):
        members = ((k, v) for k, v in vars(item).items() if k not in _IGNORED)
        written = {k: v for k, v in members if not (portable and _is_generated(k, v))}
        return "class", [item.__bases__, written]
    if isinstance(item, FunctionType) and is_users(item.__module__, home):
        cells = []
        for cell in item.__closure__ or ():
            with suppress(ValueError):  # not yet filled
                cells.append(cell.cell_contents)
        named = (sorted if portable else list)(global_names(item.__code__))
        used = [item.__globals__[name] for name in named if name in item.__globals__]
        return "function", [item.__code__, item.__defaults__, item.__kwdefaults__, *cells, *used]
    if hasattr(item, "__wrapped__"):
        return "wrapper", [item.__wrapped__]
    if is_users(type(item).__module__, home) or type(item).__name__ in _RECORDS:
        slots = (getattr(item, slot, None) for slot in getattr(type(item), "__slots__", ()))
        return "object", [type(item), getattr(item, "__dict__", {}), *slots]
    return f"{type(item).__name__} {getattr(item, '__name__', '')}", []


def _instructions(code: CodeType) -> tuple[str, list[Any]]:
    steps = [s for s in dis.get_instructions(code) if s.opname not in ("NOP", "EXTENDED_ARG")]
    offsets, jumps, values = [step.offset for step in steps], {*dis.hasjrel, *dis.hasjabs}, []
    for step in steps:  # Python 3.11 does not look up KW_NAMES
        value = code.co_consts[step.arg or 0] if step.opname == "KW_NAMES" else step.argval
        values.append(int(np.searchsorted(offsets, value)) if step.opcode in jumps else value)
    return " ".join(step.opname for step in steps), values
