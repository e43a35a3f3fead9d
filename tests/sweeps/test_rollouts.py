"""The faster rollouts, and the work that jobs share."""

import distributed
import numpy as np
import pytest

import fastkf
import learners
from fastkf.usercode.stepping.trials import Trials
from helpers import BOEING, RANDOM, SCALAR, assert_same_bits, read, save, stop_midway, sweep

THINNED = {"rollout": "thinned", "gap": 64}


def assert_same_means(first, second, bias=0.0):
    error = np.sqrt((first.var(axis=2) + second.var(axis=2)) / first.shape[2])
    means = first.mean(axis=2), second.mean(axis=2)
    assert (np.abs(means[0] - means[1]) <= 4 * error + bias * np.abs(means[0]) + 1e-9).all(), means


@pytest.mark.parametrize(
    ("system", "ahead"),
    [
        (RANDOM | {"instance": "per-trial"}, 1),
        (BOEING | {"input_noise": 0.01}, 2),
        ({"preset": "arma"}, 1),
    ],
)
def test_innovations_agree_with_the_full_rollout(system, ahead):
    methods = {"zero": {"method": "zero"}, "rls": {"method": "rls", "ridge": 1, "lags": 3}}
    table = sweep("output", system, [3, 500], 2000, methods, checkpoints=3, ahead=ahead)
    full, quick = (
        read(fastkf.run(table | {"rollout": r}, f"{r}.h5")) for r in ("full", "innovations")
    )
    for name in ("regret", "excess"):
        assert_same_means(full[name], quick[name])
        np.testing.assert_allclose(
            full[name][:, 1].std(axis=1), quick[name][:, 1].std(axis=1), 0.3, 1e-9
        )
    assert "x" not in fastkf.trace("innovations.h5", "zero")


def test_the_innovations_of_a_large_plant_in_mixed_units_are_those_of_its_kalman_filter():
    rng, units = np.random.default_rng(0), np.geomspace(1e-9, 1e9, 20)
    A, C, W = rng.normal(size=(20, 20)) / 6, rng.normal(size=(2, 20)), units**2
    A[0, 1:] = W[0] = 0  # a state that never moves
    plant = {"A": units[:, None] * A / units, "C": C / units, "W": W, "V": 1}
    table = sweep("output", plant, [2000], 1, {"a": {"method": "zero"}}, rollout="innovations")
    trace = fastkf.trace(fastkf.run(table, "out.h5"))
    system = fastkf.LinearSystem(A, C, W / units**2, 1)
    expected = fastkf.kalman_filter(system, trace["y"], P0=0) @ C.T
    np.testing.assert_allclose(trace["kalman"] / units @ C.T, expected, atol=1e-9)
    np.testing.assert_allclose(trace["excess"][-1], (expected**2).sum(), 1e-10)
    S = C @ fastkf.steady_state(system).covariance @ C.T + np.eye(2)
    np.testing.assert_allclose((trace["y"] - expected).var(axis=0), np.diag(S), 4 / 1000**0.5)


def test_thinned_agrees_with_the_full_rollout():
    methods = {
        "block": {},
        "bernoulli": {"method": "rls", "queries": "bernoulli"},
        "periodic": {"method": "rls", "queries": "periodic", "doubling": True},
        "own": {"method": learners.Linear},
    }
    methods = {name: keys | {"period": 700, "lags": 3} for name, keys in methods.items()}
    methods |= {"steady": {"method": "kalman", "steady": True}, "zero": {"method": "zero"}}
    table = sweep("state", SCALAR | {"A": 0.5}, [70_321], 200, methods, checkpoints=4)
    full, thin = read(fastkf.run(table, "full.h5")), read(fastkf.run(table | THINNED, "thin.h5"))
    assert_same_means(full["excess"], thin["excess"], bias=0.02)
    assert_same_means(full["queries"], thin["queries"])
    np.testing.assert_array_equal(full["queries"][[0, 2]], thin["queries"][[0, 2]])
    np.testing.assert_allclose(thin["excess"][4], full["excess"][4], 1e-9)
    with pytest.raises(ValueError, match="thinned"):
        fastkf.trace("thin.h5", "block")


@pytest.mark.parametrize("queries", ["block", "bernoulli"])
def test_thinning_does_not_delay_the_first_query(queries):
    """The wait for it is most of the regret of a good learner on a slow plant."""
    learner = {"method": "rls", "lags": 1, "period": 96, "queries": queries}
    table = sweep("state", SCALAR, [48, 96, 192], 4000, {"a": learner}, checkpoints=1)
    full, thin = read(fastkf.run(table, "full.h5")), read(fastkf.run(table | THINNED, "thin.h5"))
    assert_same_means(full["queries"], thin["queries"])
    assert_same_means(full["excess"], thin["excess"], bias=0.02)


def test_where_no_period_passes_the_gap_thinned_is_the_full_rollout():
    table = sweep("state", BOEING, [4000])
    thin = read(fastkf.run(table | THINNED, "thin.h5"))
    np.testing.assert_array_equal(thin["regret"], read(fastkf.run(table, "full.h5"))["regret"])


@pytest.mark.parametrize(
    ("change", "named"),
    [
        ({"rollout": "innovations"}, "output task"),
        (
            {"rollout": "innovations", "task": "output", "system": SCALAR | {"noise": "laplace"}},
            "Gaussian",
        ),
        (THINNED | {"task": "output"}, "gap is for the state task"),
        (THINNED | {"system": SCALAR | {"A": 1}}, "not stationary"),
        (THINNED | {"system": SCALAR | {"noise": "sinusoid", "period": 9}}, "sinusoid"),
        (THINNED | {"learners": {"s": {"method": "subspace"}}}, "learners.s: .* it learns"),
        (THINNED | {"learners": {"s": {"method": learners.Recursive}}}, "learners.s: .* it learns"),
        (
            THINNED | {"learners": {"s": {"method": learners.Recursive, "compile": False}}},
            "learners.s: .* it learns",
        ),
        ({"gap": 64}, "gap is for"),
    ],
)
def test_a_rollout_that_does_not_apply_is_refused(change, named):
    with pytest.raises(ValueError, match=named):
        fastkf.run(sweep("state", SCALAR) | change, "out.h5")


class Refits(learners.Linear):
    """It stashes each prediction, and takes one step in Python."""

    def __init__(self, sizes, when=20):
        super().__init__(sizes)
        self.when, self.pole, self.last = when, None, np.zeros(sizes.rows)

    def predict(self, z):
        self.last = self.w @ z
        return self.last

    def update(self, z, label):
        super().update(z, label)
        if self.t == self.when:
            self.pole = abs(np.fft.fft(z)[0]) % 0.5


class RemembersLate(Refits):
    def predict(self, z):
        if self.pole is not None:
            self.last = self.pole * self.last + (1 - self.pole) * self.w @ z
        return self.w @ z if self.pole is None else self.last


class ForgetsAtQueries(RemembersLate):
    def update(self, z, label):
        super().update(z, label)
        self.last = label


@pytest.mark.parametrize(
    "keys", [{}, {"when": 298}, {"compile": False}, {"method": ForgetsAtQueries}]
)
def test_thinning_is_refused_for_a_class_that_begins_to_remember(keys):
    learner = {"method": RemembersLate, "lags": 2, "period": 100, "when": 200} | keys
    table = sweep("state", SCALAR, [30_000], 9, {"a": learner}) | THINNED | {"gap": 4}
    with pytest.raises(ValueError, match="has begun to learn or remember"):
        fastkf.run(table, "out.h5")


def test_a_class_that_only_stashes_is_thinned_after_its_steps_in_python(monkeypatch):
    learner = {"method": Refits, "lags": 2, "period": 100}
    table = sweep("state", SCALAR, [30_000], 9, {"a": learner}) | THINNED | {"gap": 4}
    fastkf.run(table, "checked.h5")
    monkeypatch.setattr(Trials, "_require_idle", lambda *_: None)
    assert_same_bits(fastkf.run(table, "unchecked.h5"), "checked.h5")


def test_a_result_is_not_extended_with_another_rollout():
    fastkf.run(table := sweep("state", SCALAR) | THINNED, "out.h5")
    with pytest.raises(ValueError, match="gap is 64 there and 65 here"):
        fastkf.run(table | {"gap": 65}, "out.h5")


def test_plan_suggests_a_rollout_that_would_pay():
    assert 'rollout = "thinned"' in repr(fastkf.plan(sweep("state", BOEING, [1e9])))
    assert "rollout" not in repr(fastkf.plan(sweep("state", BOEING, [1e4])))
    plan = fastkf.plan(sweep(learners={"<a>": {"lags": 2}}))
    assert "innovations" in plan._repr_html_()
    assert "&lt;a&gt;" in plan._repr_html_()
    assert plan.to_dataframe().loc["<a>", "lags"] == 2


@pytest.mark.parametrize("task", ["output", "state"])
def test_horizons_that_share_a_run_get_what_they_would_alone(task):
    methods = {
        "a": {"lags": 5, "radius": 0.2},
        "b": {"doubling": True, "radius": 0.1},
        "c": {"schedule": "paper"},
    }
    table = sweep(task, RANDOM, [7, 33, 34, 300, 301], 3, methods)
    together = read(fastkf.run(table, "together.h5"))
    for k, horizon in enumerate(table["horizons"]):
        alone = read(fastkf.run(table | {"horizons": [horizon]}, f"{k}.h5"))
        for name in ("regret", "excess", "queries", "projections", "lags", "period", "radius"):
            np.testing.assert_array_equal(alone[name][:, 0], together[name][:, k])


def test_a_grid_of_plants_gets_what_each_would_alone():
    table = sweep(
        learners={"a": {"radius": "theorem"}}, grid={"system.rho": [0.1, 0.5, 0.9, 0.99, 0.999]}
    )
    together = read(fastkf.run(table, "together.h5"))
    for k, rho in enumerate(table["grid"]["system.rho"]):
        alone = read(fastkf.run(table | {"grid": {"system.rho": [rho]}}, f"{k}.h5"))
        np.testing.assert_array_equal(alone["regret"][0], together["regret"][k])
        for name in ("floor", "zero_regret", "curvature"):
            np.testing.assert_allclose(alone[name][0], together[name][k], 1e-9)


@pytest.mark.parametrize(
    ("task", "keys"), [("output", {"rollout": "innovations"}), ("state", THINNED)]
)
def test_a_stopped_sharded_or_dask_run_has_the_same_bits(task, keys, cli, monkeypatch):
    table = sweep(task, RANDOM, [9000, 300_000], 9, {"a": {}, "b": {"doubling": True}}, **keys)
    fastkf.run(table, "whole.h5")
    stop_midway(table, "out.h5", monkeypatch)
    assert "0.0%" not in cli("status", "out.h5")
    for shard in ("1/2", "0/2"):
        cli("run", save(table), "-o", "out.h5", "--shard", shard, "--no-report")
    assert_same_bits("out.h5", "whole.h5")
    local = {"processes": False, "protocol": "tcp", "host": "127.0.0.1", "dashboard_address": None}
    stop_midway(table, "dask.h5", monkeypatch)
    with distributed.Client(**local) as client:
        assert_same_bits(fastkf.run(table, "dask.h5", scheduler=client), "whole.h5")
