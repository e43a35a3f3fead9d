"""A sweep that is ready to run. It makes units of its jobs, and a simulation of each unit."""

from collections.abc import Callable, Iterable
from typing import Any, TypeVar

import numpy as np

from fastkf.common.errors import InputError, Mismatch, log
from fastkf.lanes.crew import Crew
from fastkf.model.problem import Problem
from fastkf.simulation import theory
from fastkf.simulation.cases import Setup
from fastkf.simulation.simulation import Simulation
from fastkf.simulation.units import Job, Owner, Unit
from fastkf.sweep.costs import Costs
from fastkf.sweep.settings import Sweep
from fastkf.sweep.setups import Setups

_T = TypeVar("_T")


class Workload:
    """Its `problems` may be known already."""

    def __init__(self, sweep: Sweep, problems: dict[Any, Problem] | None = None) -> None:
        self.sweep, self.setups = sweep, Setups(sweep, problems)
        self.costs, self.plain = Costs(self.setups), tuple[str, ...]()

    def run_plain(self, cases: Iterable[str]) -> None:
        """These alone are distrusted: the user's classes that have failed a check when compiled."""
        if (cases := tuple(sorted(cases))) != self.plain:
            self.costs, self.plain = Costs(self.setups), cases
            for name, case in self.sweep.cases.items():
                case.method.distrust(name in cases)

    def checked(self, action: Callable[[], _T]) -> _T:
        """If a compiled class fails a check, try again with all its cases as plain Python."""
        while True:
            try:
                return action()
            except Mismatch as error:
                failure, case = error.args
                methods: dict[str, Any] = {k: case.method for k, case in self.sweep.cases.items()}
                if methods[case].compile:
                    raise InputError(f"compile is true, but {failure}. Remove it.") from None
                log.warning("%s, so it is computed again as plain Python.", failure)
                code = methods[case].code
                alike = (name for name, its in methods.items() if getattr(its, "code", 0) is code)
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
            _ = setup.truth.gains, setup.truth.factors, setup.radius, theory.figures(setup)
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
        seed, rollout = self.sweep.seed, self.sweep.rollout
        return Simulation(unit, chains, seed, rollout, cost, tape, nudged, crew)
