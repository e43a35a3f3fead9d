import csv
import json
from pathlib import Path

import numpy as np
import pytest

import fastkf
from fastkf_analysis import fit, load
from fastkf_analysis.figures import drawing
from fastkf_analysis.statistics.averages import average
from helpers import BOEING, peak_memory, python, read, sweep
from marks import slow

T = np.geomspace(1e3, 1e7, 9)
# The law, the fit that has its form, that fit's power, and the verdicts on the three envelopes.
LAWS = {
    "log4": (np.log(T) ** 4, "log_k", ("k", 4), "within within within"),
    "sqrt": (T**0.5, "power", ("a", 0.5), "exceeds within within"),
    "sqrt_log2": (T**0.5 * np.log(T) ** 2, "sqrt_log_k", ("k", 2), "exceeds exceeds within"),
    "three quarters": (T**0.75, "power", ("a", 0.75), "exceeds exceeds exceeds"),
    "linear": (T, "power", ("a", 1), "exceeds exceeds exceeds"),
}


def regrets(law, trials, rng):
    """Skewed noise of mean 1, which wanders along the horizons."""
    noise = rng.normal(size=(len(T), trials))
    for k in range(1, len(T)):
        noise[k] = 0.8 * noise[k - 1] + 0.6 * noise[k]
    return 3 * law[:, None] * np.exp(0.3 * noise - 0.045)


@pytest.mark.parametrize("name", LAWS)
def test_known_laws_are_recovered(name):
    law, form, (key, power), verdicts = LAWS[name]
    found = fit(T, regrets(law, 5000, np.random.default_rng(0)))
    assert found["fits"][form][key] == pytest.approx(power, abs=0.06 if key == "k" else 0.005)
    assert found["fits"][form]["c"] == pytest.approx(3, rel=0.15)
    assert " ".join(found["verdicts"].values()) == verdicts
    assert found["fitted_horizons"][0] == 1e5


@pytest.mark.slow
@pytest.mark.parametrize("trials", [6, slow(50)])
@pytest.mark.parametrize("name", ["log4", "sqrt", "sqrt_log2"])
def test_intervals_cover_the_truth_95_times_in_100(name, trials):
    law, form, (key, power), _ = LAWS[name]
    rng = np.random.default_rng([trials, list(LAWS).index(name)])
    found = [fit(T, regrets(law, trials, rng))["fits"][form] for _ in range(300)]
    for interval, truth in ((f"{key}_interval", power), ("c_interval", 3)):
        low, high = np.transpose([one[interval] for one in found])
        assert 0.91 < np.mean((low < truth) & (truth < high)) < 0.99


@pytest.mark.parametrize(
    ("horizons", "values", "reason"),
    [
        ([100], [[1, 2, 3]], "two horizons"),
        ([1, 100], [[1, 2], [3, 4]], "two horizons"),
        ([10, 100], [[1], [2]], "two trials"),
        ([10, 100], [[1, 2, 3], [-1, -2, 1]], "not positive at T = 100"),
        ([10, 100], [[0, 0], [0, 0]], "as well as the comparator"),
        ([10, 100], [[1, 2, 3], [-5, 7, 1]], "too near zero"),
        ([10, 100], [[1, 1.1, 1.2], [1, 1.1, np.nan]], "1 runs have no value"),
        ([10, 100, 1000], [[1, 1.1], [1, 1.1], [np.inf, np.nan]], "2 runs have no value"),
    ],
)
def test_it_says_why_it_cannot_decide(horizons, values, reason):
    found = fit(horizons, values)
    assert set(found["verdicts"].values()) == {"undecided"}
    assert reason in " ".join(found["notes"])
    json.dumps(found, allow_nan=False)


def test_fit_refuses_a_transposed_array():
    with pytest.raises(ValueError, match="horizons, trials"):
        fit(T, np.ones((20, len(T))))


def test_streamed_averages_equal_numpys_even_near_overflow():
    values = np.random.default_rng(0).normal(5, size=(100, 3))
    values[::7, 1] = np.nan
    found = average(np.array_split(values * 1e300, 7))
    np.testing.assert_allclose(found.mean / 1e300, np.nanmean(values, axis=0))
    np.testing.assert_allclose(found.median / 1e300, np.nanmedian(values, axis=0))
    errors = np.nanstd(values, axis=0, ddof=1) / np.sqrt(found.trials)
    np.testing.assert_allclose(found.error / 1e300, errors)


@pytest.mark.renders
def test_a_report_with_every_kind_of_figure_and_awkward_names(cli, monkeypatch):
    monkeypatch.setitem(drawing._STYLE, "savefig.dpi", 20)
    learners = {name: {} for name in ("<b>", "$x_$", "a/b", "=1+1", "_hidden")}
    learners["wild"] = {"schedule": "sqrt", "step": 1e30, "radius": "inf", "lags": 2}
    learners |= {"cut": {"method": "truncated"}, "steady": {"method": "kalman", "steady": True}}
    table = sweep(
        "state", BOEING, [30, 300, 3000], 9, learners, grid={"learners.<b>.period": [5, 50]}
    )
    stored = read(fastkf.run(table, "out.h5"))
    cli("report", "out.h5", "-o", "report")

    names = {"regret", "step", "exponent", "decomposition", "decomposition-2", "queries", "grid"}
    expected = {f"{name}.{kind}" for name in names for kind in ("png", "pdf")}
    assert {path.name for path in Path("report").iterdir()} == expected | {
        "index.html",
        "summary.json",
        "summary.csv",
        "summary.tex",
    }
    page = Path("report/index.html").read_text()
    assert "&lt;b&gt;[period=5]" in page
    assert "<b>[period" not in page
    assert f"{(stored['status'] == 2).sum()} of 243 runs diverged" in page
    with open("report/summary.csv") as file:
        assert "'=1+1" in {row["case"] for row in csv.DictReader(file)}

    cases = json.loads(Path("report/summary.json").read_text())["cases"]
    assert cases["wild"]["diverged"] == (stored["status"] == 2).sum() > 0
    assert set(cases["wild"]["verdicts"].values()) == {"undecided"}
    means = stored["regret"][3, :, :, -1].mean(axis=1)
    assert cases["a/b"]["exponent"] == pytest.approx(
        np.polyfit(np.log([30, 300, 3000]), np.log(means), 1)[0]
    )
    parts = [part["mean"] for part in cases["a/b"]["decomposition"].values()]
    assert len(parts) == 3
    np.testing.assert_allclose(np.sum(parts, axis=0), means)

    fastkf.run(sweep(horizons=[1], trials=1), "least.h5")
    cli("report", "least.h5", "-o", "report")
    assert {path.stem for path in Path("report").glob("*.png")} == {"regret", "step"}


@pytest.mark.slow
def test_a_large_report_takes_no_more_memory_and_no_numba():
    for trials in (5000, 50_000):
        fastkf.run(sweep(horizons=[100], trials=3 * trials), f"{trials}.h5")
    assert peak_memory("report", "50000.h5") < 1.25 * peak_memory("report", "5000.h5")
    code = (
        "import sys, fastkf_analysis.report.write as report; print('fastkf' in sys.modules);"
        "report.pages.draw = lambda *_: [];"  # for speed: its module is loaded all the same
        "import fastkf.cli; fastkf.cli.app(['report', '5000.h5'], standalone_mode=False);"
        "print('numba' in sys.modules)"
    )
    assert python(code).splitlines()[::2] == ["False", "False"]


@pytest.mark.parametrize("dataset", ["queries", "comparator_loss"])
def test_a_dataset_without_checkpoints_has_final_values_too(dataset):
    with load(fastkf.run(sweep("state"), "out.h5")) as result:
        np.testing.assert_array_equal(result.final("a", dataset), read("out.h5")[dataset][0])


def test_a_loaded_result_stays_as_it_was_while_the_file_is_replaced():
    with load(fastkf.run(sweep(), "out.h5")) as result:
        before = read("out.h5")["regret"]
        fastkf.run(sweep(trials=9), "out.h5")
        np.testing.assert_array_equal(result.regret, before)
