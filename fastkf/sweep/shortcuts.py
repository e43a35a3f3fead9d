"""Where the faster rollouts apply, and when they would pay."""

from collections.abc import Iterator
from dataclasses import replace

from fastkf.common.errors import InputError
from fastkf.learners.base import Method
from fastkf.learners.ogd import GradientDescent
from fastkf.simulation import pacing
from fastkf.simulation.units import Job
from fastkf.sweep.workload import Workload

_WORTH = 1.25  # times faster
_OUTPUT_BIAS = dict.fromkeys(("implicit", "paper", "theorem", "inverse", "sqrt", "fixed"), 0.5)  # %
_OUTPUT_BIAS |= dict.fromkeys(("rls", "vaw", "epochs", "auto"), 1.0)
_STATE_BIAS = dict.fromkeys(("implicit", "paper", "rls", "fixed"), 2.0)
_SLOWEST = 1001  # the steps of memory, among the plants on which they were measured
_FURTHEST = {"output": 3, "state": 1}  # ahead


def require_suited(work: Workload) -> None:
    """Refuse a rollout that the sweep cannot take."""
    if obstacle := _obstacle(work):
        raise InputError(f"rollout = '{work.sweep.rollout}' does not apply: {obstacle}. Remove it.")


def _obstacle(work: Workload) -> str | None:
    """Thinned outputs have met most of theirs in `pacing` by now."""
    sweep = work.sweep
    if sweep.rollout == "innovations":
        if sweep.task != "output":
            return "it draws no states, so it is for the output task"
        for case in sweep.cases.values():
            if case.system.noise != "gaussian":
                return f"it is exact only for Gaussian noise, and this is {case.system.noise}"
    for job in sweep.jobs if sweep.rollout == "thinned" else ():
        setup = work.setups[job]
        if setup.case.system.noise == "sinusoid":
            return "sinusoidal noise never forgets the time"
        if not setup.truth.loop.stationary:
            return pacing.NOT_STATIONARY
        if setup.gap and not setup.case.method.idle_between_labels(setup.belief, setup.epochs[-1]):
            return f"learners.{job.case} learns or remembers something between queries"
    return None


def suggestions(work: Workload) -> Iterator[str]:
    """An approximation must beat the exact rollouts."""
    sweep = work.sweep
    now = best = sum(map(work.costs.seconds, sweep.by_plant))
    for rollout in {"full": ("innovations", "thinned"), "innovations": ("thinned",)}.get(
        sweep.rollout, ()
    ):
        other = Workload(replace(sweep, rollout=rollout), work.setups.problems)
        try:
            require_suited(other)
            seconds = sum(map(other.costs.seconds, sweep.by_plant))
        except InputError:
            continue
        if _WORTH * seconds <= best:
            gain, best = now / seconds, seconds
            times = f"{gain:,.1f}" if gain < 10 else f"{float(f'{gain:.2g}'):,.0f}"
            price = "exact in law" if rollout == "innovations" else _bias(other)
            yield f'rollout = "{rollout}" would be about {times} times faster, {price}.'


def _bias(work: Workload) -> str:
    """Of thinning, as far as it has been measured: see docs/sweep-file.md."""
    sweep, largest = work.sweep, 0.0
    for name, case in sweep.cases.items():
        setup = work.setups[Job(name, sweep.horizons[-1])]
        bias = (_OUTPUT_BIAS if sweep.task == "output" else _STATE_BIAS).get(_kind(case.method))
        if bias is None:
            return _unmeasured(f"learners.{case.learner}")
        if pacing.memory(setup.truth, setup.belief) > _SLOWEST:
            return _unmeasured("a plant or filter as slow as this")
        if sweep.ahead > _FURTHEST[sweep.task]:
            return _unmeasured(f"ahead = {sweep.ahead}")
        largest = max(largest, bias)
    measured = "as measured for these kinds of learner and plant"
    return f"with a bias of about {largest:g}% or less, {measured}"


def _unmeasured(what: str) -> str:
    return (
        f"with a bias that has not been measured for {what}: compare it with the full rollout at "
        "a shorter horizon"
    )


def _kind(method: Method) -> str:
    if not method.learns:
        return "fixed"
    if isinstance(method, GradientDescent):
        return method.schedule
    return "forgetting" if getattr(method, "forgetting", 1) < 1 else method.method
