"""What must hold of any sweep. Each check is counted, so that one that never applies shows."""

import json
import warnings
from collections import Counter
from contextlib import suppress
from pathlib import Path
from types import SimpleNamespace
from unittest import mock

import matplotlib.pyplot as plt
import numpy as np
import pytest

import fastkf
import fastkf_analysis
import naive
from fastkf.common import identity
from fastkf.common.errors import InputError
from fastkf.engine.runner import run_sweep
from fastkf.store.writer import Shard
from fastkf.sweep.schema import load_sweep
from fastkf_analysis.figures.kinds import KINDS
from fastkf_analysis.result import ResultError
from fuzz import sweeps
from fuzz.plants import pick
from helpers import assert_same_bits, read, stop_midway


def check(seed, figures=True):
    """In the current folder. Returns the count of each check that was made."""
    table, rng = sweeps.draw(seed), np.random.default_rng([seed, 1])
    with warnings.catch_warnings(action="error", category=RuntimeWarning):
        try:
            load_sweep(table)
        except InputError as error:
            assert "\n" not in str(error) and ". " in str(error), error  # a cause, and a remedy
            return Counter(refused=1)
        made, stored = Counter(ran=1), read(fastkf.run(table, "out.h5", threads=1))
        assert not stored["suspect"].any()
        with fastkf_analysis.load("out.h5") as result:
            for case in result.cases:
                _Case(table, result, stored, case, rng).check(made)
            made[_carry_on(table, rng)] += 1
            _tabulate(result)
            if figures:
                _draw(result)
        assert str(fastkf.plan(table, threads=1))
    return made


def _carry_on(table, rng):
    way = pick(rng, "resumed", "on another build", "in shards", "redone")
    fewer = table | {"trials": max(table["trials"] // 2, 1)}
    if way == "in shards":
        for number in rng.permutation(3).tolist():
            run_sweep(load_sweep(table), Path("again.h5"), threads=1, shard=Shard(number, 3))
    elif way == "redone":
        other = {"a": {"method": "zero"}, "grid": {}}
        grid = {key: values for key, values in table["grid"].items() if ".a." not in key}
        earlier = fewer | {"learners": table["learners"] | {"a": other["a"]}, "grid": grid}
        with suppress(InputError):  # `a` may have had a plant of its own
            fastkf.run(earlier, "again.h5", threads=1)
        fastkf.run(table, "again.h5", threads=1, redo="a")
    else:
        build = identity.build() if way == "resumed" else "another"
        with mock.patch.object(identity, "build", lambda: build), pytest.MonkeyPatch.context() as p:
            stop_midway(fewer, "again.h5", p)
        fastkf.run(table, "again.h5", threads=1)
    assert_same_bits("again.h5", "out.h5")
    return way


def _tabulate(result):
    assert len(result.summary()) == len(result.cases)
    assert len(result.to_dataframe()) == result.status.size
    assert result.to_latex() and result._repr_html_()
    with warnings.catch_warnings(action="ignore", category=UserWarning):
        assert len(result.compare(result.cases[0], result.cases[-1])) == len(result.horizons)


def _draw(result):
    folder = result.report("report").parent
    assert list(json.loads((folder / "summary.json").read_text())["cases"]) == result.cases
    for kind in KINDS.keys() - {path.stem for path in folder.glob("*.png")}:
        try:
            np.ravel(result.plot(kind))[0].figure.draw_without_rendering()
        except ResultError as error:
            assert KINDS[kind].needs and KINDS[kind].needs in str(error)
        plt.close("all")


def _assert_near(found, reference, trace, name, sizes=None):
    """`reference` is given the trace, and again with other rounding, which sets the tolerance.
    Returns whether that was tight enough to show a fault.
    """
    rng, twins = np.random.default_rng(0), []
    with np.errstate(all="ignore"), warnings.catch_warnings(action="ignore"):
        try:
            expected = reference(trace)
            for _ in range(2):
                jitter = {k: 1 + 4e-16 * rng.normal(size=trace[k].shape) for k in ("y", "A", "C")}
                twins.append(reference(trace | {k: trace[k] * jitter[k] for k in jitter}))
        except (np.linalg.LinAlgError, ValueError):  # too hard for the plain formulas
            return False
        sizes = np.abs(expected) if sizes is None else sizes
        sizes, moved = (
            np.maximum.accumulate(a) for a in (sizes, np.abs(np.array(twins) - expected).max(0))
        )
        allowed = 1e-6 * sizes + 1e3 * moved + 1e-9 * np.minimum(sizes[-1], 1e3 * sizes[:50].max(0))
        wrong = ~(np.abs(found - expected) <= allowed) & (allowed < 0.1 * sizes) & (sizes < 1e100)
    assert not wrong.any(), (
        f"{name}, first at {np.argwhere(wrong)[0]}: {found[wrong][0]} for {expected[wrong][0]}"
    )
    return bool(np.all(allowed[-1] <= 1e-3 * sizes[-1]))


class _Case:
    def __init__(self, table, result, stored, name, rng):
        self.table, self.name, self.task = table, name, table["task"]
        self.keys = dict(result.sweep["learners"][name])
        self.system = self.keys.get("system", result.sweep["system"])
        self.given = table["learners"][name.partition("[")[0]]
        self.ahead, self.trial = table.get("ahead", 1), int(rng.integers(table["trials"]))
        self.stored = {
            k: v[result.cases.index(name)] for k, v in stored.items() if v.ndim > 1 and k != "t"
        }
        self.times, self.input_noise = stored["t"], None
        if "input_noise" in self.system:
            self.input_noise = np.array(self.system["input_noise"])

    def check(self, made):
        if self.keys["method"] in ("zero", "truncated") or self.keys == {
            "method": "kalman",
            "steady": False,
        }:
            assert (self.stored["status"] == 1).all(), f"{self.name} diverged"
        for row, horizon in enumerate(self.times[:, -1].tolist()):
            if "gap" in self.stored and self.stored["period"][row] > self.stored["gap"][row]:
                continue
            try:
                trace = fastkf.trace("out.h5", self.name, horizon, self.trial, sweep=self.table)
            except InputError as error:
                assert self.table["rollout"] == "thinned" and "thinned" in str(error)
                continue
            for key in ("regret", "excess"):
                np.testing.assert_array_equal(trace[key], self.stored[key][row, self.trial])
            with np.errstate(all="ignore"):
                self._scores(trace, row)
            made["traced"] += 1
            if horizon < 200:
                made["comparator"] += self._comparator(trace)
                made["learner"] += self._learner(trace, row)
                made["theory"] += self._theory(trace, row)

    def _read(self, trace, states):
        return states @ trace["C"].T if self.task == "output" else states

    def _size(self, trace):
        """Of what is predicted, before any cancelling."""
        states = np.abs(trace["kalman"]) + np.abs(trace.get("x", 0))
        states = states + states @ np.abs(trace["A"]).T + np.sqrt(np.diag(trace["W"]))
        return states @ np.abs(trace["C"]).T if self.task == "output" else states

    def _scores(self, trace, row):
        truth = trace["y" if self.task == "output" else "x"]
        comparator, at = self._read(trace, trace["kalman"]), trace["t"] - 1
        regret, excess = (s[at] for s in naive.sums(truth, comparator, trace["prediction"]))
        loss = np.cumsum(((truth - comparator) ** 2).sum(axis=1))
        rounding = 1e-26 * np.cumsum((self._size(trace) ** 2).sum(axis=1))
        allowed = (
            1e-9 * (excess + loss[at]) + np.sqrt(rounding[at] * (excess + loss[at])) + rounding[at]
        )
        for key, expected in {"regret": regret, "excess": excess}.items():
            assert ((np.abs(trace[key] - expected) <= allowed) | ~(excess < 1e200)).all(), key
        found = self.stored["comparator_loss"][row, self.trial]
        assert abs(found - loss[-1]) <= 1e-9 * found + np.sqrt(rounding[-1] * found) + rounding[-1]
        if self.task == "state" and self.stored["period"][row]:
            assert (
                self.stored["queries"][row, self.trial] == np.isfinite(trace["label"][:, 0]).sum()
            )

    def _comparator(self, trace):
        def reference(trace):
            states = naive.kalman(trace, trace["y"], u=trace.get("u"), ahead=self.ahead)
            return self._read(trace, states)

        found = self._read(trace, trace["kalman"])
        return _assert_near(found, reference, trace, "the comparator", self._size(trace))

    def _learner(self, trace, row):
        keys, method = dict(self.keys), self.keys["method"]
        plain = self.ahead == 1 and "u" not in trace
        if (
            method == "auto"  # its reference needs the priors that it tried
            or keys.get("forgetting", 1) != 1
            or (method in ("slip", "subspace") and not plain)
            or (keys.get("doubling") and ("code" in keys or method in ("slip", "epochs")))
        ):
            return False
        if "radius" in keys:
            keys["radius"] = {"theorem": None, "inf": np.inf}.get(keys["radius"], keys["radius"])
        if "model" in keys:
            keys["model"] = {k: v * np.eye(len(trace[k])) for k, v in self.given["model"].items()}

        def reference(trace):
            if "code" not in keys:
                return naive.predict(trace, self.task, keys, self.ahead, self.input_noise)[0]
            z = naive.features(trace["y"], trace.get("u"), self.stored["lags"][row], self.ahead)
            sizes = SimpleNamespace(rows=trace["label"].shape[1], features=z.shape[1])
            own = {key: self.given[key] for key in ("step",) if key in self.given}
            return naive.plain(self.given["method"](sizes, **own), z, trace["label"], self.ahead)

        sizes = self._size(trace) + np.nan_to_num(np.abs(trace["prediction"]))
        return _assert_near(trace["prediction"], reference, trace, self.name, sizes)

    def _theory(self, trace, row):
        """The figures of this trial's plant, against sums over every draw of noise."""
        if self.system["noise"] == "sinusoid":
            return False
        steps, figures = len(trace["y"]), {}
        for name in ("zero_regret", "expected_loss", "floor"):
            own = self.stored.get(f"trial_{name}", np.full((row + 1, 1), np.nan))[row]
            figures[name] = self.stored[name][row]
            if not np.isnan(own).all():
                np.testing.assert_allclose(figures[name], own.mean(), 1e-12)
                figures[name] = own[self.trial]
        runs = []

        def reference(trace):
            x, y, u = naive.impulses(trace, steps, self.input_noise)
            states = naive.kalman(trace, y, u=u, ahead=self.ahead)
            truth, comparator = (y, trace["C"] @ states) if self.task == "output" else (x, states)
            runs.append((y, u, comparator))
            return np.array([[(comparator**2).sum(), ((truth - comparator) ** 2).sum()]])

        found = np.array([[figures["zero_regret"], figures["expected_loss"]]])
        rounding = 1e-7 * (self._size(trace) ** 2).sum()
        tight = _assert_near(found, reference, trace, "theory", np.nan_to_num(found) + rounding)
        if figures["floor"] > 1e-6 * rounding and not self.keys.get("doubling") and runs:
            assert figures["floor"] <= 1.15 * self._least_excess(trace, row, *runs[0]), "the floor"
        return tight

    def _least_excess(self, trace, row, y, u, comparator):
        """Of any fixed filter with the case's lags, or of the truncated one, in expectation."""
        lags = self.stored["lags"][row]
        each = [(y[..., k], None if u is None else u[..., k]) for k in range(y.shape[2])]
        targets = comparator.transpose(2, 0, 1)
        if self.keys["method"] == "truncated":
            filtered = [naive.truncated(trace, y, lags, u, self.ahead) for y, u in each]
            return ((self._read(trace, np.array(filtered)) - targets) ** 2).sum()
        z = np.vstack([naive.features(y, u, lags, self.ahead) for y, u in each])
        z, targets = z / (np.abs(z).max(axis=0) + 1e-300), targets.reshape(len(z), -1)
        return ((z @ np.linalg.lstsq(z, targets)[0] - targets) ** 2).sum()
