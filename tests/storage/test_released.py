"""What past releases computed and stored: the same numbers to rounding, and files that carry on."""

import pickle
import shutil
import sys

import numpy as np
import pytest

import fastkf
import fastkf_analysis
import released
from helpers import assert_same_numbers, read
from marks import slow
from released import DATA, FILTERS, ROWS, SWEEPS

KEPT = DATA / "1.1.0"
QUICK = ("output", "state", "innovations", "thinned", "thinned-default", "per-trial")


@pytest.fixture(autouse=True)
def _users_classes():
    shutil.copy(DATA / "mine.py", ".")


@pytest.mark.parametrize("name", [name if name in QUICK else slow(name) for name in SWEEPS])
def test_a_released_sweep_keeps_its_numbers(name):
    """But for `hold`, which has been corrected."""
    cases = [k for k, case in enumerate(read(KEPT / f"{name}.h5")["case"]) if case != b"hold"]
    assert_same_numbers(fastkf.run(SWEEPS[name], "out.h5"), KEPT / f"{name}.h5", cases)


@pytest.mark.parametrize("name", SWEEPS)
def test_a_released_result_opens_whole(name):
    raw = read(KEPT / f"{name}.h5")
    with fastkf_analysis.load(KEPT / f"{name}.h5") as result:
        for key in raw.keys() - {"case", "horizon", "trial", "checkpoint", "gap"}:
            np.testing.assert_array_equal(getattr(result, key), raw[key])
        assert len(result.summary()) == len(raw["case"])


@pytest.mark.parametrize("name", FILTERS)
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
