"""A sweep with a test phase, a start, D, filtered states, data, drawn plants or records."""

import functools

import h5py
import numpy as np

import learners
from fuzz import plants, sweeps
from fuzz.plants import pick
from fuzz.sweeps import some

_TAPPED = ("ogd", "rls", "auto", "subspace", "vaw", "ons", "epochs", "truncated")


def varied(plant, rng):
    """The same kind of plant, with other sensors and noise, and another start."""
    scales = dict(zip(("C", "W", "V", "x0"), rng.uniform(0.5, 2, 4), strict=True))
    if plant.keys() & {"K", "controller"}:
        del scales["C"]  # which would move the loop's poles
    return plant | {key: scales[key] * np.array(plant[key]) for key in scales if key in plant}


def signals(columns, rng, T):
    """Of no linear plant. Some begin flat or quiet, in some of their columns or all."""
    drift = np.cumsum(rng.normal(size=(T, 3)), axis=0)
    mixed = np.sin(drift) + 0.3 * rng.standard_t(5, (T, 3))
    found = {name: mixed @ rng.normal(size=(3, count)) for name, count in columns.items()}
    rest, quiet = int(rng.integers(100)), pick(rng, 1, 1, 1, 0, 1e-2, 1e-5)
    for values in found.values():
        values[:rest, rng.random(values.shape[1]) < 0.8] *= quiet
    return found


def of_plant(columns, rng, T, plant):
    return {name: len(plant.A) * values for name, values in signals(columns, rng, T).items()}


def pieces(columns, rng, T):
    while True:
        yield signals(columns, rng, int(rng.integers(90)))


def _start(rng, system):
    n = len(system.get("A", ()))
    x0 = rng.normal(0, pick(rng, 1, 30), n).tolist() if n else 2.5
    P0 = plants.covariance(rng, n).tolist() if n else 4.0
    return some(rng, 0.35, x0=[x0], P0=[P0, P0, 100.0, "stationary"])


def _change_plant(rng, table, system):
    system |= _start(rng, system)
    if "A" in system and "B" not in system and table.get("current") and table["task"] == "output":
        system |= {"B": rng.normal(size=(len(system["A"]), 2)).tolist(), "input_noise": [0.5, 2.0]}
    if "B" in system and table.get("current") and table["task"] == "output":
        system.setdefault("input_noise", 0.7)
    may_feed = "input_noise" in system and (table.get("current") or table["task"] == "state")
    if may_feed and rng.random() < 0.6:
        system["D"] = rng.normal(size=(len(system["C"]), len(system["B"][0]))).tolist()
    if "A" in system and "system" not in table["grid"] and rng.random() < 0.25:
        drawn = {k: system.pop(k) for k in ("A", "C", "W", "V", "B", "x0", "K") if k in system}
        drawn |= {"controller": system.pop("controller")} if "controller" in system else {}
        system["draw"] = functools.partial(varied, drawn)


def _data(rng, table):
    system = table.get("system", {})
    system = system["draw"].args[0] | system if "draw" in system else system
    modelled = "A" in system and rng.random() < 0.6
    columns = {"y": len(system["C"]) if modelled else int(rng.integers(1, 3))}
    if table["task"] == "state":
        columns["x"] = len(system["A"]) if modelled else 2
    if "input_noise" in system if modelled else table.get("current") or rng.random() < 0.2:
        columns["u"] = len(system["B"][0]) if modelled else 1
    if not modelled:
        table.pop("system", None)
        table["grid"] = {k: v for k, v in table["grid"].items() if k.startswith("learners")}
        for keys in table["learners"].values():
            for key in ("system", "model", "steady", "alpha0", "psi", "sigma_bar"):
                keys.pop(key, None)
            if keys.get("method") in ("kalman", "truncated", learners.Told):
                keys["method"] = "rls"
    if "draw" in table.get("system", ()):
        return {"draw": functools.partial(of_plant, columns)}
    if (kind := pick(rng, "whole", "pieces", "npz", "h5")) in ("whole", "pieces"):
        return {"draw": functools.partial(signals if kind == "whole" else pieces, columns)}
    steps, shared = max(table["horizons"]) + table.get("test", 0), rng.random() < 0.2
    each = [signals(columns, rng, steps + 3) for _ in range(table["trials"])]
    arrays = each[0] if shared else {k: np.array([one[k] for one in each]) for k in columns}
    if shared and len(arrays["y"]) % 2:
        return _table(arrays)
    if kind == "npz":
        pick(rng, np.savez, np.savez_compressed)("data.npz", **arrays)
    else:
        with h5py.File("data.h5", "w") as file:
            file.update(arrays)
    return {"file": f"data.{kind}"}


def _table(arrays):
    """Newest row first. `data.npz` has the same, for the reference."""
    np.savez("data.npz", **arrays)
    keys = {"y": "outputs", "x": "states", "u": "inputs"}
    names = {k: [f"{k} {j}" for j in range(array.shape[1])] for k, array in arrays.items()}
    header = ",".join(["step", *(name for some in names.values() for name in some)])
    rows = np.column_stack([np.arange(len(arrays["y"])), *arrays.values()])
    np.savetxt("data.csv", rows[::-1], "%.17g", ",", header=header, comments="")
    return {"file": "data.csv", "time": "step"} | {keys[k]: names[k] for k in names}


def _record(rng, keys):
    method = keys.get("method", "ogd")
    if method in _TAPPED or getattr(method, "__name__", "").endswith("Textbook"):
        keys["record"] = ["taps"]
    elif not isinstance(method, str):
        keys["record"] = ["w", *["t"] * (rng.random() < 0.5)]


def draw(seed):
    """Four in five have such keys. Any file of data is written into the current folder."""
    table, rng = sweeps.draw(seed), np.random.default_rng([seed, 2])
    if seed % 5 == 0:
        return table
    table |= some(rng, 0.5, test=[1, 7, 32, 50])
    table |= some(rng, 0.2, checkpoints=[[1], [10, 50], [3, 33, 64, 65, 10**6]])
    systems = [table.get("system"), *table["grid"].get("system", ())]
    systems = [s for s in (*systems, table["learners"]["a"].get("system")) if s]
    fit = all("A" in s for s in systems) if table["task"] == "output" else "ahead" not in table
    table |= some(rng, 0.4 if fit else 0.02, current=[True])
    if rng.random() < 0.25:
        kept = some(rng, 0.3 * (table["task"] == "state"), period=[1, 9])
        told = table["rollout"] != "thinned" and rng.random() < 0.5
        table["learners"]["d"] = {"method": learners.Told if told else "last"} | kept
    if seed % 7 == 3 and table["rollout"] != "thinned":
        table["learners"]["e"] = {"method": learners.Restless, "lags": 2}
    for system in systems:
        _change_plant(rng, table, system)
    if table["rollout"] == "full" and rng.random() < 0.35:
        table["data"] = _data(rng, table)
    for keys in table["learners"].values():
        if rng.random() < 0.4:
            _record(rng, keys)
    return table
