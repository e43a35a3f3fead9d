"""`auto` beside its rivals on what is drawn at random. docs/learners.md has the figures.

python -m fuzz.auto {hard,tuned,subspace,series} FIRST_SEED COUNT, from the folder of the tests.
"""

import itertools
import sys
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd

import fastkf
from fastkf.common.errors import InputError
from fuzz import plants, series
from fuzz.plants import pick
from helpers import read, sweep

AUTO = {"method": "auto"}


def _excess(table):
    """[case, horizon, trial]."""
    with tempfile.TemporaryDirectory() as folder:
        return read(fastkf.run(table, Path(folder, "out.h5")))["excess"][..., -1]


def hard_sweep(seed):
    rng = np.random.default_rng(seed)
    system, task = plants.draw(rng), pick(rng, "output", "state")
    rivals = {"auto": AUTO, "rls": {"method": "rls", "lags": 24}}
    return sweep(task, system, [20_000], 16, rivals, ahead=pick(rng, 1, 1, 3), seed=seed)


def hard(seed):
    """Mean excess over that of `rls`, and each one's worst trial over its median."""
    try:
        excess = _excess(hard_sweep(seed))[:, 0]
    except InputError:
        return None
    with np.errstate(all="ignore"):  # without noise there is no excess
        tails = np.nan_to_num(excess.max(axis=1) / np.median(excess, axis=1))
        ratio = excess[0].mean() / excess[1].mean() if excess[0].any() else 0.0
    return {"ratio": ratio, "tail": tails[0], "tail of rls": tails[1]}


def _drawn_plant(rng):
    n, p = rng.integers(1, 9), rng.integers(1, 4)
    A, C, (W, V) = rng.normal(size=(n, n)), rng.normal(size=(p, n)), 10 ** rng.uniform(-1, 1, 2)
    A *= (1 - 10 ** rng.uniform(-2.3, -0.5)) / np.abs(np.linalg.eigvals(A)).max()
    return {"A": A.tolist(), "C": C.tolist(), "W": W, "V": V}


def tuned(seed):
    """Mean excess over that of the best of 18 settings of `rls`, for each task and horizon."""
    system, found = _drawn_plant(np.random.default_rng(seed)), {}
    decays = [0.3, 0.5, 0.7, 0.85, 0.95, 1]
    grid = {"learners.rls.lags": [6, 12, 36], "learners.rls.lag_decay": decays}
    for task, trials in (("output", 8), ("state", 48)):
        rivals, horizons = {"auto": AUTO, "rls": {"method": "rls"}}, [30_000, 300_000]
        own, *others = _excess(sweep(task, system, horizons, trials, rivals, grid=grid)).mean(2)
        ratios = own / np.min(others, axis=0)
        found |= {f"{task} {horizon}": r for horizon, r in zip(horizons, ratios, strict=True)}
    return found


def subspace(seed):
    """Its mean excess over that of `rls`, for each horizon."""
    system, horizons = _drawn_plant(np.random.default_rng(seed)), [30_000, 300_000]
    rivals = {name: {"method": name} for name in ("subspace", "rls")}
    own, other = _excess(sweep("state", system, horizons, 32, rivals)).mean(2)
    return dict(zip(horizons, own / other, strict=True))


def series_ratio(y, filled=None):
    """RMSE from row 10 on, over the better of the last value's and `rls`'s. The worst channel.

    Nines and the like are no readings, and are not scored. With `filled` it is a pair, of which
    the second also leaves out all those values, and the two after each.
    """
    last = pd.DataFrame(y).ffill().shift().to_numpy()
    own, rls = (fastkf.OnlineFilter(y.shape[1], method=name).run(y) for name in ("auto", "rls"))
    scored = ~np.isnan(y - last) & (np.arange(len(y)) >= 10)[:, None]
    scored &= ~np.isin(y, series.MARKERS)

    def worst(rows):
        ours, *others = (np.where(rows, (y - one) ** 2, 0).sum(axis=0) for one in (own, rls, last))
        return np.sqrt(ours / np.min(others, axis=0)).max()

    if filled is None:
        return worst(scored)
    clean = scored.copy()
    for k, present in enumerate(~np.isnan(y.T)):
        clean[present, k] &= np.convolve(filled[present, k], [1, 1, 1])[:-2] == 0
    return worst(scored), worst(clean)


def logged(seed):
    written, y = series.logged(seed)
    return dict(zip(("ratio", "clean"), series_ratio(written, np.isnan(y)), strict=True))


def main(name, first, count):
    study = {"hard": hard, "tuned": tuned, "subspace": subspace, "series": logged}[name]
    results = ((seed, study(seed)) for seed in itertools.count(int(first)))
    rows = {}
    for seed, row in itertools.islice((pair for pair in results if pair[1]), int(count)):
        rows[seed] = row
        print(seed, *(f"{key} {value:.3g}" for key, value in row.items()), sep="  ", flush=True)
    table = pd.DataFrame(rows.values())
    mean = np.exp(np.log(table[table > 0]).mean())
    print(pd.DataFrame({"geometric mean": mean, "worst": table.max(skipna=False)}))


if __name__ == "__main__":
    main(*sys.argv[1:])
