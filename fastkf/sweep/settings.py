"""A sweep after validation: its settings and its cases."""

from collections import defaultdict
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from fastkf.simulation.cases import Case
from fastkf.simulation.units import Checkpoints, Job
from fastkf.sources.base import Source

GROUP = 16
"""Trials with plants of their own, which share one pace or gap."""


@dataclass(frozen=True, eq=False)
class Sweep:
    task: str
    horizons: tuple[int, ...]
    trials: int
    seed: int
    checkpoints: Checkpoints
    cases: dict[str, Case]
    ahead: int = 1
    rollout: str = "full"
    gap: int | None = None
    pace: int | None = None
    test: int = 0
    current: bool = False

    @cached_property
    def jobs(self) -> list[Job]:
        return [Job(case, horizon) for case in self.cases for horizon in self.horizons]

    @cached_property
    def sample(self) -> np.ndarray:
        """The trials that stand for all in checks and estimates, where each has its own plant."""
        return np.arange(GROUP if self.rollout == "thinned" else min(self.trials, GROUP))

    def resolved(self) -> dict[str, Any]:
        """A sweep with no grid, file or default left in it, which gives this sweep again."""
        first, learners = next(iter(self.cases.values())).source, {}
        for name, case in self.cases.items():
            own = {key: source.resolved for key, source in self._own_sources(case).items()}
            learners[name] = case.method.resolved(self.task) | own
        stated = {"ahead": self.ahead, "rollout": self.rollout, "gap": self.gap, "pace": self.pace}
        stated |= {"test": self.test, "current": self.current}
        count = self.checkpoints
        return {
            "task": self.task,
            "horizons": list(self.horizons),
            "trials": self.trials,
            "seed": self.seed,
            "checkpoints": count if isinstance(count, int) else list(count),
            **{key: value for key, value in stated.items() if value != getattr(Sweep, key)},
            "system": first.resolved,
            **first.tables,
            "learners": learners,
        }

    def _own_sources(self, case: Case) -> dict[str, Source]:
        """Those that a resolved sweep has under its learner."""
        first = next(iter(self.cases.values())).source
        found = {"model": case.belief} if case.belief is not case.source else {}
        return found | ({"system": case.source} if case.source.key != first.key else {})

    def live(self) -> dict[tuple[str, ...], dict[str, Any]]:
        """The keys that hold the user's code, by the place of their table in `resolved`."""
        first = next(iter(self.cases.values())).source
        found: dict[Any, Any] = {(key,): {"draw": one} for key, one in first.functions.items()}
        for name, case in self.cases.items():
            for key, source in self._own_sources(case).items():
                if "system" in source.functions:
                    found["learners", name, key] = {"draw": source.functions["system"]}
        return found | {
            ("learners", k): m.keys | {"method": m.code} for k, m in self.classes.items()
        }

    @cached_property
    def classes(self) -> dict[str, Any]:
        """The methods that are the user's own, by case."""
        return {k: case.method for k, case in self.cases.items() if hasattr(case.method, "code")}

    def grid(self, resolved: dict[str, Any]) -> dict[str, Any]:
        """For a result: each case's learner, and its values in the grid as they are in force."""
        found = {}
        for name, case in self.cases.items():
            keys = {"system": resolved["system"]} | resolved["learners"][name]
            values = {key: _in_force(key, value, keys) for key, value in case.point.items()}
            found[name] = {"learner": case.learner, "values": values}
        return found

    def plant_key(self, source: Source, horizon: int) -> tuple[str, int]:
        """Equal for jobs that run on the same signals."""
        return source.key, horizon if source.per_horizon else self.horizons[-1]

    @cached_property
    def by_plant(self) -> list[list[Job]]:
        """The jobs that can share a rollout."""
        groups = defaultdict(list)
        for job in self.jobs:
            groups[self.plant_key(self.cases[job.case].source, job.horizon)].append(job)
        return list(groups.values())

    def per_trial(self, job: Job) -> bool:
        return self.cases[job.case].source.per_trial or self.cases[job.case].belief.per_trial

    def runs_code(self, name: str) -> bool:
        """Whether the case's numbers come of any code of the user's."""
        case = self.cases[name]
        return name in self.classes or bool(case.source.functions or case.belief.functions)

    def paces_vary(self, job: Job) -> bool:
        """From one group of trials to the next, as does a default gap."""
        return self.rollout == "thinned" and not self.gap and self.per_trial(job)

    def lags_vary(self, job: Job) -> bool:
        """From trial to trial."""
        return self.per_trial(job) and getattr(self.cases[job.case].method, "lags", 0) == "theorem"


def _in_force(key: str, stated: Any, setting: Any) -> Any:
    """A number or a truth takes the type of its setting."""
    for part in key.split("."):
        setting = setting.get(part) if isinstance(setting, dict) else None
    return setting if isinstance(setting, int | float) else stated
