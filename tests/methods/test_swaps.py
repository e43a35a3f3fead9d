"""A step in Python swaps an attribute for its look-alike, and a later one swaps it back."""

import copy
import pickle
from pathlib import Path

import numpy as np
import pytest

import fastkf
import learners
import naive
from fastkf.usercode.stepping.sizes import Sizes
from helpers import RANDOM, assert_same_bits, assert_same_numbers, stop_midway, sweep

SOURCE = """
import math
from collections import namedtuple
import numpy as np
from learners import Paced

def helper(k):
    class Helper:
        def __call__(self, z):
            return k * z[0]
    return Helper

def with_gain(gain):
    def function():
        return 1.0
    function.gain = gain
    return function

def records(value):
    table = np.full(2, value, [("a", float), ("b", float)])
    return table, table["a"], table[1]

UNSET, ONE, TWO = object(), helper(1.0), helper(2.0)
MODES = [ONE(), ONE()]
TEXT, PAIR, START = "not yet set", (0.0, 1.0), np.zeros(2)
FIRST, SECOND = namedtuple("Pair", "a b"), namedtuple("Pair", "b a")
DOUBLE, TRIPLE = np.vectorize(lambda x: 2 * x), np.vectorize(lambda x: 3 * x)

class Mine(Paced):
    def start(self):
        self.it = {usual}

    def rate(self, z):
        if self.t in (150, 200):
            np.argsort(z)
            {swap}
        return 0.3 / (1 + ({use}) ** 2)
"""
SWAPS = {
    "sentinel": ("UNSET", "None", "self.it is UNSET"),
    "equal objects": ("MODES[0]", "MODES[1]", "self.it is MODES[1]"),
    "nan": ("np.nan", "float('nan')", "self.it is np.nan"),
    "text": ("TEXT", "TEXT[:3] + TEXT[3:]", "self.it is TEXT"),
    "pair": ("PAIR", "(*PAIR,)", "self.it is PAIR"),
    "array": ("START", "START.copy()", "self.it is START"),
    "keys": ("{MODES[0]: 1}", "{MODES[1]: 2}", "self.it.get(MODES[0], 5)"),
    "methods": ("np.add.reduce", "np.maximum.reduce", "self.it(z)"),
    "wrappers": ("DOUBLE", "TRIPLE", "self.it(1.0)"),
    "classes": ("ONE", "TWO", "self.it()(z)"),
    "helpers": ("ONE()", "TWO()", "self.it(z)"),
    "tuples": ("FIRST(1.0, 2.0)", "SECOND(1.0, 2.0)", "self.it.a"),
    "zeros": ("np.float32(0.0)", "np.float32(-0.0)", "1 + math.copysign(1, self.it)"),
    "attributes": ("with_gain(1.0)", "with_gain(2.0)", "self.it.gain"),
    "records": ("records(1.0)", "self.it[0][...] = self.t", "self.it[1][0] + self.it[2]['b']"),
}


@pytest.fixture(params=SWAPS)
def _class(request):
    usual, other, use = SWAPS[request.param]
    swap = other if " = " in other else f"self.it = {other} if self.t == 150 else {usual}"
    Path("mine.py").write_text(SOURCE.format(usual=usual, swap=swap, use=use))


@pytest.mark.usefixtures("_class")
def test_a_sweep_follows_it(monkeypatch, caplog):
    def table(**keys):
        return sweep("output", RANDOM, [300], 2, {"a": {"method": "mine.py:Mine"} | keys})

    assert_same_numbers(fastkf.run(table(), "out.h5"), fastkf.run(table(compile=False), "plain.h5"))
    stop_midway(table(), "stopped.h5", monkeypatch)
    assert_same_bits(fastkf.run(table(), "stopped.h5"), "out.h5")
    assert "other numbers" not in caplog.text


@pytest.mark.usefixtures("_class")
def test_a_filter_follows_it_through_pickles():
    y = np.random.default_rng(0).normal(size=(250, 1))
    keys = {"method": "mine.py:Mine", "lags": 2, "scale": False}
    learner, found = fastkf.OnlineFilter(1, **keys), []
    for rows in np.split(y, [100, 170]):
        found.append(learner.run(rows))
        learner = pickle.loads(pickle.dumps(learner))
    expected = fastkf.OnlineFilter(1, compile=False, **keys).run(y)
    np.testing.assert_allclose(np.vstack(found), expected, 1e-9, 1e-12)


START = np.zeros((1, 2))


class Resets(learners.Linear):
    """The test is rare, and the lanes could take every other step."""

    level = 0.0

    def update(self, z, label):
        self.level = np.nan if label[0] > 0 else label[0]
        super().update(z, label)
        if self.t % 50 == 0:
            self.step = 0.1 if self.level is np.nan else 0.5


class Detaches(learners.Linear):
    def __init__(self, sizes):
        super().__init__(sizes)
        self.w = START

    def predict(self, z):
        return (self.w + START) @ z

    def update(self, z, label):
        if not self.t:
            self.t, self.w = 1, START.copy()
        else:
            super().update(z, label)


@pytest.mark.parametrize(("kind", "keys"), [(Resets, {}), (Detaches, {"compile": False})])
def test_a_copy_is_not_taken_for_its_original(kind, keys):
    y = np.random.default_rng(0).normal(size=(400, 1))
    learner = fastkf.OnlineFilter(1, method=kind, lags=2, scale=False, intercept=False, **keys)
    learner.run(y[:1])
    plain, expected = kind(Sizes(1, 2, 1, 0, 2, 1, 400, 1)), []
    for z, label in zip(naive.lagged(y, 2), y, strict=True):
        expected.append(plain.predict(z))
        plain.update(z, label)
    np.testing.assert_allclose(copy.deepcopy(learner).run(y[1:]), expected[1:], 1e-9, 1e-12)
