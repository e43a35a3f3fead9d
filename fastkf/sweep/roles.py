"""Make each case's source and method. Here a sweep's files are read, and its code is loaded."""

import pickle
from pathlib import Path
from typing import Any

from fastkf.common.errors import InputError, unsuited_rollout, within
from fastkf.learners import parse_method
from fastkf.simulation.cases import Case
from fastkf.sources import make_belief, make_source
from fastkf.sources.base import Source, Wanted
from fastkf.sweep.grid import Variant
from fastkf.sweep.schema import Stated
from fastkf.sweep.settings import Sweep


def with_roles(given: Stated, variants: list[Variant], folder: Path) -> Sweep:
    lengths = tuple(horizon + given.test for horizon in given.horizons)
    wanted = Wanted(given.task == "state", given.trials, lengths, given.seed, given.test, folder)
    cases, sources = {}, dict[Any, Source]()
    for name, learner, keys, system, point in variants:
        code = {key: id(x) for key, x in system.items() if callable(x)}
        if (known := pickle.dumps(system | code)) not in sources:
            sources[known] = make_source(system, given.data, wanted)
        source = sources[known]
        if given.rollout != "full" and (reason := source.obstacle(given.rollout, given.task)):
            raise unsuited_rollout(reason, given.rollout)
        with within(f"learners.{learner}."):
            method = parse_method(keys, given.task, folder, wanted.loaded)
            model = getattr(method, "model", None)
            belief = source if model is None else make_belief(source, model, wanted)
        cases[name] = Case(learner, source, method, belief, point)
        _check_current(given, cases[name])
    shared = given.model_dump(exclude={"system", "data", "learners", "grid"})
    return Sweep(**shared, cases=cases)


def _check_current(given: Stated, case: Case) -> None:
    if given.task == "state":
        return
    if given.current and not case.source.inputs:
        raise InputError(
            "current is for states, or for outputs with a known input: y_t cannot be used to "
            f"predict itself. Give {'input_noise' if given.data is None else 'the data a u'}, or "
            "remove current."
        )
    if not given.current and (case.source.feedthrough or case.belief.feedthrough):
        raise InputError(
            "D is not zero, so y_t depends on the input of its own step, which a prediction "
            "does not see. Give current = true."
        )
