"""Where the faster rollouts apply, and when they would pay."""

from dataclasses import replace

from fastkf.learners.ogd import GradientDescent
from fastkf.learners.rls import LeastSquares
from fastkf.sweep.costs import Costs
from fastkf.sweep.settings import Sweep
from fastkf.sweep.setups import Setups
from fastkf.sweep.workload import Workload

_WORTH = 1.25  # times faster


def obstacle(work: Workload, rollout: str) -> str | None:
    """Why the sweep cannot take this rollout, if it cannot."""
    sweep = work.sweep
    if rollout == "innovations":
        if sweep.task != "output":
            return "it draws no states, so it is for the output task"
        for case in sweep.cases.values():
            if case.system.noise != "gaussian":
                return f"it is exact only for Gaussian noise, and this is {case.system.noise}"
    if rollout == "thinned":
        if sweep.task != "state":
            return "the output task has a label at every step, so none can be left out"
        for job in sweep.jobs:
            setup = work.setups[job]
            if setup.case.system.noise == "sinusoid":
                return "sinusoidal noise never forgets the time"
            if not setup.truth.loop.stationary:
                return "a plant of spectral radius 1 is not stationary"
            if not setup.case.method.idle_between_labels(setup.belief, setup.epochs[-1]):
                return f"learners.{job.case} learns or remembers something between queries"
    return None


def suggestion(work: Workload) -> str | None:
    sweep = work.sweep
    rollout = "innovations" if sweep.task == "output" else "thinned"
    if sweep.rollout != "full" or obstacle(work, rollout):
        return None
    faster = Costs(Setups(replace(sweep, rollout=rollout), work.setups.problems))
    gain = sum(map(work.costs.seconds, sweep.by_plant)) / sum(map(faster.seconds, sweep.by_plant))
    if gain < _WORTH:
        return None
    times = f"{gain:,.{1 if gain < 10 else 0}f}"
    price = "exact in law" if rollout == "innovations" else _bias(sweep)
    return f'rollout = "{rollout}" would be about {times} times faster, {price}.'


def _bias(sweep: Sweep) -> str:
    """Of thinning, as far as it has been measured: see docs/sweep-file.md."""
    for case in sweep.cases.values():
        method = case.method
        stepped = isinstance(method, GradientDescent) and method.schedule in ("implicit", "paper")
        exact = isinstance(method, LeastSquares) and method.forgetting == 1
        if method.learns and not (stepped or exact):
            return (
                f"with a bias that has not been measured for learners.{case.learner}: compare it "
                "with the full rollout at a shorter horizon"
            )
    return "with a bias of about 2% or less on the plants where it was measured"
