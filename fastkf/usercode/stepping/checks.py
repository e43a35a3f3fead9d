"""Checks along a run, which take a few steps with copies of a trial's object."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from fastkf.lanes.tracer.attributes import Survey
from fastkf.lanes.tracer.form import Form
from fastkf.usercode.stepping.script import Failure, Given, take_step
from fastkf.usercode.stepping.sizes import Sizes
from fastkf.usercode.stepping.storing import are_alike

_ROUNDING = 1e-9  # of an array's largest entry
_NUDGE, _NUDGES = 1e-15, 32
_MAGNIFIED = 1e3  # rounding may do this many times what a nudge does
_HUGE = 1e150  # near an overflow, any two numbers agree
_IDLE = 7  # steps without a label


class _Outcome(NamedTuple):
    outline: Any  # with the types of its numbers, and without its arrays' order in memory
    values: list[np.ndarray]


def agrees(
    copy: Callable[[], Any],
    form: Form,
    row: Given,
    before: np.ndarray,
    after: np.ndarray,
    prediction: np.ndarray,
) -> bool:
    """Whether a real object takes the step that took a lane's vector from `before` to `after`.

    `copy` makes objects of the form. A step may magnify rounding, or turn on a tie, so it is
    allowed what it makes of small nudges.
    """
    if not all((np.abs(values) < _HUGE).all() for values in row[:3]):
        return True
    form.write(after, survey := form.survey(copy()))
    compiled, real = _outcome(survey, form, prediction), _play(copy(), form, row, before)
    size = max(np.abs(values).max() for values in row[:3])
    allowed = [_ROUNDING * _largest(values) + 1e-13 * size * (1 + size) for values in real.values]
    rng = np.random.default_rng(0)
    for _ in range(_NUDGES):
        if compiled.outline == real.outline and all(map(_within, compiled[1], real[1], allowed)):
            return True
        now, past, label, state = (_nudged(values, rng) for values in (*row[:3], before))
        other = _play(copy(), form, row._replace(now=now, past=past, label=label), state)
        if other.outline != real.outline:
            return True
        for k, pair in enumerate(zip(other.values, real.values, strict=True)):
            allowed[k] = max(allowed[k], _MAGNIFIED * _largest(pair[0] - pair[1]))
    return False


def remembers(copy: Callable[[], Any], sizes: Sizes) -> bool:
    """Whether a few steps without a label change what the next one with a label gives."""
    rng = np.random.default_rng(0)
    z, label = rng.normal(size=(1 + _IDLE, sizes.features)), rng.normal(size=sizes.rows)

    def after(idle: int) -> Any:
        learner, prediction = copy(), np.empty(sizes.rows)
        try:
            for t in range(idle, -1, -1):
                take_step(learner, Given(z[t], z[t], label, not t), prediction)
        except Failure:
            return None
        return learner, prediction

    first, again, later = map(after, (0, 0, _IDLE))  # a clock's reading differs in any case
    if first is None or later is None:
        return False
    return are_alike(first, again) and not are_alike(first, later)


def _play(learner: Any, form: Form, row: Given, vector: np.ndarray) -> _Outcome:
    form.write(vector, form.survey(learner))
    try:
        take_step(learner, row, prediction := np.empty(len(row.label)))
    except Failure:
        return _Outcome(None, [])
    return _outcome(form.survey(learner), form, prediction)


def _outcome(survey: Survey, form: Form, prediction: np.ndarray) -> _Outcome:
    outline, values = list(survey.outline), [prediction.copy()]
    for at in survey.numbers:
        outline[at] = type(number := survey.items[at])
        values.append(np.array(min(max(number, -_HUGE), _HUGE), float))
    for at in (at for members in survey.regions.values() for at in members):
        dtype, shape, _, writeable, first, *_ = outline[at]
        outline[at] = dtype, shape, writeable, first
        values += [survey.items[at].astype(float)] if dtype.kind in "bif" else []
    for queue in form.queues if form.has_queues_of(survey) else ():
        outline[queue.at], near = queue.ending(survey.items[queue.at])
        values += [np.array(value, float) for value in near]
    return _Outcome(outline, values)


def _nudged(values: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Whole numbers are exact."""
    return values * (1 + _NUDGE * rng.normal(size=values.shape) * (values % 1 != 0))


def _largest(values: np.ndarray) -> float:
    return float(np.abs(values[np.isfinite(values)]).max(initial=0))


def _within(first: np.ndarray, second: np.ndarray, allowed: float) -> bool:
    lost = ~(np.abs(first) < _HUGE) & ~(np.abs(second) < _HUGE)
    return bool((lost | (np.abs(first - second) <= allowed)).all())
