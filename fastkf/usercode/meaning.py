"""A hash of all that a class's numbers might rest on. When in doubt, something counts.

Beyond the plain `walk`, that is what the class reaches by a computed name or by an import inside a
function, what libraries' objects hold, those libraries' versions, and the files that it may read.
"""

import ast
import copy
import dataclasses
import dis
import functools
import hashlib
import inspect
import os
import re
import sys
import textwrap
from collections import deque
from contextlib import suppress
from types import CodeType, FunctionType, MappingProxyType, ModuleType
from typing import Any

import numpy as np

from fastkf.common import libraries
from fastkf.model.system import LinearSystem
from fastkf.usercode.walk import ATOMS, Walk, attribute_names

_COMPUTING_NAMES = {"getattr", "attrgetter", "methodcaller", "vars", "__dict__", "getmembers"}
_ANY_GLOBAL = {"globals", "eval", "exec", "modules"}
_READING = ("read", "load", "fromfile", "genfromtxt", "memmap", "File")
_READER = re.compile("(^|_|im|wav)read|load|open|file|memmap|txt|textio|buffered", re.IGNORECASE)
_NUMERICAL = {"numpy", "scipy", "fastkf", "builtins", "math", "itertools", "functools", "operator"}
_NUMERICAL |= {"collections", "dataclasses", "typing", "control", "statistics"}
_AUDITED = ("numpy", "scipy", "numba")  # stored trials are run again when these change
_LATER = ("D", "x0", "P0")  # stored hashes of a plant lack these, so they count only if set


class Meaning(Walk):
    """`imports` has the modules that `root` imports inside its functions.

    If `portable`, a function counts by its source, without comments or layout.
    """

    def __init__(self, root: Any, home: str, imports: dict[str, ModuleType]) -> None:
        super().__init__(home)
        self.root, self._names = [root, *map(imports.get, sorted(imports))], tuple[str, ...]()
        while True:  # a module's member counts if any function names it
            self.reached = self.code(self.root)
            functions = [found for found in self.reached if isinstance(found, FunctionType)]
            names = {name for f in functions for name in attribute_names(f.__code__)}
            if names <= set(self._names):
                break
            self._names = tuple(sorted(names | set(self._names)))
        self.reads = any(name.startswith(_READING) for name in self._names)
        places = {os.path.dirname(function.__code__.co_filename) for function in functions}
        self._folders = ["", *sorted(places)] * self.reads

    def levels(self) -> list["Meaning"]:
        """Itself, which is exact, and then one that is rounded, and one that is portable too."""
        found = [self, copy.copy(self), copy.copy(self)]
        found[1].rounded = found[2].rounded = found[2].portable = True
        return found

    @functools.cached_property
    def may_read(self) -> bool:
        """Unless it keeps to numerical libraries, and names nothing of theirs that reads."""
        for item, _ in self.reach(self.root):
            if isinstance(item, ATOMS):
                continue
            module = _module(item)
            if not (self.owns(module) or module.partition(".")[0] in _NUMERICAL):
                return True
            if not self.owns(module) and _READER.search(f"{type(item).__name__} {_name(item)}"):
                return True
        return any(map(_READER.search, self._names))

    def files(self, item: Any) -> list[str]:
        """Hashes of the data files that it names, from here or from beside the code."""
        texts = (x for x, _ in self.reach(item) if isinstance(x, str) and not x.endswith(".py"))
        paths = (os.path.join(folder, text) for text in texts for folder in self._folders)
        return sorted({_contents(path) for path in paths if os.path.isfile(path)})

    def with_files(self, item: Any) -> str:
        return self.hash([item, self.files(item)])

    def simplified(self, item: Any) -> Any:
        item = os.fspath(item) if isinstance(item, os.PathLike) else item
        return item if isinstance(item, CodeType) else super().simplified(item)

    def names(self, function: FunctionType) -> tuple[str, ...]:
        return ()

    def parts(self, item: Any, names: tuple[str, ...]) -> tuple[str, list[Any]]:
        if isinstance(item, ModuleType) and self.owns(item.__name__):
            return "module", [self._members(vars(item), _COMPUTING_NAMES | _ANY_GLOBAL)]
        if isinstance(item, CodeType) and self.portable and (source := _bare_source(item)):
            return "source", [source]
        label, held = super().parts(item, names)
        if isinstance(item, CodeType):
            handled = [(e.end - e.start, e.depth) for e in _handlers(item)]
            return label, [*held, item.co_varnames[: item.co_argcount], handled]
        if isinstance(item, FunctionType) and self.owns(item.__module__):
            return label, [*held, vars(item)]
        if isinstance(item, deque | dict | np.ndarray):
            more = (getattr(item, name, None) for name in ("maxlen", "default_factory", "mask"))
            return label, [*held, *more]
        if label == "class" and "__subclasses__" in self._names:
            return label, [*held, type.__subclasses__(item)]
        if label == "object":
            slots = (n for base in type(item).__mro__[1:] for n in vars(base).get("__slots__", ()))
            return label, [*held, *(getattr(item, name, None) for name in slots)]
        return label, held + [_version(item)] * isinstance(item, ModuleType)

    def used(self, function: FunctionType) -> list[Any]:
        named = {*libraries.global_names(function.__code__)} - {"__file__"}
        used = {k: function.__globals__[k] for k in sorted(named & function.__globals__.keys())}
        anything = _ANY_GLOBAL & set(attribute_names(function.__code__))
        return [self._members(function.__globals__, _ANY_GLOBAL) if anything else used]

    def _members(self, members: dict[str, Any], dynamic: set[str]) -> dict[str, Any]:
        named = members if dynamic & set(self._names) else self._names
        return {k: members[k] for k in sorted(named) if k in members and k[:2] != "__"}

    def of_library(self, item: Any) -> tuple[str, list[Any]]:
        """By its values where they can be had, since what it keeps besides may come and go."""
        label = super().of_library(item)[0] + f" {_version(item)}"
        if isinstance(item, type | FunctionType):
            return label, []
        if isinstance(item, MappingProxyType):  # as the overloads of `singledispatch` are
            return label, [dict(item)]
        if isinstance(item, functools.cached_property):
            return label, [item.func]
        if dataclasses.is_dataclass(item):
            fields = {f.name: getattr(item, f.name, None) for f in dataclasses.fields(item)}
            later = {name: fields.pop(name) for name in _LATER * isinstance(item, LinearSystem)}
            return label, [*fields.values(), *[later] * any(map(np.any, later.values()))]
        if hasattr(item, "tocoo"):
            return label, [(sparse := item.tocoo()).shape, sparse.row, sparse.col, sparse.data]
        if hasattr(item, "to_numpy"):
            return label, [item.to_numpy(), *map(np.asarray, getattr(item, "axes", ()))]
        if hasattr(type(item), "__array__"):
            with suppress(Exception):
                return label, [np.asarray(item)]
        with suppress(Exception):
            if isinstance(recipe := item.__reduce_ex__(4), tuple):
                return label, [*recipe[1:3], *(list(items or ()) for items in recipe[3:5])]
        return label, []

    def attributes(self, learner: Any) -> dict[str, str]:
        """A hash of each."""
        _, (_, named, *slots) = self.parts(learner, ())
        return {name: _Data(self).hash(x) for name, x in (named | {"": slots}).items()}


class _Data(Walk):
    """Of what an object holds, without its code."""

    def __init__(self, meaning: Meaning) -> None:
        super().__init__(meaning.home, rounded=meaning.rounded)
        self._meaning = meaning

    def parts(self, item: Any, names: tuple[str, ...]) -> tuple[str, list[Any]]:
        if isinstance(item, type | ModuleType | CodeType):
            return "code", []
        return self._meaning.parts(item, names)


@functools.lru_cache(maxsize=1024)
def _handlers(code: CodeType) -> Any:
    return dis.Bytecode(code).exception_entries  # type: ignore[attr-defined]


def _name(item: Any) -> str:
    return str(getattr(item, "__name__", ""))


def _module(item: Any) -> str:
    module = item.__name__ if isinstance(item, ModuleType) else getattr(item, "__module__", None)
    return str(module or type(item).__module__)


def _version(item: Any) -> str | None:
    top = _module(item).partition(".")[0]
    exempt = top in (*_AUDITED, "fastkf") or top in sys.stdlib_module_names
    return None if exempt else libraries.version(top)


def _contents(path: str) -> str:
    """Only a large file's are remembered, as a small one can change within a tick of the clock."""
    found = os.stat(path)
    digest = _digest if found.st_size > 2**20 else _digest.__wrapped__
    return digest(path, found.st_ino, found.st_size, found.st_ctime_ns)


@functools.lru_cache(maxsize=64)
def _digest(path: str, *stamp: int) -> str:
    with suppress(OSError), open(path, "rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()
    return "unreadable"


def _is_docstring(node: Any) -> bool:
    return isinstance(node, ast.Expr) and isinstance(node.value, ast.Constant)


def _bare_source(code: CodeType) -> str | None:
    """Its syntax, without docstrings, and without the fields that only some Pythons have."""

    def bare(node: Any) -> Any:
        if isinstance(node, list):
            return [bare(item) for item in node if not _is_docstring(item)]
        if not isinstance(node, ast.AST):
            return node
        fields = ((name, bare(value)) for name, value in ast.iter_fields(node))
        return type(node).__name__, [pair for pair in fields if pair[1] not in (None, [])]

    try:
        text = textwrap.dedent(inspect.getsource(code))
    except (OSError, TypeError, IndexError, SyntaxError):
        return None
    try:
        return repr(bare(ast.parse(text)))
    except SyntaxError:  # a lambda in the middle of a statement
        return text
