"""`make bench-check`: gates on ratios of times that are taken in turn, within one run."""

import os
from contextlib import ExitStack, contextmanager

import numpy as np
import pytest

from benchmarks import commits, peers, probe, timing
from benchmarks.numba_peer import numba_peer
from benchmarks.shapes import SHAPES, fastkf_job

SLOWDOWN = 1.22  # halfway, as a ratio, between no change and half as long again
ATTEMPTS = 3  # noise passes, and a slower kernel does not


@pytest.fixture(scope="class")
def baseline():
    """Times a probe on the baseline commit, in a process that shares this one's core."""
    if not (folder := commits.checkout("--", "tests/benchmarks/BASELINE")):
        pytest.skip("the baseline is a commit, and this is not a git checkout")
    with one_core(), commits.timer(folder, folder / "tests/benchmarks/probe.py") as seconds:
        yield seconds


@contextmanager
def one_core():
    """Where the system can pin a process."""
    with ExitStack() as stack:
        if hasattr(os, "sched_setaffinity"):
            stack.callback(os.sched_setaffinity, 0, os.sched_getaffinity(0))
            os.sched_setaffinity(0, {min(os.sched_getaffinity(0))})
        yield


def slowdown(benchmark, prepare, other, rounds, limit):
    """The median over pairs of this tree's time to the other's, tried again if past the limit."""
    theirs = []

    def setup():
        theirs.append(other())
        return (prepare(),), {}

    benchmark.pedantic(lambda work: work(), setup=setup, rounds=rounds, warmup_rounds=1)
    found = np.median(np.divide(benchmark.stats.stats.data, theirs[1:]))
    for _ in range(ATTEMPTS - 1):
        if found > limit:
            found = np.median([timing.seconds(prepare(), 0) / other() for _ in range(2 * rounds)])
    benchmark.extra_info["ratio"] = found
    return found


class TestBaseline:
    @pytest.mark.parametrize("name", [*probe.KERNELS, *probe.WHOLE])
    def test_no_slower(self, name, baseline, benchmark):
        found = slowdown(
            benchmark, lambda: probe.prepare(name), lambda: baseline(name), 15, SLOWDOWN
        )
        assert found <= SLOWDOWN


class TestAheadOfPeers:
    """Floors for any processor: docs/performance.md has the ratios that are really reached."""

    @pytest.mark.parametrize(
        ("name", "peer", "lead"),
        [
            ("yardstick", peers.c_peer, 1.2),
            ("short job", numba_peer, 3),
            ("Boeing, states", numba_peer, 2),
            ("200 lags", numba_peer, 2),
            ("rls", numba_peer, 2),
        ],
    )
    def test_lead(self, name, peer, lead, benchmark, tmp_path):
        if not (theirs := peer(SHAPES[name])):
            pytest.skip("needs gcc")
        ours = fastkf_job(SHAPES[name], tmp_path / "out.h5")
        found = slowdown(benchmark, lambda: ours, lambda: timing.seconds(theirs), 3, 1 / lead)
        assert 1 / found >= lead
