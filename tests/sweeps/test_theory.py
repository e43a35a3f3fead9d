"""Monte-Carlo means against closed forms, and against values from separate programs."""

import numpy as np
import pytest

import fastkf
import fastkf_analysis
from fastkf.simulation.units import Job
from fastkf.sweep.forecast import Forecast
from fastkf.sweep.workload import load_sweep
from helpers import BOEING, RANDOM, SCALAR, UNSTABLE, read, sweep

LEARNERS = {
    "paper": {"schedule": "paper"},
    "theorem": {"schedule": "theorem"},
    "implicit": {},
    "rls": {"method": "rls"},
    "decay": {"method": "rls", "lag_decay": 0.7},
    "subspace": {"method": "subspace"},
}
# The mean excess and its standard error.
REFERENCE = {
    ("output", 3000, 1500): {
        "paper": (889, 6),
        "implicit": (273.2, 0.8),
        "rls": (108.2, 0.4),
        "decay": (58.2, 0.3),
    },
    ("output", 300_000, 16): {"paper": (116_000, 4300)},
    ("output", 3_000_000, 8): {"paper": (1_270_000, 37_000)},
    ("state", 3000, 1500): {
        "paper": (158, 4),
        "theorem": (1.507e8, 0.007e8),
        "implicit": (208.1, 1.0),
        "rls": (143.9, 0.7),
        "decay": (66.7, 0.4),
    },
    ("state", 300_000, 24): {
        "paper": (12_800, 1100),
        "implicit": (11_560, 150),
        "rls": (4520, 90),
        "decay": (1620, 60),
    },
    ("state", 3_000_000, 16): {
        "paper": (94_000, 7300),
        "implicit": (66_200, 800),
        "rls": (20_900, 500),
        "decay": (7050, 280),
    },
}


def assert_mean(values, expected, error=0):
    assert abs(values.mean() - expected) < 4 * np.hypot(error, values.std() / np.sqrt(values.size))


@pytest.mark.parametrize(("task", "horizon", "trials"), REFERENCE)
def test_reference_values(task, horizon, trials):
    expected = REFERENCE[task, horizon, trials]
    system, learners = RANDOM if task == "output" else BOEING, {k: LEARNERS[k] for k in expected}
    stored = read(fastkf.run(sweep(task, system, [horizon], trials, learners), "out.h5"))
    for values, (mean, error) in zip(stored["excess"][:, 0, :, -1], expected.values(), strict=True):
        assert_mean(values, mean, error)
    assert stored["radius"][0, 0] == pytest.approx(8.47439 if task == "output" else 587.161, 1e-6)


def test_the_floor_and_lags_of_the_boeing_plant():
    work = load_sweep(sweep("state", BOEING, [3000], learners={"a": {}, "b": {"lags": "theorem"}}))
    assert Forecast(work).floors(Job("a", 3000))["floor"] / 3000 == pytest.approx(
        3.1017e-5, rel=1e-4
    )
    assert any("τ = 54 is below the lags h = 204" in text for text in Forecast(work).warnings())


@pytest.mark.parametrize("task", ["output", "state"])
@pytest.mark.parametrize("system", [RANDOM, BOEING, UNSTABLE, SCALAR])
def test_exact_floors_agree_with_simulation(system, task):
    learners = {
        "truncated": {"method": "truncated", "lags": 2},
        "rls": {"method": "rls", "lags": 2},
    }
    learners["rls"] |= {"period": 1} if task == "state" else {}
    table = sweep(task, system, [200_000], 16, learners)
    stored = read(fastkf.run(table, "out.h5"))
    truncated, best = stored["floor"][:, 0] / 200_000
    late = np.diff(stored["excess"][:, 0][..., [-10, -1]])[..., 0] / np.diff(
        stored["t"][0, [-10, -1]]
    )
    assert_mean(late[0], truncated)
    assert late[1].mean() == pytest.approx(best, rel=0.03)


def test_the_lower_bound_is_a_quarter_a_step_until_queries_are_allowed():
    table = load_sweep("lower-bound", ["horizons=[200, 2000, 20000]"]).sweep.resolved()
    result = fastkf_analysis.load(fastkf.run(table, "out.h5"))
    assert_mean(result.final("no-queries")[1] / 2000, 0.25)
    assert_mean(result.final("zero")[1] / 2000, 7 / 24)
    assert (
        fastkf_analysis.fit(result.horizons, result.final("queries"))["exponent_interval"][1] < 0.8
    )


def test_the_papers_step_exceeds_its_envelope_and_plan_says_so(cli):
    assert "paper: the step is too small" in (plan := cli("plan", "paper-output"))
    assert "implicit: the step" not in plan
    horizons = "horizons={start=1e3, stop=1e6, count=7}"
    cli("run", "paper-output", "--set", horizons, "--set", "trials=16", "--no-report")
    result = fastkf_analysis.load("paper-output.h5")
    for case, verdict in {"paper": "exceeds", "implicit": "within"}.items():
        assert (
            fastkf_analysis.fit(result.horizons, result.final(case))["verdicts"]["log4"] == verdict
        )


def test_subspace_on_the_boeing_plant():
    table = sweep("state", BOEING, [3e4, 3e5, 3e6], 24, {"a": LEARNERS["subspace"]})
    result = fastkf_analysis.load(fastkf.run(table, "out.h5"))
    assert result.final("a", "excess")[-1].mean() <= 2000
    found = fastkf_analysis.fit(result.horizons, result.final("a"))
    assert found["exponent"] <= 0.6
    assert found["verdicts"]["sqrt_log2"] == "within"


BARELY_OBSERVABLE = {"A": np.diag([0.9, 0.95, 0.5]), "C": [[1, 1e-3, 1]], "W": 1, "V": 1}


@pytest.mark.parametrize(
    "system",
    [RANDOM | {"instance": "per-trial"}, UNSTABLE, {"preset": "lower-bound"}, BARELY_OBSERVABLE],
)
@pytest.mark.slow
def test_subspace_is_no_worse_than_rls(system):
    table = sweep("state", system, [3e4], 40, {k: LEARNERS[k] for k in ("subspace", "rls")})
    own, plain = read(fastkf.run(table, "out.h5"))["excess"][:, 0, :, -1].mean(axis=1)
    assert own <= 1.2 * plain


def test_subspace_falls_back_on_rls_when_its_order_is_too_low():
    learners = {"low": {"method": "subspace", "order": 1}, "rls": LEARNERS["rls"]}
    stored = read(fastkf.run(sweep("state", BOEING, [3e5], 16, learners), "out.h5"))
    own, plain = stored["excess"][:, 0, :, -1].mean(axis=1)
    assert own <= 1.2 * plain
