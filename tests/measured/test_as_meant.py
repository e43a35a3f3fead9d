"""Series that could be read in a wrong way: each is read as it was meant, or refused by name."""

import logging
import pickle
from pathlib import Path

import h5py
import numpy as np
import openpyxl
import pandas as pd
import pyarrow
import pytest
import scipy.io
import xarray

import fastkf
from fastkf import OnlineFilter
from helpers_tables import read

RNG = np.random.default_rng(0)
Y = pd.DataFrame(RNG.normal(size=(60, 2)), pd.date_range("2024", periods=60, freq="h"), ["a", "b"])
X, U = 3 * Y.a, pd.Series(RNG.normal(size=60), Y.index)


@pytest.fixture
def notices(caplog):
    caplog.set_level(logging.INFO, "fastkf")
    return caplog


def soft(*arrays, u):
    return OnlineFilter(2, 1, 2, inputs=1, current=True).run(*arrays, u=u)


def test_states_and_inputs_are_aligned_by_index():
    expected = soft(Y.values, X.values, u=U.values)
    np.testing.assert_array_equal(soft(Y, X[::-1], u=U.sample(frac=1, random_state=0)), expected)
    few = X.where(np.arange(60) % 5 == 0)
    np.testing.assert_array_equal(soft(Y, few.dropna(), u=U), soft(Y, few, u=U))
    system = fastkf.LinearSystem(0.5, [[1], [1]], 1, 1, B=1)
    np.testing.assert_array_equal(*(fastkf.kalman_filter(system, Y, u=u) for u in (U, U[::-1])))


def test_row_numbers_go_by_position_only_if_they_share_none():
    expected, plain = soft(Y.values, X.values, u=U.values), X.reset_index(drop=True)
    for y in (Y, Y.set_axis(range(60, 120)), Y.values):
        np.testing.assert_array_equal(soft(y, plain, u=U.values), expected)
    y = Y.reset_index(drop=True)
    padded = np.r_[np.full(9, np.nan), X[9:]]
    np.testing.assert_array_equal(soft(y, plain[9:], u=U.values), soft(y, padded, u=U.values))


@pytest.mark.parametrize(
    ("y", "x", "named"),
    [
        (Y, X.shift(2, "h"), "Row 0 of states has the label 2024-01-01 02:00"),
        (Y, X.set_axis(X.index.astype(str)), "label '2024-01-01 00:00:00', but .* Timestamp"),
        (Y, X.tz_localize("UTC"), r"label 2024-01-01 00:00:00\+00:00"),
        (Y, X.set_axis([*Y.index[:9], *Y.index[8:-1]]), "Row 9 of states"),
        (Y.reset_index(drop=True), X.reset_index(drop=True)[::-1], "label 59"),
        (Y.set_axis(range(1, 61)), X.reset_index(drop=True), "label 0, but that of y has 1"),
        (Y.values, X[::-1], "Row 0 of u has the label 2024-01-01 00:00"),
    ],
)
def test_indexes_that_cannot_be_aligned_are_refused(y, x, named):
    with pytest.raises(ValueError, match=named):
        soft(y, x, u=U)


@pytest.mark.parametrize(
    ("call", "named"),
    [
        (lambda f: f.run(Y.set_axis(["x", "y"], axis=1), u=U), "it had \\['a', 'b'\\]"),
        (lambda f: f.update({"x": 1, "y": 2}, u=0), "it had"),
        (lambda f: f.run(Y.assign(c=0), u=U), "shape"),
        (lambda f: f.run(Y, u=U.to_frame("new").values[:5]), "5 rows"),
        (lambda f: f.run(Y, X.to_frame("new").assign(more=0), u=U.to_frame("u")), "states=n"),
        (lambda f: f.run([[1, 2], None, [3, 4]], u=[0] * 3), "Row 1 of y is None"),
        (lambda f: f.run([[1, 2], [3]], u=[0] * 2), "Row 1 of y has length 1"),
        (lambda f: f.run(pd.Series([[1, 2], None]), u=[0] * 2), "Row 1 of y is None"),
        (lambda f: f.run(Y * 1j, u=U), "complex"),
        (lambda f: f.run([[None, np.complex128(1j)]], u=[0]), "complex"),
        (lambda f: f.run(Y.values.T, u=U), "transpose"),
    ],
)
def test_a_refused_call_names_its_cause_and_leaves_the_filter_as_it_was(call, named):
    learner = OnlineFilter(2, lags=2, inputs=1)
    learner.run(Y, u=U)
    before = pickle.dumps(learner)
    with pytest.raises(ValueError, match=named):
        call(learner)
    assert pickle.dumps(learner) == before


def test_other_libraries_containers_are_read_too():
    expected, swapped = OnlineFilter(2).run(Y), Y[["b", "a"]][30:].reset_index(drop=True)
    tuples = list(swapped.itertuples(index=False))
    for later in (xarray.DataArray(Y[30:]), pyarrow.Table.from_pandas(swapped), tuples):
        (learner := OnlineFilter(2)).run(Y[:30])
        np.testing.assert_array_equal(learner.run(later), expected[30:])


def test_slices_of_one_series_and_numbered_columns_go_by_position():
    named, learner = X.set_axis(X.index.astype(str)), OnlineFilter(1)
    for t in range(30):
        learner.update(named.iloc[t : t + 1])
    np.testing.assert_array_equal(learner.run(X[30:]), OnlineFilter(1).run(X)[30:])
    learner = OnlineFilter(2)
    learner.run(Y[:30])
    np.testing.assert_array_equal(
        learner.run(pd.DataFrame(Y.values[30:])), OnlineFilter(2).run(Y)[30:]
    )


@pytest.mark.parametrize(
    ("key", "keys", "time", "times"),
    [
        ("unique_id", "abc", "ds", np.arange(1, 201)),
        ("unique_id", "abc", "ds", np.arange(200, 0, -1)),
        ("unique_id", "abc", "ds", np.arange(1, 90) ** 2),
        ("id", "abc", "d", [f"d_{day}" for day in range(5000)]),
        ("unique_id", "abc", "ds", [f"2021-W{week:02}" for week in range(1, 53)]),
        ("unit_number", [1, 2, 3], "cycles run", np.arange(1, 4097)),
        ("Store", [7, 8, 9], "hour", np.arange(24)),
        ("fruit", ["pear", "plum", "fig"], "date", pd.date_range("2020", periods=5000)),
    ],
)
@pytest.mark.parametrize("numbered", [False, True])
def test_series_that_follow_each_other_are_refused(key, keys, time, times, numbered):
    rows = len(times)
    table = {key: np.repeat(list(keys), rows), time: np.tile(times, 3), "y": RNG.random(3 * rows)}
    pd.DataFrame(table).to_csv("a.csv", index=numbered)
    with pytest.raises(ValueError, match=f"Line {rows + 2:,} has another '{key}'"):
        read("a.csv", ["y"])
    assert len(read("a.csv", ["y"], time=["none"])[0]) == 3 * rows


def test_a_key_that_changes_while_time_goes_on_is_no_second_series():
    times = pd.date_range("2024-10-26", periods=300, freq="10min", tz="Europe/Paris")
    table = {"time": times.strftime("%Y-%m-%d %H:%M"), "zone": times.strftime("%Z")}
    table |= {"batch_id": np.arange(300) // 50, "count": np.arange(300) % 50, "y": RNG.random(300)}
    pd.DataFrame(table).to_csv("a.csv", index=False)
    assert len(read("a.csv", ["y"])[0]) == 300


@pytest.mark.parametrize("length", [150, 5000])
def test_a_clock_that_restarts_while_another_column_counts_on(length, notices):
    t, volts = np.arange(3 * length), RNG.random(3 * length).round(4)
    table = pd.DataFrame({"Data_Point": t + 1, "Step_Time(s)": 10 * (t % length), "V": volts})
    table = table.assign(
        Step_Index=t // length, **{"Step Type": np.repeat(["CC", "Rest", "CV"], length)}
    )
    table.to_csv("a.csv", index=False)
    np.testing.assert_array_equal(read("a.csv", ["V"])[0][:, 0], volts)
    assert f"starts again, first at line {length + 2:,}" in notices.text
    assert "'Data_Point' counts on" in notices.text
    table.drop(columns="Data_Point").to_csv("a.csv")  # row numbers say nothing of the order
    with pytest.raises(ValueError, match="out of order"):
        read("a.csv", ["V"])


def test_of_two_timers_the_one_that_runs_on_is_the_time():
    table = {"Step_Time(s)": np.arange(300) % 70, "Test_Time(s)": np.arange(300)}
    pd.DataFrame(table | {"V": RNG.random(300)}).to_csv("a.csv", index=False)
    assert read("a.csv", ["V"])[1][-1][-1] == "299"


NETCDF = {  # the values, the attributes, and which are missing
    "range": (np.float32([1, -88, 60, 61]), {"valid_range": np.float32([-40, 60])}, [1, 3]),
    "least": (np.float64([1, -88, 0, 61]), {"valid_min": 0.0}, [1]),
    "packed": (np.int16([1, 101, 5, 7]), {"valid_max": np.int16(100), "scale_factor": 1.0}, [1]),
    "unpacked": (np.int16([1, 101, 5, 7]), {"valid_range": np.float32([1.5, 2.5])}, []),
    "floats": (
        np.int16([1, 900, 5, 7]),
        {"valid_range": np.float32([-125.5, 160.5]), "scale_factor": np.float64(0.125)},
        [],
    ),
    "text": (np.float32([1, 2, 3, 4]), {"valid_range": "0, 50"}, []),
    "unwritten": (np.int32([1, 2, -2147483647, 4]), {}, [2]),
    "stated": (np.int16([1, -32767, -1, 4]), {"_FillValue": np.int16(-1)}, [2]),
}


@pytest.mark.parametrize("name", NETCDF)
def test_netcdf_knows_its_valid_range_and_its_default_fill(name):
    values, attributes, missing = NETCDF[name]
    with scipy.io.netcdf_file("3.nc", "w") as old, h5py.File("4.nc", "w") as new:
        old.createDimension("n", 4)
        (variable := old.createVariable("y", values.dtype, ["n"]))[:] = values
        for key, value in attributes.items():
            setattr(variable, key, value)
        new.attrs["_NCProperties"] = "version=2"
        new.create_dataset("y", data=values).attrs.update(attributes)
    expected = np.where(np.isin(range(4), missing), np.nan, values)
    expected *= attributes.get("scale_factor", 1)
    for path in ("3.nc", "4.nc"):
        np.testing.assert_array_equal(read(path, ["y"])[0][:, 0], expected)


@pytest.mark.parametrize("origin", ["22:00:02 0:00", "22:00:02", "23:00:02 +01:00", "22:00:02Z"])
def test_netcdf_time_keeps_the_time_of_day_of_its_origin(origin):
    time = ("time", [0.0, 1.5], {"units": f"minutes since 2019-01-01 {origin}"})
    xarray.Dataset({"y": ("time", [1, 2])}, {"time": time}).to_netcdf("a.nc", engine="scipy")
    assert read("a.nc", ["y"])[1] == [["2019-01-01T22:00:02", "2019-01-01T22:01:32"]]


def test_plain_hdf5_has_no_default_fill():
    with h5py.File("a.h5", "w") as file:
        file["y"] = np.uint16([1, 65535, 3])
    np.testing.assert_array_equal(read("a.h5", ["y"])[0][:, 0], [1, 65535, 3])


@pytest.mark.parametrize(
    ("span", "first"),
    [
        ("M", "2000-01"),
        ("Q", "2000Q1"),
        ("Y", "2000"),
        ("W", "1999-12-27"),
        ("h", "2000-01-01 00:00"),
    ],
)
def test_periods_in_parquet_are_dates(span, first):
    Y.set_axis(pd.period_range("2000-01", periods=60, freq=span))[::-1].to_parquet("a.parquet")
    values, (time,) = read("a.parquet", ["a", "b"])
    np.testing.assert_array_equal(values, Y)
    assert time[0] == first


@pytest.mark.parametrize("kind", ["f8", "i2"])
def test_rows_of_a_virtual_dataset_that_no_source_covers_are_missing(kind, notices):
    with h5py.File("part.h5", "w") as file:
        file["y"] = np.arange(3000, dtype=kind)
    layout, expected = h5py.VirtualLayout((9000, 2), kind), np.full((9000, 2), np.nan)
    for index in (np.s_[:3000, 0], np.s_[6000:, 0], np.s_[1::3, 1]):
        layout[index], expected[index] = h5py.VirtualSource("part.h5", "y", (3000,)), range(3000)
    with h5py.File("a.h5", "w") as file:
        file.create_virtual_dataset("y", layout)
    np.testing.assert_array_equal(read("a.h5", ["y"])[0], expected)
    assert notices.text.count("No source covers") == 1
    layout = h5py.VirtualLayout((9000, 2), kind)
    layout[:] = h5py.VirtualSource("a.h5", "y", (9000, 2))
    with h5py.File("outer.h5", "w") as file:
        file.create_virtual_dataset("y", layout)
    with pytest.raises(ValueError, match="its sources do not cover"):
        read("outer.h5", ["y"])


def test_formulas_with_no_stored_result_are_missing(notices):
    book, expected = openpyxl.Workbook(), np.where(np.arange(30) % 3 == 2, np.nan, np.arange(30.0))
    for value in ("y", *expected):
        book.active.append([value if value == value else "=A2+1"])
    book.active["A40"].number_format = "0.0"  # which is merely empty
    book.save("a.xlsx")
    np.testing.assert_array_equal(read("a.xlsx", ["y"])[0][:, 0], expected)
    assert "no stored result: 10, the first in cell A4" in notices.text


@pytest.mark.parametrize(("marker", "value"), [("−200", -200), ("-1,234.5", -1234.5), ("9,5", 9.5)])
def test_a_marker_is_read_as_any_number_is(marker, value):
    Path("a.csv").write_text(f"y\n1.5\n{value}\n2.5\n")
    np.save("a.npy", [1.5, value, 2.5])
    for path in ("a.csv", "a.npy"):
        np.testing.assert_array_equal(
            read(path, ["0"], missing=[marker])[0].T, [[1.5, np.nan, 2.5]]
        )


def test_arrays_that_are_turned_or_complex_are_named(notices):
    np.save("a.npy", Y.values.T)
    read("a.npy", ["0"])
    assert "2 rows and 60 columns" in notices.text
    for array, named in ((np.zeros((2, 9000)), "transpose"), (Y.values * 1j, "complex")):
        np.save("a.npy", array)
        with pytest.raises(ValueError, match=named):
            read("a.npy", ["0"])


def test_the_predictions_are_named_after_the_data(cli):
    Path("logs").mkdir()
    Y.to_csv("logs/plant.csv.gz")
    cli("filter", "logs/plant.csv.gz", "--outputs", "a")
    assert len(pd.read_csv("plant-predictions.csv")) == 60
    Y.to_csv("log.001")
    cli("filter", "log.001", "--outputs", "a")
    assert Path("log.001-predictions.csv").exists()
