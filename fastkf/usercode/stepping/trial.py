"""One trial of a class: its real object, and when that goes back into the lanes.

All that is decided here follows from the trial's own past, so its bits do not depend on its tile.
"""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from fastkf.lanes.tracer import form as forms
from fastkf.lanes.tracer.attributes import Path, Survey
from fastkf.lanes.tracer.changes import Hints
from fastkf.lanes.tracer.errors import Untraceable
from fastkf.lanes.tracer.form import Form
from fastkf.usercode.stepping.script import Given, Script, take_step

_STREAK, _SOON = 4, 6  # a trial that leaves this many times, each within so many steps, stays out
_ITEMS_A_STEP = 4  # that take as long to copy out and in as a step of Python takes
_MOST_ITEMS = 1000  # in a later form: more would take longer to compile than it is likely to save
_UNSEEN_A_STEP = 200  # a list's items, that take as long to look through
_FREE_EFFORT = 200_000  # about ten seconds. Past that, compiling may take as long as the steps
_PATIENCE = 1.4  # the factor by which each strike lengthens its rest
_FORGIVEN = 2048  # labels, for each strike
_HASTY = 4  # strikes, before which a form may be judged on a step without a label
_LONG_REST = 1000
_APART = "two objects that were given the same differ by step {:,}"


@dataclass
class History:
    """It is stored, by these names."""

    rest: int = 0  # the step until which it stays in Python
    strikes: int = 0  # attempts to find a form that lasts
    left: int = 0  # the last step at which it left the lanes
    streak: int = 0
    effort: int = 0  # that its later forms took to compile, in steps of Python
    had: frozenset[str] = frozenset()  # the signatures of its forms, to which it may return freely
    resized: frozenset[Path] = frozenset()  # once
    aside: frozenset[Path] = frozenset()  # twice
    needed: frozenset[Path] = frozenset()  # by the usual way, so that they cannot be set aside
    kept: frozenset[Path] = frozenset()  # whose values the usual way needs

    @property
    def hints(self) -> Hints:
        """Those that follow from its past alone."""
        return Hints(kept=self.kept, aside=self.aside - self.needed)


@dataclass
class Trial:
    """While it is `inside` the lanes of its `form`, what its objects hold is out of date.

    It has no object until it needs one. A second is a twin, which is given the same and must do the
    same: it would not if trials shared anything.
    """

    lane: int
    form: Form | None  # the last that it had. None if the class is never compiled
    inside: bool = True
    objects: list[Any] = field(default_factory=list)
    surveys: list[Survey] = field(default_factory=list)  # of them, as they went in
    history: History = field(default_factory=History)
    exit: Untraceable | None = None  # the last that it took
    steps_in_python: int = 0
    queued: int = 0  # the items of its growing lists, as it left
    learned: dict[str, np.ndarray] | None = None  # what was recorded before a test phase

    def fail(self) -> None:
        self.inside, self.objects, self.surveys = False, [], []

    @property
    def failed(self) -> bool:
        return not (self.inside or self.objects)

    def take(self, script: Script, step: int, given: Given, prediction: np.ndarray) -> None:
        """One step in Python."""
        self.steps_in_python += 1
        take_step(self.objects[0], given, prediction)
        if len(self.objects) > 1:
            take_step(self.objects[1], given, again := np.empty(len(prediction)))
            if again.tobytes() != prediction.tobytes():
                raise script.code.unrepeatable(_APART.format(step))

    def catch_up(self, vector: np.ndarray) -> None:
        """Bring its objects' lists and generators up to date, and give it fresh queues."""
        assert self.form
        for survey in self.surveys:
            self.form.store_queues(vector, survey)
        self.form.load_queues(vector, self.surveys[0])

    def leave(self, vector: np.ndarray) -> None:
        assert self.form
        self.inside = False
        for survey in self.surveys:
            self.form.write(vector, survey)
        self.queued = sum(len(survey.items[at]) for at in self.form.lists)

    def note(self, script: Script, step: int, exit: Untraceable) -> None:
        """If it leaves at nearly every step or label, it tries another form, or else rests."""
        assert self.form
        history, since = self.history, step - self.history.left
        self.exit, history.left = exit, step
        soon = _SOON + len(self.form.outline) // _ITEMS_A_STEP
        soon += self.queued // _UNSEEN_A_STEP if self.form.step.replaced else 0
        history.streak = history.streak + 1 if since <= soon * script.sizes.period else 1
        if history.streak > _STREAK:
            survey, known = self.surveys[0], history.hints
            if all(at in survey.unseen for at in exit.blame):
                history.needed |= {survey.paths[at] for at in exit.blame}
            elif all(_can_be_kept(survey.items[at]) for at in exit.blame):
                history.kept |= {survey.paths[at] for at in exit.blame}
            if history.hints != known or since <= soon:
                history.streak = 0
                self._strike(script, step)

    def looks(self, step: int, asked: bool) -> bool:
        """Whether it will look for a new form after this step."""
        history = self.history
        return bool(self.form) and step >= history.rest and (asked or history.strikes < _HASTY)

    def go_back(self, script: Script, step: int, before: Survey | None) -> np.ndarray | None:
        """Its vector, if it can go into the lanes after this step.

        That is in its last form, or in a new one if the step has left its outline as `before`.
        """
        form, history = self.form, self.history
        if not form or step < history.rest:
            return None
        as_traced = history.hints == form.hints._replace(varying=frozenset(), any_order=False)
        has_just_left = as_traced and not before and self.surveys[0].revisit(form.hints.any_order)
        after = self.surveys[0] if has_just_left else self.survey()
        if as_traced and (vector := self.enter(script, step, after)) is not None:
            return vector
        if not before:
            return None
        vector, history.had = None, history.had | {form.signature}
        if before.outline != after.outline:
            self._note_resizing(forms.grown(before, after))
        elif len(after.items) <= _MOST_ITEMS and history.effort <= _FREE_EFFORT + step:
            self.form = form = script.form(self.objects[0], self._hints(form, before, after))
            history.effort += form.step.effort * (form.signature not in history.had)
            vector = self.enter(script, step, self.survey())
        if vector is None or form.signature not in history.had:
            self._strike(script, step)
        if vector is not None:
            history.rest = step
        return vector

    def _hints(self, earlier: Form, before: Survey, after: Survey) -> Hints:
        history = self.history
        moved = (at for at in after.numbers if not forms.same(before.items[at], after.items[at]))
        history.kept -= {after.paths[at] for at in moved}
        now, then = forms.lengths(after), earlier.lengths
        self._note_resizing({path for path in now.keys() & then.keys() if now[path] != then[path]})
        varying, any_order = forms.varying(earlier, self.survey()), earlier.hints.any_order
        return history.hints._replace(varying=varying, any_order=any_order)

    def _note_resizing(self, paths: set[Path]) -> None:
        self.history.aside |= paths & self.history.resized
        self.history.resized |= paths

    def survey(self) -> Survey:
        return Survey(self.objects[0], self.history.hints.aside)

    def enter(self, script: Script, step: int, survey: Survey) -> np.ndarray | None:
        """The vector of its surveyed object, if that has its form."""
        assert self.form
        form = self.form
        for one in (surveys := [survey, *map(form.survey, self.objects[1:])]):
            form.put_in_order(one)
        if (vector := form.fit(survey)) is None:
            return None
        for twin in surveys[1:]:
            its = form.vector(twin) if twin.outline == form.outline else None
            if its is None or not form.reads_alike(vector, its):
                raise script.code.unrepeatable(_APART.format(step))
        self.surveys = surveys
        return vector

    def _strike(self, script: Script, step: int) -> None:
        history = self.history
        forgiven = max(step - history.rest, 0) // (_FORGIVEN * script.sizes.period)
        history.strikes = max(history.strikes - forgiven, 0) + 1
        history.rest = step + int(_PATIENCE**history.strikes / 2)
        if history.rest - step > _LONG_REST * script.sizes.period and self.exit:
            code = script.code
            code.tell("plain", f"{code.name} runs as plain Python. {code.why(self.exit)}")


def _can_be_kept(item: Any) -> bool:
    """Other numbers would give each trial a form of its own."""
    return np.asarray(item).dtype.kind in "ib"
