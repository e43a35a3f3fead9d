"""The stage of a class. Its trials run in the lanes, and leave them for the steps that need Python.

While all of a tile's trials are in one form, compiled code takes them on alone. It calls Python
when a lane stops or a check is due. `block` then takes the tile through the rest of those steps.
"""

import bisect
import ctypes
import functools
import time
import weakref
from contextlib import suppress
from typing import Any, NamedTuple

import numba
import numpy as np

from fastkf.common.errors import InputError, Mismatch, unsuited_rollout
from fastkf.lanes.cache import Order, compiled
from fastkf.lanes.memory import Batch, Buffer
from fastkf.lanes.program import FOREVER, Native, Stage
from fastkf.lanes.simd import call, word
from fastkf.lanes.tracer.codegen.emit import REACHED
from fastkf.lanes.tracer.form import Form
from fastkf.lanes.tracer.room import Room, runner
from fastkf.lanes.tracer.statements import STATE
from fastkf.usercode.stepping import checks, saving
from fastkf.usercode.stepping.block import Block, flags_of
from fastkf.usercode.stepping.recording import Recording
from fastkf.usercode.stepping.script import Script, StepSignals, freeze
from fastkf.usercode.stepping.trial import Trial

_TILE, _PYTHON, _RUN, _ROOM, _DUE, _WORDS = range(6)
_CALLBACK = ctypes.CFUNCTYPE(None, *[ctypes.c_int64] * 5)
_CHECKS_GROW = 4  # the factor from one round of checks to the next


class Settings(NamedTuple):
    words: Buffer


def _drive(settings: int, state: int, signals: int, start: int, first: int, last: int) -> None:
    words = word(settings, 0)
    room = word(words, _ROOM)
    if room and start + last <= word(words, _DUE):
        call(word(words, _RUN), (room, signals, first, last))
        first = word(room, REACHED)
    if first < last:
        call(word(words, _PYTHON), (word(words, _TILE), signals, start, first, last))


@functools.cache
def _driver() -> Any:
    return compiled(Order(_drive, numba.void(*[numba.int64] * 6)))


class Trials(Native):
    """`signals` has those of `StepSignals`. If `thinned`, steps without a label are left out.

    `constants` have a row for each trial, or one for all, and are given to its object.
    """

    def __init__(
        self,
        batch: Batch,
        script: Script,
        signals: Any,
        thinned: bool = False,
        constants: dict[str, np.ndarray] | None = None,
        recording: Recording | None = None,
    ) -> None:
        self._batch, self.script, self._code = batch, script, script.code
        self._constants, self._recording = constants or {}, recording or Recording()
        self._test_begins = FOREVER
        self._thinned = thinned and not script.code.trusted
        self.signals = StepSignals._make(getattr(signals, name) for name in StepSignals._fields)
        self._rooms: dict[Form, Room] = {}
        self._tiles: dict[int, list[Trial]] = {}  # made when Python first sees them
        self._due: dict[int, list[int]] = {}  # the steps at which a tile's ways are watched again
        self._unchecked: dict[Form, set[int]] = {}  # the ways that no lane has taken yet
        self._error: BaseException | None = None
        self._mismatch: str | None = None
        self._label, self._is_shared = "", not self._code.trusted and not batch.is_series
        """Whether the user's class runs beside other trials of it."""
        itself = weakref.proxy(self)  # so that its memory goes as soon as its unit is done
        self._callback = _CALLBACK(lambda *arguments: itself._take(*arguments))
        self._words = batch.integers(_WORDS)
        self.address, words = _driver().address, self._words.data
        words[:, _TILE], words[:, _DUE] = np.arange(batch.tiles), FOREVER
        words[:, _PYTHON] = ctypes.cast(self._callback, ctypes.c_void_p).value
        alike = not (script.plain or script.per_trial)
        self._starts_inside = alike and script.first.start is not None
        if self._starts_inside:
            room = self.room(script.first)
            room.state[...] = np.array(script.first.start)[:, None]
            counts = np.minimum(batch.trials - batch.width * words[:, _TILE], batch.width)
            room.choose(slice(None), 2**counts - 1)
            words[:, _RUN], words[:, _ROOM] = runner().address, room.addresses

    def stage(self) -> Stage:
        constants = {}
        if self._starts_inside:
            form = self.script.first
            held = (pair for pair in form.constants.items() if pair[0].role == STATE)
            constants = {form.names[storage.name]: values[None] for storage, values in held}
        return Stage(self, Settings(self._words), (), self.signals, rests_on=constants)

    def bind(self, stage: Stage, end: int) -> None:
        """The tiles take turns at the checks. If thinned, all have the last."""
        self._label, last = stage.label, min(stage.end, end) - 1
        if self._thinned or not (self._code.trusted or self.script.plain):
            times = [stage.begin + _CHECKS_GROW**k for k in range(2, 24)]
            lasts = [last] * (self._batch.tiles if self._thinned else 1)
            for k, step in enumerate([*(step for step in times if step < last), *lasts]):
                self._due.setdefault(k % self._batch.tiles, []).append(step)
        if self._recording.test and (self._recording.names or self._code.freezes):
            self._test_begins = stage.end - self._recording.test
            for tile in range(self._batch.tiles):
                bisect.insort(self._due.setdefault(tile, []), self._test_begins)
        for tile, due in self._due.items():
            self._words.data[tile, _DUE] = due[0]

    def room(self, form: Form) -> Room:
        if form not in self._rooms:
            flags = None if self.script.dense else self.signals.asked
            self._rooms[form] = room = Room(self._batch, form, flags)
            self._words.data[:, _RUN] = runner().address
            if not self._code.trusted:
                self._unchecked[form] = set(range(1, 1 + form.step.ways))
                room.watch(slice(None))
        return self._rooms[form]

    def trials(self, tile: int) -> list[Trial]:
        if tile not in self._tiles:
            count = min(self._batch.trials - tile * self._batch.width, self._batch.width)
            form = None if self.script.plain else self.script.first
            trials = [Trial(lane, form, self._starts_inside) for lane in range(count)]
            for trial in () if self._starts_inside else trials:
                self._give_objects(tile, trial)
                if form and self.script.per_trial:
                    self._put_inside(tile, trial, trial.enter(self.script, 0, trial.survey()))
            self._tiles[tile] = trials
        return self._tiles[tile]

    def _put_inside(self, tile: int, trial: Trial, vector: np.ndarray | None) -> None:
        if vector is not None and trial.form:
            self.room(trial.form).state[tile, :, trial.lane], trial.inside = vector, True

    def prepare(self, tile: int, trial: Trial) -> None:
        """For steps in Python."""
        if not trial.objects:
            self._give_objects(tile, trial)
        if self._is_shared:
            self._code.watch()

    def _give_objects(self, tile: int, trial: Trial) -> None:
        """The first trial has a twin."""
        script, at = self.script, tile * self._batch.width + trial.lane
        number = int(self._batch.numbers[at])
        told = {name: rows[min(at, len(rows) - 1)].copy() for name, rows in self._constants.items()}
        trial.objects = [script.instance(number, told) if script.per_trial else script.fresh()]
        if self._is_shared and not at:
            trial.objects.append(script.instance(number))
        if trial.inside and (form := trial.form):
            trial.surveys = list(map(form.survey, trial.objects))
            if any(survey.outline != form.outline for survey in trial.surveys):
                unlike = f"{self._code.name} makes objects that change as the run goes on"
                series = self._batch.is_series
                raise self._code.unrepeatable() if series else Mismatch(unlike, self._label)

    def _take(self, tile: int, wires: int, start: int, first: int, last: int) -> None:
        began = time.perf_counter()
        try:
            with self._code.running(), np.errstate(all="ignore"):
                trials, due = self.trials(tile), self._due.get(tile, [])
                while first < last and not self._error:
                    if due and due[0] <= start + first:
                        due[:] = [step for step in due if step > start + first]
                        if start + first == self._test_begins:
                            self._read(tile)
                            self._freeze(tile)
                        for room in () if self._code.trusted else self._rooms.values():
                            room.watch(tile)
                        if self._thinned:
                            self._require_idle(tile)
                    stop = min([last, *(step - start for step in due[:1])])
                    Block(self, tile, wires, start, first, stop).take(trials)
                    first = stop
                self._hand_over(tile)
                self.serial_seconds += time.perf_counter() - began
        except BaseException as error:  # nothing can pass through the driver
            self._error = error

    def _read(self, tile: int) -> None:
        for trial, kept in zip(self.trials(tile), self.saved(tile), strict=True):
            trial.learned = self._recording.read(self._code, saving.learner(self.script, kept))

    def _freeze(self, tile: int) -> None:
        """Its trials then find their own way back into the lanes."""
        for trial in self.trials(tile) if self._code.freezes else ():
            if (vector := self._vector(tile, trial)) is not None:
                self.prepare(tile, trial)
                trial.leave(vector)
            if not freeze(self._code, trial.objects):
                trial.fail()

    def learned(self) -> dict[str, list[np.ndarray]]:
        """By attribute, its value in each trial, once the stage has ended."""
        with self._code.running(), np.errstate(all="ignore"):
            for tile in () if self._recording.test else range(self._batch.tiles):
                self._read(tile)
        found = [t.learned or {} for tile in range(self._batch.tiles) for t in self._tiles[tile]]
        return {name: [each[name] for each in found] for name in self._recording.names}

    def _require_idle(self, tile: int) -> None:
        """The rehearsal has seen to that only until a trial's first step in Python."""
        for trial in self._tiles[tile]:
            if trial.objects:
                real = saving.taken(self.script, trial, self._vector(tile, trial))["object"]
                copy = self.script.copier(real)
                if copy and checks.remembers(copy, self.script.sizes):
                    what = "has begun to learn or remember something between queries"
                    raise unsuited_rollout(f"{self._code.name} {what}")

    def _hand_over(self, tile: int) -> None:
        """To compiled code, if the trials that have not failed are all in one room."""
        trials = [trial for trial in self._tiles[tile] if not trial.failed]
        forms, words = {trial.inside and trial.form for trial in trials}, self._words.data[tile]
        words[_ROOM], words[_DUE] = 0, [*self._due.get(tile, ()), FOREVER][0]
        if len(forms) == 1 and (form := forms.pop()):
            self._rooms[form].choose(tile, flags_of(trial.lane for trial in trials))
            words[_ROOM] = self._rooms[form].addresses[tile]

    def look_at(self, block: Block, room: Room, lanes: dict[int, Trial], row: int) -> bool:
        """Release a watched way at which lanes have stopped. Returns whether one of them passes."""
        tile, step, form = block.tile, block.start + row, room.form
        trial = list(lanes.values())[step.bit_length() % len(lanes)]
        way, state = -int(room.exits[tile, trial.lane]), room.state[tile]
        room.release(way, slice(None) if way in self._unchecked[form] else tile)
        self._unchecked[form].discard(way)
        before, exits = state.copy(), room.exits[tile].copy()
        room.run(tile, block.wires, 1 << trial.lane, row, row + 1)
        after = state[:, trial.lane].copy()
        state[...], room.exits[tile] = before, exits
        if self._is_shared and self._code.named:  # which its copies share
            self._code.watch()
        copy: Any = self.script.copy
        if trial.objects:
            copy = self.script.copier(trial.objects[0], trial.surveys[0].at(form.lists))
        given, prediction = block.row(trial.lane, row), block.predictions[row, :, trial.lane]
        if not copy or checks.agrees(copy, form, given, before[:, trial.lane], after, prediction):
            return True
        self._mismatch = self._mismatch or f"gives other numbers when compiled, at step {step:,}"
        return False

    def check(self) -> None:
        if self._error:
            raise self._error
        self._code.check()
        if self._mismatch and self._batch.is_series:  # which cannot start again
            notice = f"{self._code.name} {self._mismatch}, so it runs as plain Python from there."
            self._code.tell("mismatch", f"{notice} Some earlier steps may be wrong.")
        elif self._mismatch:
            raise Mismatch(f"{self._code.name} {self._mismatch}", self._label)

    def save(self, tile: int) -> bytes | None:
        with suppress(InputError):
            self._code.check()
            return None if self._error else saving.written(self.script, self.saved(tile))
        return None

    def load(self, tile: int, saved: bytes) -> None:
        self._restore(tile, saving.read(self.script, saved))

    def copy(self) -> dict[str, Any]:
        return saving.for_pickle(self.script, self.saved(0)[0])

    def paste(self, fields: dict[str, Any]) -> None:
        kept = saving.from_pickle(self.script, fields)
        if self._mismatch:  # which may have been found on the step that is being undone
            kept = {"object": saving.learner(self.script, kept), "history": {"rest": FOREVER}}
        self._restore(0, [kept])

    def saved(self, tile: int) -> list[saving.Saved]:
        """They hold the trials' own objects."""
        with self._code.running():
            for trial in self.trials(tile):
                if trial.inside and trial.form and trial.form.queues and not trial.objects:
                    self._give_objects(tile, trial)
            return [
                saving.taken(self.script, trial, self._vector(tile, trial))
                for trial in self.trials(tile)
            ]

    def _vector(self, tile: int, trial: Trial) -> np.ndarray | None:
        inside = trial.inside and trial.form
        return self._rooms[inside].state[tile, :, trial.lane] if inside else None

    def _restore(self, tile: int, saved: list[saving.Saved]) -> None:
        with self._code.running():
            self._tiles[tile] = []
            for lane, kept in enumerate(saved):
                twin = self._is_shared and tile == lane == 0
                trial, vector = saving.trial(self.script, lane, kept, twin)
                self._put_inside(tile, trial, vector)
                self._tiles[tile].append(trial)
            self._hand_over(tile)
