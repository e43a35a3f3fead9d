"""What past releases computed and stored: the same numbers to rounding, and files that carry on."""

import pickle
import shutil
import sys
from pathlib import Path

import numpy as np
import pytest

import fastkf
import fastkf_analysis
import released
from fastkf.learners.own.meaning import Meaning
from helpers import assert_same_numbers, read
from marks import slow
from released import DATA, EXPERIMENTS, FILTERS, ROWS, SWEEPS

KEPT = DATA / "1.1.0"
CORRECTED = (b"hold", b"auto", b"defaults")
AUTO = [name for name, keys in FILTERS.items() if keys.get("method") == "auto"]
QUICK = ("output", "state", "innovations", "thinned", "thinned-default", "per-trial")


@pytest.fixture(autouse=True)
def _users_classes():
    shutil.copy(DATA / "mine.py", ".")


@pytest.mark.parametrize("name", [name if name in QUICK else slow(name) for name in SWEEPS])
def test_a_released_sweep_keeps_its_numbers(name):
    cases = [k for k, case in enumerate(read(KEPT / f"{name}.h5")["case"]) if case not in CORRECTED]
    assert_same_numbers(fastkf.run(SWEEPS[name], "out.h5"), KEPT / f"{name}.h5", cases)


@pytest.mark.parametrize("name", SWEEPS)
def test_a_released_result_opens_whole(name):
    raw = read(KEPT / f"{name}.h5")
    with fastkf_analysis.load(KEPT / f"{name}.h5") as result:
        for key in raw.keys() - {"case", "horizon", "trial", "checkpoint", "gap"}:
            np.testing.assert_array_equal(getattr(result, key), raw[key])
        assert len(result.summary()) == len(raw["case"])


@pytest.mark.parametrize("name", [name for name in FILTERS if name not in AUTO])
def test_a_released_filter_keeps_its_numbers_and_its_pickle_carries_on(name):
    keys, expected = FILTERS[name], np.load(KEPT / "filters.npz")[name]
    own = keys.get("method", "").istitle()
    method = {"method": f"mine.py:{keys['method']}"} if own else {}
    fresh = fastkf.OnlineFilter(2, **{"lags": 3} | keys | method)
    np.testing.assert_allclose(released.feed(fresh, keys, slice(None)), expected, 1e-8, 1e-10)
    if own and sys.version_info[:2] != (3, 11):
        return  # the pickle holds that Python's bytecode
    learner = pickle.loads((KEPT / f"filter-{name}.pickle").read_bytes())
    later = released.feed(learner, keys, slice(ROWS, None))
    np.testing.assert_allclose(later, expected[ROWS:], 1e-8, 1e-10)


@pytest.mark.parametrize("name", AUTO)
def test_a_released_pickle_of_auto_carries_on_from_what_it_had_learned(name):
    keys, before = FILTERS[name], np.load(KEPT / "filters.npz")[name][ROWS:]
    learner = pickle.loads((KEPT / f"filter-{name}.pickle").read_bytes())
    later = released.feed(pickle.loads(pickle.dumps(learner)), keys, slice(ROWS, None))
    truth = released.measurements()[ROWS:, [2] if "states" in keys else [0, 1]]
    old, new = (np.sqrt(np.nanmean((one - truth) ** 2)) for one in (before, later))
    assert new < 1.05 * old
    np.testing.assert_allclose(later[0], before[0], 1e-8)


@pytest.mark.parametrize("name", EXPERIMENTS)
def test_a_released_experiment_keeps_its_numbers_and_carries_on(name, caplog):
    shutil.copytree(DATA / "1.2.0", ".", dirs_exist_ok=True)
    shutil.copy(DATA / "drawn.py", ".")
    kept = read(f"{name}.h5")
    for out in ("fresh.h5", f"stopped-{name}.h5"):
        found = read(fastkf.run(EXPERIMENTS[name], out))
        for key in kept.keys() - {"case"}:
            np.testing.assert_allclose(found[key], kept[key], 1e-8, 1e-9, err_msg=key)
    assert "start again" not in caplog.text


def test_a_plant_that_a_class_holds_has_the_hash_that_release_1_1_stored_unless_it_has_a_start():
    plants = (fastkf.LinearSystem(0.5, 1, 1, 1, x0=x0) for x0 in (None, 1))
    plain, started = map(Meaning(None, "mine", {}).hash, plants)
    assert plain == "baf1d61705271ca2" != started


def test_a_released_result_has_auto_computed_again_and_nothing_else(caplog):
    shutil.copy(KEPT / "output.h5", "out.h5")
    now, then = read(fastkf.run(SWEEPS["output"], "out.h5")), read(KEPT / "output.h5")
    same = (now["regret"] == then["regret"]).all(axis=(1, 2, 3))
    assert set(now["case"][~same]) == {b"auto", b"defaults"}
    assert "corrects the numbers of" in caplog.text
    assert Path("out-1.1.0.h5").read_bytes() == (KEPT / "output.h5").read_bytes()
    assert_same_numbers("out.h5", fastkf.run(SWEEPS["output"], "fresh.h5"))
