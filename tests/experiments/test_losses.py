"""The loss in results, tables, figures and reports."""

import json
import shutil
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest

import fastkf
import fastkf_analysis
from helpers import RANDOM, SCALAR, save, sweep
from released import DATA, SWEEPS

CASES = {"a": {"method": "rls", "lags": 2}, "b": {"method": "last"}}
TABLE = sweep("output", RANDOM, [30, 200], 6, CASES, checkpoints=[50, 10, 1000], test=25)


@pytest.fixture
def result():
    with fastkf_analysis.load(fastkf.run(TABLE, "out.h5")) as loaded:
        yield loaded
    plt.close("all")


def test_the_mean_a_step_between_chosen_checkpoints(result):
    assert result.t.tolist() == [[10, 30, 30, 30], [10, 50, 200, 200]]
    trace = fastkf.trace(result, "a", trial=4)
    errors = ((trace["y"] - trace["prediction"]) ** 2).sum(axis=1)
    best = ((trace["y"] - trace["kalman"] @ trace["C"].T) ** 2).sum(axis=1)
    assert result.per_step("a")[4] == pytest.approx(errors[:200].mean())
    assert result.per_step("a", 200, start=10, stop=50)[4] == pytest.approx(errors[10:50].mean())
    found = result.per_step("a", dataset="comparator_loss", start=50)
    assert found[4] == pytest.approx(best[50:200].mean())
    wrong = [{"start": 11}, {"start": 50, "stop": 10}, {"horizon": 7}, {"dataset": "queries"}]
    for keys in wrong:
        with pytest.raises(ValueError, match=next(iter(keys))):
            result.per_step("a", **keys)
    with pytest.raises(ValueError, match="records nothing"):
        result.learned("a", "taps")


def test_steps_that_an_earlier_loss_hides_are_unknown_and_not_zero():
    table = sweep("output", SCALAR | {"x0": 1e10}, [2000], 3, {"b": CASES["b"]}, checkpoints=[999])
    with fastkf_analysis.load(fastkf.run(table, "far.h5")) as result:
        for dataset in ("loss", "comparator_loss"):
            with pytest.warns(UserWarning, match="3 trials are NaN"):
                assert np.isnan(result.per_step("b", dataset=dataset, start=999)).all()
        whole = result.per_step("b", dataset="comparator_loss")
        np.testing.assert_array_equal(whole, result.comparator_loss[0, 0] / 2000)
        assert not any(np.isfinite(line.get_ydata()[-1]) for line in result.plot("step").lines)


def test_tables_have_the_losses(result):
    frame, summary = result.to_dataframe().query("case == 'a' and horizon == 200"), result.summary()
    for name in ("loss", "test_loss", "test_excess"):
        a, b = (result.final(case, name)[1] for case in "ab")
        np.testing.assert_array_equal(frame[name], a)
        assert summary[name]["a"] == pytest.approx(a.mean())
        assert result.compare("a", "b", name).difference[200] == pytest.approx((a - b).mean())


@pytest.mark.parametrize("decibels", [False, True])
def test_figures_show_the_loss_beside_the_comparators_and_the_test_curve(result, decibels):
    def shown(kind, label):
        lines = result.plot(kind, decibels=decibels).lines
        (y,) = (np.array(line.get_ydata()) for line in lines if line.get_label() == label)
        return 10 ** (y / 10) if decibels else y

    for label, dataset in {"a": "loss", "comparator": "comparator_loss"}.items():
        spans = ((0, 10), (10, 50), (50, 200))
        means = [result.per_step("a", None, dataset, *span).mean() for span in spans]
        np.testing.assert_allclose(shown("step", label), means)
    np.testing.assert_allclose(shown("test", "b"), result.test_excess[1].mean(axis=1))


def test_the_report_has_what_the_sweep_asked_for(cli):
    assert "test excess, dB" in cli("run", save(TABLE), "--decibels")
    folder = Path("sweep-report")
    assert "test loss, dB" in (folder / "index.html").read_text()
    assert (folder / "test.png").exists() and (folder / "step.pdf").exists()
    tested = fastkf_analysis.load("sweep.h5").test_loss.mean(axis=2)
    np.testing.assert_allclose(pd.read_csv(folder / "summary.csv").mean_test_loss, tested.ravel())
    cases = json.loads((folder / "summary.json").read_text())["cases"]
    np.testing.assert_allclose(cases["b"]["by_horizon"]["mean_test_loss"], tested[1])


def test_a_learner_that_beats_the_comparator_by_its_labels_says_so():
    cases = {name: {"method": "last", "period": k} for name, k in {"often": 1, "rare": 300}.items()}
    table = sweep("state", SCALAR | {"A": 0.99, "W": 0.01}, [2000], 8, cases)
    notes = fastkf_analysis.load(fastkf.run(table, "out.h5")).summary().notes
    assert "give the state away" in notes["often"] and "labels" not in notes["rare"]


def test_an_older_result_grows_with_no_loss_for_the_trials_that_it_had():
    shutil.copy(DATA / "1.1.0" / "per-trial.h5", "out.h5")
    with fastkf_analysis.load("out.h5") as old:
        assert np.isnan(old.loss).all() and np.isnan(old.per_step("rls")).all()
        assert np.isnan(old.test_loss).all()
        with pytest.raises(ValueError, match=r"release 1\.2"):
            old.plot("step")
    table = SWEEPS["per-trial"] | {"trials": 5}
    table["learners"] = table["learners"] | {"new": {"lags": 2, "record": ["taps"]}}
    fresh = fastkf_analysis.load(fastkf.run(table, "fresh.h5"))
    with fastkf_analysis.load(fastkf.run(table, "out.h5")) as grown:
        assert np.isnan(grown.loss[:2, :, :3]).all()
        np.testing.assert_array_equal(grown.loss[:, :, 3:], fresh.loss[:, :, 3:])
        np.testing.assert_array_equal(grown.learned("new", "taps"), fresh.learned("new", "taps"))
        assert np.isfinite(grown.plot("step").lines[0].get_ydata()).all()
        assert "(2 trials)" in grown.report("report", decibels=True).read_text()
