"""A real Dask scheduler and workers, on loopback."""

import json
import socket
import subprocess
import sys
from pathlib import Path

import pytest

import fastkf
from fastkf.common.errors import RunError
from fastkf.engine import cluster
from helpers import BOEING, assert_same_bits, finish, parts, save, start, sweep, wait_for

TABLE = sweep("state", BOEING, [100, 2_000_000], 20, {"a": {}, "b": {"method": "rls"}})


@pytest.fixture
def dask():
    processes = []

    def launch(*arguments):
        local = ["--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0"]
        command = [sys.executable, "-m", "dask", *arguments, *local]
        processes.append(subprocess.Popen(command, stderr=subprocess.DEVNULL))
        return processes[-1]

    yield launch
    for process in processes:
        process.kill()
        process.wait()


@pytest.mark.parametrize("victim", ["worker", "scheduler"])
def test_a_cluster_that_loses_a_process_gives_the_bits_of_a_local_run(victim, dask):
    fastkf.run(TABLE, "local.h5")
    scheduler, card = dask("scheduler", "--port", "0", "--scheduler-file", "s.json"), Path("s.json")
    wait_for(lambda: card.exists() and card.read_text().endswith("}"), scheduler)
    address = json.loads(card.read_text())["address"]
    workers = [dask("worker", address, "--no-nanny", "--nthreads", "1") for _ in range(2)]
    arguments = ("run", save(TABLE), "-o", "out.h5", "--no-report")
    process = start(*arguments, "--scheduler", address, FASTKF_SAVE_SECONDS="0.1")
    wait_for(lambda: parts("state-*.h5"), process)
    if victim == "worker":
        workers[0].kill()
        finish(process)
    else:
        scheduler.kill()
        assert "has gone" in finish(process, status=1)
        assert "Carrying on" in finish(start(*arguments))
    assert_same_bits("out.h5", "local.h5")


def test_an_unreachable_scheduler_is_a_clear_error(refused, monkeypatch):
    monkeypatch.setattr(cluster, "_CONNECT_SECONDS", 0.5)
    with socket.socket() as unheard:
        unheard.bind(("127.0.0.1", 0))
        address = f"tcp://127.0.0.1:{unheard.getsockname()[1]}"
        assert address in refused("run", save(TABLE), "--scheduler", address)


def test_a_worker_with_other_kernels_refuses():
    with pytest.raises(RunError, match="Install the same"):
        cluster._piece("{}", "another build", None, 1)
