"""A sweep after validation: its cases, and what they cost."""

from collections import defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np

from fastkf.learners.base import MAX_HORIZON, Demand
from fastkf.learners.kalman import Kalman
from fastkf.model.precision import require_precise
from fastkf.model.problem import Problem, gains_together
from fastkf.model.table import SystemTable
from fastkf.simulation import theory, timeline
from fastkf.simulation.cases import Case, Setup
from fastkf.simulation.simulation import Simulation
from fastkf.simulation.units import Job, Owner, Unit

_TABLE_BYTES = 2**26  # of gains, kept for later units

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
    ahead: int = 1
    rollout: str = "full"
    gap: int | None = None
    _problems: dict[Any, Problem] = field(default_factory=dict, repr=False)
    _setups: dict[Job, Setup] = field(default_factory=dict, repr=False)
    _demands: dict[Job, Demand] = field(default_factory=dict, repr=False)
    _tables: dict[Problem, int] = field(default_factory=dict, repr=False)

    @cached_property
    def jobs(self) -> list[Job]:
        return [Job(case, horizon) for case in self.cases for horizon in self.horizons]

    @cached_property
    def sample(self) -> np.ndarray:
        """The trials that stand for all in checks and estimates, where each has its own plant."""
        return np.arange(16 if self.rollout == "thinned" else min(self.trials, 16))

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
        stated = {"ahead": self.ahead, "rollout": self.rollout, "gap": self.gap}
        return {
            "task": self.task,
            "horizons": list(self.horizons),
            "trials": self.trials,
            "seed": self.seed,
            "checkpoints": self.checkpoints,
            **{key: value for key, value in stated.items() if value != getattr(Sweep, key)},
            "system": first.table,
            "learners": learners,
        }

    def plant_key(self, system: SystemTable, horizon: int) -> tuple[str, int]:
        """Equal for jobs that run on the same plants."""
        return system.key, horizon if system.per_horizon else self.horizons[-1]

    @cached_property
    def by_plant(self) -> list[list[Job]]:
        """The jobs that can share a rollout."""
        groups = defaultdict(list)
        for job in self.jobs:
            groups[self.plant_key(self.cases[job.case].system, job.horizon)].append(job)
        return list(groups.values())

    def setup(self, job: Job) -> Setup:
        """On the plants of the sample."""
        if job not in self._setups:
            self._setups[job] = self._setup(job, self.sample, self._problems)
        return self._setups[job]

    def setups(self, jobs: Iterable[Job], trials: np.ndarray) -> dict[Job, Setup]:
        problems: dict[Any, Problem] = {}
        return {
            job: self._setup(job, trials, problems) if self.per_trial(job) else self.setup(job)
            for job in jobs
        }

    def per_trial(self, job: Job) -> bool:
        return self.cases[job.case].system.per_trial or self.cases[job.case].belief.per_trial

    def lags_vary(self, job: Job) -> bool:
        """From trial to trial."""
        return self.per_trial(job) and getattr(self.cases[job.case].method, "lags", 0) == "theorem"

    def _setup(self, job: Job, trials: np.ndarray, problems: dict[Any, Problem]) -> Setup:
        case, both = self.cases[job.case], []
        for system in (case.system, case.belief):
            known = problems if system.per_trial else self._problems
            if (key := self.plant_key(system, job.horizon)) not in known:
                problem = system.problem(
                    self.task, key[1], self.seed, trials, self.ahead, self.rollout == "innovations"
                )
                if system is case.system:
                    require_precise(problem, self._filters_outputs)
                known[key] = problem
            both.append(known[key])
        setup = Setup(case, job.horizon, both[0], both[1], self.checkpoints)
        if problems is not self._problems:
            return replace(setup, gap=self.setup(job).gap, sample=self.setup(job))
        if self.rollout != "thinned":
            return setup
        gap = self.gap or timeline.default_gap(setup.truth, setup.lags, self._holds_label(setup))
        return replace(setup, gap=gap)

    @cached_property
    def _filters_outputs(self) -> bool:
        """Whether the plant's time-varying Kalman filter is ever run on them."""
        methods = (case.method for case in self.cases.values() if case.belief is case.system)
        rival = any(isinstance(method, Kalman) and not method.steady for method in methods)
        return rival or self.rollout != "innovations" or self.ahead > 1

    def _holds_label(self, setup: Setup) -> bool:
        return setup.case.method.holds_label(setup.belief, setup.epochs[-1])

    def revision(self, case: str) -> int:
        """How often a release has corrected its numbers. One widened the default gap."""
        setup = self.setup(Job(case, self.horizons[-1]))
        widened = self.rollout == "thinned" and not self.gap and self._holds_label(setup)
        return setup.case.method.revision + widened

    @cached_property
    def _leaders(self) -> dict[Job, Job]:
        """The longest job of which each is a prefix."""
        leaders = {}
        for name, case in self.cases.items():
            longest: dict[Any, Job] = {}
            for job in (Job(name, horizon) for horizon in reversed(self.horizons)):
                setup, leaders[job] = self.setup(job), job
                if not (setup.timeline.thinned or self.lags_vary(job)):
                    key: Any = setup.truth, setup.belief
                    for epoch in setup.epochs:
                        key = key, case.method.tuning(setup.belief, epoch)
                        leaders[job] = longest.setdefault(key, job)
        return leaders

    def chains(self, jobs: Iterable[Job]) -> list[list[Job]]:
        """Lists of jobs, longest first, of which the first is run and the rest are its prefixes."""
        chains = defaultdict(list)
        for job in sorted(jobs, key=lambda job: -job.horizon):
            chains[self._leaders[job]].append(job)
        return list(chains.values())

    def unit(self, jobs: Iterable[Job], trials: np.ndarray, width: int) -> Unit:
        jobs = tuple(jobs)
        ends = tuple(map(self.steps, jobs)) if self.rollout == "thinned" else ()
        return Unit(jobs, trials, width, None, ends)

    @cached_property
    def tabulated(self) -> list[Problem]:
        """Every true plant, with the gains of a grid of small ones worked out together."""
        problems = list(dict.fromkeys(self.setup(job).truth for job in self.jobs))
        gains_together(problems)
        return problems

    def plants(self, unit: Unit) -> dict[Job, Setup]:
        """Its setups, with the gains worked out: the slow part where each trial has a plant."""
        setups = self.setups(unit.jobs, unit.trials)
        for setup in setups.values():
            _ = setup.truth.gains, setup.radius
            theory.figures(setup)
        return setups

    def simulation(
        self,
        unit: Unit,
        tape: int = 0,
        setups: dict[Job, Setup] | None = None,
        owners: Iterable[Owner] = (),
        nudged: bool = False,
    ) -> Simulation:
        """Its chains are `owners`, or those that it was stopped with, or else the longest."""
        setups = setups or self.setups(unit.jobs, unit.trials)
        cost = self.seconds(unit.jobs) * unit.width
        given = list(filter(None, unit.state.owners if unit.state else owners))
        chains = [{job: setups[job] for job in chain} for chain in given or self.chains(unit.jobs)]
        if len(self.tabulated) > 1 and not self.per_trial(unit.jobs[0]):
            self.keep_gains(setups[unit.jobs[0]].truth)
        return Simulation(unit, chains, self.seed, self.rollout, cost / unit.end, tape, nudged)

    def keep_gains(self, problem: Problem) -> None:
        """Make room for it by dropping the oldest others."""
        if (size := problem.gains.by_step.nbytes) > 2**16:
            self._tables[problem] = size
            for other in list(self._tables):
                if other is not problem and sum(self._tables.values()) > _TABLE_BYTES + size:
                    other.forget_gains()
                    self._tables.pop(other, None)

    def steps(self, job: Job) -> int:
        """Those that are simulated."""
        return self.setup(job).timeline.steps

    def demand(self, job: Job) -> Demand:
        """The job's own work, without the rollout. Raises if its settings cannot be met."""
        if job not in self._demands:
            self._demands[job] = self._demand(self.setup(job))
        return self._demands[job]

    def _demand(self, setup: Setup) -> Demand:
        method, problem, line = setup.case.method, setup.belief, setup.timeline
        operations, numbers, compiled = 4.0 * problem.rows, 4 * self.checkpoints, True
        for epoch, end in zip(line.epochs, line.ends, strict=True):
            demand = method.demand(problem, epoch)
            operations += demand.operations * (end - epoch.begin) / line.steps
            numbers, compiled = numbers + demand.numbers, compiled and demand.compiled
        return Demand(operations * (1 if self.ahead == 1 else 2), numbers, compiled)

    def seconds(self, jobs: Sequence[Job], until: int = MAX_HORIZON) -> float:
        """Roughly the time that one trial of these jobs takes, with the rollout that they share."""
        steps = {chain[0]: min(self.steps(chain[0]), until) for chain in self.chains(jobs)}
        rollout = self.rollout_demand(jobs[0]).operations * max(steps.values())
        own = sum(self.demand(job).operations * count for job, count in steps.items())
        return (rollout + own) * SECONDS_PER_OPERATION

    def bytes(self, jobs: Sequence[Job]) -> int:
        """Roughly the memory that one trial of these jobs takes."""
        chains = self.chains(jobs)
        own = sum(self.demand(chain[0]).numbers for chain in chains)
        curves = 4 * self.checkpoints * (len(jobs) - len(chains))
        return 8 * (self.rollout_demand(jobs[0]).numbers + own + curves)

    def rollout_demand(self, job: Job, rollout: str | None = None) -> Demand:
        system = self.cases[job.case].system
        n, p, k = system.states, system.outputs, system.inputs
        operations = 25 * (p + k) + n * n + 2 * n * p + p * p
        if (rollout or self.rollout) != "innovations":
            operations += 25 * n + n * n + n * p - p * p
        return Demand(operations, 200 * (n + p) + 100 * n * p * system.per_trial)
