"""Find every way through a step, and which of its object's attributes are state."""

import traceback
from collections import defaultdict
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from fastkf.lanes.tracer.arrays import StandIn
from fastkf.lanes.tracer.codegen.optimise import optimise
from fastkf.lanes.tracer.errors import FixedArray, HiddenState, Raises, TooLarge, Untraceable
from fastkf.lanes.tracer.mirror import Attribute, Mirror, Path, read_only, same
from fastkf.lanes.tracer.recorder import MAX_STATEMENTS, Recorder, current, is_traced_code, refuse
from fastkf.lanes.tracer.statements import FLAGS, SIGNAL, STATE, Node, Storage, operation
from fastkf.lanes.tracer.values import NUMBERS, TYPES, Value, blank, copied, elementwise, shadow

_MAX_WAYS = 256
_FAULT = Storage(STATE, "fault", 1)


class TracedStep(NamedTuple):
    body: Node
    values: dict[Storage, np.ndarray]  # of the constants, and of the state at the start

    @property
    def numbers(self) -> int:
        return sum(storage.size for storage in self.body.writes())

    def operations(self, flagged: float) -> float:
        """Roughly, for one step, where a flag is set at that share of them."""

        def count(node: Node) -> float:
            first = sum(statement.operations for statement in node.statements)
            share = flagged if node.test and node.test.storage.role == FLAGS else 0.02
            costs = [count(way) for way in node.ways] or [0, 0]
            rare, usual = costs if share == flagged else sorted(costs, reverse=True)
            return first + share * rare + (1 - share) * usual

        return count(self.body)

    def changes_without_flags(self) -> bool:
        def changes(node: Node) -> bool:
            ways = node.ways[1:] if node.test and node.test.storage.role == FLAGS else node.ways
            written = (storage for statement in node.statements for storage in statement.writes)
            return any(s.role == STATE and s != _FAULT for s in written) or any(map(changes, ways))

        return changes(self.body)


class SignalRows:
    """How a step reaches its row of each signal of its stage. They are numbered in order."""

    def read(self, number: int, size: int) -> Any:
        return StandIn(np.ones(size), Storage(SIGNAL, number, size))

    def flag(self, number: int) -> bool:
        return bool(StandIn(np.True_, Storage(FLAGS, number, 1)))

    def write(self, number: int, size: int, value: Any) -> None:
        """A lane in which Python would have raised writes NaN."""
        recorder, row = current.get(), self.read(number, size)
        marked = elementwise(row.shadow, partial(operation, "add"), value, recorder.fault)
        recorder.write(row.place, marked.place, row.shape)


def trace_step(root: Any, step: Callable[[Any, SignalRows], None]) -> TracedStep:
    """`step(object, signals)` is given a copy of `root`, in the state in which the run starts."""
    # Arrays of whole numbers are usually indices, but they may turn out to be counters.
    with np.errstate(all="ignore"):
        try:
            return _Explorer(root, step, "read-only").trace()
        except Raises as first:  # NumPy has no type of error for a write to a read-only array
            try:
                _Explorer(root, step, "writable").trace()
            except Untraceable as second:
                if isinstance(second, Raises) and second.line == first.line:
                    raise
        except FixedArray:
            pass
        return _Explorer(root, step, "state").trace()


class _Explorer:
    """It takes numbers to be fixed until it sees them change, and then starts again.

    `whole_arrays` says what arrays of whole numbers are: "state", or else fixed and "read-only",
    or only to see what fails, fixed and "writable".
    """

    def __init__(
        self, root: Any, step: Callable[[Any, SignalRows], None], whole_arrays: str
    ) -> None:
        self._root, self._step, self._whole_arrays = root, step, whole_arrays
        self._varying: dict[Path, Any] = {}  # with a shadow for each number
        self._unset: set[Path] = set()
        self._apart: set[Path] = set()  # arrays that share memory only at the start

    def trace(self) -> TracedStep:
        self._learned = True
        while self._learned:
            self._learned = False
            self._ways, self._room = 0, MAX_STATEMENTS
            self._failure: Untraceable | None = None
            self._values: dict[Storage, np.ndarray] = {_FAULT: np.zeros(1)}
            self._habits: set[str] = set()
            self._changed: set[Storage] = set()
            self._sensitive: set[Storage] = set()  # which must not be changed in place
            body = self._explore(self._record(()), 0)
        if self._failure:
            raise self._failure
        if self._changed & self._sensitive:
            refuse(
                "writes to an array that two attributes share only some of the time", HiddenState
            )
        if {"grows", "wraps"} <= self._habits:
            refuse("takes remainders of whole numbers that might pass 2⁵³")
        if {"reshapes", "reorders"} <= self._habits and any(
            s.role != SIGNAL for s in self._changed
        ):
            refuse(
                "reshapes arrays whose order in memory changes, and writes in place", HiddenState
            )
        return TracedStep(optimise(body), self._values)

    def _explore(self, recorder: Recorder, depth: int) -> Node:
        statements = tuple(recorder.stretches[depth])
        self._room -= len(statements)
        if self._room < 0:
            limit = f"{MAX_STATEMENTS:,} operations over all its branches"
            refuse(f"unrolls to more than {limit}", TooLarge)
        if self._learned or depth == len(recorder.tests):
            return Node(statements)
        taken = self._explore(recorder, depth + 1)
        if self._learned:
            return taken
        other = self._record((*recorder.taken[:depth], False))
        if not self._learned and other.stretches[: depth + 1] != recorder.stretches[: depth + 1]:
            refuse("does not do the same each time that it is called", HiddenState)
        return Node(statements, recorder.tests[depth], (taken, self._explore(other, depth + 1)))

    def _record(self, choices: tuple[bool, ...]) -> Recorder:
        self._ways += 1
        if self._ways > _MAX_WAYS:
            refuse(f"has more than {_MAX_WAYS} ways through its branches", TooLarge)
        recorder = Recorder(choices)
        token = current.set(recorder)
        try:
            self._owners: dict[Any, tuple[np.ndarray, np.ndarray, Storage]] = {}
            recorder.fault = unharmed = StandIn(np.float64(1), _FAULT)
            mirror = Mirror(self._root, self._leaf, self._unset)
            before = mirror.contents()
            try:
                recorder.run(lambda: self._step(mirror.root, SignalRows()))
            except Exception as error:
                self._failure = self._failure or _raised(error)
            memories = [real for real, _, _ in self._owners.values()]
            shared = (np.may_share_memory(a, b) for a in mirror.outside_arrays for b in memories)
            if any(shared) or not mirror.outside_is_unchanged():
                refuse("keeps state outside self", HiddenState)
            self._changed |= recorder.changed
            rebound = self._compare(before, mirror.contents(), recorder)
            rebound += [(unharmed, recorder.fault)] * (recorder.fault is not unharmed)
            if not self._learned:  # all are read before any is written, as two may swap
                for old, new in [(old, copied(new, old.shadow)) for old, new in rebound]:
                    recorder.write(old.place, new.place, old.shape)
        finally:
            current.reset(token)
        self._habits |= recorder.habits
        for storage, values in recorder.constants.items():
            if self._values.setdefault(storage, values).tobytes() != values.tobytes():
                refuse("does not do the same each time that it is called", HiddenState)
        return recorder

    def _leaf(self, path: Path, item: Any) -> Any:
        if not isinstance(item, np.ndarray):
            if path not in self._varying:
                return item
            if abs(item) > 2**53 and isinstance(item, int | np.int64):
                refuse("computes with a whole number above 2⁵³")
            self._values[storage := Storage(STATE, path, 1)] = np.array([item], float)
            return StandIn(self._varying[path], storage)
        whole = item.dtype in TYPES and (self._whole_arrays == "state" or path in self._varying)
        if not (item.size and (item.dtype == float or whole)):
            return item.copy("K") if self._whole_arrays == "writable" else read_only(item)
        base = item.base if type(item.base) is np.ndarray else item
        if path in self._apart:
            base = item = item.copy("K")
        if not (base.flags.owndata and base.dtype == item.dtype):
            if item.flags.writeable:
                refuse("holds an array whose memory belongs to something else", HiddenState)
            base = item = read_only(item)
        if id(base) not in self._owners:
            self._owners[id(base)] = base, blank(base), Storage(STATE, path, base.size)
            self._values[Storage(STATE, path, base.size)] = base.ravel("K").astype(float)
        _, owner, storage = self._owners[id(base)]
        self._sensitive |= {storage} if path in self._apart else set()
        offset = item.ctypes.data - base.ctypes.data
        view = np.ndarray(item.shape, item.dtype, owner.ravel("K"), offset, item.strides)
        view.flags.writeable = item.flags.writeable
        return StandIn(view, storage, owner)

    def _compare(
        self, before: dict[Path, Any], after: dict[Path, Any], recorder: Recorder
    ) -> list[tuple[Value, Any]]:
        """Learn what can change, and return each piece of state that has a new value."""
        rebound = []
        holders = defaultdict(list)  # the paths that had each storage before the step
        keepers: dict[Any, list[Path]] = defaultdict(list)  # and those that have it after
        for path, old in before.items():
            if isinstance(old, Value):
                holders[old.place.storage].append(path)
        for path in before | after:
            old, new = before.get(path, self), after.get(path, self)
            if isinstance(new, Value) and new.is_array:
                keepers[new.place.storage].append(path)
            if isinstance(new, np.ndarray) and new.flags.writeable:  # another may share it
                keepers[id(new if new.base is None else new.base)].append(path)
            if same(old, new) or _is_same_view(old, new):
                continue
            if (like := _join(shadow(old), shadow(new))) is None:
                self._set_aside(path)
            elif not isinstance(old, Value) or type(like) is not type(old.shadow):
                self._varying[path], self._learned = like, True
            elif len(holders[old.place.storage]) > 1 or old.place.storage.size != np.size(like):
                self._apart.update(holders[old.place.storage])
                self._learned = True
            else:
                if isinstance(new, Value) and new.place.storage in recorder.frozen:
                    refuse("keeps a row that it took by a varying index", HiddenState)
                if old.is_array and np.ndim(like) > 1 and shadow(new).strides != old.shadow.strides:
                    recorder.habits.add("reorders")
                if old.is_array and not old.shadow.flags.writeable:
                    refuse("replaces an array that cannot be written to", HiddenState)
                rebound.append((old, new))
        moved = {id(old) for old, _ in rebound}
        for paths in keepers.values():
            olds = [before[path] for path in paths if isinstance(before.get(path), Value)]
            if len(paths) > 1 and any(id(old) in moved for old in olds):
                self._sensitive |= {old.place.storage for old in olds}
        for old, new in rebound:
            if isinstance(new, np.ndarray) and not new.flags.writeable:
                self._sensitive.add(old.place.storage)
        return rebound

    def _set_aside(self, path: Path) -> None:
        while path and not isinstance(path[-1], Attribute):
            path = path[:-1]
        if not path:
            refuse("changes its own class", HiddenState)
        self._unset.add(path)
        self._learned = True


def _is_same_view(old: Any, new: Any) -> bool:
    arrays = isinstance(old, Value) and isinstance(new, Value) and old.is_array
    return arrays and old.place == new.place and old.shape == new.shape


def _join(old: Any, new: Any) -> Any:
    """A shadow that can stand for both, if there is one."""
    if type(old) is type(new) is np.ndarray:
        fits = old.shape == new.shape and old.dtype == new.dtype and old.dtype in TYPES
        return old if fits and old.size else None
    if type(old) not in NUMBERS or type(new) not in NUMBERS:
        return None
    truths = [isinstance(item, bool | np.bool_) for item in (old, new)]
    if any(truths):
        return type(old)(1) & type(new)(1) if all(truths) else None
    return type(old)(1) * type(new)(1)


def _raised(error: Exception) -> Raises:
    frames = traceback.extract_tb(error.__traceback__)
    lines = [(f.filename, f.lineno or 0) for f in frames if is_traced_code(f.filename)]
    return Raises(f"can raise {type(error).__name__} ({error})", lines[-1] if lines else None)
