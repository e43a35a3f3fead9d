"""A real Dask scheduler and workers, on loopback."""

import json
import os
import re
import signal
import socket
import subprocess
import sys
import threading
from pathlib import Path

import distributed
import pytest

import fastkf
from fastkf.common.errors import RunError
from fastkf.engine import cluster, connection
from helpers import (
    BOEING,
    ROOT,
    assert_same_bits,
    finish,
    parts,
    read,
    save,
    start,
    sweep,
    wait_for,
)
from marks import slow

TABLE = sweep("state", BOEING, [100, 12_000_000], 20, {"a": {}, "b": {"method": "rls"}})

SHORT = TABLE | {"horizons": [100, 2000]}
LOCAL = {"n_workers": 1, "processes": False, "dashboard_address": None, "host": "127.0.0.1"}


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


@pytest.mark.slow
def test_a_cluster_that_loses_a_worker_and_its_scheduler_gives_the_bits_of_a_local_run(dask):
    fastkf.run(TABLE, "local.h5")
    scheduler, card = dask("scheduler", "--port", "0", "--scheduler-file", "s.json"), Path("s.json")
    wait_for(lambda: card.exists() and card.read_text().endswith("}"), scheduler)
    address = json.loads(card.read_text())["address"]
    workers = [dask("worker", address, "--no-nanny", "--nthreads", "1") for _ in range(2)]
    arguments = ("run", save(TABLE), "-o", "out.h5", "--no-report")
    process = start(*arguments, "--scheduler", address, FASTKF_SAVE_SECONDS="0.1")
    wait_for(lambda: parts("state-*.h5"), process)
    workers[0].kill()
    for _ in range(3):  # the run goes on
        before = parts("state-*.h5")
        wait_for(lambda before=before: parts("state-*.h5") != before, process)
    scheduler.kill()
    assert "has gone" in finish(process, status=1)
    assert "Carrying on" in finish(start(*arguments))
    assert_same_bits("out.h5", "local.h5")


def test_an_unreachable_scheduler_is_a_clear_error(refused, monkeypatch):
    monkeypatch.setattr(connection, "_ANSWER_SECONDS", 0.2)
    monkeypatch.setattr(connection, "_PATIENCE", 0.1)
    with socket.socket() as unheard:
        unheard.bind(("127.0.0.1", 0))
        address = f"tcp://127.0.0.1:{unheard.getsockname()[1]}"
        assert address in refused("run", save(TABLE), "--scheduler", address)


def test_a_worker_with_other_kernels_refuses():
    with pytest.raises(RunError, match="Install the same"):
        cluster._piece("{}", b"", "another build", None, 1)


def test_a_scheduler_that_starts_late_is_waited_for(monkeypatch, caplog):
    monkeypatch.setattr(connection, "_ANSWER_SECONDS", 0.5)
    monkeypatch.setattr(connection, "_QUIET_SECONDS", 0.1)
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port, started = probe.getsockname()[1], []

    def start_scheduler():
        wait_for(lambda: "Waiting up to 60 s" in caplog.text)
        monkeypatch.setattr(connection, "_ANSWER_SECONDS", 10)
        started.append(distributed.LocalCluster(protocol="tcp", scheduler_port=port, **LOCAL))

    (late := threading.Thread(target=start_scheduler)).start()
    try:
        fastkf.run(SHORT, "out.h5", scheduler=f"tcp://127.0.0.1:{port}")
    finally:
        late.join()
        started[0].close()
    assert_same_bits("out.h5", fastkf.run(SHORT, "local.h5"))


def test_the_users_client_is_left_open_and_other_versions_are_named(monkeypatch):
    with (
        distributed.LocalCluster(protocol="tcp", scheduler_port=0, **LOCAL) as local,
        distributed.Client(local) as client,
    ):
        fastkf.run(SHORT, "out.h5", scheduler=client)
        assert client.submit(abs, -1).result() == 1
        assert_same_bits("out.h5", fastkf.run(SHORT, "local.h5"))
        theirs = distributed.__version__
        monkeypatch.setattr(distributed, "__version__", "2024.1.0")
        monkeypatch.setattr(client, "submit", None)
        newer = {"packages": {"distributed": theirs}}
        monkeypatch.setitem(local.scheduler.handlers, "versions", lambda: newer)
        with pytest.raises(RunError, match=f"has Dask {theirs}, and this machine has 2024.1.0"):
            fastkf.run(SHORT, "other.h5", scheduler=client)
    for scheduler in (client, 8786):
        with pytest.raises(ValueError, match="Client"):
            fastkf.run(SHORT, "other.h5", scheduler=scheduler)


@pytest.mark.slow
@pytest.mark.parametrize("stopped", [False, slow(True)])
def test_the_manuals_dask_script_leaves_nothing_running(stopped):
    """On loopback, with a `srun` that runs its command here."""
    blocks = re.findall(r"```bash\n(.*?)```", (ROOT / "docs/overnight.md").read_text(), re.S)
    (script,) = (block for block in blocks if "dask scheduler" in block)
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        script = script.replace("8786", str(probe.getsockname()[1]))
    local = "--host 127.0.0.1 --no-dashboard --dashboard-address 127.0.0.1:0"
    programs = {
        "hostname": "echo 127.0.0.1",
        "srun": 'shift; exec "$1" "$2" "$3" --no-nanny --nthreads 1',
        "dask": f'echo $$ >> pids; exec {sys.executable} -m dask "$@" {local}',
        "fastkf": f'exec {sys.executable} -m fastkf "$@" --no-report',
    }
    for name, text in programs.items():
        Path(name).write_text(f"#!/bin/sh\n{text}\n")
        Path(name).chmod(0o755)
    save(sweep(horizons=[1e10 if stopped else 100]), "overnight")
    environment = os.environ | {"PATH": f"{Path.cwd()}:{os.environ['PATH']}"}
    job = subprocess.Popen(["bash", "-c", script], env=environment, start_new_session=True)
    try:
        if stopped:
            wait_for(lambda: parts("state-*", "overnight.h5"), job)
            job.terminate()
        assert job.wait(120) == 130 * stopped
        assert read("overnight.h5")["status"].all() != stopped
        pids = Path("pids").read_text().split()
        assert len(pids) == 2
        for pid in pids:
            with pytest.raises(ProcessLookupError):
                os.kill(int(pid), 0)
    finally:
        if job.poll() is None:
            os.killpg(job.pid, signal.SIGKILL)
