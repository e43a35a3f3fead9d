"""Shards on a disk whose locks do nothing, fail or are missing."""

import errno
import fcntl
import itertools
import multiprocessing
import os
import random
import sys
import time
from pathlib import Path

import pytest

import fastkf
from fastkf.common.atomic import Vanished
from fastkf.engine.runner import origin_of, run_sweep
from fastkf.store import rebuild
from fastkf.store.store import Store
from fastkf.store.writer import Shard, Writer
from fastkf.sweep.forecast import Forecast
from fastkf.sweep.workload import load_sweep
from helpers import assert_same_bits, parts, read, sweep

ROUNDS = int(os.environ.get("FASTKF_TEST_ROUNDS", "3"))
TABLE = sweep(horizons=[50, 20_000], trials=64, checkpoints=8)
SHORT = TABLE | {"horizons": [50, 200]}


def no_op(*_):
    pass


def unsupported(*_):
    raise OSError(errno.ENOSYS, "Function not implemented")


@pytest.fixture
def no_locks(monkeypatch):
    monkeypatch.setattr(fcntl, "flock", no_op)


def shard(number, of=2, table=SHORT, **options):
    return run_sweep(
        load_sweep(table), Path("out.h5"), threads=1, shard=Shard(number, of), **options
    )


def assert_complete(table=SHORT):
    assert_same_bits("out.h5", fastkf.run(table, "whole.h5", threads=1))
    assert not Path("out.h5.parts").exists()


def before(monkeypatch, owner, name, event, when=lambda *_: True):
    """Let `event` happen once, just before a call: another process's whole turn."""
    original, events = getattr(owner, name), [event]

    def call(*arguments):
        if events and when(*arguments):
            events.pop()()
        return original(*arguments)

    monkeypatch.setattr(owner, name, call)
    return events


def of_result(_, target):
    return target.name == "out.h5"


def _forked_shard(number, seed, overwrite, starting, finishing):
    """Dawdles before each rename and unlink, to widen every race."""
    rng = random.Random(seed)

    def delayed(function, delay):
        return lambda *arguments, **keys: (delay(), function(*arguments, **keys))[1]

    def until(moment):
        time.sleep(max(0, moment - time.monotonic()))

    for name in ("replace", "unlink", "rmdir"):
        setattr(os, name, delayed(getattr(os, name), lambda: time.sleep(0.03 * rng.random() ** 6)))
    Writer.finish = delayed(Writer.finish, lambda: until(finishing))
    until(starting)
    shard(number, 4, TABLE, overwrite=overwrite)


@pytest.mark.slow
@pytest.mark.parametrize("flock", [no_op, unsupported, fcntl.flock], ids=lambda f: f.__name__)
def test_four_shards_together_with_one_killed_and_restarted(flock, monkeypatch):
    fastkf.run(TABLE, "whole.h5", threads=1)
    monkeypatch.setattr(fcntl, "flock", flock)
    monkeypatch.setenv("FASTKF_SAVE_SECONDS", "0.01")
    rng = random.Random(flock.__name__)
    for earlier in itertools.islice(itertools.cycle([None, {"seed": 1}, {"trials": 9}]), ROUNDS):
        Path("out.h5").unlink(missing_ok=True)
        if earlier:
            fastkf.run(TABLE | earlier, "out.h5", threads=1)
        now = time.monotonic()

        def launch(number, plan=(earlier == {"seed": 1}, now + 0.05, now + 0.4)):
            arguments = (number, rng.random(), *plan)
            process = multiprocessing.get_context("fork").Process(
                None, _forked_shard, args=arguments
            )
            process.start()
            return process

        shards, victim = [launch(number) for number in range(4)], rng.randrange(4)
        time.sleep(rng.uniform(0.03, 0.6))
        shards[victim].kill()
        shards[victim].join()
        shards[victim] = launch(victim)
        for process in shards:
            process.join()
        assert [process.exitcode for process in shards] == [0] * 4
        assert_same_bits("out.h5", "whole.h5")
        assert not parts("*.h5")


def test_a_slow_rebuild_cannot_replace_a_result_whose_parts_have_gone(no_locks, monkeypatch):
    shard(0)
    before(monkeypatch, Path, "replace", lambda: shard(1), of_result)
    with pytest.raises(Vanished):
        rebuild.rebuild(Store(Path("out.h5")), origin_of(work := load_sweep(SHORT), Forecast(work)))
    assert_complete()


def test_an_older_result_that_slips_in_before_the_seal_is_noticed(no_locks, monkeypatch):
    shard(0)
    older = Path("out.h5").read_bytes()

    def slip_in():
        Path("older").write_bytes(older)
        Path("older").replace("out.h5")

    def complete(_):
        return read("out.h5")["status"].all()

    waiting = before(monkeypatch, rebuild, "revoke_drafts", slip_in, complete)
    assert shard(1)
    assert not waiting
    assert_complete()


@pytest.mark.parametrize("moment", [(Store, "remove_parts"), (Path, "replace")])
def test_a_slow_shard_that_overwrites_spares_its_fellows(moment, no_locks, monkeypatch):
    shard(0, table=SHORT | {"seed": 1})
    waiting = before(monkeypatch, *moment, lambda: shard(1, overwrite=True))
    assert shard(0, overwrite=True)
    assert not waiting
    assert_complete()


def test_a_slow_collect_cannot_undo_a_run_that_never_had_parts(no_locks, monkeypatch):
    fastkf.run(SHORT | {"trials": 3}, "out.h5")
    origin = (store := Store(Path("out.h5"))).origin()
    before(monkeypatch, Path, "replace", lambda: fastkf.run(SHORT, "out.h5"), of_result)
    rebuild.persist(store, lambda: rebuild.rebuild(store, origin))
    store.folder.rmdir()
    assert_complete()


def test_a_shard_outlives_a_plain_run_that_removes_its_folder(no_locks, monkeypatch):
    def of_part(source, _):
        return source.name.startswith("part-")

    waiting = before(monkeypatch, Path, "replace", lambda: fastkf.run(SHORT, "out.h5"), of_part)
    assert shard(0)
    assert not waiting
    assert_complete()


def test_a_shard_of_the_narrower_sweep_leaves_an_extension_whole(no_locks, monkeypatch):
    wider = SHORT | {"trials": 80}
    before(monkeypatch, Writer, "flush", lambda: shard(1, table=wider))
    assert not shard(0)
    assert shard(0, table=wider)
    assert_complete(wider)


def test_another_sweep_that_gets_there_first_is_not_replaced(no_locks, monkeypatch):
    other = SHORT | {"seed": 1}
    before(monkeypatch, Writer, "flush", lambda: fastkf.run(other, "out.h5"))
    with pytest.raises(RuntimeError, match="another sweep"):
        fastkf.run(SHORT, "out.h5")
    assert_complete(other)


def test_someone_elses_files_among_the_parts_stay():
    shard(0)
    theirs = [Path("out.h5.parts", name) for name in ("done-notes.h5", "mine.h5", "mine.tmp")]
    for path in theirs:
        path.write_text("mine")
    fastkf.run(SHORT, "out.h5", overwrite=True)
    assert parts("*") == theirs


@pytest.mark.parametrize("owner, name", [(fcntl, "flock"), (os, "open"), (Path, "open")])
@pytest.mark.parametrize("count", range(4))
def test_a_stale_handle_is_tried_again(owner, name, count, monkeypatch):
    shard(0)
    original, calls = getattr(owner, name), itertools.count()

    def stale_once(target, *arguments, **keys):
        if (name == "flock" or "out.h5" in str(target)) and next(calls) == count:
            raise OSError(errno.ESTALE, "Stale file handle")
        return original(target, *arguments, **keys)

    monkeypatch.setattr(owner, name, stale_once)
    assert shard(1)
    assert next(calls) > count
    monkeypatch.setattr(owner, name, original)
    assert_complete()


def test_shards_run_without_fcntl(monkeypatch, caplog):
    monkeypatch.setitem(sys.modules, "fcntl", None)
    assert [shard(0), shard(1)] == [False, True]
    assert caplog.text.count("no file locks") == 1
    assert_complete()
