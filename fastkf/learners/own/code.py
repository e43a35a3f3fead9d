"""Find a user's class, and say where in it something went wrong."""

import hashlib
import importlib
import inspect
import os
import pickle
import sys
import threading
import traceback
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import cached_property
from pathlib import Path
from types import FunctionType, ModuleType
from typing import Any

import cloudpickle

from fastkf.common.encoding import marked_encoding
from fastkf.common.errors import InputError, nearest, shorten
from fastkf.lanes.tracer.mirror import is_users
from fastkf.learners.own.fingerprint import fingerprint

_MAX_SOURCE = 2**16  # characters that a result keeps
_importing = threading.RLock()


class Code:
    """`method` is a class, "file.py:Class" from `folder`, or "package.module:Class"."""

    def __init__(self, method: Any, folder: Path) -> None:
        self.name = method if isinstance(method, str) else method.__name__
        loaded: Any = _load(method, folder) if isinstance(method, str) else (method, {})
        self.kind, self._modules = loaded
        self.home = self.kind.__module__
        self.digest, self.parts = fingerprint(self.kind, self.home)
        """`parts` are the classes and functions of the user's that it reaches."""
        functions = [part for part in self.parts if isinstance(part, FunctionType)]
        self._files = {function.__code__.co_filename for function in functions}
        for name in ("predict", "update"):
            if not callable(getattr(self.kind, name, None)):
                raise InputError(
                    f"method {self.name} ({self.place(None)}) has no {name}. A learner needs "
                    "predict(self, z) and update(self, z, label)."
                )
        self.source = _source(self.kind, functions)[:_MAX_SOURCE]
        self.rehearsed: dict[Any, Any] = {}
        self.told: set[str] = set()

    @cached_property
    def hashes(self) -> dict[str, str]:
        """`rounded` is the same on any processor, and `values` under any Python too."""
        return {
            "digest": self.digest,
            "python": "{}.{}".format(*sys.version_info),
            "rounded": fingerprint(self.kind, self.home, rounded=True)[0],
            "values": fingerprint(self.kind, self.home, rounded=True, portable=True)[0],
        }

    def line(self, name: str) -> tuple[str, int] | None:
        """Where a method is defined."""
        code = getattr(inspect.unwrap(getattr(self.kind, name, len)), "__code__", None)
        return code and (code.co_filename, code.co_firstlineno)

    def place(self, line: tuple[str, int] | None) -> str:
        """Of a line of the user's, or else of the class."""
        if not line or line[0] not in self._files:
            line = self.line("predict") or self.line("update") or self.line("__init__")
        return _place(*line) if line else self.home

    def mistake(self, error: BaseException, method: str = "__init__", step: str = "") -> InputError:
        frames = traceback.extract_tb(error.__traceback__)
        lines = [(f.filename, f.lineno or 0) for f in frames if f.filename in self._files]
        where = self.place(lines[-1] if lines else self.line(method))
        what = str(error).strip().partition("\n")[0].rstrip(".")
        return InputError(f"{where}{step}: {type(error).__name__}{': ' * bool(what)}{what}.")

    def pickled(self, item: Any) -> bytes:
        """With the user's code itself, for a process that lacks their files."""
        names = {part.__module__ for part in self.parts} | set(self._modules)
        with _importing, _imported(self._modules):
            already = cloudpickle.list_registry_pickle_by_value()
            wanted = (name for name in names - already if is_users(name, self.home))
            modules = [sys.modules[name] for name in wanted if name in sys.modules]
            for module in modules:
                cloudpickle.register_pickle_by_value(module)
            try:
                return cloudpickle.dumps(item)
            except Exception as error:
                raise InputError(
                    f"{self.name} holds something that cannot be pickled: {error}."
                ) from None
            finally:
                for module in modules:
                    cloudpickle.unregister_pickle_by_value(module)

    def __reduce__(self) -> tuple[Any, ...]:
        pickled = self.pickled((self.kind, self.parts))
        return _unpickled, (pickled, self.name, self.digest, self.source, self._files)


def _unpickled(pickled: bytes, name: str, digest: str, source: str, files: set[str]) -> Code:
    code = object.__new__(Code)
    code.kind, code.parts = pickle.loads(pickled)
    vars(code).update(name=name, home=code.kind.__module__, digest=digest, source=source)
    vars(code).update(_files=files, _modules={}, rehearsed={}, told=set())
    return code


def _place(file: str, line: int) -> str:
    with suppress(ValueError):
        file = min(file, os.path.relpath(file), key=len)
    return f"{file}, line {line}"


def _source(kind: type, functions: list[FunctionType]) -> str:
    """The class, and then its helpers. A notebook keeps only the source of functions."""
    texts: list[str] = []
    for item in list[Any]([kind, *functions]):
        with suppress(OSError, TypeError, SyntaxError, IndexError):
            if (text := inspect.getsource(item)) not in "".join(texts):
                texts.append(text)
    return "\n".join(texts)


@contextmanager
def _imported(modules: dict[str, ModuleType]) -> Iterator[None]:
    hidden = {name: sys.modules.get(name) for name in modules}
    sys.modules.update(modules)
    try:
        yield
    finally:
        for name, module in hidden.items():
            sys.modules.update({name: module}) if module else sys.modules.pop(name, None)


def _load(method: str, folder: Path) -> tuple[type, dict[str, ModuleType]]:
    where, _, name = (part.strip() for part in method.rpartition(":"))
    path = Path(os.path.abspath(folder / Path(where).expanduser()))
    if (is_file := where.endswith(".py")) and not path.is_file():
        raise InputError(f"method is {method!r}, but {path} does not exist.")
    with _importing:
        try:
            with _beside(path.parent if is_file else folder) as modules:
                module = _run_file(path) if is_file else importlib.import_module(where)
        except (Exception, SystemExit) as error:
            raise InputError(f"method is {method!r}, but {_failure(error, where)}.") from None
    found: Any = module
    for part in name.split("."):
        found = getattr(found, part, None)
    if not isinstance(found, type):
        classes = [key for key, item in vars(module).items() if isinstance(item, type)]
        hint = f" The nearest is '{nearest(name, classes)}'." if classes else ""
        raise InputError(f"method is {method!r}, but {where} has no class {shorten(name)}.{hint}")
    return found, modules


def _failure(error: BaseException, where: str) -> str:
    what = f"{type(error).__name__}: {getattr(error, 'msg', error)}"
    if isinstance(error, SyntaxError) and error.filename:
        return f"{_place(error.filename, error.lineno or 0)} has a {what}"
    frames = [f for f in traceback.extract_tb(error.__traceback__) if f.name == "<module>"]
    return f"{_place(frames[0].filename, frames[0].lineno or 0) if frames else where} raises {what}"


@contextmanager
def _beside(folder: Path) -> Iterator[dict[str, ModuleType]]:
    """Modules in the folder can be imported. They are then forgotten, so edits to them count."""
    found: dict[str, ModuleType] = {}
    before, place = set(sys.modules), os.path.abspath(folder)
    sys.path.insert(0, place)
    importlib.invalidate_caches()
    cached, sys.dont_write_bytecode = sys.dont_write_bytecode, True
    try:
        yield found
    finally:
        sys.dont_write_bytecode = cached
        sys.path.remove(place)
        for name in set(sys.modules) - before:
            top = os.path.join(place, name.partition(".")[0])
            file = str(getattr(sys.modules[name], "__file__", ""))
            if file.startswith((top + ".py", top + os.sep)):
                found[name] = sys.modules.pop(name)


def _run_file(path: Path) -> ModuleType:
    """Afresh each time, under a name that clashes with nothing."""
    module = ModuleType(f"_learner_{hashlib.sha256(os.fsencode(path)).hexdigest()[:12]}")
    module.__file__ = str(path)
    sys.modules[module.__name__] = module
    text = path.read_bytes()
    if (encoding := marked_encoding(text)) and encoding != "utf-8-sig":
        text = text.decode(encoding).encode()
    exec(compile(text, str(path), "exec", dont_inherit=True), vars(module))
    return module
