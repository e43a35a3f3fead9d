"""Validate a sweep's own keys. No file is opened here, and nobody's code is run."""

from collections import Counter
from collections.abc import Mapping
from typing import Annotated, Any

import numpy as np

from fastkf.common.errors import InputError, shorten, within
from fastkf.common.settings import FLAG, MAPPING, Schema, checked, choice, whole
from fastkf.learners.base import MAX_AHEAD, MAX_HORIZON
from fastkf.model.keys import PLANT
from fastkf.simulation.units import Checkpoints
from fastkf.sweep import grid

MAX_HORIZONS = 5000
MAX_JOBS = 50_000  # cases × horizons
MAX_RUNS = 10**8  # cases × horizons × trials
MAX_CHECKPOINTS = 10_000

_HORIZON = whole(1, MAX_HORIZON)


class Stated(Schema):
    task: Annotated[str, choice("output", "state")]
    horizons: Any
    trials: Annotated[int, whole(1, 10**7)]
    seed: Annotated[int, whole(0, 2**128 - 1)] = 0
    checkpoints: Any = 64
    test: Annotated[int, whole(0, MAX_HORIZON)] = 0
    current: Annotated[bool, FLAG] = False
    ahead: Annotated[int, whole(1, MAX_AHEAD)] = 1
    rollout: Annotated[str, choice("full", "innovations", "thinned")] = "full"
    gap: Annotated[int | None, whole(2, MAX_HORIZON)] = None
    pace: Annotated[int | None, whole(1, MAX_HORIZON)] = None
    system: Annotated[dict[str, Any] | None, PLANT] = None
    data: Annotated[dict[str, Any] | None, MAPPING] = None
    learners: Annotated[dict[str, Any], MAPPING]
    grid: Annotated[dict[str, Any], MAPPING] = {}  # noqa: RUF012 (pydantic copies defaults)


class _Range(Schema):
    start: Annotated[int, _HORIZON]
    stop: Annotated[int, _HORIZON]
    count: Annotated[int, whole(1, MAX_HORIZONS)]


def validated(keys: dict[str, Any]) -> tuple[Stated, list[grid.Variant]]:
    """With the keys of each case. Its horizons and checkpoints are then ascending."""
    given = Stated.parse(keys, "a sweep")
    horizons, checkpoints = _horizons(given.horizons), _checkpoints(given.checkpoints)
    _check_together(given)
    if not given.learners:
        raise InputError("learners is empty. Add a table such as [learners.mine].")
    for name, keys in given.learners.items():
        if not isinstance(keys, dict):
            raise InputError(
                f"learners.{name} is {shorten(keys)}, not a table. "
                "Put each learner's keys under a name, such as [learners.mine]."
            )
        if not name.strip() or any(c < " " or "\ud800" <= c <= "\udfff" for c in name):
            raise InputError(f"The learner's name {name!r} is blank or has a control character.")
    system = given.system if given.data is None else given.system or {}
    variants = list(grid.expand(system, given.learners, given.grid))
    jobs = len(variants) * len(horizons)
    if jobs > MAX_JOBS or jobs * given.trials > MAX_RUNS:
        raise InputError(
            f"{len(variants):,} cases × {len(horizons):,} horizons × {given.trials:,} trials is "
            f"past the limit of {MAX_JOBS:,} for the first two or {MAX_RUNS:,} in all. "
            "Split the sweep."
        )

    for name, count in Counter(variant.name for variant in variants).items():
        if count > 1:
            raise InputError(f"Two cases are named '{name}'. Rename a learner.")
    return given.model_copy(update={"horizons": horizons, "checkpoints": checkpoints}), variants


def _check_together(given: Stated) -> None:
    if given.current and given.task == "state" and given.ahead > 1:
        raise InputError("current uses y_t, and ahead stops at y_{t−H}. Give one or the other.")
    for key, task, other in (("gap", "state", "pace"), ("pace", "output", "gap")):
        if getattr(given, key) and given.rollout != "thinned":
            raise InputError(f"{key} is for rollout = 'thinned'. Give both or neither.")
        if getattr(given, key) and given.task != task:
            raise InputError(f"{key} is for the {task} task. Give {other}, or neither.")


def _checkpoints(value: Any) -> Checkpoints:
    if not isinstance(value, list | tuple | range) and not np.ndim(value):
        return checked("checkpoints", value, whole(1, MAX_CHECKPOINTS))
    if len(value) > MAX_CHECKPOINTS:
        raise InputError(f"checkpoints has {len(value):,} steps. Give at most {MAX_CHECKPOINTS:,}.")
    return tuple(sorted({checked("checkpoints", step, _HORIZON) for step in value}))


def _horizons(value: Any) -> tuple[int, ...]:
    if isinstance(value, Mapping):
        with within("horizons."):
            span = _Range.parse(value, "a range of horizons")
        # Backwards, so that a count of one gives `stop`.
        value = np.rint(np.geomspace(span.stop, span.start, span.count))
    elif not isinstance(value, list | tuple | range) and not np.ndim(value):
        value = [value]
    if not 0 < len(value) <= MAX_HORIZONS:
        raise InputError(f"horizons has {len(value):,} values. Give from 1 to {MAX_HORIZONS:,}.")
    return tuple(sorted({checked("horizons", horizon, _HORIZON) for horizon in value}))
