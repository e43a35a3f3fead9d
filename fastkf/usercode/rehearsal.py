"""Try a user's class on a made-up series before any long work, and see how it will run."""

import logging
import random
import time
from contextlib import suppress
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from fastkf.common.errors import InputError, Mismatch
from fastkf.lanes.memory import WIDTH, Batch
from fastkf.lanes.program import Program
from fastkf.lanes.tracer.errors import Raises, Untraceable
from fastkf.lanes.tracer.form import Form
from fastkf.usercode.code import UsersCode
from fastkf.usercode.stepping.recording import Recording
from fastkf.usercode.stepping.script import Failure, Given, Script, StepSignals, freeze, take_step
from fastkf.usercode.stepping.trials import Trials
from fastkf.usercode.walk import Walk

_MOSTLY = 0.25  # a class that takes this share of its steps in Python gains nothing from the lanes
_STEPS = 128
_STRETCH, _LONGEST = 64, 2048  # steps, while it is seen whether a class settles
_HELD = 0.05  # of a label: far more than an intercept takes from one, after that many


_PLAIN_OPERATIONS = 4e5  # as long as a step of Python takes
_LEAVING = 5  # such steps, for one that is taken from the lanes
_RARE = 1 / 500  # the share of steps that is guessed for a way that the rehearsal did not take
_PLACES = 3


_MIXES_STEPS = (
    "{} ({}) learns from something that the latest predict has left on self. With ahead, the label "
    "belongs to an earlier step, so that is wrong unless it is a running statistic. Work from the "
    "z that update is given, or keep the last sizes.ahead values in a deque and take the oldest."
)


class Findings(NamedTuple):
    seconds: float  # a step of the plain class
    predict_changes: bool
    form: Form | None  # the one that it settles in
    in_python: float  # the share of steps, by then
    exit: Untraceable | None  # the last that it took
    growth: float = 0  # words of memory that its lists gain at each step

    @property
    def is_plain(self) -> bool:
        """Whether it runs as Python: because it was told to, or for the `exit` that it takes."""
        return not self.form or (self.in_python >= _MOSTLY and self.exit is not None)

    @property
    def rare_exits(self) -> list[Untraceable]:
        """Without those on which it would fail."""
        return [e for e in self.form.obstacles if not isinstance(e, Raises)] if self.form else []

    @property
    def remembers(self) -> bool:
        """Whether a step without a label leaves a mark on it."""
        if not self.form:
            return self.predict_changes
        body = self.form.step.body
        unknown = any(node.leaves for node in body.without_flags().walk())
        return body.remembers_without_flags() or (unknown and self.predict_changes)

    def manner(self, code: UsersCode) -> str:
        """How it will run, in words."""
        if self.is_plain:
            why = code.why(self.exit) if self.exit else ""
            pace = f"at about {float(f'{self.seconds * 1e6:.1g}'):,.0f} µs a step"
            return f"{code.name} runs as plain Python, {pace}. {why}".strip()
        if places := list(dict.fromkeys(map(code.where, self.rare_exits))):
            some = "; ".join(places[:_PLACES]) + "; and so on" * (len(places) > _PLACES)
            return f"{code.name} is compiled, but for the steps that Python must take. {some}."
        return f"{code.name} is compiled."

    def cost(self, script: Script, labelled: float, steps: float) -> tuple[float, int, bool, float]:
        """Its operations and numbers, whether it is compiled, and the operations that are not."""
        if self.is_plain or not (form := self.form):
            count = script.sizes.features
            return _PLAIN_OPERATIONS, count * min(count, 100), False, 0
        body, share = form.step.body, max(self.in_python, _RARE * bool(self.rare_exits))
        leaving = _LEAVING * _PLAIN_OPERATIONS * share / script.sizes.period
        has_objects = self.exit or share or script.per_trial
        objects = sum(map(np.size, form.fixed.values())) + 500 if has_objects else 0
        growing = steps * (1 if self.predict_changes else labelled)
        queued = sum(queue.rows.size for queue in form.queues) + int(self.growth * growing)
        return body.operations(labelled) + leaving, body.numbers + objects + queued, True, leaving


def tried(code: UsersCode, script: Script, keys: dict[str, Any], compile: bool | None) -> Findings:
    """The cases of a grid share one rehearsal, unless their keys may change how they run."""
    seen: Any = None if script.plain else script.first.step.body
    if script.plain or script.first.obstacles:
        whole = Walk(code.home).hash({k: x for k, x in keys.items() if not isinstance(x, float)})
        seen = seen, whole, script.sizes.features, script.dense, script.weighted
    if (seen := (seen, Rehearsal.length(script))) not in code.rehearsed:
        code.rehearsed[seen] = Rehearsal(code, script).findings()
        if script.sizes.ahead > 1 and Rehearsal(code, script).mixes_steps():
            code.tell("ahead", _MIXES_STEPS.format(code.name, code.place(code.line("update"))))
    found = code.rehearsed[seen]
    if compile is not False and (reason := code.never_compiled(script)):
        code.tell("plain", f"{code.name} runs as plain Python, as {reason}")
    elif found.is_plain and found.exit:
        if compile:
            why = code.why(found.exit)
            raise InputError(f"compile is true, but {code.name} cannot be compiled. {why}")
        code.tell("plain", f"{found.manner(code)} compile = false silences this.")
    elif found.rare_exits and compile is None:
        code.tell("partly", found.manner(code), logging.INFO)
    return found


def recorded(code: UsersCode, script: Script, names: tuple[str, ...]) -> int:
    """The numbers in these attributes. Raises for one that it does not have."""
    learner = Rehearsal(code, script).trained()
    with code.running(), np.errstate(all="ignore"):
        return sum(values.size for values in Recording(names).read(code, learner).values())


def try_freezing(code: UsersCode, script: Script) -> None:
    """Raises for a mistake in its `freeze`."""
    if code.freezes:
        learner = Rehearsal(code, script).trained()
        with code.running(), np.errstate(all="ignore"):
            freeze(code, [learner])


def holds_label(code: UsersCode, script: Script) -> bool:
    return Rehearsal(code, script).holds_label()


class Rehearsal:
    """Its series is correlated over time, and zero before it begins. z is in a kernel's order."""

    def __init__(self, code: UsersCode, script: Script, steps: int = _STEPS, seed: int = 0) -> None:
        self._code, self._script, sizes = code, script, script.sizes
        rng, q = np.random.default_rng(seed), sizes.outputs + sizes.inputs
        y = np.pad(rng.normal(size=(steps, q)), ((sizes.lags, 0), (0, 0)))
        for t in range(sizes.lags, len(y)):
            y[t] += 0.6 * y[t - 1]
        self._now = rng.normal(size=(steps, sizes.features))
        self._now[:, : sizes.lags * q] = [y[t : t + sizes.lags].ravel() for t in range(steps)]
        self._past = np.roll(self._now, 1, axis=0) if sizes.ahead > 1 else self._now
        self._labels = y[sizes.lags :, np.arange(sizes.rows) % q]
        self._asked = np.full(steps, True) if script.dense else rng.random(steps) < 0.8
        self._weight = np.float64(1) if script.weighted else None

    @staticmethod
    def length(script: Script) -> int:
        return min(_STEPS, script.sizes.horizon)

    def findings(self) -> Findings:
        """Raises for a mistake in the class, or if it does not do the same twice."""
        code, script, changes = self._code, self._script, list[bool]()
        labels = self._labels[: self.length(script)]
        first, drew = self._play(labels)
        seconds = self._seconds / len(labels)
        if cached := self._outside.take_additions():
            again = Rehearsal(code, script, seed=1)
            again._play(again._labels[: len(labels)])
            other = again._outside.take_additions()
            if any(cached[key] != other[key] for key in cached.keys() & other.keys()):
                raise code.unrepeatable("its steps keep their data in a dict that trials share")
        second, drew_again = self._play(labels, changes)
        changed = self._outside.changed()
        # Another thread may draw from the global generators too, but hardly every time.
        if drew and drew_again and all(self._play(labels)[1] for _ in range(6)):
            raise code.unrepeatable("its steps draw from a global generator")
        if not np.array_equal(first, second, equal_nan=True):
            raise code.unrepeatable(f"its steps change {changed}" if changed else "")
        code.changes_outside |= bool(changed)  # which has been seen to do no harm
        if script.plain or not script.first.obstacles:
            return Findings(seconds, any(changes), None if script.plain else script.first, 0, None)
        with code.quietly():
            return Findings(seconds, any(changes), *Rehearsal(code, script, _LONGEST)._settle())

    def trained(self) -> Any:
        self._play(self._labels[: self.length(self._script)])
        return self._learner

    def mixes_steps(self) -> bool:
        """Whether `update` carries the z of the latest `predict` into other attributes.

        Two objects differ only in that z. What is alike in them before the update must be so after.
        """
        attributes, steps = self._code.meaning[0][0].attributes, self.length(self._script) - 1
        order, seen = self._script.order, list[dict[str, str]]()
        for sign in (1, -1):
            self._play(self._labels[:steps])
            learner, now, past = self._learner, self._now[steps, order], self._past[steps, order]
            row = Given(sign * now, past, self._labels[steps], True, self._weight)
            with self._code.running(), np.errstate(all="ignore"), suppress(Failure):
                note = partial(lambda one: seen.append(attributes(one)), learner)
                take_step(learner, row, np.empty(len(row.label)), note)
                note()
        if len(seen) < 4:
            return False
        before, after, other_before, other_after = seen
        alike = (name for name in before if before[name] == other_before.get(name))
        return any(after.get(name) != other_after.get(name) for name in alike)

    def holds_label(self) -> bool:
        """Whether a change of its last label shows in what it then predicts from z = 0."""
        self._now[-1], changed = 0, self._labels.copy()
        changed[-2] += 1
        before, after = (self._play(labels)[0][-1] for labels in (self._labels, changed))
        return bool(np.abs(after - before).max() > _HELD)

    def _settle(self) -> tuple[Form | None, float, Untraceable | None, float]:
        """Run it as a sweep would, until it stays in the lanes. The run itself reports failures."""
        batch, sizes, share = Batch(1, WIDTH), self._script.sizes, 0.0
        now, past = (batch.lanes(_STRETCH, sizes.features) for _ in range(2))
        label, prediction = (batch.lanes(_STRETCH, sizes.rows) for _ in range(2))
        weight = batch.each(np.ones((1, _STRETCH, 1)))
        signals = StepSignals(now, past, batch.integers(_STRETCH), label, prediction, weight)
        program = Program(batch, [(stage := Trials(batch, self._script, signals)).stage()])
        (trial,), growth = stage.trials(0), 0.0
        with suppress(InputError, Mismatch):
            for start in range(0, min(max(sizes.horizon, _STEPS), _LONGEST), _STRETCH):
                rows, before = slice(start, start + _STRETCH), trial.steps_in_python
                for buffer, values in ((now, self._now), (past, self._past), (label, self._labels)):
                    buffer.data[0] = values[rows, :, None]
                signals.asked.data[0] = np.where(self._asked[rows], -1, 0)
                program.call(0, start, 0, _STRETCH)
                share = (trial.steps_in_python - before) / _STRETCH
                program.check()
                if start and share < _MOSTLY:
                    break
            stage.saved(0)  # which brings its lists up to date
            for queue in trial.form.queues if trial.form and trial.inside else ():
                growth += queue.words(trial.surveys[0].items[queue.at]) / rows.stop
        return trial.form, share, trial.exit, growth

    def _play(self, labels: np.ndarray, changes: list[bool] | None = None) -> tuple[Any, bool]:
        """A new learner's predictions, and whether its steps have moved the global generators.

        `changes` is told whether `predict` changed the learner.
        """
        learner, order = self._script.instance(), self._script.order
        start, walk, self._learner = _generators(), Walk(self._code.home), learner
        self._outside = self._code.outside()
        predictions = np.full(labels.shape, np.nan)

        def watched() -> None:
            if changes is not None and before:
                changes.append(before != walk.hash(learner))

        began = time.perf_counter()
        with self._code.running(), np.errstate(all="ignore"):
            for t, label in enumerate(labels):
                before = changes is not None and t % 16 == 3 and walk.hash(learner)
                now, past = self._now[t, order], self._past[t, order]
                row = Given(now, past, label, self._asked[t], self._weight)
                try:
                    take_step(learner, row, predictions[t], watched)
                except Failure as failure:
                    if isinstance(failure.error, OverflowError):  # its steps suit other units
                        break
                    raise self._code.mistake(failure.error, failure.method) from failure.error
        self._seconds = time.perf_counter() - began
        return predictions, start != _generators()


def _generators() -> tuple[Any, ...]:
    _, words, position, *_ = np.random.get_state()
    return random.getstate(), np.asarray(words).tobytes(), position
