"""What the ways through a step change in its object, found by comparing it before and after."""

import itertools
from collections import defaultdict, deque
from functools import partial
from typing import Any, NamedTuple, NoReturn

import numpy as np

from fastkf.lanes.tracer.attributes import UNSEEN, Path, Survey, is_constant, owner_of, same_number
from fastkf.lanes.tracer.errors import HiddenState, Learned, Reshapes, Untraceable
from fastkf.lanes.tracer.mirror import Mirror
from fastkf.lanes.tracer.operations.arrays import StandIn
from fastkf.lanes.tracer.operations.forbidden import Forbidden
from fastkf.lanes.tracer.queues import queues_of
from fastkf.lanes.tracer.recorder import current, refuse
from fastkf.lanes.tracer.statements import (
    STATE,
    Node,
    Storage,
    operation,
)
from fastkf.lanes.tracer.values import (
    NUMBERS,
    NUMPYS,
    Value,
    computed,
    copied,
    elementwise,
    fits,
    is_numpys,
    kinds_of,
    shadow,
)

ARRAY = len(NUMBERS)
"""The kind of an array. That of a number is the place of its type in NUMBERS."""


class Hints(NamedTuple):
    """What is known of an object from its past, by path."""

    varying: frozenset[tuple[Path, int]] = frozenset()  # with each kind that it has had
    kept: frozenset[Path] = frozenset()  # taken as they are, even if varying
    aside: frozenset[Path] = frozenset()  # not looked into, as their shapes keep changing
    any_order: bool = False  # its code cannot tell in which order an array lies in memory


class Changes:
    """Of a surveyed object. Numbers are fixed until they are seen to change. Arrays are stand-ins
    from the start, unless a way needs the values of one that nothing changes.
    """

    def __init__(self, survey: Survey, hints: Hints) -> None:
        self.survey, self.hints = survey, hints
        self.replaced: set[int] = set()
        self.queues = queues_of(survey, hints.any_order)
        places, numbers = {path: at for at, path in enumerate(survey.paths)}, set(survey.numbers)
        self._kept = {places[path] for path in hints.kept if path in places}
        self.kinds: dict[int, set[int]] = defaultdict(set)
        for path, kind in hints.varying:
            at = places.get(path, -1)
            if at in (survey.regions if kind == ARRAY else numbers) and at not in self._kept:
                self.kinds[at].add(kind)
        self._real = {
            at for at in survey.regions if at in self._kept or not fits(survey.memory(at))
        }
        for at in self._real:
            self.kinds.pop(at, None)

    def varying(self, body: Node, exits: list[Untraceable]) -> dict[int, set[int]]:
        """The kinds of each number and region that does, once all the ways are known."""
        written = {storage.name for storage in body.writes() if storage.role == STATE}
        found = {at: {ARRAY} for at in self.survey.regions if at in written} | self.kinds
        steady = self.survey.regions.keys() - found.keys()
        if wanted := {at for exit in exits if steady >= set(exit.blame) for at in exit.blame}:
            self._real |= wanted
            raise Learned
        return found

    def stand_in(self, mirror: Mirror) -> Survey:
        """Of the mirror's object, with stand-ins in the places of all that may vary."""
        copy, real = Survey(mirror.root, self.hints.aside), self.survey.items
        for at in copy.unseen:
            blame = (at,) if copy.paths[at] in self.hints.aside else ()
            copy.put(at, Forbidden(copy.name(at), real[at], blame))
        self.queues = [queue for queue in self.queues if not mirror.is_reached(real[queue.at])]
        for queue in self.queues:
            found = queue.stand_in(copy.name(queue.at), real[queue.at])
            for at in queue.places:
                copy.put(at, found)
        for at in copy.regions:
            memory = copy.memory(at)
            if at in self._real:
                copy.rehouse(at, memory.copy())
            else:
                owner, storage = np.ones_like(memory), Storage(STATE, at, memory.size)
                copy.rehouse(at, owner, partial(StandIn, storage=storage, owner=owner))
        for at in sorted(self.kinds.keys() - copy.regions.keys()):
            copy.put(at, _number(at, self.kinds[at]))
        return copy

    def compare(self, before: Survey, after: Survey) -> list[tuple[Value, Any]]:
        """Each piece of state that has a new value, with that value."""
        if any(isinstance(x, Value) and x.place.storage in current.get().rows for x in after.items):
            refuse("keeps a row that it took by a varying index", HiddenState)
        if self.hints.any_order and (reordered := after.reordered(before.outline)):
            for at in reordered:
                after.put(at, copied(after.items[at], shadow(before.items[at])))
            after = Survey(after.items[0], self.hints.aside)
        for at, pair in enumerate(zip(before.outline, after.outline, strict=False)):
            swapped = pair[0] is UNSEEN and _moved(before, after, at)
            if pair[0] != pair[1] or swapped:
                _refuse_change(before, at, _reshaping(before, after, at))
        arrays = (x for x in after.items if isinstance(x, Value) and x.is_array)
        held: set[Any] = {*current.get().rows, *(x.place.storage for x in arrays)}
        held |= {id(owner_of(x) if type(x) is np.ndarray else x) for x in after.items}
        for queue in self.queues:
            queue.finish(before.items[queue.at], held)
        moves: list[tuple[Value, Any]] = []
        for at in before.regions:
            old, new = _flat(before, at), _flat(after, at)
            if at in self._real:
                if isinstance(new, Value) or new.tobytes() != self.survey.memory(at).tobytes():
                    _refuse_change(before, at, "changes {}, whose values it needs")
            elif not isinstance(new, Value) or new.place != old.place:
                moves.append((old, new))
        changed = {
            at: (old, new)
            for at in before.numbers
            if (old := before.items[at]) is not (new := after.items[at])
            if at in self.kinds or not same_number(old, new)
        }
        kinds = {at: self._kinds_after(at, *pair) for at, pair in changed.items()}
        if any(found != self.kinds.get(at) for at, found in kinds.items()):
            self.kinds |= kinds
            raise Learned
        for at, pair in changed.items():
            moves += _moves(at, pair[1]) if len(kinds[at]) > 1 else [pair]
        mutable = {*before.holders, *itertools.chain(*before.regions.values())}
        mutable = {at for at in mutable if not isinstance(before.items[at], tuple)}
        self.replaced |= {at for at in mutable if _moved(before, after, at)}
        return moves

    def _kinds_after(self, at: int, old: Any, new: Any) -> set[int]:
        """One that takes a wider type, as 0 becomes 0.5, seldom goes back: it is a new form."""
        known = self.kinds.get(at) or kinds_of(old)
        if at in self._kept:
            _refuse_change(self.survey, at, "changes {}, whose value it needs")
        if min(kinds_of(new)) % NUMPYS > max(kind % NUMPYS for kind in known):
            _refuse_change(self.survey, at, "changes the type of {}")
        return known | kinds_of(new)


def _moves(at: int, new: Any) -> list[tuple[Value, Any]]:
    """Of a number that has several kinds, and of its kind."""
    kind = operation("where", is_numpys(new), str(NUMPYS), "0")
    kind = operation("add", kind, str(min(kinds_of(new)) % NUMPYS))
    state = (StandIn(np.float64(1), Storage(STATE, name, 1)) for name in (at, (at,)))
    return list(zip(state, (new, computed(np.float64(1), kind)), strict=True))


def _number(at: int, kinds: set[int]) -> Value:
    """Each type is a way of its own, but whether it is Python's or NumPy's is left open."""
    kind: Any = StandIn(np.float64(1), Storage(STATE, (at,), 1))
    *others, last = sorted({k % NUMPYS for k in kinds}, reverse=True)
    chosen = next((k for k in others if kind % NUMPYS == k), last)
    left = sorted(k for k in kinds if k % NUMPYS == chosen)
    number = StandIn(NUMBERS[left[0]](1), Storage(STATE, at, 1))
    if len(left) > 1:
        number.numpys = elementwise(np.True_, partial(operation, "greater_equal"), kind, NUMPYS)
    return number


def _flat(survey: Survey, region: int) -> Any:
    item, memory = survey.items[region], survey.memory(region)
    return StandIn(memory, item.place.storage, item.owner) if isinstance(item, Value) else memory


def _moved(before: Survey, after: Survey, at: int) -> bool:
    return before.items[at] is not after.items[at]


def _refuse_change(survey: Survey, at: int, reason: str) -> NoReturn:
    error = Reshapes(reason.replace("{}", survey.name(at)))
    error.attribute = next((key for key in survey.paths[at][::-1] if isinstance(key, str)), "")
    raise error


def _reshaping(before: Survey, after: Survey, at: int) -> str:
    """What a step has done to the first item whose outline it changed."""
    old, new = (survey.items[at] for survey in (before, after))
    growing = isinstance(old, list | deque) and type(old) is type(new)
    if growing and len(after.outline[at]) > len(before.outline[at]):
        return "makes {} longer"
    if is_constant(old) and is_constant(new):
        return "changes {}, which is not a number"
    inner = (k for k, holder in enumerate(after.holders) if k and holder == at)
    known = set(before.paths)
    added = [k for k in inner if after.paths[k] not in known]
    if added and type(old) is type(new):
        return f"adds {after.name(added[0])}"
    return "changes the type or shape of {}, or what it shares memory with"
