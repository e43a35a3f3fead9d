"""A trial's bits depend on the seed and its number, and on nothing else."""

import os
import platform
import shutil
from pathlib import Path

import numpy as np
import pytest

import fastkf
from helpers import BOEING, RANDOM, ROOT, assert_same_bits, finish, python, read, save, start, sweep
from marks import slow

LEARNERS = {"a": {"radius": 0.4}, "b": {"method": "rls", "lags": 3}, "c": {"doubling": True}}
STATE = sweep("state", BOEING, [77, 1500], 21, LEARNERS | {"d": {"method": "subspace"}})
OUTPUT = sweep("output", RANDOM, [77, 1500], 21, LEARNERS)
PER_TRIAL = OUTPUT | {"system": RANDOM | {"instance": "per-trial"}}


@pytest.mark.parametrize("table", [OUTPUT, STATE, PER_TRIAL])
def test_threads_trials_checkpoints_and_company_change_no_bit(table):
    whole = read(fastkf.run(table, "whole.h5", threads=2))
    assert_same_bits(fastkf.run(table, "serial.h5", threads=1), "whole.h5")
    for index, (name, settings) in enumerate(table["learners"].items()):
        for trials in (1, 10):
            alone = {
                "learners": {name: settings},
                "trials": trials,
                "horizons": [1500],
                "checkpoints": 1,
            }
            part = read(fastkf.run(table | alone, "part.h5", overwrite=True))
            for key in ("regret", "excess"):
                np.testing.assert_array_equal(
                    part[key][0, 0, :, 0], whole[key][index, 1, :trials, -1]
                )
    other = read(fastkf.run(table | {"seed": 1}, "other.h5"))
    assert not np.isin(other["regret"][..., -1], whole["regret"]).any()


def test_a_narrow_tile_changes_no_bit(monkeypatch):
    table = OUTPUT | {"trials": 3}
    fastkf.run(table, "wide.h5")
    monkeypatch.setattr("fastkf.engine.backlog._WORTH_COMPILING", 0)
    assert_same_bits(fastkf.run(table, "narrow.h5"), "wide.h5")


@pytest.mark.slow
@pytest.mark.skipif(platform.machine() != "x86_64", reason="names an x86 processor")
@pytest.mark.parametrize("table", [OUTPUT, slow(STATE)])
def test_a_processor_without_avx512_changes_no_bit(table):
    older = {"NUMBA_CPU_NAME": "haswell", "NUMBA_CPU_FEATURES": "+avx,+avx2,+fma"}
    finish(start("run", save(table), "-o", "older.h5", "--no-report", **older))
    assert_same_bits(fastkf.run(table, "here.h5"), "older.h5")


@pytest.mark.slow
def test_a_read_only_install_compiles_once_and_says_so():
    shutil.copytree(ROOT / "fastkf", "install/fastkf", ignore=shutil.ignore_patterns("__pycache__"))
    installed = sorted(Path("install").rglob("*"))
    for path in installed:
        path.chmod(0o555)
    places = {"PYTHONPATH": "install", "FASTKF_CACHE_DIR": "cache", "PYTHONDONTWRITEBYTECODE": "1"}
    code = f"""
import fastkf, logging, sys
from numba.core import event
logging.basicConfig(level="INFO", stream=sys.stdout)
with event.install_recorder("numba:compile") as recorder:
    fastkf.run({sweep(learners={"a": {"method": "zero"}})}, "out.h5", overwrite=True)
print(fastkf.__file__, len(recorder.buffer), "compilations")
"""
    first, second = python(code, **places), python(code, **places)
    assert "Compiling kernels" in first
    assert "Compiling kernels" not in second
    assert second.endswith(f"install{os.sep}fastkf{os.sep}__init__.py 0 compilations\n")
    assert sorted(Path("install").rglob("*")) == installed

    for entry in Path("cache").rglob("score*/**/*.nbc"):
        entry.write_bytes(b"damaged")
    before = read("out.h5")["regret"]
    assert " 0 compilations" not in python(code, **places)
    np.testing.assert_array_equal(read("out.h5")["regret"], before)
