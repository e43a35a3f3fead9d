"""The sweeps and filters whose numbers, as past releases gave them, are kept in tests/data.

Run as a script with a release's packages first on the path, it fills that release's folder.
A file that exists is never written again.
"""

import contextlib
import importlib
import os
import pickle
import shutil
import sys
from pathlib import Path
from unittest import mock

import numpy as np

import fastkf

DATA = Path(__file__).resolve().parent / "data"

RANDOM, BOEING = {"preset": "random"}, {"preset": "boeing747"}
DRIVEN = BOEING | {"input_noise": [[0.01, 0.004], [0.004, 0.02]]}
SLOW = {"A": 0.99, "C": 1, "W": 0.02, "V": 1}

FIRST = {  # the methods of release 1.0.0
    "implicit": {},
    "paper": {"schedule": "paper"},
    "theorem": {"schedule": "theorem", "step": 1e-3, "lags": 3},
    "inverse": {"schedule": "inverse", "step": 0.1, "radius": 0.3},
    "sqrt": {"schedule": "sqrt", "step": 0.01, "doubling": True},
    "rls": {"method": "rls", "lags": 3, "lag_decay": 0.8},
    "forgetting": {"method": "rls", "lags": 2, "forgetting": 0.99},
    "truncated": {"method": "truncated"},
    "steady": {"method": "kalman", "steady": True},
    "wrong": {"method": "kalman", "model": {"W": 1}},
    "zero": {"method": "zero"},
}
IDLE = FIRST | {  # those that can be thinned
    "auto": {"method": "auto", "lags": 3},
    "vaw": {"method": "vaw", "lags": 2, "ridge": 1},  # the defaults of release 1
    "ons": {"method": "ons", "lags": 2, "step": 4, "ridge": 1000},
    "compiled": {"method": "mine.py:Compiled", "lags": 3, "momentum": 0.6},
    "plain": {"method": "mine.py:Plain", "lags": 2, "compile": False},
}
EVERY = IDLE | {
    "epochs": {"method": "epochs", "warmup": 20, "beta": 0.7, "ridge": 1},
    "slip": {"method": "slip", "filters": 4, "ridge": 1},
}
UNSTATED = EVERY | {
    "vaw": {"method": "vaw", "lags": 2},
    "ons": {"method": "ons", "lags": 2},
    "epochs": {"method": "epochs", "warmup": 20, "beta": 0.7},
    "slip": {"method": "slip", "filters": 4},
}
QUERIES = {
    "subspace": {"method": "subspace", "lags": 3},
    "bernoulli": {"queries": "bernoulli", "period": 7},
    "periodic": {"method": "rls", "lags": 2, "queries": "periodic", "doubling": True},
}
FEW = {"rls": {"method": "rls", "lags": 4, "ridge": 1}, "zero": {"method": "zero"}}


def _sweep(task, system, learners, **rest):
    sizes = {"horizons": [100, 700], "trials": 3, "checkpoints": 6}
    return {"task": task, "system": system, "learners": learners} | sizes | rest


SWEEPS = {
    "output": _sweep("output", RANDOM, EVERY | {"defaults": {"method": "auto"}}),
    "state": _sweep("state", BOEING, EVERY | QUERIES),
    "output-ahead-inputs": _sweep("output", DRIVEN, EVERY, ahead=3),
    "state-ahead-inputs": _sweep("state", DRIVEN, EVERY, ahead=2),
    "innovations": _sweep("output", RANDOM, EVERY, rollout="innovations"),
    "innovations-ahead-inputs": _sweep("output", DRIVEN, FEW, rollout="innovations", ahead=3),
    "innovations-large": _sweep("output", RANDOM | {"states": 20}, FEW, rollout="innovations"),
    "thinned": _sweep("state", BOEING, IDLE, rollout="thinned", gap=16, horizons=[100, 2500]),
    "thinned-default": _sweep(
        "state",
        SLOW,
        {
            name: keys | {"lags": 2, "period": 5000}
            for name, keys in {
                "rls": {"method": "rls"},
                "compiled": {"method": "mine.py:Compiled"},
                "hold": {"method": "mine.py:Hold"},
            }.items()
        },
        rollout="thinned",
        horizons=[100, 40_000],
    ),
    "noises": _sweep(
        "output",
        RANDOM,
        {
            kind: {"system": RANDOM | {"noise": kind}}
            for kind in ("uniform", "rademacher", "laplace")
        }
        | {"sinusoid": {"system": RANDOM | {"noise": "sinusoid", "period": 9}}},
    ),
    "per-trial": _sweep("output", RANDOM | {"instance": "per-trial"}, FEW | {"a": {}}),
    "presets": _sweep(
        "output",
        RANDOM,
        FEW,
        grid={"system.preset": ["lower-bound", "unstable", "random-walk", "tracker", "arma"]},
    ),
}
STOPPED = {
    "1.0.0": {
        "output": _sweep("output", RANDOM, FIRST),
        "state": _sweep("state", BOEING, FIRST | QUERIES),
    },
    "1.1.0": {
        "output": _sweep("output", RANDOM, EVERY),
        "state": _sweep("state", BOEING, EVERY | QUERIES),
        "output-ahead-inputs": _sweep("output", DRIVEN, FIRST, ahead=3),
        "innovations-large": SWEEPS["innovations-large"],
        "thinned": SWEEPS["thinned"],
    },
    "1.2.0": {"output": _sweep("output", RANDOM, EVERY)},
}
EXPERIMENTS = {  # of release 1.2.0, finished and stopped
    "drawn-plants": _sweep(
        "state",
        {"draw": "drawn.py:plant", "W": 0.5, "V": 1, "P0": "stationary", "input_noise": 1.5},
        {
            "rls": {"method": "rls", "lags": 2, "record": ["taps"]},
            "told": {"method": "drawn.py:Told", "lags": 1, "record": ["x", "labels"]},
            "last": {"method": "last"},
        },
        current=True,
        test=120,
    ),
    "drawn-data": _sweep(
        "output",
        {},
        {"ogd": {"record": ["taps"]}, "rls": {"method": "rls", "lags": 2}},
        data={"draw": "drawn.py:signal"},
        checkpoints=[10, 50],
        current=True,
        test=120,
    ),
}
DEFAULTS = {  # of release 1.2.0, on which defaults that rest on the plant or the data show
    "defaults-output": _sweep("output", SLOW | {"V": 3}, UNSTATED),
    "defaults-state": _sweep("state", BOEING, UNSTATED | QUERIES),
    "defaults-file": _sweep("output", {}, FEW | {"ogd": {}}, data={"file": "series.npz"}),
    "defaults-thinned": _sweep(
        "output",
        RANDOM | {"instance": "per-trial"},
        FEW,
        rollout="thinned",
        horizons=[100, 10**5],
    ),
}
STOP = 160

_RIVALS, _ON_ALPHA0 = {"vaw", "ons", "epochs", "slip"}, {"implicit", "rls", "forgetting"}
_CORRECTED = {  # by release 2.0.0, in `auto` and in defaults that follow the signals' units
    "output": {"auto"},
    "output-ahead-inputs": _ON_ALPHA0,
    "state-ahead-inputs": _ON_ALPHA0,
    "thinned-default": {"rls"},
    "per-trial": {"a"},
    "drawn-plants": {"rls"},
    "drawn-data": {"ogd", "rls"},
    "defaults-output": _RIVALS | _ON_ALPHA0 | {"sqrt", "auto"},
    "defaults-state": _RIVALS | {"auto"},
    "defaults-file": {"ogd"},
    "defaults-thinned": {"rls", "zero"},
}


def corrected(release, name):
    """The cases of a stored sweep whose numbers have changed since."""
    earlier = {"auto", "defaults", "hold"} if release < "1.2.0" else set()
    return earlier | _CORRECTED.get(name, set())


FILTERS = {
    "rls": {"method": "rls"},
    "ogd": {"method": "ogd"},
    "auto": {"method": "auto"},
    "vaw": {"method": "vaw"},
    "ons": {"method": "ons"},
    "epochs": {"method": "epochs"},
    "slip": {"method": "slip", "filters": 4, "lags": 1},
    "ahead-inputs": {"method": "rls", "ahead": 3, "inputs": 1},
    "auto-states": {"method": "auto", "states": 1, "current": True},
    "subspace": {"method": "subspace", "states": 1},
    "compiled": {"method": "Compiled"},
    "plain": {"method": "Plain", "compile": False},
}
ROWS = 150  # before the pickle, and again after it


def measurements():
    """One series with gaps. Its arithmetic is the same on every machine."""
    shocks = np.random.default_rng(0).random((2 * ROWS, 4)) - 0.5
    series = np.zeros_like(shocks)
    for t in range(1, len(series)):
        series[t] = 0.8 * series[t - 1] + 0.1 * series[t - 1, ::-1] + shocks[t]
    series[40::61, 0] = np.nan
    return series


def save_series():
    np.savez("series.npz", y=np.random.default_rng(0).random((3, 700, 2)).cumsum(axis=1) % 3)


def feed(learner, keys, rows):
    series = measurements()
    states = np.where(np.arange(2 * ROWS) % 5, np.nan, series[:, 2])[rows, None]
    u = series[rows, 3:] if "inputs" in keys else None
    return learner.run(series[rows, :2], states if "states" in keys else None, u=u)


def carry_on(release, name, **environment):
    """Finish a stopped run in the current folder, and grow it.

    No saved step is taken again, but for those of corrected cases.
    """
    from fastkf.store.store import Store
    from helpers import assert_same_numbers, finish, read, save, start

    table, out = STOPPED[release][name], f"stopped-{name}.h5"
    shutil.copytree(DATA / release, ".", dirs_exist_ok=True)
    shutil.copy(DATA / "mine.py", ".")
    found, before = Store(Path(out)).survey(), read(out)
    sound = ~np.isin(before["case"].astype(str), list(corrected(release, name)))
    assert found.steps_under_way(found.snapshots) > 0
    found.status[~sound] = 1  # so that none of their steps are counted twice
    left = found.steps - found.steps_done() + found.steps * np.mean(~sound)
    grown = table | {"trials": 5, "horizons": [*table["horizons"], 300]}
    more = len(table["learners"]) * 5 * sum(grown["horizons"]) - found.steps
    for sweep, steps in ((table, left), (grown, more)):
        printed = finish(start("run", save(sweep), "-o", out, "--no-report", **environment))
        assert f"({steps:,.0f} steps" in printed, printed
        assert_same_numbers(out, fastkf.run(sweep, "fresh.h5"))
    kept, done = read(out)["regret"][sound][:, [0, 2], :3], before["status"][sound] > 0
    np.testing.assert_array_equal(kept[done], before["regret"][sound][done])


def _stop_midway(table, out):
    """The short horizon is then in a part, and the long one in snapshots."""
    first = fastkf.__version__ == "1.0.0"
    driver = importlib.import_module(f"fastkf.{'kernels' if first else 'lanes'}.driver")
    advance, rounds = driver.advance, []

    def halfway(work, *_, **__):
        if rounds:
            raise KeyboardInterrupt
        rounds.append(work)
        if first:
            advance([task._replace(end=STOP) for task in work], 1, 60)
        else:
            advance(work, 1, 60, until=STOP)

    with contextlib.ExitStack() as stack:
        stack.enter_context(mock.patch.object(driver, "advance", halfway))
        if not first:  # all units start together
            stack.enter_context(mock.patch("fastkf.engine.local._WAVE", np.inf))
        stack.enter_context(contextlib.suppress(KeyboardInterrupt))
        fastkf.run(table, out, threads=1)
    assert list(Path(f"{out}.parts").glob("state-*"))


def _pickles():
    classes = {"__name__": "mine"}
    exec(compile(Path("mine.py").read_text(), "mine.py", "exec"), classes)
    for name, keys in FILTERS.items():
        method = classes.get(keys["method"], keys["method"])
        learner = fastkf.OnlineFilter(2, **{"lags": 3} | keys | {"method": method})
        before = feed(learner, keys, slice(ROWS))
        Path(f"filter-{name}.pickle").write_bytes(pickle.dumps(learner))
        yield name, np.vstack([before, feed(learner, keys, slice(ROWS, None))])


def main():
    (folder := DATA / (release := fastkf.__version__)).mkdir(exist_ok=True)
    os.chdir(folder)
    for code in ("mine.py", "drawn.py"):
        shutil.copy(DATA / code, ".")
    save_series()
    for name, table in (STOPPED[release] | (EXPERIMENTS if release == "1.2.0" else {})).items():
        if not os.path.exists(f"stopped-{name}.h5"):
            _stop_midway(table, f"stopped-{name}.h5")
    for name, table in {"1.1.0": SWEEPS, "1.2.0": EXPERIMENTS | DEFAULTS}.get(release, {}).items():
        if not os.path.exists(f"{name}.h5"):
            with _from_root() if "file" in table.get("data", ()) else contextlib.nullcontext():
                fastkf.run(table, f"{name}.h5")
    if release != "1.0.0" and not os.path.exists("filters.npz"):
        np.savez_compressed("filters.npz", **dict(_pickles()))
    for made in ("mine.py", "drawn.py", "series.npz"):
        os.remove(made)


def _from_root():
    """Release 1.2.0 stored a file's full path, which would be one of the machine that made it."""
    resolved = (sweep := importlib.import_module("fastkf.sweep.settings").Sweep).resolved

    def moved(self):
        return resolved(self) | {"data": self.data.resolved | {"file": "/study/series.npz"}}

    return mock.patch.object(sweep, "resolved", moved)


if __name__ == "__main__":
    sys.dont_write_bytecode = True
    main()
