"""Tell the user's own code from installed libraries, and find the names that it uses."""

import dis
import functools
import importlib.metadata
import importlib.util
import os
import sys
import sysconfig
from collections.abc import Iterator
from types import CodeType

_FOLDERS = tuple({sysconfig.get_path(name) for name in ("stdlib", "purelib", "platlib")})


def is_users(module: str | None, home: str, file: str | None = None) -> bool:
    """Whether a module is the user's, as their class's module `home` is, or else a library's."""
    top = (module or "").partition(".")[0]
    if top == home.partition(".")[0]:
        return True
    if top in sys.stdlib_module_names or top == "fastkf":
        return False
    file = file or _file(top)
    return not (file.startswith(_FOLDERS) or "site-packages" in file or _installed(file))


def would_be_users(module: str, home: str) -> bool:
    """Of a module that need not have been imported."""
    top = module.partition(".")[0]
    found = None if top in sys.modules else importlib.util.find_spec(top)
    return is_users(top, home, found.origin if found else None)


def version(module: str) -> str | None:
    """Of the package that an installer put where this module is, on whichever path that is."""
    return _installed(_file(module.partition(".")[0]))


def _file(module: str) -> str:
    return getattr(sys.modules.get(module), "__file__", None) or ""


@functools.cache
def _installed(file: str) -> str | None:
    """An editable install lists no such file, and so stays the user's."""
    is_package = os.path.basename(file).startswith("__init__.")
    folder, name = os.path.split(os.path.dirname(file) if is_package else file)
    for package in importlib.metadata.distributions(path=[folder] if folder else []):
        record = "\n" + (package.read_text("RECORD") or "")
        if f"\n{name}/" in record or f"\n{name}," in record:
            return package.version
    return None


def codes(code: CodeType) -> Iterator[CodeType]:
    """A function's code, and that of the functions and comprehensions inside it."""
    yield code
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from codes(constant)


@functools.lru_cache(maxsize=1024)
def global_names(code: CodeType) -> tuple[str, ...]:
    steps = (step for inner in codes(code) for step in dis.get_instructions(inner))
    names = (step.argval for step in steps if step.opname.endswith(("_GLOBAL", "_NAME")))
    return tuple(dict.fromkeys(names))
