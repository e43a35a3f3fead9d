"""Every step of one trial: as arrays for `fastkf.trace`, and in a file for `fastkf trace`."""

import shutil
from contextlib import suppress
from pathlib import Path
from typing import Any

import h5py
import numpy as np
import psutil

from fastkf.common.atomic import destination, new_hdf5
from fastkf.common.errors import InputError
from fastkf.engine.replay import Replay
from fastkf.sweep.reading import SweepLike


def trace(
    result: Any,
    case: str | None = None,
    horizon: float | None = None,
    trial: int = 0,
    *,
    sweep: SweepLike | None = None,
) -> dict[str, np.ndarray]:
    """Run one trial of a result again, and return the arrays that `fastkf trace` writes.

    `result` is a path, or what `fastkf_analysis.load` gave. `case` may be left out if there is
    only one, and `horizon` for the longest. A user's own code is run only from its `sweep`.
    """
    replay = Replay(result, case, horizon, trial, sweep)
    if replay.bytes > (free := psutil.virtual_memory().available):
        raise InputError(
            f"The trace would take {replay.bytes / 1e9:,.1f} GB, and {free / 1e9:,.1f} GB of "
            "memory is free. Trace a shorter horizon, or write it to a file with `fastkf trace`."
        )
    arrays = {name: np.empty(shape) for name, shape in replay.shapes.items()}
    replay.play(arrays)
    return arrays


def write_trace(replay: Replay, out: Path, overwrite: bool = False) -> None:
    """Only an earlier trace is replaced, unless `overwrite`."""
    out = destination(out)
    if out.exists():
        if out.samefile(replay.path):
            raise InputError(
                f"{out} is the result of a sweep. Give the trace another name with -o."
            )
        if not overwrite and out.stat().st_size and not _is_trace(out):
            raise InputError(
                f"{out} exists, and is not a trace. "
                "Choose another -o, or replace it with --overwrite."
            )
    if replay.bytes > (free := shutil.disk_usage(out.parent).free):
        raise InputError(
            f"The trace would take {replay.bytes / 1e9:,.1f} GB, and the disk has "
            f"{free / 1e9:,.1f} GB of space. Trace a shorter horizon."
        )
    with new_hdf5(out, like=replay.path) as (file, check):
        for name, shape in replay.shapes.items():
            file.create_dataset(name, shape, np.float64)
        record = replay.play(file, check)
        file.attrs.update(task=replay.sweep.task, **replay.job._asdict(), trial=replay.trial)
        file.attrs.update(lags=record.lags, period=record.period, radius=record.radius)


def _is_trace(path: Path) -> bool:
    unreadable = suppress(OSError, OverflowError, ValueError)
    with unreadable, path.open("rb") as raw, h5py.File(raw, "r") as file:
        labelled = {"task", "case", "horizon", "trial", "lags"} <= set(file.attrs)
        return labelled and {"y", "kalman", "prediction", "regret"} <= set(file)
    return False
