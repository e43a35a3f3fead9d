"""Validate and resolve a sweep. Nothing after this finds fault with the input."""

from collections.abc import Iterable, Mapping
from functools import partial
from pathlib import Path
from typing import Annotated, Any

import numpy as np

from fastkf.common.errors import InputError, shorten, told_once, unsuited_rollout, within
from fastkf.common.settings import FLAG, MAPPING, Schema, checked, choice, whole
from fastkf.learners import parse_method
from fastkf.learners.base import MAX_AHEAD, MAX_HORIZON
from fastkf.model.keys import PLANT
from fastkf.simulation.cases import Case
from fastkf.simulation.data import parse_data
from fastkf.simulation.data.base import Data, Wanted
from fastkf.simulation.data.feed import Feed
from fastkf.simulation.units import Checkpoints
from fastkf.sweep import grid, shortcuts, source
from fastkf.sweep.plants import Systems
from fastkf.sweep.settings import Sweep
from fastkf.sweep.workload import Workload

MAX_HORIZONS = 5000
MAX_JOBS = 50_000  # cases × horizons
MAX_RUNS = 10**8  # cases × horizons × trials
MAX_CHECKPOINTS = 10_000
MAX_RECORDED_IN_ALL = 10**9  # numbers

_HORIZON = whole(1, MAX_HORIZON)


class _Keys(Schema):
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


def load_sweep(sweep: source.SweepLike, assignments: Iterable[str] = ()) -> Workload:
    keys, name, folder = source.load(sweep, assignments)
    with within(f"{name}: "), told_once():
        return _validate(_Keys.parse(keys, "a sweep"), folder)


def _validate(given: _Keys, folder: Path) -> Workload:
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

    cases, loaded = {}, dict[Any, Any]()
    data = _data(given, horizons, variants[0].system, folder, loaded)
    systems = Systems(given.task, given.seed, data, folder, loaded)
    for variant in variants:
        if variant.name in cases:
            raise InputError(f"Two cases are named '{variant.name}'. Rename a learner.")
        truth = systems.truth(variant.system)
        with within(f"learners.{variant.learner}."):
            method = parse_method(variant.keys, given.task, folder, loaded)
            belief = systems.belief(truth, getattr(method, "model", None))
            if method.needs_model and not belief.is_model:
                raise InputError(
                    f"method '{method.method}' is a plant's filter, but there is only data. "
                    "Give a [system]."
                )
        cases[variant.name] = case = Case(variant.learner, truth, method, belief)
        _check_current(given, case)

    sizes = given.trials, given.seed, checkpoints
    rollout = given.rollout, given.gap, given.pace
    experiment = given.test, given.current, data
    sweep = Sweep(given.task, horizons, *sizes, cases, given.ahead, *rollout, *experiment)
    work = Workload(sweep)
    with within("system: "):
        _ = work.setups.truths
    if data:
        for problem in work.setups.truths:
            varied = problem.per_trial or problem.loop.singular_V  # which rules some trials out
            first = sweep.sample if varied else sweep.sample[:1]
            Feed(data, problem, first, problem.horizon).require_sound()
    for job in reversed(sweep.jobs):
        with within(f"learners.{job.case}: "):
            _ = work.setups[job].epochs
    for job, *_ in work.setups.chains(sweep.jobs):
        with within(f"learners.{job.case}: "):
            _ = work.setups[job].radius, work.costs.demand(job)  # a setting may not be met
    if (recorded := work.costs.recorded()) > MAX_RECORDED_IN_ALL:
        raise InputError(
            f"record would store {recorded:,} numbers, past the limit of {MAX_RECORDED_IN_ALL:,}. "
            "Record less, or fewer trials or horizons."
        )
    shortcuts.require_suited(work)
    return work


def _check_together(given: _Keys) -> None:
    if given.data is not None and given.rollout != "full":
        raise unsuited_rollout("[data] takes the place of the plant's rollout", given.rollout)
    if given.current and given.task == "state" and given.ahead > 1:
        raise InputError("current uses y_t, and ahead stops at y_{t−H}. Give one or the other.")
    for key, task, other in (("gap", "state", "pace"), ("pace", "output", "gap")):
        if getattr(given, key) and given.rollout != "thinned":
            raise InputError(f"{key} is for rollout = 'thinned'. Give both or neither.")
        if getattr(given, key) and given.task != task:
            raise InputError(f"{key} is for the {task} task. Give {other}, or neither.")


def _check_current(given: _Keys, case: Case) -> None:
    if given.task == "state":
        return
    if given.current and not case.system.inputs:
        raise InputError(
            "current is for states, or for outputs with a known input: y_t cannot be used to "
            f"predict itself. Give {'input_noise' if given.data is None else 'the data a u'}, or "
            "remove current."
        )
    if not given.current and (case.system.feedthrough or case.belief.feedthrough):
        raise InputError(
            "D is not zero, so y_t depends on the input of its own step, which a prediction "
            "does not see. Give current = true."
        )


def _data(
    given: _Keys,
    horizons: tuple[int, ...],
    system: dict[str, Any],
    folder: Path,
    loaded: dict[Any, Any],
) -> Data | None:
    if given.data is None:
        return None
    lengths = tuple(horizon + given.test for horizon in horizons)
    plants = partial(
        Systems(given.task, given.seed, None, folder, loaded).plants, system, lengths[-1]
    )
    wanted = Wanted(given.task == "state", given.trials, lengths, given.seed, given.test, plants)
    with within("data: "):
        return parse_data(given.data, wanted, folder, loaded)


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
