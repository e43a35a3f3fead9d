"""Real processes, killed and starved of disk. Each must end with the bits of an undisturbed run."""

import os
import random
import re
import resource
import signal
import time
from pathlib import Path
from unittest import mock

import h5py
import numpy as np
import pytest

import fastkf
from fastkf.engine import runner
from fastkf.engine.local import Local
from helpers import (
    BOEING,
    RANDOM,
    assert_same_bits,
    finish,
    parts,
    peak_memory,
    read,
    save,
    start,
    sweep,
    wait_for,
)

LEARNERS = {"a": {"doubling": True}, "b": {"method": "subspace"}}
LONG = sweep("state", BOEING, [100, 5000, 1_500_000], 27, LEARNERS)
WIDE = sweep("output", RANDOM, [50, 3000], 20_000, checkpoints=32)
KILLS = int(os.environ.get("FASTKF_TEST_KILLS", "5"))
LONG["trials"] *= max(1, KILLS // 10)


@pytest.fixture(scope="module")
def undisturbed(tmp_path_factory):
    folder = tmp_path_factory.mktemp("undisturbed")
    return {table["task"]: fastkf.run(table, folder / table["task"]) for table in (LONG, WIDE)}


def launch(table, *options):
    arguments = ("run", save(table), "-o", "out.h5", "--no-report", *options)
    return start(*arguments, FASTKF_SAVE_SECONDS="0.05")


def kill(process):
    process.kill()
    process.communicate()


def assert_nothing_wrong_so_far(reference):
    found, expected = read("out.h5"), read(reference)
    done = found["status"] == 1
    np.testing.assert_array_equal(found["regret"][done], expected["regret"][done])
    assert np.isnan(found["regret"][~done]).all()


def saved_share(cli):
    return float(re.search(r"([\d.]+)% of its steps", cli("status", "out.h5"))[1])


def interrupt(table):
    process = launch(table)
    wait_for(lambda: len(parts("state-*.h5")) > 1 and parts("done-*.h5"), process)
    kill(process)


@pytest.mark.slow
def test_kills_at_random_moments(undisturbed, cli):
    rng, shares = random.Random(0), [0.0]
    for _ in range(KILLS):
        before, process = parts("state-*.h5"), launch(LONG)
        wait_for(lambda before=before: parts("state-*.h5") != before, process)
        time.sleep(rng.uniform(0, 0.08))
        kill(process)
        assert_nothing_wrong_so_far(undisturbed["state"])
        shares.append(saved_share(cli))
    assert shares == sorted(shares)
    assert 0 < shares[-1] < 100
    assert "stopped" in cli("status", "out.h5")
    assert "Carrying on" in finish(launch(LONG))
    assert_same_bits("out.h5", undisturbed["state"])
    assert not Path("out.h5.parts").exists()


@pytest.mark.slow
@pytest.mark.parametrize("temporary", ["part-*.tmp", "result-*.tmp"], ids=["part", "result"])
def test_a_kill_in_the_middle_of_a_write(temporary, undisturbed):
    def caught_writing():
        if not (parts("done-*.h5") and parts(temporary)):
            return False
        process.send_signal(signal.SIGSTOP)
        os.waitpid(process.pid, os.WUNTRACED)
        return parts(temporary) or process.send_signal(signal.SIGCONT)

    process = launch(WIDE)
    wait_for(caught_writing, process)
    kill(process)
    assert parts(temporary)
    assert_nothing_wrong_so_far(undisturbed["output"])
    assert_same_bits(fastkf.run(WIDE, "out.h5"), undisturbed["output"])


@pytest.mark.slow
@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM, signal.SIGHUP])
def test_a_signal_saves_and_stops(number, undisturbed, cli, monkeypatch):
    def advance_until_signalled(engine, backlog, _):
        yield from advance(engine, backlog, 0.03)
        if engine.steps > 1e6:
            os.kill(os.getpid(), number)

    advance = Local.advance
    with monkeypatch.context() as patch:
        patch.setattr(Local, "advance", advance_until_signalled)
        assert "Stopped" in cli("run", save(LONG), "-o", "out.h5", status=130)
    assert 0 < (share := saved_share(cli)) < 100
    if number != signal.SIGTERM:
        return
    cli("report", "out.h5")
    assert "still pending" in Path("out-report/index.html").read_text()
    assert f"from {share}%" in cli("run", "sweep.toml", "-o", "out.h5", "--no-report")
    assert_same_bits("out.h5", undisturbed["state"])


@pytest.mark.slow
def test_a_second_writer_is_refused_and_a_reader_disturbs_nothing(undisturbed, cli):
    process = launch(LONG)
    wait_for(lambda: parts("state-*.h5"), process)
    process.send_signal(signal.SIGSTOP)
    with h5py.File("out.h5", "r") as peek:
        assert "running" in cli("status", "out.h5")
        for options in ([], ["--overwrite"], ["--shard", "0/2"]):
            second = launch(LONG, *options)
            assert "Another fastkf run is writing" in finish(second, status=2)
        process.send_signal(signal.SIGCONT)
        finish(process)
        assert not peek["status"][()].all()
    assert_same_bits("out.h5", undisturbed["state"])
    assert "complete" in cli("status", "out.h5")


@pytest.mark.slow
@pytest.mark.parametrize("damage", [lambda b: b[: len(b) // 2], lambda b: b[:-9] + b"!" + b[-8:]])
def test_damaged_parts_are_recomputed(damage, undisturbed):
    interrupt(LONG)
    Path("out.h5").unlink()
    for path in (parts("state-*.h5")[-1], *parts("done-*.h5")):
        path.write_bytes(damage(path.read_bytes()))
    assert "is damaged" in finish(launch(LONG))
    assert_same_bits("out.h5", undisturbed["state"])


def test_collect_gathers_what_a_kill_left_in_parts(undisturbed, cli):
    interrupt(LONG)
    Path("out.h5").unlink()
    cli("collect", "out.h5")
    assert read("out.h5")["status"].any()
    assert_nothing_wrong_so_far(undisturbed["state"])


def test_a_stopped_sweep_can_be_extended(undisturbed):
    interrupt(LONG | {"trials": 11, "horizons": [100, 1_500_000], "learners": {"b": LEARNERS["b"]}})
    assert_same_bits(fastkf.run(LONG, "out.h5"), undisturbed["state"])


@pytest.mark.slow
@pytest.mark.skipif(not hasattr(resource, "prlimit"), reason="needs Linux")
@pytest.mark.parametrize("room", [100_000, 8_000_000], ids=["no part fits", "no result fits"])
def test_a_full_disk_loses_nothing(room, undisturbed):
    earlier = read(fastkf.run(WIDE | {"trials": 20}, "out.h5"))
    process = launch(WIDE)
    resource.prlimit(process.pid, resource.RLIMIT_FSIZE, (room, room))
    assert "could not be written" in finish(process, status=1)
    np.testing.assert_array_equal(read("out.h5")["regret"][:, :, :20], earlier["regret"])
    assert_same_bits(fastkf.run(WIDE, "out.h5"), undisturbed["output"])


@pytest.mark.slow
def test_three_shards_at_once_share_the_work_evenly(undisturbed):
    shards = [launch(WIDE, "--shard", f"{k}/3") for k in range(3)]
    steps = [re.search(r"([\d,]+) steps in", finish(shard))[1] for shard in shards]
    np.testing.assert_allclose([int(n.replace(",", "")) for n in steps], 20_000 * 3050 / 3, 0.01)
    assert_same_bits("out.h5", undisturbed["output"])
    assert not Path("out.h5.parts").exists()


def test_shards_one_after_another_and_more_shards_than_work(cli):
    table = sweep("state", BOEING, [10, 300], 9, LEARNERS)
    for shard in (4, 0, 11, 7, 1, 2, 3, 5, 6, 8, 9, 10):
        cli("run", save(table), "-o", "out.h5", "--no-report", "--shard", f"{shard}/12")
    assert_same_bits("out.h5", fastkf.run(table, "whole.h5"))


@pytest.mark.parametrize(("key", "small"), [("horizons", 300_000), ("trials", 10_000)])
@pytest.mark.slow
def test_memory_does_not_grow_with_the_sweep(key, small, undisturbed):
    path = save(sweep(horizons=[100], trials=16))
    options = ("--no-report", "--overwrite", "--set")
    peaks = [peak_memory("run", path, *options, f"{key}={size}") for size in (small, 10 * small)]
    assert peaks[1] < 1.15 * peaks[0]


@pytest.mark.parametrize(("took", "saves"), [(0, [2, 6, 14, 30, 60, 90]), (4, [2, 46, 90])])
def test_slow_snapshots_are_taken_less_often(took, saves, monkeypatch):
    clock, times, engine, backlog = [0], [], mock.MagicMock(steps=1), mock.MagicMock(steps=2)

    def advance(*_):
        clock[0] += 1
        engine.busy = clock[0] < 100
        return []

    def snapshots():
        times.append(clock[0])
        clock[0] += took
        return []

    monkeypatch.setattr(runner, "time", mock.Mock(monotonic=lambda: clock[0]))
    engine.configure_mock(advance=advance, snapshots=snapshots)
    backlog.configure_mock(steps_done=0, has=bool, snapshots=list)
    runner._run_and_save(engine, backlog, mock.Mock(), mock.MagicMock(), 30, lambda *_: None)
    assert times == saves
