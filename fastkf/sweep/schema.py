"""Validate and resolve a sweep. Nothing after this finds fault with the input."""

import pickle
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Annotated, Any

import numpy as np

from fastkf.common.errors import InputError, shorten, told_once, within
from fastkf.common.settings import MAPPING, Schema, checked, choice, whole
from fastkf.learners import parse_method
from fastkf.learners.base import MAX_AHEAD, MAX_HORIZON
from fastkf.model.keys import PLANT, SystemKeys, override, with_file
from fastkf.simulation.cases import Case
from fastkf.sweep import grid, shortcuts, source
from fastkf.sweep.settings import Sweep
from fastkf.sweep.workload import Workload

MAX_HORIZONS = 5000
MAX_JOBS = 50_000  # cases × horizons
MAX_RUNS = 10**8  # cases × horizons × trials

_HORIZON = whole(1, MAX_HORIZON)


class _Keys(Schema):
    task: Annotated[str, choice("output", "state")]
    horizons: Any
    trials: Annotated[int, whole(1, 10**7)]
    seed: Annotated[int, whole(0, 2**128 - 1)] = 0
    checkpoints: Annotated[int, whole(1, 10_000)] = 64
    ahead: Annotated[int, whole(1, MAX_AHEAD)] = 1
    rollout: Annotated[str, choice("full", "innovations", "thinned")] = "full"
    gap: Annotated[int | None, whole(2, MAX_HORIZON)] = None
    pace: Annotated[int | None, whole(1, MAX_HORIZON)] = None
    system: Annotated[dict[str, Any] | None, PLANT] = None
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
    horizons = _horizons(given.horizons)
    _check_thinning(given)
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
    variants = list(grid.expand(given.system, given.learners, given.grid))
    jobs = len(variants) * len(horizons)
    if jobs > MAX_JOBS or jobs * given.trials > MAX_RUNS:
        raise InputError(
            f"{len(variants):,} cases × {len(horizons):,} horizons × {given.trials:,} trials is "
            f"past the limit of {MAX_JOBS:,} for the first two or {MAX_RUNS:,} in all. "
            "Split the sweep."
        )

    systems: dict[bytes, SystemKeys] = {}
    cases, classes = {}, dict[Any, Any]()
    for variant in variants:
        if variant.name in cases:
            raise InputError(f"Two cases are named '{variant.name}'. Rename a learner.")
        if (key := pickle.dumps(variant.system)) not in systems:
            with within("system."):
                systems[key] = SystemKeys(with_file(variant.system, folder))
        with within(f"learners.{variant.learner}."):
            method = parse_method(variant.keys, given.task, folder, classes)
            model = getattr(method, "model", None)
            belief = _belief(given.task, systems[key], model, folder)
        cases[variant.name] = Case(variant.learner, systems[key], method, belief)

    sizes = given.trials, given.seed, given.checkpoints
    rollout = given.rollout, given.gap, given.pace
    sweep = Sweep(given.task, horizons, *sizes, cases, given.ahead, *rollout)
    work = Workload(sweep)
    with within("system: "):
        _ = work.setups.truths
    for job in reversed(sweep.jobs):
        with within(f"learners.{job.case}: "):
            _ = work.setups[job].epochs
    for job, *_ in work.setups.chains(sweep.jobs):
        with within(f"learners.{job.case}: "):
            _ = work.setups[job].radius, work.costs.demand(job)  # a setting may not be met
    shortcuts.require_suited(work)
    return work


def _check_thinning(given: _Keys) -> None:
    for key, task, other in (("gap", "state", "pace"), ("pace", "output", "gap")):
        if getattr(given, key) and given.rollout != "thinned":
            raise InputError(f"{key} is for rollout = 'thinned'. Give both or neither.")
        if getattr(given, key) and given.task != task:
            raise InputError(f"{key} is for the {task} task. Give {other}, or neither.")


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


def _belief(
    task: str, system: SystemKeys, model: dict[str, Any] | None, folder: Path
) -> SystemKeys:
    """A wrong model takes from the true plant whatever it does not state, or name a preset for."""
    if model is None:
        return system
    with within("model."):
        model = with_file(model, folder, partial=True)
        inherited = {k: v for k, v in system.resolved.items() if not k.startswith("query_")}
        belief = SystemKeys(model if "preset" in model else override(inherited, model))
    if belief.outputs != system.outputs or (task == "state" and belief.states != system.states):
        raise InputError(
            f"model has {belief.states} states and {belief.outputs} outputs, but the plant has "
            f"{system.states} and {system.outputs}. Give a model of the plant's size."
        )
    if belief.inputs != system.inputs:
        raise InputError(
            f"model has {belief.inputs} known inputs, but the plant has {system.inputs}. "
            "Give both the same input_noise."
        )
    return belief
