"""A source and a filter need only their contracts, and a sweep goes through its steps in turn."""

import json
from pathlib import Path
from typing import NamedTuple

import h5py
import numpy as np
import pytest

import fastkf
import fastkf_analysis
from fastkf import sources
from fastkf.lanes import cache
from fastkf.lanes.memory import BLOCK
from fastkf.lanes.program import Stage
from fastkf.lanes.simd import Array
from fastkf.learners.ogd import algorithm
from fastkf.sources.base import Source
from fastkf.sources.noise import noise_stage
from fastkf.sweep.schema import validated
from helpers import RANDOM, assert_same_bits, python, read, stop_midway, sweep


class Level(NamedTuple):
    x: Array


class Wires(NamedTuple):
    draws: Array
    rows: Array


def walk(settings, state, signals, start, first, last):
    for step in range(first, last):
        signals.rows[step, 0] = state.x[0] + signals.draws[step, 0]
        signals.rows[step, 1] = state.x[0]
        state.x[0] = 0.9 * state.x[0] + signals.draws[step, 1]


class Walk(Source):
    """x ← 0.9 x + w and y = x + v, with no model."""

    states, outputs, inputs = 1, 1, 0

    def __init__(self, keys, wanted):
        self.resolved = keys

    def rollout(self, lanes):
        noise = noise_stage(lanes.batch, 2, lanes.generator(0))
        wires = Wires(noise.signals.draws, lanes.batch.lanes(BLOCK, 2))
        stage = Stage(walk, (), Level(lanes.batch.lanes(1)), wires)
        return lanes.playing({"noise": noise, "walk": stage}, wires.rows)


@pytest.mark.parametrize("task", ["output", "state"])
def test_a_source_with_no_model_needs_only_its_rollout(task, monkeypatch):
    monkeypatch.setitem(sources.SOURCES, "walk", "base:Walk")
    monkeypatch.setattr(sources.base, "Walk", Walk, raising=False)
    keys = {"method": "rls", "lags": 8} | ({"period": 1} if task == "state" else {})
    table = sweep(task, {"walk": True}, [4000], 16, {"a": keys})
    with fastkf_analysis.load(fastkf.run(table, "out.h5")) as result:
        variance = (0.81 + np.sqrt(0.81**2 + 4)) / 2  # the Riccati equation's, of x
        loss = result.per_step("a").mean()
        assert loss == pytest.approx(variance + (task == "output"), rel=0.03)
        assert "The comparator is" in result.report("report").read_text()
    stop_midway(table, "stopped.h5", monkeypatch)
    assert_same_bits(fastkf.run(table, "stopped.h5"), "out.h5")
    with pytest.raises(ValueError, match="theory of a linear plant"):
        fastkf.plan(table | {"rollout": "thinned"})
    for method in ("kalman", "truncated"):
        with pytest.raises(ValueError, match="is a linear plant's filter"):
            fastkf.plan(table | {"learners": {"a": {"method": method}}})


def test_validation_runs_nobodys_code():
    Path("mine.py").write_text("open('ran', 'w').close()")
    table = sweep(system={"draw": "mine.py:plant"}, learners={"a": {"method": "mine.py:Mine"}})
    assert [variant.name for variant in validated(table)[1]] == ["a"]
    with pytest.raises(ValueError, match="trials"):
        fastkf.plan(table | {"trials": 0})
    assert not Path("ran").exists()


def test_a_grids_values_are_stored_as_values_and_an_older_result_gives_the_same():
    grid = {"learners.a[b=1].step": [0.5, 2], "system.noise": ["gaussian", "uniform"]}
    fastkf.run(sweep(system=RANDOM, learners={"a[b=1]": {}}, grid=grid), "out.h5")
    with fastkf_analysis.load("out.h5") as result:
        stored = result.to_dataframe()
    with h5py.File("out.h5", "r+") as file:
        points = json.loads(file.attrs.pop("fastkf_grid"))
    assert list(points) == [name.decode() for name in read("out.h5")["case"]]
    last = {"learner": "a[b=1]", "values": {"step": 2.0, "system.noise": "uniform"}}
    assert list(points.values())[-1] == last
    with fastkf_analysis.load("out.h5") as older:
        assert older.to_dataframe().equals(stored)


def test_a_kernels_key_is_the_same_in_every_process_and_follows_what_it_reaches(monkeypatch):
    from fastkf.learners import ogd

    digest = cache._digest.__wrapped__
    before, unrelated = digest(ogd.blocked.learn), digest(walk)
    code = "from fastkf.learners import ogd; from fastkf.lanes.cache import _digest as d"
    assert before in python(f"{code}; print(d(ogd.blocked.learn))", PYTHONHASHSEED="1")
    read_bytes = Path.read_bytes

    def edited(path):
        return read_bytes(path) + b"#" * (str(path) == algorithm.__file__)

    monkeypatch.setattr(Path, "read_bytes", edited)
    assert digest(ogd.blocked.learn) != before
    assert digest(walk) == unrelated
