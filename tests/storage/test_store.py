"""The result file, and what may be added to one."""

import json
import os
import shutil
from pathlib import Path

import h5py
import numpy as np
import pytest
import xarray

import fastkf
import fastkf_analysis
from fastkf.engine.backlog import Backlog
from fastkf.engine.runner import origin_of
from fastkf.simulation.units import checkpoint_times
from fastkf.store.draft import Draft
from fastkf.store.store import Inventory
from fastkf.store.writer import Shard
from fastkf.sweep.forecast import Forecast
from fastkf.sweep.workload import load_sweep
from helpers import (
    RANDOM,
    ROOT,
    assert_same_bits,
    assert_same_numbers,
    finish,
    parts,
    read,
    save,
    start,
    sweep,
)

BASE = sweep(horizons=[50, 400], trials=5, learners={"a": {}, "b": {"schedule": "paper"}})
KEPT = ROOT / "tests" / "data" / "format-1.h5"


def test_the_kept_result_of_format_1_opens_whole(cli):
    raw = read(shutil.copy(KEPT, "kept.h5"))
    result = fastkf_analysis.load("kept.h5")
    assert (result.task, result.cases) == ("state", ["paper", "rls", "überflow"])
    for name in (
        "regret",
        "excess",
        "status",
        "queries",
        "projections",
        "lags",
        "period",
        "radius",
        "t",
    ):
        np.testing.assert_array_equal(getattr(result, name), raw[name])
    assert [(raw["status"] == code).sum() for code in range(3)] == [0, 15, 3]
    assert "complete" in cli("status", "kept.h5")
    cli("report", "kept.h5")
    cli("collect", "kept.h5")
    assert_same_bits("kept.h5", KEPT)
    again = read(fastkf.run(result.sweep, "again.h5"))
    np.testing.assert_allclose(again["regret"][:2], raw["regret"][:2], rtol=1e-9)


def test_the_kept_result_extends_with_the_numbers_of_a_fresh_run():
    with fastkf_analysis.load(shutil.copy(KEPT, "kept.h5")) as result:
        table = result.sweep
    assert fastkf.run(table, "kept.h5").read_bytes() == KEPT.read_bytes()
    more = table | {"trials": 11, "horizons": [*table["horizons"], 777]}
    assert_same_numbers(fastkf.run(more, "kept.h5"), fastkf.run(more, "fresh.h5"))
    losses = read("kept.h5")["comparator_loss"]
    assert np.isnan(losses[:, 0, :3]).all() and np.isfinite(losses[:, :, 3:]).all()


@pytest.mark.parametrize("change", [{}, {"trials": 30}], ids=["resumed", "extended"])
def test_the_kept_stopped_run_carries_on_with_the_numbers_of_a_fresh_one(change, cli):
    shutil.copytree(KEPT.with_name("stopped-1"), ".", dirs_exist_ok=True)
    assert parts("state-*.h5") and parts("done-*.h5")
    with fastkf_analysis.load("out.h5") as result:
        table, in_file = result.sweep | change, np.count_nonzero(result.status)
    assert "stopped" in cli("status", "out.h5")
    if change:
        cli("collect", "out.h5")
        assert 0 < in_file < np.count_nonzero(read("out.h5")["status"])
    assert "Carrying on" in finish(start("run", save(table), "-o", "out.h5", "--no-report"))
    assert_same_numbers("out.h5", fastkf.run(table, "fresh.h5"))
    assert not Path("out.h5.parts").exists()


def test_the_owners_additions_outlive_an_extension():
    links = {
        "soft": h5py.SoftLink("/regret"),
        "dangling": h5py.SoftLink("/nothing"),
        "notes/outside": h5py.ExternalLink("absent.h5", "/x"),
        "outside": h5py.ExternalLink("absent.h5", "/x"),
    }
    with h5py.File(fastkf.run(BASE, "out.h5"), "a") as file:
        file.update(links)
        file["notes/hard"], file["notes/loop"] = file["excess"], file["notes"]
        file["notes/pointers"] = np.array([file["t"].ref], h5py.ref_dtype)
        file["notes"].attrs.update(
            about=file["status"].ref, tag=np.bytes_("x"), none=h5py.Empty("f")
        )
        file["regret"].attrs["units"] = "m²"
        file["notes/pointers"].attrs["about"] = file["lags"].ref
    with h5py.File(fastkf.run(BASE | {"trials": 9}, "out.h5")) as file:
        for name, link in links.items():
            assert repr(file.get(name, getlink=True)) == repr(link)
        assert file["soft"] == file["regret"]
        assert (file["notes/hard"], file["notes/loop"]) == (file["excess"], file["notes"])
        assert file[file["notes"].attrs["about"]] == file["status"]
        assert file[file["notes/pointers"][0]] == file["t"]
        assert file[file["notes/pointers"].attrs["about"]] == file["lags"]
        assert (file["regret"].attrs["units"], file["notes"].attrs["tag"]) == ("m²", b"x")


def test_xarray_opens_an_extended_result_that_it_has_added_to():
    fastkf.run(BASE, "out.h5")
    added = xarray.Dataset({"cost": (("case", "run"), np.eye(2))}, {"run": [7, 8]})
    added.to_netcdf("out.h5", mode="a", engine="h5netcdf")
    with h5py.File("out.h5", "a") as file:
        file["alias"] = h5py.SoftLink("/regret")
    with xarray.open_dataset(fastkf.run(BASE | {"trials": 9}, "out.h5"), engine="h5netcdf") as data:
        assert data.cost.sel(case="b", run=8) == 1
        assert data.alias.sizes["trial"] == 9


def test_a_dataset_that_fastkf_comes_to_write_is_told_from_the_owners(monkeypatch, caplog):
    with h5py.File(shutil.copy(KEPT, "out.h5"), "a") as file:
        file["novel"], table = "mine", json.loads(file.attrs["sweep"])
    close = Draft.close

    def close_with_more(draft, previous):
        draft._file["novel"] = draft.origin.shape
        return close(draft, previous)

    monkeypatch.setattr(Draft, "close", close_with_more)
    for trials in (7, 8):
        found = read(fastkf.run(table | {"trials": trials}, "out.h5"))
        assert (found["novel"][2], found["novel_user"]) == (trials, b"mine")
        assert sum(name.startswith("novel") for name in found) == 2
    assert caplog.text.count("kept as 'novel_user'") == 1


def test_xarray_sees_named_axes_and_every_type_is_plain():
    with xarray.open_dataset(fastkf.run(BASE, "out.h5"), engine="h5netcdf") as data:
        assert data.regret.dims == ("case", "horizon", "trial", "checkpoint")
        assert data.t.dims == ("horizon", "checkpoint")
        assert data.lags.sel(case="b", horizon=400) == 5
        assert data.attrs["format_version"] == 1
        assert {variable.dtype.kind for variable in data.values()} == {"i", "f"}


@pytest.mark.parametrize("horizon", [1, 63, 64, 65, 3000, 10**12])
def test_checkpoints_end_at_the_horizon_and_suit_both_kinds_of_axis(horizon):
    t = checkpoint_times(horizon, 64)
    assert (t[0], t[-1], len(set(t))) == (1, horizon, min(horizon, 64))
    assert np.diff(t).max() <= max(1, horizon / 20)
    assert (t[1:] / t[:-1]).max() <= 3


def test_an_extension_computes_only_what_is_missing(cli):
    cli("run", save(BASE), "-o", "out.h5", "--no-report")
    with h5py.File("out.h5", "a") as file:
        file.attrs["note"] = "mine"
    more = BASE | {"trials": 12, "horizons": [50, 200, 400]}
    more["learners"] = {"new": {"method": "rls"}} | BASE["learners"]
    missing = 3 * 12 * 650 - 2 * 5 * 450
    assert f"({missing:,} steps" in cli("run", save(more), "-o", "out.h5", "--no-report")
    assert_same_bits("out.h5", fastkf.run(more, "whole.h5"))
    assert "nothing left to run" in cli("run", save(more), "-o", "out.h5", "--no-report")
    with h5py.File("out.h5") as file:
        assert file.attrs["note"] == "mine"


@pytest.mark.parametrize(
    ("change", "named"),
    [
        ({"seed": 1}, "seed is 0 there and 1 here"),
        ({"task": "state"}, "task"),
        ({"checkpoints": 8}, "checkpoints"),
        ({"trials": 4}, "trials"),
        ({"horizons": [400]}, "horizons include 50"),
        ({"system": RANDOM | {"W": 0.3}}, "system.W"),
        ({"system": RANDOM | {"noise": "uniform"}}, "system.noise"),
        ({"learners": {"a": {}}}, "learners.b"),
        ({"learners": BASE["learners"] | {"a": {"step": 2}}}, "learners.a.step"),
    ],
)
def test_any_other_change_is_refused_by_name(change, named, refused, cli):
    fastkf.run(BASE, "out.h5")
    assert named in refused("run", save(BASE | change), "-o", "out.h5")
    cli("run", "sweep.toml", "-o", "out.h5", "--overwrite", "--no-report")
    assert_same_bits("out.h5", fastkf.run(BASE | change, "fresh.h5"))


def test_work_of_other_numerics_is_refused(refused):
    with h5py.File(fastkf.run(BASE, "out.h5"), "a") as file:
        file.attrs["numerics"] = 0
    assert "other numbers" in refused("run", save(BASE | {"trials": 9}), "-o", "out.h5")


def test_files_that_are_not_results_are_left_alone(refused):
    Path("notes.h5").write_text("my notes")
    Path("cut.h5").write_bytes(fastkf.run(BASE, "newer.h5").read_bytes()[:5000])
    with h5py.File("newer.h5", "a") as file:
        file.attrs["format_version"] = 2
    with h5py.File("theirs.h5", "w") as file:
        file["x"] = 1
    for name in ("notes.h5", "cut.h5", "newer.h5", "theirs.h5"):
        assert name in refused("run", save(BASE), "-o", name)
        for command in ("status", "collect", "report"):
            assert name in refused(command, name)
    for command in ("status", "collect", "report"):
        assert "absent.h5" in refused(command, "absent.h5")
    assert "cannot be written" in refused("run", "sweep.toml", "-o", "notes.h5/out.h5")
    assert "is a folder" in refused("run", "sweep.toml", "-o", ".")
    assert "sweep file itself" in refused("run", "sweep.toml", "-o", "sweep.toml", "--overwrite")


@pytest.mark.skipif(os.geteuid() == 0, reason="root can write anywhere")
def test_an_unwritable_folder_is_refused(refused):
    Path("locked").mkdir(0o555)
    assert "cannot be written" in refused("run", save(BASE), "-o", "locked/out.h5")


@pytest.mark.parametrize(
    ("options", "named"),
    [
        ([], "--case is missing"),
        (["--case", "bb"], "nearest is 'b'"),
        (["--case", "a", "--horizon", "4e3"], "nearest is 400"),
        (["--case", "a", "--trial", "5"], "from 0 to 4"),
        (["--case", "a", "-o", "out.h5"], "result of a sweep"),
    ],
)
def test_a_trace_of_something_that_is_not_there(options, named, refused):
    fastkf.run(BASE, "out.h5")
    assert named in refused("trace", "out.h5", "-o", "trace.h5", *options)


def test_the_stored_sweep_is_enough_to_run_it_again():
    grid = {"system.rho": [0.5, 0.9], "learners.a.lags": [1, 2]}
    with h5py.File(fastkf.run(BASE | {"grid": grid}, "out.h5")) as file:
        assert_same_bits(fastkf.run(json.loads(file.attrs["sweep"]), "again.h5"), "out.h5")


def test_many_cores_finish_few_trials_in_the_time_of_the_longest():
    work = load_sweep(
        sweep(horizons=np.linspace(1e5, 2e5, 41), trials=16, learners={"a": {"schedule": "paper"}})
    )
    backlog = Backlog(
        work,
        Inventory.empty(origin_of(work, Forecast(work))),
        Shard(),
        slots=64,
        pooled=True,
    )
    assert backlog.has(48)
    assert backlog.longest <= 1.05 * 8 * work.costs.seconds(work.sweep.jobs[-1:])
