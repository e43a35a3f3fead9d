"""Awkward plants and combinations of features, and the run's check of itself."""

import json
import re
from pathlib import Path

import numpy as np
import pytest
import scipy.io

import fastkf
import fastkf_analysis
import naive
from fastkf import LinearSystem
from fastkf.sources import linear
from helpers import RANDOM, SCALAR, assert_same_bits, read, save, sweep
from marks import slow
from released import DATA

ZERO = {"zero": {"method": "zero"}}
ARMA = {"preset": "arma", "ar": [0.5], "ma": [1.05]}
CANCELLING = {
    "A": [[0.9, 0, 0], [0, 0.9, 0], [0.3, -0.3, 0.5]],
    "C": [[1, 0, 0], [0, 0, 1]],
    "W": [[0.7, 0.7, 0], [0.7, 0.7, 0], [0, 0, 0]],
    "V": [1, 0],
}
PER_TRIAL = RANDOM | {"instance": "per-trial"}
PLANT = {"A": [[0.5, 0.2], [0, 0.3]], "C": [[1.0, 0.5]], "W": 1.0, "V": 1.0}


def assert_mean(values, expected):
    assert abs(values.mean() - expected) < 4 * values.std() / np.sqrt(values.size)


def test_a_filter_that_is_not_stable_is_refused_past_the_horizon_that_it_survives():
    with pytest.raises(ValueError, match=r"pole at 1\.05.*invertible form") as refusal:
        fastkf.run(sweep(system=ARMA, horizons=[1000], learners=ZERO), "out.h5")
    longest = int(re.search(r"horizons up to (\d+)", str(refusal.value))[1])
    stored = read(fastkf.run(sweep("output", ARMA, [longest], 400, ZERO), "out.h5"))
    assert longest > 100
    assert_mean(stored["regret"][..., -1], stored["zero_regret"].item())
    assert_mean(stored["comparator_loss"], 0.09 * (longest - 1))


@pytest.mark.parametrize("kind", ["full", "innovations"])
def test_a_state_that_cancels_exactly(kind):
    stored = read(fastkf.run(sweep("output", CANCELLING, [3000], 64, ZERO, rollout=kind), "out.h5"))
    assert stored["zero_regret"].item() == pytest.approx(7650, rel=0.01)
    assert_mean(stored["regret"][..., -1], stored["zero_regret"].item())
    assert not stored["suspect"].any()


def test_a_loss_of_exactly_zero_is_stored_as_zero_and_not_as_unknown():
    table = sweep("output", SCALAR | {"W": 0, "V": 0}, [50], 2, ZERO)
    np.testing.assert_array_equal(read(fastkf.run(table, "out.h5"))["comparator_loss"], 0)


def test_a_run_too_short_to_reach_its_floor_has_none():
    plant, cut = {"A": 0.9999, "C": 1, "W": 1e-3, "V": 1}, {"method": "truncated", "lags": 10}
    fastkf.run(sweep("output", plant, [1000, 1e6], 16, {"cut": cut}), "out.h5")
    with fastkf_analysis.load("out.h5") as result:
        assert np.isnan(result.floor[0, 0])
        assert_mean(result.final("cut", "excess")[1], result.floor[0, 1])


def test_figures_of_plants_drawn_for_each_trial_are_of_all_the_trials():
    table = sweep("output", PER_TRIAL | {"states": 1, "outputs": 1}, [1000], 2000, ZERO)
    fastkf.run(table | {"trials": 16}, "out.h5")
    stored = read(fastkf.run(table, "out.h5"))
    assert stored["zero_regret"].item() == pytest.approx(288, abs=1)
    assert_mean(stored["regret"][..., -1] - stored["trial_zero_regret"], 0)
    assert_same_bits("out.h5", fastkf.run(table, "whole.h5"))


def test_thinning_a_learner_that_holds_its_label_is_unbiased_and_promises_nothing():
    hold = {"method": f"{DATA / 'mine.py'}:Hold", "period": 40_000, "lags": 2}
    table = sweep("state", {"A": 0.99, "C": 1, "W": 0.02, "V": 1}, [4e5], 512, {"hold": hold})
    assert "not been measured for learners.hold" in str(fastkf.plan(table))
    assert "2%" in str(fastkf.plan(table | {"learners": {"a": {"period": 40_000}}}))
    full, thin = (
        read(fastkf.run(table | {"rollout": kind}, f"{kind}.h5")) for kind in ("full", "thinned")
    )
    assert 10_000 < thin["gap"].item() < 40_000
    first, second = full["regret"][..., -1], thin["regret"][..., -1]
    assert abs(first.mean() - second.mean()) < 3 * np.sqrt((first.var() + second.var()) / 512)


def test_ahead_with_a_plant_for_each_trial():
    keys = {"method": "rls"}
    fastkf.run(sweep("output", PER_TRIAL, [200], 10, {"a": keys}, ahead=3), "out.h5")
    trace = fastkf.trace("out.h5", trial=9)
    predictions = naive.predict(trace, "output", keys, ahead=3)[0]
    regret = naive.scores(trace, "output", predictions, ahead=3)[0]
    np.testing.assert_allclose(
        read("out.h5")["regret"][0, 0, 9], regret[trace["t"] - 1], 1e-8, 1e-9
    )


def test_a_grid_of_methods_has_its_report_and_summary(cli):
    grid = {"learners.a.method": ["ogd", "rls", "vaw"]}
    cli("run", save(sweep(horizons=[100, 1000], learners={"a": {"method": "rls"}}, grid=grid)))
    with fastkf_analysis.load("sweep.h5") as result:
        assert list(result.summary()["method"]) == grid["learners.a.method"]


@pytest.mark.parametrize("keys", [{}, {"method": "rls"}], ids=["ogd", "rls"])
def test_without_an_alpha0_the_defaults_use_the_curvature_and_no_ball(keys):
    fastkf.run(sweep("output", {"preset": "arma"}, [300], 1, {"a": keys}), "out.h5")
    trace = fastkf.trace("out.h5")
    expected = naive.predict(trace, "output", keys)[0]
    np.testing.assert_allclose(trace["prediction"], expected, 1e-7, 1e-9)
    with fastkf_analysis.load("out.h5") as result:
        assert np.isinf(result.radius).all()


def test_the_curvature_of_a_slow_plant_is_not_lost_to_rounding():
    """Γ's condition number is 6e13. Its least eigenvalue is from arithmetic to 80 digits."""
    system = ARMA | {"ar": [1.9997518927249516, -0.999751897537719], "ma": [1.2999803289286385]}
    stored = read(fastkf.run(sweep("output", system, [71], 1, {"a": {"lags": 4}}), "out.h5"))
    found = [stored["curvature"].item(), naive.curvature(fastkf.trace("out.h5"), 4)]
    np.testing.assert_allclose(found, 0.01251136660667, 1e-6)


def saved(suffix, **variables):
    if suffix == "mat":
        scipy.io.savemat("plant.mat", variables)
    else:
        np.savez("plant.npz", **variables)
    return save(sweep(system={"file": f"plant.{suffix}"}, learners=ZERO))


@pytest.mark.parametrize("suffix", ["mat", "npz"])
@pytest.mark.parametrize(
    ("variables", "named"),
    [
        ({"E": [[2, 0], [0, 1]]}, "E makes it a descriptor plant"),
        ({"Ts": 0}, "Ts is 0, so the plant is in continuous time"),
        ({"G": [[1.0], [2.0]]}, "G carries the noise"),
        ({"N": [0.3, 0.2]}, "N correlates"),
        ({"D": 1.0, "B": [[1.0], [0]], "input_noise": 1.0}, "D is not zero"),
    ],
)
def test_a_variable_that_changes_the_plant_is_refused_by_name(variables, named, suffix, refused):
    assert named in refused("run", saved(suffix, **PLANT, **variables))


@pytest.mark.parametrize("suffix", ["mat", "npz"])
def test_a_files_start_is_used(suffix):
    plant = PLANT | {"x0": [1.0, 0], "P0": [2.0, 3.0]}
    stated = fastkf.run(sweep(system=plant, learners=ZERO), "stated.h5")
    assert_same_bits(fastkf.run(saved(suffix, **plant), "out.h5"), stated)


@pytest.mark.parametrize("suffix", ["mat", "npz"])
def test_other_variables_get_a_notice(suffix, cli):
    path = saved(suffix, **PLANT, E=np.eye(2), Ts=0.1, author=7, D=0.0)
    printed = cli("run", path, "--no-report")
    assert "also holds E, Ts, author" in printed
    assert_same_bits("sweep.h5", fastkf.run(sweep(system=PLANT, learners=ZERO), "stated.h5"))


def test_a_file_without_the_matrices_is_listed(refused):
    message = refused("run", saved("mat", sys=PLANT))
    assert "sys (a struct of A, C, W, V)" in message and "Save A, C, W" in message
    message = refused("run", saved("npz", F=np.eye(2), H=np.ones((1, 2))))
    assert "has no A, C, W, V" in message and "F (2×2), H (1×2)" in message


def test_a_covariance_that_rounding_made_indefinite_is_taken_as_the_nearest(caplog):
    copied = [[0.3333, 0.5], [0.5, 0.75]]
    fastkf.run(sweep(system=PLANT | {"W": copied}, learners=ZERO), "out.h5")
    assert caplog.text.count("nearest covariance") == 1
    used = fastkf.trace("out.h5")["W"]
    np.testing.assert_allclose(used, copied, atol=5e-5)
    assert abs(np.linalg.eigvalsh(used)[0]) < 1e-15
    with pytest.raises(ValueError, match="negative eigenvalue"):
        fastkf.run(sweep(system=PLANT | {"W": [[0.3313, 0.5], [0.5, 0.75]]}), "other.h5")


@pytest.mark.parametrize("rank", [2, 3])
def test_a_covariance_that_was_worked_out_in_float32(rank):
    rng = np.random.default_rng(rank)
    for _ in range(100):
        root = rng.normal(size=(3, rank)).astype(np.float32)
        W = root @ np.diag(rng.random(rank, np.float32)) @ root.T
        np.testing.assert_allclose(LinearSystem(np.eye(3), [1, 1, 1], W, 1).W, W, atol=1e-5)


def test_a_controller_that_is_not_stable_alone_leaves_the_gains_alone():
    controller = {"A": -2.0, "B": 1.3, "C": -2.3}
    plant = {"A": [[1.5, 0], [0, 0.999]], "C": [0.7, 0.3], "W": 1e-3, "V": 1.0}
    plant |= {"B": [1.4, 0], "controller": controller}
    stored = read(
        fastkf.run(sweep("output", plant, [300], 1, ZERO, rollout="innovations"), "out.h5")
    )
    trace = fastkf.trace("out.h5")
    _, y, _ = naive.impulses(trace, 300)
    expected = ((y - trace["C"] @ naive.kalman(trace, y)) ** 2).sum()
    assert stored["expected_loss"].item() == pytest.approx(expected, rel=1e-9)


def test_gains_that_rounding_would_tip_into_another_solution_are_refused():
    rng = np.random.default_rng(0)
    for _ in range(20):  # y_t = e_t + 6 e_{t−1}, in a basis of its own
        basis = rng.normal(size=(2, 2))
        inverse, g = np.linalg.inv(basis), basis @ [1, 6]
        plant = {
            "A": basis @ np.eye(2, k=1) @ inverse,
            "C": inverse[0],
            "W": np.outer(g, g),
            "V": 0,
        }
        with pytest.raises(ValueError, match="singular noise"):
            fastkf.run(sweep(system=plant, learners=ZERO), "out.h5")


def test_linear_systems_and_a_grid_of_whole_plants():
    table = sweep(system=SCALAR, horizons=[50, 500])
    alone = read(fastkf.run(table, "table.h5"))
    assert_same_bits(fastkf.run(table | {"system": LinearSystem(**SCALAR)}, "out.h5"), "table.h5")
    del table["system"]
    plants = [RANDOM, LinearSystem(**SCALAR), SCALAR]
    with fastkf_analysis.load(
        fastkf.run(table | {"grid": {"system": plants}}, "grid.h5")
    ) as result:
        assert result.cases == ["a[system=random]", "a[system=1]", "a[system=2]"]
        assert (result.regret[1:] == alone["regret"]).all()
        assert list(result.summary()["system"]) == ["random", 1, 2]


def test_a_grid_over_ahead_is_refused_with_the_way_to_get_it(refused):
    assert "--set ahead=VALUE" in refused("run", save(sweep(grid={"ahead": [1, 2]})))


def test_a_run_whose_comparator_has_lost_its_way_says_so_and_has_no_verdict(cli, monkeypatch):
    monkeypatch.setattr(linear, "require_precise", lambda *_, **__: None)
    learners = {"lost": ZERO["zero"] | {"system": ARMA}, "sound": {}}
    printed = cli("run", save(sweep("output", SCALAR, [100, 300, 1000], 16, learners)))
    assert "failed its own check for lost:" in printed
    with fastkf_analysis.load("sweep.h5") as result:
        assert result.suspect.tolist() == [[False, False, True], [False] * 3]
        assert "not to be trusted" in result.notes[-1]
        summary = result.summary()
    assert "failed its own check" in summary.notes["lost"]
    assert "own check" not in summary.notes["sound"]
    assert "own check for lost" in Path("sweep-report/index.html").read_text()


@pytest.mark.parametrize(("task", "scale"), [("output", 1.01), ("output", 0.99), ("state", 1.03)])
def test_noise_of_slightly_the_wrong_size_is_noticed_and_costs_the_verdict(
    task, scale, monkeypatch
):
    table = sweep(task, SCALAR, [1e3, 1e4, 1e5], 32, ZERO)
    stage = linear.plant.plant_stage
    with fastkf_analysis.load(fastkf.run(table, "sound.h5")) as result:
        assert not result.suspect.any()
        assert result.summary().verdict_sqrt["zero"] == "exceeds"
    monkeypatch.setattr(
        linear.plant,
        "plant_stage",
        lambda lanes, *wires: stage(lanes._replace(scale=scale), *wires),
    )
    with fastkf_analysis.load(fastkf.run(table, "out.h5")) as result:
        assert result.suspect[0, -1]
        found = json.loads((result.report("report").parent / "summary.json").read_text())
    assert set(found["cases"]["zero"]["verdicts"].values()) == {"undecided"}
    assert found["cases"]["zero"]["by_horizon"]["suspect"][-1] is True


REFUSED_SEEDS, UNTRACED_SEEDS = (8, 10, 16, 17, 18, 19, 21, 23, 910_017), (13,)


@pytest.mark.slow
@pytest.mark.renders
@pytest.mark.parametrize("seed", [0, *map(slow, [*range(1, 24), 30_006, 910_017])])
def test_a_generated_sweep(seed):
    from fuzz.checks import check

    made = check(seed)
    if seed in REFUSED_SEEDS:
        assert made["refused"]
    else:
        assert made["ran"] and (made["traced"] or seed in UNTRACED_SEEDS)
