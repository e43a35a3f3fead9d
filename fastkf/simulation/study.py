"""A sweep after validation: its cases, and the units of work that it is cut into."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from fastkf.learners.base import MAX_HORIZON, Demand, Method
from fastkf.model.family import Family, require_stable
from fastkf.model.problem import Problem

SECONDS_PER_OPERATION = 3.6e-11
"""For one trial. Only ratios of costs matter to a run; `fastkf plan` measures the true figure."""


@dataclass(frozen=True, eq=False)
class Case:
    family: Family
    method: Method
    belief: Family  # the plant whose filter the method uses: `family`, but for a wrong model


class Job(NamedTuple):
    case: str
    horizon: int


class Unit(NamedTuple):
    """Jobs that share a plant, and so one rollout of each of these trials."""

    jobs: tuple[Job, ...]
    trials: np.ndarray
    width: int

    @property
    def horizon(self) -> int:
        return max(job.horizon for job in self.jobs)

    @property
    def tiles(self) -> int:
        return -(-len(self.trials) // self.width)

    def steps(self, clock: np.ndarray) -> float:
        """The trial-steps of all its jobs, once each tile has reached its `clock`."""
        lanes = np.minimum(self.width, len(self.trials) - self.width * np.arange(self.tiles))
        reached = np.minimum(clock[:, None], [job.horizon for job in self.jobs])
        return float(lanes @ reached.sum(axis=1, dtype=float))


@dataclass(frozen=True, eq=False)
class Study:
    task: str
    horizons: tuple[int, ...]
    trials: int
    seed: int
    checkpoints: int
    cases: dict[str, Case]
    _problems: dict[Any, Problem] = field(default_factory=dict, repr=False)
    _demands: dict[Job, Demand] = field(default_factory=dict, repr=False)

    @property
    def jobs(self) -> list[Job]:
        return [Job(case, horizon) for case in self.cases for horizon in self.horizons]

    @property
    def sample(self) -> np.ndarray:
        """The trials that stand for all in checks and estimates, where each has its own plant."""
        return np.arange(min(self.trials, 16))

    def table(self) -> dict[str, Any]:
        """A sweep with no grid, file or default left in it, which gives this study again."""
        system = next(iter(self.cases.values())).family
        learners = {}
        for name, case in self.cases.items():
            learners[name] = case.method.resolved(self.task)
            if case.belief is not case.family:
                learners[name]["model"] = case.belief.table
            if case.family.key != system.key:
                learners[name]["system"] = case.family.table
        return {
            "task": self.task,
            "horizons": list(self.horizons),
            "trials": self.trials,
            "seed": self.seed,
            "checkpoints": self.checkpoints,
            "system": system.table,
            "learners": learners,
        }

    def plant_key(self, family: Family, horizon: int) -> tuple[str, int]:
        """Equal for jobs that run on the same plants."""
        return family.key, horizon if family.per_horizon else self.horizons[-1]

    def problem(self, family: Family, horizon: int, trials: np.ndarray) -> Problem:
        plants = self.plant_key(family, horizon)
        key = (plants, trials.tobytes() if family.per_trial else None)
        if (problem := self._problems.get(key)) is None:
            if len(self._problems) >= 64:
                self._problems.clear()
            problem = self._problems[key] = family.problem(self.task, plants[1], self.seed, trials)
        return problem

    def truth(self, job: Job, trials: np.ndarray) -> Problem:
        problem = self.problem(self.cases[job.case].family, job.horizon, trials)
        require_stable(problem)
        return problem

    def setting(self, job: Job, trials: np.ndarray | None = None) -> Problem:
        """What the job's method takes the plant to be: by default, in the sample."""
        trials = self.sample if trials is None else trials
        return self.problem(self.cases[job.case].belief, job.horizon, trials)

    def demand(self, job: Job) -> Demand:
        """The job's own work, without the rollout. Raises if its settings cannot be met."""
        if job not in self._demands:
            self._demands[job] = self._demand(job)
        return self._demands[job]

    def _demand(self, job: Job) -> Demand:
        method, setting = self.cases[job.case].method, self.setting(job)
        method.ball(setting)
        operations = numbers = 0.0
        for epoch in method.epochs(setting, job.horizon):
            demand = method.demand(setting, epoch)
            share = min(epoch.length, job.horizon - epoch.begin) / job.horizon
            operations, numbers = operations + share * demand.operations, numbers + demand.numbers
        return Demand(
            operations + 4 * setting.readout.shape[1], int(numbers) + 2 * self.checkpoints
        )

    def seconds(self, jobs: Sequence[Job], until: int = MAX_HORIZON) -> float:
        """Roughly the time that one trial of these jobs takes, with the rollout that they share."""
        steps = [min(job.horizon, until) for job in jobs]
        rollout = self.rollout_demand(jobs[0]).operations * max(steps)
        own = sum(self.demand(job).operations * n for job, n in zip(jobs, steps, strict=True))
        return (rollout + own) * SECONDS_PER_OPERATION

    def bytes(self, jobs: Sequence[Job]) -> int:
        """Roughly the memory that one trial of these jobs takes."""
        own = sum(self.demand(job).numbers for job in jobs)
        return 8 * (self.rollout_demand(jobs[0]).numbers + own)

    def rollout_demand(self, job: Job) -> Demand:
        family = self.cases[job.case].family
        n, p = family.states, family.outputs
        gains = 100 * n * p * family.per_trial
        return Demand(25 * (n + p) + 2 * n * n + 3 * n * p, 200 * (n + p) + gains)
