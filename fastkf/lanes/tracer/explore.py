"""Find every way through a step, and which of its object's numbers and arrays they change."""

import heapq
import itertools
import traceback
from collections import defaultdict, deque
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple, NoReturn

import numpy as np

from fastkf.lanes.tracer import errors
from fastkf.lanes.tracer.attributes import UNSEEN, Path, Survey, is_constant, same_number
from fastkf.lanes.tracer.blind_spots import Watch
from fastkf.lanes.tracer.codegen.optimise import optimise
from fastkf.lanes.tracer.errors import HiddenState, Reshapes, TooLarge, Untraceable
from fastkf.lanes.tracer.mirror import MAX_ITEMS, OUTSIDE, Mirror
from fastkf.lanes.tracer.operations.arrays import StandIn
from fastkf.lanes.tracer.operations.substitutes import Forbidden
from fastkf.lanes.tracer.recorder import MAX_STATEMENTS, Recorder, current, is_traced_code, refuse
from fastkf.lanes.tracer.statements import (
    EXIT,
    FLAGS,
    SIGNAL,
    STATE,
    WATCHED,
    Assign,
    Node,
    Place,
    Statement,
    Storage,
    operation,
)
from fastkf.lanes.tracer.values import (
    LARGEST,
    NUMBERS,
    NUMPYS,
    TYPES,
    Value,
    computed,
    copied,
    elementwise,
    is_numpys,
    kinds_of,
    shadow,
)

ARRAY = len(NUMBERS)
"""The kind of an array. That of a number is the place of its type in NUMBERS."""

_MAX_WAYS, _FEW_WAYS = 256, 16
_UNLIKE = "does not do the same each time that it is called"


class Hints(NamedTuple):
    """What is known of an object from its past, by path."""

    varying: frozenset[tuple[Path, int]] = frozenset()  # with each kind that it has had
    kept: frozenset[Path] = frozenset()  # taken as they are, even if varying or set aside
    aside: frozenset[Path] = frozenset()  # their shapes keep changing
    any_order: bool = False  # its code cannot tell in which order an array lies in memory

    @property
    def unseen(self) -> frozenset[Path]:
        return self.aside - self.kept


class TracedStep(NamedTuple):
    """A piece of state is named by its place in the survey, and a number's kind by (that,)."""

    body: Node
    constants: dict[Storage, np.ndarray]
    kinds: dict[int, set[int]]  # of each number and block that varies
    replaced: set[int]  # the arrays and containers in whose places some way puts others
    exits: list[Untraceable]  # the first has number 1
    ways: int  # that have been traced to the end


class SignalRows:
    """How a step reaches its row of each signal of its stage. They are numbered in order."""

    def read(self, number: int, size: int) -> Any:
        return StandIn(np.ones(size), Storage(SIGNAL, number, size))

    def flag(self, number: int) -> bool:
        return bool(StandIn(np.True_, Storage(FLAGS, number, 1)))

    def write(self, number: int, size: int, value: Any) -> None:
        """It stands even if the lane then leaves. One that is in doubt already writes NaN."""
        recorder, row = current.get(), self.read(number, size)
        if recorder.doubt and recorder.exact:
            doubt = StandIn(np.float64(1), recorder.doubt.storage)
            value = elementwise(row.shadow, partial(operation, "where"), doubt, np.nan, value)
        recorder.write(row.place, copied(value, row.shadow).place, row.shape)


Step = Callable[[Any, SignalRows], None]


class Learned(BaseException):
    """Something that was taken to be fixed is not, or the reverse, so the search starts again."""


class Explorer:
    """`step(object, signals)` is given copies of the surveyed object, one for each way.

    Numbers are fixed until they are seen to change. Arrays are stand-ins from the start, unless a
    way needs the values of one that nothing changes.
    """

    recorder: type[Recorder] = Recorder
    signals = SignalRows()

    def __init__(self, survey: Survey, step: Step, hints: Hints) -> None:
        self.survey, self._step, self._hints = survey, step, hints
        places, numbers = {path: at for at, path in enumerate(survey.paths)}, set(survey.numbers)
        self._kept = {places[path] for path in hints.kept if path in places}
        self.kinds: dict[int, set[int]] = defaultdict(set)
        for path, kind in hints.varying:
            at = places.get(path, -1)
            if at in (survey.blocks if kind == ARRAY else numbers) and at not in self._kept:
                self.kinds[at].add(kind)
        self._most_ways = _MAX_WAYS
        self._real = {at for at in survey.blocks if at in self._kept or not _fits(survey, at)}
        for at in self._real:
            self.kinds.pop(at, None)

    def trace(self) -> TracedStep:
        while True:
            self._exits: dict[Any, Untraceable] = {}
            self._constants: dict[Storage, np.ndarray] = {}
            self._replaced: set[int] = set()
            self._ways = 0
            try:
                with np.errstate(all="ignore"):
                    body = optimise(self._explore())
            except Learned:
                continue
            exits, written = list(self._exits.values()), {s.name for s in body.writes()}
            varying = {at: {ARRAY} for at in self.survey.blocks if at in written} | self.kinds
            steady = self.survey.blocks.keys() - varying.keys()
            if not (wanted := {at for e in exits if steady >= set(e.blame) for at in e.blame}):
                return TracedStep(body, self._constants, varying, self._replaced, exits, self._ways)
            self._real |= wanted

    def _explore(self) -> Node:
        """Ways with fewer unlikely turns come first, as those past the limits are left to Python.

        Where there are that many, most of them would be compiled in vain, so only a few are.
        """
        nodes: dict[tuple[bool, ...], Node] = {}
        pending: list[tuple[int, int, tuple[bool, ...], Any]] = [(0, 0, (), None)]
        ways, room = self._most_ways, MAX_STATEMENTS
        while pending:
            turns, depth, choices, parent = heapq.heappop(pending)
            way = self._record(choices) if ways > 0 < room else None
            if way and parent and way.stretches[:depth] != parent.stretches[:depth]:
                nodes[choices] = self._exit(HiddenState(_UNLIKE))
            elif not way:
                if self._most_ways > _FEW_WAYS:
                    self._most_ways = _FEW_WAYS
                    raise Learned
                limit = f"{_MAX_WAYS} ways through its branches, or {MAX_STATEMENTS:,} operations"
                nodes[choices] = self._exit(TooLarge(f"has more than {limit}"))
            else:
                ways, room = ways - 1, room - sum(map(len, way.stretches[depth:]))
                for k, test in list(enumerate(way.tests))[depth:]:
                    nodes[way.taken[:k]] = Node(tuple(way.stretches[k]), test)
                    other = (*way.taken[:k], not way.taken[k])
                    if isinstance(way.refusal, errors.BadIndex) and k == way.counting:
                        nodes[other] = self._exit(way.refusal)  # a larger index is no better
                    else:
                        heapq.heappush(pending, (turns + 1, k + 1, other, way))
                nodes[way.taken] = self._end(way)

        def tree(choices: tuple[bool, ...]) -> Node:
            if not (node := nodes[choices]).test:
                return node
            ways = tree((*choices, True)), tree((*choices, False))
            if all(way.leaves and len(way.statements) == 1 for way in ways):  # in vain to branch
                return Node((*_signalling(node.statements), *ways[0].statements), leaves=True)
            return node._replace(ways=ways)

        return tree(())

    def _exit(self, error: Untraceable, statements: Sequence[Statement] = ()) -> Node:
        number = self.recorder((), self._exits).number(error)
        leave = Assign(Place(EXIT, 0, ()), str(number), ())
        return Node((*_signalling(statements), leave), leaves=True)

    def _end(self, way: Recorder) -> Node:
        """A lane stops for a doubt of its own, or else if the way is being watched."""
        if way.refusal:
            return self._exit(way.refusal, way.stretches[-1])
        self._ways += 1
        watched = Place(WATCHED, self._ways, ())
        stop = operation("where", way.doubt, way.doubt, watched) if way.doubt else watched
        return Node((*way.stretches[-1], Assign(Place(EXIT, 0, ()), stop, ())))

    def _record(self, choices: tuple[bool, ...]) -> Recorder:
        recorder = self.recorder(choices, self._exits)
        token = current.set(recorder)
        try:
            with Watch() as watch:
                recorder.run(partial(self._take, watch))
        except Exception as error:
            recorder.refusal = _raised(error)
        finally:
            current.reset(token)
        for storage, values in recorder.constants.items():
            if self._constants.setdefault(storage, values).tobytes() != values.tobytes():
                recorder.stretches[0], recorder.refusal = [], HiddenState(_UNLIKE)
        return recorder

    def _take(self, watch: Watch) -> None:
        if len(self.survey.items) > MAX_ITEMS:
            refuse(f"holds more than {MAX_ITEMS:,} things", TooLarge)
        mirror = Mirror(self.survey, watch)
        before = Survey(mirror.root, self._hints.unseen)
        self.stand_in(before)
        self._step(mirror.root, self.signals)
        if current.get().refusal:  # which was caught
            return
        changed = [s.name for s in current.get().changed if s.name in self.survey.blocks]
        shared = (self.survey.memory(at) for at in changed)
        if any(np.may_share_memory(a, b) for a in shared for b in mirror.outside_arrays):
            refuse(OUTSIDE, HiddenState)
        if not mirror.outside_is_unchanged():
            refuse(OUTSIDE, HiddenState)
        moves = self.compare(before, Survey(mirror.root, self._hints.unseen))
        for old, new in [(old, copied(new, old.shadow)) for old, new in moves]:  # two may swap
            current.get().write(old.place, new.place, old.shape)

    def stand_in(self, copy: Survey) -> None:
        for at in copy.unseen:
            blame = (at,) if copy.paths[at] in self._hints.unseen else ()
            name = copy.name(at) + ", whose shape changes" * len(blame)
            copy.put(at, Forbidden(name, self.survey.items[at], blame))
        for at in copy.blocks:
            memory = copy.memory(at)
            if at in self._real:
                copy.rehouse(at, memory.copy())
            else:
                owner, storage = np.ones_like(memory), Storage(STATE, at, memory.size)
                copy.rehouse(at, owner, partial(StandIn, storage=storage, owner=owner))
        for at in sorted(self.kinds.keys() - copy.blocks.keys()):
            copy.put(at, _number(at, self.kinds[at]))

    def compare(self, before: Survey, after: Survey) -> list[tuple[Value, Any]]:
        """Each piece of state that has a new value, with that value."""
        if any(isinstance(x, Value) and x.place.storage in current.get().rows for x in after.items):
            refuse("keeps a row that it took by a varying index", HiddenState)
        if self._hints.any_order and (reordered := after.reordered(before.outline)):
            for at in reordered:
                after.put(at, copied(after.items[at], shadow(before.items[at])))
            after = Survey(after.items[0], self._hints.unseen)
        for at, pair in enumerate(zip(before.outline, after.outline, strict=False)):
            if pair[0] != pair[1] or (pair[0] is UNSEEN and _moved(before, after, at)):
                _refuse_change(before, at, _reshaping(before, after, at))
        moves: list[tuple[Value, Any]] = []
        for at in before.blocks:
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
        mutable = {*before.holders, *itertools.chain(*before.blocks.values())}
        mutable = {at for at in mutable if not isinstance(before.items[at], tuple)}
        self._replaced |= {at for at in mutable if _moved(before, after, at)}
        return moves

    def _kinds_after(self, at: int, old: Any, new: Any) -> set[int]:
        """One that takes a wider type, as 0 becomes 0.5, seldom goes back: it is a new form."""
        known = self.kinds.get(at) or kinds_of(old)
        if at in self._kept:
            _refuse_change(self.survey, at, "changes {}, whose value it needs")
        if min(kinds_of(new)) % NUMPYS > max(kind % NUMPYS for kind in known):
            _refuse_change(self.survey, at, "changes the type of {}")
        return known | kinds_of(new)


def _signalling(statements: Sequence[Statement]) -> Sequence[Statement]:
    """Those that matter before an exit: up to any write to a signal."""
    ends = [k + 1 for k, s in enumerate(statements) if any(w.role == SIGNAL for w in s.writes)]
    return statements[: max(ends, default=0)]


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


def _fits(survey: Survey, block: int) -> bool:
    """Whether a float64 can hold each of its entries."""
    memory = survey.memory(block)
    return memory.dtype in TYPES and (memory.dtype != int or abs(memory * 1.0).max() <= LARGEST)


def _flat(survey: Survey, block: int) -> Any:
    item, memory = survey.items[block], survey.memory(block)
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


def _raised(error: Exception) -> errors.Raises:
    frames = traceback.extract_tb(error.__traceback__)
    lines = [(f.filename, f.lineno or 0) for f in frames if is_traced_code(f.filename)]
    kind = errors.BadIndex if isinstance(error, IndexError) else errors.Raises
    return kind(f"can raise {type(error).__name__} ({error})", lines[-1] if lines else None)
