"""What the page says of the sweep as a whole: its kind, its warnings and its settings."""

import json
import re
from functools import partial
from html import escape
from typing import Any

from fastkf_analysis.reading.datasets import Datasets
from fastkf_analysis.report.markup import folded
from fastkf_analysis.summary.cases import CaseSummary
from fastkf_analysis.wording import listed

_json = partial(json.dumps, ensure_ascii=False)
_PATH = re.compile(r"([A-Za-z]:|~|\.\.?)?[/\\]|.*[/\\].*\.py:")


def warnings(result: Datasets, cases: list[CaseSummary]) -> list[str]:
    texts = [
        f"{lost:,} of {result.status.size:,} runs {verb}. Means and medians are over the rest."
        for key, verb in {"pending": "are still pending", "diverged": "diverged"}.items()
        if (lost := sum(int(case.counts[key].sum()) for case in cases))
    ]
    if names := [case.name for case in cases if case.suspect.any()]:
        texts.append(f"The run failed its own check for {listed(names)}: no verdict is given.")
    if result.thinned and result.task == "state":  # outputs have a note
        gap = result.sweep.get("gap")
        steps = f"{gap} steps" if gap else "fewer steps, as many as were chosen for its case"
        texts.append(
            "The rollout is thinned, which is an approximation: each query period "
            f"was run as {steps}. Its bias is in no interval, and shrinks as the gap grows."
        )
    return [f'<p class="warning">{escape(text)}</p>' for text in texts]


def opening(result: Datasets) -> str:
    T = result.horizons
    task = "Output prediction" if result.task == "output" else "State estimation"
    if (ahead := result.sweep.get("ahead", 1)) != 1:
        against = f", against the {ahead}-step Kalman predictor" * ("data" not in result.sweep)
        task += f" {ahead} steps ahead{against}"
    if result.sweep.get("current"):
        task += " with the current input" if result.task == "output" else ", filtered"
    span = f"T = {T[0]:,}" if len(T) == 1 else f"{len(T):,} horizons from {T[0]:,} to {T[-1]:,}"
    facts = [task, span, f"trials of each: {result.trials:,}"]
    if test := result.sweep.get("test"):
        facts.append(f"test steps after each: {test:,}")
    if result.sweep.get("rollout") == "innovations":
        facts.append("innovations rollout, which is exact in law")
    return f"<p>{escape('; '.join([*facts, f'fastkf {result.version}']))}.</p>"


def settings(result: Datasets) -> str:
    """The page is passed round, so it has code by its name and digest, and files by their names."""

    def bare(value: Any) -> Any:
        if isinstance(value, str):
            return re.sub(r"^([A-Za-z]:)?[^:]*[/\\]", "", value) if _PATH.match(value) else value
        if isinstance(value, list):
            return [bare(item) for item in value]
        if not isinstance(value, dict):
            return value
        code = value.get("code")
        digest = {"code": code.get("digest")} if isinstance(code, dict) else {}
        return {key: bare(item) for key, item in (value | digest).items()}

    shared = {key: value for key, value in result.sweep.items() if key != "learners"}
    learners = {f"learners.{name}": keys for name, keys in result.sweep["learners"].items()}
    text = "\n".join(f"{key}: {_json(bare(value))}" for key, value in (shared | learners).items())
    return folded("Every setting", f"<pre>{escape(text)}</pre>", True)
