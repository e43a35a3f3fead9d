"""A hash of what some code computes: its instructions, and all the code and data that they name.

Comments, docstrings, layout and the place of the file make no difference. A library is known by
its name alone.
"""

import dis
import functools
import hashlib
import inspect
import os
from collections import deque
from contextlib import suppress
from types import CodeType, FunctionType, MethodType, ModuleType
from typing import Any

import numpy as np

from fastkf.lanes.tracer.mirror import codes, global_names, is_own

_ATOMS = (type(None), bool, int, float, complex, str, bytes, range, slice, type(...), np.generic)
_IGNORED = ("__module__", "__doc__", "__dict__", "__weakref__", "__annotations__", "__qualname__")
_IGNORED += ("__firstlineno__", "__static_attributes__", "__slotnames__", "_abc_impl")  # type: ignore[assignment]


def fingerprint(
    item: Any, home: str, rounded: bool = False, portable: bool = False
) -> tuple[str, list[Any]]:
    """Also returns the classes and functions on the way that belong with the module `home`.

    If `portable`, a function counts by its name in place of its bytecode.
    """
    digest, parts, seen = hashlib.sha256(), [], dict[int, tuple[int, Any]]()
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
        if isinstance(item, type | FunctionType) and is_own(item.__module__, home):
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
        return f"{size:.2e} {values.shape} {hashlib.sha256(digits.tobytes()).hexdigest()}"
    return item


def _is_generated(name: str, member: Any) -> bool:
    """By Python itself, as for a dataclass, and so differently in each version."""
    code = getattr(inspect.unwrap(member) if callable(member) else None, "__code__", None)
    written = code and not code.co_filename.startswith(("<string", os.path.dirname(os.__file__)))
    return name.startswith("__") and not written


def _parts(item: Any, names: tuple[str, ...], home: str, portable: bool) -> tuple[str, list[Any]]:
    """What it is, and what it holds. `names` are the attributes that the code at hand uses."""
    if isinstance(item, np.ndarray):
        return f"{item.dtype}{item.shape}", item.tolist() if item.dtype.hasobject else [
            hashlib.sha256(item.tobytes()).hexdigest()
        ]
    if isinstance(item, list | tuple | deque):
        return type(item).__name__, list(item)
    if isinstance(item, set | frozenset):
        return "set", sorted(item, key=repr)
    if isinstance(item, dict):
        return "dict", [part for pair in item.items() for part in pair]
    if isinstance(item, CodeType):
        steps = [s for s in dis.get_instructions(item) if s.opname not in ("NOP", "EXTENDED_ARG")]
        offsets, jumps = [step.offset for step in steps], {*dis.hasjrel, *dis.hasjabs}
        values = [
            int(np.searchsorted(offsets, s.argval)) if s.opcode in jumps else s.argval
            for s in steps
        ]
        if any(s.opname == "KW_NAMES" for s in steps):  # which Python 3.11 does not look up
            values = [
                item.co_consts[s.arg or 0] if s.opname == "KW_NAMES" else v
                for s, v in zip(steps, values, strict=True)
            ]
        return " ".join(step.opname for step in steps), values
    if isinstance(item, staticmethod | classmethod | MethodType):
        return str(type(item)), [item.__func__, getattr(item, "__self__", None)]
    if isinstance(item, property):
        return "property", [item.fget, item.fset]
    if isinstance(item, functools.partial):
        return "partial", [item.func, item.args, item.keywords]
    if isinstance(item, ModuleType):
        own = is_own(item.__name__, home)
        return "module", [vars(item)[n] for n in names if n in vars(item)] if own else [
            item.__name__
        ]
    if isinstance(item, type | FunctionType) and is_own(item.__module__, home):
        if isinstance(item, type):
            return "class", [
                item.__bases__,
                {
                    k: v
                    for k, v in vars(item).items()
                    if k not in _IGNORED and not (portable and _is_generated(k, v))
                },
            ]
        cells = []
        for cell in item.__closure__ or ():
            with suppress(ValueError):  # not yet filled
                cells.append(cell.cell_contents)
        used = [
            item.__globals__[name]
            for name in (sorted if portable else list)(global_names(item.__code__))
            if name in item.__globals__
        ]
        return "function", [item.__code__, item.__defaults__, item.__kwdefaults__, *cells, *used]
    if hasattr(item, "__wrapped__"):
        return "wrapper", [item.__wrapped__]
    if is_own(type(item).__module__, home) or type(item).__name__ in (
        "SimpleNamespace",
        "Namespace",
        "Field",
    ):
        slots = getattr(type(item), "__slots__", ())
        return "object", [
            type(item),
            getattr(item, "__dict__", {}),
            *(getattr(item, s, None) for s in slots),
        ]
    return f"{type(item).__name__} {getattr(item, '__name__', '')}", []
