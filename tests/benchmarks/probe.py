"""Short timings of single kernels and whole runs. Run as a script, it serves them by name."""

import functools
import sys
import tempfile
import time
from pathlib import Path

import numpy as np

import fastkf
from fastkf.lanes import driver, program
from fastkf.simulation.units import Unit
from fastkf.sweep.workload import load_sweep

RANDOM = {"preset": "random"}
LABELS = {"queries": "periodic", "period": 32}  # one in the block that a lone kernel sees
SCENES = {
    "ogd": ("output", RANDOM, {}),
    "rls": ("output", RANDOM | {"noise": "laplace"}, {"method": "rls"}),
    "fixed": ("output", RANDOM | {"noise": "sinusoid", "period": 9}, {"method": "truncated"}),
    "states": ("state", {"preset": "boeing747"}, LABELS),
    "subspace": ("state", {"preset": "boeing747"}, {"method": "subspace"} | LABELS),
}
# A scene, a kernel in it, and steps enough for about ten milliseconds.
KERNELS = {
    "ogd noise.gaussian": 2**17,
    "ogd rollout.simulate": 2**19,
    "ogd kalman.kalman": 2**19,
    "ogd blocked.learn": 2**17,
    "ogd score.score": 2**21,
    "rls noise.independent": 2**17,
    "rls algorithm.learn": 2**13,
    "fixed noise.sinusoid": 2**18,
    "fixed taps.fixed": 2**18,
    "states queries.query": 2**22,
    "states queries.measure": 2**21,
    "states algorithm.learn": 2**16,
    "subspace algorithm.learn": 2**14,
}
_MOVED = {  # since the baseline, which knows them by the names above
    "rollout.simulate": "plant.simulate",
    "kalman.kalman": "statespace.follow",
    "queries.measure": "sensor.measure",
}


def _sweep(scene, horizon, trials):
    task, system, learner = SCENES[scene]
    table = {"task": task, "system": system, "horizons": [horizon], "trials": trials}
    return table | {"learners": {"a": learner | {"lags": 13}}}


def _brief(**keys):
    return _sweep("ogd", 300, 8) | keys


def _with(method, horizon):
    return _sweep("ogd", horizon, 8) | {"learners": {"a": {"method": method}}}


_THINNED = {"horizons": [10**12], "rollout": "thinned", "pace": 2000}
SWEEPS = {
    "run": _sweep("ogd", 3000, 512),
    "horizons": _sweep("ogd", 1, 8) | {"horizons": {"start": 1e3, "stop": 2e5, "count": 25}},
    "per-trial": _brief(system=RANDOM | {"instance": "per-trial"}, trials=512),
    "step-grid": _brief(grid={"learners.a.step": list(range(1, 51))}),
    "plant-grid": _brief(grid={"system.instance": list(range(20))}),
    "innovations": _sweep("ogd", 3000, 512) | {"rollout": "innovations"},
    "thinned": _with("ogd", 10**6) | {"task": "state", "rollout": "thinned"},
    "ahead": _sweep("ogd", 3000, 256) | {"ahead": 3},
    "own": _with(f"{Path(__file__).parents[1] / 'learners.py'}:Projected", 500_000),
    "auto": _with("auto", 50_000),
    "thinned-ogd": _with("ogd", 10**6) | _THINNED,
    "thinned-rls": _with("rls", 10**6) | _THINNED,
    "thinned-auto": _with("auto", 10**6) | _THINNED,
} | {method: _with(method, 50_000) for method in ("vaw", "ons", "epochs", "slip")}
WHOLE = (*SWEEPS, "online", "online-auto", "kalman_filter", "compiling")


@functools.cache
def _workload(scene):
    return load_sweep(_sweep(scene, 2**30, 8))


def prepare(name):
    """A function that does the work once, on memory of its own."""
    if name in SWEEPS:
        return functools.partial(_whole_run, SWEEPS[name])
    if name == "compiling":
        return _compile
    if name in WHOLE:
        y = np.random.default_rng(0).normal(size=(20_000, 2))
        if name == "kalman_filter":
            system = fastkf.LinearSystem(0.2 + 0.1 * np.eye(4), np.eye(2, 4), 1, 1)
            return functools.partial(fastkf.kalman_filter, system, np.where(y > 1.3, np.nan, y))
        method = "rls" if name == "online" else "auto"
        return lambda: fastkf.OnlineFilter(2, lags=13, method=method).run(y)
    scene, kernel = name.split()
    lone = _program(scene)
    driver.complete(lone, 1024)
    names = [f"{stage.kernel.__module__}.{stage.kernel.__name__}" for stage in lone.stages]
    lone.entries = lone.entries[[f".{_MOVED.get(kernel, kernel)}" in name for name in names]]
    assert len(lone.entries) == 1
    return functools.partial(driver.complete, lone, 1024 + KERNELS[name])


def _program(scene):
    work = _workload(scene)
    return work.simulation(Unit(tuple(work.sweep.jobs), np.arange(8), 8)).program


def _compile():
    """One small kernel, without the cache."""
    stage = _program("ogd").stages[-1]
    program._order(stage.kernel, *map(program._Layout().kind, stage.parts)).build(cache=False)


def _whole_run(sweep):
    with tempfile.TemporaryDirectory() as folder:
        fastkf.run(sweep, Path(folder, "out.h5"), threads=1)


if __name__ == "__main__":
    for line in sys.stdin:
        work = prepare(line.strip())
        began = time.perf_counter()
        work()
        print(time.perf_counter() - began, flush=True)
