"""What past releases computed and stored: the same numbers to rounding, and files that carry on."""

import json
import pickle
import shutil
import sys
from pathlib import Path

import h5py
import numpy as np
import pytest

import fastkf
import fastkf_analysis
import released
from fastkf.usercode.meaning import Meaning
from helpers import assert_same_numbers, read
from marks import slow
from released import DATA, DEFAULTS, EXPERIMENTS, FILTERS, ROWS, SWEEPS, corrected

KEPT = DATA / "1.1.0"
NOT_MEMBERS = {"case", "horizon", "trial", "checkpoint", "gap", "pace", "loss_freedom"}
AUTO = [name for name, keys in FILTERS.items() if keys.get("method") == "auto"]
QUICK = ("output", "state", "innovations", "thinned", "thinned-default", "per-trial")


@pytest.fixture(autouse=True)
def _users_classes():
    shutil.copy(DATA / "mine.py", ".")


@pytest.mark.parametrize("name", [name if name in QUICK else slow(name) for name in SWEEPS])
def test_a_released_sweep_keeps_its_numbers(name):
    cases = ~np.isin(read(KEPT / f"{name}.h5")["case"].astype(str), [*corrected("1.1.0", name)])
    assert_same_numbers(fastkf.run(SWEEPS[name], "out.h5"), KEPT / f"{name}.h5", cases)


@pytest.mark.parametrize(
    "path", sorted(DATA.glob("1.*/*.h5")), ids=lambda p: str(p)[len(str(DATA)) :]
)
def test_a_released_result_opens_whole(path):
    raw = read(path)
    with fastkf_analysis.load(path) as result:
        for key in raw.keys() - NOT_MEMBERS:
            if not key.startswith(("trial_", "learned_", "shape_", "entry_")):
                np.testing.assert_array_equal(getattr(result, key), raw[key])
        assert len(result.summary()) == len(raw["case"])


@pytest.mark.parametrize("name", FILTERS)
@pytest.mark.parametrize("release", ["1.1.0", "1.2.0"])
def test_a_released_pickle_carries_on_with_its_method_and_what_it_had_learned(release, name):
    """Its numbers are the old ones up to the first missing value, which is now filled otherwise."""
    keys, before = FILTERS[name], np.load(DATA / release / "filters.npz")[name][ROWS:]
    pickled = (DATA / release / f"filter-{name}.pickle").read_bytes()
    if keys["method"].istitle() and sys.version_info[:2] != (3, 11):  # it holds only bytecode
        with pytest.raises(ValueError, match="bytecode of another Python"):
            pickle.loads(pickled)
        return
    learner = pickle.loads(pickle.dumps(pickle.loads(pickled)))
    later, same = released.feed(learner, keys, slice(ROWS, None)), 1 if name in AUTO else 13
    np.testing.assert_allclose(later[:same], before[:same], 1e-8, 1e-10)
    truth = released.measurements()[ROWS:, [2] if "states" in keys else [0, 1]]
    old, new = (np.sqrt(np.nanmean((one - truth) ** 2)) for one in (before, later))
    assert new < (1.05 if name in AUTO else 1.01) * old


@pytest.mark.parametrize("name", sorted(FILTERS.keys() - {*AUTO, "rls", "ahead-inputs"}))
def test_a_new_filter_has_the_released_numbers_up_to_the_first_missing_value(name):
    """But for `auto`, and `rls`, whose ridge is another."""
    keys, expected = FILTERS[name], np.load(DATA / "1.2.0" / "filters.npz")[name]
    method = {"method": f"mine.py:{keys['method']}"} if keys["method"].istitle() else {}
    fresh = fastkf.OnlineFilter(2, **{"lags": 3} | keys | method)
    np.testing.assert_allclose(released.feed(fresh, keys, slice(41)), expected[:41], 1e-8, 1e-10)


@pytest.mark.parametrize("name", EXPERIMENTS)
def test_a_released_experiment_keeps_its_numbers_and_carries_on(name, caplog):
    shutil.copytree(DATA / "1.2.0", ".", dirs_exist_ok=True)
    shutil.copy(DATA / "drawn.py", ".")
    kept = read(f"{name}.h5")
    cases = ~np.isin(kept["case"].astype(str), [*corrected("1.2.0", name)])
    for out in ("fresh.h5", f"stopped-{name}.h5"):
        found = read(fastkf.run(EXPERIMENTS[name], out))
        for key in (key for key in kept.keys() - {"t"} if kept[key].ndim > 1):
            np.testing.assert_allclose(found[key][cases], kept[key][cases], 1e-8, 1e-9, err_msg=key)
        assert_same_numbers(out, "fresh.h5")
    assert "start again" not in caplog.text


@pytest.mark.parametrize("name", DEFAULTS)
def test_a_released_result_grows_and_has_only_changed_defaults_computed_again(name):
    shutil.copy(old := DATA / "1.2.0" / f"{name}.h5", "out.h5")
    released.save_series()
    table = DEFAULTS[name] | {"horizons": [*DEFAULTS[name]["horizons"], 300]}
    now, then = read(fastkf.run(table, "out.h5")), read(old)
    discards = json.loads(h5py.File("out.h5").attrs["fastkf_cases"])["discards"]
    assert set(discards) == corrected("1.2.0", name)
    kept = ~np.isin(then["case"].astype(str), list(discards))
    np.testing.assert_array_equal(now["regret"][kept][:, [0, 2]], then["regret"][kept])
    assert Path("out-1.2.0.h5").read_bytes() == old.read_bytes()
    assert_same_numbers("out.h5", fastkf.run(table, "fresh.h5"))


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
