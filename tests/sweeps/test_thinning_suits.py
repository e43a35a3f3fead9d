"""Thinning suits every plant that is drawn, and no class that it would get wrong."""

import numpy as np
import pytest

import fastkf
from fuzz import sense
from helpers import assert_same_bits, read, stop_midway, sweep


def slow_after_the_first(rng):
    trial = rng.bit_generator.seed_seq.spawn_key[0]
    return {"A": 0.9999 if trial in (19, 37) else 0.5, "C": 1, "W": 1, "V": 1}


DRAWN = {"draw": slow_after_the_first}


@pytest.mark.parametrize(("task", "keys"), [("output", {}), ("state", {"method": "last"})])
def test_each_drawn_plant_gets_a_pace_or_gap_that_suits_it(task, keys):
    table = sweep(task, DRAWN, [1e7 if task == "state" else 1e6], 40, {"a": keys})
    full, thinned = (
        read(fastkf.run(table | {"rollout": rollout}, f"{rollout}.h5"))["excess"][0, 0, :, -1]
        for rollout in ("full", "thinned")
    )
    np.testing.assert_array_equal(thinned[[19, 37]], full[[19, 37]])  # too slow to thin at all
    assert thinned.min() > 0 and thinned.mean() == pytest.approx(full.mean(), rel=0.02)


def test_a_trials_pace_does_not_depend_on_how_many_there_are(monkeypatch):
    table = sweep("output", DRAWN, [3e4, 1e5], 40, rollout="thinned")
    stop_midway(table | {"trials": 18}, "out.h5", monkeypatch)
    assert_same_bits(fastkf.run(table, "out.h5"), fastkf.run(table, "fresh.h5"))


class Buffered:
    def __init__(self, sizes):
        self.past = np.zeros(12)

    def predict(self, z):
        return 0.7 * self.past[-1:]

    def update(self, z, label, weight=1):
        self.past = np.concatenate([label, self.past[:-1]])


def test_a_class_that_keeps_its_past_labels_is_refused():
    plant = {"preset": "arma", "ar": [0] * 11 + [0.7], "ma": [0], "variance": 1}
    table = sweep("output", plant, [2e6], 4, {"a": {"method": Buffered, "lags": 1}})
    for start in (fastkf.plan, lambda table: fastkf.run(table, "out.h5")):
        with pytest.raises(ValueError, match=r"when thinned, but of .* with the full rollout"):
            start(table | {"rollout": "thinned"})


@pytest.mark.slow
def test_no_made_up_power_that_can_be_told_apart_is_within():
    assert sum(sense.no_power_is_within(np.random.default_rng(seed)) for seed in range(300)) > 100
