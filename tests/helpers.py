"""Sweeps, results and processes for the tests. Few shapes of plant appear, as each compiles."""

import json
import os
import subprocess
import sys
import time
from contextlib import suppress
from pathlib import Path

import h5py
import numpy as np

import fastkf
from fastkf.engine.local import Local
from fastkf.engine.trace import Replay, write_trace
from fastkf.lanes import driver

ROOT = Path(__file__).parents[1]

RANDOM = {"preset": "random"}
BOEING = {"preset": "boeing747"}
UNSTABLE = {"preset": "unstable"}
SCALAR = {"A": 0.9, "C": 1.5, "W": 0.5, "V": 2}


def sweep(task="output", system=RANDOM, horizons=(100,), trials=3, learners=None, **rest):
    keys = {"task": task, "horizons": list(horizons), "trials": trials, "system": system}
    return keys | {"learners": learners or {"a": {}}} | rest


def toml(table):
    def value(item):
        if isinstance(item, dict):
            return "{" + ", ".join(f"{json.dumps(k)} = {value(v)}" for k, v in item.items()) + "}"
        if isinstance(item, list):
            return f"[{', '.join(map(value, item))}]"
        return json.dumps(item).replace("NaN", "nan")

    return "".join(f"{key} = {value(item)}\n" for key, item in table.items())


def save(table, path="sweep.toml"):
    Path(path).write_text(toml(table))
    return path


def read(path):
    with open(path, "rb") as raw, h5py.File(raw, "r") as file:
        return {name: dataset[()] for name, dataset in file.items()}


def assert_same_bits(first, second):
    first, second = read(first), read(second)
    assert first.keys() == second.keys()
    for name in first:
        np.testing.assert_array_equal(first[name], second[name], err_msg=name)


def assert_same_numbers(first, second, cases=slice(None)):
    """To rounding, in all that the trials gave."""
    first, second = read(first), read(second)
    for name in ("case", "status", "queries", "projections", "lags", "period"):
        np.testing.assert_array_equal(first[name][cases], second[name][cases], err_msg=name)
    for name in ("regret", "excess", "radius"):
        np.testing.assert_allclose(first[name][cases], second[name][cases], 1e-8, 1e-9, True, name)


def traced(path, case=None, horizon=None, trial=0):
    out = Path(path).with_name("trace.h5")
    write_trace(Replay(path, case, horizon, trial, None), out)
    return read(out)


def stop_midway(table, out, monkeypatch, **options):
    """Interrupt a run once some units are part of the way, which leaves snapshots in its parts."""
    advance = driver.advance

    def halfway(programs, *arguments, until=None, meanwhile=None):
        if until:  # a check of stored work
            return advance(programs, *arguments, until=until)
        advance(programs, 1, 60, until=min(program.end for program in programs) // 64 * 32)
        raise KeyboardInterrupt

    with monkeypatch.context() as patch, suppress(KeyboardInterrupt):
        patch.setattr(driver, "advance", halfway)
        patch.setattr(Local, "steps", property(lambda _: 1.0, lambda *_: None), raising=False)
        fastkf.run(table, out, **options)
    assert parts("state-*", out)


def files():
    """Everything under the current folder."""
    return {path: path.is_file() and path.read_bytes() for path in Path().rglob("*")}


def start(*arguments, **environment):
    command = [sys.executable, "-m", "fastkf", *map(str, arguments)]
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    return subprocess.Popen(command, env=os.environ | environment, **pipes)


def finish(process, status=0):
    out, errors = process.communicate(timeout=300)
    assert process.returncode == status, errors
    assert "Traceback" not in errors, errors
    return out + errors


def python(code, **environment):
    done = subprocess.run(
        [sys.executable, "-c", code], env=os.environ | environment, capture_output=True, text=True
    )
    assert done.returncode == 0, done.stderr
    return done.stdout


def peak_memory(*arguments):
    """Of a fastkf command, in the system's units. A small parent keeps this process's own out."""
    command = [sys.executable, "-m", "fastkf", *map(str, arguments)]
    code = (
        f"import resource, subprocess; subprocess.run({command}, check=True, stdout=-3);"
        "print(resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss)"
    )
    return int(python(code))


def wait_for(condition, process=None):
    deadline = time.monotonic() + 120
    while not (found := condition()):
        assert time.monotonic() < deadline
        assert process is None or process.poll() is None, process.communicate()
        time.sleep(0.001)
    return found


def parts(pattern, out="out.h5"):
    return sorted(Path(f"{out}.parts").glob(pattern))
