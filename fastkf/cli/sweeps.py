"""`fastkf run` and `fastkf plan`."""

import itertools
import os
import re
import time
from pathlib import Path
from typing import Annotated

import typer

from fastkf.cli import results
from fastkf.cli.output import Progress, amount, duration, print_table, say
from fastkf.errors import InputError

Sweep = Annotated[
    str,
    typer.Argument(metavar="SWEEP", help="A TOML file, or a ready sweep such as paper-output."),
]
Assignments = Annotated[
    list[str] | None,
    typer.Option("--set", metavar="KEY=VALUE", help="Change a key, such as trials=1000."),
]
Threads = Annotated[int | None, typer.Option(metavar="N", help="Default: every core.")]

_RUN_WARNINGS = 5


def run(
    sweep: Sweep,
    out: Annotated[
        Path | None,
        typer.Option("-o", "--out", metavar="OUT.h5", help="Default: the sweep's name, with .h5."),
    ] = None,
    assignments: Assignments = None,
    threads: Threads = None,
    no_report: Annotated[bool, typer.Option("--no-report", help="Skip the report.")] = False,
    overwrite: Annotated[bool, typer.Option("--overwrite", help="Discard OUT.h5.")] = False,
    shard: Annotated[
        str, typer.Option(metavar="I/N", help="Run part I of N, from 0.", show_default=False)
    ] = "0/1",
    scheduler: Annotated[
        str | None, typer.Option(metavar="ADDRESS", help="Run on this Dask scheduler's workers.")
    ] = None,
) -> None:
    """Run a sweep, or carry on with it, and write its report."""
    from fastkf.store.writer import Shard
    from fastkf.sweep import forecast, runner, schema

    match = re.fullmatch(r"\s*(\d{1,6})\s*/\s*(\d{1,6})\s*", shard)
    if not match or int(match[1]) >= int(match[2]):
        raise InputError(f"--shard is {shard!r}. Give I/N with I from 0 to N − 1, such as 0/4.")
    part = Shard(int(match[1]), int(match[2]))
    study = schema.load_study(sweep, assignments or ())
    out = (out or Path(Path(sweep).name.removesuffix(".toml") + ".h5")).expanduser()
    if os.path.isfile(sweep) and os.path.exists(out) and out.samefile(sweep):
        raise InputError(f"{out} is the sweep file itself. Choose another -o.")

    def warn() -> None:
        for warning in itertools.islice(forecast.warnings(study), _RUN_WARNINGS):
            say(f"Warning: {warning}")

    began = time.monotonic()
    try:
        with Progress() as progress:
            complete = runner.run_study(
                study,
                out,
                threads=threads,
                overwrite=overwrite,
                shard=part,
                scheduler=scheduler,
                accepted=warn,
                progress=progress,
            )
    except KeyboardInterrupt:
        again = "the same command" + " without --overwrite" * overwrite
        say(f"Stopped. To carry on, give {again}.")
        raise
    took = f"{progress.steps:,.0f} steps in {duration(time.monotonic() - began)}"
    if not complete:
        print(f"Shard {shard} is done: {took}. The last shard to finish completes {out}.")
        return
    results.print_regrets(out)
    print(f"Result: {out} ({took if progress.steps else 'there was nothing left to run'})")
    if not no_report:
        results.report(out)


def plan(sweep: Sweep, assignments: Assignments = None, threads: Threads = None) -> None:
    """Show a sweep's cases, what it will need, and the trouble that theory predicts."""
    from fastkf.kernels.driver import usable_threads
    from fastkf.simulation.simulation import values_used
    from fastkf.simulation.study import Job
    from fastkf.sweep import forecast, runner, schema

    study = schema.load_study(sweep, assignments or ())
    threads, T = usable_threads(runner.Options.given(threads).threads), study.horizons
    print(
        f"Task: {study.task}. Cases: {len(study.cases):,}. Trials: {study.trials:,}. "
        f"Horizons: {len(T):,}, from {T[0]:,} to {T[-1]:,}.\n\nAt T = {T[-1]:,}:"
    )
    rows = []
    for name, case in study.cases.items():
        job = Job(name, T[-1])
        row = [name, case.method.method]
        row += [f"{value:,.6g}" if value else "–" for value in values_used(study, job)]
        if exact := forecast.floors(study, job):
            floor = exact.truncated if case.method.method == "truncated" else exact.best
            row += [f"{floor:.4e}", f"{floor * T[-1]:.4g}", f"{exact.curvature:.4g}"]
        rows.append(row + ["–"] * (8 - len(row)))
    print_table(
        ["case", "method", "lags", "period", "radius", "floor/step", "floor", "λ_min(Γ)"], rows
    )
    print(
        "The floor is the excess that truncation to these lags causes, however well a case learns."
    )

    needs = forecast.needs(study, threads)
    print(f"\nSteps:  {needs.steps:.3g}")
    print(f"Time:   about {duration(needs.seconds)} with --threads {threads}")
    print(f"Memory: about {amount(needs.memory, 'B')}")
    print(f"Disk:   {amount(needs.disk, 'B')}, and up to three times that during the run")
    for warning in forecast.warnings(study):
        print(f"\nWarning: {warning}")
