"""`fastkf filter`."""

import csv
import json
from pathlib import Path
from typing import Annotated, Any

import typer

from fastkf.cli.output import print_table
from fastkf.common.errors import InputError


def _columns(text: str) -> Any:
    return typer.Option(metavar="A,B", help=text, show_default=False)


def filter_file(
    data: Annotated[Path, typer.Argument(metavar="DATA", help="Delimited text, .npy or HDF5.")],
    outputs: Annotated[str, _columns("The measured columns: names, or numbers from 0.")],
    out: Annotated[
        Path, typer.Option("-o", "--out", metavar="PREDICTIONS.csv", help="Where to write.")
    ],
    states: Annotated[str, _columns("Estimate these columns, instead of the outputs.")] = "",
    lags: Annotated[int, typer.Option(metavar="H", help="Rows of outputs to look at.")] = 24,
    period: Annotated[
        str | None, typer.Option(metavar="TAU", help="Learn from one label in TAU rows, not all.")
    ] = None,
    current: Annotated[
        bool, typer.Option("--current", help="Let a state estimate use its own row's outputs.")
    ] = False,
    missing: Annotated[
        list[str] | None, typer.Option(metavar="VALUE", help="This marks a missing value.")
    ] = None,
    time: Annotated[str, _columns("Columns to copy. Default: those that look like time.")] = "",
    decimal: Annotated[
        str | None, typer.Option(metavar="MARK", help="'.' or ',', if in doubt.")
    ] = None,
    assignments: Annotated[
        list[str] | None,
        typer.Option("--set", metavar="KEY=VALUE", help="A setting, such as forgetting=0.999."),
    ] = None,
) -> None:
    """Learn a filter from a file of measurements, and write its predictions."""
    from fastkf.cli.filter import files, plot
    from fastkf.common.atomic import destination, replacing
    from fastkf.online.filter import OnlineFilter
    from fastkf.sweep.source import assigned
    from fastkf.tables import open_series

    data, measured, labelled = data.expanduser(), _split(outputs), _split(states)
    if not measured:
        raise InputError("--outputs is empty. Name at least one column.")
    if not labelled and (period or current):
        raise InputError(f"--{'period' if period else 'current'} is for estimating --states.")
    targets = [out, *(out.parent / f"{out.stem}-{end}" for end in ("summary.json", "plot.png"))]
    settings = assigned({"lags": lags, "period": period}, assignments or ())
    if flags := sorted(settings.keys() & {"outputs", "states", "current"}):
        raise InputError(f"--set {flags[0]}: give --{flags[0]} instead.")
    kind = "filtered" if current else "predicted"

    with open_series(data, measured + labelled, _split(time), missing or (), decimal) as series:
        p = sum(map(len, series.names[: len(measured)]))
        names = [name for group in series.names for name in group]
        if twice := [name for name in names if names.count(name) > 1]:
            raise InputError(f"Column '{twice[0]}' is chosen twice. Choose each column once.")
        names = names[p:] or names
        settings |= {"outputs": p, "states": len(names) if labelled else None, "current": current}
        learner = OnlineFilter(**settings)
        ration = files.Rationing(learner, len(names)) if settings["period"] else None
        paths = [destination(path) for path in targets]
        if any(path.exists() and path.samefile(data) for path in paths):
            raise InputError("-o would overwrite the data. Choose another name.")
        with (
            replacing(paths[0]) as partial,
            partial.open("w", encoding="utf-8", newline="") as file,
        ):
            header = [f"{name}_{kind}" for name in names]
            card, used = files.filter_series(learner, series, p, header, ration, file)

    spans = {"all": card.errors(), "second_half": card.errors(0.5)}
    with replacing(paths[1]) as partial:
        partial.write_text(
            _summary(
                {"rows": card.rows, "kind": kind, "columns": names, "labels_used": used} | spans
            )
        )
    with replacing(paths[2]) as partial:
        plot.draw(card, names, kind, partial)
    seen = "up to and including its own" if kind == "filtered" else "before it"
    print(f"{card.rows:,} rows. Each is {kind} from the outputs of the rows {seen}.")
    _print_errors(names, used, spans)
    print("Written: " + ", ".join(map(str, targets)))


def _split(names: str) -> list[str]:
    return [
        name.strip() for name in next(csv.reader([names], skipinitialspace=True)) if name.strip()
    ]


def _summary(summary: dict[str, Any]) -> str:
    from fastkf_analysis.wording import plain

    return json.dumps(plain(summary), indent=1) + "\n"


def _print_errors(names: list[str], used: Any, spans: dict[str, dict[str, Any]]) -> None:
    from fastkf_analysis.wording import number

    keys = ("rmse", "last_value_rmse", "squared_error_ratio")
    rows = (
        [name, f"{used[k]:,}", span.replace("_", " "), *(number(found[key][k]) for key in keys)]
        for span, found in spans.items()
        for k, name in enumerate(names)
    )
    print_table(["column", "labels", "rows", "RMSE", "last value's", "squared ratio"], rows)
