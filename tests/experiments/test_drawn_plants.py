"""Plants from a user's function, and classes that are told theirs."""

from pathlib import Path

import distributed
import numpy as np
import pytest

import fastkf
import fastkf_analysis
import learners
from helpers import RANDOM, SCALAR, assert_same_bits, read, save, sweep


def scalar(rng):
    return SCALAR | {"A": rng.uniform(-0.95, 0.95), "x0": rng.normal(), "P0": rng.random()}


def noise(rng, T):
    return {"y": rng.normal(size=T)}


class Textbook:
    """The Kalman filter of the plant that it is told."""

    def __init__(self, sizes, plant):
        self.plant, self.x, self.P = plant, plant.x0, plant.P0

    def predict(self, z):
        return self.plant.C @ self.x

    def update(self, z, label):
        A, C, W, V = self.plant.A, self.plant.C, self.plant.W, self.plant.V
        L = A @ self.P @ C.T @ np.linalg.inv(C @ self.P @ C.T + V)
        self.x, self.P = A @ self.x + L @ (label - C @ self.x), (A - L @ C) @ self.P @ A.T + W


@pytest.mark.parametrize("system", [{"draw": scalar}, RANDOM | {"instance": "per-trial"}, SCALAR])
def test_a_class_that_is_told_its_plant_can_be_the_comparator_in_the_lanes(system):
    table = sweep("output", system, [300], 21, {"a": {"method": Textbook, "compile": True}})
    assert "Textbook is compiled" in str(fastkf.plan(table))
    with fastkf_analysis.load(fastkf.run(table, "out.h5")) as result:
        assert result.excess.max() < 1e-20 and not result.suspect.any()
        assert "told the plant" in result.to_latex()


def test_a_plant_that_has_a_default_or_is_stated_is_the_classs_own_key():
    class Defaulted(learners.Linear):
        def __init__(self, sizes, plant=7):
            super().__init__(sizes)
            self.given = plant

    class Needed(Defaulted):
        def __init__(self, sizes, plant):
            super().__init__(sizes, plant)

    cases = {"a": {"method": Defaulted}, "b": {"method": Needed, "plant": 7}}
    table = sweep(learners={name: keys | {"record": ["given"]} for name, keys in cases.items()})
    with fastkf_analysis.load(fastkf.run(table, "out.h5")) as result:
        assert all((result.learned(name, "given") == 7).all() for name in cases)
        assert "told" not in result.to_latex()
    with pytest.raises(ValueError, match="there is only data"):
        fastkf.plan(sweep(system={}, data={"draw": noise}, learners={"a": {"method": Needed}}))


def test_each_trial_runs_on_the_plant_that_was_drawn_for_it():
    cases = {"a": {}, "wrong": {"method": "kalman", "model": {"W": 3}}}
    table = sweep("state", {"draw": scalar, "V": 0.1}, [200], 19, cases)
    drawn = read(fastkf.run(table, "drawn.h5"))
    for trial in (0, 18):
        plant = scalar(np.random.default_rng(np.random.SeedSequence(0, spawn_key=(trial, 1))))
        stated = read(fastkf.run(table | {"system": plant | {"V": 0.1}}, f"{trial}.h5"))
        np.testing.assert_allclose(drawn["loss"][:, :, trial], stated["loss"][:, :, trial], 1e-9)
        np.testing.assert_allclose(
            drawn["trial_expected_loss"][..., trial], stated["expected_loss"]
        )
    system = {"draw": lambda rng: fastkf.LinearSystem(**scalar(rng)), "V": 0.1}
    assert_same_bits(fastkf.run(table | {"system": system}, "objects.h5"), "drawn.h5")


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("raise KeyError('mine')", "line 4"),
        ("plant['A'] = 1.5", "spectral radius"),
        ("plant['A'] = float('nan')", "A "),
        ("plant['C'] = [[1], [2]]", "number of outputs is 2"),
        ("plant['Q'] = 1", "it gives 'Q'"),
        ("return None", "it gives a NoneType"),
    ],
)
def test_a_plant_that_fails_is_named_and_nothing_is_lost(line, message, cli):
    Path("plants.py").write_text(
        f"def draw(rng):\n    plant = {SCALAR}\n"
        f"    if rng.bit_generator.seed_seq.spawn_key[0] == 70:\n        {line}\n    return plant\n"
    )
    table = sweep(system={"draw": "plants.py:draw"}, trials=60)
    first = read(fastkf.run(table, "sweep.h5"))
    printed = cli("run", save(table | {"trials": 80}), status=2)
    assert all(part in printed for part in ("plants.py", "trial 70", message))
    np.testing.assert_array_equal(read("sweep.h5")["loss"][:, :, :60], first["loss"])


@pytest.mark.slow
def test_dask_gives_the_bits_of_a_local_run():
    def own(rng, T, plant):
        return {"y": plant.A.item() * noise(rng, T)["y"]}

    cases = {"a": {"method": Textbook, "record": ["x"]}, "b": {"method": "rls", "record": ["taps"]}}
    cases["c"] = {"method": "kalman", "model": {"W": 3}}
    np.savez("data.npz", y=np.random.default_rng(0).normal(size=(20, 600, 1)))
    local = {"n_workers": 1, "threads_per_worker": 2, "dashboard_address": None}
    with distributed.Client(**local, host="127.0.0.1") as client:
        for k, data in enumerate([{}, {"data": {"draw": own}}, {"data": {"file": "data.npz"}}]):
            system = SCALAR if k == 2 else {"draw": scalar}
            table = sweep("output", system, [100, 500], 20, cases, test=50, **data)
            remote = fastkf.run(table, f"dask{k}.h5", scheduler=client)
            assert_same_bits(remote, fastkf.run(table, f"local{k}.h5"))
        Path("cached.py").write_text(
            "import functools\n@functools.cache\ndef pole(k): return pole(k - 1) / 2 if k else 1\n"
            f"def draw(rng): return {SCALAR} | {{'A': pole(int(rng.integers(1, 5)))}}"
        )
        table = sweep(system={"draw": "cached.py:draw"})
        assert_same_bits(fastkf.run(table, "a.h5", scheduler=client), fastkf.run(table, "b.h5"))
