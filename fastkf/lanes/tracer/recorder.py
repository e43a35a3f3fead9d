"""The statements of one way through a step, as the stand-ins make them."""

import math
import os
import sys
from collections import Counter
from collections.abc import Callable, Iterator
from contextvars import ContextVar
from types import FrameType
from typing import Any, NoReturn

import numpy as np

from fastkf.lanes.tracer.errors import DependsOnData, TooLarge, Unsupported, Untraceable
from fastkf.lanes.tracer.statements import (
    CONSTANT,
    FLAGS,
    SIGNAL,
    STATE,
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


def failure(kind: type[Untraceable], reason: str, blame: tuple[int, ...] = ()) -> Untraceable:
    """At the line of the step that is running."""
    frame = next(traced_frames(), None) if current.get(None) else None
    return kind(reason, frame and (frame.f_code.co_filename, frame.f_lineno), blame)


def refuse(
    reason: str, kind: type[Untraceable] = Unsupported, blame: tuple[int, ...] = ()
) -> NoReturn:
    """Give up on this way."""
    error = failure(kind, reason, blame)
    if recorder := current.get(None):
        recorder.refusal = recorder.refusal or error
    raise error


class Recorder:
    """Takes the `choices` at the first branches, and the likely one at any later ones.

    `exits` is shared by all the ways, and numbers the reasons for which a lane may leave.
    """

    exact = True  # about the types of numbers, and about where Python raises

    def __init__(self, choices: tuple[bool, ...], exits: dict[Any, Untraceable]) -> None:
        self.taken: tuple[bool, ...] = ()
        self.stretches: list[list[Statement]] = [[]]  # between branches
        self.tests: list[Place] = []
        self.constants: dict[Storage, np.ndarray] = {}
        self.changed: set[Storage] = set()  # in place
        self.rows: dict[Storage, tuple[Storage, Callable[[], None]]] = {}
        """Copies of rows that were picked by a varying index, each with the storage that it is
        from, and what puts it back there."""
        self.scales: dict[Storage, float] = {}  # NumPy's strides in each of those, over its own
        self._stale: set[Storage] = set()  # those that may no longer be what that has
        self.doubt: Place | None = None  # 0, or the number of an exit
        self.unlikely: set[Storage] = set()  # tests that seldom hold
        self.refusal: Untraceable | None = None
        self.escaped = False  # whether a stand-in was wanted as a real number or array
        self._choices, self._exits, self._made = choices, exits, 0
        self._versions: Counter[Storage] = Counter()
        self._origins: dict[tuple[Storage, int], Any] = {}  # of whole copies
        self._known: dict[Any, Any] = {}

    def run(self, step: Callable[[], None]) -> None:
        """Raises only for an exception of the step's own."""
        try:
            step()
        except Untraceable as error:
            self.refusal = self.refusal or error
        except Exception:
            if not self.refusal:  # which a library may have turned into another error
                raise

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
        if self._stale:
            self._require_current(statement.reads)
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
        if math.prod(shape):
            self._require_current({storage := target.storage})
            self.add(Assign(target, value, shape))
            self.change(storage)
            if row := self.rows.pop(storage, None):
                row[1]()
                self.rows[storage] = row

    def change(self, storage: Storage) -> None:
        self.changed.add(storage)
        sources = {storage}
        for row, (source, _) in self.rows.items():  # a row of a row comes later
            if source in sources:
                sources.add(row)
                self._stale.add(row)

    def _require_current(self, storages: set[Storage]) -> None:
        if storages & self._stale:
            refuse("uses a row, taken by a varying index, of an array that it has since changed")

    def branch(self, test: Place, likely: bool = True) -> bool:
        self._require_current({test.storage})
        if (key := self._meaning(test)) not in self._known:
            depth = len(self.taken)
            if depth > 40:
                refuse("has a loop whose length depends on the data", DependsOnData)
            choice = self._choices[depth] if depth < len(self._choices) else likely
            self._known[key] = choice
            self.taken += (choice,)
            self.tests.append(test)
            self.stretches.append([])
        return self._known[key]

    def number(self, exit: Untraceable) -> int:
        key = type(exit), exit.reason, exit.line, exit.blame
        self._exits.setdefault(key, exit)
        return list(self._exits).index(key) + 1

    def sources(self, storages: set[Storage]) -> tuple[int, ...]:
        """The pieces of state that they come of, if they come of nothing else that varies."""
        for statement in (s for stretch in self.stretches[::-1] for s in stretch[::-1]):
            if storages & statement.writes:
                storages = storages | statement.reads
        if any(storage.role in (SIGNAL, FLAGS) for storage in storages):
            return ()
        return tuple(sorted(s.name for s in storages if s.role == STATE and type(s.name) is int))

    def _version(self, storage: Storage) -> tuple[Storage, int]:
        return storage, self._versions[storage]

    def _meaning(self, value: Expression) -> Expression:
        return replaced(value, lambda place: place._replace(storage=self.origin(place.storage)))
