"""Time in each of its forms: either direction is read oldest first, and disorder is refused."""

import logging
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from fastkf.common.errors import InputError, RunError
from helpers_tables import read

ROWS = 120
Y = np.random.default_rng(0).normal(size=ROWS).cumsum().round(3)
MINUTES = pd.date_range("2023-12-31 14:00", periods=ROWS, freq="10min")
DAYS = pd.date_range("2023-11-20", periods=ROWS)
MONTHS = pd.date_range("2001-01-01", periods=ROWS, freq="MS")
AUTUMN = pd.date_range("2024-10-26 16:00", periods=ROWS, freq="10min", tz="Europe/Berlin")
EPOCH = (MINUTES - pd.Timestamp(0)) // pd.Timedelta("1s")
SERIAL = (MINUTES - pd.Timestamp("1899-12-30")) / pd.Timedelta("1D")


def form(times=MINUTES, **formats):
    return {name: times.strftime(text) for name, text in formats.items()}


FORMS = {
    "iso": form(time="%Y-%m-%dT%H:%M:%S.%fZ"),
    "zones": form(AUTUMN, time="%Y-%m-%d %H:%M:%S%z"),
    "zone names": form(AUTUMN, time="%a %b %d %H:%M:%S %Z %Y"),
    "day first": form(when="%d/%m/%Y %H:%M"),
    "month first": form(when="%m/%d/%y %I:%M:%S %p"),
    "day-first days": form(DAYS, Datum="%d.%m.%y"),
    "month-first days": form(DAYS, date="%m/%d/%Y"),
    "day-first months": form(MONTHS, date="%d/%m/%Y"),
    "month-first months": form(MONTHS, date="%m/%d/%Y"),
    "year first": form(DAYS, date="%y-%m-%d"),
    "months": form(MONTHS, period="%Y-%m"),
    "named months": form(MONTHS, period="%b %Y"),
    "eurostat's months": form(MONTHS, period="%YM%m"),
    "quarters": {"period": pd.period_range("1990", periods=ROWS, freq="Q")},
    "matlab": form(Time="%d-%b-%Y %H:%M:%S"),
    "apache": form(time="%d/%b/%Y:%H:%M:%S +0100"),
    "compact": form(time="%Y%m%dT%H%M%S"),
    "japanese": form(日時="%Y年%m月%d日 %H:%M"),
    "no year": form(time="%b %d %H:%M"),
    "bare midnight": {"time": MINUTES.strftime("%m/%d/%Y %H:%M").str.removesuffix(" 00:00")},
    "not first, and not named": {"id": range(ROWS, 0, -1), "site": "A", **form(seen="%F %T")},
    "date and time": form(Date="%d/%m/%Y", Time="%H.%M.%S"),
    "time and date": form(Time="%I:%M %p", Date="%m/%d/%Y"),
    "24:00": {
        **form(MINUTES - pd.Timedelta("1s"), date="%F"),
        "time": MINUTES.strftime("%H:%M").str.replace("00:00", "24:00"),
    },
    "0:00 ends the day": form(MINUTES - pd.Timedelta("1s"), date="%F") | form(time="%H:%M"),
    "a spreadsheet's times": form(Date="%F 00:00:00", Time="1899-12-30 %T"),
    "date and hhmm": form(date="%Y%m%d", time="%H%M"),
    "date, hour and minute": form(dteday="%F", hr="%H", minute="%M"),
    "nmea": form(date="%d%m%y", time="%H%M%S.00"),
    "intervals": form(date="%F", time="%H:%M-%H:59"),
    "serial and fraction": {"Date": np.floor(SERIAL), "Time": SERIAL % 1},
    "parts": form(Year="%Y", Month="%m", Day="%d", Hour="%H", Minute="%M"),
    "buoy": form(YY="%y", MM="%m", DD="%d", hh="%H", mm="%M"),
    "parts, day first": form(day="%d", month="%m", year="%Y", time="%H:%M"),
    "parts with no known names": form(a="%Y", b="%m", c="%d", d="%H", e="%M"),
    "day of the year": form(Year="%Y", DOY="%j", Hour_Minute="%H%M"),
    "no year in the parts": form(DOY="%j", time="%H:%M"),
    "packed": form(TIMESTAMP_START="%Y%m%d%H%M"),
    "epoch": {"site": 4, "x": EPOCH},
    "epoch in nanoseconds": {"ts": EPOCH * 10**9},
    "serial": {"x": SERIAL},
    "datenum": {"x": SERIAL + 693960},
    "elapsed": {"Elapsed time (s)": np.random.default_rng(1).uniform(1, 2, ROWS).cumsum()},
    "thousands": {"time": [f"{k * 60:,}" for k in range(ROWS)]},
    "t": {"t": np.arange(ROWS) / 50},
    "durations": {"time": pd.to_timedelta(range(ROWS), "h").astype(str)},
    "matlab's durations": {"Time": [f"{k / 4} sec" for k in range(ROWS)]},
    "time of day": form(time="%H:%M:%S"),
    "seconds of the day": {"time": EPOCH % 86400},
    "hhmmss": form(time="%H%M%S"),
    "milliseconds apart": {
        **form(pd.date_range("2024-01-01", periods=ROWS, freq="250ms"), time="%F %T"),
        "ms": np.arange(ROWS) % 4 * 250,
    },
}


@pytest.fixture(autouse=True)
def _small_chunks(monkeypatch, caplog):
    monkeypatch.setattr("fastkf.files.text.CHUNK_ROWS", 70)
    caplog.set_level(logging.INFO, "fastkf")


def load(columns, rows=slice(None), y=Y, **options):
    pd.DataFrame({**columns, "y": y}).iloc[rows].to_csv("data.csv", index=False)
    values, time = read("data.csv", ["y"], **options)
    return values[:, 0], time


@pytest.mark.parametrize("name", FORMS)
def test_every_form_is_read_oldest_first_and_checked_to_its_end(name, caplog):
    values, time = load(FORMS[name])
    np.testing.assert_array_equal(values, Y)
    assert time and all("again" in text or "go back" in text for text in caplog.messages)
    values, backwards = load(FORMS[name], slice(None, None, -1))
    np.testing.assert_array_equal(values, Y)
    assert backwards == time and "newest row comes first" in caplog.text
    cycles = "again" in caplog.text  # then only a step back within one cycle shows
    with pytest.raises(InputError, match=r"out of order.* line \d+ .* to line "):
        load(FORMS[name], np.r_[20:40, :20] if cycles else np.r_[20:ROWS, :20])


@pytest.mark.parametrize("seed", range(10))
def test_any_two_rows_changing_places_are_refused(seed):
    rows, (a, b) = np.arange(ROWS), np.random.default_rng(seed).choice(ROWS, 2, replace=False)
    rows[[a, b]] = b, a
    with pytest.raises(InputError, match="out of order"):
        load(form(time="%F %T"), rows[:: (-1) ** seed])
    with pytest.raises(InputError, match="out of order"):
        load({"time": np.arange(ROWS)}, np.r_[:a, a + 1, a, a + 2 : ROWS] % ROWS)
    np.testing.assert_array_equal(load(form(time="%F %T"), rows, time=["none"])[0], Y[rows])


@pytest.mark.parametrize("name", ["iso", "day first", "parts", "epoch in nanoseconds"])
def test_shuffled_rows_are_refused(name):
    with pytest.raises(InputError, match="more places"):
        load(FORMS[name], np.random.default_rng(0).permutation(ROWS))


@pytest.mark.parametrize("way", [1, -1])
@pytest.mark.parametrize(
    ("times", "notice"),
    [
        (AUTUMN, "clocks go back: 1"),
        (pd.date_range(AUTUMN[0], periods=ROWS, freq="h"), "Repeated times: 1, the first"),
        (MINUTES[:90].append(MINUTES[90:] + pd.Timedelta("990min")), "Steps that have no row: 99."),
        (MINUTES.floor("h"), "Repeated times: 100"),
        (MINUTES.where(np.arange(ROWS) % 50 != 7), "no readable time in 'time': 3"),
    ],
)
def test_repeats_and_gaps_run_and_are_counted(times, notice, way, caplog):
    values, _ = load(form(times, time="%F %T"), slice(None, None, way))
    np.testing.assert_array_equal(values, Y)
    assert notice in caplog.text


@pytest.mark.parametrize(
    "columns",
    [
        form(time="%F %I:%M"),
        form(pd.date_range("1950", periods=ROWS, freq="YS"), date="%m/%d/%y"),
        form(pd.date_range("2024-01-01 00:59", periods=ROWS, freq="s"), time="%M:%S.0"),
    ],
)
def test_a_clock_without_its_largest_part_starts_again(columns, caplog):
    np.testing.assert_array_equal(load(columns)[0], Y)
    assert "start again" in caplog.text


def test_working_hours_without_a_date_run_with_a_warning(caplog):
    hours = [f"{9 + k % 40 // 6}:{k % 40 % 6}0" for k in range(ROWS)]
    np.testing.assert_array_equal(load({"time": hours})[0], Y)
    assert "no full date: 2, the first from line 41" in caplog.text


@pytest.mark.parametrize(
    "columns",
    [
        {"year": 1990 + np.arange(ROWS) // 4, "quarter": ["I", "II", "III", "IV"] * 30},
        {"T": np.linspace(90, 20, ROWS)},
        {"t": 20 + 70 * 0.95 ** np.arange(ROWS)},
        {"step": np.arange(ROWS) // 10 % 3},
        {"time": np.random.default_rng(2).exponential(size=ROWS)},
        {"time to failure": np.arange(ROWS)[::-1]},
        {"id": range(ROWS), "due": np.random.default_rng(2).permutation(DAYS)},
        {"tank": 45000 - np.random.default_rng(2).uniform(5, 15, ROWS).cumsum()},
        {**form(DAYS, year="%Y", month="%m", day="%d"), "min": np.arange(ROWS)[::-1] % 9},
        {**form(time="%F %T"), "calibrated": DAYS[::-1]},
    ],
    ids=lambda columns: list(columns)[-1],
)
def test_what_only_resembles_time_changes_nothing(columns):
    np.testing.assert_array_equal(load(columns)[0], Y)


def test_an_unnamed_count_down_is_pointed_out_and_can_be_stated(caplog):
    columns = {"x": np.arange(ROWS)[::-1] / 10}
    np.testing.assert_array_equal(load(columns)[0], Y)
    assert "--time" in caplog.text
    np.testing.assert_array_equal(load(columns, time=["x"])[0], Y[::-1])


@pytest.mark.parametrize("name", ["iso", "parts", "epoch", "t", "time of day"])
@pytest.mark.parametrize(
    ("key", "apart"),
    [({"where": "ab"}, 0), ({"sensor_id": [7, 8]}, 0), ({"n": [7, 8]}, 50), ({}, 50)],
)
def test_sensors_that_take_turns_are_refused(name, key, apart):
    one = pd.DataFrame(FORMS[name])
    both = one.loc[one.index.repeat(2)].assign(**{k: list(v) * ROWS for k, v in key.items()})
    with pytest.raises(InputError, match=r"Line 3 .* several series"):
        load(both, y=np.column_stack([Y, Y[::-1] + apart]).ravel())


def test_a_wave_logged_faster_than_the_clock_is_one_series():
    wave = np.sin(2 * np.pi * np.arange(ROWS) / 12).round(3)
    columns = {**form(MINUTES[np.arange(ROWS) // 12], time="%F %T"), "n": np.arange(ROWS) % 12}
    np.testing.assert_array_equal(load(columns, y=wave)[0], wave)


def test_tags_with_times_of_their_own_are_refused_and_can_be_run_anyway():
    tags = np.random.default_rng(0).integers(2, size=ROWS)
    columns, y = {"TagName": np.array(["FT1", "TT2"])[tags], **FORMS["iso"]}, Y + 50 * tags
    with pytest.raises(InputError, match="another 'TagName'"):
        load(columns, y=y)
    np.testing.assert_allclose(load(columns, y=y, time=["none"])[0], y)


def test_a_stated_time_that_cannot_be_read_is_pointed_out(caplog):
    load({"term": [f"spring of {k}" for k in range(ROWS)]}, time=["term"])
    assert "'term' is not understood as time" in caplog.text


def test_a_label_given_as_time_is_copied_and_the_real_time_is_checked():
    columns = {"batch": np.arange(ROWS) // 20 % 4, **FORMS["iso"]}
    values, time = load(columns, slice(None, None, -1), time=["batch"])
    np.testing.assert_array_equal(values, Y)
    assert time == [list(map(str, columns["batch"]))]


def test_no_room_for_the_temporary_copy_is_said(monkeypatch):
    monkeypatch.setattr("fastkf.files.text.CHUNK_ROWS", 4096)
    monkeypatch.setattr("tempfile.tempdir", "gone")
    Path("data.csv").write_text("t,y\n" + "".join(f"{k},1\n" for k in range(15_000)))
    with pytest.raises(RunError, match="TMPDIR"):
        read("data.csv", ["y"])
