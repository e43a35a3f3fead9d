"""One output that stands for many."""

import functools
import math

import distributed
import numpy as np
import pytest

import fastkf
import fastkf_analysis
import learners
import naive
from helpers import RANDOM, SCALAR, UNSTABLE, assert_same_bits, read, save, stop_midway, sweep

QUICK = {"A": [[0.7, 0.3], [-0.2, 0.6]], "C": [[1, 0.5]], "W": 0.3, "V": 1}
DRIVEN = QUICK | {"B": [[1], [0.5]], "K": [[-0.2]], "input_noise": 0.5, "noise": "laplace"}
OGD = {"alpha0": 0.5, "radius": math.inf}
LEARNERS = {
    "implicit": OGD,
    "rls": {"method": "rls", "ridge": 1},
    "vaw": {"method": "vaw", "ridge": 1},
    "class": {"method": learners.WeightedTextbook},
}
EVERY = LEARNERS | {
    "doubling": {"doubling": True},
    "lagging": {"schedule": "inverse", "step": 1e-3},
    "auto": {"method": "auto"},
    "epochs": {"method": "epochs", "beta": 0.5},
    "truncated": {"method": "truncated", "lags": 2},
    "wrong": {"method": "kalman", "model": {"W": 3.0}},
    "zero": {"method": "zero"},
}


def thinned(*arguments, **keys):
    return sweep("output", *arguments, rollout="thinned", **keys)


def _implicit(j, k, power):
    return k / (0.5 * (j + 1) + k * power)


def _inverse(j, k, _):
    return 2 * k * 0.2 / j if j else 0


@pytest.mark.slow
@pytest.mark.parametrize(("system", "ahead"), [(QUICK, 1), (DRIVEN, 1), (DRIVEN, 3)])
def test_the_scores_are_those_of_the_formulas(system, ahead):
    references = {
        "implicit": functools.partial(naive.weighted_ogd, _implicit),
        "rls": naive.weighted_ridge,
        "vaw": functools.partial(naive.weighted_ridge, shrink=True),
        "class": naive.weighted_ridge,
        "inverse": functools.partial(naive.weighted_ogd, _inverse),
        "plain": naive.weighted_ridge,
    }
    methods = LEARNERS | {"inverse": OGD | {"schedule": "inverse", "step": 0.2}}
    methods |= {"plain": LEARNERS["class"] | {"compile": False}}
    methods = {name: keys | {"lags": 2} for name, keys in methods.items()}
    k = naive.weights(100, 1500)
    table = thinned(system, [k.sum()], 2, methods, ahead=ahead, pace=100)
    found = read(fastkf.run(table, "thin.h5"))

    whole = sweep("output", system, [len(k)], 2, {"a": {"method": "zero"}}, ahead=ahead)
    trace = fastkf.trace(fastkf.run(whole, "full.h5"), trial=1)
    y, comparator = trace["y"], trace["kalman"] @ trace["C"].T
    z = naive.features(y, trace.get("u"), 2, ahead)
    best = naive.best_filter(trace, 2, ahead, np.eye(1) / 2 if "u" in trace else None)
    assert k[-1] > 1000 and best[1] > 1e-4
    for case, learn in enumerate(references.values()):
        expected = naive.thinned(y, comparator, z, best, k, learn, ahead)
        scores = [found[name][case, 0, 1, -1] for name in ("regret", "excess")]
        np.testing.assert_allclose(scores, expected, 1e-8, err_msg=list(references)[case])


@pytest.mark.slow
def test_up_to_twice_the_pace_it_is_the_full_rollout():
    table = sweep("output", QUICK, [100, 2000, 10**5], 3, EVERY)
    full = read(fastkf.run(table | {"horizons": [100, 2000]}, "full.h5"))
    thin = read(fastkf.run(table | {"rollout": "thinned", "pace": 1000}, "thin.h5"))
    for name in ("regret", "excess", "comparator_loss"):
        np.testing.assert_allclose(thin[name][:, :2], full[name], 1e-12)
    assert len(fastkf.trace("thin.h5", "rls", 2000)["y"]) == 2000
    with pytest.raises(ValueError, match="thinned"):
        fastkf.trace("thin.h5", "rls", 10**5)


@pytest.mark.slow
@pytest.mark.parametrize(("system", "ahead"), [(QUICK, 1), (DRIVEN, 3)])
def test_means_and_spreads_are_those_of_the_full_rollout(system, ahead):
    table = sweep("output", system, [100_000], 128, EVERY, checkpoints=1, ahead=ahead)
    full = read(fastkf.run(table, "full.h5"))
    thin = read(fastkf.run(table | {"rollout": "thinned", "pace": 5000}, "thin.h5"))
    assert not thin["suspect"].any()
    for name in ("regret", "excess", "comparator_loss"):
        a, b = (result[name].reshape(len(EVERY), -1) for result in (full, thin))
        error = (a - b).std(axis=1) / math.sqrt(128)
        assert (abs(a - b).max(axis=1) > 0).all()
        assert (abs((a - b).mean(axis=1)) <= 0.015 * a.mean(axis=1) + 4 * error).all()
        np.testing.assert_allclose(b.std(axis=1), a.std(axis=1), 1 / 3)


def test_at_a_trillion_steps_least_squares_gains_what_theory_says():
    """m·tr S for each factor e of T, once the lags are ample. Fixed filters keep their floors."""
    methods = {name: EVERY[name] for name in ("truncated", "zero")}
    methods |= {"rls": {"method": "rls", "lags": 25}}
    methods |= {"afresh": methods["rls"] | {"doubling": True}}
    found = read(fastkf.run(thinned(QUICK, [1e6, 1e12], 32, methods), "out.h5"))
    excess = found["excess"][..., -1]
    np.testing.assert_allclose(excess[0, 1], found["floor"][0, 1], 1e-4)
    np.testing.assert_allclose(excess[1, 1], found["zero_regret"][1, 1], 1e-4)
    plant = {name: np.array(QUICK[name]) for name in "AC"} | {"W": 0.3 * np.eye(2), "V": np.eye(1)}
    S = (plant["C"] @ naive.steady(plant)[0] @ plant["C"].T).item() + 1
    starts = 0, excess[2, 0].mean() + 25 * S * math.log(2**32 / 1e6)  # doubling starts again there
    for gains, start in zip(excess[2:, 1] - excess[2:, 0], starts, strict=True):
        expected = start + 25 * S * math.log(1e6)
        assert abs(gains.mean() - expected) < 0.015 * expected + 4 * gains.std() / math.sqrt(32)
    assert not found["suspect"].any()


def test_a_case_gets_what_it_would_alone():
    system = RANDOM | {"instance": "per-trial"}
    methods = {"a": {"lags": 3}, "b": {"method": "rls", "lags": 3}, "c": {"method": "zero"}}
    table = thinned(system, [500, 10**5, 10**7], 20, methods)
    together = read(fastkf.run(table, "together.h5"))
    assert len(set(together["pace"][:, -1])) > 1
    for case, (name, horizon) in enumerate(zip("abc", (2, 1, 1), strict=True)):
        one = {"learners": {name: methods[name]}, "horizons": [table["horizons"][horizon]]}
        alone = read(fastkf.run(table | one | {"trials": 3}, f"{name}.h5"))
        for key in ("regret", "excess", "comparator_loss"):
            np.testing.assert_array_equal(alone[key][0, 0], together[key][case, horizon, :3])


@pytest.mark.slow
def test_a_stopped_sharded_or_dask_run_has_the_same_bits(cli, monkeypatch):
    table = thinned(QUICK, [9000, 10**10], 9, EVERY, pace=2000)
    fastkf.run(table, "whole.h5")
    stop_midway(table, "out.h5", monkeypatch)
    for shard in ("1/2", "0/2"):
        cli("run", save(table | _by_path(table)), "-o", "out.h5", "--shard", shard, "--no-report")
    assert_same_bits("out.h5", "whole.h5")
    local = {"processes": False, "protocol": "tcp", "host": "127.0.0.1", "dashboard_address": None}
    stop_midway(table | {"trials": 5}, "dask.h5", monkeypatch)
    with distributed.Client(**local) as client:
        assert_same_bits(fastkf.run(table, "dask.h5", scheduler=client), "whole.h5")
    with pytest.raises(ValueError, match="pace is 2000 there and 3000 here"):
        fastkf.run(table | {"pace": 3000}, "out.h5")


def _by_path(table):
    """In what a sweep file can say."""
    own = {"method": f"{learners.__file__}:WeightedTextbook"}
    return {"learners": table["learners"] | {"class": own, "implicit": OGD | {"radius": "inf"}}}


class IgnoresWeights(learners.Weighted):
    def update(self, z, label, weight=1):
        super().update(z, label)


class CountsButIgnores(learners.Weighted):
    def update(self, z, label, weight=1):
        self.t += weight - 1
        super().update(z, label)


class Recoils(learners.Weighted):
    def update(self, z, label, weight=1):
        super().update(z, 2 * self.w @ z - label, weight)


class Clips(learners.Weighted):
    def update(self, z, label, weight=1):
        super().update(z, self.w @ z + np.clip(label - self.w @ z, -0.5, 0.5), weight)


class Smooths(learners.Weighted):
    past = 0.0

    def predict(self, z):
        self.past = 0.6 * self.past + z
        return self.w @ self.past

    def update(self, z, label, weight=1):
        super().update(self.past, label, weight)


class Refits(learners.Refit):
    """By its calls, but with the weights."""

    def update(self, z, label, weight=1):
        self.G, self.b = self.G + weight * np.outer(z, z), self.b + weight * np.outer(z, label)
        self.t += 1
        if self.is_due():
            self.w = np.linalg.solve(self.G + np.eye(len(z)), self.b).T

    def is_due(self):
        return self.t % 500 == 0


class RefitsUnweighted(Refits):
    def update(self, z, label, weight=1):
        super().update(z, label)


class RefitsEverLess(Refits):
    def is_due(self):
        return not self.t & self.t - 1


@pytest.mark.parametrize(
    ("change", "named"),
    [
        ({"system": SCALAR | {"A": 1}}, "not stationary"),
        ({"system": SCALAR | {"noise": "sinusoid", "period": 9}}, "sinusoid"),
        ({"method": "rls", "forgetting": 0.99}, "forgetting"),
        ({"method": "ons"}, "'ons' takes no weights"),
        ({"method": "slip"}, "'slip' takes no weights"),
        ({"method": learners.Linear}, r"update\(self, z, label, weight=1\)"),
        ({"method": IgnoresWeights}, "do not shrink"),
        ({"method": CountsButIgnores}, "twice as far"),
        ({"method": Recoils}, "moves away from a label"),
        ({"method": Clips}, "in proportion to a label's error"),
        ({"method": Smooths}, "more than z"),
        ({"method": RefitsUnweighted}, "do not shrink"),
        ({"method": RefitsEverLess}, "more rarely|do not shrink|twice as far"),
        ({"system": {"preset": "two-mode"}, "learners": {"a": {}}, "pace": 300}, "overshoot"),
        ({"task": "state", "pace": 100}, "pace is for the output task"),
        ({"rollout": "full", "pace": 100}, "pace is for rollout"),
    ],
)
def test_what_it_does_not_suit_is_refused(change, named):
    table = thinned(SCALAR, [10**6])
    with pytest.raises(ValueError, match=named):
        fastkf.run(table | ({"learners": {"a": change}} if "method" in change else change), "o.h5")


def test_a_class_gets_the_pace_of_its_built_in_twin(monkeypatch):
    monkeypatch.setattr("fastkf.engine.planning.require_thinning_agrees", lambda _: None)  # slow
    methods = {"own": {"method": learners.Weighted, "step": 1e-3}, "ogd": {"alpha0": 1e-3}}
    paces = fastkf.plan(thinned(UNSTABLE, [1e9], 1, methods)).to_dataframe()["pace"]
    assert paces["ogd"] > 10**6
    assert paces["own"] == pytest.approx(paces["ogd"], rel=0.1)


def test_a_class_that_is_slow_to_refit_gets_a_pace_to_match_and_a_caution():
    plan = fastkf.plan(thinned(SCALAR, [1e9], 1, {"a": {"method": Refits, "lags": 3}}))
    assert plan.to_dataframe()["pace"].item() == pytest.approx(250 / 0.005, rel=0.1)
    assert "has not been measured for learners.a" in " ".join(repr(plan).split())


def test_a_case_that_cannot_be_thinned_much_is_named():
    plan = fastkf.plan(thinned(SCALAR, [1e8], 1, {"a": {"step": 1e5}, "b": {}}))
    assert [text[0] for text in plan.warnings if "most of its steps" in text] == ["a"]


def test_the_result_and_its_report_say_that_it_was_thinned(caplog):
    fastkf.run(thinned(QUICK, [1e3, 1e6, 1e9], 10, {"a": {"method": "rls"}}, pace=500), "out.h5")
    assert "pace = 500 is below the 10,000" in caplog.text
    with fastkf_analysis.load("out.h5") as result:
        page = result.report("report")
        assert result.summary()["log_power"].between(1, 3).all()
        for shown in (result.to_latex(), repr(result), result.summary().to_csv()):
            assert "thinned" in shown
        assert "thinned" in result.plot().get_xlabel()
    assert "thinned" in (page.parent / "summary.csv").read_text()
    assert "Outputs are thinned" in page.read_text()
    assert (page.parent / "log-power.png").exists()
    assert (read("out.h5")["pace"] == 500).all()


def test_plan_suggests_it_with_a_bias_only_where_that_was_measured():
    def notes(system=QUICK, horizon=1e9, **keys):
        return repr(fastkf.plan(sweep("output", system, [horizon], 8, {"a": keys})))

    assert "thinned" not in notes(horizon=1e4) + notes(method="ons")
    assert "measured for these kinds" in " ".join(notes(method="rls").split())
    for text in (notes(method=learners.Weighted), notes(SCALAR | {"A": 0.9999}, method="rls")):
        assert "has not been measured" in " ".join(text.split())
