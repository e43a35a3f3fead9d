"""`auto` in sweeps, on plants that exhaust a float's digits or give it a heavy tail."""

from fractions import Fraction

import numpy as np
import pytest

import fastkf
from fuzz import auto
from helpers import assert_same_bits, read, stop_midway, sweep
from marks import slow

TWO_SENSORS = {"A": [[1, 1], [0, 1]], "C": [[1, 0], [1, 0]], "V": 1}
TWO_SENSORS |= {"W": [[0.0333, 0.05], [0.05, 0.1]]}
TURN = np.array([[0.6, -0.8], [0.8, 0.6]])
RESONANT = {"A": (np.kron(np.eye(2), TURN) + np.eye(4, k=2)).tolist(), "C": [1, 0, 0, 0]}
TRIPLE = {"A": [[1, 1, 0], [0, 1, 1], [0, 0, 1]], "C": [1, 0, 0]}
NOISE, AUTO = {"W": 0.1, "V": 1}, {"auto": {"method": "auto"}}


@pytest.mark.parametrize(
    ("system", "rls"),
    [
        (TWO_SENSORS, {"alpha0": 0.1}),
        slow(RESONANT | NOISE, {"lags": 24}),
        slow(TRIPLE | NOISE, {"lags": 24}),
    ],
    ids=["two sensors on a tracker", "doubled oscillator", "triple integrator"],
)
def test_it_is_no_worse_than_rls_where_outputs_grow_without_bound(system, rls):
    table = sweep("output", system, [10**5], 16, AUTO | {"rls": {"method": "rls"} | rls})
    own, rival = read(fastkf.run(table, "out.h5"))["regret"][:, 0, :, -1].mean(axis=1)
    assert 0 < own < rival


def excess(system, horizon, trials):
    table = sweep(
        "output", system, [horizon], trials, AUTO | {"rls": {"method": "rls", "lags": 24}}
    )
    return read(fastkf.run(table, "out.h5"))["excess"][:, 0, :, -1]


@pytest.mark.slow
def test_and_on_a_tracker_whose_axes_move_together():
    A, three = [[1, 1, 0], [0, 1, 1], [0, 0, 0.9]], np.eye(3)
    system = {"A": np.kron(three, A), "C": np.kron(three, [1, 0, 0]), "V": 1}
    own, rival = excess(system | {"W": np.kron(0.8 * three + 0.2, three)}, 20_000, 16).mean(axis=1)
    assert own < rival


def test_no_trial_is_stuck_with_a_prior_that_predicts_nothing():
    own = excess({"preset": "random-walk"}, 30_000, 64)[0]
    assert own.max() < 3 * np.median(own)


@pytest.mark.parametrize("ahead", [1, 3])
@pytest.mark.parametrize("idle", [1e-3, 1e-16])
def test_a_channel_of_data_that_wakes_leaves_the_other_alone(idle, ahead):
    y = np.random.default_rng(0).normal(size=(32, 1000, 2))
    y[:, :300, 1] *= idle
    np.savez("data.npz", y=y)
    table = sweep("output", None, [1000], 32, AUTO, ahead=ahead, data={"file": "data.npz"})
    del table["system"]
    assert read(fastkf.run(table, "out.h5"))["loss"][0, 0, :, -1].max() < 1.25 * 1700


def test_forgetting_weighs_the_moments_as_its_powers():
    y = np.random.default_rng(0).normal(size=200)
    (learner := fastkf.OnlineFilter(1, lags=2, scale=False, forgetting=0.9)).run(y)
    fields = learner.__getstate__()["review"]["line"]["learning"]["learners"][0]
    weights = 0.9 ** np.arange(199)[::-1]
    assert fields["moments"][0, 2, 2, 0] == pytest.approx(weights @ y[:-1] ** 2)
    assert fields["labels"].item() == pytest.approx(10)


def test_with_forgetting_a_sweep_gives_the_numbers_of_a_filter():
    keys = {"method": "auto", "lags": 3, "forgetting": 0.99}
    fastkf.run(sweep("output", {"preset": "random"}, [600], 1, {"a": keys}), "out.h5")
    trace = fastkf.trace("out.h5")
    learner = fastkf.OnlineFilter(trace["y"].shape[1], scale=False, intercept=False, **keys)
    np.testing.assert_allclose(learner.run(trace["y"]), trace["prediction"], 1e-8, 1e-10)


def test_a_trial_keeps_its_bits_whether_or_not_its_neighbours_need_more_digits(monkeypatch):
    table = sweep("output", TWO_SENSORS, [6400], 11, AUTO)
    fastkf.run(table | {"trials": 1}, "grown.h5")
    stop_midway(table | {"trials": 6}, "grown.h5", monkeypatch)
    assert_same_bits(fastkf.run(table, "grown.h5"), fastkf.run(table, "whole.h5"))


def test_the_two_parts_of_a_moment_sum_to_twice_the_digits():
    y = 1e6 + np.random.default_rng(0).normal(size=400).cumsum().cumsum().cumsum()
    (learner := fastkf.OnlineFilter(1, lags=5, method="auto", scale=False)).run(y)
    fields = learner.__getstate__()["review"]["line"]["learning"]["learners"][0]
    high, low = (Fraction(fields[name][0, 2, 2, 0]) for name in ("moments", "moments_low"))
    exact = sum(Fraction(value) ** 2 for value in y[:-1])
    assert abs(high + low - exact) < 1e-28 * exact < abs(high - exact)


@pytest.mark.parametrize(("coupling", "silent"), [(0, True), (1e-9, False)])
def test_it_is_not_given_the_rounding_errors_of_an_output_that_is_zero(coupling, silent):
    basis = np.array([[1, 0.3], [0.7, 1.1]])
    inverse = np.linalg.inv(basis)
    system = {"A": basis @ [[0.5, 0], [coupling, 0.2]] @ inverse, "C": inverse}
    system |= {"W": np.outer(basis[:, 0], basis[:, 0]), "V": np.diag([1, 0])}
    fastkf.run(sweep("output", {k: v.tolist() for k, v in system.items()}, learners=AUTO), "out.h5")
    assert list(fastkf.trace("out.h5")["y"].any(axis=0)) == [True, not silent]


@pytest.mark.slow
def test_no_trial_is_far_from_the_others_with_inputs_and_few_labels():
    system = {"A": [[0.9, 0.2], [0, 0.5]], "B": [[0], [1]], "C": [1, 0], "W": 0.1, "V": 0.5}
    table = sweep("state", system | {"input_noise": 1}, [30_000], 256, AUTO, ahead=3)
    regret = read(fastkf.run(table, "out.h5"))["regret"][0, 0, :, -1]
    assert regret.mean() < 1.2 * np.median(regret)
    assert regret.max() < 4 * np.median(regret)


@pytest.mark.slow
@pytest.mark.parametrize("seed", [0, 10, 20, 30, 45, 6093])
def test_it_is_near_rls_or_better_on_hard_plants(seed):
    """The last two have an output that is zero, and cancellations that build on each other."""
    found = next(filter(None, map(auto.hard, range(seed, seed + 10))))
    assert found["ratio"] < 2
