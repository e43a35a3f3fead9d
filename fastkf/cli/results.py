"""The commands that start from a result: status, collect, report and trace."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Annotated, Any

import typer

from fastkf.cli.arguments import argument, flag, option, out_option
from fastkf.cli.output import print_table
from fastkf.common.errors import InputError, RunError
from fastkf.common.wording import percent

ResultPath = Annotated[Path, argument("OUT.h5", "A result of `fastkf run`.")]

Decibels = Annotated[bool, flag("--decibels", "Report the loss a step and the test in dB.")]

_TABLE_ROWS = 24  # beyond this, only the longest horizon is shown


@contextmanager
def _loaded(path: Path) -> Iterator[Any]:
    from fastkf_analysis.result import ResultError, load

    try:
        with load(path) as result:
            yield result
    except ResultError as error:
        raise InputError(str(error)) from None


def print_regrets(path: Path, decibels: bool) -> None:
    from fastkf_analysis.reading.datasets import DIVERGED
    from fastkf_analysis.statistics.averages import average
    from fastkf_analysis.summary.losses import loss_columns
    from fastkf_analysis.wording import number, with_error

    rows = []
    with _loaded(path) as result:
        shown = slice(None) if result.lags.size <= _TABLE_ROWS else slice(-1, None)
        for case, status in zip(result.cases, result.status, strict=True):
            runs = (result.final(case, key).T for key in ("regret", "excess"))
            regret, excess = (average([each], result.has_intervals) for each in runs)
            losses = loss_columns(result, case, decibels)
            for k in range(len(result.horizons))[shown]:
                row = [case, f"{result.horizons[k]:,}", with_error(regret.mean[k], regret.error[k])]
                row += [number(regret.median[k]), with_error(excess.mean[k], excess.error[k])]
                row += [column[k] for column in losses.values()]
                rows.append([*row, f"{(status[k] == DIVERGED).sum():,}"])
    head = ["case", "T", "mean regret ± s.e.", "median", "mean excess"]
    print_table([*head, *losses, "diverged"], rows)


def status(path: ResultPath) -> None:
    """Say whether a sweep is running, stopped or complete, and how much is done."""
    from fastkf.simulation.units import DIVERGED
    from fastkf.store.store import DONE, PARTS, WRITERS, Store

    store = Store(path.expanduser().resolve())
    writers = store.writers()
    if writers and not store.path.exists() and not store.files(PARTS):
        print(f"{path}: running, with nothing saved yet")
        return
    found = store.survey()
    finished, runs = int((found.status != 0).sum()), found.status.size
    state = "running" if writers else "complete" if finished == runs else "stopped"
    print(f"{path}: {state}, {percent(found.steps_done(), found.steps)} of its steps saved")
    diverged = int((found.status == DIVERGED).sum())
    print(
        f"{finished:,} of {runs:,} runs finished ({diverged:,} diverged), "
        f"{runs - finished:,} pending"
    )
    if state == "stopped":
        if store.files(WRITERS):
            print("It was killed, unless it is still going where its locks cannot be seen.")
        print("To carry on, give the same `fastkf run` again.")
    if not writers and store.files(DONE):
        print(
            "Some finished runs may be only in the parts. `fastkf collect` adds them to the file."
        )


def collect(path: ResultPath) -> None:
    """Rebuild a result from its parts, after shards or a kill."""
    from fastkf.store import rebuild
    from fastkf.store.store import Store

    finished = rebuild.collect(Store(path.expanduser().resolve())).status != 0
    print(f"{path} has {finished.sum():,} of its {finished.size:,} runs.")


def _report_folder(path: Path) -> Path:
    return path.with_name(f"{path.stem}-report")


def require_room_for_report(path: Path) -> None:
    """Before a run, so that a night's work does not end in a refusal."""
    from fastkf_analysis.report.folder import in_the_way

    if not path.is_dir() and (theirs := in_the_way(_report_folder(path))):
        raise InputError(
            f"{theirs[0]} is not part of a fastkf report, and is in the way of this one. "
            "Move it, choose another -o, or give --no-report."
        )


def report(
    path: ResultPath,
    out: Annotated[Path | None, out_option("FOLDER", "Default: OUT-report.")] = None,
    overwrite: Annotated[
        bool, flag("--overwrite", "Replace files even if they are not a report's.")
    ] = False,
    decibels: Decibels = False,
) -> None:
    """Write index.html, figures, summary.json and summary.csv."""
    with _loaded(path) as result:
        folder = (out or _report_folder(path)).expanduser()
        try:
            page = result.report(folder, overwrite, decibels=decibels)
        except OSError as error:
            raise RunError(
                f"The report could not be written to {folder}: {error.strerror or error}. The "
                "result and any earlier report are safe. Make room, or give `fastkf report` "
                "another folder with -o."
            ) from None
    print(f"Report: {page}")


def trace(
    path: ResultPath,
    out: Annotated[Path, out_option("TRACE.h5", "Where to write.")],
    case: Annotated[str | None, option("NAME", "Needed if there are several.")] = None,
    horizon: Annotated[float | None, option("T", "Default: the longest.")] = None,
    trial: Annotated[int, typer.Option(metavar="K", help="Counted from 0.")] = 0,
    overwrite: Annotated[
        bool, flag("--overwrite", "Replace TRACE.h5 even if it is not a trace.")
    ] = False,
    sweep: Annotated[
        str | None, option("SWEEP", "Needed to run your own class or function.", "--sweep")
    ] = None,
) -> None:
    """Run one trial again, and write down every step of it."""
    from fastkf.engine.trace import Replay, write_trace

    write_trace(Replay(path, case, horizon, trial, sweep), out, overwrite)
    print(f"Trace: {out}")
