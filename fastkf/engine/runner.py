"""Run a sweep to its end, or to a signal, saving as it goes."""

import itertools
import json
import os
import threading
import time
from collections.abc import Callable, Iterable, Sequence
from contextlib import closing, nullcontext, suppress
from pathlib import Path
from typing import Any

from fastkf.common import identity
from fastkf.common.atomic import destination
from fastkf.common.blas import one_blas_thread
from fastkf.common.errors import InputError, Mismatch, RunError, log, shorten
from fastkf.common.settings import checked, positive
from fastkf.engine.audit import Auditor
from fastkf.engine.backlog import Backlog
from fastkf.engine.cluster import Cluster
from fastkf.engine.local import Local
from fastkf.engine.progress import meter
from fastkf.engine.stopping import Stop
from fastkf.engine.takeover import Takeover
from fastkf.engine.thinning import require_thinning_agrees
from fastkf.lanes.driver import usable_threads
from fastkf.store.origin import Origin, relative_to
from fastkf.store.writer import Busy, Shard, Writer
from fastkf.sweep.forecast import Forecast
from fastkf.sweep.reading import SweepLike
from fastkf.sweep.workload import Workload, load_sweep

Progress = Callable[[float, float], object]
"""Told the trial-steps done, and how many there are."""


_WARNINGS = 5  # the most that a run gives; `plan` has them all
_FIRST_SAVE = 2.0  # seconds; the intervals double from here
_DRAWING = 0.02  # of the run's time, in which a function's plants are first checked
_SAVING = 0.1  # the most of the time that snapshots may take, as those of long lists are slow


Engine = Local | Cluster
"""Each takes units from the backlog, and gives outcomes and snapshots."""


@one_blas_thread()
def run(
    sweep: SweepLike,
    out: str | os.PathLike[str],
    *,
    threads: int | None = None,
    overwrite: bool = False,
    progress: bool | Progress | None = None,
    scheduler: Any = None,
    redo: str | Iterable[str] | None = None,
) -> Path:
    """Run a sweep (a path, the name of a ready sweep, or a dict) into the HDF5 file `out`.

    Only what `out` lacks is computed. The result of another sweep is refused with a ValueError,
    unless `overwrite`. `redo` names learners or cases to compute again, keeping all the others.
    An interrupt saves the work first. Returns the path.

    `progress` is None for a bar on a terminal or in a notebook, True or False to insist, or a
    function of the trial-steps done and in all. `scheduler` is a Dask scheduler's address, or a
    `Client`, which is left open.
    """
    if not (callable(progress) or progress in (None, True, False)):
        raise InputError(f"progress is {shorten(progress)}. Give True, False or a function.")
    names: Any = list(redo) if isinstance(redo, Iterable) and not isinstance(redo, str) else [redo]
    if redo is not None and not all(isinstance(name, str) for name in names):
        raise InputError(f"redo is {shorten(redo)}. Give the names of learners or cases.")
    work = load_sweep(sweep)
    with nullcontext(progress) if callable(progress) else meter(progress) as tell:
        run_sweep(
            work,
            Path(out),
            threads=threads,
            overwrite=overwrite,
            scheduler=scheduler,
            progress=tell,
            redo=() if redo is None else names,
        )
    return Path(out).expanduser()


def checked_options(threads: int | None) -> tuple[int, float]:
    """The threads to use, and the most seconds between saves."""
    seconds = os.environ.get("FASTKF_SAVE_SECONDS") or 30
    return usable_threads(threads), checked("FASTKF_SAVE_SECONDS", seconds, positive())


def origin_of(work: Workload, forecast: Forecast, out: Path = Path("out.h5")) -> Origin:
    resolved = work.sweep.resolved()
    return Origin(
        sweep=json.dumps(relative_to(out, resolved)),
        grid=json.dumps(work.sweep.grid(resolved)),
        numerics=identity.NUMERICS,
        builds=(identity.build(),),
        versions=identity.versions(),
        figures=forecast.datasets(),
        notes=tuple(forecast.notes()),
        revisions={case: n for case in work.sweep.cases if (n := work.setups.revision(case))},
        plain=work.plain,
    )


@one_blas_thread()
def run_sweep(
    work: Workload,
    out: Path,
    *,
    threads: int | None = None,
    overwrite: bool = False,
    shard: Shard | None = None,
    scheduler: Any = None,
    progress: Progress = lambda done, total: None,
    redo: Sequence[str] = (),
) -> bool:
    """Returns whether the result is complete."""
    threads, most = checked_options(threads)
    require_thinning_agrees(work)
    forecast = Forecast(work)
    warnings = list(itertools.islice(forecast.warnings(), _WARNINGS))

    def attempt() -> bool:
        """A second follows where a compiled class fails a check, and keeps all the other cases."""
        nonlocal overwrite, redo
        origin, local = origin_of(work, forecast, path := destination(out)), scheduler is None
        writer = Writer(path, origin, part := shard or Shard(), work.costs.recorded())
        engine = Local(work, threads, stop) if local else Cluster(work, scheduler, stop)
        with closing(engine), closing(writer):
            with stop.at_once():
                long = work.costs.seconds(work.sweep.jobs) * work.sweep.trials > 1
                with writer.entering():
                    takeover = Takeover(writer, Auditor(work, origin), redo)
                    announce = long or bool(work.plain) or part.of > 1
                    inventory = takeover.begin(overwrite, shard is not None, announce)
                backlog = Backlog(work, inventory, part, engine.slots, engine.pooled)
                work.setups.draw_ahead(_DRAWING * backlog.seconds)
                while warnings:
                    log.warning("%s", warnings.pop(0))
            del inventory

            try:
                _run_and_save(engine, backlog, writer, stop, most, progress)
            except Mismatch:
                writer.save(engine.snapshots() + backlog.snapshots())
                overwrite, redo = False, ()
                raise
            except BaseException as error:
                with suppress(*[RunError] * isinstance(error, Exception)):  # tell the first cause
                    _save_and_leave(engine, backlog, writer)
                raise
            writer.flush()
            with stop.at_once(), writer.store.mutex:
                if (last := not writer.others()) and part.of > 1:
                    takeover.check_fellows()
                return writer.finish(last)

    with Stop() as stop:
        return work.checked(lambda: _in_turn(attempt, stop) if work.plain else attempt())


def _in_turn(attempt: Callable[[], bool], stop: Stop) -> bool:
    """A shard can discard a case's numbers only when the others have stopped, or done so too."""
    waited = False
    while True:
        with suppress(Busy):
            return attempt()
        if not waited:
            log.warning("Waiting for the other shards. Any that end first must be run again.")
        with stop.at_once():
            time.sleep(1)
        waited = True


def _run_and_save(
    engine: Engine, backlog: Backlog, writer: Writer, stop: Stop, most: float, progress: Progress
) -> None:
    """`most` is the longest time between saves, unless they are slow."""
    interval = min(_FIRST_SAVE, most)
    due = time.monotonic() + interval
    while True:
        progress(min(backlog.steps_done + engine.steps, backlog.steps), backlog.steps)
        with stop.at_once():
            if not (engine.busy or backlog.has()):
                return
        if (began := time.monotonic()) >= due and engine.steps:
            snapshots = engine.snapshots() + backlog.snapshots()
            interval, took = min(2 * interval, most), time.monotonic() - began
            writer.save(snapshots)
            del snapshots  # which may be large
            writer.refresh(stop.halt)
            due = time.monotonic() + max(interval, took / _SAVING)
        for outcome in engine.advance(backlog, interval):
            for each in backlog.copied(outcome):
                writer.add(each)
        writer.joined_by(engine.builds)


def _save_and_leave(engine: Engine, backlog: Backlog, writer: Writer) -> None:
    if engine.steps:
        late = threading.Event()
        (timer := threading.Timer(0.7, late.set)).start()
        try:
            writer.save(engine.snapshots() + backlog.snapshots())
            writer.refresh(late, urgent=True)
        finally:
            timer.cancel()
