"""Everything that a report says of a result, worked out one case at a time."""

import csv
import io
import json
from collections import defaultdict
from dataclasses import dataclass
from typing import Any

import numpy as np

from fastkf_analysis import scaling
from fastkf_analysis.averages import Average, average
from fastkf_analysis.result import DIVERGED, DONE, PENDING, Result
from fastkf_analysis.wording import plain


@dataclass
class Case:
    """Arrays and averages run over the horizons."""

    name: str
    counts: dict[str, np.ndarray]  # of trials: done, diverged and pending
    regret: Average
    excess: Average
    queries: np.ndarray
    projections: np.ndarray
    used: dict[str, np.ndarray]
    fit: dict[str, Any]
    excess_fit: dict[str, Any]
    local_exponents: np.ndarray
    parts: dict[str, Average]  # of the regret, where the sweep has the filters that split it

    @property
    def last(self) -> int:
        """The longest horizon that has a finished trial, or else the longest."""
        return int(max(np.flatnonzero(self.regret.trials), default=len(self.queries) - 1))


def summarise(result: Result) -> list[Case]:
    settings = result.sweep["learners"]
    fixed = [name for name in result.cases if settings[name]["method"] in ("truncated", "kalman")]
    return [_case(result, index, fixed) for index in range(len(result.cases))]


def _case(result: Result, index: int, fixed: list[str]) -> Case:
    name, horizons = result.cases[index], result.horizons
    codes = {"done": DONE, "diverged": DIVERGED, "pending": PENDING}
    counts = {key: (result.status[index] == code).sum(axis=1) for key, code in codes.items()}
    regret, excess = result.final(name), result.final(name, "excess")
    fit = scaling.fit(horizons, regret)
    for key in ("pending", "diverged"):
        if lost := int(counts[key].sum()):
            verb = "are pending" if key == "pending" else "diverged"
            fit["notes"].insert(0, f"{lost:,} of {regret.size:,} runs {verb}, and are in no mean.")
    if _system(result, name)["noise"] == "sinusoid":
        fit["notes"].append("The noise is not stochastic, so only the regret is meaningful.")
    return Case(
        name=name,
        counts=counts,
        regret=average([regret.T]),
        excess=average([excess.T]),
        queries=average([result.final(name, "queries").T]).mean,
        projections=average([result.final(name, "projections").T]).mean,
        used={key: getattr(result, key)[index] for key in ("lags", "period", "radius")},
        fit=fit,
        excess_fit=scaling.fit(horizons, excess),
        local_exponents=scaling.local_exponents(horizons, regret),
        parts=_decompose(result, index, regret, fixed),
    )


def _system(result: Result, case: str) -> dict[str, Any]:
    return result.sweep["learners"][case].get("system", result.sweep["system"])


def _decompose(
    result: Result, index: int, regret: np.ndarray, fixed: list[str]
) -> dict[str, Average]:
    """Learner − truncated filter − steady filter, trial by trial, on one plant and equal lags."""
    name, settings = result.cases[index], result.sweep["learners"]
    if name in fixed or not result.lags[index].any():
        return {}
    truncated = steady = None
    for other in fixed:
        if _system(result, other) == _system(result, name):
            lags = result.lags[[index, result.cases.index(other)]]
            known = lags.all(axis=0)
            if known.any() and (lags[0] == lags[1])[known].all():
                truncated = result.final(other)
            elif settings[other].get("steady") and "model" not in settings[other]:
                steady = result.final(other)
    if truncated is None:
        return {}
    parts = {"learning": regret - truncated}
    if steady is None:
        parts["truncation_and_steady_state"] = truncated
    else:
        parts |= {"truncation": truncated - steady, "steady_state": steady}
    return {key: average([values.T]) for key, values in parts.items()}


def period_families(result: Result, cases: list[Case]) -> list[list[Case]]:
    """Groups of cases that differ in nothing but their period."""
    families = defaultdict(list)
    for case in cases:
        settings = dict(result.sweep["learners"][case.name])
        if settings.pop("period", None):
            families[json.dumps(settings, sort_keys=True)].append(case)
    return [family for family in families.values() if len(family) > 1]


def _columns(case: Case) -> dict[str, np.ndarray]:
    columns = dict(case.counts)
    for name, found in {"regret": case.regret, "excess": case.excess}.items():
        columns |= {f"mean_{name}": found.mean, f"{name}_standard_error": found.error}
        columns[f"median_{name}"] = found.median
    return (
        columns | {"mean_queries": case.queries, "mean_projections": case.projections} | case.used
    )


def as_json(result: Result, cases: list[Case]) -> str:
    def entry(case: Case) -> dict[str, Any]:
        parts = {key: {"mean": p.mean, "standard_error": p.error} for key, p in case.parts.items()}
        trials = {key: counts.sum() for key, counts in case.counts.items()}
        by_horizon = {"horizon": result.horizons, **_columns(case)}
        extra = {"by_horizon": by_horizon, "excess": case.excess_fit, "decomposition": parts}
        return case.fit | trials | extra

    whole = {"task": result.task, "horizons": result.horizons, "trials": result.trials}
    whole["cases"] = {case.name: entry(case) for case in cases}
    return json.dumps(plain(whole), indent=1, allow_nan=False) + "\n"


def as_csv(result: Result, cases: list[Case]) -> str:
    """A row for each case and horizon. A case's exponent and verdicts repeat down its rows."""
    text = io.StringIO()
    writer = csv.writer(text, lineterminator="\n")
    for case in cases:
        low, high = case.fit["exponent_interval"]
        rate = {"exponent": case.fit["exponent"], "exponent_low": low, "exponent_high": high}
        rate |= {f"verdict_{key}": verdict for key, verdict in case.fit["verdicts"].items()}
        columns = {"horizon": result.horizons, **_columns(case)}
        if case is cases[0]:
            writer.writerow(["case", *columns, *rate])
        # A spreadsheet would run a name that looks like a formula.
        name = "'" * case.name.lstrip().startswith(tuple("=+-@")) + case.name
        for row in zip(*(column.tolist() for column in columns.values()), strict=True):
            writer.writerow(
                [name, *("" if value != value else value for value in row), *rate.values()]
            )
    return text.getvalue()
