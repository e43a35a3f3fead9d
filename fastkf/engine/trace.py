"""Every step of one trial: as arrays for `fastkf.trace`, and in a file for `fastkf trace`."""

import json
import numbers
import os
import shutil
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

import h5py
import numpy as np
import psutil

from fastkf.common import identity
from fastkf.common.atomic import destination, new_hdf5
from fastkf.common.blas import one_blas_thread
from fastkf.common.errors import InputError, log, nearest, shorten
from fastkf.lanes import driver
from fastkf.lanes.memory import BLOCK, WIDTH
from fastkf.learners import is_own
from fastkf.simulation.units import LOSS, TESTED, Job, Outcome, checkpoint_times
from fastkf.store.origin import Origin
from fastkf.store.result import open_result
from fastkf.sweep.reading import SweepLike, table_at, with_keys
from fastkf.sweep.workload import Workload, load_sweep

_TAPE = 128 * BLOCK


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


def write_trace(replay: "Replay", out: Path, overwrite: bool = False) -> None:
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
        outcome = replay.play(file, check)
        file.attrs.update(task=replay.sweep.task, **replay.job._asdict(), trial=replay.trial)
        file.attrs.update(lags=outcome.lags, period=outcome.period, radius=outcome.radius)


def _is_trace(path: Path) -> bool:
    unreadable = suppress(OSError, OverflowError, ValueError)
    with unreadable, path.open("rb") as raw, h5py.File(raw, "r") as file:
        labelled = {"task", "case", "horizon", "trial", "lags"} <= set(file.attrs)
        return labelled and {"y", "kalman", "prediction", "regret"} <= set(file)
    return False


class Replay:
    @one_blas_thread()
    def __init__(
        self, result: Any, case: str | None, horizon: float | None, trial: int, sweep: Any
    ) -> None:
        """The arguments are those of `fastkf.trace`."""
        path = getattr(result, "path", result)
        if not isinstance(path, str | os.PathLike):
            raise InputError(f"result is {shorten(result)}. Give a path, or a loaded result.")
        self.path = path = Path(path).expanduser()
        with open_result(path) as stored:
            origin = stored.origin
            made = f"{path} was made by fastkf {origin.versions.get('fastkf')}"
            if origin.numerics != identity.NUMERICS:
                raise InputError(
                    f"{made}, whose kernels give other numbers. Trace it with that version."
                )
            loaded = getattr(result, "sweep", None)
            if loaded and origin.obstacle(replace(origin, sweep=json.dumps(loaded))):
                raise InputError(f"{path} holds another sweep than it did. Load it again.")
            self.job, self.trial = _choose(origin, case, horizon, trial), int(trial)
            self._work = _load(path, origin, self.job, sweep)
            self._work.run_plain({self.job.case} & set(origin.plain))
            self.sweep = self._work.sweep
            if self._work.setups.revision(self.job.case) != origin.revisions.get(self.job.case, 0):
                raise InputError(
                    f"{made}, which computes '{self.job.case}' differently. "
                    "Trace it with that version, or run it again."
                )
            self._stored = stored.outcome(*self.job, slice(self.trial, self.trial + 1))
        problem = self._work.setups[self.job].truth
        n, d = problem.states, problem.rows
        columns = (
            {"x": n}
            if problem.task == "state" or (problem.follows_model and not problem.innovations)
            else {}
        )
        columns |= {"y": problem.outputs, "kalman": n if problem.has_model else d}
        columns |= {"prediction": d, "label": d} | ({"u": problem.inputs} if problem.inputs else {})
        if self._work.setups.paced(self.job, self.trial).timeline.thinned:
            raise InputError(
                f"At T = {self.job.horizon:,} this result's rollout is thinned, and leaves out "
                "most steps. Trace a result of the full rollout."
            )
        self._steps = self.job.horizon + self.sweep.test
        self.shapes = {name: (self._steps, count) for name, count in columns.items()}
        self.bytes = 8 * self._steps * sum(columns.values())

    @one_blas_thread()
    def play(self, arrays: Any, check: Callable[[], None] = lambda: None) -> Outcome:
        """Fill the `shapes` in a dict or an HDF5 file, and add the scores and the plant."""
        return self._work.checked(lambda: self._play(arrays, check))

    def _play(self, arrays: Any, check: Callable[[], None]) -> Outcome:
        sweep, horizon, problem = self.sweep, self.job.horizon, self._work.setups[self.job].truth
        unit = self._work.unit([self.job], np.array([self.trial]), WIDTH)
        simulation = self._work.simulation(unit, tape=_TAPE)
        for begin in range(0, self._steps, _TAPE):
            end = min(begin + _TAPE, self._steps)
            driver.complete(simulation.program, end)
            tapes = {name: tape.data[0, : end - begin] for name, tape in simulation.tapes.items()}
            tapes["u"] = tapes["y"][:, problem.outputs :]
            for name, (_, count) in self.shapes.items():
                values = tapes[name][:, :count, 0]
                if name == "label":
                    asked = tapes["asked"] & 1 | (sweep.task == "output")
                    values = np.where(
                        asked & (np.arange(begin, end) < horizon)[:, None], values, np.nan
                    )
                arrays[name][begin:end] = values
            check()
        (outcome,) = simulation.harvest()
        rest = {"regret": outcome.regret[0], "excess": outcome.excess[0]}
        rest |= {"t": checkpoint_times(horizon, sweep.checkpoints)}
        rest |= {name: outcome.more[name][0] for name in (LOSS, *TESTED) if name in outcome.more}
        if problem.plants:
            plant = problem.plants(self.trial)
            rest |= {name: getattr(plant, name) for name in "ACWVBKD"}
            rest |= {"x0": plant.x0, "P0": plant.P0} if plant.x0.any() or plant.P0.any() else {}
            rest |= dict(zip(("A_K", "B_K", "C_K"), plant.controller or (), strict=False))
        arrays.update({name: np.array(value) for name, value in rest.items() if value is not None})
        _compare(outcome, self._stored)
        return outcome


def _load(path: Path, origin: Origin, job: Job, sweep: SweepLike | None) -> Workload:
    """The job's case alone. Code comes only from `sweep`, never from what a result says."""
    stored, learner = json.loads(origin.sweep), ("learners", job.case)
    keys = stored["learners"][job.case]
    stored |= {"system": keys.pop("system", stored["system"]), "learners": {job.case: keys}}
    if "file" in (data := stored.get("data", {})):
        data["file"] = os.path.join(path.resolve().parent, data["file"])
    own = "code" in keys or is_own(keys.get("method"))
    tables = [("system",), ("data",), *[(*learner, "model")] * (not own)]
    places = [learner] * own + [place for place in tables if "draw" in table_at(stored, place)]
    if sweep is None and places:
        what = "is your own learner" if own else "runs on what a function of yours draws"
        raise InputError(
            f"'{job.case}' {what}, and a result never runs code. "
            "Give its sweep again, with --sweep or sweep=."
        )
    if sweep is None or not (places or data):
        return load_sweep(stored)
    if job.case not in (given := load_sweep(sweep).sweep).cases:
        raise InputError(f"The sweep has no case '{job.case}'. Give the one that made the result.")
    given = replace(given, cases={job.case: given.cases[job.case]})
    before, theirs = replace(origin, sweep=json.dumps(stored)), given.resolved()
    for place in [*places, *[("data",)] * bool(data)]:  # its file may have moved
        table_at(stored, place[:-1])[place[-1]] = table_at(theirs, place)
    obstacle = "it has no [data]" if data and "data" not in theirs else None
    if obstacle := obstacle or replace(origin, sweep=json.dumps(stored)).obstacle(before):
        raise InputError(f"The sweep is not the one that made the result: {obstacle}.")
    return load_sweep(with_keys(stored, {k: v for k, v in given.live().items() if k in places}))


def _choose(origin: Origin, case: str | None, horizon: float | None, trial: int) -> Job:
    cases = ", ".join(f"'{name}'" for name in list(origin.cases)[:12])
    if case is None and len(origin.cases) > 1:
        raise InputError(f"--case is missing. The cases include {cases}.")
    if case is not None and case not in origin.cases:
        raise InputError(
            f"There is no case '{case}'. The nearest is '{nearest(str(case), origin.cases)}'."
        )
    if not isinstance(horizon, numbers.Real | None):
        raise InputError(f"horizon is {shorten(horizon)}. Give one number.")
    if horizon is not None and horizon not in origin.horizons:
        closest = min(origin.horizons, key=lambda other: abs(other - horizon))
        raise InputError(f"There is no horizon {horizon:.15g}. The nearest is {closest}.")
    if not (isinstance(trial, numbers.Real) and 0 <= trial < origin.shape[2] and trial % 1 == 0):
        raise InputError(f"There is no trial {trial}. They run from 0 to {origin.shape[2] - 1}.")
    return Job(str(case or next(iter(origin.cases))), int(horizon or max(origin.horizons)))


def _compare(outcome: Outcome, stored: Outcome) -> None:
    if not len(stored.trial):
        return
    near = 1e-6 * np.fmax.reduce([1e-18 + 0 * stored.regret, abs(stored.regret), stored.excess])
    if not np.isclose(outcome.regret, stored.regret, 0, np.nan_to_num(near), equal_nan=True).all():
        log.warning(
            "The trace's regret is %r, but the result has %r. Some learners magnify the rounding "
            "in which builds differ, and your own may read something that has changed.",
            float(outcome.regret[0, -1]),
            float(stored.regret[0, -1]),
        )
