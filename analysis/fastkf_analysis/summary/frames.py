"""A result as pandas tables."""

import warnings
from typing import Any

import numpy as np
import pandas as pd

from fastkf_analysis.reading import grid
from fastkf_analysis.reading.datasets import DIVERGED, STATUSES, Datasets, at_horizon
from fastkf_analysis.statistics import paired
from fastkf_analysis.summary.cases import LOSSES, summarise


def runs(result: Datasets) -> pd.DataFrame:
    case, row, trial = np.indices(result.status.shape).reshape(3, -1)
    columns: dict[str, Any] = {"horizon": result.horizons[row], "trial": trial}
    for dataset in ("regret", "excess"):
        columns[dataset] = np.ravel([result.final(name, dataset) for name in result.cases])
    columns["status"] = pd.Categorical.from_codes(result.status.ravel(), STATUSES)
    columns["queries"] = result.queries.ravel()
    columns |= {key: np.ravel([result.final(name, key) for name in result.cases]) for key in LOSSES}
    keys = _keys(grid.points(result), list(columns)).take(case).reset_index(drop=True)
    return pd.concat([keys, pd.DataFrame(columns)], axis=1)


def summary(result: Datasets) -> pd.DataFrame:
    rows, points = [], {}
    for case in summarise(result):
        points[case.name] = case.point
        fit, k = case.fit, case.last
        rate = np.array([fit["exponent"], *fit["exponent_interval"]], float)
        law = fit["overall"]["log_k"]
        power = np.array([law["k"], *law["k_interval"]], float)
        if fit["verdicts"]["log4"] == "exceeds" and case.overall_law == "power":
            power[:] = np.nan
        rows.append(
            {"horizon": result.horizons[k], "trials": case.counts["done"][k]}
            | {"regret": case.regret.mean[k], "regret_standard_error": case.regret.error[k]}
            | {"median_regret": case.regret.median[k], "excess": case.excess.mean[k]}
            | dict(zip(("exponent", "exponent_low", "exponent_high"), rate, strict=True))
            | {f"verdict_{key}": verdict for key, verdict in fit["verdicts"].items()}
            | dict(zip(("log_power", "log_power_low", "log_power_high"), power, strict=True))
            | {key: case.counts[key].sum() for key in ("diverged", "pending")}
            | {"notes": " ".join(fit["notes"])}
            | ({"rollout": "thinned"} if result.thinned else {})
        )
        for key, found in case.losses.items():
            rows[-1] |= {key: found.mean[k], f"{key}_standard_error": found.error[k]}
        rows[-1]["or_power"] = " ".join(fit["or_power"])
    return pd.concat([_keys(points, list(rows[0])), pd.DataFrame(rows)], axis=1).set_index("case")


def comparison(result: Datasets, a: str, b: str, dataset: str) -> pd.DataFrame:
    rows = []
    for row in range(len(result.horizons)):
        first, second = (at_horizon(result, case, row, dataset)[0] for case in (a, b))
        rows.append(paired.compare(first, second, result.has_intervals))
    for case in dict.fromkeys((a, b)):
        if lost := np.count_nonzero(result.status[result.cases.index(case)] == DIVERGED):
            message = f"{lost:,} runs of {case!r} diverged. They are left out, which flatters it."
            warnings.warn(message, stacklevel=3)
    return pd.DataFrame(rows, index=pd.Index(result.horizons, name="horizon"))


def _keys(by_case: dict[str, grid.Point], taken: list[str]) -> pd.DataFrame:
    """A row for each case: its name, its learner and its values in the grid."""
    points = by_case.values()
    columns: dict[str, Any] = {"case": list(by_case), "learner": [p.learner for p in points]}
    reserved = {*columns, *taken, "queries", "status", "trial"}
    for key in dict.fromkeys(key for point in points for key in point.values):
        values = [point.values.get(key) for point in points]
        columns["learner." * (key in reserved) + key] = _typed(values)
    return pd.DataFrame(columns)


def _typed(values: list[Any]) -> pd.Series:
    """None is a case that the key does not apply to. It does not turn whole numbers into floats."""
    kinds = {type(value) for value in values if value is not None}
    if kinds == {bool}:
        return pd.Series(values, dtype="boolean" if None in values else bool)
    if kinds == {int} and all(abs(value or 0) < 2**63 for value in values):
        return pd.Series(values, dtype="Int64" if None in values else np.int64)
    if kinds in ({float}, {int, float}):
        return pd.Series(values, dtype=float)
    return pd.Series(values, dtype=None if kinds == {str} else object)
