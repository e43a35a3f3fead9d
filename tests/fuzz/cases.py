"""One case of a generated sweep, against the references on a trace of one trial."""

import warnings
from types import SimpleNamespace

import numpy as np

import fastkf
import learners
import naive
from fastkf.common.errors import InputError
from fastkf.common.seeds import trial_seed
from fastkf.simulation.units import Job
from fastkf.sweep.workload import load_sweep


def _assert_near(found, reference, trace, name, sizes=None):
    """`reference` is given the trace, and again with other rounding, which sets the tolerance.
    Returns whether that was tight enough to show a fault.
    """
    rng, twins = np.random.default_rng(0), []
    with np.errstate(all="ignore"), warnings.catch_warnings(action="ignore"):
        try:
            expected = reference(trace)
            for _ in range(2):
                names = (name for name in ("y", "A", "C") if name in trace)
                jitter = {k: 1 + 4e-16 * rng.normal(size=trace[k].shape) for k in names}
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


class Case:
    def __init__(self, table, result, stored, name, rng):
        self.table, self.name, self.task = table, name, table["task"]
        self.keys = dict(result.sweep["learners"][name])
        self.system = self.keys.get("system", result.sweep["system"])
        self.given = table["learners"][name.partition("[")[0]]
        self.ahead, self.trial = table.get("ahead", 1), int(rng.integers(table["trials"]))
        self.stored = {
            k: v[result.cases.index(name)] for k, v in stored.items() if v.ndim > 1 and k != "t"
        }
        self.test, self.current = table.get("test", 0), table.get("current", False)
        self.timing, self.result = self.current and self.task, result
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
            for key in trace.keys() & {"regret", "excess", "loss", "test_loss", "test_excess"}:
                np.testing.assert_array_equal(trace[key], self.stored[key][row, self.trial])
            with np.errstate(all="ignore"):
                self._scores(trace, row)
            made["traced"] += 1
            made.update(self.table.keys() & {"test", "current", "data"})
            made.update((trace.keys() & {"D", "x0"}) | (self.system.keys() & {"draw"}))
            made["recorded"] += self._recorded(trace, row)
            if horizon < 200:
                made["comparator"] += self._comparator(trace)
                made["learner"] += self._learner(trace, row)
                made["theory"] += self._theory(trace, row)

    def _read(self, trace, states):
        if self.task == "state" or "A" not in trace:
            return states
        return states @ trace["C"].T + (trace["u"] @ trace["D"].T if "D" in trace else 0)

    def _size(self, trace):
        """Of what is predicted, before any cancelling."""
        states = np.abs(trace["kalman"]) + np.abs(trace.get("x", 0))
        if "A" not in trace:
            return states + 1
        states = states + states @ np.abs(trace["A"]).T + np.sqrt(np.diag(trace["W"]))
        sizes = {key: np.abs(trace[key]) for key in trace.keys() & {"A", "C", "D", "u"}}
        return self._read(sizes, states)

    def _scores(self, trace, row):
        truth, prediction = trace["y" if self.task == "output" else "x"], trace["prediction"]
        comparator, at, T = self._read(trace, trace["kalman"]), trace["t"] - 1, trace["t"][-1]
        regret, excess = (s[at] for s in naive.sums(truth, comparator, prediction))
        loss = np.cumsum(((truth - comparator) ** 2).sum(axis=1))[:T]
        errors, roundings = (truth - prediction) ** 2, 1e-26 * self._size(trace) ** 2
        rounding = np.cumsum(roundings.sum(axis=1))[:T]
        allowed = (
            1e-9 * (excess + loss[at]) + np.sqrt(rounding[at] * (excess + loss[at])) + rounding[at]
        )
        sums = {"regret": regret, "excess": excess, "loss": np.cumsum(errors.sum(axis=1))[at]}
        for key, expected in sums.items():
            assert ((np.abs(trace[key] - expected) <= allowed) | ~(excess < 1e200)).all(), key
        found = self.stored["comparator_loss"][row, self.trial]
        assert abs(found - loss[-1]) <= 1e-9 * found + np.sqrt(rounding[-1] * found) + rounding[-1]
        if self.task == "state" and self.stored["period"][row]:
            assert (
                self.stored["queries"][row, self.trial] == np.isfinite(trace["label"][:, 0]).sum()
            )
        assert len(truth) == T + self.test
        tested = {"test_loss": errors, "test_excess": (comparator - prediction) ** 2}
        for key, squares in tested.items() if self.test and errors.sum() < 1e200 else ():
            expected, least = squares[T:].sum() / self.test, roundings[T:].sum()
            allowed = 1e-9 * expected + np.sqrt(least * expected) + least
            assert abs(trace[key] - expected) <= allowed, key

    def _comparator(self, trace):
        def reference(trace):
            return naive.comparator(trace, self.task, self.ahead, self.current)

        found = self._read(trace, trace["kalman"])
        return _assert_near(found, reference, trace, "the comparator", self._size(trace))

    def _features(self, trace, row):
        lags = self.stored["lags"][row]
        return naive.features(trace["y"], trace.get("u"), lags, self.ahead, self.timing)

    def _recorded(self, trace, row):
        """The taps that were stored are those that predict in the test phase."""
        names = {"taps", "w"} & set(self.keys.get("record", ()))
        shrunk = self.keys["method"] in ("vaw", "Moody", "Told")
        if not (names and self.test) or shrunk or not np.abs(trace["prediction"]).max() < 1e100:
            return False
        taps = self.result.learned(self.name, *names, self.times[row, -1])[self.trial]
        taps, z = taps[:, ~np.isnan(taps[0])], self._features(trace, row)[-self.test :]
        if taps.shape[1] != z.shape[1]:  # each trial has lags of its own
            assert self.keys["lags"] == "theorem"
            return False
        wrong = np.abs(z @ taps.T - trace["prediction"][-self.test :])
        assert (wrong <= 1e-7 * np.abs(z) @ np.abs(taps.T) + 1e-300).all(), "the taps"
        return True

    def _learner(self, trace, row):
        keys, method = dict(self.keys), self.keys["method"]
        plain = self.ahead == 1 and "u" not in trace and not self.current
        if (
            method == "auto"  # its reference needs the priors that it tried
            or keys.get("forgetting", 1) != 1
            or (method in ("slip", "subspace") and not plain)
            or (method == "slip" and self.test)
            or (keys.get("doubling") and ("code" in keys or method in ("slip", "epochs")))
        ):
            return False
        if "radius" in keys:
            keys["radius"] = {"theorem": None, "inf": np.inf}.get(keys["radius"], keys["radius"])
        if "query_noise" in self.system:
            sensor = np.linalg.pinv(self.system.get("query_sensor", np.eye(len(trace["A"]))))
            keys["query_noise"] = np.diag(sensor @ self.system["query_noise"] @ sensor.T)
        if "model" in keys:
            keys["model"] = {k: v * np.eye(len(trace[k])) for k, v in self.given["model"].items()}

        def reference(trace):
            if "model" in keys and self.system.get("P0") == "stationary":  # by its own matrices
                P0 = naive.stationary_covariance(trace | keys["model"], self.input_noise)
                trace = trace | {"P0": P0}
            if "code" not in keys:
                how = self.ahead, self.input_noise, self.current, self.test
                return naive.predict(trace, self.task, keys, *how)[0]
            z, labels = self._features(trace, row), trace["label"]
            seed = trial_seed(self.table["seed"], self.trial)
            sizes = SimpleNamespace(rows=labels.shape[1], features=z.shape[1], seed=seed)
            own = {key: self.given[key] for key in ("step",) if key in self.given}
            if self.given["method"] is learners.Told:
                own["plant"] = SimpleNamespace(**{"x0": [0]} | trace)
            labels = naive.arrived(labels, self.test, self.ahead)
            return naive.plain(self.given["method"](sizes, **own), z, labels, self.ahead, self.test)

        sizes = self._size(trace) + np.nan_to_num(np.abs(trace["prediction"]))
        try:
            return _assert_near(trace["prediction"], reference, trace, self.name, sizes)
        except AssertionError:
            if not self._defaults_lack_a_steady_filter(row):
                raise
        trace = trace | {"unsteady": True}
        return _assert_near(trace["prediction"], reference, trace, self.name, sizes)

    def _defaults_lack_a_steady_filter(self, row):
        """They then rest on W, even where SciPy does find one."""
        job = Job(self.name, int(self.times[row, -1]))
        setup = load_sweep(self.table).setups.for_trials([job], np.array([self.trial]))[job]
        try:
            _ = setup.belief.has_model and setup.belief.covariance
        except InputError:
            return setup.case.method.is_scaled()
        return False

    def _theory(self, trace, row):
        """The figures of this trial's plant, against sums over every draw of noise."""
        if "data" in self.table or self.system["noise"] == "sinusoid":
            assert np.isnan([self.stored[k][row] for k in ("zero_regret", "floor")]).all()
            return False
        steps, figures = trace["t"][-1], {}
        for name in ("zero_regret", "expected_loss", "floor"):
            own = self.stored.get(f"trial_{name}", np.full((row + 1, 1), np.nan))[row]
            figures[name] = self.stored[name][row]
            if not np.isnan(own).all():
                np.testing.assert_allclose(figures[name], own.mean(), 1e-12)
                figures[name] = own[self.trial]
        runs = []

        def reference(trace):
            x, y, u = naive.impulses(trace, steps, self.input_noise)
            how = self.ahead, self.timing == "state", naive.mean_start(trace, y.shape[2])
            states = naive.kalman(trace, y, False, u, *how)
            truth = y if self.task == "output" else x
            comparator = naive.read_out(trace, self.task, states, u)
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
            how = self.ahead, self.task, self.current
            return (
                ([naive.truncated(trace, y, lags, u, *how) for y, u in each] - targets) ** 2
            ).sum()
        z = np.vstack([naive.features(y, u, lags, self.ahead, self.timing) for y, u in each])
        z, targets = z / (np.abs(z).max(axis=0) + 1e-300), targets.reshape(len(z), -1)
        return ((z @ np.linalg.lstsq(z, targets)[0] - targets) ** 2).sum()
