"""Data that cannot be scored are refused with their cause, and one series is run once."""

import re
from pathlib import Path

import numpy as np
import pytest
import scipy.signal

import fastkf
import fastkf_analysis
import learners
from helpers import SCALAR, assert_same_bits, read, stop_midway, sweep

PLANT = {"A": 1.05, "C": 1, "W": 1, "V": 1}
KALMAN = {"a": {"method": "kalman"}}


def growing(rng, T, A=1.05):
    w, v = rng.normal(size=(2, T))
    return {"y": scipy.signal.lfilter([0, 1], [1, -A], w) + v}


def saved(kind=float, trials=16, T=2000):
    rng = np.random.default_rng(0)
    np.savez("data.npz", y=np.array([growing(rng, T)["y"][:, None] for _ in range(trials)], kind))
    return {"file": "data.npz"}


@pytest.mark.parametrize("source", ["float64", "float32", "function"])
@pytest.mark.parametrize("system", [PLANT, {}])
def test_data_that_outgrow_their_noise_are_refused_with_a_horizon_that_will_do(source, system):
    data = {"draw": growing} if source == "function" else saved(source, T=1000)
    table = sweep("output", system, [950], 16, KALMAN if system else None, data=data, test=50)
    with pytest.raises(ValueError, match="rounding would spoil") as refusal:
        fastkf.run(table, "out.h5")
    assert not Path("out.h5").exists()
    longest = int(re.search(r"horizons up to (\d+)", str(refusal.value))[1])
    found = read(fastkf.run(table | {"horizons": [longest]}, "out.h5"))
    assert longest > 150
    assert not system or found["test_loss"].mean() == pytest.approx(2.69, rel=0.15)
    if source != "function":
        with pytest.raises(ValueError, match="rounding would spoil"):
            fastkf.plan(table | {"horizons": [longest + 1]})


@pytest.mark.parametrize("drawn", [False, True])
def test_data_that_a_model_rules_out_are_refused_at_their_first_such_step(drawn):
    def twins(rng, T):
        return {"y": np.repeat(growing(rng, T, 0.5)["y"][:, None], 2, axis=1)}

    def parted(rng, T):
        found = twins(rng, T)
        found["y"][70:, 1] += rng.bit_generator.seed_seq.spawn_key[0] == odd
        return found

    def data(function):
        seeds = (np.random.SeedSequence(0, spawn_key=(k, 0)) for k in range(8))
        np.savez("data.npz", y=[function(np.random.default_rng(seed), 200)["y"] for seed in seeds])
        return {"draw": function} if drawn else {"file": "data.npz"}

    odd = 5
    table = sweep("output", {"A": 0.5, "C": [[1], [1]], "W": 1, "V": np.ones((2, 2))}, [200], 8)
    assert (read(fastkf.run(table | {"data": data(twins)}, "sound.h5"))["status"] == 1).all()
    with pytest.raises(ValueError, match="cannot have made y at step 70 of trial 5"):
        fastkf.plan(table | {"data": data(parted)})
    if drawn:  # and later trials as they are reached
        odd = 20
        with pytest.raises(ValueError, match="at step 70 of trial 20"):
            fastkf.run(table | {"data": {"draw": parted}, "trials": 24}, "out.h5")


def test_drawn_plants_need_data_that_they_have_made():
    def plant(rng):
        return PLANT | {"A": rng.uniform(-0.95, 0.95)}

    def own(rng, T, plant):
        return growing(rng, T, plant.A.item())

    table = sweep("output", {"draw": plant}, [500], 64, KALMAN)
    for data in ({"draw": lambda rng, T: growing(rng, T, 0.5)}, saved(trials=64, T=500)):
        with pytest.raises(ValueError, match=r"did not make its data.*\(rng, T, plant\)"):
            fastkf.run(table | {"data": data}, "out.h5")
    found = read(fastkf.run(table | {"data": {"draw": own}}, "out.h5"))["comparator_loss"]
    expected = read(fastkf.run(table, "plain.h5"))["expected_loss"]
    assert found.mean() == pytest.approx(expected.item(), rel=0.03)
    with pytest.raises(ValueError, match=r"only with a \[system\]"):
        fastkf.plan(sweep("output", {}, data={"draw": own}))


def recording(rng, T):
    return growing(rng, T, np.load(f"{rng.bit_generator.seed_seq.spawn_key[0]}.npy"))


def recorded_plant(rng):
    return PLANT | {"A": float(Path(f"{rng.bit_generator.seed_seq.spawn_key[0]}.txt").read_text())}


def write_poles(trials, pole):
    for trial in trials:
        np.save(f"{trial}.npy", pole)
        Path(f"{trial}.txt").write_text(str(pole))


@pytest.mark.parametrize(
    "source", [{"data": {"draw": recording}}, {"system": {"draw": recorded_plant}}]
)
def test_files_that_a_function_reads_by_computed_names_may_not_change(source, monkeypatch):
    write_poles(range(24), 0.5)
    table = sweep("output", {}, [200], 20) | source
    fastkf.run(table | {"trials": 10}, "out.h5")
    fastkf.run(table, "out.h5")
    stop_midway(table, "stopped.h5", monkeypatch)
    write_poles([17], 0.51)
    table["trials"] = 24
    with pytest.raises(ValueError, match=r"trial 17 of learners\.a.*--redo a"):
        fastkf.run(table, "out.h5")
    assert_same_bits(fastkf.run(table, "out.h5", redo="a"), fastkf.run(table, "fresh.h5"))
    assert_same_bits(fastkf.run(table, "stopped.h5"), "fresh.h5")
    table["learners"] |= {"b": {"method": "rls"}}
    fastkf.run(table, "both.h5")
    write_poles([17], 0.5)
    with pytest.raises(ValueError, match="give --redo a --redo b"):
        fastkf.run(table | {"horizons": [100, 200]}, "both.h5", redo="a")


@pytest.mark.parametrize("drawn", [False, True])
def test_one_series_is_run_once_and_has_no_interval(drawn, cli):
    y = growing(np.random.default_rng(0), 500, 0.9)["y"]
    np.savez("one.npz", y=y)
    data = {"draw": lambda rng, T: {"y": y[:T]}} if drawn else {"file": "one.npz"}
    cases = {"a": {}, "b": {"method": "rls"}, "random": {"method": learners.Restless}}
    steps = []
    table = sweep("output", {}, [50, 500], 20, cases, data=data)
    fastkf.run(table | {"trials": 7}, "out.h5", progress=lambda done, total: steps.append(total))
    assert steps[-1] == (1 + 1 + 7) * 550
    result = fastkf_analysis.load(fastkf.run(table, "out.h5"))
    assert (result.status == 1).all()
    assert [len(set(result.final(case)[-1])) for case in cases] == [1, 1, 20]
    assert result.summary().filter(regex="standard_error|_low|_high").isna().all(axis=None)
    assert result.compare("a", "b").filter(regex="_low|_high").isna().all(axis=None)
    cells = re.findall("<td>(.*?)</td>", result.report("report").read_text())
    assert "no interval" in cells and not [cell for cell in cells if "±" in cell or "[" in cell]


@pytest.mark.parametrize(
    ("shape", "cause"),
    [
        ((300, 8, 2), r"looks like \(T, trials, columns\). Save y.transpose\(1, 0, 2\)"),
        ((8, 2, 300), r"looks like \(trials, columns, T\)"),
        ((8, 300), r"y\[:, :, None\] if each row is a trial"),
    ],
)
def test_axes_in_another_order_are_named(shape, cause):
    np.savez("data.npz", y=np.ones(shape))
    with pytest.raises(ValueError, match=cause):
        fastkf.plan(sweep("output", {}, [300], 8, data={"file": "data.npz"}))


def test_a_plant_in_continuous_time_and_a_file_of_pytorch_are_named():
    with pytest.raises(ValueError, match="A looks like a plant in continuous time"):
        fastkf.plan(sweep(system=SCALAR | {"A": [[0, 1], [-4, -0.5]], "C": [1, 0]}))
    np.savez(file := open("saved.pt", "wb"), **{"archive/data.pkl": 0})  # noqa: SIM115
    file.close()
    for source in ({"data": {"file": "saved.pt"}, "system": {}}, {"system": {"file": "saved.pt"}}):
        with pytest.raises(ValueError, match="PyTorch"):
            fastkf.plan(sweep() | source)


@pytest.mark.slow
@pytest.mark.parametrize("test", [0, 10])
def test_a_flat_start_of_any_length_costs_a_default_learner_next_to_nothing(test):
    rng, methods = np.random.default_rng(1), ("auto", "rls", "ogd", "vaw", "epochs")
    y = scipy.signal.lfilter([1], [1, -0.9], rng.normal(size=(64, 1010)))
    rests = rng.integers(300, size=64)
    np.savez(
        "data.npz",
        y=[np.r_[np.zeros(n), row][:1010, None] for n, row in zip(rests, y, strict=True)],
    )
    cases = {method: {"method": method} for method in methods}
    table = sweep("output", {}, [1000], 64, cases, data={"file": "data.npz"}, test=test)
    loss = read(fastkf.run(table, "out.h5"))["loss"][:, 0, :, -1] / (1000 - rests)
    assert loss.max() < 1.5
    fastkf.run(table | {"trials": 3}, "few.h5")
    assert_same_bits(fastkf.run(table, "few.h5"), "out.h5")


@pytest.mark.parametrize(("rest", "quiet"), [(20, 1e-3), (100, 1e-16), (9000, 1e-16)])
def test_a_quiet_start_does_not_pass_for_the_noise(rest, quiet):
    y = scipy.signal.lfilter([1], [1, -0.8], np.random.default_rng(2).normal(size=(64, 2, 11_000)))
    y[:, 0, :rest] *= quiet
    y[::2, 1, :rest] *= quiet
    np.savez("data.npz", y=y.transpose(0, 2, 1))
    cases = {method: {"method": method} for method in ("rls", "ogd", "vaw", "ons", "epochs")}
    table = sweep("output", {}, [rest + 2000], 64, cases, data={"file": "data.npz"})
    loss = read(fastkf.run(table | {"checkpoints": [rest]}, "out.h5"))["loss"][:, 0]
    assert (loss[..., -1] - loss[..., 0]).max() < 2 * 4000  # twice the least possible


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["a step at rest", "staggered", "a hundredfold"])
def test_no_jump_hides_another(kind):
    rng = np.random.default_rng(3)
    y = scipy.signal.lfilter([1], [1, -0.8], rng.normal(size=(32, 3000, 12)), axis=1)
    if kind == "staggered":
        y[:, np.arange(3000)[:, None] < 100 * np.arange(12)] *= 1e-3
    else:
        y = y[..., :1]
        y[:, :500] *= 1e-3 if kind == "a step at rest" else 1e-2
        y[:, 20:] += kind == "a step at rest"
    np.savez("data.npz", y=y)
    cases = {method: {"method": method} for method in ("rls", "ogd", "epochs")}
    table = sweep("output", {}, [3000], 32, cases)
    found = read(fastkf.run(table | {"data": {"file": "data.npz"}}, "out.h5"))
    assert (found["loss"][..., -1] / found["comparator_loss"]).max() < 2


def test_data_that_fade_in_through_many_orders_keep_sound_defaults():
    noise = np.c_[np.zeros((32, 300)), np.random.default_rng(0).normal(size=(32, 700))]
    y = scipy.signal.filtfilt(*scipy.signal.butter(2, 0.3), noise)
    np.savez("data.npz", y=y[..., None])
    cases = {method: {"method": method} for method in ("last", "rls", "ogd", "epochs")}
    table = sweep("output", {}, [1000], 32, cases, data={"file": "data.npz"})
    last, *learned = read(fastkf.run(table, "out.h5"))["loss"][:, 0, :, -1]
    assert (learned < last).all()


def test_bounded_data_after_a_quiet_start_are_not_taken_for_growth():
    noise = np.r_[np.zeros(100), np.random.default_rng(0).normal(size=900)]
    smoothed = scipy.signal.filtfilt(*scipy.signal.butter(2, 0.3), noise)
    pulse = np.exp(-(((np.arange(1000) - 300) / 40) ** 2))
    for y in smoothed, pulse:
        np.savez("data.npz", y=y)
        for data in {"file": "data.npz"}, {"draw": lambda rng, T, y=y: {"y": y[:T] * rng.normal()}}:
            table = sweep("output", {}, [1000], 2, {"a": {"method": "auto"}}, data=data)
            found = read(fastkf.run(table, "out.h5", overwrite=True))
            assert (found["status"] == 1).all()
