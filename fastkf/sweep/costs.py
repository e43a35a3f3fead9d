"""Roughly the time and memory that one trial of some jobs takes, for sharing out the work."""

from collections.abc import Sequence

from fastkf.lanes.program import Cost
from fastkf.learners.base import MAX_HORIZON, Demand
from fastkf.model.problem import Problem
from fastkf.simulation.units import Job, checkpoint_count
from fastkf.sweep.setups import Setups

SECONDS_PER_OPERATION = 3.6e-11
"""For one trial. Only ratios of costs matter to a run; `fastkf plan` measures the true figure."""


class Costs:
    def __init__(self, setups: Setups) -> None:
        self._setups, self._sweep = setups, setups.sweep
        self._curves = 6 * checkpoint_count(self._sweep.checkpoints)  # numbers, of one job
        self._demands: dict[Job, Demand] = {}
        self._rollouts: dict[Problem, Cost] = {}
        self._seconds: dict[tuple[object, ...], float] = {}

    def steps(self, job: Job) -> int:
        """Those that are simulated."""
        return self._setups[job].steps

    def recorded(self) -> int:
        """Roughly the numbers that `record` stores, in the whole sweep."""
        jobs = (job for job in self._sweep.jobs if self._sweep.cases[job.case].method.recorded)
        return self._sweep.trials * sum(map(self._recorded, jobs))

    def _recorded(self, job: Job) -> int:
        setup = self._setups[job]
        if not (names := setup.case.method.recorded):
            return 0
        own = setup.case.method.demand(setup.belief, epoch := setup.timeline.epochs[-1]).recorded
        return own or len(names) * setup.belief.rows * setup.belief.features(epoch.lags)

    def demand(self, job: Job) -> Demand:
        """Of its method and score, without the rollout. Raises if its settings cannot be met."""
        if job not in self._demands:
            setup, method = self._setups[job], self._sweep.cases[job.case].method
            line, compiled, in_python = setup.timeline, True, 0.0
            operations, numbers = 5.0 * setup.belief.rows, self._curves + self._recorded(job)
            for epoch, end in zip(line.epochs, line.ends, strict=True):
                demand = method.demand(setup.belief, epoch)
                operations += demand.operations * (end - epoch.begin) / line.steps
                in_python += demand.in_python * (end - epoch.begin) / line.steps
                numbers += demand.numbers
                if line.paced and method.learns:  # the best and frozen filters, and their scores
                    size = setup.belief.rows * (setup.belief.features(epoch.lags) + 8)
                    operations += size * (1 + method.may_lag) * (end - epoch.begin) / line.steps
                    numbers += size * method.may_lag * len(epoch.switches or ())
                compiled &= demand.compiled
            if setup.test and demand.compiled and method.uses_taps:
                tested = setup.belief.rows * (setup.belief.features(epoch.lags) + 5)
                operations += (tested - operations) * setup.test / setup.steps
            twice = min(self._sweep.ahead, 2)
            self._demands[job] = Demand(operations * twice, numbers, compiled, in_python * twice)
        return self._demands[job]

    def rollout(self, job: Job) -> Cost:
        """Of its source and its comparator."""
        setup = self._setups[job]
        if setup.truth not in self._rollouts:
            costs = (role.cost(setup.truth) for role in (setup.case.source, setup.comparator))
            self._rollouts[setup.truth] = Cost._make(map(sum, zip(*costs, strict=True)))
        return self._rollouts[setup.truth]

    def seconds(self, jobs: Sequence[Job], until: int = MAX_HORIZON) -> float:
        """With the rollout that they share."""
        if (key := (until, *jobs)) not in self._seconds:
            steps = {c[0]: min(self.steps(c[0]), until) for c in self._setups.chains(jobs)}
            rollout = self.rollout(jobs[0]).operations * max(steps.values())
            methods = sum(self.demand(job).operations * count for job, count in steps.items())
            self._seconds[key] = (rollout + methods) * SECONDS_PER_OPERATION
        return self._seconds[key]

    def bytes(self, jobs: Sequence[Job]) -> int:
        chains = self._setups.chains(jobs)
        methods = sum(self.demand(chain[0]).numbers for chain in chains)
        curves = self._curves * (len(jobs) - len(chains))
        return 8 * (self.rollout(chains[0][0]).numbers + methods + curves)
