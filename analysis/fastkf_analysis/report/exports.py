"""The summary as JSON, CSV and LaTeX."""

import csv
import io
import json
import re
from itertools import pairwise
from typing import Any

import numpy as np

from fastkf_analysis.reading.datasets import Datasets
from fastkf_analysis.summary.cases import CaseSummary
from fastkf_analysis.summary.rankings import Ranking, merit
from fastkf_analysis.wording import estimate, plain, tex, with_error

_DEFAULTS = {"rollout": "full", "gap": None, "pace": None, "ahead": 1, "test": 0, "current": False}
_ESCAPES = (
    {sign: f"\\{sign}" for sign in "&%$#_{}"}
    | {sign: f"{{{sign}}}" for sign in "[]*`"}  # a line break would take [ or * as its argument
    | {"\\": r"\textbackslash{}", "~": r"\textasciitilde{}", "^": r"\textasciicircum{}"}
    | {"<": r"\textless{}", ">": r"\textgreater{}", "|": r"\textbar{}"}
)


def _columns(case: CaseSummary) -> dict[str, np.ndarray]:
    columns = dict(case.counts)
    for name, found in {"regret": case.regret, "excess": case.excess}.items():
        columns |= {f"mean_{name}": found.mean, f"{name}_standard_error": found.error}
        columns[f"median_{name}"] = found.median
    columns |= {"mean_queries": case.queries, "mean_projections": case.projections}
    return columns | case.used


def _losses(case: CaseSummary) -> dict[str, np.ndarray]:
    columns: dict[str, np.ndarray] = {}
    for name, found in case.losses.items():
        columns |= {f"mean_{name}": found.mean, f"{name}_standard_error": found.error}
    return columns


def as_json(result: Datasets, cases: list[CaseSummary], rankings: list[Ranking]) -> str:
    def entry(case: CaseSummary) -> dict[str, Any]:
        parts = {key: {"mean": p.mean, "standard_error": p.error} for key, p in case.parts.items()}
        trials = {key: counts.sum() for key, counts in case.counts.items()}
        by_horizon = {"horizon": result.horizons, **_columns(case), **case.exact, **_losses(case)}
        by_horizon["suspect"] = case.suspect
        extra = {"by_horizon": by_horizon, "excess": case.excess_fit, "decomposition": parts}
        return case.fit | trials | extra | {"told_plant": case.point.told_plant}

    whole = {"task": result.task, "horizons": result.horizons, "trials": result.trials}
    whole |= {key: result.sweep.get(key, default) for key, default in _DEFAULTS.items()}
    whole["notes"] = result.notes
    whole["rankings"] = [
        {
            "plant": ranking.plant,
            "horizon": result.horizons[ranking.row],
            "by": merit(result),
            "order": [place.case.name for place in ranking.places if place.ranked],
            "ties": [[a.case.name, b.case.name] for a, b in pairwise(ranking.places) if b.tied],
            "unranked": [place.case.name for place in ranking.places if not place.ranked],
        }
        for ranking in rankings
    ]
    whole["cases"] = {case.name: entry(case) for case in cases}
    return json.dumps(plain(whole), indent=1, allow_nan=False) + "\n"


def as_csv(result: Datasets, cases: list[CaseSummary]) -> str:
    """A row for each case and horizon. A case's exponent and verdicts repeat down its rows."""
    text = io.StringIO()
    writer = csv.writer(text, lineterminator="\n")
    for case in cases:
        low, high = case.fit["exponent_interval"]
        rate = {"exponent": case.fit["exponent"], "exponent_low": low, "exponent_high": high}
        rate |= {f"verdict_{key}": verdict for key, verdict in case.fit["verdicts"].items()}
        columns = {"horizon": result.horizons, **_columns(case)}
        last = case.left_open | {"rollout": result.sweep.get("rollout", "full")}
        if case is cases[0]:
            writer.writerow(
                ["case", *columns, *rate, *case.exact, *last, *_losses(case), "or_power"]
            )
        # A spreadsheet would run a name that looks like a formula.
        name = "'" * case.name.lstrip().startswith(tuple("=+-@")) + case.name
        for k in range(len(result.horizons)):
            measured = (values[k].item() for values in columns.values())
            row = [name, *measured, *rate.values(), *(v[k].item() for v in case.exact.values())]
            row += [*last.values(), *(values[k].item() for values in _losses(case).values())]
            row.append(" ".join(case.fit["or_power"]))
            writer.writerow("" if value != value else value for value in row)
    return text.getvalue()


def as_latex(result: Datasets, cases: list[CaseSummary]) -> str:
    head = ["case", "$T$", r"mean regret $\pm$ s.e.", r"exponent [95\%]"]
    rows = [[*head, r"$\log^4 T$", r"$\sqrt{T}$", r"$\sqrt{T}\log^2 T$"]]
    for case in cases:
        name = re.sub(r"[\s\x00-\x1f\x7f]+", " ", case.marked(case.name))
        name = name.translate(str.maketrans(_ESCAPES))
        if lost := case.counts["diverged"].sum():
            name += f" ({lost:,} diverged)"
        figures = (
            f"{result.horizons[case.last]:,}",
            with_error(case.regret.mean[case.last], case.regret.error[case.last]),
            estimate(case.fit["exponent"], *case.fit["exponent_interval"]),
        )
        cells = ("--" if text == "–" else f"${tex(text)}$" for text in figures)
        verdicts = (re.sub(r"T\^(.*)", r"$T^{\1}$", text) for text in case.headlines.values())
        rows.append([re.sub("-(?=-)", "-{}", name), *cells, *verdicts])
    top, *body = (" & ".join(row) + r" \\" for row in rows)
    lines = [r"% fastkf report: needs \usepackage{booktabs}", r"\begin{tabular}{lrrrlll}"]
    lines += [r"\toprule", top, r"\midrule", *body, r"\bottomrule"]
    notes = ["The rollout is thinned, which is an approximation."] * result.thinned
    if any(case.fit["or_power"] for case in cases):
        notes.append(
            "``or'': the data cannot tell it from that power, which exceeds it in the end."
        )
    lines += [rf"\multicolumn{{7}}{{l}}{{\footnotesize {note}}} \\" for note in notes]
    return "\n".join([*lines, r"\end{tabular}"]) + "\n"
