"""What theory says of a sweep before it is run."""

import functools
from collections.abc import Iterator

import numpy as np

from fastkf.learners.base import Learner
from fastkf.learners.ogd import GradientDescent
from fastkf.model import theory
from fastkf.model.problem import Problem
from fastkf.simulation.units import Job
from fastkf.sweep.resolved import Sweep


@functools.lru_cache(maxsize=256)
def _floors(problem: Problem, lags: int) -> np.ndarray:
    return np.array([theory.floors(problem, lags, plant) for plant in range(problem.loop.count)])


def floors(sweep: Sweep, job: Job) -> theory.Floors | None:
    """Over the first few trials, if each has its own plant. None where they do not apply."""
    system, lags = sweep.cases[job.case].system, sweep.setup(job).used[0]
    if system.noise == "sinusoid" or not 0 < lags * system.outputs <= theory.MAX_FEATURES:
        return None
    try:
        best, truncated, curvature = _floors(sweep.truth(job, sweep.sample), lags).T
    except ValueError:  # the plant has no steady filter
        return None
    return theory.Floors(best.mean(), truncated.mean(), curvature.min())


def warnings(sweep: Sweep) -> Iterator[str]:
    for name, case in sweep.cases.items():
        if not isinstance(method := case.method, Learner):
            continue
        for horizon in reversed(sweep.horizons if sweep.task == "state" else ()):
            epoch = method.epochs(sweep.belief(Job(name, horizon)), horizon)[-1]
            if epoch.period < epoch.lags:
                yield (
                    f"{name}: at T = {horizon:,} the period τ = {epoch.period:,} is below the "
                    f"lags h = {epoch.lags:,}. The paper's theorem needs h ≤ τ."
                )
                break
        job = Job(name, sweep.horizons[-1])
        if not isinstance(method, GradientDescent) or method.schedule == "sqrt":
            continue
        if exact := floors(sweep, job):
            problem = sweep.belief(job)
            constant = method.coefficient(problem, method.epochs(problem, job.horizon)[-1])
            if (rate := 4 * constant.min() * exact.curvature) < 1:
                yield (
                    f"{name}: the step is too small for a logarithmic rate. At T = "
                    f"{job.horizon:,}, 4cλ_min(Γ) = {rate:.2g} is below 1, so regret will grow as "
                    "a power of T. Raise step, or use schedule = 'implicit' with step ≥ 1."
                )
