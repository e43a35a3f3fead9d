"""Exact figures, plants of spectral radius 1, known inputs, and predictions further ahead."""

import control
import h5py
import mpmath
import numpy as np
import pytest
import scipy.io
from statsmodels.tsa.arima_process import arma_acovf
from statsmodels.tsa.statespace.kalman_filter import KalmanFilter

import fastkf
import fastkf_analysis
import naive
from fastkf import LinearSystem
from fastkf.sweep.forecast import Forecast
from fastkf.sweep.workload import load_sweep
from helpers import BOEING, RANDOM, SCALAR, UNSTABLE, read, sweep

TRACKER = {"preset": "tracker"}
DRIVEN = BOEING | {"input_noise": [[0.01, 0.004], [0.004, 0.02]]}


def chain(n, pole=1.0):
    return {
        "A": (pole * np.eye(n) + np.eye(n, k=1)).tolist(),
        "C": np.eye(1, n).tolist(),
        "W": 0.1,
        "V": 1,
    }


def figures(system, lags, horizon=1000):
    table = sweep("output", system, [horizon], 1, {"a": {"method": "rls", "lags": lags}})
    return {name: value.item() for name, value in Forecast(load_sweep(table)).datasets().items()}


@mpmath.workdps(80)
def precise_figures(system, lags):
    """The floor a step and λ_min(Γ), from Γ itself."""
    A, C = mpmath.matrix(system["A"]), mpmath.matrix(system["C"])
    W = mpmath.eye(len(A)) * system["W"]
    X, power, error = W, A, W
    for _ in range(40):
        X, power = X + power * X * power.T, power * power
    for _ in range(300):
        gain = A * error * C.T / ((C * error * C.T)[0] + 1)
        error = A * error * A.T + W - gain * C * error * A.T
    lagged = [(C * A**k * X * C.T)[0] + (k == 0) for k in range(lags + 1)]
    gamma = mpmath.matrix([[lagged[abs(i - k)] for k in range(lags)] for i in range(lags)])
    cross = mpmath.matrix(lagged[1:])
    best = lagged[0] - (cross.T * mpmath.lu_solve(gamma, cross))[0]
    return float(best - (C * error * C.T)[0] - 1), float(min(mpmath.eigsy(gamma)[0]))


@pytest.mark.parametrize(
    ("n", "pole", "lags"), [(2, 0.9999, 4), (3, 0.9999, 6), (3, 0.9, 25), (1, 0.999999, 2)]
)
def test_floors_of_slow_plants_against_extended_precision(n, pole, lags):
    found = figures(chain(n, pole), lags, horizon := 10**6)
    floor, curvature = precise_figures(chain(n, pole), lags)
    assert found["floor"] / horizon == pytest.approx(floor, rel=1e-4)
    assert found["curvature"] == pytest.approx(curvature, rel=1e-4)


@pytest.mark.parametrize("pole", [0.9, 1 - 1e-8])
def test_the_floor_of_one_lag_grows_as_its_closed_form_says(pole):
    work = load_sweep(sweep("output", chain(1, pole), [100], 2, {"a": {"lags": 1}}))
    found = work.setups[work.sweep.jobs[0]].truth.expected("stationary", "growing best", 1)[:, 0]
    steady = fastkf.steady_state(LinearSystem(pole, 1, 0.1, 1))
    gain, S = steady.gain.item(), steady.covariance.item() + 1
    spread = gain**2 * S * (1 - pole ** (2 * 2.0 ** np.arange(len(found)))) / (1 - pole**2)
    np.testing.assert_allclose(found, (pole - gain) ** 2 / (1 / spread + 1 / S), rtol=1e-6)


def test_a_figure_that_cannot_be_computed_well_is_left_out():
    assert np.isnan(figures(chain(5, 0.9999), 8)["curvature"])


@pytest.mark.parametrize(
    ("task", "system", "ahead"),
    [("output", DRIVEN, 3), ("state", DRIVEN, 1), ("output", UNSTABLE, 2), ("output", TRACKER, 1)],
)
def test_stored_figures_agree_with_simulation(task, system, ahead):
    learners = {"zero": {"method": "zero"}, "taps": {"method": "truncated", "lags": 2}}
    stored = read(
        fastkf.run(sweep(task, system, [20, 20_000], 300, learners, ahead=ahead), "out.h5")
    )
    excess = stored["excess"][..., -1]
    errors = 4 * excess.std(axis=2) / np.sqrt(300)
    assert (np.abs(excess[0].mean(axis=1) - stored["zero_regret"][0]) < errors[0]).all()
    assert np.isnan(stored["floor"][0]).all()
    if system is TRACKER:
        assert np.isnan(stored["floor"]).all()
        assert "spectral radius 1" in fastkf_analysis.load("out.h5").notes[0]
    else:
        assert excess[1, 1].mean() == pytest.approx(stored["floor"][1, 1], rel=0.01)


def test_the_floor_with_inputs_and_ahead_is_what_rls_tends_to():
    table = sweep("output", DRIVEN, [1e5, 2e5], 8, {"a": {"method": "rls", "lags": 2}}, ahead=3)
    stored = read(fastkf.run(table, "out.h5"))
    late = np.diff(stored["excess"][0, :, :, -1].mean(axis=1))
    assert late == pytest.approx(np.diff(stored["floor"][0]), rel=0.03)


def test_the_curvature_as_alpha0_follows_the_units_of_outputs():
    def keys(unit):
        system = SCALAR | {"C": 1.5 * unit, "V": 2 * unit**2}
        return {"system": system, "lags": 6, "alpha0": "curvature"}

    table = sweep(system=SCALAR, horizons=[1e4], learners={"m": keys(1), "mm": keys(1e3)})
    regret = read(fastkf.run(table, "out.h5"))["regret"][..., -1]
    np.testing.assert_allclose(regret[1], 1e6 * regret[0], 1e-9)


@pytest.mark.parametrize(
    ("system", "horizon", "named"),
    [
        (SCALAR | {"A": 1.0000001}, 10, r"radius 1\.0000001\."),
        (chain(3, 1.001), 10, r"radius 1\.001\."),
        (chain(3), 1e6, "Use horizons up to 1[0-9]{2},000"),
        ({"A": 0.9999999, "C": 1, "W": 1e-14, "V": 1}, 1e7, "pole at 1 − 1.4e-07"),
        ({"A": [[1, 0], [0, 0.5]], "C": [0, 1], "W": 1, "V": 1}, 1e7, "not detectable"),
        (SCALAR | {"input_noise": 1}, 10, "Give B"),
        (SCALAR | {"A": np.full((600, 1, 1), 0.5)}, 10, "time-varying"),
        ({"preset": "arma", "ar": ["x"]}, 10, "list of at most"),
    ],
)
def test_plants_that_are_refused(system, horizon, named):
    with pytest.raises(ValueError, match=named):
        fastkf.run(sweep(system=system, horizons=[horizon]), "out.h5")


def test_a_repeated_unit_root_is_accepted_in_any_basis():
    for seed in range(10):
        basis = np.random.default_rng(seed).normal(size=(3, 3))
        A = basis @ chain(3)["A"] @ np.linalg.inv(basis)
        assert np.isnan(figures(chain(3) | {"A": A}, 3)["floor"])


def test_the_longest_horizon_that_is_allowed_survives_extended_precision():
    """What the comparator has lost to rounding by then is far below a learner's excess."""
    fastkf.run(
        sweep(system=chain(3), horizons=[1e5], trials=1, learners={"a": {"method": "zero"}}),
        "out.h5",
    )
    trace = fastkf.trace("out.h5")
    with mpmath.workdps(50):
        A, gain = mpmath.matrix(trace["A"]), mpmath.matrix(naive.steady(trace)[1])
        state, lost = mpmath.matrix(trace["kalman"][-400]), []
        for t in range(-400, 0):
            lost.append(float(state[0] - trace["kalman"][t, 0]) ** 2)
            state = A * state + gain * (trace["y"][t, 0] - state[0])
    assert 0 < 1e5 * np.mean(lost[200:]) < 0.1


def test_the_arma_preset_has_its_autocovariance():
    fastkf.run(
        sweep(
            system={"preset": "arma"}, horizons=[2e5], trials=1, learners={"a": {"method": "zero"}}
        ),
        "out.h5",
    )
    trace = fastkf.trace("out.h5")
    y, expected = (
        trace["y"][:, 0],
        arma_acovf([1, -0.6, 0.5, -0.4, 0.4, -0.3], [1, 0.3, -0.2], 5, 0.09),
    )
    np.testing.assert_allclose(
        [y[k:] @ y[: len(y) - k] / len(y) for k in range(5)], expected, atol=0.003
    )
    assert np.var(y - trace["kalman"][:, 0]) == pytest.approx(0.09, rel=0.02)


def peer(plant, y, pushes):
    n = len(plant["A"])
    model = KalmanFilter(y.shape[1], n, tolerance=0)
    model.bind(np.ascontiguousarray(y))
    model["transition"], model["design"], model["state_cov"], model["obs_cov"] = (
        plant[k] for k in "ACWV"
    )
    model["selection"], model["state_intercept"] = np.eye(n), pushes.T
    model.initialize_known(np.zeros(n), np.zeros((n, n)))
    return model.filter().predicted_state.T[:-1]


@pytest.mark.parametrize("ahead", [1, 4])
def test_the_comparator_with_inputs_and_ahead_agrees_with_statsmodels(ahead):
    system = DRIVEN | {"K": 0}
    fastkf.run(
        sweep("state", system, [2000], 1, {"a": {"method": "kalman"}}, ahead=ahead), "out.h5"
    )
    trace = fastkf.trace("out.h5")
    y, pushes = trace["y"], trace["u"] @ trace["B"].T
    np.testing.assert_allclose(np.cov(trace["u"].T), DRIVEN["input_noise"], atol=2e-3)
    assert np.var(naive.noises(trace)[0] - pushes[:-1]) == pytest.approx(0.0025, rel=0.1)
    np.testing.assert_array_equal(trace["prediction"], trace["kalman"])
    for t in (1, 3, 4, 5, 33, 100):
        hidden = np.where(np.arange(t + 1)[:, None] > t - ahead, np.nan, y[: t + 1])
        np.testing.assert_allclose(
            trace["kalman"][t], peer(trace, hidden, pushes[: t + 1])[t], atol=1e-11
        )


@pytest.mark.parametrize(("n", "p"), [(3, 2), (20, 5)])
def test_kalman_filter_with_inputs_and_gaps_agrees_with_statsmodels(n, p):
    rng = np.random.default_rng(n)
    A, B, C, D = (rng.normal(size=shape) for shape in [(n, n), (n, 2), (p, n), (p, 2)])
    plant = {"A": A / n, "C": C, "W": np.eye(n), "V": np.eye(p) + 0.3}
    y, u = rng.normal(size=(300, p)), rng.normal(size=(300, 2))
    y[rng.random(y.shape) < 0.1] = np.nan
    expected = peer(plant, y, u @ B.T)
    np.testing.assert_allclose(
        fastkf.kalman_filter(LinearSystem(**plant, B=B), y, P0=0, u=u), expected, atol=1e-9
    )
    through = LinearSystem(control.ss(A / n, B, C, D, True), W=1, V=plant["V"])
    np.testing.assert_allclose(
        fastkf.kalman_filter(through, y + u @ D.T, P0=0, u=u), expected, atol=1e-9
    )


@pytest.mark.parametrize("task", ["output", "state"])
@pytest.mark.parametrize(("system", "ahead"), [(DRIVEN, 1), (DRIVEN, 3), (RANDOM, 40)])
def test_learners_with_inputs_and_ahead_match_the_reference(task, system, ahead):
    learners = {
        "ogd": {"schedule": "sqrt", "step": 0.01, "radius": 0.3},
        "rls": {"method": "rls", "ridge": 2},
    }
    learners = {name: keys | {"lags": 3} for name, keys in learners.items()}
    fastkf.run(sweep(task, system, [300], 1, learners, ahead=ahead), "out.h5")
    for name, keys in learners.items():
        trace = fastkf.trace("out.h5", name)
        z, labels = naive.features(trace["y"], trace.get("u"), 3, ahead), trace["label"]
        if name == "rls":
            expected = naive.rls(z, labels, [2] * z.shape[1], ahead)[0]
        else:
            expected = naive.ogd(z, labels, naive.step_sizes(keys, task, 300, 1), 0.3, ahead)[0]
        np.testing.assert_allclose(trace["prediction"], expected, 1e-8, 1e-10)


def test_a_model_whose_time_is_unstated():
    with pytest.raises(ValueError, match="State dt"):
        LinearSystem(control.ss(0.9, 1, 1, 0, dt=None), W=1, V=1)


def test_text_in_a_matlab_file_is_refused():
    scipy.io.savemat("old.mat", SCALAR | {"V": "1"})
    with h5py.File("new.mat", "w", userblock_size=512) as file:
        file.create_dataset("V", data=[[49]], dtype="u2").attrs["MATLAB_class"] = np.bytes_("char")
    for name in ("old.mat", "new.mat"):
        with pytest.raises(ValueError, match="V is text"):
            fastkf.run(sweep(system=SCALAR | {"file": name}), "out.h5")
