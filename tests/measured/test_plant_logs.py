"""`OnlineFilter` on what plants really log: idle channels, wild values, inputs, odd containers."""

import pickle

import numpy as np
import pandas as pd
import pytest
import scipy.signal

import fastkf
import learners
import naive
from fastkf import OnlineFilter
from helpers import BOEING, sweep


def coloured(rng, steps, pole=0.8):
    return scipy.signal.lfilter([1], [1, -pole], rng.normal(size=steps))


def rmse(errors):
    return np.sqrt(np.mean(errors**2, axis=0))


def pump(seed):
    """An unrelated temperature, and a flow that idles and then moves."""
    rng = np.random.default_rng(seed)
    idle, level = int(rng.choice([3, 40, 700, 2047, 2100, 5000])), rng.choice([0, 0.3, -7e3])
    noise, jump = rng.choice([0, 1e-3, 1]), 10 ** rng.uniform(2, 6) * rng.choice([-1, 1])
    after = (noise or 1) * rng.choice([1, 1, abs(jump) / 30])
    flow = (
        level
        + np.r_[noise * rng.normal(size=idle), (noise or 1) * jump + after * coloured(rng, 3000)]
    )
    return np.column_stack([20 + 0.3 * coloured(rng, len(flow)), flow]), idle, after, rng


def batch_errors(z, labels, seen):
    z = np.column_stack([z - z[-1], np.ones(len(z))])
    z /= np.abs(z).max(axis=0)
    centred = labels - labels[-1]
    return z @ np.linalg.lstsq(z[seen], centred[seen], rcond=1e-15)[0] - centred


@pytest.mark.parametrize("method", ["rls", "auto"])
def test_a_channel_that_wakes_is_predicted_as_a_batch_fit_would(method):
    for seed in range(30):
        y, idle, _, _ = pump(seed)
        errors = OnlineFilter(2, lags=6, method=method).run(y) - y
        batch = batch_errors(naive.lagged(y, 6), y, np.arange(len(y)) >= 6)
        assert (rmse(errors[-1000:]) < 1.5 * rmse(batch[-1000:])).all(), seed
        if idle > 100:
            assert np.abs(errors[idle : idle + 100, 0]).max() < 6 * 0.3, seed


@pytest.mark.parametrize("method", ["rls", "auto"])
def test_and_so_is_a_soft_sensor(method):
    for seed in range(30):
        y, idle, after, rng = pump(seed)
        states = np.column_stack([y[:, 0], y[:, 0] + 2 * y[:, 1] / after])
        states += 0.1 * rng.normal(size=states.shape)
        seen = (rng.random(len(y)) < rng.choice([0.1, 1])) & (np.arange(len(y)) >= 2)
        learner = OnlineFilter(2, 2, 3, current=True, method=method)
        errors = learner.run(y, np.where(seen[:, None], states, np.nan)) - states
        batch = batch_errors(np.hstack([y, naive.lagged(y, 2)]), states, seen)
        assert (rmse(errors[-1000:]) < 1.5 * rmse(batch[-1000:])).all(), seed
        if idle > 500:
            assert np.abs(errors[idle : idle + 100, 0]).max() < 2, seed


@pytest.mark.parametrize("method", ["rls", "ogd", "auto", "vaw", learners.Linear])
@pytest.mark.parametrize("idle", [np.zeros(1), [0.3, 0.1 + 0.2], [1e-3, -1e-3, 0]])
def test_a_pump_that_starts_and_stops_leaves_the_other_channel_alone(method, idle):
    rng = np.random.default_rng(0)
    flow, running = rng.choice(idle, 6000), np.arange(6000) // 700 % 2 * (np.arange(6000) > 2500)
    flow = np.where(running, 50 + 0.3 * rng.normal(size=6000), flow)
    y = np.column_stack([20 + 0.3 * coloured(rng, 6000), flow])
    errors = OnlineFilter(2, lags=4, method=method).run(y) - y
    alone = OnlineFilter(1, lags=4, method=method).run(y[:, 0]) - y[:, :1]
    assert np.abs(errors[2500:, 0]).max() < 1.5 * np.abs(alone[2500:]).max()
    assert rmse(errors[5300:5600, 1]) < 0.6


@pytest.mark.parametrize("row", [0, 1, 30, 700])
def test_auto_shrugs_off_a_wild_value_and_follows_a_real_shift(row):
    rng = np.random.default_rng(row)
    y = np.column_stack([coloured(rng, 3000), 5 + coloured(rng, 3000, -0.8)])
    y[1500:, 1] += 300
    spoiled = y.copy()
    spoiled[row, 1] = -9999
    errors = OnlineFilter(2, method="auto").run(spoiled) - y
    assert (rmse(errors[max(row, 300) : 1500]) < 1.1).all()
    assert np.abs(errors[1502:]).max() < 12
    assert (rmse(errors[2000:]) < 1.15).all()


def test_auto_predicts_a_cumulative_meter():
    y = 1e4 + np.cumsum(10 + 0.3 * coloured(np.random.default_rng(0), 3000, 0.95))
    assert rmse((OnlineFilter(1, method="auto").run(y)[:, 0] - y)[500:]) < 0.32


@pytest.mark.parametrize(
    "options", [{}, {"states": 1, "current": True}, {"ahead": 3}, {"scale": False}]
)
def test_auto_gives_the_same_predictions_in_any_units(options):
    rng = np.random.default_rng(0)
    y = np.column_stack([coloured(rng, 900, pole) for pole in (0.5, 0.99, 0.9, 0.9)])
    y[:, 3] += y[:, 0] + np.roll(y[:, 2], 1)

    def predicted(units):
        a = y * units
        learner = OnlineFilter(2, lags=8, method="auto", inputs=1, **options)
        if "states" in options:
            return learner.run(a[:, :2], a[:, 3], u=a[:, 2]) / units[3]
        return learner.run(a[:, :2], u=a[:, 2]) / units[:2]

    expected = predicted(np.ones(4))
    for units in (*np.where(np.eye(4), 1e6, 1), *np.where(np.eye(4), 1e-6, 1)):
        np.testing.assert_allclose(predicted(units), expected, 1e-7, 1e-7)


@pytest.mark.slow
@pytest.mark.parametrize("ahead", [1, 3])
@pytest.mark.parametrize("task", ["output", "state"])
def test_inputs_and_ahead_give_the_simulators_predictions(task, ahead):
    methods = {"rls": {"method": "rls", "ridge": 2}, "own": {"method": learners.Recursive}}
    methods = {name: keys | {"lags": 3} for name, keys in methods.items()}
    table = sweep(task, BOEING | {"input_noise": 0.01}, [300], 1, methods, ahead=ahead)
    fastkf.run(table, "out.h5")
    for name, keys in methods.items():
        trace = fastkf.trace("out.h5", name, sweep=table)
        plain = {"scale": False, "intercept": False, "inputs": 2, "ahead": ahead}
        learner = OnlineFilter(3, 4 if task == "state" else None, **plain, **keys)
        found = learner.run(trace["y"], trace["label"] if task == "state" else None, u=trace["u"])
        np.testing.assert_allclose(found, trace["prediction"], 1e-9, 1e-11)


@pytest.mark.parametrize(
    "method", ["rls", "auto", "slip", "epochs", "ons", learners.Growing, learners.Views]
)
@pytest.mark.parametrize("options", [{"ahead": 3}, {"current": True}, {"states": 1, "ahead": 2}])
def test_with_inputs_nothing_looks_ahead_and_steps_equal_one_pass(method, options):
    y, u, x = np.random.default_rng(0).normal(size=(3, 90))
    y[40], u[50], x[::3] = np.nan, np.nan, np.nan
    keys = options | {"method": method, "inputs": 1} | ({} if method == "slip" else {"lags": 2})
    states, current = "states" in options, "current" in options
    whole = OnlineFilter(1, **keys).run(y, x if states else None, u=u)
    learner = OnlineFilter(1, **keys)
    for t in range(90):
        learner = pickle.loads(pickle.dumps(learner)) if t == 70 else learner
        assert learner.predict(u=u[t] if current else None) == whole[t]
        learner.update(y[t], x[t] if states else None, u=u[t])
    y[81 - options.get("ahead", 1) :] = x[81 - options.get("ahead", 1) :] = u[80 + current :] = 1e5
    changed = OnlineFilter(1, **keys).run(y, x if states else None, u=u)
    np.testing.assert_array_equal(changed[:81], whole[:81])
    assert changed[81] != whole[81]


def test_current_inputs_feed_through():
    u = np.random.default_rng(0).normal(size=500)
    y = 3 * u + np.roll(u, 1)
    learner = OnlineFilter(1, lags=2, inputs=1, current=True, method="rls", ridge=1e-6)
    assert rmse((learner.run(y, u=u)[:, 0] - y)[100:]) < 0.1
    z = [y[-1], 0.5, y[-2], u[-1]]
    np.testing.assert_allclose(learner.taps @ z + learner.offset, learner.predict(u=0.5))


def test_missing_values_in_any_container():
    y = np.random.default_rng(0).normal(size=(20, 2))
    y[7, 1] = np.nan
    masked = np.ma.masked_equal(np.nan_to_num(y, nan=-9999), -9999)
    boxed = pd.DataFrame(y).astype(object).where(~np.isnan(y), pd.NA)
    system = fastkf.LinearSystem(0.5, [[1], [1]], 1, 1)
    for given in (list(masked), [list(row) for row in masked], boxed, boxed.to_numpy().tolist()):
        np.testing.assert_array_equal(OnlineFilter(2).run(given), OnlineFilter(2).run(y))
        np.testing.assert_array_equal(*(fastkf.kalman_filter(system, a) for a in (given, y)))
    first, second = OnlineFilter(2), OnlineFilter(2)
    first.update([1.0, pd.NA])
    second.update([1.0, np.nan])
    np.testing.assert_array_equal(first.run(y), second.run(y))


def test_columns_are_matched_by_name_or_refused():
    frame = pd.DataFrame(
        np.random.default_rng(0).normal(size=(50, 2)) + np.array([0, 1e3]), columns=["a", "b"]
    )
    expected, learner = OnlineFilter(2).run(frame), OnlineFilter(2)
    learner.run(frame[:40])
    learner.update(frame.loc[40, ["b", "a"]])
    learner.update({"b": frame.b[41], "a": frame.a[41]})
    learner.update(frame.loc[[42], ["b", "a"]])
    with pytest.raises(ValueError, match="same ones"):
        learner.run(frame.set_axis(["b", "c"], axis=1))
    np.testing.assert_array_equal(learner.run(frame.loc[43:, ["b", "a"]]), expected[43:])
