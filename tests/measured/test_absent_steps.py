"""A regular series' steps that have no row are missing values. Closed times are no steps."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from fastkf import OnlineFilter
from fastkf.files import open_series
from fastkf.files.columns import Request

RNG = np.random.default_rng(0)
HOURS = pd.date_range("2024-01-01", periods=24 * 7 * 8, freq="h")
MINUTES = pd.date_range("2024-01-01", periods=600, freq="min")

REGULAR = {
    "months": pd.period_range("1990-01", periods=400, freq="M"),
    "ends of months": pd.date_range("1950-01-31", periods=400, freq="ME"),
    "excel's months": pd.date_range("1994", periods=400, freq="MS").strftime("%b-%y"),
    "quarters": pd.period_range("1920", periods=400, freq="Q"),
    "years": np.arange(1801, 2025),
    "weeks": pd.date_range("2010-01-04", periods=400, freq="7D"),
    "hours": HOURS,
    "zones": HOURS.shift(60, "D").tz_localize("UTC").tz_convert("Europe/Berlin"),
    "jitter": (MINUTES + pd.to_timedelta(RNG.uniform(-9, 9, 600), "s")).round("s"),
    "elapsed": (np.arange(600) / 3).round(2),
    "packed": pd.date_range("2024-01-01", periods=600, freq="20min").strftime("%Y%m%d%H%M"),
    "working days": pd.bdate_range("2020-01-01", periods=500),
    "office hours": HOURS[(HOURS.hour // 8 == 1) & (HOURS.dayofweek < 5)],
}


@pytest.fixture(autouse=True)
def _small_chunks(monkeypatch):
    monkeypatch.setattr("fastkf.files.text.CHUNK_ROWS", 70)
    monkeypatch.setattr("fastkf.cli.filter.files._STEPS", 32)


def absent(times, way=1):
    pd.DataFrame({"time": times, "y": np.sin(np.arange(len(times)))})[::way].to_csv(
        "a", index=False
    )
    with open_series(Path("a"), Request(["y"])) as series:
        return np.concatenate([chunk.absent for chunk in series.chunks])


@pytest.mark.parametrize("way", [1, -1])
@pytest.mark.parametrize("name", REGULAR)
def test_each_step_that_has_no_row_is_found(name, way):
    times = REGULAR[name]
    assert not absent(times, way).any()
    kept = np.flatnonzero(np.random.default_rng(1).random(len(times)) > 0.06)
    kept = kept[(kept < 100) | (kept > 130)]
    np.testing.assert_array_equal(absent(times[kept], way), np.r_[0, np.diff(kept) - 1])


@pytest.mark.parametrize(
    "times",
    [
        RNG.exponential(size=500).cumsum(),
        RNG.uniform(0.5, 2.5, 500).cumsum(),
        np.add.outer(np.arange(2001, 2011) * 100, np.arange(1, 53)).ravel(),
        np.add.outer(np.arange(10) * 600, np.arange(500) / 10).ravel(),
    ],
    ids=["events", "uneven", "numbered weeks", "bursts"],
)
def test_irregular_steps_and_habitual_gaps_are_left_alone(times):
    assert not absent(times).any()


def test_an_outage_that_outlasts_the_file_keeps_only_its_phase():
    times = HOURS[:500].append(HOURS[500:1000] + pd.Timedelta(weeks=5000, hours=30))
    assert absent(times).tolist() == [0] * 500 + [30] + [0] * 499


@pytest.mark.parametrize("ahead", [1, 3])
def test_the_command_runs_them_as_missing_and_writes_only_the_files_rows(cli, ahead):
    t = np.arange(400)
    y = 600 + 80 * np.sin(t * np.pi / 6) + 40 * np.cos(t * np.pi / 2) + 4 * RNG.normal(size=400)
    kept = (np.random.default_rng(1).random(400) > 0.06) & ((t < 50) | (t > 130))
    pd.Series(y, REGULAR["months"], name="milk")[kept].rename_axis("month").to_csv("a.csv")
    printed = cli("filter", "a.csv", "--outputs", "milk", "--ahead", ahead)
    assert f"no row: {(~kept).sum()}." in printed and f"{kept.sum()} rows" in printed
    found = pd.read_csv("a-predictions.csv", float_precision="round_trip")
    expected = OnlineFilter(1, ahead=ahead).run(np.where(kept, y, np.nan))[kept, 0]
    np.testing.assert_array_equal(found["milk_predicted"], expected)
    assert found["month"].tolist() == list(map(str, REGULAR["months"][kept]))
    assert np.std((expected - y[kept])[-150:]) < 5
