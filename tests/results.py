"""Result files with made-up numbers, so that the analysis is tested without a simulation."""

import json

import h5py
import numpy as np

from fastkf.sweep.workload import load_sweep
from fastkf_analysis import load

HORIZONS = [1000, 10_000, 100_000]


def made_up(table, curve, path="made.h5", changes=None, notes=None, **datasets):
    """`curve(k, t)` is case k's mean regret after t steps. `changes` edits the stored sweep."""
    stored = load_sweep(table).sweep.resolved()
    if changes:
        changes(stored)
    cases, horizons = list(stored["learners"]), np.array(stored["horizons"])
    t = np.ceil(horizons[:, None] * np.geomspace(1e-3, 1, 7)).astype(np.int64)
    shape = len(cases), len(horizons), stored["trials"]
    rng = np.random.default_rng(0)
    shared = 1 + 0.05 * rng.normal(size=(shape[2], 1))
    regret = np.array([curve(k, t[:, None].astype(float)) * shared for k in range(len(cases))])
    regret *= 1 + 0.002 * rng.normal(size=(*shape, 1))
    arrays = {"horizon": horizons, "t": t, "regret": regret, "excess": regret}
    arrays |= {"status": np.ones(shape, np.int8), "queries": np.zeros(shape, np.int64)}
    arrays |= {"projections": arrays["queries"], "radius": np.ones(shape[:2])}
    arrays |= {name: np.full(shape[:2], 4) for name in ("lags", "period")}
    with h5py.File(path, "w") as file:
        file.attrs.update(format_version=1, task=stored["task"], sweep=json.dumps(stored))
        if notes:
            file.attrs["notes"] = json.dumps(notes)
        file["case"] = np.array(cases, h5py.string_dtype())
        for name, values in (arrays | datasets).items():
            file[name] = values
        file.attrs["fastkf_datasets"] = " ".join(file)
    return load(path)
