"""Files as instruments and other programs save them, against those programs' own readers."""

import datetime
import decimal
import logging
import sys
from pathlib import Path

import h5py
import numpy as np
import pandas as pd
import pytest
import scipy.io
import xarray as xr

from fastkf.common.errors import InputError
from helpers_tables import read

ROWS = 40
Y = (np.random.default_rng(0).normal(size=(ROWS, 2)).cumsum(axis=0) + 20).round(3)
TIMES = pd.date_range("2024-03-01", periods=ROWS, freq="h", name="when")
FRAME = pd.DataFrame(Y, TIMES, ["a", "b"])


def lines(top, form):
    return top + "".join(
        form.format(n=n + 1, t=t, a=a, b=b) + "\n" for n, (t, a, b) in enumerate(FRAME.itertuples())
    )


LVM = (
    "LabVIEW Measurement\t\nWriter_Version\t2\nDate\t2024/03/01\nTime\t10:00:00.5\n"
    "***End_of_Header***\t\n\t\nChannels\t2\t\t\nSamples\t40\t40\t\nDate\t2024/03/01\t2024/03/01\t\n"
    "Y_Unit_Label\tVolts\tAmps\t\nX_Dimension\tTime\tTime\t\nX0\t0.0\t0.0\t\nDelta_X\t1\t1\t\n"
    "***End_of_Header***\t\t\t\nX_Value\ta\tb\tComment\n"
)
TOA5 = (
    '"TOA5","site","CR1000","1"\n"TIMESTAMP","RECORD","a","b"\n'
    '"TS","RN","1/s","m"\n"","","Avg","Smp"\n'
)
TEXTS = {  # the text, and the number of column a
    "labview": (lines(LVM, "{n}\t{a}\t{b}").replace("\n2\t", "\tstart\n2\t"), 1),
    "labview without times": (lines(LVM, "\t{a}\t{b}"), 1),
    "campbell": (lines(TOA5, '"{t}",{n},{a},{b}'), 2),
    "usgs": (
        lines("# site\n" * 500 + "agency\tdatetime\ta\tb\n5s\t20d\t14n\t14n\n", "X\t{t}\t{a}\t{b}"),
        2,
    ),
    "ndbc": (
        lines("#YY MM DD hh mm a b\n#yr mo dy hr mn m/s sec\n", "{t:%Y %m %d %H %M} {a} {b}"),
        5,
    ),
    "r": (lines('"a" "b"\n', '"{n}" {a} {b}'), 1),
    "r with commas": (lines('"date","a","b"\n', '"{n}","{t}",{a},{b}'), 2),
    "r without quotes": (lines("t\ta\tb\n", "{n}\t{n}\t{a}\t{b}"), 2),
    "r's zoo": (lines("a,b\n", "{t},{a},{b}"), 1),
    "one name for date and time": (lines("timestamp a b\n", "{t} {a} {b}"), 2),
    "pandas' two headers": (lines("tag,a,b\nunit,m,kg\ntime,,\n", "{t},{a},{b}"), 1),
    "remarks": (lines("time,a,b,Remarks\n", "{t},{a},{b},checked"), 1),
    "two remarks": (lines("time;a;b;who;why\n", "{t};{a};{b};x;y").replace(".", ","), 1),
    "settings above": (lines("Site,North,\nGain,5,\nx,a,b\n(s),(m),(kg)\n", "{n},{a},{b}"), 1),
    "words for units": (lines("Time,a,b\ns,litres,metres\n", "{n},{a},{b}"), 1),
    "numbers for names": (lines("date,101,a,b\n", "{t},{n},{a},{b}"), 2),
    "a rare last field": (
        lines("time,a,b,lab\n", "{t},{a},{b}").replace("\n2024-03-02 05", ",7\n2024-03-02 05"),
        1,
    ),
    "narrow dates": (lines("time,a,b\n", "########,{a},{b}"), 1),
}


@pytest.fixture(autouse=True)
def _small_chunks(monkeypatch, caplog):
    for module in ("text", "arrays", "parquet"):
        monkeypatch.setattr(f"fastkf.files.{module}.CHUNK_ROWS", 16)
    caplog.set_level(logging.INFO, "fastkf")


@pytest.mark.parametrize("name", TEXTS)
def test_by_number_is_the_same_as_by_name(name):
    text, k = TEXTS[name]
    Path("data").write_text(text)
    values, time = read("data", ["a", "b"])
    np.testing.assert_array_equal(values, Y)
    values, again = read("data", [str(k), str(k + 1)])
    np.testing.assert_array_equal(values, Y)
    assert again == time


def test_one_column_from_r_is_not_a_decimal_comma():
    for form in ('"{0}",{1}', "{0},{1}", '"{0}" {1}'):
        Path("data").write_text("y\n" + "\n".join(form.format(k, 400 - k) for k in range(1, 13)))
        assert read("data", ["y"])[0].ravel().tolist() == list(range(399, 387, -1))


@pytest.mark.parametrize("names", [["a", "b"], ["1", "2"]])
@pytest.mark.parametrize("word", ["#DIV/0!", "Bad"])
@pytest.mark.parametrize("first", ["{t}", "{n}"])
def test_bad_first_rows_are_not_dropped(names, word, first):
    rows = lines("", first + ",{a},{b}").splitlines()
    rows[:10] = [f"{row.split(',')[0]},{word},{word}" for row in rows[:10]]
    Path("data").write_text("\n".join(["time,a,b", *rows]))
    if word == "Bad":
        with pytest.raises(InputError, match="Line 2 has 'Bad'"):
            read("data", names)
    values, _ = read("data", names, missing=["Bad"])
    np.testing.assert_array_equal(values, np.where(np.arange(ROWS)[:, None] < 10, np.nan, Y))


@pytest.mark.parametrize(
    "text",
    [
        lines("time,a\n", "{t},{n},5"),  # a decimal comma
        lines("time,a\n", "{t},{a},ok"),
        lines("t,Temp, inlet,a\n", "{n},{a},{b}"),
        lines("t flow rate a\n", "{n} {a} {b}"),
    ],
)
def test_rows_that_might_be_under_the_wrong_names_are_refused(text):
    Path("data").write_text(text)
    with pytest.raises(InputError, match="Line 2 has 3 fields"):
        read("data", ["a"])


@pytest.mark.parametrize("names", [["Flow", "in", "b"], ["flow,in", "b"]])
def test_a_name_may_hold_a_comma(names):
    FRAME.rename(columns={"a": "Flow, in"}).to_csv("data")
    np.testing.assert_array_equal(read("data", names)[0], Y)


def to_hdf5(frame, path):
    with h5py.File(path, "w", userblock_size=1024) as file:
        file["other/time"] = np.arange(ROWS)
        file["raw"] = frame["a"]
        file.update({"run/a": h5py.SoftLink("/raw"), "run/b": frame["b"], "run/loop": file})
        file["run/time"] = (frame.index - TIMES[0]).total_seconds()


def to_npy(frame, path):
    with open(path, "wb") as file:
        np.save(file, frame.to_records().view(np.ndarray))


def to_matlab(frame, path):
    with h5py.File(path, "w", userblock_size=512) as file:
        for name, column in {"t": frame.index.to_julian_date(), **frame}.items():
            file[name] = [column]
            file[name].attrs["MATLAB_class"] = np.bytes_("double")
    with open(path, "r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file")


WRITERS = {
    "gzip": lambda frame, path: frame.to_csv(path, compression="gzip"),
    "xlsx": lambda frame, path: frame.to_excel(path, startrow=2, startcol=1),
    "parquet": lambda frame, path: frame.to_parquet(path, row_group_size=7),
    "zoned": lambda frame, path: frame.tz_localize("Asia/Tokyo").rename_axis(None).to_parquet(path),
    "periods": lambda frame, path: frame.to_period("h").to_parquet(path),
    "durations": lambda frame, path: frame.set_axis(frame.index - TIMES[0]).to_parquet(path),
    "netcdf-4": lambda frame, path: frame.to_xarray().to_netcdf(path, engine="h5netcdf"),
    "netcdf-3": lambda frame, path: frame.to_xarray().to_netcdf(path, engine="scipy"),
    "stations": lambda frame, path: (
        frame.to_xarray().expand_dims(["x", "y"]).to_netcdf(path, engine="h5netcdf")
    ),
    "hdf5": to_hdf5,
    "npy": to_npy,
    "matlab 7.3": to_matlab,
    "matlab 7": lambda frame, path: scipy.io.savemat(
        path, {"t": frame.index.to_julian_date(), **frame}, appendmat=False
    ),
}


@pytest.mark.parametrize("name", WRITERS)
def test_every_format_is_read_oldest_first(name):
    names, times = ["run/a", "run/b"] if name == "hdf5" else ["a", "b"], []
    for way in (1, -1):
        WRITERS[name](FRAME[::way], "data.xlsx")  # the name says nothing
        values, time = read("data.xlsx", names)
        np.testing.assert_array_equal(values, Y)
        times.append(time)
    assert times[0] == times[1] and len(times[0]) == 1
    WRITERS[name](FRAME.iloc[np.r_[20:ROWS, :20]], "data.xlsx")
    with pytest.raises(InputError, match="out of order"):
        read("data.xlsx", names)


@pytest.mark.parametrize("engine", ["h5netcdf", "scipy"])
@pytest.mark.parametrize(
    ("stored", "attributes"),
    [
        ("i2", {"scale_factor": 0.01, "add_offset": 280.0, "_FillValue": np.int16(-7)}),
        ("i2", {"scale_factor": np.float32(0.1), "missing_value": np.int16(-7)}),
        ("i1", {"_Unsigned": "true", "add_offset": 0.5, "_FillValue": np.int8(-7)}),
        ("f4", {"_FillValue": np.float32(-7)}),
        ("f8", {"missing_value": [-7.0, 3.0]}),
    ],
)
@pytest.mark.filterwarnings("ignore:variable 'y' has multiple fill")
def test_netcdf_is_read_as_xarray_reads_it(engine, stored, attributes):
    time = ("z", np.arange(ROWS) / 4, {"units": "days since 2000-1-1 06:00:00 -6:00"})
    y = (("x", "z"), np.arange(-ROWS, ROWS).reshape(2, ROWS).astype(stored), attributes)
    unfilled = {"y": {"_FillValue": None}} if "missing_value" in attributes else {}
    xr.Dataset({"y": y}, {"z": time}).to_netcdf("data.nc", engine=engine, encoding=unfilled)
    expected = xr.load_dataset("data.nc", engine=engine)
    values, (times,) = read("data.nc", ["y"])
    assert np.isnan(values).any()
    np.testing.assert_array_equal(values, expected["y"].T)
    np.testing.assert_array_equal(np.array(times, "M8[ns]"), expected["z"])


def test_virtual_datasets_links_and_filters():
    Path("logs").mkdir()
    layout = h5py.VirtualLayout(Y.shape, float)
    for k in range(2):
        with h5py.File(f"logs/{k}.h5", "w") as file:
            file["y"] = Y[:, k]
        layout[:, k] = h5py.VirtualSource(f"{k}.h5", "y", (ROWS,))
    with h5py.File("logs/all.h5", "w") as file:
        file.create_virtual_dataset("y", layout)
        file["linked"] = h5py.ExternalLink("1.h5", "y")
        packed = file.create_dataset(
            "z", (4,), "f8", chunks=(4,), compression=399, allow_unknown_filter=True
        )
        packed.id.write_direct_chunk((0,), bytes(9))
    np.testing.assert_array_equal(read("logs/all.h5", ["y", "linked"])[0], Y[:, [0, 1, 1]])
    Path("logs/1.h5").unlink()
    for name, cause in {
        "y": "1.h5, which is missing",
        "linked": "link to 1.h5",
        "z": "filter 399",
    }.items():
        with pytest.raises(InputError, match=cause):
            read("logs/all.h5", [name])


def test_a_workbook_has_sheets_and_cells_of_several_types():
    a = [1.234, 567, "2,5", "#DIV/0!", True, None]
    clock = [datetime.time(k) for k in range(6)]
    with pd.ExcelWriter("data.xlsx") as book:
        pd.DataFrame({"About": ["this plant"]}).to_excel(book, sheet_name="Notes", index=False)
        pd.DataFrame({"Time": clock, "a": a})[::-1].to_excel(book, sheet_name="May", index=False)
        FRAME.to_excel(book, sheet_name="June")
    for name in ("a", "1"):
        np.testing.assert_array_equal(
            read("data.xlsx", [name])[0].T, [[1.234, 567, 2.5, np.nan, 1, np.nan]]
        )
    np.testing.assert_array_equal(read("data.xlsx", ["a", "b"], sheet="june")[0], Y)
    with pytest.raises(InputError, match="sheets are Notes, May, June"):
        read("data.xlsx", ["a"], sheet="July")


def test_parquet_columns_of_several_types():
    columns = {
        "count": pd.array([1, None, -999], "Int64"),
        "exact": [decimal.Decimal("1.5"), None, decimal.Decimal(2)],
        "on": [True, None, False],
        "text": pd.Categorical(["1.5", "NA", "-999"]),
    }
    pd.DataFrame({**columns, "list": [[1], [], [2]]}).to_parquet("data")
    expected = [[1, 1.5, 1, 1.5], [np.nan] * 4, [np.nan, 2, 0, np.nan]]
    np.testing.assert_array_equal(read("data", list(columns), missing=["-999"])[0], expected)


@pytest.mark.parametrize("name", ["xlsx", "parquet", "netcdf-4", "netcdf-3", "matlab 7"])
def test_a_file_cut_short_is_refused(name):
    WRITERS[name](FRAME, path := Path("data.xlsx"))
    path.write_bytes(path.read_bytes()[:-200])
    with pytest.raises(InputError, match="damaged"):
        read(path, ["a"])


@pytest.mark.parametrize(
    ("name", "module"),
    [("xlsx", "openpyxl"), ("parquet", "pyarrow.parquet"), ("netcdf-3", "netCDF4")],
)
def test_a_missing_extra_is_named(name, module, monkeypatch):
    WRITERS[name](FRAME, "data.xlsx")
    monkeypatch.setitem(sys.modules, module, None)
    with pytest.raises(InputError, match=r"fastkf\[tables\]"):
        read("data.xlsx", ["a"])
