"""`fastkf filter`."""

import csv
from pathlib import Path
from typing import Annotated, Any

import typer

from fastkf.common.errors import InputError


def _columns(text: str) -> Any:
    return typer.Option(metavar="A,B", help=text, show_default=False)


def filter_file(
    data: Annotated[
        Path, typer.Argument(metavar="DATA", help="Text, .xlsx, Parquet, .npy, HDF5 or netCDF.")
    ],
    outputs: Annotated[str, _columns("The measured columns: names, or numbers from 0.")],
    out: Annotated[
        Path, typer.Option("-o", "--out", metavar="PREDICTIONS.csv", help="Where to write.")
    ],
    states: Annotated[str, _columns("Estimate these columns, instead of the outputs.")] = "",
    inputs: Annotated[str, _columns("Known columns that help, and are not predicted.")] = "",
    method: Annotated[
        str | None, typer.Option(metavar="NAME", help="The learner: rls, auto, file.py:Class, …")
    ] = None,
    lags: Annotated[
        int | None, typer.Option(metavar="H", help="Rows of outputs to look at. Usually 24.")
    ] = None,
    ahead: Annotated[
        int | None, typer.Option(metavar="H", help="Predict H rows ahead, not one.")
    ] = None,
    period: Annotated[
        str | None, typer.Option(metavar="TAU", help="Learn from one label in TAU rows, not all.")
    ] = None,
    current: Annotated[
        bool,
        typer.Option("--current", help="Use each row's own inputs, and for states its outputs."),
    ] = False,
    missing: Annotated[
        list[str] | None, typer.Option(metavar="VALUE", help="This marks a missing value.")
    ] = None,
    time: Annotated[str, _columns("The time, or none. Default: what looks like time.")] = "",
    decimal: Annotated[
        str | None, typer.Option(metavar="MARK", help="'.' or ',', if in doubt.")
    ] = None,
    sheet: Annotated[
        str | None, typer.Option(metavar="NAME", help="Default: the first with the columns.")
    ] = None,
    assignments: Annotated[
        list[str] | None,
        typer.Option("--set", metavar="KEY=VALUE", help="A setting, such as forgetting=0.999."),
    ] = None,
    overwrite: Annotated[
        bool, typer.Option("--overwrite", help="Replace files that this command did not write.")
    ] = False,
) -> None:
    """Learn a filter from a file of measurements, and write its predictions."""
    from fastkf.cli.filter import files, plot, report, targets
    from fastkf.cli.filter.scorecard import Scorecard
    from fastkf.online.filter import OnlineFilter
    from fastkf.sweep.source import assigned
    from fastkf.tables import open_series

    data, asked = data.expanduser(), [_split(outputs), _split(states), _split(inputs)]
    if not asked[0]:
        raise InputError("--outputs is empty. Name at least one column.")
    if not asked[1] and period:
        raise InputError("--period is for estimating --states.")
    if current and not (asked[1] or asked[2]):
        raise InputError("--current is for estimating --states, or for using a row's own --inputs.")
    if ahead is not None and ahead < 1:
        raise InputError(f"--ahead is {ahead}. Give a number of rows, 1 or more.")
    stated = {"method": method, "lags": lags, "ahead": ahead, "period": period}
    given = {key: value for key, value in stated.items() if value is not None}
    settings = assigned(given, assignments or ())
    if flags := sorted(settings.keys() & {"outputs", "states", "inputs", "current"}):
        raise InputError(f"--set {flags[0]}: give --{flags[0]} instead.")
    kind, written = "filtered" if current and asked[1] else "predicted", targets.beside(out)

    wanted = [name for names in asked for name in names]
    with open_series(data, wanted, _split(time), missing or (), decimal, sheet) as series:
        groups = iter(series.names)
        chosen = [[name for _ in names for name in next(groups)] for names in asked]
        every, roles = [name for names in chosen for name in names], files.Roles(*map(len, chosen))
        if twice := [name for name in every if every.count(name) > 1]:
            raise InputError(f"Column '{twice[0]}' is chosen twice. Choose each column once.")
        names = chosen[1] or chosen[0]
        settings |= {"outputs": roles.outputs, "states": roles.states or None, "current": current}
        learner = OnlineFilter(**settings, inputs=roles.inputs)
        ration = files.Rationing(learner, len(names)) if settings.get("period") else None
        card = Scorecard(len(names), int(settings.get("ahead", 1)))
        with targets.replacing_all(written, data, overwrite) as partial:
            with partial.predictions.open("w", encoding="utf-8", newline="") as file:
                header = [f"{name}_{kind}" for name in names]
                used, seen = files.filter_series(learner, series, roles, header, ration, card, file)
            summary = report.summary(card, kind, names, used)
            suspects = [report.of_suspect(one, every, series.place) for one in seen.suspects()]
            losses = report.of_losses(summary, bool(suspects), settings.get("method"))
            summary["warnings"] = suspects + losses
            partial.summary.write_text(report.as_json(summary))
            plot.draw(card, names, kind, partial.plot)
    report.show(summary)
    print("Written: " + ", ".join(map(str, written)))


def _split(names: str) -> list[str]:
    return [
        name.strip() for name in next(csv.reader([names], skipinitialspace=True)) if name.strip()
    ]
