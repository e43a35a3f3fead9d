"""Try a user's class on a short made-up series, beside its compiled form, before any long work."""

import random
import time
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from fastkf.common.errors import InputError
from fastkf.lanes.memory import WIDTH, Batch
from fastkf.lanes.program import Program
from fastkf.lanes.tracer.explore import Trace
from fastkf.lanes.tracer.recorder import Untraceable
from fastkf.lanes.tracer.stage import traced_stage
from fastkf.learners.own.code import Code
from fastkf.learners.own.fingerprint import fingerprint
from fastkf.learners.scripted import Sizes, Tables, require_prediction

_STEPS = 128
_HELD = 0.05  # of a label: far more than an intercept takes from one, after that many


class Findings(NamedTuple):
    seconds: float  # a step of the plain class
    predict_changes: bool
    obstacle: Untraceable | None


class _Series(NamedTuple):
    now: np.ndarray  # as a kernel has it
    past: np.ndarray
    asked: np.ndarray
    label: np.ndarray


def rehearse(
    code: Code, make: Callable[[], Any], sizes: Sizes, dense: bool, trace: Trace | None
) -> Findings:
    """Raises for a mistake in the class, or if it does not do the same twice."""
    series, before = _series(sizes, dense), fingerprint(code.kind, code.home)[0]
    began = time.perf_counter()
    first = _play(code, make(), sizes, series)
    seconds, changes = (time.perf_counter() - began) / _STEPS, list[bool]()
    second = _play(code, make(), sizes, series, changes)
    after = fingerprint(code.kind, code.home)[0]

    def draws() -> bool:
        start = _generators()
        _play(code, make(), sizes, series)
        return start != _generators()

    # Another thread may draw from the global generators too, but hardly every time.
    if not np.array_equal(first, second, equal_nan=True) or all(draws() for _ in range(8)):
        cause = (
            "keeps state outside self"
            if before != after
            else "draws random numbers, or keeps state outside self"
        )
        raise InputError(
            f"{code.name} ({code.place(None)}) {cause}, so its results cannot be repeated. Keep "
            "all state on self, and draw from a generator that __init__ makes with a fixed seed."
        )
    obstacle = None
    if trace and before != after:
        obstacle = Untraceable("keeps state outside self")
    elif trace:
        # A class that magnifies rounding errors is allowed as much as it makes of a nudge.
        nudge = 1 + 1e-15 * np.random.default_rng(1).normal(size=series.label.shape)
        nudged = _play(code, make(), sizes, series._replace(label=series.label * nudge))
        with np.errstate(all="ignore"):
            size, drift = (
                np.fmax.accumulate(np.abs(x).max(axis=1)) for x in (first, nudged - first)
            )
            apart = np.abs(_play_compiled(trace, sizes, series) - first).max(axis=1)
            sound = np.logical_and.accumulate(np.abs(first).max(axis=1) < 1e100)
            if not (apart <= 1e-9 * size + 1e4 * drift + 1e-13)[sound].all():
                obstacle = Untraceable("gives other numbers when it is compiled")
    return Findings(seconds, any(changes), obstacle)


def holds_label(code: Code, make: Callable[[], Any], sizes: Sizes) -> bool:
    """Whether a change of its last label shows in what it then predicts from z = 0."""
    series, predictions = _series(sizes, dense=True), []
    series.now[-1] = 0
    for change in (0, 1):
        series.label[-2] += change
        predictions.append(_play(code, make(), sizes, series)[-1])
    return bool(np.abs(predictions[1] - predictions[0]).max() > _HELD)


def _generators() -> tuple[Any, ...]:
    _, words, position, *_ = np.random.get_state()
    return random.getstate(), np.asarray(words).tobytes(), position


def _series(sizes: Sizes, dense: bool) -> _Series:
    """Correlated over time, and zero before it begins."""
    rng, q, delay = np.random.default_rng(0), sizes.outputs + sizes.inputs, sizes.ahead - 1
    y = np.pad(rng.normal(size=(_STEPS, q)), ((sizes.lags, 0), (0, 0)))
    for t in range(sizes.lags, len(y)):
        y[t] += 0.6 * y[t - 1]
    z = rng.normal(size=(_STEPS, sizes.features))
    z[:, : sizes.lags * q] = [y[t : t + sizes.lags].ravel() for t in range(_STEPS)]
    label = y[sizes.lags :, np.arange(sizes.rows) % q]
    asked = np.full(_STEPS, True) if dense else rng.random(_STEPS) < 0.8
    return _Series(z, np.roll(z, 1, axis=0) if delay else z, asked, label)


def _play(
    code: Code, learner: Any, sizes: Sizes, series: _Series, changes: list[bool] | None = None
) -> np.ndarray:
    """`changes` is told whether `predict` changed the learner."""
    predictions, order = np.full((_STEPS, sizes.rows), np.nan), sizes.order
    with np.errstate(all="ignore"):
        for t, (now, past, asked, label) in enumerate(zip(*series, strict=True)):
            watched = changes is not None and t % 16 == 3
            before, method = watched and fingerprint(learner, code.home)[0], "predict"
            try:
                require_prediction(prediction := learner.predict(now[order]), sizes.rows)
                predictions[t], method = prediction, "update"
                if changes is not None and watched:
                    changes.append(before != fingerprint(learner, code.home)[0])
                if asked:
                    learner.update(past[order], label.copy())
            except OverflowError:  # its steps suit other units
                break
            except Exception as error:
                raise code.mistake(error, method) from error
    return predictions


def _play_compiled(trace: Trace, sizes: Sizes, series: _Series) -> np.ndarray:
    batch = Batch(1, WIDTH)
    now, past, label = (
        batch.each(table[None]) for table in (series.now, series.past, series.label)
    )
    tables = Tables(now, past, batch.integers(_STEPS), label, batch.lanes(_STEPS, sizes.rows))
    tables.asked.data[0] = np.where(series.asked, -1, 0)
    program = Program(batch, [traced_stage(batch, trace, tables)])
    program.call(0, 0, 0, _STEPS)
    return tables.prediction.by_trial()[0]
