"""The report as one HTML page that needs no other file."""

import base64
import json
from collections.abc import Iterable, Sequence
from html import escape
from typing import Any, NamedTuple

from fastkf_analysis.result import Result
from fastkf_analysis.scaling import ENVELOPES, LAWS, TOLERANCE
from fastkf_analysis.summary import Case
from fastkf_analysis.wording import number, with_error

_STYLE = """
body { font: 15px/1.5 system-ui, sans-serif; color: #1c1c1c; background: #fff;
       max-width: 62rem; margin: 2rem auto; padding: 0 1rem; overflow-wrap: anywhere }
h2 { margin-top: 2.2rem; font-size: 1.2rem }
.scroll { overflow-x: auto }
table { border-collapse: collapse; font-size: 14px; font-variant-numeric: tabular-nums }
th, td { padding: .3rem .7rem; text-align: right; border-bottom: 1px solid #ddd;
         white-space: nowrap }
th:first-child, td:first-child { text-align: left; padding-left: 0; white-space: normal;
                                 min-width: 9rem }
.within { color: #006b4e; font-weight: 600 } .exceeds { color: #b34700; font-weight: 600 }
.undecided, figcaption, .method { color: #555 }
.warning { background: #fff4d6; padding: .6rem .9rem; border-left: 4px solid #e69f00 }
figure { margin: 0 } img { width: 100%; max-width: 56rem } figcaption, .method { font-size: 14px }
pre { white-space: pre-wrap; font-size: 13px } summary { cursor: pointer }
"""


class Picture(NamedTuple):
    name: str
    title: str
    caption: str
    png: bytes


def _power(found: dict[str, Any], key: str) -> str:
    if found[key] is None:
        return "–"
    low, high = found[f"{key}_interval"]
    style = ".3g" if key == "c" else "z.2f"
    interval = "" if None in (low, high) else f" [{low:{style}}, {high:{style}}]"
    return f"{found[key]:{style}}{interval}"


def _table(head: Sequence[str], rows: Iterable[Sequence[str]]) -> str:
    def cell(text: str, column: int) -> str:
        verdict = column and text in ("within", "exceeds", "undecided")
        return f'<td class="{text}">{text}</td>' if verdict else f"<td>{escape(text)}</td>"

    body = "\n".join(f"<tr>{''.join(map(cell, row, range(len(row))))}</tr>" for row in rows)
    top = "".join(f"<th>{escape(text)}</th>" for text in head)
    return f'<div class="scroll"><table><tr>{top}</tr>\n{body}</table></div>'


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
    notes = "".join(
        f"<li><b>{escape(case.name)}</b>: {escape(' '.join(case.fit['notes']))}</li>"
        for case in cases
        if case.fit["notes"]
    )
    return (
        _table(head + [law.formula for law in ENVELOPES.values()], rows)
        + '<p class="method">The exponent is the slope of log mean regret against log T, over the '
        "top two decades of horizons. Regret is <i>within</i> an envelope if the 95% interval of "
        f"the slope of log(regret/envelope) lies below {TOLERANCE}, and <i>exceeds</i> it if the "
        "interval lies above. Intervals come from a bootstrap over whole trials. A verdict "
        "speaks of the measured range, not of the limit.</p>"
        + (f"<ul>{notes}</ul>" if notes else "")
    )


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
        ]
        for k, horizon in enumerate(result.horizons)
    )
    head = ["T", *case.counts, "regret", "excess", "queries", "projections", "lags"]
    return (
        f"<details{' open' * (len(result.cases) <= 4)}>"
        f"<summary><b>{escape(case.name)}</b></summary>"
        f"{_table(['law', 'c [95%]', 'power [95%]', 'misfit'], laws)}<br>"
        f"{_table(head, rows)}<br>"
        "</details>"
    )


def _figure(picture: Picture) -> str:
    data = base64.b64encode(picture.png).decode()
    return (
        f'<h2>{picture.title}</h2><figure><img alt="{picture.title}" '
        f'src="data:image/png;base64,{data}"><figcaption>{escape(picture.caption)} '
        f"Files: {picture.name}.png, {picture.name}.pdf.</figcaption></figure>"
    )


def render(result: Result, cases: list[Case], pictures: list[Picture]) -> str:
    name, T = escape(result.path.name), result.horizons
    task = "Output prediction" if result.task == "output" else "State estimation"
    span = f"T = {T[0]:,}" if len(T) == 1 else f"{len(T):,} horizons from {T[0]:,} to {T[-1]:,}"
    warnings = [
        f'<p class="warning">{lost:,} of {result.status.size:,} runs {verb}. '
        "Means and medians are over the rest.</p>"
        for key, verb in {"pending": "are still pending", "diverged": "diverged"}.items()
        if (lost := sum(int(case.counts[key].sum()) for case in cases))
    ]
    sweep = "\n".join(
        f"{key}: {json.dumps(value, ensure_ascii=False)}" for key, value in result.sweep.items()
    )
    parts = [
        '<!doctype html><html lang="en"><head><meta charset="utf-8">',
        '<meta name="generator" content="fastkf">',
        '<meta name="viewport" content="width=device-width, initial-scale=1">',
        f"<title>{name}: fastkf report</title><style>{_STYLE}</style></head><body><h1>{name}</h1>",
        f"<p>{task}; {span}; trials of each: {result.trials:,};",
        f"fastkf {escape(result.version)}.</p>",
        *warnings,
        "<h2>Verdicts</h2>",
        _verdicts(result, cases),
        *map(_figure, pictures),
        '<h2>Fits and figures by case</h2><p class="method">The misfit is the root mean square of '
        "log(mean regret / law) over the fitted horizons. Queries and projections are means.</p>",
        *(_details(result, case) for case in cases),
        f"<h2>The sweep</h2><details><summary>Every setting</summary><pre>{escape(sweep)}</pre>",
        "</details></body></html>\n",
    ]
    return "\n".join(parts)
