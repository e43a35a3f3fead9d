"""Where the faster rollouts apply, and when they would pay."""

from collections.abc import Iterator
from dataclasses import replace

from fastkf.common.errors import InputError, first_few
from fastkf.learners.base import Learner, Method
from fastkf.simulation import pacing
from fastkf.simulation.units import Job
from fastkf.sweep.workload import Workload

_FASTER = {"full": ("innovations", "thinned"), "innovations": ("thinned",)}
_WORTH = 1.25  # times faster
_OUTPUT_BIAS = dict.fromkeys(("implicit", "paper", "theorem", "inverse", "fixed"), 0.5)  # %
_OUTPUT_BIAS |= dict.fromkeys(("sqrt", "rls", "vaw", "epochs", "auto"), 1.0)
_STATE_BIAS = dict.fromkeys(("implicit", "paper", "rls", "fixed"), 2.0)
_BIAS = {"output": _OUTPUT_BIAS, "state": _STATE_BIAS}
_SLOWEST = 1001  # the steps of memory, among the plants on which they were measured
_FURTHEST = {"output": 3, "state": 1}  # ahead


def suggestions(work: Workload) -> Iterator[str]:
    """An approximation must beat the exact rollouts."""
    sweep = work.sweep
    now = best = sum(map(work.costs.seconds, sweep.by_plant))
    for rollout in _FASTER.get(sweep.rollout, ()):
        if any(case.source.obstacle(rollout, sweep.task) for case in sweep.cases.values()):
            continue
        drawn = rollout == "innovations"
        problems = {k: replace(one, innovations=drawn) for k, one in work.setups.problems.items()}
        other = Workload(replace(sweep, rollout=rollout), problems)
        try:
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
    if doubt := unmeasured(work):
        return f"with a bias that {doubt}"
    known = _BIAS[work.sweep.task]
    largest = max(known[_kind(case.method)] for case in work.sweep.cases.values())
    measured = "as measured for these kinds of learner and plant"
    return f"with a bias of about {largest:g}% or less, {measured}"


def unmeasured(work: Workload) -> str | None:
    """Where the sweep lies beyond the measurements of thinning's bias, in words."""
    sweep, beyond = work.sweep, []
    for name, case in sweep.cases.items():
        setup = work.setups[Job(name, sweep.horizons[-1])]
        if _kind(case.method) not in _BIAS[sweep.task]:
            beyond.append(f"learners.{case.learner}")
        elif pacing.memory(setup.truth, setup.belief) > _SLOWEST:
            beyond.append("a plant or filter as slow as this")
    beyond += [f"ahead = {sweep.ahead}"] * (sweep.ahead > _FURTHEST[sweep.task])
    if not beyond:
        return None
    return (
        f"has not been measured for {first_few(list(dict.fromkeys(beyond)))}: compare it with the "
        "full rollout at a shorter horizon"
    )


def _kind(method: Method) -> str:
    if not isinstance(method, Learner):
        return "fixed"
    forgets = (getattr(method, "forgetting", 1) or 1) < 1
    return "forgetting" if forgets else getattr(method, "schedule", method.method)
