"""A class gets the numbers that Python gives it, under any Python, and is told what it needs."""

import collections
import os
import pickle
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

import fastkf
import learners
import naive
import traced
from fuzz import programs
from helpers import SCALAR, assert_same_bits, assert_same_numbers, read, stop_midway, sweep

EXACT = [
    "np.full((8, 8), z[0]) * 49 / 49",
    "np.outer(np.r_[z, z], z) / z[1]",
    "np.sum(z[:5] * z[1:])",
    "np.sum(np.r_[z[:2], -z[:2]] * np.r_[z[2:4], z[2:4]])",
    "np.outer(z, z).sum()",
    "np.outer(np.r_[z, z], z).sum(axis=0)",
    "np.outer(z, np.r_[z, z]).mean(axis=1)",
    "np.kron(np.outer(z, z), z[:, None] * z[1]).T.sum()",
    "np.cumsum(z * z[::-1])",
    "np.prod(z)",
    "np.var(np.r_[z, z * 3, z[:1]])",
    "np.inner(z[0], np.outer(z, z[::-1] + 1))",
    "np.c_[z.reshape(1, 2, 3), z.reshape(1, 2, 3) * 2]",
    "np.c_[z, z[:, None] * 2]",
    "np.r_[z, np.inf, 0.0, -0.0][:, None] // np.r_[z, np.inf, -np.inf, 0.0]",
    "np.searchsorted(np.sort(z), np.r_[z, 0.0], side='right')",
    "np.searchsorted([-1, 0, 1], z[0])",
    "EDGES.searchsorted(z)",
    "(lambda A: (A.__setitem__((1, 0), z[0]), A)[1])(GLOBAL.copy())",
    "(lambda A: (A.__setitem__(0, z[:3]), A)[1])(2 * GLOBAL.T)",
    "float(all(x > -1 for x in z))",
    "np.array([0.1, z[0], 0.3])[int(z[1] > 0) + 1]",
    "z[0] * (z is not None)",
]


def holding(expression):
    text = f"""
import math
import numpy as np
GLOBAL, EDGES = np.arange(9.0).reshape(3, 3), np.array([-1.0, 0, 1])

class Random:
    def __init__(self, sizes):
        z = np.arange(1.0, 7)
        self.found = np.zeros(np.shape({expression}))

    def predict(self, z):
        self.found[...] = {expression}
        return z[:2]

    def update(self, z, label):
        pass
"""
    with np.errstate(all="ignore"):
        script = traced.script_of(kind := programs.kind_of(text))
        z = np.random.default_rng(0).normal(size=(4, 1, 6))
        stage = traced.in_lanes(script, z, z[..., :2].copy(), np.ones((4, 1), bool))[0]
        expected = [traced.plain(kind, row, row, [True])[0].found for row in z]
    assert not any(trial.steps_in_python for trial in stage.trials(0))
    return [traced.saving.learner(script, one).found for one in stage.saved(0)], expected


@pytest.mark.parametrize("expression", EXACT)
def test_it_compiles_and_has_numpys_very_bits(expression):
    found, expected = holding(expression)
    np.testing.assert_array_equal(found, expected)
    known = ~np.isnan(expected)
    np.testing.assert_array_equal(np.signbit(found)[known], np.signbit(expected)[known])


@pytest.mark.parametrize(
    "expression",
    ["np.arctan2(z, z[::-1])", "np.arcsin(z)", "np.arccos(z / 9)", "math.atan2(z[0], z[1])"],
)
def test_inverse_circular_functions_compile(expression):
    np.testing.assert_allclose(*holding(expression), 1e-15)


def of(kind, trials=11, **keys):
    return sweep(
        system=SCALAR, horizons=[200], trials=trials, learners={"a": {"method": kind}}, **keys
    )


def test_each_trial_has_a_seed_of_its_own(monkeypatch):
    class Keeps(learners.Restless):
        def __init__(self, sizes):
            super().__init__(sizes)
            self.seed, self.sizes = sizes.seed, sizes

    def seeds(out, **keys):
        (table := of(Keeps, **keys))["learners"]["a"]["record"] = ["seed"]
        return read(fastkf.run(table, out))["learned_seed"].ravel()

    first = seeds("a.h5")
    assert len(set(first)) == 11 and not set(first) & set(seeds("b.h5", seed=1))
    np.testing.assert_array_equal(seeds("c.h5", trials=3), first[:3])
    stop_midway(of(learners.Restless, 5), "out.h5", monkeypatch)
    assert_same_bits(*(fastkf.run(of(learners.Restless), out) for out in ("out.h5", "fresh.h5")))
    assert "Restless is compiled." in fastkf.plan(of(learners.Restless)).notes


@pytest.mark.parametrize("compiled", [True, False])
def test_freeze_is_called_once_as_the_test_begins(compiled, monkeypatch):
    class Halves(learners.Restless):
        def freeze(self):
            self.frozen, self.w = True, self.w / 2

    (table := of(Halves, test=200))["learners"]["a"] |= {"compile": compiled, "record": ["w"]}
    stop_midway(table | {"test": 200}, "again.h5", monkeypatch)
    found = read(fastkf.run(table, "out.h5"))
    assert_same_bits(fastkf.run(table, "again.h5"), "out.h5")
    trace = fastkf.trace("out.h5", trial=9, sweep=table)
    expected = naive.lagged(trace["y"], 5)[200:] @ found["learned_w"][0, 0, 9] / 2
    np.testing.assert_allclose(trace["prediction"][200:, 0], expected, 1e-9, 1e-12)


class Caches(learners.Linear):
    def predict(self, z):
        self.features = np.tanh(z)
        return self.w @ self.features

    def update(self, z, label):
        self.w += 0.01 * np.outer(label - self.w @ self.features, self.features)


class Queues(learners.Linear):
    def __init__(self, sizes):
        super().__init__(sizes)
        self.recent = collections.deque(maxlen=sizes.ahead)

    def predict(self, z):
        self.recent.append(np.tanh(z))
        return self.w @ self.recent[-1]

    def update(self, z, label):
        self.w += 0.01 * np.outer(label - self.w @ self.recent[0], self.recent[0])


class Recomputes(Caches):
    def update(self, z, label):
        self.w += 0.01 * np.outer(label - self.w @ np.tanh(z), np.tanh(z))


def test_features_that_are_kept_from_another_step_are_pointed_out(caplog):
    assert_same_numbers(
        *(fastkf.run(of(k, ahead=3), f"{k.__name__}.h5") for k in (Queues, Recomputes))
    )
    fastkf.run(of(Caches), "plain.h5")
    assert "the latest predict" not in caplog.text
    fastkf.run(of(Caches, ahead=3), "out.h5")
    assert "Caches" in caplog.text and "the latest predict has left on self" in caplog.text


SOURCE = """
import dataclasses
import numpy as np

SECRET = "not the class's"


def squashed(z: np.ndarray) -> np.ndarray:
    return np.array([np.tanh(x) for x in z])


@dataclasses.dataclass
class Mine:
    sizes: object
    step: float = 0.05

    def __post_init__(self) -> None:
        self.w, self.rate = np.zeros((self.sizes.rows, self.sizes.features)), lambda: self.step

    def predict(self, z):
        return self.w @ squashed(z)

    def update(self, z, label):
        self.w += self.rate() * np.outer(label - self.predict(z), squashed(z))
"""
LOADS = """
import pickle, numpy as np
learner = pickle.loads(pickle.dumps(pickle.load(open("filter.pickle", "rb"))))
pickle.dump(learner, open("back.pickle", "wb"))
np.save("later.npy", learner.run(np.load("y.npy")))
"""


def pickled():
    Path("mine.py").write_text(SOURCE)
    np.save("y.npy", y := np.random.default_rng(0).normal(size=(50, 2)))
    (learner := fastkf.OnlineFilter(2, lags=2, method="mine.py:Mine")).run(y)
    Path("mine.py").write_text(SOURCE.replace("tanh", "sin"))
    Path("filter.pickle").write_bytes(pickle.dumps(learner))
    os.remove("mine.py")
    return learner.run(y)


def test_a_pickle_loads_from_its_source_where_its_bytecode_will_not_do(monkeypatch):
    expected = pickled()
    assert b"not the class's" not in Path("filter.pickle").read_bytes()
    monkeypatch.setattr("fastkf.usercode.bytecode.MAGIC_NUMBER", b"another")
    monkeypatch.setattr("fastkf.usercode.bytecode.marshal", None)
    learner = pickle.loads(Path("filter.pickle").read_bytes())
    np.testing.assert_allclose(learner.run(np.random.default_rng(0).normal(size=(50, 2))), expected)


def test_a_pickle_loads_under_another_python():
    if not (other := shutil.which(os.environ.get("FASTKF_TEST_PYTHON", ""))):
        pytest.skip("FASTKF_TEST_PYTHON names no other Python")
    expected = pickled()
    done = subprocess.run([other, "-c", LOADS], capture_output=True, text=True)
    assert done.returncode == 0, (sys.version, done.stderr)
    np.testing.assert_allclose(np.load("later.npy"), expected, 1e-9)
    back = pickle.loads(Path("back.pickle").read_bytes())
    np.testing.assert_allclose(back.run(np.load("y.npy")), expected, 1e-9)


def test_a_comment_in_an_annotated_class_is_no_edit():
    table = of("mine.py:Mine", 3)
    for text in (SOURCE, SOURCE.replace("    step: float", "    # a comment\n    step: float")):
        Path("mine.py").write_text(text)
        table["trials"] += 1
        assert read(fastkf.run(table, "out.h5"))["status"].all()
