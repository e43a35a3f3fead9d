"""The four ready sweeps of docs/experiments.md show what it says of them."""

import runpy

import numpy as np
import pytest

import fastkf
import fastkf_analysis
from helpers import ROOT

pytestmark = pytest.mark.slow


def run(name):
    return fastkf_analysis.load(fastkf.run(name, "out.h5"))


def test_sample_complexity_is_as_theory_has_it():
    result, script = run("sample-complexity"), runpy.run_path(ROOT / "runs/sample_complexity.py")
    figures = [script["above_floor"](result, case) for case in result.cases]
    for found, theory in (*figures, script["taps_error"](result, "rls")):
        np.testing.assert_allclose(theory * result.horizons, theory[-1] * result.horizons[-1], 0.01)
        error = found.std(axis=1) / np.sqrt(result.trials)
        assert (np.abs(found.mean(axis=1) - theory) < 4 * error + 0.03 * theory).all()
        assert (error < 0.2 * theory).all()


def test_a_gain_that_is_learned_nears_the_kalman_filters():
    assert "LearnsGain is compiled" in str(fastkf.plan("unknown-noise"))
    result = run("unknown-noise")
    late = {"start": result.t[0, -10]}
    best = result.per_step("adaptive", dataset="comparator_loss", **late).mean()
    assert best < result.per_step("adaptive", **late).mean() < 1.002 * best
    assert result.per_step("mistuned", **late).mean() > 1.5 * best
    plant = fastkf.LinearSystem(*(result.sweep["system"][name] for name in "ACWV"))
    gains = result.learned("adaptive", "gain")
    np.testing.assert_allclose(gains.mean(axis=0), fastkf.steady_state(plant).filter_gain, 0.02)


def test_a_model_is_identified_in_the_lanes():
    assert "IdentifyThenFilter is compiled" in str(fastkf.plan("identify-then-filter"))
    result = run("identify-then-filter")
    assert (result.status == 1).all()
    assert result.compare("identified", "last").ratio_high.item() < 0.05
    A = fastkf.trace(result, "last", trial=5, sweep="identify-then-filter")["A"]
    np.testing.assert_allclose(np.poly(result.learned("identified", "A")[5]), np.poly(A), atol=0.05)


def test_forgetting_recovers_sooner_from_a_switch():
    result = run("switching")
    t = result.t[0]
    near = {step: t[np.abs(t - step).argmin()] for step in (800, 980, 1020, 1060, 1300, 1500)}
    loss = {
        (case, start): result.per_step(case, start=near[start], stop=near[stop]).mean()
        for case in result.cases
        for start, stop in ((800, 980), (1020, 1060), (1300, 1500))
    }
    assert all(loss[case, 1020] > 2 * loss[case, 800] for case in result.cases)
    assert loss["forgetting", 1300] < 0.7 * loss["rls", 1300]
