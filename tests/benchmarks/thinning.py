"""Thinned outputs beside the full rollout, for each kind of learner on ten plants.

Run as a script, with parts of the names of learners, it shows every plant's figures.
"""

import logging
import sys
import tempfile
from pathlib import Path

import numpy as np

import fastkf
import learners
from fastkf.simulation.units import Job
from fastkf.sweep.workload import load_sweep
from helpers import BOEING, RANDOM, UNSTABLE, read

TURN = 0.995 * np.array([[np.cos(0.3), np.sin(0.3)], [-np.sin(0.3), np.cos(0.3)]])
PLANTS = {
    "random": {"system": RANDOM},
    "two-mode": {"system": {"preset": "two-mode"}},
    "large floor": {"system": {"A": 0.99, "C": 1, "W": 0.02, "V": 1}},
    "slow filter": {"system": {"A": 0.998, "C": 1, "W": 0.001, "V": 1, "noise": "uniform"}},
    "oscillator": {"system": {"A": TURN, "C": [[1, 0]], "W": 0.1, "V": 0.5, "noise": "laplace"}},
    "boeing747": {"system": BOEING},
    "unstable": {"system": UNSTABLE},
    "arma": {"system": {"preset": "arma"}},
    "inputs, ahead": {
        "system": {"A": 0.8, "B": 1, "C": 1, "W": 0.5, "V": 1, "input_noise": 0.5},
        "ahead": 3,
    },
    "per-trial": {"system": RANDOM | {"instance": "per-trial", "rho": 0.7, "noise": "rademacher"}},
}
LEARNERS = {
    "`ogd`, `implicit`": {},
    "`ogd`, `paper`": {"schedule": "paper"},
    "`ogd`, `theorem`": {"schedule": "theorem", "lags": 8, "alpha0": 0.05},
    "`ogd`, `sqrt`": {"schedule": "sqrt", "step": 1e-3, "lags": 3},
    "`rls`": {"method": "rls"},
    "`rls`, doubling": {"method": "rls", "doubling": True, "lags": 6},
    "`vaw`": {"method": "vaw", "lags": 8},
    "`epochs`": {"method": "epochs", "beta": 1},
    "`auto`": {"method": "auto"},
    "`truncated`": {"method": "truncated", "lags": 4},
    "`kalman`, wrong model": {"method": "kalman", "model": {"W": 1.0, "V": 0.1}},
    "`zero`": {"method": "zero"},
    "a class: gradient steps": {"method": learners.Weighted, "lags": 6},
    "a class: least squares": {"method": learners.WeightedTextbook, "lags": 6},
}
SHARE = 0.2  # of the true steps, at most, are run
TRIALS, FEWEST, BUDGET = 256, 96, 5.0  # the last is seconds, by the cost model


def sweep(learner, plant):
    """At the first power of 2 that is thinned enough, with the trials that can be afforded."""
    table = PLANTS[plant] | {"task": "output", "learners": {"a": LEARNERS[learner]}}
    table |= {"trials": TRIALS, "checkpoints": 1}
    for horizon in (2**power for power in range(18, 40)):
        work = load_sweep(table | {"horizons": [horizon], "rollout": "thinned"})
        if (share := work.costs.steps(job := Job("a", horizon)) / horizon) <= SHARE:
            break
    affordable = int(BUDGET * share / work.costs.seconds([job])) // 16 * 16
    return table | {"horizons": [horizon], "trials": min(max(affordable, FEWEST), TRIALS)}


def compare(table, folder):
    """For regret and for excess: the bias and its standard error, as shares of the full rollout's
    mean, and the ratio of the spreads.
    """
    full, thin = (
        read(fastkf.run(table | {"rollout": rollout}, folder / "thinning.h5", overwrite=True))
        for rollout in ("full", "thinned")
    )
    assert not thin["suspect"].any()
    figures = []
    for name in ("regret", "excess"):
        a, b = full[name].ravel(), thin[name].ravel()
        error = (b - a).std(ddof=1) / len(a) ** 0.5  # the trials share their first steps
        figures.append([b.mean() / a.mean() - 1, error / a.mean(), b.std() / a.std()])
    return np.array(figures)


def agrees(figures):
    bias, error, spread = np.moveaxis(figures, -1, 0)
    return ((abs(bias) <= np.maximum(0.015, 3 * error)) & (abs(spread - 1) <= 1 / 3)).all(axis=-1)


def rows(folder):
    """The cells of a table, with a row for each learner."""
    yield "learner", "plants that agree", "mean bias", "largest bias", "spread"
    yield "---", *["---:"] * 4
    for learner in LEARNERS:
        figures = np.array([compare(sweep(learner, plant), folder) for plant in PLANTS])
        bias, error, spread = figures.reshape(-1, 3).T
        worst = np.argmax(abs(bias) - 2 * error)
        yield (
            learner,
            f"{agrees(figures).sum()} of {len(PLANTS)}",
            f"{bias.mean():+.1%}",
            f"{bias[worst]:+.1%} ± {error[worst]:.1%}",
            f"{spread.min():.2f} to {spread.max():.2f}",
        )


if __name__ == "__main__":
    logging.getLogger("fastkf").setLevel(logging.ERROR)
    with tempfile.TemporaryDirectory() as folder:
        for learner in (name for name in LEARNERS if any(part in name for part in sys.argv[1:])):
            for plant in PLANTS:
                figures = compare(table := sweep(learner, plant), Path(folder))
                size = f"T = {table['horizons'][0]:.1e}, {table['trials']} trials"
                cells = (
                    f"{bias:+.2%} ± {error:.2%}, ×{ratio:.2f}" for bias, error, ratio in figures
                )
                print(
                    learner,
                    plant,
                    size,
                    *cells,
                    "" if agrees(figures) else "NO",
                    sep=" | ",
                    flush=True,
                )
