"""Take one tile through the steps of a block that the lanes cannot take alone."""

from collections import defaultdict
from collections.abc import Iterable, Iterator
from functools import cached_property
from itertools import repeat
from typing import Protocol

import numpy as np

from fastkf.lanes.memory import Buffer
from fastkf.lanes.program import FOREVER
from fastkf.lanes.tracer.attributes import Survey
from fastkf.lanes.tracer.errors import Waits
from fastkf.lanes.tracer.form import Form
from fastkf.lanes.tracer.room import Room
from fastkf.usercode.stepping.script import Failure, Given, Script, StepSignals
from fastkf.usercode.stepping.trial import Trial


class Host(Protocol):
    script: Script
    signals: StepSignals

    def room(self, form: Form) -> Room: ...
    def prepare(self, tile: int, trial: Trial) -> None: ...
    def look_at(self, block: "Block", room: Room, lanes: dict[int, Trial], row: int) -> bool: ...


class Block:
    """Rows `first` to `last` − 1, where row 0 is step `start`. The signals are at `wires`."""

    def __init__(
        self, stage: Host, tile: int, wires: int, start: int, first: int, last: int
    ) -> None:
        self._stage, self._script = stage, stage.script
        self.tile, self.wires, self.start, self._first, self._last = tile, wires, start, first, last
        self.predictions = stage.signals.prediction.data[tile]
        self._weight = stage.signals.weight.data[tile].flat[0] if stage.script.weighted else None
        self._arrivals: dict[Form, dict[int, list[tuple[Trial, np.ndarray | None]]]] = {}

    def take(self, trials: list[Trial]) -> None:
        self.predictions[self._first : self._last] = np.nan
        for trial in trials:
            if trial.inside:
                self._arrive(trial, self._first, None)
            elif not trial.failed:
                self._stage.prepare(self.tile, trial)
                self._in_python(trial, self._first)
        while self._arrivals:
            self._in_lanes(self._stage.room(next(iter(self._arrivals))), trials)

    @cached_property
    def _given(self) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
        """The fields of `Given`, each as [lane, row from the first]."""
        signals, script, rows = self._stage.signals, self._script, slice(self._first, self._last)

        def entries(signal: Buffer, order: np.ndarray) -> np.ndarray:
            starts = (signal.stride or 0) * np.arange(self._first, self._last)[:, None]
            flat = signal.data[self.tile].reshape(-1, signal.width or 1)
            return flat.take(starts + order, axis=0).transpose(2, 0, 1)

        now = entries(signals.now, script.order)
        past = now if script.sizes.ahead == 1 else entries(signals.past, script.order)
        flags = signals.asked.data[self.tile, rows] | -script.dense
        asked = flags >> np.arange(len(now))[:, None] & 1 > 0
        return now, past, entries(signals.label, np.arange(script.sizes.rows)), asked

    def row(self, lane: int, row: int) -> Given:
        (now, past, label, asked), at = self._given, (lane, row - self._first)
        return Given(now[at], past[at], label[at], asked[at], self._weight)

    def rows(self, lane: int, first: int) -> Iterator[Given]:
        at = lane, slice(first - self._first, None)
        now, past, label, asked = self._given
        return map(Given, now[at], past[at], label[at], asked[at].tolist(), repeat(self._weight))

    def _arrive(self, trial: Trial, row: int, vector: np.ndarray | None) -> None:
        """With no vector, it is in the lanes already."""
        assert trial.form
        self._arrivals.setdefault(trial.form, defaultdict(list))[row].append((trial, vector))

    def _in_python(self, trial: Trial, first: int) -> None:
        """Until it can go into the lanes."""
        for row, given in enumerate(self.rows(trial.lane, first), first):
            before = trial.survey() if trial.looks(self.start + row, given.asked) else None
            if not self._take(trial, row, given) or (
                before and self._goes_back(trial, row, before)
            ):
                return

    def _take(self, trial: Trial, row: int, given: Given) -> bool:
        """One step. Returns False if its learner fails on its numbers, and so has diverged."""
        code, step = self._script.code, self.start + row
        try:
            trial.take(self._script, step, given, self.predictions[row, :, trial.lane])
        except Failure as failure:
            mistake = code.mistake(failure.error, failure.method, f", at step {step:,}")
            if not failure.is_numerical:
                raise mistake from failure.error
            code.tell("diverged", f"{mistake} Such trials count as diverged.")
            trial.fail()
            return False
        return True

    def _goes_back(self, trial: Trial, row: int, before: Survey | None) -> bool:
        vector = trial.go_back(self._script, self.start + row, before)
        if vector is not None:
            self._arrive(trial, row + 1, vector)
        return vector is not None

    def _in_lanes(self, room: Room, trials: list[Trial]) -> None:
        """All that arrive in one form, whose other lanes may be at the end of the block already."""
        arrivals, state = self._arrivals.pop(room.form), room.state[self.tile]
        coming = {trial.lane for some in arrivals.values() for trial, _ in some}
        done = [t.lane for t in trials if t.inside and t.form is room.form and t.lane not in coming]
        kept = state[:, done] if done else None
        lanes: dict[int, Trial] = {}
        row = min(arrivals)
        while True:
            for trial, vector in arrivals.pop(row, ()):
                lanes[trial.lane], trial.inside = trial, True
                if vector is not None:
                    state[:, trial.lane] = vector
            if row == self._last:
                break
            stop = min(arrivals, default=self._last)
            row = room.run(self.tile, self.wires, flags_of(lanes), row, stop) if lanes else stop
            if row < stop:
                self._stopped(room, lanes, row)
                for later, some in self._arrivals.pop(room.form, {}).items():
                    arrivals[later] += some
        if done:
            state[:, done] = kept

    def _stopped(self, room: Room, lanes: dict[int, Trial], row: int) -> None:
        """Lanes have stopped at a way that is being watched, to wait for a queue, or to leave."""
        numbers, sound, leaving = room.exits[self.tile].tolist(), True, []
        if watched := {lane: trial for lane, trial in lanes.items() if numbers[lane] < 0}:
            sound = self._stage.look_at(self, room, watched, row)
        for lane in [lane for lane in lanes if numbers[lane] > 0 or not sound]:
            self._stage.prepare(self.tile, trial := lanes[lane])
            vector = room.state[self.tile, :, lane]
            exit = room.form.step.exits[int(numbers[lane]) - 1] if sound else None
            if isinstance(exit, Waits):
                trial.catch_up(vector)
                self.predictions[row, :, lane] = np.nan  # it may rest on draws that were not there
                continue
            leaving.append(lanes.pop(lane))
            trial.leave(vector)
            if exit:
                trial.note(self._script, self.start + row, exit)
            else:
                trial.history.rest, self.predictions[row, :, lane] = FOREVER, np.nan
        if leaving:
            self._leave(leaving, row)

    def _leave(self, trials: list[Trial], row: int) -> None:
        """Each thing is done for all the trials in turn, which keeps its code in cache.

        A prediction that the lanes have made stands, so that no label changes even a bit of it.
        """
        predicted = self.predictions[row].copy()
        living = [t for t in trials if self._take(t, row, self.row(t.lane, row))]
        np.copyto(self.predictions[row], predicted, where=~np.isnan(predicted).any(axis=0))
        for trial in [trial for trial in living if not self._goes_back(trial, row, None)]:
            self._in_python(trial, row + 1)


def flags_of(lanes: Iterable[int]) -> int:
    return sum(1 << lane for lane in lanes)
