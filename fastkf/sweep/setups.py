"""The `Setup` of each job of a sweep. What is costly to work out is kept."""

from collections import defaultdict
from collections.abc import Iterable
from dataclasses import replace
from functools import cached_property, lru_cache
from typing import Any

import numpy as np

from fastkf.common.errors import unsuited_rollout, within
from fastkf.model.problem import LinearProblem, Problem, gains_together
from fastkf.simulation import pacing
from fastkf.simulation.cases import Case, Setup
from fastkf.simulation.timeline import default_gap, forgets_start
from fastkf.simulation.units import Job
from fastkf.sources.base import Source
from fastkf.sweep.settings import GROUP, Sweep

_GAIN_BYTES = 2**26  # that are kept for later units
_DRAW_SECONDS = 4e-4  # roughly, to draw and check one plant


class Setups:
    """`setups[job]` is on the plants of the sweep's sample. `problems` may be known already."""

    def __init__(self, sweep: Sweep, problems: dict[Any, Problem] | None = None) -> None:
        self.sweep, self.problems = sweep, problems or {}
        self._setups: dict[Job, Setup] = {}
        self._unthinned: dict[Job, Setup] = {}
        self._gain_bytes: dict[LinearProblem, int] = {}
        self._groups: Any = lru_cache(maxsize=8)(lambda first: ({}, {}))

    def __getitem__(self, job: Job) -> Setup:
        if job not in self._setups:
            self._setups[job] = self._thinned(self.unthinned(job))
        return self._setups[job]

    def _thinned(self, setup: Setup) -> Setup:
        """With the pace or gap that suits all of its plants."""
        sweep = self.sweep
        if sweep.rollout != "thinned":
            return setup
        if sweep.task == "output":
            plants, method = (setup.truth, setup.belief), setup.case.method
            return replace(setup, paces=pacing.paces(method, *plants, setup.epochs, sweep.pace))
        if not setup.truth.loop.stationary:
            raise unsuited_rollout(pacing.NOT_STATIONARY)
        if setup.case.method.between_labels(setup.belief, setup.epochs[-1]) == "remembers":
            raise unsuited_rollout("it learns or remembers something between queries")
        gap = sweep.gap or default_gap(setup.truth, setup.lags, _holds_label(setup))
        setup = replace(setup, gap=gap)
        if setup.timeline.thinned and not forgets_start(setup.truth, gap):
            reason = f"x0 and P0 outlast the first gap = {gap:,} steps, which alone count once"
            raise unsuited_rollout(reason)
        return setup

    def paced(self, job: Job, trial: int) -> Setup:
        """The job with that trial's pace or gap, which it shares with the rest of its group."""
        first = trial - trial % GROUP
        if not (first and self.sweep.paces_vary(job)):
            return self[job]
        setups, problems = self._groups(first)
        if job not in setups:
            setups[job] = self._thinned(self._setup(job, first + np.arange(GROUP), problems))
        return setups[job]

    def unthinned(self, job: Job) -> Setup:
        if job not in self._unthinned:
            self._unthinned[job] = self._setup(job, self.sweep.sample, self.problems)
        return self._unthinned[job]

    def for_trials(self, jobs: Iterable[Job], trials: np.ndarray) -> dict[Job, Setup]:
        found, problems = {job: self[job] for job in jobs}, dict[Any, Problem]()
        for job in found:
            if self.sweep.per_trial(job):
                setup, paced = self._setup(job, trials, problems), self.paced(job, int(trials[0]))
                found[job] = replace(setup, gap=paced.gap, paces=paced.paces)
        return found

    def _setup(self, job: Job, trials: np.ndarray, drawn: dict[Any, Problem]) -> Setup:
        """`drawn` has the problems so far whose plants belong to these trials."""
        sweep, case, both = self.sweep, self.sweep.cases[job.case], []
        for source in (case.source, case.belief):
            known = drawn if source.per_trial else self.problems
            if (key := self._key(case, source, job.horizon)) not in known:
                with within("" if source is case.source else "in a learner's model, "):
                    known[key] = source.problem(self._asked(source, key[1]), key[1], trials)
            both.append(known[key])
        return Setup(case, job.horizon, both[0], both[1], sweep.checkpoints, sweep.test)

    def _key(self, case: Case, source: Source, horizon: int) -> tuple[str, int, bool]:
        """A model that is the true plant after all has its very problem."""
        is_true = source.key == case.source.key
        return *self.sweep.plant_key(case.source if is_true else source, horizon), is_true

    def _asked(self, source: Source, horizon: int) -> Problem:
        sweep = self.sweep
        return Problem(
            *(sweep.task, source.states, source.outputs, source.inputs, sweep.ahead),
            seed=sweep.seed,
            scheduled=True,
            current=sweep.current,
            horizon=horizon + sweep.test,
            innovations=sweep.rollout == "innovations",
        )

    def draw_ahead(self, seconds: float) -> None:
        """For about that long, so that a function which fails does so before a night's work."""
        sweep = self.sweep
        cases = {case.source: name for name, case in sweep.cases.items()}
        drawn = [name for source, name in cases.items() if "system" in source.functions]
        for name in drawn:
            count = min(int(seconds / (_DRAW_SECONDS * len(drawn))), sweep.trials)
            for trial in range(len(sweep.sample), count):
                self[Job(name, sweep.horizons[-1])].truth.plants(trial)

    def revision(self, case: str) -> int:
        """How often a release has corrected its numbers, as by another default."""
        setup = self[job := Job(case, self.sweep.horizons[-1])]
        widened = bool(setup.gap) and not self.sweep.gap and _holds_label(setup)
        own = setup.case.method.revision(setup.belief, setup.epochs[-1])
        return own + widened + self.sweep.paces_vary(job)

    @cached_property
    def _leaders(self) -> dict[Job, Job]:
        """The longest job of which each is a prefix. A learner that is tested or recorded must be
        stopped at its horizon, which a longer run would round otherwise.
        """
        leaders, longest = {}, dict[Any, Job]()
        for job in reversed(self.sweep.jobs):
            setup, leaders[job] = self[job], job
            line = setup.timeline
            stopped = setup.test or setup.case.method.recorded
            varies = self.sweep.lags_vary(job) or self.sweep.paces_vary(job)
            if line.paced == line.thinned and not (stopped or varies):
                key: Any = job.case, setup.truth, setup.belief, line.paced
                for epoch in setup.epochs:
                    key = key, epoch if epoch.tuned else epoch._replace(length=0)
                    leaders[job] = longest.setdefault(key, job)
        return leaders

    def chains(self, jobs: Iterable[Job]) -> list[list[Job]]:
        """Lists of jobs, longest first, of which the first is run and the rest are its prefixes."""
        chains = defaultdict(list)
        for job in sorted(jobs, key=lambda job: -job.horizon):
            chains[self._leaders[job]].append(job)
        return list(chains.values())

    @cached_property
    def truths(self) -> list[Problem]:
        """Every true plant, with the gains of a grid of small ones worked out together."""
        jobs = reversed(self.sweep.jobs)  # so that an error is of the longest horizon
        problems = list(dict.fromkeys(self.unthinned(job).truth for job in jobs))
        gains_together(problems)
        return problems

    def keep_gains(self, problem: Problem) -> None:
        """Make room for them by dropping the oldest others."""
        if isinstance(problem, LinearProblem) and (size := problem.gains.by_step.nbytes) > 2**16:
            self._gain_bytes[problem] = size
            for other in list(self._gain_bytes):
                if other is not problem and sum(self._gain_bytes.values()) > _GAIN_BYTES + size:
                    other.forget_gains()
                    self._gain_bytes.pop(other, None)


def _holds_label(setup: Setup) -> bool:
    return setup.case.method.between_labels(setup.belief, setup.epochs[-1]) == "holds"
