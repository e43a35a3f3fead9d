"""`fastkf filter`. Start at `filter_file`, here, which checks its options and opens the table.

`files` runs an `OnlineFilter` down it, into a `scorecard` and a watch for `suspects`. `report`
shows those, in the files that `targets` puts in place.
"""

import csv
from pathlib import Path
from typing import Annotated

from fastkf.cli.arguments import argument, flag, option, out_option
from fastkf.common.errors import InputError


def filter_file(
    data: Annotated[Path, argument("DATA", "Text, .xlsx, Parquet, .npy, HDF5 or netCDF.")],
    outputs: Annotated[str, option("A,B", "The measured columns: names, or numbers from 0.")],
    out: Annotated[
        Path | None, out_option("OUT.csv", "Default: the data's name, with -predictions.csv.")
    ] = None,
    states: Annotated[str, option("A,B", "Estimate these columns, instead of the outputs.")] = "",
    inputs: Annotated[str, option("A,B", "Known columns that help, and are not predicted.")] = "",
    method: Annotated[str | None, option("NAME", "Default: auto. Or rls, file.py:Class, …")] = None,
    lags: Annotated[int | None, option("H", "Rows of outputs to look at, at most.")] = None,
    ahead: Annotated[int | None, option("H", "Predict H rows ahead, not one.")] = None,
    period: Annotated[
        str | None, option("TAU", "Learn from one label in TAU rows, not all.")
    ] = None,
    current: Annotated[
        bool, flag("--current", "Use each row's own inputs, and for states its outputs.")
    ] = False,
    missing: Annotated[list[str] | None, option("VALUE", "This marks a missing value.")] = None,
    time: Annotated[str, option("A,B", "The time, or none. Default: what looks like time.")] = "",
    decimal: Annotated[str | None, option("MARK", "'.' or ',', if in doubt.")] = None,
    sheet: Annotated[str | None, option("NAME", "Default: the first with the columns.")] = None,
    assignments: Annotated[
        list[str] | None, option("KEY=VALUE", "A setting, such as forgetting=0.999.", "--set")
    ] = None,
    overwrite: Annotated[
        bool, flag("--overwrite", "Replace files that this command did not write.")
    ] = False,
) -> None:
    """Learn a filter from a file of measurements, and write its predictions."""
    from fastkf.cli.filter import files, report, targets
    from fastkf.cli.filter.scorecard import Scorecard
    from fastkf.files import open_series
    from fastkf.files.columns import Request, distinct
    from fastkf.online.filter import OnlineFilter
    from fastkf.sweep.reading import assigned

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
    out = out or targets.named_after(data)
    kind, written = "filtered" if current and asked[1] else "predicted", targets.beside(out)

    wanted = [name for names in asked for name in names]
    with open_series(data, Request(wanted, _split(time), missing or (), decimal, sheet)) as series:
        groups = iter(series.names)
        chosen = [[name for _ in names for name in next(groups)] for names in asked]
        every = distinct([name for names in chosen for name in names])
        roles = files.Roles(*map(len, chosen))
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
            losses = report.of_losses(summary, bool(suspects), settings.get("method", "auto"))
            summary["warnings"] = suspects + losses
            partial.summary.write_text(report.as_json(summary))
            report.draw(card, names, kind, partial.plot)
    report.show(summary)
    print("Written: " + ", ".join(map(str, written)))


def _split(names: str) -> list[str]:
    cells = next(csv.reader([names], skipinitialspace=True))
    return [name.strip() for name in cells if name.strip()]
