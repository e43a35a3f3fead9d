"""Run one trial of a result again, and write down every step of it."""

import logging
import os
import shutil
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from fastkf.common import identity
from fastkf.common.atomic import destination, new_hdf5
from fastkf.common.errors import InputError, nearest
from fastkf.lanes import driver
from fastkf.lanes.memory import BLOCK, WIDTH
from fastkf.simulation.simulation import Simulation
from fastkf.simulation.units import Job, Record, Unit, checkpoint_times
from fastkf.store.result import open_result
from fastkf.sweep.resolved import Sweep
from fastkf.sweep.schema import load_sweep

_log = logging.getLogger("fastkf")

_TAPE = 128 * BLOCK


def trace(path: Path, case: str | None, horizon: float | None, trial: int, out: Path) -> None:
    """`case` may be left out if there is one, and `horizon` for the longest."""
    with open_result(path) as result:
        if result.origin.numerics != identity.NUMERICS:
            raise InputError(
                f"{path} was made by fastkf {result.origin.versions.get('fastkf')}, whose kernels "
                "give other numbers. Trace it with that version."
            )
        sweep = load_sweep(result.origin.table)
        job = _choose(sweep, case, horizon, trial)
        stored = result.record(*job, slice(trial, trial + 1))
    out = destination(out)
    _check_target(out)
    system = sweep.cases[job.case].system
    n, p = system.states, system.outputs
    d = p if sweep.task == "output" else n
    columns = {"x": n, "y": p, "kalman": n, "prediction": d, "label": d}
    size, free = 8 * job.horizon * sum(columns.values()), shutil.disk_usage(out.parent).free
    if size > free:
        raise InputError(
            f"The trace would take {size / 1e9:,.1f} GB, and the disk has {free / 1e9:,.1f} GB of "
            "space. Trace a shorter horizon."
        )

    simulation = sweep.simulation(Unit((job,), np.array([trial]), WIDTH), tape=_TAPE)
    with new_hdf5(out) as (file, check):
        for name, count in columns.items():
            file.create_dataset(name, (job.horizon, count), np.float64)
        for steps, signals in _play(simulation, sweep.task):
            for name, count in columns.items():
                file[name][steps] = signals[name][:, :count]
            check()
        (record,) = simulation.harvest()
        file.update(regret=record.regret[0], excess=record.excess[0])
        file.update(t=checkpoint_times(job.horizon, sweep.checkpoints))
        plant = system.plant(sweep.plant_key(system, job.horizon)[1], sweep.seed, trial)
        matrices = {name: getattr(plant, name) for name in "ACWVBK"}
        matrices |= dict(zip(("A_K", "B_K", "C_K"), plant.controller or (), strict=False))
        file.update({name: matrix for name, matrix in matrices.items() if matrix is not None})
        file.attrs.update(task=sweep.task, case=job.case, horizon=job.horizon, trial=trial)
        file.attrs.update(lags=record.lags, period=record.period, radius=record.radius)
    _compare(record, stored)


def _choose(sweep: Sweep, case: str | None, horizon: float | None, trial: int) -> Job:
    cases = ", ".join(f"'{name}'" for name in list(sweep.cases)[:12])
    if case is None and len(sweep.cases) > 1:
        raise InputError(f"--case is missing. The cases include {cases}.")
    if case is not None and case not in sweep.cases:
        raise InputError(
            f"There is no case '{case}'. The nearest is '{nearest(case, sweep.cases)}'."
        )
    if horizon is not None and horizon not in sweep.horizons:
        closest = min(sweep.horizons, key=lambda other: abs(other - horizon))
        raise InputError(f"There is no horizon {horizon:.15g}. The nearest is {closest}.")
    if not 0 <= trial < sweep.trials:
        raise InputError(f"There is no trial {trial}. They run from 0 to {sweep.trials - 1}.")
    return Job(case or next(iter(sweep.cases)), int(horizon or sweep.horizons[-1]))


def _check_target(out: Path) -> None:
    if os.path.exists(out):
        try:
            with open_result(out):
                pass
        except InputError:
            return
        raise InputError(f"{out} is the result of a sweep. Give the trace another name with -o.")


def _play(simulation: Simulation, task: str) -> Iterator[tuple[slice, dict[str, np.ndarray]]]:
    for begin in range(0, simulation.unit.horizon, _TAPE):
        end = min(begin + _TAPE, simulation.unit.horizon)
        driver.complete(simulation.program, end)
        signals = {name: tape.data[0, : end - begin] for name, tape in simulation.tapes.items()}
        asked = signals.pop("asked") & 1
        signals = {name: values[..., 0] for name, values in signals.items()}
        if task == "state":
            signals["label"] = np.where(asked, signals["label"], np.nan)
        yield slice(begin, end), signals


def _compare(record: Record, stored: Record) -> None:
    if len(stored.trial) and not np.array_equal(record.regret, stored.regret, equal_nan=True):
        _log.warning(
            "The trace's regret is %r, but the result has %r. "
            "Another machine's linear algebra can change the last digits.",
            float(record.regret[0, -1]),
            float(stored.regret[0, -1]),
        )
