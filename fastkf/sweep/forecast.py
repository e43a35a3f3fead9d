"""What a study will cost, and the trouble that theory predicts for it."""

import functools
import resource
import sys
import time
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from fastkf.kernels import driver
from fastkf.kernels.batch import WIDTH
from fastkf.learners.base import Learner
from fastkf.learners.ogd import GradientDescent
from fastkf.model import theory
from fastkf.model.problem import Problem
from fastkf.simulation.simulation import Simulation, values_used
from fastkf.simulation.study import Job, Study
from fastkf.store.result import size_in_bytes
from fastkf.store.store import Inventory
from fastkf.store.writer import Shard
from fastkf.sweep.backlog import UNIT_BYTES, Backlog
from fastkf.sweep.runner import origin_of

_DISK_RATE = 1e8  # bytes a second, through parts and the rebuild


class Needs(NamedTuple):
    steps: float
    seconds: float
    memory: int
    disk: int  # of the result; the parts take as much again until the run ends


def needs(study: Study, threads: int) -> Needs:
    """The time comes from running the first unit for a moment, which also compiles its kernels."""
    inventory = Inventory.empty(origin_of(study))
    backlog = Backlog(study, inventory, Shard(), threads, pooled=True)
    backlog.has()
    unit = backlog.peek().unit
    task = Simulation(study, unit).task
    driver.prepare(1)
    began = time.perf_counter()
    driver.advance([task], 1, 0.3)
    clock = task.program.clock
    modelled = sum(study.seconds(unit.jobs, steps) for steps in clock[clock > 0]) * WIDTH
    slowness = (time.perf_counter() - began) / modelled
    disk = size_in_bytes(inventory.status.shape, study.checkpoints)
    seconds = slowness * max(backlog.seconds / threads, backlog.longest) + disk / _DISK_RATE

    tile = max(study.bytes([job]) for job in study.jobs) * WIDTH
    tiles = min(3 * threads, len(study.jobs) * -(-study.trials // WIDTH))
    loaded = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    loaded *= 1 if sys.platform == "darwin" else 1024
    memory = loaded + 3 * UNIT_BYTES + 2 * tiles * tile + 5 * inventory.status.size
    return Needs(backlog.steps, seconds, memory, disk)


@functools.lru_cache(maxsize=256)
def _floors(problem: Problem, lags: int) -> np.ndarray:
    return np.array([theory.floors(problem, lags, plant) for plant in range(problem.loop.count)])


def floors(study: Study, job: Job) -> theory.Floors | None:
    """Over the first few trials, if each has its own plant. None where they do not apply."""
    family, lags = study.cases[job.case].family, values_used(study, job)[0]
    if family.noise == "sinusoid" or not 0 < lags * family.outputs <= theory.MAX_FEATURES:
        return None
    try:
        best, truncated, curvature = _floors(study.truth(job, study.sample), lags).T
    except ValueError:  # the plant has no steady filter
        return None
    return theory.Floors(best.mean(), truncated.mean(), curvature.min())


def warnings(study: Study) -> Iterator[str]:
    for name, case in study.cases.items():
        if not isinstance(method := case.method, Learner):
            continue
        for horizon in reversed(study.horizons if study.task == "state" else ()):
            epoch = method.epochs(study.setting(Job(name, horizon)), horizon)[-1]
            if epoch.period < epoch.lags:
                yield (
                    f"{name}: at T = {horizon:,} the period τ = {epoch.period:,} is below the "
                    f"lags h = {epoch.lags:,}. The paper's theorem needs h ≤ τ."
                )
                break
        job = Job(name, study.horizons[-1])
        if not isinstance(method, GradientDescent) or method.schedule == "sqrt":
            continue
        if exact := floors(study, job):
            setting = study.setting(job)
            constant = method.coefficient(setting, method.epochs(setting, job.horizon)[-1])
            if (rate := 4 * constant.min() * exact.curvature) < 1:
                yield (
                    f"{name}: the step is too small for a logarithmic rate. At T = "
                    f"{job.horizon:,}, 4cλ_min(Γ) = {rate:.2g} is below 1, so regret will grow as "
                    "a power of T. Raise step, or use schedule = 'implicit' with step ≥ 1."
                )
