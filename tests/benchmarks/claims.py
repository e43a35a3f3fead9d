"""Ratios of fastkf to itself and to other libraries, each with the bound that it should keep."""

import functools
import subprocess
import sys
from dataclasses import replace

import numpy as np

import fastkf
import learners
from benchmarks import jobs, peers, rival_peers
from benchmarks.shapes import SHAPES, SHORT, Shape, fastkf_job


def _command(*arguments):
    return lambda: subprocess.run([sys.executable, *arguments], check=True, capture_output=True)


def _run(sweep, folder):
    def run():
        (path := folder / "claim.h5").unlink(missing_ok=True)
        return fastkf.run(sweep, path)

    return run


def _learner(keys, horizon=SHORT.horizon, trials=SHORT.trials):
    return SHORT.sweep() | {"horizons": [horizon], "trials": trials, "learners": {"a": keys}}


def own_learners(folder):
    """With four times the trials of the short job, so that tracing the class counts for little."""
    for name, kind, shape in (
        ("projected gradient descent", learners.Projected, SHORT),
        ("textbook RLS", learners.Textbook, replace(SHAPES["rls"], horizon=SHORT.horizon)),
    ):
        shape = replace(shape, trials=4 * shape.trials)
        own = _learner({"method": kind, "lags": shape.lags, "compile": True}, trials=shape.trials)
        runs = _run(shape.sweep(), folder), _run(own, folder)
        yield f"`{shape.method}` / {name} as your own class", (*runs, 0.6, None)


def leaving(folder):
    """With 3 lags and T = 20,000, for each trial: of 1,024 in the lanes, and 16 in Python."""
    queueing = [learners.Logs, learners.Dithers]
    for kinds, least in ((learners.REFITTING, 40), (learners.SETTLING, 100), (queueing, 40)):
        for kind in kinds:
            keys = {"method": kind, "lags": 3}
            plain = _run(_learner(keys | {"compile": False}, trials=16), folder)
            runs = plain, _run(_learner(keys, trials=1024), folder)
            yield f"`compile = false` / `{kind.__name__}`, for one trial", (*runs, least, None, 64)


def rivals(folder):
    """The loop is given 4 trials of 2,000 steps. Its predictions must be fastkf's."""
    for method, keys in {
        "vaw": {"lags": 13},
        "ons": {"lags": 13, "step": 1, "ridge": 100},
        "epochs": {},
        "slip": {},
    }.items():
        ours = _run(_learner({"method": method} | keys, 2000, 2048), folder)
        trace = fastkf.trace(ours())
        found = rival_peers.predictions(method, trace["y"], **keys)
        np.testing.assert_allclose(found, trace["prediction"], atol=1e-4)
        theirs = rival_peers.loop(method, replace(SHORT, horizon=2000, trials=4), **keys)
        yield f"a NumPy loop / `{method}`, for one trial", (theirs, ours, 100, None, 2048 / 4)


def auto(folder):
    for other, horizon, shown, most in (("rls", 300_000, "3·10⁵", 1), ("ogd", 10**7, "10⁷", 4)):
        runs = (_run(_learner({"method": name}, horizon, 16), folder) for name in ("auto", other))
        yield f"`auto` / default `{other}`, T = {shown}", (*runs, None, most)


def rollouts(folder):
    large = Shape({"preset": "random", "states": 128, "outputs": 16}, steps=(1e-5,), trials=128)
    boeing = replace(SHAPES["Boeing, states"], horizon=10**7, trials=16)
    for rollout, name, shape, least in (
        ("innovations", "the short job with 4,096 trials", replace(SHORT, trials=4096), 1.4),
        ("innovations", "n = 128, p = 16", large, 1.7),
        ("thinned", "Boeing states, T = 10⁷", boeing, None),
    ):
        runs = (_run(shape.sweep() | {"rollout": kind}, folder) for kind in ("full", rollout))
        yield f"`full` / `{rollout}`, {name}", (*runs, least, None)
    three = {"implicit": {}, "paper": {"schedule": "paper"}, "rls": {"method": "rls"}}
    runs = (
        _run(_learner({}, horizon, 64) | {"learners": three, "rollout": kind}, folder)
        for kind, horizon in (("full", 10**7), ("thinned", 10**12))
    )
    name = "`full` at 10⁷ / `thinned` at 10¹², outputs: `implicit`, `paper` and `rls`, 64 trials"
    yield name, (*runs, 1, None, 1, 1)


def known_plant(folder):
    from statsmodels.tsa.statespace.kalman_filter import KalmanFilter

    system, y = jobs.series_with_gaps()
    model = KalmanFilter(2, 4, design=system.C, transition=system.A, selection=np.eye(4))
    model["state_cov"], model["obs_cov"] = system.W, system.V
    model.initialize_known(np.zeros(4), np.zeros((4, 4)))
    model.bind(y)
    ours = functools.partial(fastkf.kalman_filter, system, y)
    np.testing.assert_allclose(ours(), model.filter().predicted_state.T[:-1], atol=1e-8)
    yield f"statsmodels / {jobs.GAPS}", (model.filter, ours, 1, None)


def core(folder):
    import padasip

    def job(shape=SHORT, threads=None, **changes):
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
        "padasip's RLS / `OnlineFilter.run` with `rls`, 2 outputs, 13 lags": (
            lambda: [padasip.filters.FilterRLS(26, mu=1, w="zeros").run(label, z) for label in y.T],
            lambda: fastkf.OnlineFilter(2, lags=13, method="rls").run(y),
            20,
            None,
        ),
        "a tiny `fastkf run` / importing Numba, SciPy and h5py": (
            _command(*tiny),
            _command("-c", "import numba, scipy.linalg, h5py"),
            None,
            2.5,
        ),
    }.items()


GROUPS = {
    group.__name__: group
    for group in (core, own_learners, leaving, rivals, auto, rollouts, known_plant)
}
"""Each gives names with two runs, bounds on the quotient of their times, and any factor on it.
A long one also gives its number of rounds.
"""
