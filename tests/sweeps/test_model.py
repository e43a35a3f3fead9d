"""Plants, the steady state, and the Kalman filter on measured outputs."""

import control
import filterpy.kalman
import numpy as np
import pandas as pd
import pytest
import scipy.signal
from statsmodels.tsa.statespace.kalman_filter import KalmanFilter

import fastkf
import naive
from fastkf import LinearSystem, kalman_filter, steady_state
from helpers import BOEING, SCALAR, UNSTABLE, sweep, traced


def random_plant(seed, radius=0.9):
    rng = np.random.default_rng(seed)
    n, p = rng.integers(1, 6, 2)
    A, C, G, H = (rng.normal(size=shape) for shape in [(n, n), (p, n), (n, n), (p, p)])
    A *= radius / np.abs(np.linalg.eigvals(A)).max()
    return {"A": A, "C": C, "W": G @ G.T, "V": H @ H.T + 0.1 * np.eye(p)}


@pytest.mark.parametrize("A", [0.9, [0.9], [[0.9]], np.array(0.9)])
def test_scalar_plants(A):
    assert LinearSystem(A, 1, 1, 1).A.tolist() == [[0.9]]


def test_arrays_of_any_type_and_order():
    A = np.asfortranarray([[0.5, 0.25], [0, 0.5]], np.float32)
    system = LinearSystem(A, [1, 2], np.array([1, 2]), 3)
    assert system.A.tolist() == A.tolist()
    assert (system.C.tolist(), system.W.tolist()) == ([[1, 2]], [[1, 0], [0, 2]])
    assert system.A.dtype == system.C.dtype == np.float64


@pytest.mark.parametrize("W", [[[1, 1], [1, 1 - 2e-16]], [[1, 0.5], [0.5 + 1e-12, 1]], [1, -1e-17]])
def test_covariances_spoiled_by_rounding_are_accepted(W):
    system = LinearSystem(0.5 * np.eye(2), [1, 0], W, 1)
    assert (system.W == system.W.T).all()
    assert np.isfinite(steady_state(system).gain).all()


@pytest.mark.parametrize(
    ("change", "named"),
    [
        ({"W": [[1, 0], [0, -0.1]]}, "W has the negative"),
        ({"W": [[1, 0.5], [0, 1]]}, "W is not symmetric"),
        ({"A": [[np.nan, 0], [0, 0]]}, "A holds NaN"),
        ({"A": [[1, 2], [3]]}, "A is not a real matrix"),
        ({"C": [1, 2, 3]}, "C is a list of 3"),
        ({"V": np.eye(3)}, "V is 3×3, but C has 1 row"),
        ({"K": [[1]]}, "B is missing"),
    ],
)
def test_bad_matrices_are_named(change, named):
    with pytest.raises(ValueError, match=named):
        LinearSystem(**{"A": np.eye(2) / 2, "C": [1, 0], "W": 1, "V": 1} | change)


def test_closed_forms():
    singular = steady_state(LinearSystem([[0, 0], [1, 0]], [0, 1], 1, 1))
    np.testing.assert_allclose(singular.covariance, np.diag([1, 2]), atol=1e-14)
    np.testing.assert_allclose(singular.gain, [[0], [0]], atol=1e-14)
    np.testing.assert_allclose(singular.filter_gain, [[0], [2 / 3]], atol=1e-14)
    walk = LinearSystem(1, 1, 1, 1)
    assert steady_state(walk).covariance.item() == pytest.approx((1 + 5**0.5) / 2, rel=1e-14)
    np.testing.assert_allclose(kalman_filter(walk, [5, 2, 4, 0], P0=0)[:, 0], [0, 0, 1, 2.8])
    np.testing.assert_allclose(kalman_filter(walk, [5, 2, 4])[:, 0], [0, 5, 3])
    for stated in ({"P0": 0}, {"x0": 0}):
        assert kalman_filter(LinearSystem(1, 1, 1, 1, **stated), [5, 2])[1] == 0


@pytest.mark.parametrize("units", [1, 1e-6, 1e6])
@pytest.mark.parametrize("pole", [0.9, 1, 1.02])
def test_with_no_stated_start_it_is_stationary_or_diffuse_as_in_statsmodels(pole, units):
    A, C, W = np.array([[pole, 1], [0, pole]]), np.array([[1.0, 0], [2, 0]]), np.diag([0.01, 1e-4])
    y = 150 * C[:, 0] + np.random.default_rng(0).normal(size=(40, 2))
    y[0, 1] = y[1] = np.nan
    theirs = KalmanFilter(2, 2, design=C, transition=A, selection=np.eye(2), state_cov=W)
    theirs["obs_cov"] = np.eye(2)
    theirs.bind(y.copy())
    theirs.initialize_stationary() if pole < 1 else theirs.initialize_diffuse()
    found = kalman_filter(LinearSystem(A, C / units, W * units**2, 1), y) / units
    np.testing.assert_allclose(found[3:], theirs.filter().predicted_state.T[3:-1], atol=1e-4)


@pytest.mark.parametrize("seed", range(12))
def test_the_steady_state_scales_with_the_noise(seed):
    plant = random_plant(seed, radius=(0.9, 1.3)[seed % 2])
    covariance, gain = naive.steady(plant)
    for scale in (1, 1e30, 1e-30):
        found = steady_state(
            LinearSystem(plant["A"], plant["C"], scale * plant["W"], scale * plant["V"])
        )
        np.testing.assert_allclose(found.covariance / scale, covariance, 1e-8)
        np.testing.assert_allclose(found.gain, gain, 1e-7, 1e-10)


def test_plants_without_a_steady_state():
    with pytest.raises(ValueError, match="not detectable"):
        steady_state(LinearSystem(np.diag([1.1, 0.5]), [0, 1], 1, 1))
    with pytest.raises(ValueError, match="unit circle"):
        steady_state(LinearSystem(1, 1, 0, 1))


@pytest.mark.slow
def test_slow_gains_really_converge():
    system = SCALAR | {"A": 0.9999, "W": 1e-6}
    trace = traced(fastkf.run(sweep(system=system, horizons=[30_000], trials=1), "out.h5"))
    np.testing.assert_allclose(trace["kalman"], naive.kalman(trace, trace["y"]), 0, 1e-12)


@pytest.mark.parametrize("system", [BOEING, UNSTABLE])
def test_the_comparator_agrees_with_filterpy_and_with_kalman_filter(system):
    trace = traced(fastkf.run(sweep("state", system, [400], 1), "out.h5"))
    (p, n), pushes = trace["C"].shape, naive.inputs(trace, trace["y"])
    peer = filterpy.kalman.KalmanFilter(n, p)
    peer.x, peer.P, peer.B = np.zeros(n), np.zeros((n, n)), np.eye(n)
    peer.F, peer.H, peer.Q, peer.R = (trace[name] for name in "ACWV")
    for t in range(400):
        np.testing.assert_allclose(trace["kalman"][t], peer.x, atol=1e-11)
        peer.update(trace["y"][t])
        peer.predict(pushes[t])
    controller = {name: trace[f"{name}_K"] for name in "ABC"} if "A_K" in trace else None
    plant = LinearSystem(*(trace.get(name) for name in "ACWVBK"), controller=controller)
    np.testing.assert_allclose(
        kalman_filter(plant, trace["y"], P0=plant.P0), trace["kalman"], atol=1e-12
    )


@pytest.mark.parametrize("seed", range(8))
def test_kalman_filter_agrees_with_statsmodels(seed, monkeypatch):
    monkeypatch.setattr("fastkf.online.kalman._CHUNK_OPERATIONS", 1)
    plant, rng = random_plant(seed, radius=(0.9, 1.05)[seed % 2]), np.random.default_rng(seed)
    p, n = plant["C"].shape
    y, x0 = rng.normal(size=(900, p)), rng.normal(size=n)
    y[:200][rng.random((200, p)) < 0.3] = y[500:520] = y[600:680, 0] = np.nan
    peer = KalmanFilter(p, n, tolerance=0)
    peer.bind(y)
    peer["transition"], peer["design"], peer["state_cov"], peer["obs_cov"] = plant.values()
    peer["selection"] = np.eye(n)
    peer.initialize_known(x0, 3 * np.eye(n))
    expected = peer.filter().predicted_state.T[:-1]
    for given in (y, np.ma.masked_invalid(y), pd.DataFrame(y).convert_dtypes()):
        np.testing.assert_allclose(
            kalman_filter(LinearSystem(**plant), given, x0, 3), expected, 1e-7, 1e-8
        )


def test_state_space_objects():
    parts = ([[0.5, 1], [0, 0.2]], [[0], [1]], [[1, 0]], [[0]])
    for build in (control.ss, scipy.signal.StateSpace):
        system = LinearSystem(build(*parts, dt=0.1), W=1, V=2)
        assert (system.A.tolist(), system.B.tolist(), system.C.tolist()) == parts[:3]
        with pytest.raises(ValueError, match="continuous time"):
            LinearSystem(build(*parts), W=1, V=2)
