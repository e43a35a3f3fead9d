"""Stored numbers against the NumPy reference, fed the same trial."""

import numpy as np
import padasip
import pytest

import fastkf
import naive
from helpers import BOEING, RANDOM, SCALAR, UNSTABLE, read, sweep, traced
from marks import slow

CORRELATED = {
    "A": [[0.5, 0.3], [-0.4, 0.6]],
    "C": [[1, 0], [0.5, 1], [0, 2]],
    "W": [[1, 0.6], [0.6, 0.8]],
    "V": [[1, 0.2, 0], [0.2, 0.5, 0.1], [0, 0.1, 2]],
    "query_noise": 0.1,
}
SYSTEMS = {"random": RANDOM, "boeing": BOEING, "unstable": UNSTABLE, "scalar": SCALAR}
SYSTEMS |= {"correlated": CORRELATED, "per-trial": RANDOM | {"instance": "per-trial"}}
LEARNERS = {
    "paper": {"schedule": "paper", "step": 0.05},
    "theorem": {"schedule": "theorem", "step": 1e-4},
    "inverse": {"schedule": "inverse", "step": 0.01, "radius": np.inf},
    "sqrt": {"schedule": "sqrt", "step": 0.002, "lags": 1},
    "implicit": {"step": 2, "lags": 37},
    "projected": {"radius": 0.15},
    "stated": {"alpha0": 0.3, "sigma_bar": 0.4, "psi": 0.1, "lags": "theorem"},
    "doubling": {"schedule": "paper", "step": 0.01, "doubling": True},
    "rls": {"method": "rls"},
    "decay": {"method": "rls", "ridge": 0.5, "lag_decay": 0.7, "lags": 3, "doubling": True},
    "truncated": {"method": "truncated", "lags": 4},
    "steady": {"method": "kalman", "steady": True},
    "zero": {"method": "zero"},
}
STATE_LEARNERS = {
    "bernoulli": {"queries": "bernoulli", "period": 3},
    "periodic": {"queries": "periodic", "period": 7, "radius": 0.2},
    "every-step": {"period": 1},
    "subspace": {"method": "subspace", "period": 3},
    "low-order": {"method": "subspace", "order": 1, "future": 2, "lag_decay": 0.8, "period": 5},
    "subspace-doubling": {"method": "subspace", "doubling": True, "lags": 4, "period": 2},
}


def check_against_reference(table, trial):
    stored, task = read(fastkf.run(table, "out.h5")), table["task"]
    for c, (case, settings) in enumerate(table["learners"].items()):
        for h, horizon in enumerate(stored["horizon"]):
            trace = traced("out.h5", case, horizon, trial)
            predictions, projections = naive.predict(trace, task, settings)
            scores = naive.scores(trace, task, predictions)
            for name, curve in zip(("regret", "excess"), scores, strict=True):
                found, message = stored[name][c, h, trial], f"{name} of {case} at T = {horizon}"
                np.testing.assert_allclose(
                    found, curve[stored["t"][h] - 1], 1e-9, 1e-11, err_msg=message
                )
            np.testing.assert_allclose(trace["prediction"], predictions, 1e-8, 1e-9)
            assert stored["projections"][c, h, trial] == projections
            if task == "state":
                assert stored["queries"][c, h, trial] == np.isfinite(trace["label"][:, 0]).sum()
    return stored


@pytest.mark.parametrize("task", ["output", "state"])
@pytest.mark.parametrize("system", [s if s == "scalar" else slow(s) for s in SYSTEMS])
def test_every_learner_matches_the_reference(system, task):
    learners = LEARNERS | (STATE_LEARNERS if task == "state" else {})
    stored = check_against_reference(sweep(task, SYSTEMS[system], [333], 11, learners), trial=9)
    assert stored["projections"][list(learners).index("projected"), 0, 9] > 0


@pytest.mark.parametrize("task", ["output", "state"])
def test_horizons_around_the_edges_of_a_block(task):
    learners = {name: LEARNERS[name] for name in ("paper", "projected", "doubling", "rls")}
    check_against_reference(sweep(task, RANDOM, [1, 2, 3, 31, 32, 33, 65], 17, learners), trial=16)


@pytest.mark.parametrize(("task", "system"), [("output", RANDOM), ("state", BOEING)])
def test_the_papers_own_settings(task, system):
    learners = {"paper": {"schedule": "paper"}, "tight": {"radius": 0.5}}
    check_against_reference(sweep(task, system, [3000], 1, learners), trial=0)


@pytest.mark.slow
def test_a_plant_too_large_for_the_registers():
    system = RANDOM | {"states": 7, "outputs": 5}
    learners = {name: LEARNERS[name] for name in ("projected", "rls", "truncated")}
    check_against_reference(sweep("output", system, [70], 2, learners), trial=1)


@pytest.mark.parametrize("task", ["output", "state"])
def test_the_filter_of_a_wrong_model(task):
    learners = {"wrong": {"method": "kalman", "model": {"A": [[0.5]], "C": [[2.0]]}}}
    stored = check_against_reference(sweep(task, SCALAR, [200], 1, learners), trial=0)
    assert stored["excess"].max() > 1


def test_each_trials_own_plant_sets_its_lags():
    table = sweep("output", SYSTEMS["per-trial"], [90], 12, {"a": {"lags": "theorem"}})
    for trial in range(12):
        check_against_reference(table, trial)


def test_rls_agrees_with_padasip():
    fastkf.run(
        sweep(horizons=[2000], learners={"a": {"method": "rls", "lags": 5, "ridge": 3}}), "out.h5"
    )
    trace = traced("out.h5")
    for channel in range(2):
        peer = padasip.filters.FilterRLS(10, mu=1, eps=3, w="zeros")
        predictions = peer.run(trace["y"][:, channel], naive.lagged(trace["y"], 5))[0]
        np.testing.assert_allclose(trace["prediction"][:, channel], predictions, atol=1e-9)


@pytest.mark.parametrize(("queries", "offsets"), [("block", range(7)), ("periodic", [6])])
def test_one_query_in_each_whole_block(queries, offsets):
    fastkf.run(
        sweep("state", SCALAR, [7005], 1, {"a": {"queries": queries, "period": 7}}), "out.h5"
    )
    steps = np.flatnonzero(np.isfinite(traced("out.h5")["label"]))
    np.testing.assert_array_equal(steps // 7, np.arange(1000))
    shares = np.bincount(steps % 7)[offsets] / 1000
    np.testing.assert_allclose(shares, 1 / len(offsets), atol=0.045)


def test_bernoulli_queries_are_binomial():
    table = sweep("state", SCALAR, [500], 4000, {"a": {"queries": "bernoulli", "period": 5}})
    counts = read(fastkf.run(table, "out.h5"))["queries"]
    assert counts.mean() == pytest.approx(100, abs=0.6)
    assert counts.var() == pytest.approx(80, rel=0.1)


def test_a_query_sensor_gives_the_labels_its_covariance():
    sensor, noise = np.array([[1, 0], [1, 1], [0, 3]]), np.diag([0.5, 1, 2])
    system = CORRELATED | {"query_sensor": sensor, "query_noise": noise}
    fastkf.run(sweep("state", system, [40_000], 1, {"a": {"period": 1}}), "out.h5")
    trace, inverse = traced("out.h5"), np.linalg.pinv(sensor)
    errors = trace["label"] - trace["x"]
    np.testing.assert_allclose(errors.T @ errors / 40_000, inverse @ noise @ inverse.T, atol=0.012)


@pytest.mark.parametrize("task", ["output", "state"])
def test_with_doubling_a_short_run_is_a_prefix_of_a_long_one(task):
    fastkf.run(sweep(task, RANDOM, [301, 70_000], 1, {"a": {"doubling": True}}), "out.h5")
    short, long = (traced("out.h5", horizon=horizon) for horizon in (301, 70_000))
    for name in ("prediction", "label"):
        np.testing.assert_array_equal(short[name], long[name][:301])
