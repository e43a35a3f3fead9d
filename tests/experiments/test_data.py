"""`[data]`, from files and from functions."""

import itertools
import os
from pathlib import Path

import h5py
import numpy as np
import pytest

import fastkf
import fastkf_analysis
import learners
from fastkf.sources.data import series
from helpers import BOEING, RANDOM, assert_same_bits, peak_memory, read, save, stop_midway, sweep

Y = np.random.default_rng(0).normal(size=(10, 300, 2)).astype(np.float32)
CASES = {"a": {}, "b": {"method": "rls"}, "c": {"method": learners.Linear}, "d": {"method": "last"}}


def on_data(data, task="output", **rest):
    sizes = {"horizons": [100, 250], "trials": 10}
    return {"task": task, "data": data, "learners": {"a": {"method": "rls"}}} | sizes | rest


@pytest.fixture
def short_pieces(monkeypatch):
    monkeypatch.setattr(series, "_PIECE", 128)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("task", "system", "more"),
    [
        ("output", RANDOM, {}),
        ("output", BOEING | {"input_noise": 0.01, "D": np.eye(3, 2), "x0": 1}, {"current": True}),
        ("output", RANDOM, {"ahead": 3}),
        ("state", BOEING | {"P0": 1}, {"current": True}),
    ],
)
def test_the_signals_of_a_trace_give_its_regret(task, system, more, short_pieces):
    table = sweep(task, system, [100, 250], 3, CASES, test=40, **more)
    simulated = read(fastkf.run(table, "plant.h5"))
    traces = [fastkf.trace("plant.h5", "a", trial=trial) for trial in range(3)]
    np.savez("data.npz", **{k: [t[k] for t in traces] for k in traces[0].keys() & set("xyu")})
    given = read(fastkf.run(table | {"data": {"file": "data.npz"}}, "data.h5"))
    for name in ("regret", "excess", "loss", "test_loss", "test_excess", "queries"):
        np.testing.assert_allclose(given[name], simulated[name], 1e-9, 1e-10, err_msg=name)
    assert np.isnan([given[k] for k in ("floor", "zero_regret", "expected_loss")]).all()


def test_without_a_system_the_comparator_is_the_last_output_or_zero():
    np.savez("data.npz", y=Y, x=Y[..., :1])
    y = Y[:, :250].astype(float)
    for task, errors in {"output": np.diff(y, axis=1, prepend=0), "state": y[..., :1]}.items():
        stored = read(fastkf.run(on_data({"file": "data.npz"}, task), f"{task}.h5"))
        np.testing.assert_allclose(stored["comparator_loss"][0, 1], (errors**2).sum(axis=(1, 2)))


def write_hdf5(path, y, attributes=(), **options):
    with h5py.File(path, "w") as file:
        file.create_dataset("y", data=y, **options).attrs.update(attributes)


@pytest.mark.parametrize(
    "write",
    [
        lambda f: np.savez_compressed(f, y=Y, notes="text"),
        lambda f: np.savez(f, y=np.asfortranarray(Y.astype(">f8"))),
        lambda f: write_hdf5(f, Y),
        lambda f: write_hdf5(f, Y, chunks=(3, 50, 1), compression="gzip"),
        lambda f: write_hdf5(f, Y.T, {"MATLAB_class": "single"}),
    ],
)
def test_a_file_is_the_same_data_however_it_is_saved(write, short_pieces):
    np.savez("first.npz", y=Y)
    whole = fastkf.run(on_data({"file": "first.npz"}), "whole.h5")
    fastkf.run(on_data({"file": "first.npz"}, trials=3), "out.h5")
    os.remove("first.npz")
    write("other.npz")
    assert_same_bits(fastkf.run(on_data({"file": "other.npz"}), "out.h5"), whole)


def test_one_series_serves_every_trial_and_says_so(caplog):
    for name, y in {"flat": Y[0, :, 0], "column": Y[0, :, :1], "each": Y[[0] * 10, :, :1]}.items():
        np.savez(name, y=y)
        assert_same_bits(fastkf.run(on_data({"file": f"{name}.npz"}), f"{name}.h5"), "flat.h5")
    assert caplog.text.count("All trials share one series") == 2
    assert "share one series" in fastkf_analysis.load("flat.h5").summary().notes["a"]


@pytest.mark.parametrize(
    ("value", "marks"), [(9.969209968386869e36, {}), (-9.9, {"_FillValue": -9.9})]
)
def test_values_that_mark_missing_ones_are_missing(value, marks):
    write_hdf5("data.h5", spoiled(value), marks)
    with pytest.raises(ValueError, match=r"a missing value .* at trial 7"):
        fastkf.plan(on_data({"file": "data.h5"}))


def spoiled(value):
    (y := Y.copy())[7, 203, 1] = value
    return y


@pytest.mark.parametrize(
    ("arrays", "rest", "message"),
    [
        ({"y": spoiled(np.nan)}, {}, "y has a missing value (NaN) at trial 7, step 203, column 1"),
        ({"y": Y, "u": spoiled(np.inf)}, {}, "u has the value inf at trial 7"),
        ({"y": Y}, {"test": 51}, "300 steps, but the longest horizon needs 301"),
        ({"y": Y}, {"trials": 11}, "10 trials, but the sweep has 11"),
        ({"y": Y, "u": Y[:, 1:]}, {}, "u has the shape (10, 299, 2), but y has"),
        ({"Y": Y}, {}, "no y, but only Y"),
        ({"y": Y}, {"task": "state"}, "no x"),
        ({"y": Y * 1j}, {}, "y is complex"),
        ({"y": np.array([None] * 300)}, {}, "y is ragged"),
        ({"y": Y[None]}, {}, "y has the shape (1, 10, 300, 2)"),
        ({"y": Y[..., :1]}, {"system": RANDOM}, "2 outputs, but the data's y has 1"),
        ({"y": Y}, {"rollout": "innovations"}, "[data] takes the place"),
        ({"y": Y}, {"learners": {"a": {"method": "kalman"}}}, "Give a [system]"),
        ({"y": Y}, {"learners": {"a": {"lags": "theorem"}}}, "no [system]"),
        ({"y": Y}, {"data": {"file": "data.npz", "draw": "a.py:b"}}, "one of the two"),
        ({"y": Y}, {"data": {"file": "sweep.toml"}}, "there is no y"),
    ],
)
def test_bad_data_are_refused_before_any_work(arrays, rest, message, refused):
    np.savez("data.npz", **arrays)
    assert message in refused("run", save(on_data({"file": "data.npz"}) | rest))


def test_a_result_takes_no_other_data():
    np.savez("data.npz", y=Y)
    fastkf.run(table := on_data({"file": "data.npz"}), "out.h5")
    before = Path("out.h5").read_bytes()
    np.savez("data.npz", y=spoiled(0))
    for again in (lambda: fastkf.run(table, "out.h5"), lambda: fastkf.trace("out.h5")):
        with pytest.raises(ValueError, match="other numbers than it did"):
            again()
    assert Path("out.h5").read_bytes() == before


def whole(rng, T):
    return {"y": rng.normal(size=(T, 2))}


def in_pieces(rng, T):
    while True:
        yield whole(rng, 37)


def test_a_function_whole_or_in_pieces_gives_what_a_file_of_its_draws_does(
    short_pieces, monkeypatch
):
    seeds = (np.random.SeedSequence(0, spawn_key=(trial, 18)) for trial in range(10))
    np.savez("data.npz", y=[whole(np.random.default_rng(seed), 270)["y"] for seed in seeds])
    fastkf.run(on_data({"file": "data.npz"}, test=20), "file.h5")
    for function in (whole, in_pieces):
        table, out = on_data({"draw": function}, test=20), f"{function.__name__}.h5"
        stop_midway(table, out, monkeypatch)
        np.testing.assert_allclose(read(fastkf.run(table, out))["loss"], read("file.h5")["loss"])
    with pytest.raises(ValueError, match="never runs code"):
        fastkf.trace(out)
    trace = fastkf.trace(out, trial=4, sweep=table)
    np.testing.assert_array_equal(trace["y"], np.load("data.npz")["y"][4])


class Stateful:
    def __call__(self, rng, T):
        self.size = rng.random()
        while True:
            yield {"y": self.size * rng.normal(size=50)}


@pytest.mark.parametrize(
    ("function", "message"),
    [
        (Stateful(), "another trial is under way"),
        (lambda rng, T: ({"y": rng.normal(size=40)} for _ in range(T)), "if they are one step"),
        (lambda rng, T: ({"y": rng.normal(size=2)} for _ in itertools.count()), "one step"),
        (lambda rng, T: {"y": rng.normal(size=(2, T))}, "2 steps of 100 outputs"),
    ],
)
def test_a_function_that_would_be_misread_is_refused(function, message):
    with pytest.raises(ValueError, match=message):
        fastkf.plan(on_data({"draw": function}, horizons=[100, 10**6]))


FAILS = """
import os

def draw(rng, T):
    y = rng.normal(size=T)
    if rng.bit_generator.seed_seq.spawn_key[0] == 70 and os.environ.get("BROKEN"):
        {}
    return {{"y": y}}
"""


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("1 / 0", "line 7"),
        ("y[5] = float('nan')", "y has a missing value (NaN) at step 5"),
        ("y = y[1:]", "y ends after"),
        ("return y", "it gives a ndarray"),
    ],
)
def test_a_function_that_fails_is_named_and_nothing_is_lost(line, message, monkeypatch):
    Path("signal_maker.py").write_text(FAILS.format(line))
    table = on_data({"draw": "signal_maker.py:draw"}, trials=80)
    first = read(fastkf.run(table | {"trials": 60}, "out.h5"))
    with monkeypatch.context() as patch, pytest.raises(ValueError) as caught:
        patch.setenv("BROKEN", "1")
        fastkf.run(table, "out.h5")
    assert all(part in str(caught.value) for part in ("signal_maker.py", "trial 70", message))
    np.testing.assert_array_equal(read("out.h5")["loss"][:, :, :60], first["loss"])
    assert_same_bits(fastkf.run(table, "out.h5"), fastkf.run(table, "fresh.h5"))


def test_a_function_must_draw_from_its_own_generator_and_stay_as_it_was():
    with pytest.raises(ValueError, match="Draw only from the rng"):
        fastkf.plan(on_data({"draw": lambda rng, T: whole(np.random.default_rng(), T)}))
    text = "def draw(rng, T):\n    open('ran', 'w').close()\n    return {'y': rng.random(T) * 2}\n"
    table = on_data({"draw": "maker.py:draw"})
    for edited, trials in ((text, 3), (f"# a comment\n{text}", 10)):
        Path("maker.py").write_text(edited)
        fastkf.run(table | {"trials": trials}, "out.h5")
    Path("maker.py").write_text(text.replace("* 2", "* 3.5"))
    with pytest.raises(ValueError, match=r"the code of data\.draw"):
        fastkf.run(table, "out.h5")
    os.remove("ran")
    assert "maker.py:draw" in fastkf_analysis.load("out.h5").report("report").read_text()
    assert not Path("ran").exists()


@pytest.mark.slow
@pytest.mark.parametrize("data", [{"file": "data.npz"}, {"file": "data.h5"}, {"draw": "f.py:f"}])
def test_memory_is_flat_in_the_length_of_the_data(data):
    Path("f.py").write_text("def f(rng, T):\n  while True:\n    yield {'y': rng.random(9999)}")
    peaks = []
    for T in (10**6, 10**6, 10**7):  # the first compiles
        np.savez("data.npz", y=(y := np.random.default_rng(0).random((4, T, 1))))
        write_hdf5("data.h5", y)
        table = on_data(data, horizons=[T], trials=4)
        peaks.append(peak_memory("run", save(table), "--no-report", "--overwrite"))
    assert peaks[2] < 1.1 * peaks[1]
