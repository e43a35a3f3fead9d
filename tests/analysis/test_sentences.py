"""What a report says is true of each case, and it tells nothing private."""

import json
import os
import re
import shutil
import stat
from pathlib import Path

import numpy as np
import pytest

import fastkf
import fastkf_analysis
import learners
from helpers import SCALAR, parts, save, stop_midway, sweep
from results import HORIZONS, made_up

NOISY = {"A": 0.99, "C": 1, "W": 0.1, "V": 10}


def reported(table, name="out"):
    page = fastkf_analysis.load(fastkf.run(table, f"{name}.h5")).report(name)
    return page.read_text(), json.loads((page.parent / "summary.json").read_text())


@pytest.mark.slow
def test_a_sweep_is_ranked_by_what_it_asks_for():
    cases = {
        "last": {"method": "last", "period": 1},
        "rls": {"method": "rls", "period": 1, "lags": 30},
    }
    table = sweep("state", NOISY, [2000], 16, cases)
    page, summary = reported(table | {"test": 2000})
    assert [summary["rankings"][0][key] for key in ("by", "order")] == [
        "test_loss",
        ["rls", "last"],
    ]
    assert page.index("Least mean test loss first") < page.index("<h2>Verdicts")
    assert reported(table, "trained")[1]["rankings"][0]["order"] == ["last", "rls"]
    data = {"draw": lambda rng, T: {"y": rng.normal(size=T)}}
    table = sweep("output", {}, learners={"a": {}, "b": {"method": "zero"}}, data=data)
    assert reported(table, "data")[1]["rankings"][0]["by"] == "loss"


class Unfrozen(learners.Restless):
    freeze = None


@pytest.mark.parametrize(
    ("kind", "frozen"),
    [("rls", True), (learners.Linear, True), (learners.Restless, True), (Unfrozen, False)],
)
def test_only_a_learner_that_is_frozen_is_called_so(kind, frozen):
    page = reported(sweep(system=SCALAR, learners={"a": {"method": kind}}, test=50))[0]
    assert ("is frozen" in page) == frozen != ("may go on learning in the test phase" in page)


class Ignores:
    def __init__(self, sizes):
        pass

    def predict(self, z):
        return z[:1]

    def update(self, z, label):
        pass


def test_labels_are_not_said_to_help_a_class_that_ignores_them():
    def signals(rng, T):
        return dict.fromkeys("xy", rng.normal(size=T).cumsum())

    table = sweep("state", {}, [500], 8, {"a": {"method": Ignores}}, data={"draw": signals})
    page, summary = reported(table)
    assert summary["cases"]["a"]["by_horizon"]["mean_regret"][0] < -1000
    assert "give the state away" not in page


def test_the_last_label_has_no_regret_of_learning():
    cases = {"last": {"method": "last"}, "cut": {"method": "truncated", "lags": 1}}
    cases["short"] = {"method": "rls", "lags": 1}  # which beats the truncated filter
    summary = reported(sweep("output", NOISY, [2000], 8, cases))[1]
    assert not any(case["decomposition"] for case in summary["cases"].values())


@pytest.mark.parametrize("horizons", [HORIZONS, [10, 100, 1000]])
def test_a_flat_curve_gets_no_law_with_a_negative_power_of_log(horizons):
    result = made_up(sweep(system=SCALAR, horizons=horizons, trials=20), lambda k, t: 5 + 0 * t)
    legend = " ".join(text.get_text() for text in result.plot().get_legend().get_texts())
    assert "sqrt" not in legend and "^{-" not in legend
    assert "k = -" not in result.report("r").read_text()


def test_the_page_has_no_source_or_path_and_the_result_no_full_path(tmp_path):
    (study := tmp_path / "confidential").mkdir()
    shutil.copy(Path(__file__).parents[1] / "data" / "mine.py", study)
    np.savez(study / "private.npz", y=np.random.default_rng(0).normal(size=(3, 100, 2)))
    cases = {"a": {"method": f"{study}/mine.py:Compiled"}, "b": {}}
    path = save(sweep("output", {}, learners=cases, data={"file": "private.npz"}), study / "s.toml")
    result = fastkf_analysis.load(fastkf.run(path, study / "out.h5"))
    page = result.report("report").read_text()
    assert "private.npz" in page and "mine.py:Compiled" in page
    assert not re.search("confidential|velocity", page)
    assert b"confidential" not in (study / "out.h5").read_bytes()
    study.rename("moved")
    assert len(fastkf.trace("moved/out.h5", "b")["y"]) == 100
    fastkf.run(fastkf_analysis.load("moved/out.h5").sweep, "again.h5")


def test_nothing_that_comes_of_a_private_result_is_more_open(monkeypatch, cli):
    before = os.umask(0o022)
    try:
        fastkf.run(table := sweep(horizons=[640]), "out.h5")
        os.chmod("out.h5", 0o600)
        stop_midway(table | {"trials": 9}, "out.h5", monkeypatch)
        cli("report", "out.h5")
        cli("trace", "out.h5", "-o", "trace.h5")
    finally:
        os.umask(before)
    made = [*parts("*.h5"), *Path("out-report").iterdir(), *map(Path, ("out.h5", "trace.h5"))]
    assert {stat.S_IMODE(path.stat().st_mode) for path in made} == {0o600}
    assert stat.S_IMODE(Path("out.h5.parts").stat().st_mode) == 0o700
