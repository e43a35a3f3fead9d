"""A user's class: where in it something went wrong, and what it means."""

import dis
import inspect
import itertools
import os
import re
import sys
import traceback
from contextlib import AbstractContextManager, suppress
from dataclasses import astuple
from functools import cached_property, partial
from pathlib import Path
from types import FunctionType
from typing import Any

from fastkf.common.errors import InputError
from fastkf.common.libraries import codes
from fastkf.lanes.tracer.blind_spots import identity_test
from fastkf.lanes.tracer.errors import (
    DependsOnData,
    HiddenState,
    RandomDraws,
    Reshapes,
    TooLarge,
    Untraceable,
)
from fastkf.usercode import bytecode, loading, pickling
from fastkf.usercode.loading import Modules
from fastkf.usercode.meaning import Meaning
from fastkf.usercode.outside import Outside, Sentinels
from fastkf.usercode.stepping.script import PYTHON, Code, Script
from fastkf.usercode.walk import Walk

_MAX_SOURCE = 2**16  # characters that a result keeps
_ADVICE = {
    Reshapes: "Keep arrays' shapes fixed. Append only copies to a list, or use a running sum, "
    "a deque with maxlen or a ring.",
    DependsOnData: "Keep sizes fixed, and choose with np.where.",
    HiddenState: "Keep all state on self.",
    TooLarge: "Work on whole arrays, and choose with np.where.",
    RandomDraws: "Use a NumPy generator for each of normal and uniform draws, or draw "
    "hundreds at once.",
}
_RARELY = "Write that with what compiles, or do it only every few hundred steps."
_BY_ORDER = re.compile(r"'(reshape|ravel|resize|view|flags|\w*stride\w*|nditer|overwrite\w*|[AK])'")
_GROWING = ("append", "extend", "insert", "pop", "appendleft")


class UsersCode(Code):
    """`method` is a class, "file.py:Class" from `folder`, or "package.module:Class"."""

    trusted = False
    key = "method"  # of the sweep, which names it

    def __init__(self, method: Any, folder: Path) -> None:
        loaded: Any = loading.load(method, folder, self.key)
        self._open(name_of(method), *loaded)
        self.digest = Walk(self.home).hash(self.kind)
        self._require_members()
        functions = [part for part in self.parts if isinstance(part, FunctionType)]
        self.source = _source(self.kind, functions)[:_MAX_SOURCE]

    def _require_members(self) -> None:
        for name in ("predict", "update"):
            if not callable(getattr(self.kind, name, None)):
                raise InputError(
                    f"method {self.name} ({self.place(None)}) has no {name}. A learner needs "
                    "predict(self, z) and update(self, z, label)."
                )

    def _open(
        self, name: str, kind: Any, modules: Modules, imports: Modules, parts: Any = None
    ) -> None:
        """`modules` were loaded with it, and it has `imports` inside its functions."""
        super().__init__(name)
        self.kind, self.home = kind, loading.home_of(kind)
        self.freezes = callable(getattr(kind, "freeze", None))
        self._modules, self._imports = modules, imports
        self._meaning = Meaning(kind, self.home, imports)
        found = [*Walk(self.home).code(kind), *self._meaning.reached]  # in a stored order
        self.parts = parts or list(dict.fromkeys(found))
        functions = [part for part in self.parts if isinstance(part, FunctionType)]
        self.identity_test = next(filter(None, map(identity_test, functions)), None)
        self.named = Sentinels(self.parts, self.home, values=bool(self.identity_test)).found
        self._files = {function.__code__.co_filename for function in functions}
        self.sees_order = any(map(_sees_order, functions))
        self._renamed: dict[str, str] = {}  # pickling gives its files another name
        self.rehearsed: dict[Any, Any] = {}
        self._volatile: set[str] | None = None  # attributes in which new objects differ
        self.changes_outside = False
        self._outside: Outside | None = None
        self._shared: str | None = None

    @cached_property
    def hashes(self) -> dict[str, str]:
        """Those that release 1.1 stored, with which its results are compared."""
        return {
            "digest": self.digest,
            "python": "{}.{}".format(*sys.version_info),
            "rounded": Walk(self.home, rounded=True).hash(self.kind),
            "values": Walk(self.home, rounded=True, portable=True).hash(self.kind),
        }

    @cached_property
    def meaning(self) -> tuple[list[Meaning], list[str]]:
        """Exact, rounded, and portable too, with the hash of each."""
        with self.running():
            found = self._meaning.levels()
            return found, [each.hash(each.root) for each in found]

    @cached_property
    def files(self) -> list[str]:
        """Hashes of those that it names. `__init__` may have made some of them."""
        with self.running():
            return self._meaning.files(self._meaning.root)

    def identity(self, keys: dict[str, Any]) -> dict[str, Any]:
        """For a result. `meaning` is of the code, and `inputs` of its keys and files."""
        (meanings, hashes), files = self.meaning, self.files
        with self.running():
            inputs = [each.with_files([files, sorted(keys.items())]) for each in meanings]
        found = {"meaning": hashes, "inputs": inputs, "reads": meanings[0].reads, "starts": {}}
        return {"source": self.source} | self.hashes | found

    def start(self, script: Script) -> tuple[str, list[str]]:
        """Its sizes, and hashes of what `__init__` sets there: exact, and rounded."""
        exact, rounded, _ = self.meaning[0]
        with self.running():
            found = [meaning.attributes(script.prototype) for meaning in (exact, rounded)]
            if self._volatile is None:  # a time of day, say
                again = exact.attributes(script.second.items[0])
                self._volatile = {name for name, _ in again.items() ^ found[0].items()}
        steady = ([x for x in sorted(one.items()) if x[0] not in self._volatile] for one in found)
        return " ".join(map(str, astuple(script.sizes))), [exact.hash(str(x)) for x in steady]

    def never_compiled(self, script: Script) -> str | None:
        """Why no copy can stand for its object, if none can."""
        if line := self.identity_test:
            advice = "Compare values, or use None for one that is not there yet."
            return f"`is` may tell a value from its copy ({self.place(line)}). {advice}"
        if not script.is_uniform:
            return "no two of its objects are alike. Define helper classes outside __init__."
        return None

    def running(self) -> AbstractContextManager[Any]:
        return loading.imported(self._modules | self._imports) if self._imports else PYTHON

    def watch(self) -> None:
        if not (self._outside or self.changes_outside):
            self._outside = self.outside()

    def outside(self) -> Outside:
        return Outside([self.kind, *map(loading.members, self._imports.values())], self.home)

    def check(self) -> None:
        if self._outside:
            with PYTHON:
                outside, self._outside = self._outside, None
                self._shared = self._shared or (outside.changed() if outside else None)
        if self._shared:
            raise self.unrepeatable(f"its steps change {self._shared}")

    def why(self, exit: Untraceable) -> str:
        return f"{self.where(exit)}. {_ADVICE.get(type(exit), _RARELY)}"

    def where(self, exit: Untraceable) -> str:
        return f"{self.place(exit.line or self._changing(exit.attribute))}: it {exit.reason}"

    def _changing(self, attribute: str) -> tuple[str, int] | None:
        """A line that makes the attribute grow, or else the last that sets it."""
        found = {}
        for part in self.parts:
            for code in codes(part.__code__) if isinstance(part, FunctionType) else ():
                for step, then in itertools.pairwise(dis.get_instructions(code)):
                    grows, sets = then.argval in _GROWING, step.opname == "STORE_ATTR"
                    if step.argval == attribute and step.positions and (grows or sets):
                        line = code.co_filename, step.positions.lineno or 0
                        found[grows, code.co_name != "__init__", line] = line
        return found[max(found)] if found else None

    def line(self, name: str) -> tuple[str, int] | None:
        """Where a method is defined."""
        code = getattr(inspect.unwrap(getattr(self.kind, name, len)), "__code__", None)
        return code and (code.co_filename, code.co_firstlineno)

    def place(self, line: tuple[str, int] | None) -> str:
        """Of a line of the user's, or else of the class."""
        if not line or line[0] not in self._files:
            line = self.line("predict") or self.line("update") or self.line("__init__")
        return loading.place(self._renamed.get(line[0], line[0]), line[1]) if line else self.home

    def mistake(self, error: BaseException, method: str = "__init__", step: str = "") -> InputError:
        frames = traceback.extract_tb(error.__traceback__)
        lines = [(f.filename, f.lineno or 0) for f in frames if f.filename in self._files]
        where = self.place(lines[-1] if lines else self.line(method))
        what = str(error).strip().partition("\n")[0].rstrip(".")
        return InputError(f"{where}{step}: {type(error).__name__}{': ' * bool(what)}{what}.")

    def keep_source(self) -> None:
        """For a later pickle, by when its file may have been edited."""
        for function in (part for part in self.parts if isinstance(part, FunctionType)):
            bytecode.source_of(function.__code__)

    def pickled(self, item: Any) -> bytes:
        """With the user's code itself, for a process that lacks their files."""
        modules = self._modules | self._imports
        names = {part.__module__ for part in self.parts} | set(modules)
        with loading.imported(modules):
            return pickling.dumps(item, names, self.home, self.name)

    def __reduce__(self) -> tuple[Any, ...]:
        """This is part of a pickled filter's format."""
        files = " or ".join(
            sorted({os.path.basename(self._renamed.get(f, f)) for f in self._files})
        )
        saved = self.name, files, self.pickled((self.kind, self._imports, self.parts))
        return restored, saved if type(self) is UsersCode else (*saved, type(self))


def name_of(code: Any) -> str:
    code = getattr(code, "func", code) if isinstance(code, partial) else code
    return code if isinstance(code, str) else getattr(code, "__name__", type(code).__name__)


def restored(name: str, files: str, pickled: bytes, form: type[UsersCode] = UsersCode) -> UsersCode:
    kind, imports, parts = pickling.loads(pickled)
    (code := object.__new__(form))._open(name, kind, {}, imports, parts)
    code._renamed = {file: files for file in code._files if file.startswith("<")}
    code.digest = code.source = ""  # only a sweep that has been loaded from its files needs them
    return code


def _sees_order(function: FunctionType) -> bool:
    """Whether it reshapes, which gives a view or a copy by that order, or asks for the order."""
    return any(_BY_ORDER.search(f"{c.co_names}{c.co_consts}") for c in codes(function.__code__))


def _source(kind: Any, functions: list[FunctionType]) -> str:
    """The class, and then its helpers. A notebook keeps only the source of functions."""
    texts: list[str] = []
    for item in list[Any]([kind, *functions]):
        with suppress(OSError, TypeError, SyntaxError, IndexError):
            if (text := inspect.getsource(item)) not in "".join(texts):
                texts.append(text)
    return "\n".join(texts)
