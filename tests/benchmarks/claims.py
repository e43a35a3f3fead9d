"""Ratios of fastkf to itself and to other libraries, each with the bound that it should keep."""

import subprocess
import sys
from dataclasses import replace

import numpy as np

import fastkf
from benchmarks import peers
from benchmarks.shapes import SHAPES, YARDSTICK, fastkf_job


def _command(*arguments):
    return lambda: subprocess.run([sys.executable, *arguments], check=True, capture_output=True)


def pairs(folder):
    """By name: the runs whose times are divided, and the bounds on the quotient."""
    import padasip

    def job(shape=YARDSTICK, threads=None, **changes):
        return fastkf_job(replace(shape, **changes), folder / "claim.h5", threads)

    def boeing(method):
        return job(SHAPES["Boeing, states"], method=method, lags=13, horizon=10**6, trials=32)

    y = np.random.default_rng(0).normal(size=(50_000, 2))
    z = np.hstack([np.roll(y, lag, axis=0) for lag in range(1, 14)])
    tiny = [
        "-m",
        "fastkf",
        "run",
        "paper-output",
        "--no-report",
        "--overwrite",
        "-o",
        folder / "t.h5",
    ]
    return {
        "1 thread / 2 threads, T = 2·10⁵": (
            job(threads=1, horizon=200_000),
            job(threads=2, horizon=200_000),
            1.8,
            None,
        ),
        "the same for bare multiply-adds: this machine's limit": (
            lambda: peers.multiply_adds(2 * 10**8, threads=1),
            lambda: peers.multiply_adds(10**8, threads=2),
            None,
            None,
        ),
        "4 `ogd` learners / 1": (job(SHAPES["4 learners"]), job(), None, 3),
        "4 × the horizon": (job(horizon=160_000), job(horizon=40_000), 3.4, 4.4),
        "4 × the trials": (job(trials=4096), job(trials=1024), 3.4, 4.4),
        "`rls` / `ogd`, Boeing states, T = 10⁶": (boeing("rls"), boeing("ogd"), None, 2),
        "`subspace` / `ogd`, the same": (boeing("subspace"), boeing("ogd"), None, 2),
        "padasip's RLS / `OnlineFilter.run`, 2 outputs, 13 lags": (
            lambda: [padasip.filters.FilterRLS(26, mu=1, w="zeros").run(label, z) for label in y.T],
            lambda: fastkf.OnlineFilter(2, lags=13).run(y),
            20,
            None,
        ),
        "a tiny `fastkf run` / importing Numba, SciPy and h5py": (
            _command(*tiny),
            _command("-c", "import numba, scipy.linalg, h5py"),
            None,
            2.5,
        ),
    }
