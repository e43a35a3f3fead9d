"""What the page says of the sweep as a whole: its kind, its warnings and its settings."""

import json
from functools import partial
from html import escape

from fastkf_analysis.reading.datasets import Datasets
from fastkf_analysis.report.markup import folded
from fastkf_analysis.summary.cases import CURVATURE_REMEDY, FAR_BELOW, Case
from fastkf_analysis.wording import listed

_json = partial(json.dumps, ensure_ascii=False)


def warnings(result: Datasets, cases: list[Case]) -> list[str]:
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
            "The rollout is thinned, which is an approximation: each block of the query period "
            f"was run as {steps}. Its bias is in no interval, and shrinks as the gap grows."
        )
    if names := [case.name for case in cases if case.curvature_ratio > FAR_BELOW]:
        texts.append(
            f"For {listed(names)}, α₀ is over ten times below the curvature λ_min(Γ), so the "
            f"default step or ridge is poor. {CURVATURE_REMEDY}"
        )
    return [f'<p class="warning">{escape(text)}</p>' for text in texts]


def opening(result: Datasets) -> str:
    T = result.horizons
    task = "Output prediction" if result.task == "output" else "State estimation"
    if (ahead := result.sweep.get("ahead", 1)) != 1:
        task += f" {ahead} steps ahead, against the {ahead}-step Kalman predictor"
    span = f"T = {T[0]:,}" if len(T) == 1 else f"{len(T):,} horizons from {T[0]:,} to {T[-1]:,}"
    facts = [task, span, f"trials of each: {result.trials:,}"]
    if result.sweep.get("rollout") == "innovations":
        facts.append("innovations rollout, which is exact in law")
    return f"<p>{escape('; '.join([*facts, f'fastkf {result.version}']))}.</p>"


def settings(result: Datasets) -> list[str]:
    """A user's code is only ever shown, once for all the cases that have it."""
    sources: dict[str, str] = {}
    lines = [f"{key}: {_json(value)}" for key, value in result.sweep.items() if key != "learners"]
    for name, keys in result.sweep["learners"].items():
        if isinstance(code := keys.get("code"), dict):
            sources.setdefault(str(code.get("source", "")), str(keys.get("method")))
            keys = keys | {"code": code.get("digest")}
        lines.append(f"learners.{name}: {_json(keys)}")
    texts = [("Every setting", "\n".join(lines))]
    texts += [(f"The source of {method}", source) for source, method in sources.items() if source]
    return [folded(title, f"<pre>{escape(text)}</pre>", True) for title, text in texts]
