"""Write every step of one trial to a file."""

import shutil
from contextlib import suppress
from pathlib import Path

import h5py
import numpy as np

from fastkf.common.atomic import destination, new_hdf5
from fastkf.common.errors import InputError
from fastkf.engine.replay import Replay


def trace(
    path: Path,
    case: str | None,
    horizon: float | None,
    trial: int,
    out: Path,
    overwrite: bool = False,
    sweep: str | None = None,
) -> None:
    """Only an earlier trace is replaced, unless `overwrite`."""
    replay = Replay(path, case, horizon, trial, sweep)
    out = destination(out)
    if out.exists():
        if out.samefile(path):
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
    with new_hdf5(out) as (file, check):
        for name, shape in replay.shapes.items():
            file.create_dataset(name, shape, np.float64)
        record = replay.play(file, check)
        file.attrs.update(task=replay.sweep.task, **replay.job._asdict(), trial=trial)
        file.attrs.update(lags=record.lags, period=record.period, radius=record.radius)


def _is_trace(path: Path) -> bool:
    unreadable = suppress(OSError, OverflowError, ValueError)
    with unreadable, path.open("rb") as raw, h5py.File(raw, "r") as file:
        labelled = {"task", "case", "horizon", "trial", "lags"} <= set(file.attrs)
        return labelled and {"y", "kalman", "prediction", "regret"} <= set(file)
    return False
