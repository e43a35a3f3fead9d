"""Test phases, and what learners have learned by then."""

import numpy as np
import pytest
import xarray

import fastkf
import fastkf_analysis
import learners
import naive
from helpers import RANDOM, SCALAR, assert_same_bits, read, save, stop_midway, sweep
from marks import slow

TAPPED = ("ogd", "rls", "truncated", "vaw", "auto", "ons", "epochs")


class Counts(learners.Linear):
    def __init__(self, sizes):
        super().__init__(sizes)
        self.calls, self.late, self.log, self.name = 0, None, [], "counts"

    @property
    def size(self):
        return np.linalg.norm(self.w)

    def predict(self, z):
        self.calls += 1
        return super().predict(z)

    def update(self, z, label):
        super().update(z, label)
        if label[0] > 1:
            self.log.append(label[0])


@pytest.mark.parametrize("method", [*TAPPED[:4], *map(slow, TAPPED[4:])])
@pytest.mark.parametrize("task", ["output", "state"])
def test_a_test_phase_changes_no_training_and_is_predicted_by_the_recorded_taps(task, method):
    table = sweep(task, RANDOM, [70, 101], 3, {"a": {"method": method, "lags": 3}})
    plain = read(fastkf.run(table, "plain.h5"))
    table["learners"]["a"]["record"] = ["taps"]
    untested = fastkf_analysis.load(fastkf.run(table, "untested.h5"))
    result = fastkf_analysis.load(fastkf.run(table | {"test": 45}, "out.h5"))
    np.testing.assert_allclose(result.loss, plain["loss"], 1e-9)
    for T in (70, 101):
        taps, trace = result.learned("a", "taps", T), fastkf.trace(result, horizon=T, trial=2)
        np.testing.assert_allclose(untested.learned("a", "taps", T), taps, 1e-9, 1e-12)
        assert np.isnan(trace["label"][T:]).all()
        if method != "vaw":  # which shrinks its predictions
            frozen = naive.lagged(trace["y"], 3)[T:] @ taps[2].T
            np.testing.assert_allclose(trace["prediction"][T:], frozen, atol=1e-12)
    errors = trace["prediction"] - trace["y" if task == "output" else "x"]
    apart = trace["prediction"] - naive.comparator(trace, task)
    for found, each in ((result.test_loss, errors), (result.test_excess, apart)):
        assert found[0, 1, 2] == pytest.approx((each[101:] ** 2).sum() / 45)


@pytest.mark.slow
def test_epochs_takes_up_no_more_lags_in_a_test_phase_after_a_restart():
    keys = {"method": "epochs", "doubling": True}
    table = sweep("output", SCALAR, [300], 1, {"a": keys | {"record": ["taps"]}}, test=150)
    result = fastkf_analysis.load(fastkf.run(table, "out.h5"))
    trace, (taps,) = fastkf.trace(result), result.learned("a", "taps")
    frozen = naive.lagged(trace["y"], taps.shape[1])[300:] @ taps.T
    np.testing.assert_allclose(trace["prediction"][300:], frozen, atol=1e-12)
    plain = read(fastkf.run(sweep("output", SCALAR, [300], 1, {"a": keys}), "plain.h5"))
    np.testing.assert_allclose(result.loss, plain["loss"], 1e-9)


def test_the_taps_of_least_squares_are_the_ridge_fit_on_all_of_its_steps():
    keys = {"method": "rls", "lags": 3, "ridge": 2, "record": ["taps"]}
    result = fastkf_analysis.load(fastkf.run(sweep(horizons=[7, 99], learners={"a": keys}), "o.h5"))
    for T in (7, 99):
        y = fastkf.trace(result, horizon=T, trial=1)["y"]
        expected = naive.ridge(naive.lagged(y, 3), y, [2] * 6)
        np.testing.assert_allclose(result.learned("a", "taps", T)[1], expected, atol=1e-12)


@pytest.mark.parametrize("more", [{}, {"compile": False}])
def test_a_class_is_recorded_at_its_horizon_and_is_not_updated_after_it(more, monkeypatch):
    record = ["t", "calls", "late", "log", "size", "w", "sizes.lags"]
    cases = {"a": {"method": Counts, "record": record} | more, "b": {"record": ["taps"]}}
    table = sweep("output", RANDOM, [20, 200], 5, cases, test=400)
    result = fastkf_analysis.load(fastkf.run(table, "out.h5"))
    for T, lags in ((20, 2), (200, 5)):
        found = {name: result.learned("a", name, T) for name in record}
        assert (found["t"] == T).all() and (found["calls"] == T).all()
        assert np.isnan(found["late"]).all() and (found["sizes.lags"] == lags).all()
        assert found["w"].shape == result.learned("b", "taps", T).shape == (5, 2, 2 * lags)
        np.testing.assert_allclose(found["size"], np.linalg.norm(found["w"], axis=(1, 2)))
        for trial, log in enumerate(found["log"]):
            y = fastkf.trace(result, "b", T, trial)["y"][:T, 0]
            np.testing.assert_array_equal(log[~np.isnan(log)], y[y > 1])
    stop_midway(table, "stopped.h5", monkeypatch)  # in the test phase
    assert_same_bits(fastkf.run(table, "stopped.h5"), "out.h5")
    with xarray.open_dataset("out.h5", engine="h5netcdf") as data:
        assert data.learned_w.shape == (2, 2, 5, 20)


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"record": ["gram"]}, "only 'taps'"),
        ({"method": "slip", "record": ["taps"]}, "spectral filters"),
        ({"method": "kalman", "record": ["taps"]}, "record"),
        ({"record": [3]}, "attributes' names"),
        ({"method": Counts, "record": ["call"]}, "nearest is 'calls'"),
        ({"method": Counts, "record": ["name"]}, "not a real array"),
        ({"lags": 10_000, "record": ["taps"]}, "past the limit"),
    ],
)
def test_what_cannot_be_recorded_is_refused_before_any_work(keys, message):
    with pytest.raises(ValueError, match=message):
        fastkf.plan(sweep(trials=10**5, learners={"a": keys}))


@pytest.mark.parametrize("ahead", [1, 3])
def test_last_repeats_the_last_label(ahead):
    for task, keys in (("output", {}), ("state", {"period": 7})):
        table = sweep(task, learners={"a": {"method": "last"} | keys}, ahead=ahead, test=20)
        trace = fastkf.trace(fastkf.run(table, f"{task}.h5"))
        labels = trace["y"] if task == "output" else naive.arrived(trace["label"], 20, ahead)
        np.testing.assert_array_equal(trace["prediction"], naive.last(labels, ahead))


@pytest.mark.parametrize(
    ("task", "thinning"), [("output", {"pace": 2000}), ("state", {"gap": 64})], ids=str
)
def test_a_thinned_run_learns_and_loses_as_a_full_one_does(task, thinning):
    cases = {"a": {"method": "rls", "lags": 6, "record": ["taps"]}, "b": {"method": "last"}}
    table = sweep(task, SCALAR, [1e5], 128, cases, test=3000, current=task == "state")
    full = read(fastkf.run(table, "full.h5"))
    thin = read(fastkf.run(table | {"rollout": "thinned"} | thinning, "thin.h5"))
    for name in ("test_loss", "test_excess", "learned_taps"):
        mean = np.abs(full[name].mean(axis=2) - thin[name].mean(axis=2))
        assert not (mean > 4 * np.hypot(full[name].std(axis=2), thin[name].std(axis=2)) / 11).any()
    spreads = (each["learned_taps"][0, 0].var(axis=0).sum() for each in (full, thin))
    assert np.divide(*spreads) == pytest.approx(1, abs=0.3)
    losses = (each["loss"][0, 0, :, -1].mean() for each in (full, thin))
    assert np.divide(*losses) == pytest.approx(1, abs=0.01)


def test_a_test_phase_cannot_be_added_to_a_result(refused):
    fastkf.run(sweep(), "out.h5")
    assert "test" in refused("run", save(sweep(test=5)), "-o", "out.h5")
