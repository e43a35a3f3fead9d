"""Work that outlives its machine, its libraries and its release, and `--redo`."""

import json
import os
import platform
import shutil
import sys
import threading
from pathlib import Path

import h5py
import numpy as np
import pytest

import fastkf
import fastkf_analysis
from fastkf.common import identity
from fastkf.engine.runner import run_sweep
from fastkf.learners.rls import LeastSquares
from fastkf.store.store import Store
from fastkf.store.writer import Shard
from fastkf.sweep.workload import load_sweep
from helpers import (
    RANDOM,
    assert_same_bits,
    assert_same_numbers,
    files,
    finish,
    read,
    save,
    start,
    stop_midway,
    sweep,
)
from marks import slow
from released import DATA, STOPPED, SWEEPS, carry_on

MINE = """
import numpy as np
from dataclasses import dataclass

LATE, SHRINK = 10**9, np.linalg.norm([0.6, 0.8])


@dataclass
class Pace:
    step: float = 0.3


class Mine:
    def __init__(self, sizes):
        self.w, self.t, self.pace = np.zeros((sizes.rows, sizes.features)), 0, Pace()
        self.gain = float(open("gain.txt").read())

    def predict(self, z):
        return np.array([row @ z for row in self.w]) * (self.gain if self.t < LATE else SHRINK)

    def update(self, z, label):
        self.t += 1
        self.w += self.pace.step * np.outer(label - self.w @ z, z) / (self.t + z @ z)
"""
LEARNERS = {"a": {}, "rls": {"method": "rls", "lags": 3}, "mine": {"method": "mine.py:Mine"}}
TABLE = sweep(horizons=[100, 640], trials=24, learners=LEARNERS, checkpoints=8)
ALL = 24 * 740  # steps of a case


@pytest.fixture(autouse=True)
def _users_files():
    Path("mine.py").write_text(MINE)
    Path("gain.txt").write_text("1")


def edit(old, new):
    Path("mine.py").write_text(MINE.replace(old, new))


def steps_taken(table, **options):
    seen = []
    fastkf.run(table, "out.h5", progress=lambda done, _: seen.append(done), **options)
    return seen[-1] - seen[0]


def shard(number, table=TABLE, of=3, **options):
    return run_sweep(load_sweep(table), Path("out.h5"), shard=Shard(number, of), **options)


def saved_steps():
    return Store(Path("out.h5")).survey().steps_done()


def assert_as_fresh(table=TABLE):
    assert_same_bits("out.h5", fastkf.run(table, "fresh.h5", overwrite=True))
    assert not Path("out.h5.parts").exists()


def assert_mixed(count=2):
    with fastkf_analysis.load("out.h5") as result:
        assert len(result.builds) == count
        assert sum("Several builds" in note for note in result.notes) == (count > 1)


@pytest.fixture
def become(monkeypatch):
    """Take the name of another build."""
    return lambda name: monkeypatch.setattr(identity, "build", lambda: name)


def other_kernels():
    if platform.machine() != "x86_64":
        pytest.skip("OpenBLAS has these kernels on x86")
    return {"OPENBLAS_CORETYPE": "Sandybridge", "NPY_DISABLE_CPU_FEATURES": "AVX512_SKX X86_V4"}


STOPS = [(release, name) for release, tables in STOPPED.items() for name in tables]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("release", "name"), [s if s == ("1.2.0", "output") else slow(*s) for s in STOPS]
)
def test_a_released_sweep_that_was_stopped_finishes_and_grows(release, name):
    carry_on(release, name)


@pytest.mark.slow
@pytest.mark.parametrize(("release", "name"), STOPS)
def test_it_does_so_on_another_kind_of_processor(release, name):
    carry_on(release, name, **other_kernels())


def test_a_sweep_stopped_on_one_processor_loses_nothing_on_another(monkeypatch):
    stop_midway(TABLE, "out.h5", monkeypatch)
    left = 3 * ALL - saved_steps()
    printed = finish(start("run", save(TABLE), "-o", "out.h5", "--no-report", **other_kernels()))
    assert 0 < left < 3 * ALL and f"({left:,.0f} steps" in printed
    assert_same_numbers("out.h5", fastkf.run(TABLE, "fresh.h5"))
    assert_mixed()


def test_numbers_that_differ_beyond_rounding_are_refused_by_case(become, refused, cli):
    fastkf.run(TABLE, "out.h5")
    shutil.copy("out.h5", "rounded.h5")
    for name, factor in {"out.h5": 1 + 1e-4, "rounded.h5": 1 + 1e-10}.items():
        with h5py.File(name, "a") as file:
            file["excess"][1] = file["excess"][1] * factor
    become("another")
    more = save(TABLE | {"trials": 30})
    cli("run", more, "-o", "rounded.h5", "--no-report")
    for options in ([], ["--shard", "0/2", "--overwrite"]):
        message = refused("run", more, "-o", "out.h5", *options)
        assert "learners.rls now gives other numbers" in message and "--redo rls" in message
    cli("run", more, "-o", "out.h5", "--no-report", "--redo", "rls")
    assert_as_fresh(TABLE | {"trials": 30})


@pytest.mark.slow
def test_a_learner_that_magnifies_rounding_carries_on():
    table = sweep(horizons=[20_000], learners={"a": {"schedule": "sqrt", "step": 30, "radius": 3}})
    finish(start("run", save(table), "-o", "out.h5", "--no-report", **other_kernels()))
    theirs = read("out.h5")["excess"]
    fastkf.run(table | {"trials": 4}, "out.h5")
    np.testing.assert_array_equal(read("out.h5")["excess"][:, :, :3], theirs)


def test_snapshots_alone_show_that_a_data_file_has_changed(monkeypatch, refused):
    table = TABLE | {"horizons": [640]}
    stop_midway(table, "out.h5", monkeypatch)
    assert not read("out.h5")["status"].any()
    Path("gain.txt").write_text("0.9")
    assert "--redo mine" in refused("run", save(table), "-o", "out.h5")


def test_a_snapshot_that_no_longer_fits_costs_only_its_own_case(monkeypatch, become, caplog):
    from fastkf.simulation import snapshots

    table, fits = TABLE | {"horizons": [640]}, snapshots.fits
    stop_midway(table, "out.h5", monkeypatch)
    saved = saved_steps()
    become("another")
    monkeypatch.setattr(snapshots, "fits", lambda o, *rest: o != (("a", 640),) and fits(o, *rest))
    assert steps_taken(table) == 3 * 24 * 640 - saved * 2 / 3
    assert caplog.text.count("The trials of a that were under way start again") == 1
    assert_as_fresh(table)


def test_shards_on_unlike_nodes_carry_on_and_overwrite_nothing(become):
    for number in range(2):
        become(f"node-{number}")
        shard(number, overwrite=True)
    saved = saved_steps()
    become("node-2")
    shard(0, overwrite=True)
    assert 0 < saved == saved_steps()
    assert shard(2, overwrite=True)
    assert_as_fresh()
    assert_mixed(3)
    before = files()
    assert shard(0, of=1, overwrite=True)
    assert files() == before


def test_the_last_shard_checks_the_numbers_of_one_that_began_beside_it(become, monkeypatch):
    from fastkf.store.writer import Writer

    def fellow(writer):
        monkeypatch.setattr(Writer, "flush", flush)
        become("node-1")
        Path("gain.txt").write_text("0.9")
        shard(1, of=2)
        become("node-0")
        Path("gain.txt").write_text("1")
        flush(writer)

    become("node-0")
    flush = Writer.flush
    monkeypatch.setattr(Writer, "flush", fellow)
    with pytest.raises(ValueError, match="--redo mine"):
        shard(0, of=2)


def test_a_worker_with_other_libraries_is_used_and_recorded(monkeypatch):
    import distributed

    def build():
        return "here" if threading.current_thread() is threading.main_thread() else "there"

    monkeypatch.setattr(identity, "build", build)
    local = {"processes": False, "protocol": "tcp", "host": "127.0.0.1", "dashboard_address": None}
    with distributed.Client(**local) as client:
        fastkf.run(TABLE, "out.h5", scheduler=client)
    assert_as_fresh()
    assert_mixed()


def test_a_class_under_another_python_is_known_by_its_source_and_constants(become, refused):
    fastkf.run(TABLE, "out.h5")
    with h5py.File("out.h5", "a") as file:
        table = json.loads(file.attrs["sweep"])
        table["learners"]["mine"]["code"] |= {
            "digest": "other",
            "rounded": "other",
            "python": "3.0",
        }
        file.attrs["sweep"] = json.dumps(table)
    become("another")
    more = TABLE | {"trials": 30}
    for old, new in [("10**9", "10**8"), ("0.8]", "0.7]"), ("else SHRINK", "else -SHRINK")]:
        edit(old, new)
        assert "code of learners.mine has changed" in refused("run", save(more), "-o", "out.h5")
    edit("0.8]", "0.8000000000000003]")
    assert "x" in fastkf.trace("out.h5", "mine", sweep=TABLE)
    assert steps_taken(more) == 3 * 6 * 740


@pytest.mark.skipif("FASTKF_TEST_PYTHON" not in os.environ, reason="needs a second Python")
def test_a_class_carries_on_under_a_real_second_python(monkeypatch):
    table = TABLE | {"learners": LEARNERS | {"plain": LEARNERS["mine"] | {"compile": False}}}
    stop_midway(table, "out.h5", monkeypatch)
    left = 4 * ALL - saved_steps()
    monkeypatch.setattr(sys, "executable", os.environ["FASTKF_TEST_PYTHON"])
    printed = finish(start("run", save(table), "-o", "out.h5", "--no-report"))
    assert f"({left:,.0f} steps" in printed and "plain Python" not in printed
    assert_same_numbers("out.h5", fastkf.run(table, "fresh.h5"))
    assert_mixed()


def test_on_another_processor_a_class_may_differ_in_rounding_alone(become, refused):
    aliases = "\nearly, late = (lambda: 1), (lambda: 2)\nMine.both = early, late"
    Path("mine.py").write_text(MINE + aliases)
    fastkf.run(TABLE, "out.h5")
    become("another")
    Path("mine.py").write_text(MINE + aliases.replace("both = early, late", "both = late, early"))
    assert "code of learners.mine has changed" in refused("run", save(TABLE), "-o", "out.h5")
    Path("mine.py").write_text(MINE.replace("0.8]", "0.8000000000000003]") + aliases)
    assert steps_taken(TABLE) == 0


def test_overwrite_spares_what_a_redo_keeps_and_what_extends_a_shards_sweep(refused):
    fastkf.run(TABLE, "out.h5")
    assert steps_taken(TABLE, redo="a", overwrite=True) == ALL
    fewer = ("run", save(TABLE | {"trials": 8}), "-o", "out.h5", "--overwrite")
    assert "trials is 24 there" in refused(*fewer, "--shard", "0/2")


def test_a_shard_counts_the_steps_of_a_snapshot_that_it_takes_over(monkeypatch):
    stop_midway(TABLE, "out.h5", monkeypatch)
    before, seen = saved_steps(), []
    shard(0, progress=lambda done, _: seen.append(done))
    assert seen[-1] - seen[0] == saved_steps() - before > 0


def test_a_class_with_a_comprehension_compiles():
    fastkf.run(sweep(learners={"a": LEARNERS["mine"] | {"compile": True}}), "out.h5")
    assert read("out.h5")["status"].all()


def test_redo_computes_one_learner_and_leaves_the_bits_of_the_others(refused):
    fastkf.run(TABLE, "out.h5")
    with h5py.File("out.h5", "a") as file:  # which a second run would not give
        file["regret"][:2] = marked = np.nextafter(file["regret"][:2], 0)
    edit("0.3", "0.5")
    assert "--redo mine" in refused("run", save(TABLE), "-o", "out.h5")
    for _ in range(2):
        assert steps_taken(TABLE, redo=["mine"]) == ALL
    fresh = read(fastkf.run(TABLE, "fresh.h5"))["regret"]
    np.testing.assert_array_equal(read("out.h5")["regret"], [*marked, fresh[2]])
    assert steps_taken(TABLE) == 0


@pytest.mark.parametrize(
    ("change", "redo", "cases"),
    [
        ({}, "rls[lags=3]", 1),
        ({"grid": {"learners.rls.lags": [4], "learners.rls.ridge": [1, 2, 3]}}, "rls", 3),
        ({"learners": LEARNERS | {"a": {"system": RANDOM | {"rho": 0.5}}}}, "a", 1),
        ({"learners": {"rls": LEARNERS["rls"]}}, ["a", "mine"], 0),
        ({"system": RANDOM | {"V": 1}}, list(LEARNERS), 4),
    ],
)
def test_what_is_redone_may_have_changed_or_gone(change, redo, cases):
    fastkf.run(table := TABLE | {"grid": {"learners.rls.lags": [2, 3]}}, "out.h5")
    assert steps_taken(table | change, redo=redo) == cases * ALL
    assert_as_fresh(table | change)


def test_a_redo_that_is_refused_discards_nothing(refused):
    fastkf.run(TABLE, "out.h5")
    run = ("run", save(TABLE), "-o", "out.h5", "--redo")
    assert "nearest is 'mine'" in refused(*run, "mien")
    assert "seed is 0 there" in refused(*run, "mine", "--set", "seed=1")
    assert "--redo rls" in refused(*run, "mine", "--set", "learners.rls.lags=4")
    with pytest.raises(ValueError, match="names of learners"):
        fastkf.run(TABLE, "out.h5", redo=True)


def test_a_redo_spares_the_trials_that_others_have_under_way(monkeypatch):
    stop_midway(table := TABLE | {"horizons": [640]}, "out.h5", monkeypatch)
    saved = saved_steps()
    edit("0.3", "0.5")
    assert steps_taken(table, redo="mine") == 3 * 24 * 640 - saved * 2 / 3
    assert_as_fresh(table)


@pytest.mark.slow
@pytest.mark.parametrize("keys", [{"ridge": 7}, {"lags": 5}], ids=["same layout", "other layout"])
def test_a_redo_in_a_sweep_that_a_release_left_half_done(keys, caplog):
    shutil.copytree(DATA / "1.1.0", ".", dirs_exist_ok=True)
    table = STOPPED["1.1.0"]["output-ahead-inputs"]
    table = table | {"learners": table["learners"] | {"rls": table["learners"]["rls"] | keys}}
    out = fastkf.run(table, "stopped-output-ahead-inputs.h5", redo="rls")
    assert ("start again" in caplog.text) == ("lags" in keys)
    assert_same_numbers(out, fastkf.run(table, "fresh.h5"))


@pytest.mark.parametrize("meanwhile", ["nothing", "an edit", "new data"])
def test_a_redo_that_was_stopped_is_carried_on_unless_it_is_out_of_date(meanwhile, monkeypatch):
    fastkf.run(TABLE, "out.h5")
    edit("0.3", "0.5")
    stop_midway(TABLE, "out.h5", monkeypatch, redo="mine")
    left = 3 * ALL - saved_steps()
    if meanwhile == "an edit":
        edit("0.3", "0.7")
    if meanwhile == "new data":
        Path("gain.txt").write_text("0.9")
    assert 0 < left < ALL
    assert steps_taken(TABLE, redo="mine") == (left if meanwhile == "nothing" else ALL)
    assert_as_fresh()


@pytest.mark.slow
@pytest.mark.parametrize("earlier", [False, True])
def test_every_shard_can_be_told_to_redo(earlier):
    if earlier:
        fastkf.run(TABLE, "out.h5")
    for step in ("0.5", "0.7"):
        edit("0.3", step)
        assert [shard(k, redo=["mine"]) for k in (2, 0, 2, 1, 0)] == [False] * 3 + [True] * 2
        assert_as_fresh()


def test_a_corrected_method_is_computed_again_and_the_old_file_kept(monkeypatch, caplog, refused):
    shard(0)
    older = Path(f"out-{identity.VERSION}.h5")
    older.write_text("someone else's")
    finished = Store(Path("out.h5")).survey().status
    with monkeypatch.context() as patch:
        patch.setattr(LeastSquares, "revision", lambda *_: 1)
        with pytest.raises(ValueError, match="computes 'rls' differently"):
            fastkf.trace("out.h5", "rls")
        assert steps_taken(TABLE) == 3 * ALL - (finished[[0, 2]].sum(axis=2) @ [100, 640]).sum()
        assert steps_taken(TABLE) == 0
    assert caplog.text.count("corrects the numbers of rls") == 1
    assert older.read_text() == "someone else's"
    np.testing.assert_array_equal(read(older.with_stem(f"{older.stem}-2"))["status"], finished)
    assert "has corrected learners.rls" in refused("run", save(TABLE), "-o", "out.h5")


def test_a_released_thinned_learner_that_holds_its_label_is_corrected():
    shutil.copy(DATA / "mine.py", ".")
    shutil.copy(kept := DATA / "1.1.0" / "thinned-default.h5", "out.h5")
    table = SWEEPS["thinned-default"]
    assert steps_taken(table) == 2 * 3 * 40_100  # and `rls`, whose default ridge has changed
    with h5py.File("out.h5") as file:  # which that release then refuses
        assert file.attrs["numerics"] != 1
    assert Path("out-1.1.0.h5").read_bytes() == kept.read_bytes()
    np.testing.assert_array_equal(read("out.h5")["regret"][1], read(kept)["regret"][1])
    assert_same_numbers("out.h5", fastkf.run(table, "fresh.h5"))


def test_the_owners_notes_are_not_lost_to_those_of_fastkf(become):
    with h5py.File(fastkf.run(TABLE, "out.h5"), "a") as file:
        file.attrs["notes"] = "Run on Tuesday."
    assert_mixed(1)
    become("another")
    with h5py.File(fastkf.run(TABLE | {"trials": 25}, "out.h5")) as file:
        assert file.attrs["notes_user"] == "Run on Tuesday."
    assert_mixed()
