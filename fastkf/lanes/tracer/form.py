"""A step that is traced for objects of one form, and how their state goes into a lane and out."""

import hashlib
import itertools
import re
from collections import deque
from collections.abc import Iterator
from functools import cached_property
from typing import Any

import numpy as np

from fastkf.lanes.tracer.attributes import Path, Survey, same_number
from fastkf.lanes.tracer.changes import ARRAY, Changes, Hints
from fastkf.lanes.tracer.errors import Doubtful, Untraceable
from fastkf.lanes.tracer.explore import Explorer, Step
from fastkf.lanes.tracer.queues import candidates
from fastkf.lanes.tracer.queues.base import Queue
from fastkf.lanes.tracer.statements import STATE, Storage
from fastkf.lanes.tracer.values import LARGEST, NUMBERS, NUMPYS

Values = dict[int, Any]
"""By place in a survey: numbers of their own types, and the flat memory of regions."""

_FLOAT = np.dtype(float)


class Form:
    """An object has this form if it has the outline and the fixed values of the surveyed one.

    In a lane, the rest is one `vector`: first what changes without a flag, and then what changes.
    """

    def __init__(self, survey: Survey, step: Step, hints: Hints) -> None:
        self.hints, self.outline, self.paths = hints, survey.outline, survey.paths
        self.step = traced = Explorer(Changes(survey, hints), step).run()
        self.queues, self._candidates = traced.queues, candidates(survey)
        self.lists = [queue.at for queue in self.queues if type(survey.items[queue.at]) is list]
        self.lengths = lengths(survey)
        self.fixed = {at: value for at, value in _values(survey) if at not in traced.kinds}
        self.fixed |= {
            at: self.fixed[at].copy() for at in self.fixed.keys() & survey.regions.keys()
        }
        body, size = traced.body, {at: np.size(value) for at, value in _values(survey)}
        held = [
            *traced.kinds,
            *(s.name for s in body.called() if s.role == STATE and s.name in size),
        ]
        state = {Storage(STATE, at, size[at]) for at in held}
        state |= {Storage(STATE, (at,), 1) for at, kinds in traced.kinds.items() if len(kinds) > 1}
        state |= {storage for queue in self.queues for storage in (queue.rows, queue.counts)}
        wound_back = state - {queue.rows for queue in self.queues}
        written, unflagged = (way.writes() & wound_back for way in (body, body.without_flags()))
        order = {s: (s not in unflagged, s not in written, str(s.name)) for s in state}
        self.state = tuple(sorted(state, key=order.__getitem__))
        self.changing = [sum(s.size for s in some) for some in (unflagged, written)]
        """How much of a vector can change without a flag, and with one."""
        ends = [0, *itertools.accumulate(storage.size for storage in self.state)]
        self._at = {s.name: slice(*ends[k : k + 2]) for k, s in enumerate(self.state)}
        self.size, self._sizes = ends[-1], size
        self._written = [at for at in size if Storage(STATE, at, size[at]) in written]
        self._read = [self._at[storage.name] for storage in body.reads() & state]
        self._replaced = {k for k, some in survey.regions.items() if traced.replaced & set(some)}
        self._types = {at: self.outline[at][0] for at in survey.regions}
        pieces = [(at, place) for at, place in self._at.items() if isinstance(at, int)]
        self._floats = [piece for piece in pieces if self._types.get(piece[0]) is _FLOAT]
        self._others = [piece for piece in pieces if self._types.get(piece[0]) is not _FLOAT]
        self.names = names(survey)
        self.start = self.vector(survey)
        self.constants = traced.constants | {
            storage: self.fixed[storage.name].astype(float)
            for storage in body.reads() - state
            if storage.role == STATE
        }

    @property
    def obstacles(self) -> list[Untraceable]:
        """The ways that are left to Python."""
        return [exit for exit in self.step.exits if not isinstance(exit, Doubtful)]

    @cached_property
    def signature(self) -> str:
        """What tells it from a trial's other forms, in any process."""
        outline = re.sub(
            r"<code object .*?line \d+>|<(class|enum|module) .*?>| at 0x\w+", "", repr(self.outline)
        )
        kept = [value for at, value in self.fixed.items() if self.paths[at] in self.hints.kept]
        return hashlib.sha256(ascii([outline, kept]).encode()).hexdigest()[:16]

    def survey(self, root: Any) -> Survey:
        return Survey(root, self.hints.aside)

    def vector(self, survey: Survey) -> np.ndarray | None:
        """Of an object with this outline. None if the lanes cannot hold one of its values."""
        vector = np.zeros(self.size)
        for at, place in self._floats:
            vector[place] = survey.memory(at)
        for at, place in self._others:
            value = survey.memory(at) if at in self._types else survey.items[at]
            if not self._set(vector, at, place, value):
                return None
        self.load_queues(vector, survey)
        return vector

    def has_queues_of(self, survey: Survey) -> bool:
        return not self.queues or candidates(survey) == self._candidates

    def load_queues(self, vector: np.ndarray, survey: Survey) -> None:
        for queue in self.queues:
            rows, counts = self._queued(vector, queue)
            counts[:] = 0
            queue.load(survey.items[queue.at], rows, counts)

    def store_queues(self, vector: np.ndarray, survey: Survey) -> None:
        for queue in self.queues:
            queue.store(survey.items[queue.at], *self._queued(vector, queue))

    def _queued(self, vector: np.ndarray, queue: Queue) -> tuple[np.ndarray, np.ndarray]:
        return vector[self._at[queue.rows.name]], vector[self._at[queue.counts.name]]

    def _set(self, vector: np.ndarray, at: int, place: slice, value: Any) -> bool:
        if at in self._types:
            vector[place] = value
            return self._types[at].kind != "i" or abs(vector[place]).max() <= LARGEST
        kind, kinds = NUMBERS.index(type(value)), self.step.kinds[at]
        if kind not in kinds or (NUMBERS[kind % NUMPYS] is int and abs(int(value)) > LARGEST):
            return False
        vector[place.start] = value
        if len(kinds) > 1:
            vector[self._at[at,]] = kind
        return True

    def fit(self, survey: Survey) -> np.ndarray | None:
        """Its vector, if the object has this form."""
        if survey.outline != self.outline or not self.has_queues_of(survey):
            return None
        for at, value in self.fixed.items():
            now = survey.memory(at) if at in self._types else survey.items[at]
            if now is not value and not same(value, now):
                return None
        if survey.unseen and self.step.replaced and survey.unseen_holds(self.step.replaced):
            return None  # it would not follow what becomes of them in the lanes
        return self.vector(survey)

    def put_in_order(self, survey: Survey) -> None:
        """Lay its arrays out as this form has them, if nothing can tell."""
        if self.hints.any_order and survey.outline != self.outline:
            reordered = [at for at in survey.reordered(self.outline) if at in self._types]
            if not (survey.unseen and survey.unseen_holds(reordered)):
                for at in reordered:
                    survey.relay(at, self.outline[at], self._sizes[at])

    def reads_alike(self, first: np.ndarray, second: np.ndarray) -> bool:
        """Whether two vectors agree in all that the traced ways read."""
        return all(first[place].tobytes() == second[place].tobytes() for place in self._read)

    def values(self, vector: np.ndarray) -> Values:
        """All that the traced ways change."""
        found: Values = {}
        for at in self._written:
            if at in self._types:
                found[at] = vector[self._at[at]].astype(self._types[at])
            else:
                kinds = self.step.kinds[at]
                kind = int(vector[self._at[at,].start]) if len(kinds) > 1 else min(kinds)
                found[at] = NUMBERS[kind](vector[self._at[at].start])
        return found

    def write(self, vector: np.ndarray, survey: Survey) -> None:
        """Into the object as the lane came from it. An array that the ways replace is made anew."""
        self.store_queues(vector, survey)
        for at, value in self.values(vector).items():
            if at in self._replaced:
                survey.rehouse(at, value)
            elif at in self._types:
                survey.memory(at)[...] = value
            else:
                survey.put(at, value)

    def named(self, vector: np.ndarray) -> dict[str, Any]:
        return {self.names[at]: value for at, value in self.values(vector).items()}

    def from_named(self, named: dict[str, Any]) -> np.ndarray | None:
        """None if they are not what `named` gives here, as after a change to the tracer."""
        if self.start is None or named.keys() != {self.names[at] for at in self._written}:
            return None
        vector = self.start.copy()
        fits = (self._set(vector, at, self._at[at], named[self.names[at]]) for at in self._written)
        return vector if all(fits) else None


def _values(survey: Survey) -> Iterator[tuple[int, Any]]:
    yield from ((at, survey.items[at]) for at in survey.numbers)
    yield from ((at, survey.memory(at)) for at in survey.regions)


def same(first: Any, second: Any) -> bool:
    """Of two numbers or arrays."""
    if isinstance(first, np.ndarray) and isinstance(second, np.ndarray):
        return first.dtype == second.dtype and first.tobytes() == second.tobytes()
    return same_number(first, second)


def names(survey: Survey) -> dict[int, str]:
    """Of its numbers and regions. They are stored, and are the same in every process."""
    found: dict[str, int] = {}
    for at, _ in _values(survey):
        name = stored_name(survey.paths[at])
        while name in found:
            name += "'"
        found[name] = at
    return {at: name for name, at in found.items()}


def stored_name(path: Path) -> str:
    return ".".join(str(k) if isinstance(k, str | int | float) else type(k).__name__ for k in path)


def assign(survey: Survey, named: dict[str, Any]) -> None:
    """Give a new object what `Form.named` had of another."""
    places = {name: at for at, name in names(survey).items()}
    for name, value in named.items():
        if isinstance(value, np.ndarray):
            survey.rehouse(places[name], value.copy())
        else:
            survey.put(places[name], value)


def lengths(survey: Survey) -> dict[Path, Any]:
    """Of its containers, and the shapes of its arrays."""
    return {
        path: item.shape if isinstance(item, np.ndarray) else len(item)
        for path, item in zip(survey.paths, survey.items, strict=True)
        if isinstance(item, list | tuple | deque | dict | np.ndarray)
    }


def grown(before: Survey, after: Survey) -> set[Path]:
    """The lists that hold more than they did."""
    now, then = (_list_lengths(survey) for survey in (after, before))
    return {path for path in now.keys() & then.keys() if now[path] > then[path]}


def _list_lengths(survey: Survey) -> dict[Path, int]:
    entries = zip(survey.paths, survey.outline, strict=True)
    return {k: len(x) for k, x in entries if type(x) is tuple and str(x[0]) == "list"}


def identity(survey: Survey, hints: Hints) -> Any:
    """Equal for objects that give the same form."""
    varying = {path for path, _ in hints.varying} - hints.kept
    fixed = (value for at, value in _values(survey) if survey.paths[at] not in varying)
    values = [x.tobytes() if isinstance(x, np.ndarray) else (type(x), repr(x)) for x in fixed]
    return hints, candidates(survey), *survey.outline, *values


def differing(first: Survey, second: Survey) -> set[tuple[Path, int]]:
    """As `Hints.varying`: the values in which two objects of one outline differ."""
    return {
        (first.paths[at], ARRAY if at in first.regions else NUMBERS.index(type(value)))
        for (at, ours), (_, theirs) in zip(_values(first), _values(second), strict=True)
        if not same(ours, theirs)
        for value in (ours, theirs)
    }


def varying(earlier: Form, survey: Survey) -> frozenset[tuple[Path, int]]:
    """All that did vary in an earlier form, or that is not as it was then."""
    fixed = {earlier.paths[at]: value for at, value in earlier.fixed.items()}
    kinds = {earlier.paths[at]: its for at, its in earlier.step.kinds.items()}
    found = set()
    for at, value in _values(survey):
        if (path := survey.paths[at]) not in fixed or not same(fixed[path], value):
            kind = ARRAY if at in survey.regions else NUMBERS.index(type(value))
            wider = (k for k in kinds.get(path, ()) if k % NUMPYS >= kind % NUMPYS)
            found |= {(path, kind), *((path, k) for k in wider if ARRAY not in (k, kind))}
    return frozenset(found)
