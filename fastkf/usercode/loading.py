"""Find a user's class or function, with the modules of theirs that it needs."""

import dis
import functools
import hashlib
import importlib
import importlib.util
import inspect
import itertools
import os
import sys
import traceback
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from types import CodeType, FunctionType, ModuleType
from typing import Any

from fastkf.common.errors import InputError, nearest, shorten
from fastkf.common.libraries import codes, version, would_be_users
from fastkf.files.encoding import encoding_of
from fastkf.usercode.meaning import Meaning
from fastkf.usercode.stepping.script import PYTHON

Modules = dict[str, ModuleType]


def place(file: str, line: int) -> str:
    with suppress(ValueError):
        file = min(file, os.path.relpath(file), key=len)
    return f"{file}, line {line}"


@contextmanager
def imported(modules: Modules) -> Iterator[None]:
    with PYTHON:
        hidden = {name: sys.modules.get(name) for name in modules}
        sys.modules.update(modules)
        try:
            yield
        finally:
            for name, module in hidden.items():
                sys.modules.update({name: module}) if module else sys.modules.pop(name, None)


def home_of(code: Any) -> str:
    """The module of a class or function, or of the function behind a partial one."""
    return home_of(code.func) if isinstance(code, functools.partial) else str(code.__module__)


def load(method: Any, folder: Path, key: str = "method") -> tuple[Any, Modules, Modules]:
    """The class, the modules that came from its folder, and those that its functions import.

    Any other `key` than "method" names a function.
    """
    what, suits = ("class", inspect.isclass) if key == "method" else ("function", callable)
    if not isinstance(method, str):
        with PYTHON:
            return method, {}, _inner_imports(method)
    where, _, name = (part.strip() for part in method.rpartition(":"))
    path = Path(os.path.abspath(folder / Path(where).expanduser()))
    if (is_file := where.endswith(".py")) and not path.is_file():
        raise InputError(f"{key} is {method!r}, but {path} does not exist.")
    with PYTHON:
        try:
            with _beside(path.parent if is_file else folder) as modules:
                module = _run_file(path) if is_file else importlib.import_module(where)
                found: Any = module
                for part in name.split("."):
                    found = getattr(found, part, None)
                imports = _inner_imports(found) if suits(found) else {}
        except (Exception, SystemExit) as error:
            raise InputError(f"{key} is {method!r}, but {_failure(error, where)}.") from None
    if not suits(found):
        others = [other for other, item in vars(module).items() if suits(item)]
        hint = f" The nearest is '{nearest(name, others)}'." if others else ""
        raise InputError(f"{key} is {method!r}, but {where} has no {what} {shorten(name)}.{hint}")
    return found, modules, imports


def _inner_imports(kind: Any) -> Modules:
    """The user's modules that it would import only as it runs. One that fails will do so then."""
    found: Modules = {}
    home, count = home_of(kind), -1
    while len(found) > count:
        count = len(found)
        for part in Meaning(kind, home, found).reached:
            for name in _imported_names(part.__code__) if isinstance(part, FunctionType) else ():
                with suppress(Exception):
                    name = importlib.util.resolve_name(name, part.__globals__.get("__package__"))
                    for step in itertools.accumulate(name.split("."), "{}.{}".format):
                        if step not in found and would_be_users(step, home):
                            found[step] = importlib.import_module(step)
    return found


def members(module: ModuleType) -> list[Any]:
    return [value for key, value in vars(module).items() if key[:2] != "__"]


def _imported_names(code: CodeType) -> Iterator[str]:
    """The modules that a function imports, or may. A relative one begins with its dots."""
    for inner in codes(code):
        if {"import_module", "__import__"} & set(inner.co_names):
            yield from (text for text in inner.co_consts if isinstance(text, str))
        steps = [step for step in dis.get_instructions(inner) if step.opname != "EXTENDED_ARG"]
        for level, members, step in zip(steps, steps[1:], steps[2:], strict=False):
            if step.opname == "IMPORT_NAME":
                yield (name := "." * level.argval + step.argval)
                yield from (name + "." * bool(step.argval) + one for one in members.argval or ())


def _failure(error: BaseException, where: str) -> str:
    what = f"{type(error).__name__}: {getattr(error, 'msg', error)}"
    if isinstance(error, SyntaxError) and error.filename:
        return f"{place(error.filename, error.lineno or 0)} has a {what}"
    frames = [f for f in traceback.extract_tb(error.__traceback__) if f.name == "<module>"]
    return f"{place(frames[0].filename, frames[0].lineno or 0) if frames else where} raises {what}"


@contextmanager
def _beside(folder: Path) -> Iterator[Modules]:
    """Modules in the folder can be imported. They are then forgotten, so edits to them count."""
    found: Modules = {}
    before, where = set(sys.modules), os.path.abspath(folder)
    sys.path.insert(0, where)
    importlib.invalidate_caches()
    cached, sys.dont_write_bytecode = sys.dont_write_bytecode, True
    try:
        yield found
    finally:
        sys.dont_write_bytecode = cached
        sys.path.remove(where)
        for name in [name for name in set(sys.modules) - before if not version(name)]:
            top = os.path.join(where, name.partition(".")[0])
            file = str(getattr(sys.modules[name], "__file__", ""))
            if file.startswith((top + ".py", top + os.sep)):
                found[name] = sys.modules.pop(name)


def _run_file(path: Path) -> ModuleType:
    """Afresh each time, under a name that clashes with nothing."""
    module = ModuleType(f"_learner_{hashlib.sha256(os.fsencode(path)).hexdigest()[:12]}")
    module.__file__ = str(path)
    sys.modules[module.__name__] = module
    text = (raw := path.read_bytes()).decode(encoding_of(raw))
    exec(compile(text, str(path), "exec", dont_inherit=True), vars(module))
    return module
