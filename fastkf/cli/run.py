"""`fastkf run` and `fastkf plan`."""

import os
import re
import time
from pathlib import Path
from typing import Annotated

from fastkf.cli import results
from fastkf.cli.arguments import argument, flag, option, out_option
from fastkf.cli.output import say
from fastkf.common.blas import one_blas_thread
from fastkf.common.errors import InputError, RunError
from fastkf.common.wording import duration
from fastkf.engine.progress import meter

SweepName = Annotated[str, argument("SWEEP", "A TOML file, or a ready sweep such as paper-output.")]
Assignments = Annotated[
    list[str] | None, option("KEY=VALUE", "Change a key, such as trials=1000.", "--set")
]
Threads = Annotated[int | None, option("N", "Default: every core.")]


def plan(source: SweepName, assignments: Assignments = None, threads: Threads = None) -> None:
    """Show a sweep's cases, what it will need, and the trouble that theory predicts."""
    from fastkf.engine.planning import plan_sweep

    print(plan_sweep(source, assignments or (), threads))


def run(
    source: SweepName,
    out: Annotated[
        Path | None, out_option("OUT.h5", "Default: the sweep's name, with .h5.")
    ] = None,
    assignments: Assignments = None,
    threads: Threads = None,
    no_report: Annotated[bool, flag("--no-report", "Skip the report.")] = False,
    overwrite: Annotated[
        bool, flag("--overwrite", "Discard OUT.h5, and whatever its report replaces.")
    ] = False,
    shard: Annotated[str | None, option("I/N", "Run part I of N, from 0.")] = None,
    scheduler: Annotated[
        str | None, option("ADDRESS", "Run on this Dask scheduler's workers.")
    ] = None,
    redo: Annotated[
        list[str] | None, option("NAME", "Compute this learner or case again, and keep the rest.")
    ] = None,
    decibels: results.Decibels = False,
) -> None:
    """Run a sweep, or carry on with it, and write its report."""
    from fastkf.engine import runner
    from fastkf.store.writer import Shard
    from fastkf.sweep.workload import load_sweep

    part = None
    if shard is not None:
        match = re.fullmatch(r"\s*(\d{1,6})\s*/\s*(\d{1,6})\s*", shard)
        if not match or int(match[1]) >= int(match[2]):
            raise InputError(f"--shard is {shard!r}. Give I/N with I from 0 to N − 1, such as 0/4.")
        part = Shard(int(match[1]), int(match[2]))
    with one_blas_thread():
        work = load_sweep(source, assignments or ())
    out = (out or Path(Path(source).name.removesuffix(".toml") + ".h5")).expanduser()
    if os.path.isfile(source) and os.path.exists(out) and out.samefile(source):
        raise InputError(f"{out} is the sweep file itself. Choose another -o.")
    if not (no_report or overwrite):
        results.require_room_for_report(out)

    began = time.monotonic()
    try:
        with meter(None, log=True) as progress:
            complete = runner.run_sweep(
                work,
                out,
                threads=threads,
                overwrite=overwrite,
                shard=part,
                scheduler=scheduler,
                progress=progress,
                redo=redo or (),
            )
    except KeyboardInterrupt:
        again = "the same command" + " without --overwrite" * (overwrite and not part)
        say(f"Stopped. To carry on, give {again}.")
        raise
    took = f"{progress.steps:,.0f} steps in {duration(time.monotonic() - began)}"
    if not complete:
        print(f"Shard {shard} is done: {took}. The last shard to finish completes {out}.")
        return
    results.print_regrets(out, decibels)
    print(f"Result: {out} ({took if progress.steps else 'there was nothing left to run'})")
    if not no_report:
        try:
            results.report(out, overwrite=overwrite, decibels=decibels)
        except InputError as error:  # its folder has changed during the run
            raise RunError(f"The result is safe, but `fastkf report` says: {error}") from None
