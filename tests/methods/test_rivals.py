"""The published learners, and `auto`, against NumPy and against values from separate programs."""

import numpy as np
import pytest

import fastkf
import naive
from fastkf.lanes import driver
from fastkf.sweep.workload import load_sweep
from helpers import BOEING, RANDOM, SCALAR, read, sweep
from marks import slow

KEYS = {
    "vaw": {"lags": 4, "ridge": 0.5},
    "ons": {"lags": 3, "step": 0.7, "ridge": 5},
    "epochs": {"warmup": 20, "beta": 1.5, "lag_decay": 0.8},
    "slip": {"filters": 9, "ridge": 2},
}


@pytest.mark.parametrize("method", KEYS)
@pytest.mark.parametrize(
    ("task", "system"), [("output", RANDOM), ("state", RANDOM), ("output", {"preset": "tracker"})]
)
def test_each_matches_its_formulas(method, task, system):
    fastkf.run(sweep(task, system, [301], 1, {"a": {"method": method} | KEYS[method]}), "out.h5")
    trace = fastkf.trace("out.h5")
    expected = naive.predict(trace, task, {"method": method} | KEYS[method])[0]
    np.testing.assert_allclose(trace["prediction"], expected, 1e-6, 1e-6)


@pytest.mark.parametrize(
    ("preset", "expected"),
    [
        ("random", [(96, 2), (183, 4), (140, 3)]),
        ("random-walk", [(113, 8), (91, 4), (64, 3)]),
        ("two-mode", [(109, 6), (126, 4), (89, 3)]),
    ],
)
def test_reference_values(preset, expected):
    methods = {
        "a": {"method": "vaw", "lags": 7, "ridge": 1},
        "b": {"method": "slip", "ridge": 1},
        "c": {"method": "slip", "filters": 10, "ridge": 1},
    }
    excess = read(fastkf.run(sweep("output", {"preset": preset}, [2000], 48, methods), "out.h5"))[
        "excess"
    ]
    for values, (mean, error) in zip(excess[:, 0, :, -1], expected, strict=True):
        assert abs(values.mean() - mean) < 3 * np.hypot(error, values.std() / np.sqrt(48))


@pytest.mark.parametrize(
    ("task", "system"),
    [("output", RANDOM), ("state", RANDOM), slow("output", BOEING | {"input_noise": 0.01})],
)
def test_auto_is_the_evidence_weighted_mean_of_the_priors_that_it_tried(task, system):
    keys = {"method": "auto", "lags": 5} | ({"period": 4} if task == "state" else {})
    fastkf.run(table := sweep(task, system, [640], 1, {"a": keys}), "out.h5")
    trace, work = fastkf.trace("out.h5"), load_sweep(table)
    program = work.simulation(work.unit(work.sweep.jobs, np.arange(1), 8)).program
    settings, state = program.stages[-2][1:3]
    driver.complete(program, 608)
    state.check.data[:] = 640  # so that its last act is a refit, with a wide search
    state.next_fit.data[:], state.next_search.data[:] = 0, 0
    driver.complete(program)
    tried = [point[:3] for point in settings.points.by_trial()[0] if point[3]]
    y = np.hstack([trace["y"], trace.get("u", np.zeros((640, 0)))])
    found = state.fit.by_trial()[0].reshape(-1, 5, y.shape[1])[:, ::-1].reshape(-1, 5 * y.shape[1])
    assert len(tried) > 50
    np.testing.assert_allclose(found, naive.auto(y, trace["label"], 5, tried, task), atol=1e-4)


@pytest.mark.parametrize(
    ("task", "system"),
    [
        ("output", RANDOM),
        slow("output", SCALAR | {"A": 0.99, "W": 0.01}),
        slow("output", {"preset": "tracker"}),
        ("state", RANDOM | {"rho": 0.5, "query_noise": 1}),
        slow("state", SCALAR | {"A": -0.98}),
    ],
)
def test_auto_is_about_as_good_as_the_best_tuning(task, system):
    methods = {"auto": {"method": "auto"}, "rls": {"method": "rls"}}
    grid = {
        "learners.rls.lags": [6, 12, 36],
        "learners.rls.lag_decay": [0.3, 0.5, 0.7, 0.85, 0.95, 1],
    }
    table = sweep(task, system, [10_000], 16 if task == "output" else 128, methods, grid=grid)
    excess = read(fastkf.run(table, "out.h5"))["excess"]
    own, *tuned = excess[:, 0, :, -1].mean(axis=1)
    assert own < (1.7 if system.get("preset") == "tracker" else 1.5) * min(tuned)
