"""The report as one HTML page that needs no other file."""

import base64
from html import escape
from typing import Any

import numpy as np

from fastkf_analysis.reading.datasets import Datasets
from fastkf_analysis.report import about
from fastkf_analysis.report.markup import folded, table
from fastkf_analysis.statistics.averages import Average
from fastkf_analysis.statistics.laws import ENVELOPES, LAWS
from fastkf_analysis.statistics.verdicts import TOLERANCE
from fastkf_analysis.summary.cases import CaseSummary, by_plant, grouped
from fastkf_analysis.summary.losses import loss_columns
from fastkf_analysis.summary.rankings import Ranking, Standing, merit
from fastkf_analysis.wording import estimate, listed, number, with_error

_STYLE = """
body { font: 15px/1.5 system-ui, sans-serif; color: #1c1c1c; background: #fff;
       max-width: 68rem; margin: 2rem auto; padding: 0 1rem; overflow-wrap: anywhere }
h2 { margin-top: 2.2rem; font-size: 1.2rem }
.scroll { overflow-x: auto }
table { border-collapse: collapse; font-size: 14px; font-variant-numeric: tabular-nums }
th, td { padding: .3rem .55rem; text-align: right; border-bottom: 1px solid #ddd;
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
_ROWS = 64  # of verdicts or rankings, beyond which they are folded away


def _power(found: dict[str, Any], key: str) -> str:
    low, high = found[f"{key}_interval"]
    return estimate(found[key], low, high, ".3g" if key == "c" else "z.2f")


def _mean(found: Average, row: int) -> str:
    return with_error(found.mean[row], found.error[row])


def _verdicts(result: Datasets, cases: list[CaseSummary]) -> str:
    head = ["case", "T", "mean regret ± s.e.", "median", "exponent [95%]"]
    head += [law.formula for law in ENVELOPES.values()]
    rows = {}
    for case in cases:
        k, regret = case.last, case.regret
        row = [case.marked(case.point.label), f"{result.horizons[k]:,}", _mean(regret, k)]
        row += [number(regret.median[k]), _power(case.fit, "exponent")]
        rows[case.name] = [*row, *case.headlines.values()]
    plants = by_plant(cases)
    if 1 < len(plants) < len(cases):
        tables = "".join(
            folded(plant, table(head, (rows[case.name] for case in rivals)), len(cases) > _ROWS)
            for plant, rivals in plants.items()
        )
    else:
        tables = table(head, ([case.marked(case.name), *rows[case.name][1:]] for case in cases))
        tables = folded(f"{len(cases):,} cases", tables, True) if len(cases) > _ROWS else tables
    noted = grouped((c for c in cases if c.fit["notes"]), lambda case: " ".join(case.fit["notes"]))
    notes = "".join(
        f"<li><b>{escape(listed([case.name for case in some], len(some)))}</b>: {escape(note)}</li>"
        for note, some in noted.items()
    )
    return (
        tables
        + '<p class="method">The exponent is the slope of log mean regret against log T, over the '
        "top two decades of horizons. Regret is <i>within</i> an envelope if the 95% interval of "
        f"the slope of log(regret/envelope) lies below {TOLERANCE}, and <i>exceeds</i> it if the "
        "interval lies above. Intervals come from a bootstrap over whole trials. A verdict speaks "
        "of the measured range, not of the limit, and is <i>undecided</i> where that range is too "
        "short, a start-up cost may hide the rate, or a plain power of T fits clearly better. "
        "<i>Within, or Tᵃ</i> means that the data cannot tell it from that power, which would "
        "exceed the envelope in the end. An exact floor, or what is added after a large start-up "
        "cost, can exceed an envelope too.</p>"
        + folded("Notes, and what to run next", f"<ul>{notes}</ul>", len(noted) > 12)
        * bool(notes)
    )


def _losses(result: Datasets, cases: list[CaseSummary], decibels: bool) -> list[str]:
    rows = []
    for case in cases:
        if not (columns := loss_columns(result, case.name, decibels)):
            return []
        cells = (column[case.last] for column in columns.values())
        rows.append([case.marked(case.name), f"{result.horizons[case.last]:,}", *cells])
    body = table(["case", "T", *columns], rows)
    return [
        '<h2>Loss</h2><p class="method">Squared errors, summed over the entries of a step.</p>',
        folded(f"{len(cases):,} cases", body, True) if len(cases) > _ROWS else body,
    ]


def _standing(place: Standing, row: int, key: str) -> list[str]:
    if not place.ranked:
        lost = place.case.counts["diverged"][row]
        why = f"{lost:,} diverged" if lost else "pending"
        return ["not to be trusted" if place.case.suspect[row] else why, "", "", ""]
    if (pair := place.behind) is None:
        return [""] * 4
    bounded = (
        0 < pair.ratio_low <= pair.ratio_high < np.inf and place.case.mean_of(key).mean[row] > 0
    )
    if np.isnan(pair.difference_low):
        return ["no interval", "", number(pair.difference), ""]
    return [
        "cannot be told apart" if place.tied else "worse",
        f"{place.worse:,} of {pair.trials:,}",
        with_error(pair.difference, pair.difference_high - pair.difference),
        estimate(pair.ratio, pair.ratio_low, pair.ratio_high, ".4g") if bounded else "–",
    ]


def _rankings(result: Datasets, rankings: list[Ranking]) -> list[str]:
    if not rankings:
        return []
    name = {"loss": "total loss"}.get(key := merit(result), key.replace("_", " "))
    parts = [
        f'<h2>Ranking</h2><p class="method">Least mean {name} first. Each case is set against the '
        "one above it, trial by trial, as they share their noise. Each 95% interval stands alone, "
        "with no allowance for the number of comparisons.</p>"
    ]
    head = ["case", "rank", f"mean {name} ± s.e.", "against the one above", "worse in"]
    head += ["difference ± 95%", "ratio [95%]"]
    crowd = sum(len(ranking.places) for ranking in rankings) > _ROWS
    for plant, row, places in rankings:
        rows = []
        for rank, place in enumerate(places, 1):
            label = place.case.marked(place.case.point.label)
            cells = label, str(rank) * place.ranked, _mean(place.case.mean_of(key), row)
            rows.append([*cells, *_standing(place, row, key)])
        title = f"{plant}, " * bool(places[0].case.point.title) + f"T = {result.horizons[row]:,}"
        parts.append(folded(title, table(head, rows), crowd))
    return parts


def _details(result: Datasets, case: CaseSummary) -> str:
    exact = {"floor": case.exact["floor"], "predicting 0": case.exact["zero_regret"]}
    exact = {name: values for name, values in exact.items() if np.isfinite(values).any()}
    laws, rows = [], []
    overall = (
        law | {"formula": f"{law['formula']}, all horizons"} for law in case.fit["overall"].values()
    )
    for law in (*map(case.fit["fits"].get, LAWS), *overall):
        if (law.get("k") or 0) < 0:  # which only stands for a slower law
            continue
        powers = (f"{key} = {_power(law, key)}" for key in "ak" if law.get(key) is not None)
        laws.append([law["formula"], _power(law, "c"), next(powers, ""), number(law["misfit"])])
    for k, horizon in enumerate(result.horizons):
        counts = (f"{count:,}" for count in (horizon, *(n[k] for n in case.counts.values())))
        figures = [case.queries[k], case.projections[k], case.used["lags"][k] or None]
        figures += [values[k] for values in exact.values()]
        rows.append([*counts, _mean(case.regret, k), _mean(case.excess, k), *map(number, figures)])
    head = ["T", *case.counts, "regret", "excess", "queries", "projections", "lags"]
    body = table(["law", "c [95%]", "power [95%]", "misfit"], laws)
    body += f"<br>{table([*head, *exact], rows)}<br>"
    return folded(case.name, body, len(result.cases) > 4)


def picture(name: str, title: str, caption: str, png: bytes) -> str:
    data = base64.b64encode(png).decode()
    return (
        f'<h2>{title}</h2><figure><img alt="{title}" '
        f'src="data:image/png;base64,{data}"><figcaption>{escape(caption)} '
        f"Files: {name}.png, {name}.pdf.</figcaption></figure>"
    )


def render(
    result: Datasets,
    cases: list[CaseSummary],
    rankings: list[Ranking],
    pictures: list[str],
    decibels: bool,
) -> str:
    name = escape(result.path.name)
    details = "\n".join(_details(result, case) for case in cases)
    parts = [
        '<!doctype html><html lang="en"><head><meta charset="utf-8">',
        '<meta name="generator" content="fastkf">',
        '<meta name="viewport" content="width=device-width, initial-scale=1">',
        f"<title>{name}: fastkf report</title><style>{_STYLE}</style></head><body><h1>{name}</h1>",
        about.opening(result),
        *(f"<p>{escape(note, quote=False)}</p>" for note in result.notes),
        *about.warnings(result, cases),
        *_losses(result, cases, decibels),
        *(ranked := _rankings(result, rankings)) * (merit(result) != "regret"),
        "<h2>Verdicts</h2>",
        _verdicts(result, cases),
        *ranked * (merit(result) == "regret"),
        *pictures,
        '<h2>Fits and figures by case</h2><p class="method">The misfit is the root mean square of '
        "log(mean regret / law) over the fitted horizons. Queries and projections are means. The "
        "floor is the excess that no filter with the case's lags escapes, or a truncated filter's "
        "own. It and the regret of "
        "predicting 0 come from theory, and are left out where the result lacks them.</p>",
        folded(f"{len(cases):,} cases", details, True) if len(cases) > 12 else details,
        "<h2>The sweep</h2>",
        about.settings(result),
        "</body></html>\n",
    ]
    return "\n".join(parts)
