"""A sweep that is ready to run. It makes units of its jobs, and a simulation of each unit."""

from collections.abc import Callable, Iterable
from typing import Any, TypeVar

import numpy as np

from fastkf.common.errors import InputError, Mismatch, log, told_once, within
from fastkf.lanes.crew import Crew
from fastkf.model.problem import Problem
from fastkf.simulation import theory
from fastkf.simulation.cases import Setup
from fastkf.simulation.simulation import Simulation
from fastkf.simulation.units import Job, Owner, Unit
from fastkf.sweep import reading
from fastkf.sweep.costs import Costs
from fastkf.sweep.reading import SweepLike
from fastkf.sweep.roles import with_roles
from fastkf.sweep.schema import validated
from fastkf.sweep.settings import Sweep
from fastkf.sweep.setups import Setups

_T = TypeVar("_T")


_MOST_RECORDED = 10**9  # numbers


def load_sweep(sweep: SweepLike, assignments: Iterable[str] = ()) -> "Workload":
    """Nothing after this finds fault with the input, but for what users' code does later."""
    keys, name, folder = reading.load(sweep, assignments)
    with within(f"{name}: "), told_once():
        (work := Workload(with_roles(*validated(keys), folder))).try_out()
    return work


class Workload:
    """Its `problems` may be known already."""

    def __init__(self, sweep: Sweep, problems: dict[Any, Problem] | None = None) -> None:
        self.sweep, self.setups = sweep, Setups(sweep, problems)
        self.costs, self.plain = Costs(self.setups), tuple[str, ...]()

    def try_out(self) -> None:
        """Refuse what its roles cannot do together. A user's class takes its first steps here."""
        sweep, setups = self.sweep, self.setups
        with within("system: "):
            _ = setups.truths
        for jobs in reversed(sweep.by_plant):
            sweep.cases[jobs[0].case].source.check(setups.unthinned(jobs[0]).truth, sweep.sample)
        for job in reversed(sweep.jobs):
            with within(f"learners.{job.case}: "):
                _ = setups[job].epochs
        for job, *_ in setups.chains(sweep.jobs):
            with within(f"learners.{job.case}: "):
                _ = setups[job].radius, self.costs.demand(job)  # a setting may not be met
        if (recorded := self.costs.recorded()) > _MOST_RECORDED:
            raise InputError(
                f"record would store {recorded:,} numbers, past the limit of {_MOST_RECORDED:,}. "
                "Record less, or fewer trials or horizons."
            )

    def run_plain(self, cases: Iterable[str]) -> None:
        """These alone are distrusted: the user's classes that have failed a check when compiled."""
        if (cases := tuple(sorted(cases))) != self.plain:
            self.costs, self.plain = Costs(self.setups), cases
            for name, method in self.sweep.classes.items():
                method.distrust(name in cases)

    def checked(self, action: Callable[[], _T]) -> _T:
        """If a compiled class fails a check, try again with all its cases as plain Python."""
        while True:
            try:
                return action()
            except Mismatch as error:
                (failure, case), methods = error.args, self.sweep.classes
                if methods[case].compile:
                    raise InputError(f"compile is true, but {failure}. Remove it.") from None
                log.warning("%s, so it is computed again as plain Python.", failure)
                alike = (name for name, its in methods.items() if its.code is methods[case].code)
                self.run_plain({*self.plain, *(n for n in alike if methods[n].compile is None)})

    def unit(self, jobs: Iterable[Job], trials: np.ndarray, width: int) -> Unit:
        jobs = tuple(jobs)
        elsewhere = self.sweep.rollout == "thinned" or self.sweep.test
        ends = (
            tuple(self.setups.paced(job, int(trials[0])).steps for job in jobs) if elsewhere else ()
        )
        return Unit(jobs, trials, width, None, ends)

    def prepared(self, unit: Unit) -> dict[Job, Setup]:
        """Its setups, with the gains worked out: the slow part where each trial has a plant."""
        setups = self.setups.for_trials(unit.jobs, unit.trials)
        for setup in setups.values():
            _ = setup.comparator.cost(setup.truth), setup.radius, theory.figures(setup)
            _ = setup.truth.innovations and setup.truth.factors
            _ = setup.timeline.paced and setup.rests
        return setups

    def simulation(
        self,
        unit: Unit,
        tape: int = 0,
        setups: dict[Job, Setup] | None = None,
        owners: Iterable[Owner] = (),
        nudged: bool = False,
        crew: Crew | None = None,
    ) -> Simulation:
        """Its chains are `owners`, or those that it was stopped with, or else the longest."""
        setups = setups or self.setups.for_trials(unit.jobs, unit.trials)
        given = list(filter(None, unit.state.owners if unit.state else owners))
        chains = [{job: setups[job] for job in c} for c in given or self.setups.chains(unit.jobs)]
        if len(self.setups.truths) > 1 and not self.sweep.per_trial(unit.jobs[0]):
            self.setups.keep_gains(setups[unit.jobs[0]].truth)
        cost = self.costs.seconds(unit.jobs) * unit.width / unit.end
        return Simulation(unit, chains, cost, tape, nudged, crew)
