"""Starts, feedthrough and filtered states, against closed forms and statsmodels."""

import pickle

import numpy as np
import pytest
import scipy.linalg
from statsmodels.tsa.statespace.kalman_filter import KalmanFilter

import fastkf
import fastkf_analysis
import naive
from helpers import read, save, sweep

A, C = np.array([[0.8, 0.4], [-0.4, 0.8]]), np.array([[1.0, 0.5]])
W, V, B, D = np.diag([0.5, 0.2]), np.array([[0.7]]), np.array([[1.0], [0.3]]), np.array([[2.0]])
X0, P0 = np.array([30.0, -20.0]), np.array([[9.0, 2.0], [2.0, 4.0]])
PLANT = {"A": A, "C": C, "W": W, "V": V}
START, FED = {"x0": X0, "P0": P0}, {"B": B, "D": D, "input_noise": 1.5}
FILTERS = {"kalman": {"method": "kalman"}, "zero": {"method": "zero"}}
STATIONARY = scipy.linalg.solve_discrete_lyapunov(A, W)


def step_losses(task, current, P, steps):
    for _ in range(steps):
        S = C @ P @ C.T + V
        filtered = P - P @ C.T @ np.linalg.solve(S, C @ P)
        yield np.trace(S if task == "output" else filtered if current else P)
        P = A @ filtered @ A.T + W


@pytest.mark.parametrize(
    ("task", "current", "keys", "P", "rollout"),
    [
        ("output", False, {}, 0 * A, "full"),
        ("state", False, {}, 0 * A, "full"),
        ("state", True, {}, 0 * A, "full"),
        ("output", False, {"x0": X0}, 0 * A, "full"),
        ("output", False, START, P0, "full"),
        ("output", False, START, P0, "innovations"),
        ("state", False, START, P0, "full"),
        ("state", True, {"P0": "stationary"}, STATIONARY, "full"),
        ("output", True, START | FED, P0, "full"),
        ("output", True, START | FED, P0, "innovations"),
        ("state", True, START | FED, P0, "full"),
        ("state", False, FED, 0 * A, "full"),
    ],
)
def test_the_comparators_loss_has_its_closed_form_at_every_step(task, current, keys, P, rollout):
    more = {"current": current, "rollout": rollout, "checkpoints": [1, 2, 3, 5, 10], "test": 20}
    table = sweep(task, PLANT | keys, [40], 4000, FILTERS, **more)
    expected = np.array(list(step_losses(task, current, P, 60)))
    with fastkf_analysis.load(fastkf.run(table, "out.h5")) as result:
        assert not result.suspect.any()
        np.testing.assert_allclose(result.expected_loss, expected[:40].sum(), 1e-10)
        np.testing.assert_allclose(result.loss[0, ..., -1], result.comparator_loss[0], 1e-12)
        found = np.column_stack(
            [result.loss[0, 0], result.test_loss[0, 0], result.regret[1, 0, :, -1]]
        )
        means = [
            *expected.cumsum()[result.t[0] - 1],
            expected[40:].mean(),
            result.zero_regret[1, 0],
        ]
    assert (np.abs(found.mean(0) - means) <= 4.5 * found.std(0) / len(found) ** 0.5).all()


@pytest.mark.parametrize("current", [False, True])
def test_the_states_of_a_trace_are_those_of_statsmodels(current):
    table = sweep("state", PLANT | START | FED, [300], 2, FILTERS, current=current)
    trace = fastkf.trace(fastkf.run(table, "out.h5"), "kalman", trial=1)
    peer = KalmanFilter(1, 2, tolerance=0)
    peer.bind(trace["y"])
    peer["transition"], peer["design"], peer["state_cov"], peer["obs_cov"] = PLANT.values()
    peer["state_intercept"], peer["obs_intercept"] = B @ trace["u"].T, D @ trace["u"].T
    peer["selection"] = np.eye(2)
    peer.initialize_known(X0, P0)
    states = peer.filter().filtered_state if current else peer.filter().predicted_state[:, :-1]
    np.testing.assert_allclose(trace["kalman"], states.T, atol=1e-11)
    np.testing.assert_array_equal(trace["prediction"], trace["kalman"])
    plant = fastkf.LinearSystem(**{key: trace[key] for key in (*"ACWVBD", "x0", "P0")})
    predicted = fastkf.kalman_filter(pickle.loads(pickle.dumps(plant)), trace["y"], u=trace["u"])
    np.testing.assert_allclose(predicted, peer.filter().predicted_state.T[:-1], atol=1e-11)


def test_a_start_of_zero_may_be_stated_later():
    fastkf.run(sweep(system=PLANT, learners=FILTERS), "out.h5")
    table = sweep(system=PLANT | {"x0": 0, "P0": 0}, learners=FILTERS, trials=5)
    assert read(fastkf.run(table, "out.h5"))["status"].shape == (2, 1, 5)
    with pytest.raises(ValueError, match="P0 is not set there"):
        fastkf.run(table | {"system": PLANT | {"P0": "stationary"}}, "out.h5")


def test_the_start_has_a_stream_of_its_own():
    plain, started = (
        fastkf.trace(
            fastkf.run(sweep("state", PLANT | keys, learners=FILTERS), out), "zero", trial=2
        )
        for keys, out in (({}, "plain.h5"), (START, "started.h5"))
    )
    for ours, theirs in zip(naive.noises(plain), naive.noises(started), strict=True):
        np.testing.assert_allclose(ours, theirs, atol=1e-13)
    apart, draws = started["x"][0] - X0, naive.normals(naive.words(0, 2, 17, 2))
    assert apart @ np.linalg.solve(P0, apart) == pytest.approx(draws @ draws)


@pytest.mark.parametrize(("task", "ahead"), [("state", 1), ("output", 1), ("output", 3)])
def test_the_floor_with_the_current_step_is_that_of_the_best_filter(task, ahead):
    learners = {"a": {"method": "rls", "lags": 2}}
    table = sweep(task, PLANT | FED, [10_000], 1, learners, current=True, ahead=ahead)
    stored = read(fastkf.run(table, "out.h5"))
    _, floor, gram = naive.best_filter(fastkf.trace("out.h5"), 2, ahead, 1.5 * np.eye(1), 200, task)
    assert stored["floor"].item() / 10_000 == pytest.approx(floor, rel=1e-6)
    assert stored["curvature"].item() == pytest.approx(np.linalg.eigvalsh(gram)[0], rel=1e-6)


@pytest.mark.parametrize(
    ("keys", "rest", "message"),
    [
        ({}, {"current": True}, "y_t cannot be used to predict itself"),
        (FED, {}, "Give current = true"),
        ({"B": B, "D": D}, {"current": True}, "Give input_noise"),
        ({}, {"task": "state", "current": True, "ahead": 2}, "one or the other"),
        ({"x0": [1, 2, 3]}, {}, "Give 2 numbers"),
        ({"P0": "steady"}, {}, "or 'stationary'"),
        ({"P0": [1, -1]}, {}, "P0"),
        ({"P0": 1e30}, {}, "times smaller"),
        ({"A": np.eye(2, k=1) + np.eye(2), "P0": "stationary"}, {}, "no stationary law"),
        ({}, {"checkpoints": [10, 0]}, "checkpoints"),
        ({}, {"grid": {"system": [{"W": 1, "V": 2}]}}, "inherits nothing"),
        ({}, {"test": -1}, "test"),
        ({}, {"grid": {"test": [1, 2]}}, "cannot vary"),
    ],
)
def test_keys_that_cannot_be_met_are_refused(keys, rest, message, refused):
    system = {key: np.asarray(value).tolist() for key, value in (PLANT | keys).items()}
    assert message in refused("run", save(sweep(system=system) | rest))
