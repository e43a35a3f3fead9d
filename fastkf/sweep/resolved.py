"""A sweep after validation: its cases, and what they cost."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from fastkf.learners.base import MAX_HORIZON, Demand
from fastkf.model.problem import Problem
from fastkf.model.table import SystemTable, require_stable
from fastkf.simulation.cases import Case, Setup
from fastkf.simulation.simulation import Simulation
from fastkf.simulation.units import Job, Unit

SECONDS_PER_OPERATION = 3.6e-11
"""For one trial. Only ratios of costs matter to a run; `fastkf plan` measures the true figure."""


@dataclass(frozen=True, eq=False)
class Sweep:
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
        """A sweep with no grid, file or default left in it, which gives this sweep again."""
        first = next(iter(self.cases.values())).system
        learners = {}
        for name, case in self.cases.items():
            learners[name] = case.method.resolved(self.task)
            if case.belief is not case.system:
                learners[name]["model"] = case.belief.table
            if case.system.key != first.key:
                learners[name]["system"] = case.system.table
        return {
            "task": self.task,
            "horizons": list(self.horizons),
            "trials": self.trials,
            "seed": self.seed,
            "checkpoints": self.checkpoints,
            "system": first.table,
            "learners": learners,
        }

    def plant_key(self, system: SystemTable, horizon: int) -> tuple[str, int]:
        """Equal for jobs that run on the same plants."""
        return system.key, horizon if system.per_horizon else self.horizons[-1]

    def problem(self, system: SystemTable, horizon: int, trials: np.ndarray) -> Problem:
        plants = self.plant_key(system, horizon)
        key = (plants, trials.tobytes() if system.per_trial else None)
        if (problem := self._problems.get(key)) is None:
            if len(self._problems) >= 64:
                self._problems.clear()
            problem = self._problems[key] = system.problem(self.task, plants[1], self.seed, trials)
        return problem

    def truth(self, job: Job, trials: np.ndarray) -> Problem:
        problem = self.problem(self.cases[job.case].system, job.horizon, trials)
        require_stable(problem)
        return problem

    def belief(self, job: Job, trials: np.ndarray | None = None) -> Problem:
        """What the job's method takes the plant to be: by default, in the sample."""
        trials = self.sample if trials is None else trials
        return self.problem(self.cases[job.case].belief, job.horizon, trials)

    def setup(self, job: Job, trials: np.ndarray | None = None) -> Setup:
        trials = self.sample if trials is None else trials
        problems = self.truth(job, trials), self.belief(job, trials)
        return Setup(self.cases[job.case], job.horizon, *problems, self.seed, self.checkpoints)

    def simulation(self, unit: Unit, tape: int = 0) -> Simulation:
        setups = {job: self.setup(job, unit.trials) for job in unit.jobs}
        return Simulation(unit, setups, self.seconds(unit.jobs) * unit.width / unit.horizon, tape)

    def demand(self, job: Job) -> Demand:
        """The job's own work, without the rollout. Raises if its settings cannot be met."""
        if job not in self._demands:
            self._demands[job] = self._demand(job)
        return self._demands[job]

    def _demand(self, job: Job) -> Demand:
        method, problem = self.cases[job.case].method, self.belief(job)
        method.ball(problem)
        operations = numbers = 0.0
        for epoch in method.epochs(problem, job.horizon):
            demand = method.demand(problem, epoch)
            share = min(epoch.length, job.horizon - epoch.begin) / job.horizon
            operations, numbers = operations + share * demand.operations, numbers + demand.numbers
        return Demand(
            operations + 4 * problem.readout.shape[1], int(numbers) + 2 * self.checkpoints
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
        system = self.cases[job.case].system
        n, p = system.states, system.outputs
        gains = 100 * n * p * system.per_trial
        return Demand(25 * (n + p) + 2 * n * n + 3 * n * p, 200 * (n + p) + gains)
