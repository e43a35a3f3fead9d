"""What `fastkf filter` shows of a run: in its summary, in a plot and on the terminal."""

import itertools
import json
from pathlib import Path
from typing import Any

import numpy as np

from fastkf.cli.filter.scorecard import Scorecard
from fastkf.cli.filter.suspects import Suspect
from fastkf.cli.filter.targets import PLOT_MARK
from fastkf.cli.output import print_table
from fastkf.common.errors import log
from fastkf_analysis.figures import drawing, lettering
from fastkf_analysis.wording import number, plain

_SPANS = ("all", "second_half")

_CHANNELS = 8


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


def draw(card: Scorecard, names: list[str], kind: str, path: Path) -> None:
    shown = names[:_CHANNELS]
    middles, (errors, baseline) = card.history()
    recent = np.arange(card.rows - len(card.recent), card.rows)
    blue, orange = drawing.COLOURS[:2]
    with drawing.style():
        figure, panels = drawing.canvas(len(shown), 2, height=1.5 if len(shown) > 1 else 2.4)
        for k, (name, left, right) in enumerate(zip(shown, panels[::2], panels[1::2], strict=True)):
            left.plot(recent, card.recent[:, 0, k], ".", color="black", label="measured")
            left.plot(recent, card.recent[:, 1, k], color=blue, linewidth=1, label=kind)
            right.plot(middles, baseline[:, k], color=orange, label="last value")
            right.plot(middles, errors[:, k], color=blue)
            lettering.literal(left.yaxis.label, name, 18)
            left.locator_params(axis="x", nbins=4)
            right.locator_params(axis="x", nbins=5)
            drawing.fit_scale(right, ratio=30)
        of = f" ({len(shown)} of {len(names)} columns)" * (len(shown) < len(names))
        panels[0].set_title(f"The last {len(recent)} rows{of}")
        panels[1].set_title("RMSE along the file")
        for axes in panels[-2:]:
            axes.set_xlabel("row")
        handles = [*panels[0].lines, panels[1].lines[0]]
        figure.legend(handles=handles, loc="outside lower center", ncols=3)
        figure.savefig(path, format="png", metadata={"Software": PLOT_MARK})
