"""A sweep after validation: its settings and its cases."""

from collections import defaultdict
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from fastkf.model.keys import SystemKeys
from fastkf.simulation.cases import Case
from fastkf.simulation.units import Job


@dataclass(frozen=True, eq=False)
class Sweep:
    task: str
    horizons: tuple[int, ...]
    trials: int
    seed: int
    checkpoints: int
    cases: dict[str, Case]
    ahead: int = 1
    rollout: str = "full"
    gap: int | None = None
    pace: int | None = None

    @cached_property
    def jobs(self) -> list[Job]:
        return [Job(case, horizon) for case in self.cases for horizon in self.horizons]

    @cached_property
    def sample(self) -> np.ndarray:
        """The trials that stand for all in checks and estimates, where each has its own plant."""
        return np.arange(16 if self.rollout == "thinned" else min(self.trials, 16))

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
        return {
            "task": self.task,
            "horizons": list(self.horizons),
            "trials": self.trials,
            "seed": self.seed,
            "checkpoints": self.checkpoints,
            **{key: value for key, value in stated.items() if value != getattr(Sweep, key)},
            "system": first.resolved,
            "learners": learners,
        }

    def plant_key(self, system: SystemKeys, horizon: int) -> tuple[str, int]:
        """Equal for jobs that run on the same plants."""
        return system.key, horizon if system.per_horizon else self.horizons[-1]

    @cached_property
    def by_plant(self) -> list[list[Job]]:
        """The jobs that can share a rollout."""
        groups = defaultdict(list)
        for job in self.jobs:
            groups[self.plant_key(self.cases[job.case].system, job.horizon)].append(job)
        return list(groups.values())

    def per_trial(self, job: Job) -> bool:
        return self.cases[job.case].system.per_trial or self.cases[job.case].belief.per_trial

    def lags_vary(self, job: Job) -> bool:
        """From trial to trial."""
        return self.per_trial(job) and getattr(self.cases[job.case].method, "lags", 0) == "theorem"
