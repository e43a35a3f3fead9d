"""The report as one HTML page that needs no other file."""

import base64
import json
from html import escape
from typing import Any, NamedTuple

from fastkf_analysis.laws import ENVELOPES, LAWS
from fastkf_analysis.markup import table
from fastkf_analysis.paired import Place, Ranking
from fastkf_analysis.result import Result
from fastkf_analysis.summary import CURVATURE_REMEDY, Case
from fastkf_analysis.verdicts import TOLERANCE
from fastkf_analysis.wording import estimate, listed, number, with_error

_STYLE = """
body { font: 15px/1.5 system-ui, sans-serif; color: #1c1c1c; background: #fff;
       max-width: 62rem; margin: 2rem auto; padding: 0 1rem; overflow-wrap: anywhere }
h2 { margin-top: 2.2rem; font-size: 1.2rem }
.scroll { overflow: auto; max-height: 42rem } th { position: sticky; top: 0; background: #fff }
table { border-collapse: collapse; font-size: 14px; font-variant-numeric: tabular-nums }
th, td { padding: .3rem .7rem; text-align: right; border-bottom: 1px solid #ddd;
         white-space: nowrap }
th:first-child, td:first-child { text-align: left; padding-left: 0; white-space: normal;
                                 min-width: 9rem }
.within { color: #006b4e; font-weight: 600 } .exceeds { color: #b34700; font-weight: 600 }
.undecided, figcaption, .method { color: #555 }
.warning { background: #fff4d6; padding: .6rem .9rem; border-left: 4px solid #e69f00 }
figure { margin: 0 } img { width: 100%; max-width: 56rem } figcaption, .method { font-size: 14px }
pre { white-space: pre-wrap; font-size: 13px } summary { cursor: pointer; font-weight: 600 }
details { margin: .4rem 0 } details details { margin-left: 1rem }
"""


class Picture(NamedTuple):
    name: str
    title: str
    caption: str
    png: bytes


def _power(found: dict[str, Any], key: str) -> str:
    low, high = found[f"{key}_interval"]
    return estimate(found[key], low, high, ".3g" if key == "c" else "z.2f")


def _folded(title: str, body: str, shut: bool) -> str:
    return f"<details{' open' * (not shut)}><summary>{escape(title)}</summary>{body}</details>"


def _verdicts(result: Result, cases: list[Case]) -> str:
    head = ["case", "T", "mean regret ± s.e.", "median", "exponent [95%]"]
    rows = (
        [
            case.name,
            f"{result.horizons[case.last]:,}",
            with_error(case.regret.mean[case.last], case.regret.error[case.last]),
            number(case.regret.median[case.last]),
            _power(case.fit, "exponent"),
            *case.fit["verdicts"].values(),
        ]
        for case in cases
    )
    noted: dict[str, list[str]] = {}
    for case in cases:
        if case.fit["notes"]:
            noted.setdefault(" ".join(case.fit["notes"]), []).append(case.name)
    notes = "".join(
        f"<li><b>{escape(listed(names, len(names)))}</b>: {escape(note)}</li>"
        for note, names in noted.items()
    )
    return (
        table(head + [law.formula for law in ENVELOPES.values()], rows)
        + '<p class="method">The exponent is the slope of log mean regret against log T, over the '
        "top two decades of horizons. Regret is <i>within</i> an envelope if the 95% interval of "
        f"the slope of log(regret/envelope) lies below {TOLERANCE}, and <i>exceeds</i> it if the "
        "interval lies above. Intervals come from a bootstrap over whole trials. A verdict speaks "
        "of the measured range, not of the limit, and is <i>undecided</i> where that range is too "
        "short or a start-up cost may hide the rate.</p>"
        + _folded("Notes, and what to run next", f"<ul>{notes}</ul>", len(noted) > 12)
        * bool(notes)
    )


def _standing(place: Place, row: int) -> list[str]:
    if not place.ranked:
        lost = place.case.counts["diverged"][row]
        return ["", "", f"not ranked: {lost:,} diverged" if lost else "not ranked: pending"]
    if (gap := place.behind) is None:
        return ["", "", ""]
    return [
        estimate(gap.difference, gap.difference_low, gap.difference_high, ".3g"),
        estimate(gap.ratio, gap.ratio_low, gap.ratio_high, ".4g") if gap.ratio > 0 else "–",
        "cannot be told apart" if place.tied else "worse",
    ]


def _rankings(result: Result, rankings: list[Ranking]) -> list[str]:
    if not rankings:
        return []
    parts = [
        '<h2>Ranking</h2><p class="method">Least mean regret first. Each case is set against the '
        "one above it, trial by trial, as they share their noise. Each 95% interval stands alone, "
        "with no allowance for the number of comparisons.</p>"
    ]
    head = ["case", "rank", "mean regret ± s.e.", "difference [95%]", "ratio [95%]"]
    for plant, row, places in rankings:
        rows = (
            [
                result._design.points[place.case.name].label,
                str(rank) * place.ranked,
                with_error(place.case.regret.mean[row], place.case.regret.error[row]),
                *_standing(place, row),
            ]
            for rank, place in enumerate(places, 1)
        )
        title = f"{plant}, " * (len(result._design.plants) > 1) + f"T = {result.horizons[row]:,}"
        body = table([*head, "against the one above"], rows)
        parts.append(_folded(title, body, len(rankings) > 6))
    return parts


def _details(result: Result, case: Case) -> str:
    laws = (
        [
            law["formula"],
            _power(law, "c"),
            next((f"{key} = {_power(law, key)}" for key in "ak" if law.get(key) is not None), ""),
            number(law["misfit"]),
        ]
        for law in map(case.fit["fits"].get, LAWS)
    )
    rows = (
        [
            f"{horizon:,}",
            *(f"{counts[k]:,}" for counts in case.counts.values()),
            with_error(case.regret.mean[k], case.regret.error[k]),
            with_error(case.excess.mean[k], case.excess.error[k]),
            *map(number, (case.queries[k], case.projections[k], case.used["lags"][k] or None)),
            *(number(case.exact[key][k]) for key in ("floor", "zero_regret")),
        ]
        for k, horizon in enumerate(result.horizons)
    )
    head = ["T", *case.counts, "regret", "excess", "queries", "projections", "lags"]
    body = table(["law", "c [95%]", "power [95%]", "misfit"], laws)
    body += f"<br>{table([*head, 'floor', 'predicting 0'], rows)}<br>"
    return _folded(case.name, body, len(result.cases) > 4)


def _figure(picture: Picture) -> str:
    data = base64.b64encode(picture.png).decode()
    return (
        f'<h2>{picture.title}</h2><figure><img alt="{picture.title}" '
        f'src="data:image/png;base64,{data}"><figcaption>{escape(picture.caption)} '
        f"Files: {picture.name}.png, {picture.name}.pdf.</figcaption></figure>"
    )


def _warnings(result: Result, cases: list[Case]) -> list[str]:
    warnings = [
        f"{lost:,} of {result.status.size:,} runs {verb}. Means and medians are over the rest."
        for key, verb in {"pending": "are still pending", "diverged": "diverged"}.items()
        if (lost := sum(int(case.counts[key].sum()) for case in cases))
    ]
    if result.sweep.get("rollout") == "thinned":
        gap = result.sweep.get("gap")
        steps = f"{gap} steps" if gap else "fewer steps, as many as were chosen for its case"
        warnings.append(
            "The rollout is thinned, which is an approximation: each block of the query period "
            f"was run as {steps}. Its bias is in no interval, and shrinks as the gap grows."
        )
    if names := [case.name for case in cases if case.misscaled]:
        warnings.append(
            f"For {listed(names)}, α₀ is over ten times below the curvature λ_min(Γ), so the "
            f"default step or ridge is poor. {CURVATURE_REMEDY}"
        )
    return [f'<p class="warning">{escape(warning)}</p>' for warning in warnings]


def _opening(result: Result) -> str:
    T = result.horizons
    task = "Output prediction" if result.task == "output" else "State estimation"
    if (ahead := result.sweep.get("ahead", 1)) != 1:
        task += f" {ahead} steps ahead, against the {ahead}-step Kalman predictor"
    span = f"T = {T[0]:,}" if len(T) == 1 else f"{len(T):,} horizons from {T[0]:,} to {T[-1]:,}"
    facts = [task, span, f"trials of each: {result.trials:,}"]
    if result.sweep.get("rollout") == "innovations":
        facts.append("innovations rollout, which is exact in law")
    return f"<p>{escape('; '.join([*facts, f'fastkf {result.version}']))}.</p>"


def _sweep(result: Result) -> list[str]:
    """A user's code is only ever shown, once for all the cases that have it."""
    sources: dict[str, str] = {}
    lines = [f"{key}: {_json(value)}" for key, value in result.sweep.items() if key != "learners"]
    for name, settings in result.sweep["learners"].items():
        if isinstance(code := settings.get("code"), dict):
            sources.setdefault(str(code.get("source", "")), str(settings.get("method")))
            settings = settings | {"code": code.get("digest")}
        lines.append(f"learners.{name}: {_json(settings)}")
    texts = [("Every setting", "\n".join(lines))]
    texts += [(f"The source of {method}", source) for source, method in sources.items() if source]
    return [_folded(title, f"<pre>{escape(text)}</pre>", True) for title, text in texts]


def _json(value: Any) -> str:
    return json.dumps(value, ensure_ascii=False)


def render(
    result: Result, cases: list[Case], rankings: list[Ranking], pictures: list[Picture]
) -> str:
    name = escape(result.path.name)
    details = "\n".join(_details(result, case) for case in cases)
    parts = [
        '<!doctype html><html lang="en"><head><meta charset="utf-8">',
        '<meta name="generator" content="fastkf">',
        '<meta name="viewport" content="width=device-width, initial-scale=1">',
        f"<title>{name}: fastkf report</title><style>{_STYLE}</style></head><body><h1>{name}</h1>",
        _opening(result),
        *(f"<p>{escape(note, quote=False)}</p>" for note in result.notes),
        *_warnings(result, cases),
        "<h2>Verdicts</h2>",
        _verdicts(result, cases),
        *_rankings(result, rankings),
        *map(_figure, pictures),
        '<h2>Fits and figures by case</h2><p class="method">The misfit is the root mean square of '
        "log(mean regret / law) over the fitted horizons. Queries and projections are means. The "
        "floor is the excess that no filter with the case's lags escapes. It and the regret of "
        "predicting 0 come from theory, and are left out where the result lacks them.</p>",
        _folded(f"{len(cases):,} cases", details, True) if len(cases) > 12 else details,
        "<h2>The sweep</h2>",
        *_sweep(result),
        "</body></html>\n",
    ]
    return "\n".join(parts)
