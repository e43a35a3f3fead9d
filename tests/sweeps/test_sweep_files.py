"""Sweep files as people write and save them."""

import shutil
from pathlib import Path

import h5py
import numpy as np
import pytest
import scipy.io

import fastkf
from fastkf.sweep.reading import ready_sweeps
from fastkf.sweep.workload import load_sweep
from helpers import RANDOM, ROOT, SCALAR, python, read, save, sweep, toml

CLEAN = sweep(horizons=[10, 1000], trials=1000)
PLANT = {"A": [[0.5, 0.3], [0, 0.6]], "C": [[1, 2]], "W": [[1, 0], [0, 2]], "V": [[3]]}


def resolved(source, *assignments):
    return load_sweep(source, assignments).sweep.resolved()


@pytest.mark.parametrize(
    "change",
    [
        {"trials": 1e3},
        {"trials": "1e3"},
        {"horizons": [1e3, "10", 1000]},
        {"horizons": {"start": 10, "stop": 1e3, "count": 2}},
        {"task": "Output", "learners": {"a": {"method": "OGD"}}},
    ],
)
def test_loose_spellings(change):
    assert resolved(save(CLEAN | change)) == resolved(CLEAN)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-32"])
def test_encodings_and_line_ends(encoding):
    text = "# τ\n" + toml(CLEAN).replace("trials = 1000", "trials = 1_000")
    Path("sweep.toml").write_bytes(text.replace("\n", "\r\n").encode(encoding))
    assert resolved("sweep.toml") == resolved(CLEAN)


def test_set_reaches_any_key():
    changes = ("trials=5", "horizons=10,20", "system.rho=0.5", "learners.a.schedule=paper")
    expected = sweep("output", RANDOM | {"rho": 0.5}, [10, 20], 5, {"a": {"schedule": "paper"}})
    assert resolved(save(CLEAN), *changes) == resolved(expected)


def save_as_matlab_73(path, matrices):
    with h5py.File(path, "w", userblock_size=512) as file:
        for name, matrix in matrices.items():
            file.create_dataset(name, data=np.transpose(matrix)).attrs["MATLAB_class"] = b"double"
    with open(path, "r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file")


@pytest.mark.parametrize(
    ("name", "write"),
    [
        ("p.npz", lambda path, m: np.savez(path, **m)),
        ("p.mat", scipy.io.savemat),
        ("p.mat", save_as_matlab_73),
    ],
)
def test_plants_from_files_beside_the_sweep(name, write):
    Path("folder").mkdir()
    write(f"folder/{name}", PLANT)
    path = save(sweep(system={"file": name}), "folder/sweep.toml")
    assert resolved(path) == resolved(sweep(system=PLANT))


def test_a_grid_names_its_cases_and_runs_each_as_if_alone():
    grid = {"learners.a.period": [10, 100], "system.rho": [0.5, 0.9]}
    table = sweep("state", learners={"a": {}, "b": {"method": "zero"}}, grid=grid)
    stored = read(fastkf.run(table, "out.h5"))
    names = [name.decode() for name in stored["case"]]
    assert (len(names), names[2], names[5]) == (6, "a[period=100,rho=0.5]", "b[rho=0.9]")
    alone = sweep("state", RANDOM | {"rho": 0.5}, learners={"a": {"period": 100}})
    np.testing.assert_array_equal(stored["regret"][2], read(fastkf.run(alone, "a.h5"))["regret"][0])


@pytest.mark.parametrize(
    ("change", "named"),
    [
        ({"trails": 3}, "nearest is 'trials'"),
        ({"trials": 2.5}, "trials is 2.5"),
        ({"horizons": [0]}, "horizons"),
        ({"system": {"preset": "boeing"}}, "'boeing747'"),
        ({"system": RANDOM | {"V": np.eye(3).tolist()}}, "system.V is 3×3, but C has 2 rows"),
        ({"system": SCALAR | {"W": float("nan")}}, "system.W holds NaN"),
        ({"system": SCALAR | {"A": 1.01}}, "not stable"),
        ({"system": SCALAR | {"W": 0}, "learners": {"a": {"schedule": "theorem"}}}, "needs alpha0"),
        ({"system": {"file": "absent.npz"}}, "does not exist"),
        ({"learners": {"a": {"shedule": "paper"}}}, "nearest is 'schedule'"),
        (
            {"learners": {"a": {"method": "rls", "radius": 3}}},
            "radius is not a key of the method 'rls'",
        ),
        ({"learners": {"a": {"period": 3}}}, "for the state task"),
        ({"learners": {"a": {"method": "subspace"}}}, "for the state task"),
        ({"grid": {"learners.b.lags": [1]}}, "names no learner"),
        ({"trials": 1e9}, "10,000,000"),
        ({"horizons": [1e13]}, "1,000,000,000,000"),
        ({"system": RANDOM | {"states": 10**6}}, "512"),
        ({"learners": {"a": {"method": "rls", "lags": 50_000}}}, "limit"),
        (
            {"grid": {f"learners.a.{k}": list(range(1, 999)) for k in ("lags", "step", "radius")}},
            "limit",
        ),
        ({"trials": 1e7, "checkpoints": 1e4, "horizons": list(range(1, 11))}, "MB"),
    ],
)
def test_bad_sweeps_are_refused_with_the_cause(change, named, refused):
    assert named in refused("run", save(CLEAN | change))


def test_bad_commands_are_refused_with_the_cause(refused):
    assert "nearest ready sweep is 'paper-output'" in refused("run", "paper-outptu")
    assert "KEY=VALUE" in refused("run", "paper-output", "--set", "trials")
    assert "threads is 0" in refused("run", "paper-output", "--threads", "0")
    assert "--shard" in refused("run", "paper-output", "--shard", "3/3")
    Path("broken.toml").write_text("task = = 1")
    assert "line 1" in refused("plan", "broken.toml")
    with open("huge.toml", "wb") as file:
        file.truncate(2**25 + 1)
    assert "limit" in refused("run", "huge.toml")


def test_an_overflow_marks_its_own_trial_alone():
    table = sweep(
        horizons=[3000],
        trials=40,
        learners={"a": {"schedule": "sqrt", "step": 1, "radius": "inf"}},
    )
    table["learners"]["b"] = {}
    stored = read(fastkf.run(table, "out.h5"))
    diverged = stored["status"][0, 0] == 2
    assert 0 < diverged.sum() < 40
    assert np.isnan(stored["regret"][0, 0, diverged, -1]).all()
    assert np.isfinite(stored["regret"][0, 0, ~diverged]).all()
    alone = read(fastkf.run(table | {"learners": {"b": {}}}, "alone.h5"))
    np.testing.assert_array_equal(stored["regret"][1], alone["regret"][0])


@pytest.mark.parametrize("name", ready_sweeps())
def test_every_ready_sweep_runs(name):
    shutil.copytree(ROOT / "runs", ".", dirs_exist_ok=True)  # for the code that it names
    one_plant = ["grid={}"] * name.startswith("rivals")  # each of its others would compile
    stored = read(
        fastkf.run(resolved(name, "horizons=[30, 300]", "trials=2", *one_plant), "out.h5")
    )
    assert (stored["status"] == 1).all()


def test_help_imports_no_numba():
    code = "import sys, fastkf.cli; fastkf.cli.app(['--help'], standalone_mode=False)"
    assert python(f"{code}; print({{'numba', 'numpy'}} & set(sys.modules))").endswith("set()\n")
