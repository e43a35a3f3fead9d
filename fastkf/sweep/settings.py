"""A sweep after validation: its settings and its cases."""

from collections import defaultdict
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from fastkf.model.keys import SystemKeys
from fastkf.simulation.cases import Case
from fastkf.simulation.data.base import Data
from fastkf.simulation.units import Checkpoints, Job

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
    data: Data | None = None

    @cached_property
    def jobs(self) -> list[Job]:
        return [Job(case, horizon) for case in self.cases for horizon in self.horizons]

    @cached_property
    def sample(self) -> np.ndarray:
        """The trials that stand for all in checks and estimates, where each has its own plant."""
        return np.arange(GROUP if self.rollout == "thinned" else min(self.trials, GROUP))

    def resolved(self) -> dict[str, Any]:
        """A sweep with no grid, file or default left in it, which gives this sweep again."""
        first = next(iter(self.cases.values())).system
        learners = {}
        for name, case in self.cases.items():
            learners[name] = case.method.resolved(self.task)
            if case.belief is not case.system:
                learners[name]["model"] = case.belief.resolved
            if case.system.key != first.key:
                learners[name]["system"] = case.system.resolved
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
            **({"data": self.data.resolved} if self.data else {}),
            "learners": learners,
        }

    def functions(self) -> dict[tuple[str, ...], Any]:
        """The user's that draw plants or data, by the place of their table in `resolved`."""
        first = next(iter(self.cases.values())).system
        tables: dict[tuple[str, ...], Any] = {("system",): first, ("data",): self.data}
        for name, case in self.cases.items():
            if case.belief is not case.system:
                tables["learners", name, "model"] = case.belief
            if case.system.key != first.key:
                tables["learners", name, "system"] = case.system
        return {place: its.function for place, its in tables.items() if its and its.function}

    def plant_key(self, system: SystemKeys, horizon: int) -> tuple[str, int]:
        """Equal for jobs that run on the same plants."""
        per_horizon = system.per_horizon or (self.data and self.data.per_horizon)
        return system.key, horizon if per_horizon else self.horizons[-1]

    @cached_property
    def by_plant(self) -> list[list[Job]]:
        """The jobs that can share a rollout."""
        groups = defaultdict(list)
        for job in self.jobs:
            groups[self.plant_key(self.cases[job.case].system, job.horizon)].append(job)
        return list(groups.values())

    def per_trial(self, job: Job) -> bool:
        return self.cases[job.case].system.per_trial or self.cases[job.case].belief.per_trial

    def runs_code(self, name: str) -> bool:
        """Whether the case's numbers come of any code of the user's."""
        case = self.cases[name]
        drawn = (its and its.function for its in (case.system, case.belief, self.data))
        return hasattr(case.method, "code") or any(drawn)

    def paces_vary(self, job: Job) -> bool:
        """From one group of trials to the next, as does a default gap."""
        return self.rollout == "thinned" and not self.gap and self.per_trial(job)

    def lags_vary(self, job: Job) -> bool:
        """From trial to trial."""
        return self.per_trial(job) and getattr(self.cases[job.case].method, "lags", 0) == "theorem"
