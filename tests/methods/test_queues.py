"""Lists that grow and generators that draw, at every step, without leaving the lanes."""

import logging
import textwrap
from pathlib import Path

import numpy as np
import pytest

import fastkf
import learners
from fastkf.lanes.tracer.queues import draws, lists
from fuzz import programs
from helpers import RANDOM, assert_same_bits, assert_same_numbers, stop_midway, sweep
from traced import compare


def of(kind, **keys):
    return sweep("output", RANDOM, [600], 9, {"a": {"method": kind, "lags": 3} | keys})


def share_compiled(lines):
    """The lists, and the generators' states, must end as those of the plain class."""
    with programs.short_queues():
        return compare(programs.kind_of(programs.text(update=textwrap.indent(lines, " " * 8))), 250)


@pytest.mark.parametrize(
    "lines",
    [
        "self.log.append(max(0.5, z[0])); self.s = 1 / len(self.log)",
        "self.more.append((self.count, z[0] > 0, dict(w=w.copy()))); self.same.append([z[:2]])",
        "u = 2 * v; self.kept.append(u); u[0] = 7",
        "self.kept.append(self.b); self.b = np.tanh(v)",
        "self.b = self.old.normal(v, 1 + z[0] ** 2) + self.old.randn() + self.rng.uniform(0, 2, 3)",
        "if z[0] > 0: self.m = self.rng.random((3, 3))",
        "self.s = self.old.randn()\nif self.count % 50 == 0: self.k = self.old.laplace()",
    ],
)
def test_what_stays_in_the_lanes(lines):
    assert share_compiled(lines) > 0.8


@pytest.mark.parametrize(
    "lines",
    [
        "self.kept.append(self.a); self.a += v",
        "u = 2 * v; self.kept.append(u); self.more.append(u[1:])",
        "self.kept.append(self.ring[self.count % 20]); self.ring += 1",
        "self.more.append(self.items); self.items[0] = z[0]",
        "self.log.append(str(self.count))",
        "self.s = self.rng.normal() + self.rng.random()",
    ],
)
def test_what_a_queue_could_not_hold_is_left_to_python(lines):
    assert share_compiled(lines) < 0.5


@pytest.mark.parametrize(
    "lines",
    [
        "self.log.append(z[0])\nif len(self.log) == 5: self.s = np.std(self.log); self.log = []",
        "self.kept.append(v + 1)\nif len(self.kept) > 5: v = self.kept.pop(); del self.kept[:3]",
    ],
)
def test_a_list_that_is_cut_down_has_the_numbers_of_python(lines):
    assert share_compiled(lines) < 1


def test_plan_names_a_line_that_trims_a_log():
    class Trims(learners.Logs):
        def rate(self, z):
            if self.t % 400 == 0:
                del self.sizes_seen[:-10]
            return super().rate(z)

    assert "uses self.sizes_seen" in str(fastkf.plan(of(Trims)))


def test_a_scale_below_zero_raises_as_in_python():
    assert share_compiled("self.s = self.rng.normal(0, 2 + z[0])") == 0


@pytest.mark.parametrize("kind", learners.QUEUEING)
def test_no_bit_depends_on_when_a_queue_runs_short(kind, monkeypatch):
    fastkf.run(of(kind), "long.h5")
    monkeypatch.setattr(draws, "_STEPS", 8)
    monkeypatch.setattr(draws, "_FEWEST", 8)
    monkeypatch.setattr(lists, "_NUMBERS", 8)
    stop_midway(of(kind), "short.h5", monkeypatch)
    assert_same_bits(fastkf.run(of(kind), "short.h5"), "long.h5")


@pytest.mark.parametrize(
    ("kind", "queue", "name", "fault"),
    [
        (learners.Logs, lists.Appended, "_items", lambda self, _, rows: [0.0] * len(rows)),
        (learners.Dithers, draws.Draws, "store", lambda *_: None),
    ],
)
def test_a_check_sees_into_the_queues(kind, queue, name, fault, monkeypatch, caplog):
    monkeypatch.setattr(queue, name, fault)
    fastkf.run(of(kind), "out.h5")
    assert "gives other numbers when compiled" in caplog.text
    assert_same_bits("out.h5", fastkf.run(of(kind, compile=False), "plain.h5"))


SHARED = """
from learners import Paced

LOG = []


class Mine(Paced):
    def start(self):
        self.log = LOG

    def rate(self, z):
        self.log.append(z[0])
        return %s
"""


def test_a_global_list_has_no_queue():
    Path("mine.py").write_text(SHARED % "0.1")
    plain = fastkf.run(of("mine.py:Mine", compile=False), "plain.h5")
    assert_same_numbers(fastkf.run(of("mine.py:Mine"), "out.h5"), plain)
    Path("mine.py").write_text(SHARED % "0.1 / len(self.log)")
    with pytest.raises(ValueError, match="cannot be repeated"):
        fastkf.run(of("mine.py:Mine"), "refused.h5")


def test_plan_counts_the_memory_that_a_log_will_take(caplog):
    caplog.set_level(logging.ERROR)
    long = {"horizons": [10**7]}
    logs, none = (fastkf.plan(of(kind) | long).memory for kind in (learners.Logs, learners.Linear))
    assert logs - none > 8 * 10**7 * np.dtype(float).itemsize
