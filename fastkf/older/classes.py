"""Read the state that releases up to 1.1 stored for a traced class: one row, with no names.

Its pieces came in the order in which the optimised step first used them. They are found by tracing
the class as those releases did: with one type for each number, with no array shared unless it is
never replaced, and with a piece that marks a fault.
"""

import functools
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from fastkf.common.errors import InputError
from fastkf.lanes.tracer.attributes import Path, Survey, owner_of, parts, same_number, slots
from fastkf.lanes.tracer.changes import Changes, Hints
from fastkf.lanes.tracer.errors import Learned
from fastkf.lanes.tracer.explore import Explorer, SignalRows, Step
from fastkf.lanes.tracer.form import stored_name
from fastkf.lanes.tracer.operations.arrays import StandIn
from fastkf.lanes.tracer.recorder import Recorder, current
from fastkf.lanes.tracer.statements import STATE, Place, Storage, operation
from fastkf.lanes.tracer.values import NUMBERS, Value, elementwise, kinds_of, shadow
from fastkf.usercode.stepping.script import Script

_FAULT = Storage(STATE, "fault", 1)


class Piece(NamedTuple):
    name: str
    size: int
    at: int = 0  # in a survey of the object. 0 for the fault and for the spare entry at the end
    kind: Any = None  # of a number


class OldLayout(NamedTuple):
    pieces: list[Piece]
    ready: Any  # an object, into copies of which such state can be poured


class _Recorder(Recorder):
    exact = False

    def __init__(self, *arguments: Any) -> None:
        super().__init__(*arguments)
        self.doubt = Place(_FAULT, 0, ())


def _fault() -> Any:
    return StandIn(np.float64(1), (current.get().doubt or Place(_FAULT, 0, ())).storage)


class _Signals(SignalRows):
    def write(self, number: int, size: int, value: Any) -> None:
        marked = elementwise(np.ones(size), partial(operation, "add"), value, _fault())
        super().write(number, size, marked)


class _Explorer(Explorer):
    recorder = _Recorder
    signals = _Signals()


class _Changes(Changes):
    """It changes the object, until no array that a way replaces is shared."""

    def __init__(self, root: Any) -> None:
        super().__init__(Survey(root), Hints())
        self.queues = []
        self._unset: set[Path] = set()  # attributes that each step sets before it reads them

    def compare(self, before: Survey, after: Survey) -> list[tuple[Value, Any]]:
        places, moves = {path: at for at, path in enumerate(after.paths)}, []
        for at, (path, old) in enumerate(zip(before.paths, before.items, strict=True)):
            if any(path[:end] in self._unset for end in range(len(path) + 1)):
                continue
            new = after.items[places[path]] if path in places else None
            if at in before.numbers or isinstance(old, Value):
                if old is not new and not _is_same(old, new):
                    self._learn(at, old, new)
                    moves.append((old, new))
            elif slots(type(old), before.home) is None and _keys(old, before) != _keys(new, after):
                self._set_aside(at)
        fault = StandIn(np.float64(1), _FAULT)
        return moves + [(fault, _fault())] * (_fault().place != fault.place)

    def _learn(self, at: int, old: Any, new: Any) -> None:
        old, new, survey = shadow(old), shadow(new), self.survey
        if type(old) in NUMBERS and type(new) in NUMBERS:
            truths = {isinstance(item, bool | np.bool_) for item in (old, new)}
            if len(truths) == 1:
                a, b = type(old)(1), type(new)(1)
                if (kinds := kinds_of(a & b if True in truths else a * b)) == self.kinds.get(at):
                    return
                self.kinds[at] = kinds
                raise Learned
        elif type(old) is type(new) and (old.shape, old.dtype) == (new.shape, new.dtype):
            members = next(members for members in survey.regions.values() if at in members)
            if len(members) == 1 and owner_of(survey.items[at]).size == old.size:
                return
            for member in members:
                survey.put(member, survey.items[member].copy("K"))
            self.survey = Survey(survey.items[0])
            raise Learned
        self._set_aside(at)

    def _set_aside(self, at: int) -> None:
        survey = self.survey
        while slots(type(survey.items[survey.holders[at]]), survey.home) is None:
            at = survey.holders[at]
        self._unset.add(path := survey.paths[at])
        for inner in [k for k in self.kinds if survey.paths[k][: len(path)] == path]:
            del self.kinds[inner]
        raise Learned


def _is_same(old: Any, new: Any) -> bool:
    if isinstance(old, Value) and isinstance(new, Value):
        return old.is_array and (old.place, old.shape) == (new.place, new.shape)
    return not isinstance(old, Value) and same_number(old, new)


def _keys(item: Any, survey: Survey) -> Any:
    return None if (held := parts(item, survey.home)) is None else list(held)


@functools.lru_cache(maxsize=16)
def layout(script: Script) -> OldLayout:
    with script.code.running():
        return _layout(script.instance(), script.traced_step)


def _layout(root: Any, step: Step) -> OldLayout:
    survey = Survey(root)
    for item in survey.items:
        if slots(type(item), survey.home) == ():  # numbers on the class may become its own
            found = {name: getattr(type(item), name, None) for name in dir(type(item))}
            own = {k: v for k, v in found.items() if k[:2] != "__" and type(v) in NUMBERS}
            own |= vars(item)
            vars(item).clear()
            vars(item).update(own)
    traced = _Explorer(changes := _Changes(root), step).run()
    body, survey = traced.body, changes.survey
    in_lanes, row = body.writes() | body.called(), dict[str, Piece]()
    for storage in dict.fromkeys(s for node in body.walk() for s in node.storages()):
        if storage == _FAULT and storage in in_lanes:
            row["fault"] = Piece("fault", 1)
        elif storage.role == STATE and storage in in_lanes:
            name = stored_name(survey.paths[at := storage.name])
            while name in row:
                name += "'"
            if at in survey.regions:
                row[name] = Piece(name, owner_of(survey.items[at]).size, at)
            else:
                row[name] = Piece(name, 1, at, NUMBERS[min(changes.kinds[at])])
    return OldLayout([*row.values(), Piece("(spare)", 1)], root)


def saved(script: Script, row: np.ndarray) -> dict[str, Any]:
    """A trial as it is saved today, from its lane's memory."""
    pieces, ready = layout(script)
    if len(row) != sum(piece.size for piece in pieces) or not (copier := script.copier(ready)):
        raise InputError(f"The state that was saved of {script.code.name} does not fit it.")
    survey, ends = Survey(root := copier()), np.cumsum([piece.size for piece in pieces])
    for piece, values in zip(pieces, np.split(row, ends[:-1]), strict=True):
        exact = not piece.at or (piece.kind and not issubclass(piece.kind, float))
        if exact and not np.isfinite(values[0]):
            return {"object": None}  # it had failed
        if piece.kind:
            survey.put(piece.at, piece.kind(values[0]))
        elif piece.at and (owner := owner_of(survey.items[piece.at])).flags.writeable:
            owner.ravel("K")[...] = values
    return {"object": root}
