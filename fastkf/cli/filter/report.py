"""What `fastkf filter` says of a run, in its summary and on the terminal."""

import itertools
import json
from typing import Any

from fastkf.cli.filter.scorecard import Scorecard
from fastkf.cli.filter.suspects import Suspect
from fastkf.cli.output import print_table
from fastkf.common.errors import log
from fastkf_analysis.wording import number, plain

_SPANS = ("all", "second_half")


def summary(card: Scorecard, kind: str, names: list[str], used: Any) -> dict[str, Any]:
    facts = {"rows": card.rows, "kind": kind, "ahead": card.ahead, "columns": names}
    return facts | {"labels_used": used, "all": card.errors(), "second_half": card.errors(0.5)}


def as_json(summary: dict[str, Any]) -> str:
    return json.dumps(plain(summary), indent=1) + "\n"


def of_suspect(suspect: Suspect, names: list[str], place: str) -> str:
    value = repr(suspect.value).removesuffix(".0")
    often = f" ({suspect.rows:,} rows have it)" * (suspect.rows > 1)
    return (
        f"{place.title()} {suspect.place:,} has {value} in column '{names[suspect.column]}'"
        f"{often}, far from the rest, which run from {number(suspect.low)} to "
        f"{number(suspect.high)}. If it marks a missing value, give --missing {value}."
    )


def of_losses(summary: dict[str, Any], suspects: bool, method: object) -> list[str]:
    """By the second half, as every learner loses at first."""
    half = summary["second_half"]
    lost = [
        f"'{name}' (RMSE {number(half['last_value_rmse'][k])} against {number(half['rmse'][k])})"
        for k, name in enumerate(summary["columns"])
        if half["last_value_better"][k]
    ]
    remedies = ["--missing for the values named above"] * suspects
    remedies += ["leaving out --method", "fewer --lags if the file is short"] * (method != "auto")
    remedies += ["--set forgetting=0.999 if the plant drifts"] * (method in ("auto", "rls"))
    text = (
        f"Over the second half, the last value did better than the filter for {', '.join(lost)}. "
        f"Try {', or '.join(remedies)}. On a random walk nothing beats the last value."
    )
    return [text] * bool(lost)


def show(summary: dict[str, Any]) -> None:
    kind, ahead = summary["kind"], summary["ahead"]
    seen = "up to and including its own" if kind == "filtered" else "before it"
    seen = seen if ahead == 1 else f"up to {ahead} before it"
    print(f"{summary['rows']:,} rows. Each is {kind} from the outputs of the rows {seen}.")
    keys = ("rmse", "last_value_rmse", "squared_error_ratio")
    rows = []
    for span, (k, name) in itertools.product(_SPANS, enumerate(summary["columns"])):
        errors = (number(summary[span][key][k]) for key in keys)
        rows.append([name, f"{summary['labels_used'][k]:,}", span.replace("_", " "), *errors])
    print_table(["column", "labels", "rows", "RMSE", "last value's", "squared ratio"], rows)
    for warning in summary["warnings"]:
        log.warning("%s", warning)
