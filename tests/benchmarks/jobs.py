"""Jobs as people write them, in public names that every release has.

Run as a script, it times them by name on whichever fastkf is on the path.
"""

import functools
import logging
import os
import shutil
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np

import fastkf

RANDOM = {"preset": "random"}
YARDSTICK = {"schedule": "inverse", "step": 0.01, "radius": 8.5}


def _sweep(horizons, trials, system=RANDOM, learner=None, **grid):
    learners = {"a": {"lags": 13} | (learner or {})}
    keys = {"task": "output", "horizons": horizons, "trials": trials}
    return keys | {"system": system, "learners": learners} | grid


def _span(start, stop, count):
    return {"start": start, "stop": stop, "count": count}


READY = (
    "learners-output",
    "learners-state",
    "lower-bound",
    "noise-kinds",
    "query-tradeoff",
    "unstable",
    "trillion-output",
)
LONG = ("trillion-output",)
SWEEPS = {
    "25 horizons from 10³ to 10⁶, 64 trials": _sweep(_span(1e3, 1e6, 25), 64),
    "a plant for each of 10⁴ trials, T = 3,000": _sweep(
        [3000], 10_000, RANDOM | {"instance": "per-trial"}
    ),
    "200 steps, 5 horizons to 3,000, 50 trials": _sweep(
        _span(300, 3000, 5), 50, grid={"learners.a.step": np.geomspace(0.1, 10, 200).tolist()}
    ),
    "100 plants, T = 300 and 3,000, 50 trials": _sweep(
        [300, 3000], 50, grid={"system.instance": list(range(100))}
    ),
    "yardstick": _sweep([400_000], 512, learner=YARDSTICK),
    "short job": _sweep([20_000], 512, learner=YARDSTICK),
    "`rls`, 13 lags": _sweep([200_000], 128, learner={"method": "rls"}),
} | {name: name for name in READY}
GAPS = "`kalman_filter`, 10% of values missing"
COLD = ("the first run, with an empty cache", "then a new size of plant")


def series_with_gaps(steps=20_000):
    rng = np.random.default_rng(0)
    A, C = rng.uniform(size=(4, 4)), rng.uniform(size=(2, 4))
    system = fastkf.LinearSystem(0.9 * A / np.abs(np.linalg.eigvals(A)).max(), C, 0.25, 0.25)
    return system, np.where(rng.random((steps, 2)) < 0.1, np.nan, rng.normal(size=(steps, 2)))


def _new_process(cache, **plant):
    """The seconds of a small sweep of `auto`, `ogd` and `rls`, imports included."""
    learners = {method: {"method": method} for method in ("auto", "ogd", "rls")}
    sweep = _sweep([300, 3000], 16, RANDOM | plant) | {"learners": learners}
    with tempfile.TemporaryDirectory() as folder:
        command = [sys.executable, "-c", f"import fastkf; fastkf.run({sweep}, 'out.h5')"]
        environment = os.environ | {"FASTKF_CACHE_DIR": cache}
        began = time.perf_counter()
        subprocess.run(command, cwd=folder, env=environment, check=True, capture_output=True)
        return time.perf_counter() - began


@functools.cache
def _after_first_run():
    _new_process((cache := tempfile.TemporaryDirectory()).name)
    return cache


def _cold(name):
    with tempfile.TemporaryDirectory() as cache:
        if name == COLD[0]:
            return _new_process(cache)
        shutil.copytree(_after_first_run().name, cache, dirs_exist_ok=True)
        return _new_process(cache, states=5, outputs=3)


def seconds(name):
    """NaN for a ready sweep that this release lacks."""
    if name in COLD:
        return _cold(name)
    if (
        name in READY
        and not Path(fastkf.__file__).parents[1].joinpath("runs", f"{name}.toml").exists()
    ):
        return float("nan")
    logging.getLogger("fastkf").setLevel(logging.ERROR)
    system, y = series_with_gaps()
    with tempfile.TemporaryDirectory() as folder:
        time.sleep(0.02)  # the other process's OpenMP pool spins for a while
        began = time.perf_counter()
        if name == GAPS:
            fastkf.kalman_filter(system, y)
        else:
            fastkf.run(SWEEPS[name], Path(folder, "out.h5"))
        return time.perf_counter() - began


if __name__ == "__main__":
    for line in sys.stdin:
        print(seconds(line.strip()), flush=True)
