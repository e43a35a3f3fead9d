"""Use each dependency once. `make lowest` runs this with the oldest versions that are allowed."""

import contextlib
import os
import pty
import subprocess
import sys
import tempfile
from pathlib import Path

import distributed
import h5py
import numpy as np
import scipy.io

import fastkf
import fastkf_analysis
import released
from helpers import assert_same_bits, finish, save, start, sweep


def main():
    table = sweep(horizons=[100, 1000, 10_000], trials=9)
    for command in ([], ["run"], ["filter"]):
        assert "Usage" in finish(start(*command, "--help"))
    assert "Missing argument" in finish(start("status"), status=2)
    assert "trials" in finish(start("plan", save(table), "--set", "trials=0"), status=2)
    _, terminal = pty.openpty()
    subprocess.run(
        [sys.executable, "-m", "fastkf", "run", "sweep.toml"], stderr=terminal, check=True
    )
    assert Path("sweep-report/index.html").exists()
    with fastkf_analysis.load("sweep.h5") as result:
        np.testing.assert_array_equal(fastkf.trace(result)["regret"], result.regret[0, -1, 0])

    local = {"processes": False, "protocol": "tcp", "host": "127.0.0.1", "dashboard_address": None}
    with distributed.Client(**local) as client:
        fastkf.run(table | {"trials": 3}, "dask.h5", scheduler=client)
        assert_same_bits(fastkf.run(table, "dask.h5", scheduler=client), "sweep.h5")

    for release in released.STOPPED:
        with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
            released.carry_on(release, "output", OPENBLAS_CORETYPE="Sandybridge")

    np.savez("data.npz", y=(y := fastkf.trace("sweep.h5", horizon=1000)["y"]))
    with h5py.File("data.h5", "w") as file:
        file.create_dataset("y", data=y, chunks=True)
    tested = sweep(horizons=[900], trials=1, learners={"a": {"record": ["taps"]}}, test=100)
    for name in ("data.npz", "data.h5"):
        fastkf.run(tested | {"data": {"file": name}}, f"{name}-result.h5")
    assert_same_bits("data.npz-result.h5", "data.h5-result.h5")

    np.savetxt("series.csv", y[:, 0], header="y", comments="")
    finish(start("filter", "series.csv", "--outputs", "y", "-o", "filtered.csv"))
    with scipy.io.netcdf_file("series.nc", "w") as file:
        file.createDimension("time", 50)
        for name, values in (("y", y[:50, 0]), ("time", np.arange(50))):
            (variable := file.createVariable(name, "d", ["time"]))[:] = values
        variable.units = "days since 2024-01-01"
    finish(start("filter", "series.nc", "--outputs", "y", "-o", "filtered.csv"))
    assert "2024-01-02" in Path("filtered.csv").read_text()


if __name__ == "__main__":
    os.environ["PYTHONPATH"] = os.pathsep.join(map(os.path.abspath, sys.path))
    sys.path[:] = map(os.path.abspath, sys.path)
    with tempfile.TemporaryDirectory() as folder:
        os.chdir(folder)
        main()
