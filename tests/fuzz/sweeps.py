"""One sweep for each seed."""

import numpy as np

import learners
from fuzz import plants
from fuzz.plants import pick

_OWN = (learners.Linear, learners.Textbook)
_IDLE = ("ogd", "rls", "auto", "vaw", "ons", "truncated", "kalman", "zero", *_OWN)
_LEAVING = (learners.Moody, learners.FillsUp, learners.Replays)
_WEIGHING = (*_IDLE[:4], "epochs", *_IDLE[5:8], learners.Weighted, learners.WeightedTextbook)
_EVERY = (*_IDLE, *_LEAVING, "ogd", "rls", "epochs", "slip", "subspace")


def some(rng, chance=0.4, **choices):
    return {key: pick(rng, *values) for key, values in choices.items() if rng.random() < chance}


def _own_keys(rng, method):
    constants = some(rng, 0.5, alpha0=["curvature", 0.1, 2.0]) | some(rng, 0.15, sigma_bar=[5.0])
    ridge = some(rng, ridge=[0.01, 1.0, 30.0], lag_decay=[0.5, 0.9])
    schedules = ["implicit", "paper", "theorem", "inverse", "sqrt"]
    return {
        "ogd": constants
        | some(rng, 0.6, schedule=schedules, step=[1e-3, 0.05, 2.0])
        | some(rng, 0.3, radius=[0.2, 5.0, np.inf], psi=[1.0]),
        "rls": constants | ridge | (forgetting := some(rng, 0.15, forgetting=[0.98])),
        "auto": forgetting,
        "subspace": constants | ridge | some(rng, 0.2, order=[1], future=[2, 5]),
        "vaw": some(rng, ridge=[0.1, 10.0]),
        "ons": some(rng, step=[0.5, 8.0], ridge=[5.0, 100.0]),
        "epochs": ridge | some(rng, 0.7, warmup=[8, 30], beta=[0.6, 1.2]),
        "slip": {"filters": pick(rng, 2, 5)} | some(rng, ridge=[3.0]),
        "kalman": some(rng, steady=[True], model=[{"W": 1.0}, {"V": 0.1}, {"W": 0.3, "V": 2.0}]),
        learners.Linear: some(rng, step=[0.05], compile=[False]),
    }.get(method, {})


def _learner(rng, task, thinned):
    usual, suited = (_EVERY, _IDLE) if task == "state" else (_EVERY[:-1], _WEIGHING)
    method = pick(rng, *(suited if thinned else usual))
    keys = {"method": method} | _own_keys(rng, method)
    if method in ("kalman", "zero"):
        return keys
    if method not in ("epochs", "slip"):
        keys |= some(rng, 0.7, lags=[1, 2, 3, 6])
        keys |= some(rng, 0.06 * (method in ("ogd", "rls")), lags=["theorem"])
    if method != "truncated":
        keys |= some(rng, 0.15, doubling=[True])
        if task == "state":
            keys |= some(rng, 0.6, period=[1, 3, 40], queries=["block", "periodic", "bernoulli"])
    return keys


def _system(rng, task, rollout):
    system = plants.draw(rng)
    if rollout != "innovations":
        system |= some(rng, 0.25, noise=["uniform", "rademacher", "laplace", "sinusoid"])
    if system.get("noise") == "sinusoid":
        system["period"] = pick(rng, 3, 17.5)
    if task == "state":
        system |= some(rng, query_noise=[0.01, 1.0])
        if (n := len(system.get("A", ()))) and rng.random() < 0.15:
            system |= {"query_sensor": rng.normal(size=(n, n)).tolist()}
    return system


def _grid(rng, table):
    name = pick(rng, *table["learners"])
    if (kind := rng.random()) < 0.08:
        kept = ("lags", "period", "queries")
        table["learners"][name] = {k: v for k, v in table["learners"][name].items() if k in kept}
        return {f"learners.{name}.method": ["ogd", "rls", "vaw"]}
    if kind < 0.16:
        return {"system": [table.pop("system"), _system(rng, table["task"], table["rollout"])]}
    if kind < 0.24:
        return {"system.V": [0.0, 0.5]}
    if kind < 0.36 and table["learners"][name]["method"] in ("ogd", "rls", "vaw", "auto", *_OWN):
        key = "period" if table["task"] == "state" and rng.random() < 0.5 else "lags"
        return {f"learners.{name}.{key}": [2, 5]}
    return {}


def draw(seed):
    rng = np.random.default_rng(seed)
    task = pick(rng, "output", "state")
    rollout = pick(rng, "full", "full", "innovations" if task == "output" else "thinned")
    if task == "output" and seed % 4 == 3:
        rollout = "thinned"
    horizons = [int(rng.integers(40, 200))]
    horizons += [int(rng.integers(1, 40))] * (rng.random() < 0.6)
    horizons += [int(10 ** rng.uniform(3, 4.3))] * (rng.random() < 0.35)
    table = {"task": task, "rollout": rollout, "horizons": horizons, "seed": seed}
    table |= {"trials": pick(rng, 1, 2, 5, 9, 18), "system": _system(rng, task, rollout)}
    table |= some(rng, 0.3, ahead=[2, 3, 5], checkpoints=[1, 2, 7, 100])
    table |= some(rng, 0.7 * (rollout == "thinned" and task == "state"), gap=[8, 32])
    names = "abc"[: rng.integers(1, 4)]
    table["learners"] = {name: _learner(rng, task, rollout == "thinned") for name in names}
    if rng.random() < 0.08:
        table["learners"]["a"]["system"] = _system(rng, task, rollout)
    table["grid"] = _grid(rng, table)
    if rollout == "thinned" and task == "output":
        table["pace"] = pick(rng, 300, 2000)
        slow = any(word in str(table) for word in ("sqrt", "0.9999"))  # to run, or to settle
        horizons.append(int(10 ** rng.uniform(4, 5 if slow else 12)))
    return table
