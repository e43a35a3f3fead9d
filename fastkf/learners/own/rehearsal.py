"""Try a user's class on a short made-up series, beside its compiled form, before any long work."""

import random
import time
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from fastkf.common.errors import InputError
from fastkf.lanes.memory import WIDTH, Batch
from fastkf.lanes.program import Program
from fastkf.lanes.tracer.errors import HiddenState, Untraceable
from fastkf.lanes.tracer.explore import TracedStep
from fastkf.lanes.tracer.stage import traced_stage
from fastkf.learners.own.code import Code
from fastkf.learners.own.fingerprint import fingerprint
from fastkf.learners.scripted import Sizes, StepSignals, require_prediction

_STEPS = 128
_HELD = 0.05  # of a label: far more than an intercept takes from one, after that many


class Findings(NamedTuple):
    seconds: float  # a step of the plain class
    predict_changes: bool
    obstacle: Untraceable | None


class Rehearsal:
    """Its series is correlated over time, and zero before it begins. z is in a kernel's order."""

    def __init__(self, code: Code, make: Callable[[Sizes], Any], sizes: Sizes, dense: bool) -> None:
        self._code, self._make, self._sizes = code, make, sizes
        rng, q = np.random.default_rng(0), sizes.outputs + sizes.inputs
        y = np.pad(rng.normal(size=(_STEPS, q)), ((sizes.lags, 0), (0, 0)))
        for t in range(sizes.lags, len(y)):
            y[t] += 0.6 * y[t - 1]
        self._now = rng.normal(size=(_STEPS, sizes.features))
        self._now[:, : sizes.lags * q] = [y[t : t + sizes.lags].ravel() for t in range(_STEPS)]
        self._past = np.roll(self._now, 1, axis=0) if sizes.ahead > 1 else self._now
        self._labels = y[sizes.lags :, np.arange(sizes.rows) % q]
        self._asked = np.full(_STEPS, True) if dense else rng.random(_STEPS) < 0.8

    def findings(self, step: TracedStep | None) -> Findings:
        """Raises for a mistake in the class, or if it does not do the same twice."""
        code, changes = self._code, list[bool]()
        before, began = fingerprint(code.kind, code.home)[0], time.perf_counter()
        first, drew = self._play(self._labels)
        seconds = (time.perf_counter() - began) / _STEPS
        second, drew_again = self._play(self._labels, changes)
        outside = before != fingerprint(code.kind, code.home)[0]
        # Another thread may draw from the global generators too, but hardly every time.
        draws = drew and drew_again and all(self._play(self._labels)[1] for _ in range(6))
        if draws or not np.array_equal(first, second, equal_nan=True):
            cause = "draws random numbers, or " * (not outside) + "keeps state outside self"
            raise InputError(
                f"{code.name} ({code.place(None)}) {cause}, so its results cannot be repeated. "
                "Keep all state on self, and draw from a generator that __init__ makes with a "
                "fixed seed."
            )
        obstacle: Untraceable | None = None
        if step and outside:
            obstacle = HiddenState("keeps state outside self")
        elif step and not self._agrees(step, first):
            obstacle = Untraceable("gives other numbers when it is compiled")
        return Findings(seconds, any(changes), obstacle)

    def holds_label(self) -> bool:
        """Whether a change of its last label shows in what it then predicts from z = 0."""
        self._now[-1], changed = 0, self._labels.copy()
        changed[-2] += 1
        before, after = (self._play(labels)[0][-1] for labels in (self._labels, changed))
        return bool(np.abs(after - before).max() > _HELD)

    def _agrees(self, step: TracedStep, plain: np.ndarray) -> bool:
        """A class that magnifies rounding errors is allowed as much as it makes of a nudge."""
        nudge = 1 + 1e-15 * np.random.default_rng(1).normal(size=self._labels.shape)
        nudged = self._play(self._labels * nudge)[0]
        batch = Batch(1, WIDTH)
        now, past, label = (batch.each(x[None]) for x in (self._now, self._past, self._labels))
        asked, prediction = batch.integers(_STEPS), batch.lanes(_STEPS, self._sizes.rows)
        asked.data[0] = np.where(self._asked, -1, 0)
        stage = traced_stage(batch, step, StepSignals(now, past, asked, label, prediction))
        Program(batch, [stage]).call(0, 0, 0, _STEPS)
        with np.errstate(all="ignore"):
            size, drift = (np.fmax.accumulate(abs(x).max(axis=1)) for x in (plain, nudged - plain))
            apart = np.abs(prediction.by_trial()[0] - plain).max(axis=1)
            sound = np.logical_and.accumulate(np.abs(plain).max(axis=1) < 1e100)
            return bool((apart <= 1e-9 * size + 1e4 * drift + 1e-13)[sound].all())

    def _play(self, labels: np.ndarray, changes: list[bool] | None = None) -> tuple[Any, bool]:
        """A new learner's predictions, and whether the global generators have moved meanwhile.

        `changes` is told whether `predict` changed the learner.
        """
        code, sizes, start = self._code, self._sizes, _generators()
        learner = self._make(sizes)
        now, past = self._now[:, sizes.order], self._past[:, sizes.order]
        predictions = np.full((_STEPS, sizes.rows), np.nan)
        with np.errstate(all="ignore"):
            for t in range(_STEPS):
                watched = changes is not None and t % 16 == 3
                before, method = watched and fingerprint(learner, code.home)[0], "predict"
                try:
                    require_prediction(prediction := learner.predict(now[t].copy()), sizes.rows)
                    predictions[t], method = prediction, "update"
                    if changes is not None and watched:
                        changes.append(before != fingerprint(learner, code.home)[0])
                    if self._asked[t]:
                        learner.update(past[t].copy(), labels[t].copy())
                except OverflowError:  # its steps suit other units
                    break
                except Exception as error:
                    raise code.mistake(error, method) from error
        return predictions, start != _generators()


def _generators() -> tuple[Any, ...]:
    _, words, position, *_ = np.random.get_state()
    return random.getstate(), np.asarray(words).tobytes(), position
