"""The checks that every learner passes, built in or not."""

import numpy as np
import pytest

import learners
from fastkf.filters import FILTERS
from fastkf.lanes import driver
from fastkf.learners import LEARNERS
from fastkf.sweep.workload import load_sweep
from helpers import RANDOM, sweep

OWN = [learners.Refit, learners.Recursive, learners.Growing]
EVERY = [
    (task, {"method": method})
    for method in (*LEARNERS, *FILTERS, *OWN)
    for task in ("output", "state")
    if (task, method) != ("output", "subspace")
]


def simulation(task, keys, trials, width=8, state=None, tape=0, period=3):
    queries = (
        {"period": period, "queries": "bernoulli"}
        if task == "state" and keys["method"] not in FILTERS.keys() - {"last"}
        else {}
    )
    work = load_sweep(sweep(task, RANDOM, [400], 20, {"a": keys | queries}))
    return work.simulation(
        work.unit(work.sweep.jobs, np.array(trials), width)._replace(state=state), tape
    )


def curves(run):
    driver.complete(run.program)
    return run.harvest()[0].excess


@pytest.mark.parametrize(("task", "keys"), EVERY, ids=str)
def test_the_same_bits_in_any_company_and_after_a_resume(task, keys):
    whole = curves(simulation(task, keys, range(10)))
    assert np.isfinite(whole).all()
    first = simulation(task, keys, [9, 2])
    driver.complete(first.program, 160)
    resumed = simulation(task, keys, [9, 2], state=first.snapshot().state)
    np.testing.assert_array_equal(resumed.program.clock, [160])
    np.testing.assert_array_equal(curves(resumed), whole[[9, 2]])


@pytest.mark.slow
@pytest.mark.parametrize(("task", "keys"), EVERY, ids=str)
def test_the_same_bits_in_a_narrower_tile(task, keys):
    narrow = simulation(task, keys, range(6), width=4)
    np.testing.assert_array_equal(curves(narrow), curves(simulation(task, keys, range(6))))


@pytest.mark.parametrize(("task", "keys"), EVERY, ids=str)
def test_no_prediction_depends_on_its_own_step_or_later_ones(task, keys):
    """From step 70 the plant's noise is replaced, in the middle of a block."""
    predictions = []
    for shock in (0, 5):
        run = simulation(task, keys, [0], tape=128, period=1)
        driver.complete(run.program, 64)
        for number, stage in enumerate(run.program.stages):
            run.program.call(number, 64, 0, 32)
            if number == 0:
                stage.signals.draws.data[0, 70 - 64 :] += shock
        predictions.append(run.tapes["prediction"].by_trial()[0])
    np.testing.assert_array_equal(predictions[0][:71], predictions[1][:71])
    first = 71 + (task == "state" and keys["method"] == "last")  # x_71 is the first to be moved
    assert keys["method"] == "zero" or (predictions[0][first] != predictions[1][first]).any()
