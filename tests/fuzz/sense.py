"""What must hold whatever the method. Agreement with a reference shows none of it."""

import copy
import functools
from pathlib import Path

import h5py
import numpy as np

import fastkf
import fastkf_analysis
from fastkf.common.errors import InputError
from fuzz.plants import pick
from helpers import read

UNIT = 2.0**-11  # which changes no rounding
_IN_UNITS = ("alpha0", "sigma_bar", "psi", "radius", "ridge", "step", "model")
_POWERS = {"C": 1, "D": 1, "V": 2, "K": -1}


def excess_is_not_negative(stored):
    for name in stored.keys() & {"excess", "test_excess"}:
        assert not (stored[name] < 0).any(), f"{name} is {np.nanmin(stored[name])}"


def in_units(plant, unit):
    """The same plant, with y times `unit`."""
    found = plant | {k: np.array(plant[k]) * unit ** _POWERS[k] for k in plant.keys() & _POWERS}
    if "controller" in plant:
        found["controller"] = plant["controller"] | {"B": np.array(plant["controller"]["B"]) / unit}
    if "draw" in plant:
        found["draw"] = functools.partial(_drawn_in_units, plant["draw"], unit)
    return found


def _drawn_in_units(draw, unit, rng):
    return in_units(draw(rng), unit)


def _signals_in_units(draw, rng, T, plant=None):
    found = draw(rng, T, plant) if draw.func.__name__ == "of_plant" else draw(rng, T)
    if isinstance(found, dict):
        return found | {"y": UNIT * found["y"]}
    return (piece | {"y": UNIT * piece["y"]} for piece in found)


def _data_in_units(data):
    if "draw" in data:
        return {"draw": functools.partial(_signals_in_units, data["draw"])}
    with h5py.File("data.h5") if data["file"] == "data.h5" else np.load("data.npz") as file:
        np.savez("units.npz", **{k: file[k][()] * (UNIT if k == "y" else 1) for k in file})
    return {"file": "units.npz"}


def units_change_only_units(table):
    """Of the sweep's built-in learners, with their defaults. Returns whether it applied."""
    table = {key: value for key, value in table.items() if key not in ("grid", "pace")}
    learners = {
        name: {key: value for key, value in keys.items() if key not in (*_IN_UNITS, "system")}
        for name, keys in copy.deepcopy(table["learners"]).items()
        if isinstance(keys.get("method", ""), str) and keys.get("lags") != "theorem"
        if keys.get("schedule") not in ("paper", "theorem")
    }
    system = table.get("system", {})
    if not learners or "preset" in system or not (system or "data" in table):
        return False
    table |= {"learners": learners, "horizons": [T for T in table["horizons"] if T < 10**5]}
    other = table | {"system": in_units(system, UNIT)}
    other |= {"data": _data_in_units(table["data"])} if "data" in table else {}
    try:
        first = read(fastkf.run(table, "units-1.h5", threads=1))
    except InputError:
        return False
    second = read(fastkf.run(other, "units-2.h5", threads=1))
    factor = UNIT**2 if table["task"] == "output" else 1
    ours, theirs = first["excess"][..., -1], second["excess"][..., -1] / factor
    allowed = 1e-3 * ours + 1e-9 * (first["comparator_loss"] + np.nan_to_num(ours.max(axis=0)))
    wrong = ~(np.abs(ours - theirs) <= allowed) & (np.fmin(ours, theirs) < 1e100)
    assert not wrong.any(), f"in other units, {theirs[wrong][0]} for {ours[wrong][0]}"
    return True


def sometimes_slow(chance, pole, rng):
    A = pole if rng.random() < chance else rng.uniform(0, 0.8)
    return {"A": A, "C": rng.uniform(0.5, 2), "W": 1, "V": rng.uniform(0.3, 3)}


def thinned_agrees_with_full(rng):
    """On drawn plants, of which a few are slow."""
    draw = functools.partial(sometimes_slow, pick(rng, 0.03, 0.1), 1 - 10 ** rng.uniform(-4, -2))
    table = {"task": pick(rng, "output", "state"), "system": {"draw": draw}, "horizons": [300_000]}
    keys = {"method": pick(rng, "ogd", "rls", "vaw", "last")}
    keys |= {"period": 10_000} if table["task"] == "state" else {}
    table |= {"learners": {"a": keys}, "trials": 40, "seed": int(rng.integers(2**32))}
    full, thinned = (
        read(fastkf.run(table | {"rollout": rollout}, Path(f"{rollout}.h5"), threads=1))
        for rollout in ("full", "thinned")
    )
    excess_is_not_negative(thinned)
    full, thinned = full["excess"][0, 0, :, -1], thinned["excess"][0, 0, :, -1]
    apart = np.log(thinned / full)  # by trial, so that no slow plant hides among the rest
    assert abs(apart.mean()) < 0.03 + 5 * apart.std() / np.sqrt(len(apart)), table
    assert abs(thinned.mean() - full.mean()) < 0.05 * full.mean() + (thinned - full).std(), table


def no_power_is_within(rng):
    """Returns whether the made-up data could tell it from a logarithm."""
    first, trials = rng.uniform(2, 8), pick(rng, 8, 64, 500)
    T = np.logspace(first, first + rng.uniform(1, 4), rng.integers(3, 13)).round()
    power, noise = rng.uniform(0.05, 0.9), 10 ** rng.uniform(-3.5, -1)
    regrets = T[:, None] ** power * (1 + noise * rng.normal(size=(len(T), trials)))
    found, told = fastkf_analysis.fit(T, regrets * 10 ** rng.uniform(-6, 6)), False
    for key, own in {"log4": 0, "sqrt": 0.5, "sqrt_log2": 0.5}.items():
        if (beyond := power - own) > 0.03 and found["verdicts"][key] == "within":
            assert _bend(T, beyond) < 8 * noise / np.sqrt(trials), (T, power, noise, trials)
        told |= beyond > 0.03 and _bend(T, beyond) >= 8 * noise / np.sqrt(trials)
    return bool(told)


def _bend(T, power):
    """How far the nearest power of log T lies from that power of T, in root mean square."""
    x = np.log(np.log(T))
    return (power * np.log(T) - np.polyval(np.polyfit(x, power * np.log(T), 1), x)).std()
