"""Functions in a pickle that any Python loads. Bytecode suits one version, and crashes the others.

So each code object goes with its source, which another version compiles and never runs.
"""

import ast
import dataclasses
import dis
import functools
import inspect
import linecache
import marshal
import sys
from contextlib import suppress
from importlib.util import MAGIC_NUMBER
from types import CodeType, FunctionType
from typing import Any, ClassVar

from fastkf.common.errors import InputError
from fastkf.common.libraries import codes

_PYTHON = "{}.{}".format(*sys.version_info)
_IMPORTS = ast.Import, ast.ImportFrom
_FIELD_KEYS = ("default", "default_factory", "init", "repr", "compare", "kw_only")
_FIELD_TYPES = {"_FIELD": Any, "_FIELD_INITVAR": dataclasses.InitVar, "_FIELD_CLASSVAR": ClassVar}
_SOURCES: dict[CodeType, tuple[str, int | None]] = {}


def source_of(code: CodeType) -> tuple[str, int | None]:
    """Its file's imports and the statement that holds it, each on its own lines, and its place
    among the like of it there. That is None unless they give this very code, with no later edit.
    """
    if code not in _SOURCES:
        linecache.checkcache(file := code.co_filename)
        _note(code, _excerpt("".join(linecache.getlines(file)), code.co_firstlineno))
    return _SOURCES[code]


def _note(outer: CodeType, source: str) -> None:
    for code in codes(outer):
        twins = _compiled(source, code.co_filename, code.co_qualname, code.co_firstlineno)
        place = next((k for k, twin in enumerate(twins) if _is_same(twin, code)), None)
        _SOURCES[code] = ("", None) if place is None else (source, place)


def _excerpt(text: str, line: int) -> str:
    lines, kept = text.split("\n"), set[int]()
    for first, last, is_import in _statements(text):
        kept.update(range(first, last + 1) if is_import or first <= line <= last else ())
    return sys.intern("\n".join(lines[k] * (k + 1 in kept) for k in range(max(kept, default=0))))


@functools.lru_cache(maxsize=16)
def _statements(text: str) -> list[tuple[int, int, bool]]:
    found = []
    with suppress(SyntaxError, ValueError):
        for node in ast.parse(text).body:
            first = min(part.lineno for part in (node, *getattr(node, "decorator_list", ())))
            found.append((first, node.end_lineno or first, isinstance(node, _IMPORTS)))
    return found


def reduced(code: CodeType) -> tuple[Any, ...]:
    """For a pickler."""
    names = code.co_filename, code.co_qualname, code.co_firstlineno, code.co_freevars
    return restored, (MAGIC_NUMBER, _PYTHON, marshal.dumps(code), *source_of(code), *names)


def restored(
    magic: bytes,
    python: str,
    marshalled: bytes,
    source: str,
    place: int | None,
    file: str,
    name: str,
    line: int,
    free: tuple[str, ...],
) -> CodeType:
    """This is part of a pickled filter's format."""
    if magic == MAGIC_NUMBER:
        _note(code := marshal.loads(marshalled), source)
        return code
    if name.endswith("__annotate__"):  # of Python 3.14 and later, and never needed
        return _idle(free)
    twins = _compiled(source, file, name, line)
    if place is None or place >= len(twins) or twins[place].co_freevars != free:
        raise InputError(
            f"This pickle holds {name} as the bytecode of Python {python}, and no source that "
            f"Python {_PYTHON} can compile. Load it with Python {python}."
        )
    _note(twins[place], source)
    return twins[place]


@functools.lru_cache(maxsize=16)
def _all_codes(source: str, file: str) -> list[CodeType]:
    with suppress(SyntaxError):
        return list(codes(compile(source, file, "exec", dont_inherit=True)))
    return []


def _compiled(source: str, file: str, name: str, line: int) -> list[CodeType]:
    return [
        c for c in _all_codes(source, file) if (c.co_qualname, c.co_firstlineno) == (name, line)
    ]


def _is_same(first: CodeType, second: CodeType) -> bool:
    """A notebook compiles each statement alone, and so calls a module's members otherwise."""

    def values(code: CodeType) -> list[str]:
        steps = (step for inner in codes(code) for step in dis.get_instructions(inner))
        named = (s for s in steps if s.opcode not in dis.hasjrel and s.opname != "EXTENDED_ARG")
        plain = (s for s in named if s.arg is not None and not isinstance(s.argval, CodeType))
        return [repr(step.argval) for step in plain]

    return first == second or values(first) == values(second)


def _idle(free: tuple[str, ...]) -> CodeType:
    text = f"lambda {', '.join(free)}: lambda format: [{', '.join(free)}] and {{}} or {{}}"
    return list(codes(compile(text, "<annotations>", "eval")))[-1]


def generated_members(kind: type) -> dict[int, tuple[Any, ...]]:
    """How to pickle what `dataclass` made for a class, by id. Each Python makes it otherwise."""
    if not (params := vars(kind).get("__dataclass_params__")):
        return {}
    options = {name: getattr(params, name) for name in ("eq", "order", "unsafe_hash", "frozen")}
    fields, keys = vars(kind)["__dataclass_fields__"], []
    for name, field in fields.items():
        stated = {key: getattr(field, key) for key in _FIELD_KEYS}
        stated = {key: value for key, value in stated.items() if value is not dataclasses.MISSING}
        keys.append((name, field._field_type.name, stated))
    recipe = kind.__name__, kind.__module__, keys, options, hasattr(kind, "__post_init__")
    found = {id(field): name for name, field in fields.items()}
    found[id(params)] = "__dataclass_params__"
    if not isinstance(text := vars(kind)["__doc__"], str | None):  # from Python 3.15
        found[id(text)] = "__doc__"
    inner: dict[int, tuple[Any, ...]] = {}
    for name, made in vars(_dataclass(*recipe)).items():
        own: Any = vars(kind).get(name)
        if type(own) is type(made) is FunctionType and _file(own) == _file(made):
            found[id(own)], inner[id(inspect.unwrap(own))] = name, (inspect.unwrap, (own,))
    return inner | {key: (generated, (name, *recipe)) for key, name in found.items()}


def _file(function: Any) -> str:
    return inspect.unwrap(function).__code__.co_filename


def _dataclass(name: str, module: str, fields: Any, options: Any, post_init: bool) -> type:
    made = [(key, _FIELD_TYPES[kind], dataclasses.field(**keys)) for key, kind, keys in fields]
    namespace = {"__post_init__": None} if post_init else {}
    return dataclasses.make_dataclass(name, made, namespace=namespace, **options)


def generated(name: str, *recipe: Any) -> Any:
    """This is part of a pickled filter's format."""
    members = vars(_dataclass(*recipe))
    found = members["__dataclass_fields__"].get(name) or members.get(name)
    if isinstance(found, FunctionType) and found.__module__ != "dataclasses":
        found.__module__ = recipe[1]
    return found


def checked(*parts: Any) -> CodeType:
    """Pickles up to release 1.2 have bytecode alone, and do not say which Python's it is. Each
    version leaves other caches between its instructions.
    """
    words, caches, at = parts[6][::2], getattr(dis, "_inline_cache_entries"), 0  # noqa: B009
    while at < len(words):
        name = dis.opname[code := words[at]]
        cache = caches[code] if isinstance(caches, list) else caches.get(name, 0)
        if not code or name not in dis.opmap or any(words[at + 1 : at + 1 + cache]):
            break
        at += 1 + cache
    if at != len(words) or dis.opmap["RESUME"] not in words:
        raise InputError(
            f"This pickle holds {parts[12]} as the bytecode of another Python than {_PYTHON}, and "
            "no source. Load it with that Python, as it was made by fastkf 1."
        )
    return CodeType(*parts)
