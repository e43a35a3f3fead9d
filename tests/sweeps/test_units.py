"""Defaults follow the signals' units, with a plant or from the first rows of data."""

import functools
import itertools

import numpy as np
import pytest

import fastkf
import naive
from fuzz.sense import in_units
from helpers import SCALAR, assert_same_bits, read, stop_midway, sweep
from marks import slow

DEFAULTS = {name: {"schedule": name} for name in ("implicit", "inverse", "sqrt")}
DEFAULTS |= {name: {"method": name} for name in ("rls", "vaw", "ons", "epochs", "slip", "auto")}
DRIVEN = SCALAR | {"B": 3.0, "input_noise": 0.2}


def plant(rng):
    A, levels = rng.normal(size=(4, 4)), 10 ** rng.uniform(-2, 1, 2)
    A *= rng.uniform(0.3, 0.99) / np.abs(np.linalg.eigvals(A)).max()
    return {"A": A, "C": rng.normal(size=(2, 4)), "W": levels[0], "V": levels[1]}


def excess(table, unit=1):
    found = read(fastkf.run(table, "out.h5", overwrite=True))["excess"][:, -1, :, -1]
    return found / unit**2 if table["task"] == "output" else found


def learners(task):
    return DEFAULTS | ({"subspace": {"method": "subspace"}} if task == "state" else {})


def traces(table):
    fastkf.run(table | {"learners": {"a": {"method": "zero"}}}, "traced.h5", overwrite=True)
    each = [fastkf.trace("traced.h5", trial=k, sweep=None) for k in range(table["trials"])]
    return {name: np.array([one[name] for one in each]) for name in each[0].keys() & set("xyu")}


@pytest.mark.parametrize("task", ["output", "state"])
def test_on_drawn_plants_other_units_only_change_the_units(task):
    table = sweep(task, {"draw": plant}, [600], 30, learners(task))
    usual = excess(table)
    for unit in (1e-3, 1e3):
        other = excess(table | {"system": in_units(table["system"], unit)}, unit)
        np.testing.assert_allclose(other, usual, 1e-4)


@pytest.mark.parametrize("task", ["output", "state"])
def test_on_data_without_a_model_they_do_so_too(task):
    one = sweep(task, {}, [600], 1)
    each = [traces(one | {"system": plant(np.random.default_rng(k))}) for k in range(30)]
    arrays, found = {name: np.vstack([a[name] for a in each]) for name in "xy"}, []
    for unit in (1, 1e-3, 1e3):
        np.savez("data.npz", **arrays | {"y": unit * arrays["y"]})
        found.append(
            excess(sweep(task, {}, [600], 30, learners(task), data={"file": "data.npz"}), unit)
        )
    np.testing.assert_allclose(found[1:], [found[0]] * 2, 1e-4)


@pytest.mark.parametrize("ahead", [1, slow(3)])
def test_an_input_has_units_of_its_own(ahead):
    table = sweep("output", DRIVEN, [400], 3, DEFAULTS, ahead=ahead)
    usual = excess(table)
    np.testing.assert_allclose(excess(table | {"system": in_units(DRIVEN, 1e3)}, 1e3), usual, 1e-4)
    other = DRIVEN | {"B": 3e-3, "input_noise": 0.2e6}
    np.testing.assert_allclose(excess(table | {"system": other}), usual, 1e-4)


@pytest.mark.parametrize("source", ["plant", "data"])
@pytest.mark.parametrize(("task", "more"), [("output", {}), slow("state", {"ahead": 2, "test": 9})])
def test_the_defaults_are_the_manuals(task, more, source):
    cases = {name: keys for name, keys in DEFAULTS.items() if name not in ("auto", "slip")}
    table = sweep(task, DRIVEN, [150], 2, cases, **more)
    if source == "data":
        np.savez("data.npz", **traces(table))
        table |= {"system": {}, "data": {"file": "data.npz"}}
    fastkf.run(table, "out.h5")
    for name, keys in cases.items():
        trace = fastkf.trace("out.h5", name, trial=1)
        how = more.get("ahead", 1), np.array([[0.2]]), False, more.get("test", 0)
        expected = naive.predict(trace, task, keys, *how)[0]
        np.testing.assert_allclose(trace["prediction"], expected, 1e-7, 1e-9, err_msg=name)


@pytest.mark.slow
@pytest.mark.parametrize(("rest", "quiet"), [(0, 0), (3, 0), (100, 0), (100, 1e-4)])
def test_no_default_from_data_looks_ahead(rest, quiet):
    y = np.random.default_rng(0).normal(size=(1, 200, 2)) + 5
    y[:, :rest] *= quiet
    y[:, : 2 * rest, 1] = 0
    steps = [rest + step for step in (1, 2, 8, 9, 15, 16, 17, 40, 64)]
    changed = np.repeat(y, len(steps) + 1, axis=0)
    for trial, step in enumerate(steps, 1):
        changed[trial, step:] *= 100
    np.savez("data.npz", y=changed)
    fastkf.run(
        sweep("output", {}, [200], len(changed), DEFAULTS, data={"file": "data.npz"}), "out.h5"
    )
    for name in DEFAULTS:
        first, *others = (fastkf.trace("out.h5", name, trial=k) for k in range(len(changed)))
        for step, other in zip(steps, others, strict=True):
            ours, theirs = (trace["prediction"][: step + 1] for trace in (first, other))
            np.testing.assert_array_equal(ours, theirs, name)


def switched_on(rng, T):
    """Each array is quiet, and then less so, until steps of its own."""
    found = {name: rng.normal(size=(T, 2)).cumsum(axis=0) for name in "yux"}
    for values in found.values():
        for step in rng.integers(T, size=2):
            values[:step] *= rng.choice([0, 0.04, 0.04, 0.04])
    return found


@pytest.mark.slow
@pytest.mark.parametrize(
    ("task", "more"),
    [("output", {}), slow("output", {"current": True, "test": 30}), slow("state", {"ahead": 3})],
)
def test_data_that_jump_are_measured_again_as_the_manual_says(task, more, monkeypatch):
    cases = {name: DEFAULTS[name] for name in ("implicit", "ons")}
    table = sweep(task, {}, [300], 12, cases, data={"draw": switched_on}, **more)
    fastkf.run(table, "out.h5")
    how, counts = (more.get("ahead", 1), None, "current" in more, more.get("test", 0)), set()
    for (name, keys), trial in itertools.product(cases.items(), range(12)):
        trace = fastkf.trace("out.h5", name, trial=trial, sweep=table)
        expected = naive.predict(trace, task, keys, *how)[0]
        np.testing.assert_allclose(trace["prediction"], expected, 1e-6, 1e-9, err_msg=name)
        counts.add(len(naive.starts(trace, 300)))
    assert len(counts) > 2
    stop_midway(table | {"trials": 5}, "grown.h5", monkeypatch)
    assert_same_bits(fastkf.run(table, "grown.h5"), "out.h5")


def test_a_jump_in_a_longer_run_does_not_reach_a_shorter():
    each = [switched_on(np.random.default_rng(k), 400) for k in range(40)]
    np.savez("data.npz", y=[one["y"] for one in each])
    cases = {"a": {"lags": 3}, "b": {"method": "rls", "lags": 3, "record": ["taps"]}}
    table = sweep("output", {}, [100, 200], 40, cases, data={"file": "data.npz"})
    short, long = (
        read(fastkf.run(table | {"horizons": horizons}, f"{horizons[-1]}.h5"))["loss"][:, :2, :, -1]
        for horizons in ([100, 200], [100, 200, 400])
    )
    np.testing.assert_array_equal(short, long)


def test_a_run_on_data_is_carried_on_from_within_its_first_rows(monkeypatch):
    np.savez("data.npz", y=np.random.default_rng(0).normal(size=(9, 100, 2)))
    table = sweep("output", {}, [10, 100], 9, DEFAULTS, data={"file": "data.npz"})
    stop_midway(table | {"horizons": [100]}, "out.h5", monkeypatch)
    assert_same_bits(fastkf.run(table, "out.h5"), fastkf.run(table, "fresh.h5"))


def test_a_small_process_noise_does_not_take_the_ridge_away():
    keys = functools.partial(dict, method="rls", lags=40)
    cases = {"default": keys(), "stated": keys(ridge=40), "once": keys(alpha0=1e-4)}
    default, stated, once = excess(sweep("output", {"preset": "random-walk"}, [1e4], 64, cases))
    assert default.mean() == pytest.approx(stated.mean()) and once.mean() > 10 * default.mean()
