"""Where the faster rollouts apply, and when they would pay."""

from collections.abc import Iterator
from dataclasses import replace

from fastkf.common.errors import InputError
from fastkf.learners.ogd import GradientDescent
from fastkf.learners.rls import LeastSquares
from fastkf.simulation import pacing
from fastkf.sweep.settings import Sweep
from fastkf.sweep.workload import Workload

_WORTH = 1.25  # times faster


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
            price = "exact in law" if rollout == "innovations" else _bias(sweep)
            yield f'rollout = "{rollout}" would be about {times} times faster, {price}.'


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
