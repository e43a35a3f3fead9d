"""Default settings on what loggers and plants give: fill values, slow sensors and dead times."""

import pickle

import numpy as np
import pytest
import scipy.signal

from fastkf import OnlineFilter

T = np.arange(4000)
LATE = slice(2000, None)


def noise(*shape, seed=0):
    return np.random.default_rng(seed).normal(size=shape)


def coloured(*shape, pole=0.9, seed=0):
    return scipy.signal.lfilter([1], [1, -pole], noise(*shape, seed=seed), axis=0)


def rmse(errors):
    return np.sqrt(np.nanmean(errors**2))


def predicted(y, **keys):
    return OnlineFilter(y.shape[1], **keys).run(y)


def every(rows, x):
    return np.where(T[: len(x), None] % rows, np.nan, x)


def rooms():
    return 20 + np.sin(T[:, None] / [50, 80]) + 0.1 * noise(4000, 2)


FILLS = {
    "one": [1000],
    "runs": np.add.outer([700, 1500, 2300, 3100], range(20)).ravel(),
    "first": [0],
    "first few, and again": [*range(30), *range(900, 910)],
    "one in twenty": np.flatnonzero(np.random.default_rng(1).random(4000) < 0.05),
    "an outage": range(1000, 2500),
}


@pytest.mark.parametrize("rows", FILLS)
@pytest.mark.parametrize("fill", [-999, -200, 9.97e36])
def test_fill_values_spoil_neither_their_channel_nor_another(fill, rows):
    y = rooms()
    y[FILLS[rows], 0] = fill
    errors, clean = predicted(y) - y, np.convolve(y[:, 0] == fill, [1, 1, 1])[:4000] == 0
    start = 10 + np.flatnonzero(clean)[0]
    assert rmse(errors[start:][clean[start:]]) < 0.12
    assert rmse(errors[start : start + 90][clean[start : start + 90]]) < 0.15
    assert rmse(errors[10:, 1]) < 0.12


@pytest.mark.parametrize("column", ["output", "input", "label"])
def test_nor_do_they_spoil_a_soft_sensor(column):
    y, u = rooms(), coloured(4000, 1)
    x = 2 * y[:, :1] + 0.3 * u + 0.05 * noise(4000, 1, seed=1)
    labels = every(5, x)
    {"output": y, "input": u, "label": labels}[column][FILLS["runs"], 0] = -999
    clean = np.convolve(np.isin(T, FILLS["runs"]), np.ones(11))[:4000] == 0
    found = OnlineFilter(2, 1, inputs=1, current=True).run(y, labels, u=u)
    assert rmse((found - x)[1000:][clean[1000:]]) < 0.07
    assert column == "label" or np.abs(found - x)[1000:].max() < 5


def test_a_constant_that_a_label_follows_is_a_level():
    y = np.where(T[:, None] // 500 % 2, 0, 50 + coloured(4000, 1))
    x = 3 * y + 0.1 * noise(4000, 1, seed=1)
    errors = np.abs(OnlineFilter(1, 1, current=True).run(y, every(10, x)) - x)[LATE]
    assert np.median(errors) < 0.1
    assert errors[::500].mean() < 0.1 * np.ptp(x)  # where it switches


def test_rare_zeros_are_fill_values():
    y = rooms()
    y[FILLS["runs"], 0] = 0
    clean = np.convolve(y[:, 0] == 0, [1, 1, 1])[:4000] == 0
    assert rmse((predicted(y) - y)[1000:][clean[1000:]]) < 0.12


@pytest.mark.parametrize("fill", [-999, -127])
def test_a_fill_value_is_no_forecast(fill):
    y = rooms()
    y[3950:3953, 0], y[3953:] = fill, np.nan
    assert np.abs(predicted(y) - rooms())[3954:].max() < 1
    assert fill != -999 or np.abs(predicted(y, ahead=5) - rooms())[3900:].max() < 1


@pytest.mark.parametrize("first", [0, 1])
@pytest.mark.parametrize("idle", [0, 3])
def test_a_machine_that_idles_at_a_constant_follows_its_switch_and_drives_a_flow(idle, first):
    on = (first + np.cumsum(np.random.default_rng(1).random(4000) < 0.01)) % 2
    power = np.where(on, 50 + noise(4000), idle)
    flow = 2 * power + 0.5 * noise(4000, seed=2)
    for y, u, least in ((power, on, 0.7), (flow, power, 0.5)):
        found = OnlineFilter(1, inputs=1, current=True).run(y, u=u)[:, 0]
        assert rmse((found - y)[LATE]) < 1.5 * least


def test_a_machine_that_is_off_every_night_is_foreseen():
    y = np.where(T[:, None] % 24 < 16, 50 + 0.3 * noise(4000, 1), 0)
    assert rmse((predicted(y) - y)[LATE]) < 0.5


def test_huge_values_that_vary_are_no_fill_values():
    assert rmse((predicted(1e23 * rooms()) / 1e23 - rooms())[100:]) < 0.12


def smooth(phase):
    return 100 + 50 * np.sin(T[:, None] / 50 + phase) + 0.001 * noise(4000, 1)


@pytest.mark.parametrize("phase", [0, 0.5])
@pytest.mark.parametrize("method", ["rls", "auto"])
def test_a_smooth_signal_is_predicted_to_its_noise(method, phase):
    errors = (predicted(y := smooth(phase), method=method) - y)[500:]
    assert rmse(errors) < 0.0013
    assert np.abs(errors).max() < 0.02


def test_a_spike_that_is_small_beside_the_moves_counts_for_little():
    y = smooth(0)
    y[1000] += 3
    assert rmse((predicted(y) - y)[LATE]) < 0.002


@pytest.mark.parametrize("method", ["rls", "auto"])
def test_a_slow_sensor_is_predicted_at_its_values_and_between_them(method):
    speed = 0.1 * coloured(4000, pole=0.99, seed=1)
    y = np.c_[speed.cumsum(), speed] + [0.05, 0.01] * noise(4000, 2)
    errors = (predicted(np.c_[every(10, y[:, :1]), y[:, 1]], method=method) - y)[LATE, 0]
    assert rmse(errors[::10]) < 0.15
    assert rmse(errors) < 0.1 * rmse(np.diff(y[::10, 0]))


def delayed(rows, size=4000):
    u = coloured(size + rows, 1)
    return u[rows:], u[:-rows] + 0.05 * noise(size, 1, seed=1)


@pytest.mark.parametrize("rows", [20, 60, 300])
def test_a_soft_sensor_finds_a_dead_time_and_is_right_between_its_labels(rows):
    u, x = delayed(rows)
    assert rmse((OnlineFilter(1, 1, current=True).run(u, every(5, x)) - x)[LATE]) < 0.07


def test_dead_times_of_two_inputs_are_found_for_outputs_too():
    u = coloured(4000, 2)
    y = np.roll(u[:, 0], 70) - np.roll(u[:, 1], 200) + 0.05 * noise(4000, seed=1)
    assert rmse((OnlineFilter(1, inputs=2).run(y, u=u)[:, 0] - y)[LATE]) < 0.06
    assert rmse((OnlineFilter(1, lags=48, inputs=2).run(y, u=u)[:, 0] - y)[LATE]) > 1


def test_spikes_that_drive_another_channel_are_used():
    rain = 0.01 * noise(4000) + (noise(4000, seed=1) > 2) * (5 + noise(4000, seed=2))
    river = scipy.signal.lfilter([0, 0, 1], [1, -0.8], rain) + 0.02 * noise(4000, seed=3)
    assert rmse((predicted(np.c_[rain, river])[:, 1] - river)[LATE]) < 0.1
    assert rmse((OnlineFilter(1, inputs=1).run(river, u=rain)[:, 0] - river)[LATE]) < 0.1


@pytest.mark.parametrize("keys", [{"current": True}, {"ahead": 3}])
def test_with_a_dead_time_steps_equal_one_pass_and_nothing_looks_ahead(keys):
    (u, x), learner = delayed(60, 500), OnlineFilter(1, 1, **keys)
    whole = OnlineFilter(1, 1, **keys).run(u, x)
    assert rmse((whole - x)[-100:]) < 0.1
    for t in range(500):
        learner = pickle.loads(pickle.dumps(learner)) if t % 100 == 77 else learner
        assert learner.predict(u[t] if "current" in keys else None) == whole[t]
        learner.update(u[t], x[t])
    z = np.r_[0.3, u[::-1, 0]] if "current" in keys else u[-3::-1, 0]
    expected = learner.predict(0.3 if "current" in keys else None)
    np.testing.assert_allclose(learner.taps @ z[:48] + learner.offset, expected)
    u[401:], x[400:] = 7, 7
    np.testing.assert_array_equal(OnlineFilter(1, 1, **keys).run(u, x)[:401], whole[:401])


def test_a_soft_sensor_goes_on_when_its_labels_stop():
    truth = coloured(4000, 1, pole=0.995)
    y, x = truth + noise(4000, 1, seed=1), 2 * truth
    labels = np.where(T[:, None] < 2000, x, np.nan)
    own, rls = (OnlineFilter(1, 1, current=True, method=m).run(y, labels) for m in (None, "rls"))
    assert rmse((own - x)[2100:]) < 1.05 * rmse((rls - x)[2100:])


@pytest.mark.parametrize("method", ["rls", "auto"])
def test_blank_rows_after_a_trend_are_a_forecast_of_it(method):
    y = 100 + 0.5 * T[:524, None] + 0.1 * noise(524, 1)
    found = predicted(np.where(T[:524, None] < 480, y, np.nan), method=method)
    assert rmse((found - y)[480:]) < 0.5


@pytest.mark.parametrize("method", ["rls", "auto"])
def test_but_an_unstable_fit_does_not_explode(method):
    y = np.r_[1.2 ** T[:100], np.full(3900, np.nan)][:, None]
    assert np.abs(predicted(y, method=method)).max() < 4000 * np.nanmax(y)
