"""Find every way through a step, and make one tree of them."""

import heapq
import traceback
from collections.abc import Callable, Sequence
from functools import partial, reduce
from typing import Any, NamedTuple

import numpy as np

from fastkf.lanes.tracer import errors
from fastkf.lanes.tracer.attributes import Survey
from fastkf.lanes.tracer.blind_spots import Watch
from fastkf.lanes.tracer.changes import Changes
from fastkf.lanes.tracer.codegen.optimise import optimise
from fastkf.lanes.tracer.errors import HiddenState, Learned, TooLarge, Untraceable
from fastkf.lanes.tracer.mirror import MAX_ITEMS, OUTSIDE, Mirror
from fastkf.lanes.tracer.operations.arrays import StandIn
from fastkf.lanes.tracer.queues.base import Queue
from fastkf.lanes.tracer.recorder import MAX_STATEMENTS, Recorder, current, is_traced_code, refuse
from fastkf.lanes.tracer.statements import (
    EXIT,
    FLAGS,
    SIGNAL,
    STATE,
    TEMPORARY,
    WATCHED,
    Assign,
    Node,
    Place,
    Statement,
    Storage,
    operation,
)
from fastkf.lanes.tracer.values import (
    copied,
    elementwise,
)

_MAX_WAYS, _FEW_WAYS = 256, 16
_MIRRORING, _RECORDING, _COMPILING = 40, 3, 100  # the effort for a way, and for a statement
_UNLIKE = "does not do the same each time that it is called"


class TracedStep(NamedTuple):
    """A piece of state is named by its place in the survey, and a number's kind by (that,)."""

    body: Node
    constants: dict[Storage, np.ndarray]
    kinds: dict[int, set[int]]  # of each number and region that varies
    replaced: set[int]  # the arrays and containers in whose places some way puts others
    queues: list[Queue]  # that some way uses
    exits: list[Untraceable]  # the first has number 1
    ways: int  # that have been traced to the end
    effort: int  # roughly the steps of Python that take as long as tracing and compiling it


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


class Explorer:
    """`step(object, signals)` is given copies of the surveyed object, one for each way."""

    recorder: type[Recorder] = Recorder
    signals = SignalRows()

    def __init__(self, changes: Changes, step: Step) -> None:
        self.changes, self._step, self._most_ways = changes, step, _MAX_WAYS
        self._effort, self._lifted = 0, False

    def run(self) -> TracedStep:
        changes = self.changes
        while True:
            self._exits: dict[Any, Untraceable] = {}
            self._constants: dict[Storage, np.ndarray] = {}
            self._ways, changes.replaced = 0, set()
            try:
                with np.errstate(all="ignore"):
                    body = self._explore()
                queues = [queue for queue in changes.queues if queue.counts in body.reads()]
                body, exits = optimise(self._waiting(body, queues)), list(self._exits.values())
                kinds = changes.varying(body, exits)
            except Learned:
                continue
            self._effort += _COMPILING * len(list(body.all_statements()))
            found = self._constants, kinds, changes.replaced, queues
            return TracedStep(body, *found, exits, self._ways, self._effort)

    def _waiting(self, body: Node, queues: list[Queue]) -> Node:
        """A lane that begins a step with a short queue waits, whatever else it finds."""
        if not queues:
            return body
        short = Place(Storage(TEMPORARY, ((), "short"), 1), 0, ())
        test = reduce(partial(operation, "logical_or"), (queue.is_short() for queue in queues))
        number = str(self.recorder((), self._exits).number(errors.Waits("waits for a queue")))

        def ended(node: Node) -> Node:
            if node.ways:
                return node._replace(ways=tuple(map(ended, node.ways)))
            last: Any = node.statements[-1]
            stop = last._replace(value=operation("where", short, number, last.value))
            return node._replace(statements=(*node.statements[:-1], stop))

        return ended(body._replace(statements=(Assign(short, test, ()), *body.statements)))

    def _explore(self) -> Node:
        """Ways with fewer unlikely turns come first, as those past the limits are left to Python.

        Where there are that many, most of them would be compiled in vain, so only a few are.
        """
        nodes: dict[tuple[bool, ...], Node] = {}
        likely: dict[tuple[bool, ...], bool] = {}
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
                    likely[way.taken[:k]] = way.taken[k]
                    other = (*way.taken[:k], not way.taken[k])
                    heapq.heappush(pending, (turns + 1, k + 1, other, way))
                nodes[way.taken] = self._end(way)

        def tree(choices: tuple[bool, ...]) -> Node:
            if not (node := nodes[choices]).test:
                return node
            ways = tree((*choices, True)), tree((*choices, False))
            if all(way.leaves and len(way.statements) == 1 for way in ways):  # in vain to branch
                exit = ways[not likely[choices]].statements
                return Node((*_signalling(node.statements), *exit), leaves=True)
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
        self._effort += _MIRRORING + _RECORDING * sum(map(len, recorder.stretches))
        for storage, values in recorder.constants.items():
            if self._constants.setdefault(storage, values).tobytes() != values.tobytes():
                recorder.stretches[0], recorder.refusal = [], HiddenState(_UNLIKE)
        return recorder

    def _take(self, watch: Watch) -> None:
        changes, survey = self.changes, self.changes.survey
        if len(survey.items) > MAX_ITEMS:
            refuse(f"holds more than {MAX_ITEMS:,} things", TooLarge)
        before = changes.stand_in(mirror := Mirror(survey, watch, self._lifted))
        try:
            self._step(mirror.root, self.signals)
        finally:  # data may have gone into a copy of a global array
            recorder = current.get()
            if recorder.escaped and recorder.exact and mirror.outside_arrays and not self._lifted:
                self._lifted = True
                raise Learned
        if current.get().refusal:  # which was caught
            return
        changed = {s.name for s in current.get().changed if s.role == STATE}
        shared = map(survey.memory, changed & survey.regions.keys())
        if any(np.may_share_memory(a, b) for a in shared for b in mirror.outside_arrays):
            refuse(OUTSIDE, HiddenState)
        if not mirror.outside_is_unchanged():
            refuse(OUTSIDE, HiddenState)
        moves = changes.compare(before, Survey(mirror.root, changes.hints.aside))
        for old, new in [(old, copied(new, old.shadow)) for old, new in moves]:  # two may swap
            current.get().write(old.place, new.place, old.shape)


def _signalling(statements: Sequence[Statement]) -> Sequence[Statement]:
    """Those that matter before an exit: up to any write to a signal."""
    ends = [k + 1 for k, s in enumerate(statements) if any(w.role == SIGNAL for w in s.writes)]
    return statements[: max(ends, default=0)]


def _raised(error: Exception) -> errors.Raises:
    frames = traceback.extract_tb(error.__traceback__)
    lines = [(f.filename, f.lineno or 0) for f in frames if is_traced_code(f.filename)]
    reason = f"can raise {type(error).__name__} ({error})"
    return errors.Raises(reason, lines[-1] if lines else None)
