"""`auto` on measured series: levels, pulses, cycles, soft sensors, and what must not matter."""

import pickle

import numpy as np
import pytest
import scipy.signal

from fastkf import OnlineFilter
from fuzz import auto, series


def coloured(rng, shape, pole=0.8):
    return scipy.signal.lfilter([1], [1, -pole], rng.normal(size=shape), axis=0)


def rmse(errors):
    return np.sqrt(np.nanmean(errors**2))


def errors(y, **keys):
    return OnlineFilter(1, **{"method": "auto"} | keys).run(y)[:, 0] - y


def cycle(rng, period, turns):
    """Of a random shape, with noise of size 1."""
    shape = 10 * coloured(rng, period, 0.5)
    return 200 + np.tile(shape, turns) + rng.normal(size=period * turns)


@pytest.mark.parametrize("keys", [{}, {"lags": 170}, {"ahead": 4}])
def test_a_level_far_from_zero_is_predicted_from_the_start(keys):
    y = 1013 + 0.1 * np.random.default_rng(0).normal(size=190)
    assert rmse(errors(y, **keys)[10:]) < 0.12


@pytest.mark.parametrize(("period", "width"), [(40, 1), (13, 1), (150, 3)])
def test_a_regular_pulse_is_learned(period, width):
    rows = np.arange(100 * period)
    y = 1 + 0.2 * np.random.default_rng(period).normal(size=len(rows))
    y += 60 * ((rows + 3) % period < width)
    assert rmse(errors(y)[10 * period :]) < 0.3


def test_and_also_when_a_fifth_of_the_values_are_missing():
    rng = np.random.default_rng(0)
    y = 200 * (np.arange(4000) % 23 == 3) + rng.normal(size=4000)
    y[rng.random(4000) < 0.2] = np.nan
    assert np.nanmax(np.abs(errors(y)[1000:])) < 20


@pytest.mark.parametrize(("period", "ahead"), [(168, 1), (168, 24), (336, 1), (2016, 1)])
def test_a_long_cycle_is_found(period, ahead):
    y = cycle(np.random.default_rng(period), period, 12)
    assert rmse(errors(y, ahead=ahead)[6 * period :]) < 1.25


def test_a_cycle_outlasts_gaps_and_a_shift_of_level():
    y = cycle(rng := np.random.default_rng(0), 168, 20)
    y[2000:] += 500
    y[rng.random(len(y)) < 0.05] = y[1000:1100] = np.nan
    assert rmse(errors(y)[2300:]) < 1.5


@pytest.mark.parametrize("lags", [100, 110, 200])
def test_a_pulse_is_learned_if_its_period_is_within_the_stated_lags(lags):
    y = 100 * (np.arange(4000) % 100 == 0) + np.random.default_rng(0).normal(size=4000)
    assert rmse(errors(y, lags=lags)[2000:]) < 1.5


def test_a_week_of_working_days_is_told_from_a_day():
    hours = np.arange(48 * 7 * 10) / 2
    working = (hours % 24 >= 8) & (hours % 24 < 18) & (hours // 24 % 7 < 5)
    y = 50 * working + np.random.default_rng(0).normal(size=len(hours))
    assert rmse(errors(y)[len(y) // 2 :]) < 1.3


@pytest.mark.parametrize("rows", [[1], [500, 501]])
def test_fill_values_that_pass_for_real_are_soon_forgotten(rows):
    y = 10 * np.sin(0.3 * np.arange(1000)) + 0.1 * np.random.default_rng(0).normal(size=1000)
    last, y[rows] = rmse(np.diff(y)), 9.97e36
    assert rmse(errors(y)[rows[0] + 100 :]) < 1.1 * last


def test_stated_lags_are_a_limit_on_cycles_too():
    y = cycle(np.random.default_rng(0), 168, 12)
    assert rmse(errors(y, lags=170)[1000:]) < 1.6
    assert rmse(errors(y, lags=100)[1000:]) > 6


def test_with_cycles_nothing_looks_ahead_and_steps_equal_one_pass():
    y = cycle(rng := np.random.default_rng(0), 60, 8) + 300 * (np.arange(480) % 37 == 5)
    y[rng.random(len(y)) < 0.03] = np.nan
    learner, whole = OnlineFilter(1, method="auto"), OnlineFilter(1, method="auto").run(y)
    for row, value in enumerate(y):
        learner = pickle.loads(pickle.dumps(learner)) if row % 50 == 7 else learner
        assert learner.predict() == whole[row]
        learner.update(value)
    assert rmse((whole[:, 0] - y)[-100:]) < 10


def test_taps_and_offset_give_the_prediction_in_a_cycle():
    y = cycle(np.random.default_rng(0), 168, 6)
    (learner := OnlineFilter(1, method="auto")).run(y)
    np.testing.assert_allclose(learner.taps @ y[:-49:-1] + learner.offset, learner.predict())


def test_a_soft_sensor_follows_a_drifting_label_by_its_changes():
    rng = np.random.default_rng(0)
    y, rows = coloured(rng, (2400, 7), 0.95), np.arange(2400)
    x = np.roll(y[:, 1], 6) - 0.7 * np.roll(y[:, 4], 3) + 0.4 * rng.normal(size=2400).cumsum()
    labels = np.where(rows % 10 == 9, x, np.nan)
    found = OnlineFilter(7, 1, method="auto", current=True).run(y, labels)[:, 0]
    last = np.maximum(rows // 10 * 10 - 1, 0)
    assert rmse((found - x)[1200:]) ** 2 < 0.45 * rmse((x[last] - x)[1200:]) ** 2


@pytest.mark.parametrize("factor", [-40, np.nan])
@pytest.mark.parametrize("states", [None, 1])
def test_a_refit_that_goes_wrong_is_soon_no_worse_than_the_last_good_fit(states, factor):
    """With `scale=False` the kernel's own safeguard is all that there is."""
    y = coloured(rng := np.random.default_rng(0), (4000, 2), 0.5)
    truth = np.roll(y, 1, axis=0) @ [[1], [2]] + rng.normal(size=(4000, 1)) if states else y
    labels = np.split(truth, 2) if states else [None, None]
    learner = OnlineFilter(2, states, 4, method="auto", scale=False)
    learner.run(y[:2000], labels[0])
    sound, state = pickle.loads(pickle.dumps(learner)), learner.__getstate__()
    state["review"]["line"]["learning"]["learners"][0]["moments"][0, 2:, 0] *= factor
    learner.__setstate__(state)
    spoiled, sound = (one.run(y[2000:], labels[1]) - truth[2000:] for one in (learner, sound))
    assert np.count_nonzero(np.abs(spoiled - sound).max(axis=1) > 1) <= 3
    assert rmse(spoiled[300:]) < 1.02 * rmse(sound[300:])


def drawn(seed):
    """Two made-up channels, and how to predict the first or a state that follows both."""
    rng = np.random.default_rng(seed)
    y = np.column_stack([series.draw(2 * seed + k)[:300, 0] for k in range(2)])
    y = (y - np.nanmean(y, axis=0)) / np.nanstd(y, axis=0)
    x = np.where(rng.random(300) < 0.3, y.sum(axis=1) + 0.1 * rng.normal(size=300), np.nan)
    keys = [{}, {"ahead": 3}, {"states": 1, "current": True}][seed % 3]

    def predict(y, x=x):
        learner = OnlineFilter(y.shape[1], method="auto", **keys)
        return learner.run(y, x if "states" in keys else None)[:, 0]

    truth = x if "states" in keys else y[:, 0]
    known = np.maximum.accumulate(~np.isnan(np.column_stack([y, truth]))).all(axis=1)
    return y, x, truth, predict, slice(known.argmax() + 3, None)


@pytest.mark.parametrize("seed", range(9))
def test_a_constant_added_to_a_channel_is_only_added_to_its_predictions(seed):
    y, x, truth, predict, rows = drawn(seed)
    own = 50 if truth is x else 1013
    found = predict(y + np.array([1013, -7e3]), x + 50) - own
    np.testing.assert_allclose(found[rows], predict(y)[rows], 0, 1e-4)


@pytest.mark.parametrize("seed", range(9))
def test_units_change_only_those_of_the_predictions(seed):
    y, x, truth, predict, _ = drawn(seed)
    own = 3e-7 if truth is x else -1e5
    found = predict(y * [-1e5, 3e-4], x * 3e-7) / own
    np.testing.assert_allclose(found, predict(y), 0, 1e-4)


@pytest.mark.parametrize("seed", range(9))
@pytest.mark.parametrize("value", [0, 12.5])
def test_a_dead_channel_changes_nothing(seed, value):
    y, _, _, predict, _ = drawn(seed)
    np.testing.assert_allclose(predict(np.c_[y, np.full(300, value)]), predict(y), 0, 1e-4)


@pytest.mark.parametrize("seed", range(9))
def test_a_copied_channel_hardly_changes_the_error(seed):
    """It doubles that channel's prior variance."""
    y, _, truth, predict, _ = drawn(seed)
    alone, copied = (rmse((predict(one) - truth)[20:]) for one in (y, y[:, [0, 1, 1]]))
    assert copied == pytest.approx(alone, 0.1)


def test_a_channel_and_its_copy_get_the_same_predictions():
    y = series.draw(3)[:, [0, 0]]
    found = OnlineFilter(2, method="auto").run(y).T
    np.testing.assert_allclose(found[0], found[1], 0, 1e-3 * np.nanstd(y))


@pytest.mark.slow
def test_made_up_series_are_predicted_about_as_well_as_by_the_better_rival():
    assert max(auto.series_ratio(series.draw(seed)) for seed in range(50)) < 1.2
    assert max(auto.series_ratio(series.logged(seed)[0]) for seed in range(40)) < 1.25
