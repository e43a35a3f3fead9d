"""The statements of one way through a step, as the stand-ins make them."""

import dis
import math
import os
import sys
from collections import Counter
from collections.abc import Iterator
from contextvars import ContextVar
from types import CodeType, FrameType
from typing import Any, NoReturn

import numpy as np

from fastkf.lanes.tracer.errors import DependsOnData, TooLarge, Unsupported, Untraceable
from fastkf.lanes.tracer.statements import (
    CONSTANT,
    TEMPORARY,
    Assign,
    Expression,
    Place,
    Statement,
    Storage,
    replaced,
)

MAX_STATEMENTS = 8000
_HERE = os.path.dirname(__file__)
_NUMPY = os.path.dirname(np.__file__)

current: ContextVar["Recorder"] = ContextVar("recorder")


def is_traced_code(file: str) -> bool:
    return not file.startswith((_HERE, _NUMPY))


def traced_frames() -> Iterator[FrameType]:
    """Innermost first."""
    frame: FrameType | None = sys._getframe(1)
    while frame and frame.f_code is not Recorder.run.__code__:
        if is_traced_code(frame.f_code.co_filename):
            yield frame
        frame = frame.f_back


def _is_caught(code: CodeType, offset: int) -> bool:
    """Whether a `try` or `with` would see an exception from there. From Python 3.12 comprehensions
    and generators have handlers too, which only pass it on.
    """
    entries = dis.Bytecode(code).exception_entries  # type: ignore[attr-defined]
    while entry := next((e for e in entries if e.start <= offset < e.end), None):
        if dis.opname[code.co_code[offset := entry.target]] == "PUSH_EXC_INFO":
            return True
    return False


def refuse(reason: str, kind: type[Untraceable] = Unsupported) -> NoReturn:
    """Give up on the step, at the line of it that is running."""
    recorder = current.get(None)
    frame = next(traced_frames(), None) if recorder and recorder.running else None
    error = kind(reason, frame and (frame.f_code.co_filename, frame.f_lineno))
    if recorder:
        recorder.refusal = recorder.refusal or error
    raise error


class Recorder:
    """Takes the `choices` at the first branches, and True at any later ones."""

    def __init__(self, choices: tuple[bool, ...]) -> None:
        self.taken: tuple[bool, ...] = ()
        self.stretches: list[list[Statement]] = [[]]  # between branches
        self.tests: list[Place] = []
        self.constants: dict[Storage, np.ndarray] = {}
        self.changed: set[Storage] = set()  # in place
        self.frozen: set[Storage] = set()  # which must not be, from now on
        self.habits: set[str] = set()  # each is harmless, but `explore` refuses some pairs
        self.fault: Any = None  # 0, or NaN once Python would have raised
        self.refusal: Untraceable | None = None
        self.running = False
        self._choices, self._made = choices, 0
        self._versions: Counter[Storage] = Counter()
        self._origins: dict[tuple[Storage, int], Any] = {}  # of whole copies
        self._known: dict[Any, Any] = {}

    def run(self, step: Any) -> Any:
        self.running = True
        try:
            return step()
        finally:
            self.running = False
            if self.refusal:  # even if it was caught
                raise self.refusal

    def temporary(self, size: int) -> Storage:
        self._made += 1
        return Storage(TEMPORARY, (self.taken, self._made), size)

    def constant(self, values: np.ndarray) -> Storage:
        """A run-time value. Two that are equal by chance stay apart, so the code is the same."""
        frame = next(traced_frames(), None)
        key = frame and (frame.f_code, frame.f_lineno), values.tobytes()
        if key not in self._known:
            self._known[key] = storage = self.temporary(values.size)._replace(role=CONSTANT)
            self.constants[storage] = values.ravel()
        return self._known[key]

    def add(self, statement: Statement) -> None:
        if "raise" in np.geterr().values():
            refuse("turns floating-point warnings into exceptions")
        self.stretches[-1].append(statement)
        self._versions.update(statement.writes)
        if len(self.stretches[-1]) > MAX_STATEMENTS:
            refuse(f"unrolls to more than {MAX_STATEMENTS:,} operations", TooLarge)

    def define(self, statement: Assign) -> None:
        """Fill a new storage, from an earlier one if that already holds the same."""
        target, value, shape = statement.target, statement.value, statement.shape
        source: Storage | None
        whole = isinstance(value, Place) and value[1:] == target[1:] and not statement.fold
        if whole and isinstance(value, Place) and value.storage.size == target.storage.size:
            source = value.storage
        else:
            key = self._meaning(value), target[1:], statement[2:]
            if not (source := self.recall(key)):
                self.add(statement)
                self.remember(key, target.storage)
                return
        shape = shape[: len(shape) - statement.inner]
        target = target._replace(strides=target.strides[: len(shape)])
        self.copy(Assign(target, target._replace(storage=source), shape), source)

    def copy(self, statement: Assign, source: Storage) -> None:
        self.add(statement)
        self._origins[self._version(statement.target.storage)] = self.origin(source)

    def remember(self, key: Any, storage: Storage) -> None:
        self._known[key] = self._version(storage)

    def recall(self, key: Any) -> Storage | None:
        found = self._known.get(key)
        return found[0] if found and found == self._version(found[0]) else None

    def origin(self, storage: Storage) -> Any:
        """Equal for storages that are known to hold the same."""
        return self._origins.get(self._version(storage), self._version(storage))

    def write(self, target: Place, value: Expression, shape: tuple[int, ...]) -> None:
        """In place. `value` must not overlap the target."""
        self.change(target.storage)
        if math.prod(shape):
            self.add(Assign(target, value, shape))

    def change(self, storage: Storage) -> None:
        if storage in self.frozen:
            refuse("writes to an array after taking a row of it by a varying index", DependsOnData)
        self.changed.add(storage)

    def branch(self, test: Place) -> bool:
        if (key := self._meaning(test)) not in self._known:
            depth = len(self.taken)
            if depth > 40:
                refuse("has a loop whose length depends on the data", DependsOnData)
            self._known[key] = choice = self._choices[depth] if depth < len(self._choices) else True
            self.taken += (choice,)
            self.tests.append(test)
            self.stretches.append([])
        return self._known[key]

    def require_uncaught(self) -> None:
        """Before something that Python might raise on, where a lane can only give up."""
        for frame in traced_frames():
            if _is_caught(frame.f_code, frame.f_lasti):
                refuse("might catch an exception")

    def _version(self, storage: Storage) -> tuple[Storage, int]:
        return storage, self._versions[storage]

    def _meaning(self, value: Expression) -> Expression:
        return replaced(value, lambda place: place._replace(storage=self.origin(place.storage)))
