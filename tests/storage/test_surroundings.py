"""Other people's files, closed pipes, BLAS threads, forks and notebooks."""

import errno
import os
import signal
import sys
import threading
from pathlib import Path

import h5py
import numba
import numpy as np
import pytest
import threadpoolctl

import fastkf
import fastkf_analysis
from fastkf.common import identity
from fastkf.common.blas import one_blas_thread
from fastkf.engine import cluster, runner
from fastkf.lanes.cache import Order, compiled
from fastkf.lanes.driver import usable_threads
from fastkf.model import problem
from fastkf.simulation.units import Job, Unit
from helpers import (
    BOEING,
    assert_same_bits,
    files,
    finish,
    parts,
    python,
    read,
    save,
    start,
    sweep,
    traced,
)

TABLE = sweep(horizons=[50, 400], trials=20)


@pytest.fixture
def no_figures(monkeypatch):
    """They take seconds to draw."""
    monkeypatch.setattr("fastkf_analysis.figures.pages.draw", lambda *_, **__: [])


def test_a_trace_replaces_only_a_trace(cli, refused):
    fastkf.run(TABLE, "out.h5")
    with h5py.File("theirs.h5", "w") as file:
        file["x"] = 1
    for name in (save(TABLE), "theirs.h5", fastkf.run(TABLE, "other.h5")):
        assert "--overwrite" in refused("trace", "out.h5", "-o", name)
        cli("trace", "out.h5", "-o", name, "--overwrite")
        cli("trace", "out.h5", "-o", name, "--horizon", 50)
        assert len(read(name)["x"]) == 50
    assert "result of a sweep" in refused("trace", "out.h5", "-o", "out.h5", "--overwrite")


def test_a_report_replaces_only_a_report_and_fails_whole(cli, refused, monkeypatch, no_figures):
    Path("out-report").mkdir()
    Path("out-report/index.html").write_text("<h1>Mine</h1>")
    assert "--no-report" in refused("run", save(TABLE), "-o", "out.h5")
    cli("run", "sweep.toml", "-o", "out.h5", "--no-report")
    assert "--overwrite" in refused("report", "out.h5")
    cli("report", "out.h5", "--overwrite")
    before = files()

    def full(_):
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(os, "fsync", full)
    assert "No space" in cli("run", "sweep.toml", "-o", "out.h5", status=1)
    assert files() == before


def test_a_closed_pipe_harms_nothing(cli, monkeypatch, no_figures):
    for name in ("stdout", "stderr"):
        reading, writing = os.pipe()
        os.close(reading)
        monkeypatch.setattr(sys, name, open(writing, "w", buffering=1))  # noqa: SIM115
    cli("run", save(TABLE), "-o", "out.h5")
    sys.stdout.close()  # which would fail if it still had anything for the pipe
    assert Path("out-report/index.html").exists()


@pytest.mark.skipif(not os.path.exists("/dev/full"), reason="needs Linux")
def test_output_lost_to_a_full_disk_is_an_error_once_the_work_is_done(cli, monkeypatch):
    with open("/dev/full", "w", buffering=1) as full:
        monkeypatch.setattr(sys, "stdout", full)
        assert "No space" in cli("run", save(TABLE), "-o", "out.h5", "--no-report", status=1)
    assert read("out.h5")["status"].all()


def test_a_hang_up_stays_ignored_under_nohup(cli, monkeypatch):
    begin = runner.Writer.begin

    def hang_up(*arguments, **keys):
        signal.raise_signal(signal.SIGHUP)
        return begin(*arguments, **keys)

    monkeypatch.setattr(runner.Writer, "begin", hang_up)
    previous = signal.signal(signal.SIGHUP, signal.SIG_IGN)
    try:
        cli("run", save(TABLE), "-o", "out.h5", "--no-report")
    finally:
        signal.signal(signal.SIGHUP, previous)
    assert read("out.h5")["status"].all()


def blas_threads():
    found = threadpoolctl.threadpool_info()
    return {library["num_threads"] for library in found if library["user_api"] == "blas"}


def test_every_way_to_a_trial_uses_one_blas_thread(cli, monkeypatch):
    tabulate, seen = problem.kalman_gains, []

    def spy(*arguments):
        seen.append(blas_threads())
        return tabulate(*arguments)

    monkeypatch.setattr(problem, "kalman_gains", spy)
    work = runner.load_sweep(TABLE | {"seed": 31})
    origin = runner.origin_of(work, runner.Forecast(work))
    unit = Unit((Job("a", 50),), np.arange(8), 8)
    with threadpoolctl.threadpool_limits(2, "blas"):
        for way in (
            lambda: fastkf.run(TABLE, "out.h5"),
            lambda: cli("run", save(TABLE), "--no-report"),
            lambda: fastkf.trace("out.h5"),
            lambda: cluster._piece(
                origin.sweep, cluster._classes(work.sweep), identity.code_digest(), unit, 1
            ),
        ):
            seen.clear()
            way()
            assert seen and all(threads == {1} for threads in seen)
            assert blas_threads() == {2}


def test_the_last_thread_to_leave_restores_blas():
    entered, leave = threading.Event(), threading.Event()
    other = threading.Thread(target=one_blas_thread()(lambda: (entered.set(), leave.wait())))
    with threadpoolctl.threadpool_limits(2, "blas"):
        with one_blas_thread(), one_blas_thread():
            other.start()
            entered.wait()
        during = blas_threads()
        leave.set()
        other.join()
        assert (during, blas_threads()) == ({1}, {2})


def test_a_child_runs_after_its_parent_has_used_numbas_threads():
    python(
        f"""
import os, numba, numpy
numba.njit(lambda x: (x * x).sum(), parallel=True)(numpy.ones(9))
if child := os.fork():
    assert os.waitpid(child, 0)[1] == 0
else:
    import fastkf
    fastkf.run({TABLE}, "child.h5", threads=2)
""",
        NUMBA_NUM_THREADS="2",
    )
    assert_same_bits("child.h5", fastkf.run(TABLE, "own.h5"))


def test_numba_without_its_compiler_is_one_clear_error(monkeypatch):
    monkeypatch.setattr(numba.config, "DISABLE_JIT", True)
    with pytest.raises(ValueError, match="NUMBA_DISABLE_JIT"):
        compiled(Order(lambda: None, "void()"))


@pytest.mark.slow
@pytest.mark.parametrize("helper", [sys.executable, "/bin/false", "no-such-python"])
def test_kernels_are_compiled_side_by_side_or_else_alone(helper):
    """The first kernel waits until a helper that can start has filled some of the cache."""
    code = f"""
import sys, time
import fastkf
from fastkf.lanes import cache, crew

sys.executable, here, build = {helper!r}, [], crew.compiled
def slowly(order):
    while {helper == sys.executable} and not any(cache.cache_folder().iterdir()):
        time.sleep(0.01)
    here.extend([order] * (not order.folder.exists()))
    return build(order)
crew.compiled = slowly
fastkf.run({TABLE}, "cold.h5", threads=2)
print(len(here), len(list(cache.cache_folder().iterdir())))
"""
    here, kernels = map(int, python(code, FASTKF_CACHE_DIR="cache", NUMBA_NUM_THREADS="2").split())
    assert (here < kernels) == (helper == sys.executable)
    assert_same_bits("cold.h5", fastkf.run(TABLE, "warm.h5"))


def test_progress_is_silent_unless_asked_for(capsys, monkeypatch):
    told = []
    fastkf.run(TABLE, "out.h5", progress=lambda *figures: told.append(figures))
    assert (told[0], told[-1]) == ((0, 9000), (9000, 9000))
    for terminal, wanted, shown in [(0, None, 0), (0, True, 1), (1, None, 1), (1, False, 0)]:
        monkeypatch.setenv("FORCE_COLOR", "1")
        monkeypatch.setenv("TERM", "xterm")
        monkeypatch.setattr(sys.stderr, "isatty", lambda terminal=terminal: terminal)
        fastkf.run(TABLE, "out.h5", progress=wanted, overwrite=True)
        assert ("100.0% done" in "".join(capsys.readouterr())) == shown
    with pytest.raises(ValueError, match="progress"):
        fastkf.run(TABLE, "out.h5", progress="bar")


def test_a_notebook_shows_a_bar_and_its_interrupt_saves(cli, monkeypatch):
    from jupyter_client.manager import run_kernel

    bars = []

    def watch(message):
        if bar := message["content"].get("data", {}).get("text/html"):
            bars.append(bar)
            if "steps/s" in bar and "steps/s" not in bars[-2]:
                kernel.parent.interrupt_kernel()

    code = f"import fastkf; fastkf.run({TABLE | {'horizons': [50, 10**9]}}, 'out.h5', threads=1)"
    monkeypatch.setenv("IPYTHONDIR", os.getcwd())
    with run_kernel() as kernel:
        reply = kernel.execute_interactive(code, output_hook=watch, timeout=200)
    assert reply["content"]["ename"] == "KeyboardInterrupt"
    assert bars[0].startswith("<progress")
    assert parts("state-*.h5")
    assert read("out.h5")["status"][0, 0].any() or parts("done-*.h5")
    assert "stopped" in cli("status", "out.h5")


@pytest.mark.parametrize("table", [TABLE, sweep("state", BOEING, [400, 5000])])
def test_a_trace_in_python_has_the_arrays_of_the_command(table):
    with fastkf_analysis.load(fastkf.run(table, "out.h5")) as result:
        horizon = result.horizons[-1]
        found = fastkf.trace(result, "a", horizon, np.int64(2))
        np.testing.assert_array_equal(found["regret"], result.regret[0, -1, 2])
        np.testing.assert_equal(found, traced("out.h5", "a", horizon, 2))
        for bad in [("b", 400, 0), ("a", "400", 0), ("a", 400, 0.5), ("a", 400, -1)]:
            with pytest.raises(ValueError, match=r"There is no|Give one"):
                fastkf.trace("out.h5", *bad)
        fastkf.run(table | {"seed": 1}, "out.h5", overwrite=True)
        with pytest.raises(ValueError, match="another sweep"):
            fastkf.trace(result)


@pytest.mark.slow
def test_a_kernel_whose_bytes_have_changed_in_the_cache_is_compiled_again():
    path = save(sweep(learners={"a": {"method": "zero"}}))
    finish(start("run", path, "-o", "first.h5", "--no-report", FASTKF_CACHE_DIR="cache"))
    for entry in Path("cache").rglob("*.nbc"):
        code = bytearray(entry.read_bytes())
        at = code.index(b"\x7fELF") + 200  # within the machine code, so that it still unpickles
        code[at : at + 64] = bytes(64)
        entry.write_bytes(code)
    printed = [
        finish(start("run", path, "-o", out, "--no-report", FASTKF_CACHE_DIR="cache"))
        for out in ("second.h5", "third.h5")
    ]
    assert ["Compiling" in text for text in printed] == [True, False]
    assert_same_bits("second.h5", "first.h5")


def test_the_default_threads_follow_a_quota(monkeypatch):
    exists, real_open, quota = os.path.exists, open, "/sys/fs/cgroup/cpu.max"
    Path("cpu.max").write_text("100000 100000\n")
    monkeypatch.setattr("numba.config.NUMBA_NUM_THREADS", 64)
    monkeypatch.setattr(os, "cpu_count", lambda: 64)
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: set(range(64)), raising=False)
    monkeypatch.setattr(os.path, "exists", lambda path: path == quota or exists(path))
    monkeypatch.setattr(
        "builtins.open",
        lambda path, *a, **k: real_open("cpu.max" if path == quota else path, *a, **k),
    )
    assert (usable_threads(), usable_threads(4)) == (1, 4)
