import numpy as np
import pytest
import scipy.stats

import fastkf
import naive
from fastkf.common.seeds import generator_states
from fastkf.lanes import random
from fastkf.lanes.memory import Batch
from fastkf.lanes.program import Program, Stage
from fastkf.sources import noise
from helpers import BOEING, RANDOM, UNSTABLE, sweep, traced


def raw_words(settings, state, signals, start, first, last):
    stored = state.generator
    generator = stored[0], stored[1], stored[2], stored[3]
    for k in range(last):
        signals.draws[k], generator = random.next_word(generator)


def draw(kernel, count, seed=0, stream=0, dtype=np.float64):
    """(lane, draw) from one tile."""
    batch = Batch(8, 8)
    state = noise.State(batch.each(generator_states(seed, np.arange(8), stream)))
    draws = batch.lanes(count, dtype=dtype) if dtype is np.uint64 else batch.lanes(count, 1)
    Program(batch, [Stage(kernel, noise.Settings(1), state, noise.Signals(draws))]).call(
        0, 0, 0, count
    )
    return draws.by_trial().reshape(8, count)


@pytest.mark.parametrize("seed", [0, 12345, 2**32, 2**100 + 7])
def test_seeding_equals_numpys(seed):
    trials = np.array([0, 1, 17, 9_999_999])
    for trial, state in zip(trials, generator_states(seed, trials, 3), strict=True):
        generator = np.random.SFC64(np.random.SeedSequence(seed, spawn_key=(int(trial), 3)))
        np.testing.assert_array_equal(state, generator.state["state"]["state"])


def test_raw_words_equal_numpys(monkeypatch):
    monkeypatch.setattr("fastkf.lanes.cache.cache_folder", lambda: None)  # it is not in the hash
    for lane, found in enumerate(draw(raw_words, 1000, seed=5, stream=2, dtype=np.uint64)):
        np.testing.assert_array_equal(found, naive.words(5, lane, 2, 1000))


def test_normals_agree_with_libm():
    values = draw(noise.gaussian, 200_000)
    np.testing.assert_array_equal(draw(noise.gaussian_in_passes, 200_000), values)
    for lane, found in enumerate(values):
        np.testing.assert_allclose(found, naive.normals(naive.words(0, lane, 0, 200_000)), 0, 6e-15)


def test_distribution_and_tails_of_the_normals():
    values = draw(noise.gaussian, 500_000).ravel()
    assert scipy.stats.kstest(values, "norm").pvalue > 1e-4
    for edge in (2, 3, 4, 4.5):
        for side in (values, -values):
            count = int((side > edge).sum())
            assert (
                scipy.stats.binomtest(count, len(values), scipy.stats.norm.sf(edge)).pvalue > 1e-4
            )


@pytest.mark.parametrize("power", [1, 2])
def test_normals_are_independent_across_lanes_steps_and_streams(power):
    first, second = (draw(noise.gaussian, 100_000, stream=stream) ** power for stream in (0, 3))
    series = np.vstack([first, second, *(np.roll(first, lag, axis=1) for lag in (1, 2, 6))])
    assert np.abs(np.corrcoef(series) - np.eye(len(series))).max() < 5 / np.sqrt(100_000)


@pytest.mark.parametrize(
    ("system", "deviation"), [(RANDOM, 0.5), (BOEING, 0.05), (UNSTABLE, 0.1**0.5)]
)
def test_the_trajectory_is_the_plant_driven_by_the_trials_own_stream(system, deviation):
    fastkf.run(sweep(system=system, horizons=[100], trials=12, seed=4), "out.h5")
    trace = traced("out.h5", trial=10)
    w, v = naive.noises(trace)
    found = np.hstack([w, v[:-1]])
    expected = deviation * naive.normals(naive.words(4, 10, 0, 100 * found.shape[1]))
    np.testing.assert_allclose(found, expected.reshape(100, -1)[:-1], atol=1e-13)
    assert not trace["x"][0].any()


@pytest.mark.parametrize(
    ("kind", "kurtosis"), [("gaussian", 3), ("uniform", 1.8), ("rademacher", 1), ("laplace", 6)]
)
def test_each_kind_has_its_moments(kind, kurtosis):
    fastkf.run(sweep(system=RANDOM | {"noise": kind}, horizons=[100_001], trials=1), "out.h5")
    w, v = naive.noises(traced("out.h5"))
    values = np.hstack([w, v[1:]]) / 0.5
    np.testing.assert_allclose(values.mean(axis=0), 0, atol=0.015)
    np.testing.assert_allclose(values.T @ values / len(values), np.eye(6), atol=0.03)
    assert (values**3).mean() == pytest.approx(0, abs=0.05)
    assert (values**4).mean() == pytest.approx(kurtosis, rel=0.04)


def test_sinusoids_have_their_period_and_phases_of_their_own():
    fastkf.run(
        sweep(system=RANDOM | {"noise": "sinusoid", "period": 12.5}, horizons=[101]), "out.h5"
    )
    angle, phases = 2 * np.pi * np.arange(100)[:, None] / 12.5, []
    for trial in range(2):
        w, v = naive.noises(traced("out.h5", trial=trial))
        values = np.hstack([w, v[:-1]]) / 0.5
        phases.append(np.arctan2(*((values * f(angle)).sum(axis=0) for f in (np.cos, np.sin))))
        np.testing.assert_allclose(values, np.sqrt(2) * np.sin(angle + phases[-1]), atol=1e-12)
    assert len(np.unique(np.round(phases, 6))) == 12


def test_correlated_and_singular_noise_has_its_covariance():
    W, V = np.array([[1, 2], [2, 4]]), np.array([[1, 0.2, 0], [0.2, 0.5, 0.1], [0, 0.1, 2]])
    system = {"A": [[0.5, 0.3], [-0.4, 0.6]], "C": [[1, 0], [0.5, 1], [0, 2]], "W": W, "V": V}
    table = sweep(system=system, horizons=[100_000], trials=1, learners={"a": {"method": "zero"}})
    for values, covariance in zip(
        naive.noises(traced(fastkf.run(table, "out.h5"))), (W, V), strict=True
    ):
        np.testing.assert_allclose(np.cov(values.T), covariance, rtol=0.02, atol=0.02)
