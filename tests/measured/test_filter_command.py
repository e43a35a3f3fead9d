"""`fastkf filter`, and tables as people save them."""

import errno
import gzip
import json
import os
import re
import subprocess
import sys
from pathlib import Path

import h5py
import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure

from fastkf import OnlineFilter
from fastkf.cli.filter.scorecard import Scorecard
from fastkf.cli.filter.suspects import Extremes
from fastkf.files import open_series
from fastkf.files.columns import Request
from fastkf_analysis.figures import drawing
from helpers import files, peak_memory

VALUES = np.random.default_rng(0).normal(size=(60, 3)).cumsum(axis=0).round(4)
VALUES[[0, 7], 2] = np.nan
TIMES = [f"2024-03-{1 + k // 24:02} {k % 24:02}:00" for k in range(60)]
NAMES = ["flow", "Temp °C", "level"]
CLEAN = pd.DataFrame(VALUES, pd.Index(TIMES, name="date"), NAMES).to_csv(lineterminator="\n")
GERMAN = CLEAN.replace(",", ";").replace(".", ",")


def quoted(text, separator=","):
    return "".join(
        ",".join(f'"{cell}"' for cell in line.split(separator)) + "\n" for line in text.splitlines()
    )


def after_header(line):
    return CLEAN.replace("\n", f"\n{line}\n", 1)


SAVED = {
    "clean": CLEAN,
    "byte-order mark": CLEAN.encode("utf-8-sig"),
    "utf-16": CLEAN.replace(",", "\t").encode("utf-16"),
    "a power cut": after_header("\0" * 9) + "\0" * 500,
    "no-break spaces": CLEAN.replace(",", ",\xa0"),
    "windows": GERMAN.replace("\n", "\r\n").encode("cp1252"),
    "old mac": CLEAN.replace("\n", "\r"),
    "gzip": gzip.compress(CLEAN.encode()),
    "bars": CLEAN.replace(",", " | "),
    "spaces after commas": CLEAN.replace(",", ", "),
    "quoted": quoted(CLEAN),
    "quoted decimal commas": quoted(GERMAN, ";"),
    "upper case": CLEAN.upper(),
    "title": "Plant 3: flow, 2024\n\n" + CLEAN,
    "padded title": "flow;;;\n;;;\n" + GERMAN,
    "excel's hint": "sep=;\n" + GERMAN,
    "comments": "# by hand\n# " + after_header("# warm-up"),
    "units": after_header(",l/s,°C,m"),
    "four header rows": after_header("Stamp,In,Room A,Tank\nUTC,l/s,°C,m\n,Avg,Avg,Smp"),
    "heights": after_header("height,2,10,2"),
    "no units": after_header("-,-,-,-"),
    "empty rows": after_header("\n,,,\n  ") + "\n\n,,,",
    "stray separators": GERMAN.replace("\n", ";;,,\n") + ";;;;;,,\n",
    "words for missing": CLEAN.replace(",\n", ",N/A\n"),
    "a marker for missing": GERMAN.replace(";\n", ";-200,0\n"),
    "real minus signs": CLEAN.replace(",-", ",−"),
    "no last line end": CLEAN.rstrip(),
}


def load(content, names=NAMES, **options):
    Path("data").write_bytes(content if isinstance(content, bytes) else content.encode())
    with open_series(Path("data"), Request(names, **options)) as series:
        chunks = list(series.chunks)
    return np.vstack([chunk.values for chunk in chunks]), chunks[0].time


@pytest.mark.parametrize("way", SAVED)
def test_every_way_of_saving_gives_the_clean_table(way):
    values, time = load(SAVED[way], missing=["-200"])
    np.testing.assert_array_equal(values, VALUES)
    assert time == [TIMES]


@pytest.mark.parametrize("top", ["", "Run 7\n", "# a b c\n", "a b c\n"])
@pytest.mark.parametrize("mark", ".,")
def test_columns_are_chosen_by_number(top, mark):
    text = top + "".join(f"  {a:9.4f} \t{b:9.4f} {c}\n" for a, b, c in VALUES).replace(".", mark)
    np.testing.assert_array_equal(load(text, ["2", "0"])[0], VALUES[:, [2, 0]])


@pytest.mark.parametrize("index", [False, True])
def test_pandas_numbered_header_is_not_data(index):
    np.testing.assert_array_equal(
        load(pd.DataFrame(VALUES).to_csv(index=index), ["1", "2"])[0], VALUES[:, 1:]
    )


def test_single_columns_and_thousands():
    assert load("y\n1,5\n2,25\n", ["y"])[0].ravel().tolist() == [1.5, 2.25]
    assert load("a;y\n1;1.234,5\n2;2.000\n", ["y"])[0].ravel().tolist() == [1234.5, 2000]
    assert load('y\n"1,234"\n987\n', ["y"], decimal=".")[0].ravel().tolist() == [1234, 987]


@pytest.mark.parametrize(
    ("content", "named"),
    [
        ("", "empty"),
        (CLEAN.splitlines()[0], "no rows"),
        (CLEAN.replace("flow", "flows"), "nearest is 'flows'"),
        (CLEAN.replace("Temp °C", "flow"), "both named 'flow'"),
        (CLEAN.replace(".", ","), "Line 2 has 6 fields"),
        (CLEAN + "2024-03-09,1.5", "Line 62 has 2 fields"),
        (CLEAN + "2024-03-09,oops,1,1", "Line 62 has 'oops' in column 'flow'"),
        (CLEAN + "2024-03-09,1\x002,1,1", "Line 62 holds a NUL"),
        (CLEAN + "2024-03-09,1.\xa02,1,1", "'1.\\xa02'"),
        (CLEAN.upper().replace("°", "").encode("utf-16-le"), "UTF-16 with no byte-order mark"),
        (CLEAN + "Total,9,9,9", "row of totals"),
        (CLEAN + "2024-03-09,inf,1,1", "not a finite number"),
        (GERMAN + "2024-03-09;1.5;1;1", "decimal mark"),
        ('flow,level\n"1,234",1\n987,2\n', "--decimal"),
        ('flow,level,note\n1,2,"open\n3,4,x\n5,6,x\n', "quote is left open"),
        ("flow,level\n1,\n2,\n", "'level' has no values"),
        (gzip.compress(CLEAN.encode())[:-30], "cut short"),
        (b"PK\x03\x04 and so on", "spreadsheet"),
        (bytes(range(256)), "not text"),
        ("x" * 2**21, "limit"),
    ],
    ids=lambda value: str(value)[:16],
)
def test_what_cannot_be_read_is_refused_with_the_cause(content, named, refused):
    Path("data").write_bytes(content if isinstance(content, bytes) else content.encode())
    Path("out.csv").write_text("row,flow_predicted\n0,1.5\n")
    assert named in refused("filter", "data", "--outputs", "flow,level", "-o", "out.csv")


def test_predictions_summary_and_plot(cli, refused, monkeypatch):
    monkeypatch.setattr("fastkf.files.text.CHUNK_ROWS", 7)
    Path("data.csv").write_text(CLEAN.replace("flow", "=$x_$").replace(TIMES[5], "=cmd()"))
    arguments = ("filter", "data.csv", "--outputs", "=$x_$,LEVEL", "--lags", 3)
    assert "predicted" in cli(*arguments, "-o", "out.csv")
    found, y = pd.read_csv("out.csv", converters={1: float, 2: float}), VALUES[:, [0, 2]]
    assert list(found) == ["date", "'=$x_$_predicted", "level_predicted"]
    assert found["date"][4:6].tolist() == [TIMES[4], "'=cmd()"]
    np.testing.assert_array_equal(found.iloc[:, 1:], predicted := OnlineFilter(2, lags=3).run(y))
    half = json.loads(Path("out-summary.json").read_text())["second_half"]
    ratio = ((predicted - y)[30:] ** 2).sum(axis=0) / (np.diff(y, axis=0)[29:] ** 2).sum(axis=0)
    np.testing.assert_allclose(half["squared_error_ratio"], ratio)
    assert Path("out-plot.png").read_bytes().startswith(b"\x89PNG")
    assert "overwrite the data" in refused(*arguments, "-o", "data.csv")
    assert "chosen twice" in refused(*arguments, "--states", "level", "-o", "out.csv")
    assert "give --current" in refused(*arguments, "--set", "current=False", "-o", "out.csv")
    assert "--states" in refused(*arguments, "--current", "-o", "out.csv")


def test_a_soft_sensor_learns_from_one_label_a_period(cli):
    rng = np.random.default_rng(0)
    y = rng.normal(size=(9600, 2))
    x = y @ [1, -2] + 10
    np.save("data.npy", np.column_stack([y, np.where(rng.random(9600) < 0.3, -200, x)]))
    options = ("--states", 2, "--current", "--period", 24, "--missing", -200, "--lags", 2)
    labels = re.search(
        r"^2 +(\d+)", cli("filter", "data.npy", "--outputs", "0,1", *options, "-o", "o.csv"), re.M
    )
    assert 380 < int(labels[1]) <= 400
    np.testing.assert_allclose(pd.read_csv("o.csv")["2_filtered"][4800:], x[4800:], atol=0.1)


def test_npy_and_hdf5():
    np.save("plain.npy", np.asfortranarray(VALUES))
    np.save("fields.npy", np.rec.fromarrays(VALUES.T, names="a,b,c"))
    with h5py.File("data.h5", "w") as file:
        file.update(
            {"plant/y": VALUES[:, :2], "level": VALUES[:, 2], "time": np.arange(60), "A": np.eye(2)}
        )
    for path, names in {
        "plain.npy": "012",
        "fields.npy": "abc",
        "data.h5": ["/plant/y", "level"],
    }.items():
        with open_series(Path(path), Request(names)) as series:
            np.testing.assert_array_equal(next(series.chunks).values, VALUES)
    assert series.time_names == ["time"]


def outputs(stem="out"):
    return [Path(stem + end) for end in (".csv", "-summary.json", "-plot.png")]


@pytest.fixture
def small(monkeypatch):
    """The arguments of a quick run, with a figure that is quick to draw."""
    monkeypatch.setitem(drawing._STYLE, "savefig.dpi", 20)
    Path("data.csv").write_text(CLEAN)
    return "filter", "data.csv", "--outputs", "flow,level", "--lags", 3, "-o", "out.csv"


def test_newest_first_gives_the_same_files(cli, small, monkeypatch):
    monkeypatch.setattr("fastkf.files.text.CHUNK_ROWS", 7)
    cli(*small)
    before = outputs()[0].read_bytes(), json.loads(outputs()[1].read_text())["second_half"]
    top, *rows = CLEAN.splitlines()
    Path("data.csv").write_text("\n".join([top, *rows[::-1]]))
    assert "newest row comes first" in cli(*small)
    assert before == (
        outputs()[0].read_bytes(),
        json.loads(outputs()[1].read_text())["second_half"],
    )


def test_only_its_own_output_is_replaced(cli, refused, small):
    cli(*small)
    theirs = b"time,flow,flow_predicted\n0,1,2\n", b'{"rows": 3}', b"\x89PNG Matplotlib"
    for path, content in zip(outputs(), theirs, strict=True):
        own = path.read_bytes()
        path.write_bytes(content)
        assert re.search(f"{path} exists.* --overwrite", refused(*small))
        path.write_bytes(own)
    outputs()[0].write_bytes(b"\x89HDF\r\n\x1a\n\0")
    assert "--overwrite" in refused(*small)
    cli(*small, "--overwrite")
    assert outputs()[0].read_text().startswith("date,flow_predicted")
    assert "overwrite the data" in refused(*small, "-o", "data.csv", "--overwrite")


@pytest.mark.renders
def test_the_output_of_version_1_0_is_its_own(cli, small):
    outputs()[0].write_text("site,x_filtered\nA,0.0\n")
    keys = dict.fromkeys(["rows", "labels_used", "all", "second_half"])
    outputs()[1].write_text(json.dumps({"kind": "filtered", "columns": ["x"], **keys}))
    Figure(figsize=(7.4, 0.1)).savefig(outputs()[2], dpi=200)
    cli(*small)
    assert outputs()[0].read_text().startswith("date,flow_predicted")


@pytest.mark.parametrize("step", ["fastkf.cli.filter.report.draw", "os.fsync"])
def test_a_full_disk_leaves_all_the_earlier_output(step, cli, small, monkeypatch):
    def full(*_):
        raise OSError(errno.ENOSPC, "No space left on device")

    for path in outputs():
        path.write_text("earlier")
    before = files()
    monkeypatch.setattr("fastkf.cli.filter.report.draw", lambda *arguments: arguments[-1].touch())
    monkeypatch.setattr(step, full)
    assert "No space" in cli(*small, "--overwrite", status=1)
    assert files() == before


def test_a_marker_and_a_loss_are_named_with_what_to_try(cli, small):
    y = np.random.default_rng(0).normal(size=(400, 2)) + 5
    y[200:, 1] = 5 + 0.1 * (y[200:, 1] - 5).cumsum()  # the plant changes half way
    y[150, 1] = -9999
    pd.DataFrame(y, columns=["flow", "level"]).to_csv("data.csv", index=False)
    printed, summary = cli(*small, "--method", "rls"), json.loads(outputs()[1].read_text())
    assert re.search("Warning: Line 152 has -9999 in column 'level'.* --missing -9999", printed)
    assert re.search("last value did better than the filter for 'level' .* out --method", printed)
    assert summary["second_half"]["last_value_better"] == [False, True]
    assert len(summary["warnings"]) == 2
    assert "-9999" not in cli(*small, "--missing", -9999)


@pytest.mark.parametrize("seed", range(5))
def test_markers_are_suspect_and_ordinary_signals_are_not(seed):
    rng = np.random.default_rng(seed)
    noise, idle = rng.normal(size=3000), np.arange(3000) < 2000
    plain = [noise, noise.cumsum(), np.where(idle, 4, 50 + noise), np.where(idle, 0, 99.0)]
    plain += [rng.exponential(size=3000) * (noise > 1), noise > 2, rng.integers(100, size=3000)]
    for y in plain:
        for marker, count in ((None, 0), (-9999, 1), (9999.9, 900), (-32768, 5), (123456.7, 2)):
            values, rows = y.astype(float), np.sort(rng.choice(3000, count, replace=False))
            values[rows], seen = marker, Extremes(1)
            for piece in np.split(np.arange(3000), 3):
                seen.add(values[piece, None], piece)
            if marker != 123456.7 or len(set(y)) > 8:  # an odd value among a few may be a level
                found = [(one.value, one.place, one.rows) for one in seen.suspects()]
                assert found == [(marker, row, count) for row in rows[:1]]


@pytest.mark.parametrize("ahead", [1, 2, 9])
def test_the_baseline_is_the_last_value_known_so_many_rows_before(ahead):
    y = np.where(np.random.default_rng(0).random((60, 3)) < 0.3, np.nan, VALUES)
    card = Scorecard(3, ahead)
    for piece in np.array_split(y, 13):
        card.add(piece, card.baseline(piece), np.zeros_like(piece))
    errors = y - pd.DataFrame(y).ffill().shift(ahead)
    np.testing.assert_allclose(card.errors()["last_value_rmse"], (errors**2).mean() ** 0.5)
    np.testing.assert_array_equal(card.errors()["rows_scored"], errors.count())


def test_an_input_that_is_mostly_blank_is_pointed_out(cli, small):
    pd.DataFrame({"flow": VALUES[:, 0], "level": 1, "dose": [5, None, None] * 20}).to_csv(
        "data.csv"
    )
    assert "'dose' has a value in only 20 of 60 rows" in cli(*small, "--inputs", "dose")


def test_output_is_readable_in_any_locale():
    code = "from fastkf.cli.output import sturdy_streams as s\nwith s(): print('\\xb1')"
    ascii_only = os.environ | {"LC_ALL": "C", "PYTHONUTF8": "0", "PYTHONCOERCECLOCALE": "0"}
    assert subprocess.check_output([sys.executable, "-c", code], env=ascii_only).decode() == "±\n"


def test_the_method_is_passed_on(refused, small):
    assert "--method rls" in refused(*small, "--set", "ridge=2")
    assert "rsl" in refused(*small, "--method", "rsl")
    assert "rsl" in refused(*small, "--set", "method=rsl")


@pytest.mark.slow
def test_a_file_ten_times_longer_needs_no_more_memory():
    """It is newest first, so every row is read before the first is run."""
    OnlineFilter(2).run(np.ones((2, 2)))
    peaks = []
    for rows in (30_000, 300_000):
        y = np.random.default_rng(0).integers(1000, size=(rows, 2)).tolist()
        Path("data").write_text(
            "t,a,b\n" + "".join(f"{-k},{a},{b}\n" for k, (a, b) in enumerate(y))
        )
        peaks.append(peak_memory("filter", "data", "--outputs", "a,b", "--lags", 2, "-o", "o.csv"))
    assert peaks[1] < 1.03 * peaks[0]
