import itertools
import pickle

import numpy as np
import pandas as pd
import pytest
import scipy.signal

import fastkf
import naive
from fastkf import OnlineFilter
from helpers import BOEING, RANDOM, ROOT, python, sweep, traced

PAPER = {"scale": False, "intercept": False}
RLS = {"method": "rls"}


def series(steps, channels=2, seed=0):
    """Each channel is AR(1), with a one-step squared error of 1 and a variance of 10."""
    noise = np.random.default_rng(seed).normal(size=(steps, channels))
    return scipy.signal.lfilter([1], [1, -0.95], noise, axis=0)


def messy(steps=2600):
    """Offsets, gaps, a channel that wakes late, and labels that go missing one at a time."""
    rng, y = np.random.default_rng(1), series(steps, 3) + np.array([100, 0, -5])
    states = y[:, :2] @ [[1, 2], [3, -1]] + rng.normal(size=(steps, 2))
    y[:2200, 2] = 0
    y[300:][rng.random((steps - 300, 3)) < 0.05] = y[700:740] = np.nan
    states[rng.random(steps) < 0.7] = states[500:900:3, 1] = np.nan
    return y, states


FILTERS = [
    RLS,
    {"method": "ogd", "lags": "log"},
    {"forgetting": 0.99, "intercept": False, **RLS},
    {"states": 2, **RLS},
    {"states": 2, "current": True, **RLS},
    {"states": 2, "method": "subspace"},
    {"states": 2, "method": "ogd", "radius": 2, **PAPER},
    {"ahead": 3, **RLS},
    {},
    {"forgetting": 0.99},
    {"states": 2, "current": True},
    {"states": 2, "ahead": 2},
]


def build(options):
    y, states = messy()
    return (
        OnlineFilter(3, **{"lags": 3} | options),
        y,
        states if "states" in options else [None] * len(y),
    )


def run(learner, y, states):
    return learner.run(y, states if isinstance(states, np.ndarray) else None)


@pytest.mark.parametrize(
    ("task", "settings"),
    [
        ("output", {"method": "ogd", "schedule": "paper", "lags": "log"}),
        ("output", {"method": "ogd", "radius": 0.3, "lags": "log", "doubling": True}),
        ("output", {"method": "rls", "lags": 6, "lag_decay": 0.7}),
        ("state", {"method": "ogd", "schedule": "paper", "lags": 8}),
        ("state", {"method": "rls", "lags": "log", "queries": "bernoulli", "doubling": True}),
        ("state", {"method": "subspace", "lags": 5, "period": 9}),
    ],
)
def test_it_gives_the_simulators_predictions_and_queries(task, settings):
    settings = settings | {"alpha0": 0.0025}
    table = sweep(task, RANDOM if task == "output" else BOEING, [2000], 1, {"a": settings}, seed=3)
    trace, state = traced(fastkf.run(table, "out.h5")), task == "state"
    sizes = trace["y"].shape[1], 4 if state else None
    learner, asker = (OnlineFilter(*sizes, horizon=2000, seed=3, **PAPER, **settings) for _ in "ab")
    found = learner.run(trace["y"], trace["label"] if state else None)
    np.testing.assert_allclose(found, trace["prediction"], 1e-10, 1e-11)
    for t in range(1900):
        assert asker.wants_query == (state and np.isfinite(trace["label"][t, 0]))
        asker.update(trace["y"][t])


@pytest.mark.parametrize("options", FILTERS)
def test_steps_pieces_and_pickles_equal_one_pass(options):
    learner, y, states = build(options)
    whole = run(learner, y, states)
    assert np.isfinite(whole).all()
    learner = build(options)[0]
    for t in range(len(y)):
        np.testing.assert_array_equal(
            learner.predict(y[t] if "current" in options else None), whole[t]
        )
        learner.update(y[t], states[t])
    learner = build(options)[0]
    for a, b in itertools.pairwise([0, 0, 1, 16, 290, 720, 2048, 2203, len(y)]):
        learner = pickle.loads(pickle.dumps(learner))
        np.testing.assert_array_equal(run(learner, y[a:b], states[a:b]), whole[a:b])


def test_a_filter_pickled_by_version_1_carries_on():
    y, states = messy()
    expected = OnlineFilter(3, 2, 3, current=True, **RLS).run(y, states)
    learner = pickle.loads((ROOT / "tests" / "data" / "filter-1.pickle").read_bytes())
    found, fresh = (
        one - states[320:] for one in (learner.run(y[320:], states[320:]), expected[320:])
    )
    assert np.nanmean(found[:100] ** 2) < 1.05 * np.nanmean(fresh[:100] ** 2)
    assert np.nanmean(found**2) == pytest.approx(np.nanmean(fresh**2), 0.05)


@pytest.mark.parametrize("options", FILTERS)
@pytest.mark.parametrize("t", [0, 1, 2, 40, 720, 2200, 2201])
def test_no_prediction_depends_on_its_own_row_or_later_ones(options, t):
    learner, y, states = build(options)
    before = run(learner, y, states)
    unseen = max(t + 1 - options.get("ahead", 1), 0)
    y[unseen + ("current" in options) :] = 1e3 * series(len(y) - unseen - ("current" in options), 3)
    if "states" in options:
        states[unseen:] = 7
    np.testing.assert_array_equal(run(build(options)[0], y, states)[: t + 1], before[: t + 1])


@pytest.mark.parametrize("options", FILTERS)
def test_taps_and_offset_are_the_filter_in_the_datas_units(options):
    learner, y, states = build(options)
    y[-30:] = series(30, 3)
    run(learner, y[:-1], states[:-1])
    z = y[::-1] if "current" in options else y[-1 - options.get("ahead", 1) :: -1]
    expected = learner.taps @ z.ravel()[: learner.taps.shape[1]] + learner.offset
    np.testing.assert_allclose(
        learner.predict(y[-1] if "current" in options else None), expected, 1e-9
    )


def test_taps_hold_after_a_restart_that_leaves_two_numbers_of_lags():
    y = series(310)
    y[300:, 1] += 1e6
    learner = OnlineFilter(2, lags="log", method="ogd")
    learner.run(y)
    z = y[::-1].ravel()[: learner.taps.shape[1]]
    np.testing.assert_allclose(learner.predict(), learner.taps @ z + learner.offset, 1e-9)


def test_rls_is_the_batch_ridge_solution_for_each_label_on_its_own_rows():
    y, states = series(400), series(400, seed=1)
    states[::3, 0] = states[100:200, 1] = np.nan
    learner, z = OnlineFilter(2, 2, 4, ridge=2, **PAPER, **RLS), naive.lagged(y, 4)
    for end in range(50, 401, 50):
        learner.run(y[end - 50 : end], states[end - 50 : end])
        for k in range(2):
            rows = np.flatnonzero(np.isfinite(states[:end, k]))
            np.testing.assert_allclose(
                learner.taps[k], naive.ridge(z[rows], states[rows, k], [2] * 8), 1e-8
            )


def test_mixed_scales_and_offsets_are_as_good_as_standardised_data():
    y, size, offset = series(3000), np.array([1e6, 1e-6]), np.array([3e8, -2e-4])
    for method in ("rls", "ogd"):
        plain = OnlineFilter(2, lags=4, method=method).run(y)
        mixed = OnlineFilter(2, lags=4, method=method).run(y * size + offset)
        np.testing.assert_allclose(((mixed - offset) / size)[1:], plain[1:], atol=1e-8)
        assert ((plain - y)[1000:] ** 2).mean() < 1.1


@pytest.mark.parametrize("wakes", [1000, 2046, 3000])
def test_an_output_that_wakes_late_still_gets_its_scale(wakes):
    y = series(wakes + 4000)
    y[: wakes + 2, 0] = np.arange(wakes + 2) // wakes
    y[wakes + 2 :, 0] *= 1e9
    errors = (OnlineFilter(2, lags=4, method="ogd").run(y) - y)[-2000:] / [1e9, 1]
    assert (errors**2).mean() < 1.1


def test_asking_about_a_row_with_a_missing_value_changes_nothing():
    y, found = series(2600), []
    states, y[2500, 0] = y[:, :1].copy(), np.nan
    for asks in (False, True):
        learner = OnlineFilter(2, 1, 2, current=True)
        learner.run(y[:100], states[:100])
        assert not asks or np.isfinite(learner.predict([np.nan, 0]))
        found.append(learner.run(y[100:], states[100:]))
    np.testing.assert_array_equal(*found)


@pytest.mark.parametrize("method", ["rls", "auto"])
def test_missing_values_cost_the_other_channel_nothing(method):
    y = series(6000)
    holed = y.copy()
    holed[:2500, 0] = holed[::5, 0] = holed[3000:3500] = np.nan
    found = OnlineFilter(2, lags=4, method=method).run(holed)
    errors = ((found - y)[4000:] ** 2).mean(axis=0)
    assert errors[0] < 1.35
    assert errors[1] < 1.1
    masked = np.ma.array(np.nan_to_num(holed), mask=np.isnan(holed))
    for given in (masked, pd.DataFrame(holed).convert_dtypes()):
        np.testing.assert_array_equal(OnlineFilter(2, lags=4, method=method).run(given), found)


@pytest.mark.parametrize("options", [{}, RLS, PAPER | RLS])
@pytest.mark.parametrize("stuck", [np.s_[:20_000], np.s_[1000:20_000], np.s_[1000:20_000, 0]])
def test_no_blow_up_when_a_stuck_signal_returns(stuck, options):
    y = series(22_000)
    y[stuck] = 0
    errors = (OnlineFilter(2, lags=4, forgetting=0.98, **options).run(y) - y)[20_000:]
    assert np.abs(errors).max() < 15
    assert (errors[200:] ** 2).mean() < 1.3


@pytest.mark.parametrize("method", ["rls", "auto"])
def test_forgetting_follows_drift(method):
    y = series(6000, 1)
    states = y * np.where(np.arange(6000) < 3000, 1, -1)[:, None]
    errors = [
        np.abs(
            OnlineFilter(1, 1, 1, current=True, method=method, forgetting=rate).run(y, states)
            - states
        )[4000:].mean()
        for rate in (1, 0.98)
    ]
    assert errors[1] < 0.01 * errors[0]


def test_only_a_filtered_estimate_sees_its_own_row():
    y = np.random.default_rng(0).normal(size=(2000, 1))
    errors = [
        ((OnlineFilter(1, 1, 2, current=c).run(y, y) - y)[500:] ** 2).mean() for c in (False, True)
    ]
    assert errors[0] > 0.9
    assert errors[1] < 1e-3


def test_queries_keep_pace_with_the_root_of_time():
    learner, count = OnlineFilter(1, 1, 1), 0
    for t in range(1, 10_001):
        count += learner.wants_query
        learner.update(0.0)
        assert t**0.5 - 1 < count < t**0.5 + 1


def test_rows_are_always_time():
    y = series(3, 3)
    expected = OnlineFilter(3).run(np.vstack([y, y]))
    learner, frame = OnlineFilter(3), pd.DataFrame(y, columns=list("abc"))
    np.testing.assert_array_equal(learner.run(frame), expected[:3])
    np.testing.assert_array_equal(learner.run(frame[list("cab")]), expected[3:])
    for flat in (y[:, 0], pd.Series(y[:, 0]), y[:, 0].tolist()):
        np.testing.assert_array_equal(OnlineFilter(1).run(flat), OnlineFilter(1).run(y[:, :1]))


@pytest.mark.parametrize(
    ("misuse", "named"),
    [
        (lambda f: f.run(np.ones((2, 9))), "shape"),
        (lambda f: f.run([[1, 2], [3, np.inf]]), "infinity"),
        (lambda f: f.run(pd.DataFrame({"t": pd.to_datetime([1, 2]), "y": [1, 2]})), "time or text"),
        (lambda f: f.update([1, 2], state=[1, 2]), "states=n"),
        (lambda f: f.predict([1, 2]), "current=True"),
        (lambda f: OnlineFilter(2, forgeting=0.9), "nearest is 'forgetting'"),
        (lambda f: OnlineFilter(2, lag_decay=0.9), 'lag_decay is not .* add method="rls"'),
        (lambda f: OnlineFilter(2, schedule="sqrt"), 'add method="ogd"'),
        (lambda f: OnlineFilter(2, method="kalman"), "'rls'"),
        (lambda f: OnlineFilter(2, current=True), "state estimates"),
        (lambda f: OnlineFilter(2, lags="theorem", **RLS), "sigma_bar"),
        (lambda f: OnlineFilter(2, lags=50_000), "limit"),
        (lambda f: OnlineFilter(2, 1).run(np.ones((3, 2)), np.ones(2)), "2 rows"),
    ],
)
def test_misuse_is_named_and_changes_nothing(misuse, named):
    learner = OnlineFilter(2)
    with pytest.raises(ValueError, match=named):
        misuse(learner)
    np.testing.assert_array_equal(learner.run(series(9)), OnlineFilter(2).run(series(9)))


def test_importing_it_loads_no_file_format_or_solver():
    code = "import sys; from fastkf import OnlineFilter"
    assert python(f"{code}; print({{'h5py', 'scipy.linalg'}} & {{*sys.modules}})") == "set()\n"
