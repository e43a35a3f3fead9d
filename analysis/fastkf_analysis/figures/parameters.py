"""Final regret against a parameter: a key of the grid, two of them, or the number of queries."""

import itertools
import json
import re
from typing import Any

import numpy as np
from matplotlib import colormaps, colors
from matplotlib.axes import Axes

from fastkf_analysis.figures import drawing, panels
from fastkf_analysis.figures.lettering import Entry, literal
from fastkf_analysis.figures.panels import Curve, Panel
from fastkf_analysis.reading.datasets import Datasets
from fastkf_analysis.statistics.averages import Average
from fastkf_analysis.summary.cases import CaseSummary, grouped
from fastkf_analysis.summary.rankings import common_row
from fastkf_analysis.wording import tex

_TICKS = 12  # labelled, at most


def grid_panels(result: Datasets, cases: list[CaseSummary]) -> list[Panel]:
    """Learners that vary one key share a panel. Two keys get a panel for each value of any more.

    A curve's name is its learner's.
    """
    found: dict[tuple[str, ...], Panel] = {}
    learners = grouped(cases, lambda case: case.point.learner)
    for number, (learner, varied) in enumerate(learners.items()):
        keys = list(_levels(varied))
        one_plant = len({case.point.plant for case in varied}) == 1
        for case in varied if keys else ():
            point = case.point
            words = [learner] * (len(keys) > 1) + [point.title] * (one_plant and bool(point.title))
            words += [f"{key}={_text(point.values.get(key))}" for key in keys[2:]]
            title = ", ".join(words)
            panel = found.setdefault((title, *keys), Panel(title, []))
            panel.curves.append(Curve(case, learner, number))
    return list(found.values())


def _levels(cases: list[CaseSummary]) -> dict[str, list[Any]]:
    """The keys that vary, most values first, with their values: in order, if they are numbers."""
    rows = [case.point.values for case in cases]
    keys = dict.fromkeys(key for row in rows for key in row)
    levels = {key: list(dict.fromkeys(row.get(key) for row in rows)) for key in keys}
    for values in levels.values():
        if all(isinstance(value, int | float) for value in values):
            values.sort()
    ordered = sorted(levels.items(), key=lambda item: -len(item[1]))
    return {key: values for key, values in ordered if len(values) > 1}


def _text(value: Any) -> str:
    if isinstance(value, float):
        return f"{value:.4g}"
    return value if isinstance(value, str) else json.dumps(value, separators=(",", ":"))


def _points(cases: list[CaseSummary], row: int) -> Average:
    return Average(*np.array([[values[row] for values in case.regret] for case in cases]).T)


def _regret_at(result: Datasets, row: int) -> str:
    return f"mean regret at $T = {tex(format(result.horizons[row], ','))}$"


def _categories(axis: Any, values: list[Any]) -> None:
    shown = range(0, len(values), -(-len(values) // _TICKS))
    words = [_text(values[k]) for k in shown]
    slanted = axis.axis_name == "x" and len(words) * max(map(len, words)) > 44
    slant = {"rotation": 45, "ha": "right", "rotation_mode": "anchor"} if slanted else {}
    axis.set_ticks(shown, words, **slant)
    for label, word in zip(labels := axis.get_ticklabels(), words, strict=True):
        literal(label, word, 24)
    axis.set_ticklabels([label.get_text() for label in labels])


def grid(axes: Axes, result: Datasets, curves: list[Curve]) -> list[Entry]:
    cases = [curve.case for curve in curves]
    learners = {curve.name: curve.number for curve in curves}
    keys = list(_levels([c.case for c in curves if c.name == curves[0].name]))
    levels, row = _levels(cases), common_row(cases)
    if len(keys) > 1:
        return _heat_map(axes, result, cases, row)
    key = keys[0] if keys else next(iter(cases[0].point.values))
    value = {case.name: case.point.values.get(key) for case in cases}
    values = levels.get(key, [value[cases[0].name]])
    numeric = all(type(v) in (int, float) and np.isfinite(v) for v in values)
    lines = []
    for k, (learner, number) in enumerate(learners.items()):
        joined = [curve.case for curve in curves if curve.name == learner]
        joined.sort(key=lambda case: values.index(value[case.name]))
        shift = 0.6 * ((k + 0.5) / len(learners) - 0.5)
        at = [value[case.name] for case in joined]
        x = np.array(at if numeric else [values.index(v) + shift for v in at], float)
        style = drawing.look(number) | {"label": panels.with_losses(learner, *joined)}
        lines.append(drawing.curve(axes, x, _points(joined, row), **style, linestyle="-" * numeric))
    if not numeric:
        _categories(axes.xaxis, values)
    elif values[0] > 0 and values[-1] > 2 * np.median(values) + 2 * values[0]:
        axes.set_xscale("log")
    elif all(isinstance(v, int) for v in values):
        axes.locator_params(axis="x", integer=True)
    literal(axes.xaxis.label, key, 40)
    axes.set_ylabel(_regret_at(result, row))
    drawing.fit_scale(axes, along=True)
    return panels.entries(axes, lines)


def _heat_map(axes: Axes, result: Datasets, cases: list[CaseSummary], row: int) -> list[Entry]:
    (across, xs), (up, ys) = _levels(cases).items()
    means, crossed = np.full((len(ys), len(xs)), np.nan), []
    for case in cases:
        values = case.point.values
        x, y = xs.index(values.get(across)), ys.index(values.get(up))
        if case.counts["diverged"][row]:
            crossed.append((x, y))
        else:
            means[y, x] = case.regret.mean[row]
    known = means[np.isfinite(means)]
    top = drawing.ceiling(np.abs(known))
    tame = known[np.abs(known) < min(top, 1e150)]
    low, high = (tame.min(), tame.max()) if tame.size else (0, 1)
    norm = colors.Normalize(low, high)
    if high > 8 * low > 0:
        norm = colors.LogNorm(low, high)
    elif tame.size and low <= 0 and high - low > 30 * (middle := np.median(np.abs(tame))) > 0:
        norm = colors.SymLogNorm(middle / 10, vmin=low, vmax=high)
    cells = axes.pcolormesh(
        *(np.arange(len(v) + 1) - 0.5 for v in (xs, ys)),
        means.clip(max=1e150),
        norm=norm,
        cmap=colormaps["viridis"].with_extremes(over="#d55e00"),
    )
    extend = "max" if tame.size < known.size else "neither"
    axes.figure.colorbar(cells, ax=axes, label=_regret_at(result, row), extend=extend)
    axes.grid(False)
    for axis, key, ticks in ((axes.xaxis, across, xs), (axes.yaxis, up, ys)):
        _categories(axis, ticks)
        literal(axis.label, key, 40)
    lines = []
    if known.size:
        y, x = divmod(int(np.nanargmin(means)), len(xs))
        lines += axes.plot([x], [y], "*", color="white", mec="black", ms=10, label="least regret")
    if crossed:
        lines += axes.plot(*np.transpose(crossed), "x", color="black", ms=4, label="runs diverged")
    return panels.entries(axes, lines)


def query_panels(result: Datasets, cases: list[CaseSummary]) -> list[Panel]:
    """Families of cases that differ in nothing but their period. A curve has its family's name."""
    families: dict[str, list[CaseSummary]] = {}
    for case in cases:
        settings = dict(case.point.settings)
        if settings.pop("period", None):
            families.setdefault(json.dumps(settings, sort_keys=True), []).append(case)
    several = [family for family in families.values() if len(family) > 1]
    first = {case.name: family[0].name for family in several for case in family}
    found = []
    for title, curves in panels.plant_panels(result, list(itertools.chain(*several))):
        names: dict[str, dict[str, None]] = {}
        for curve in curves:
            name = re.sub(r"period=[^,\]]*", "period=…", curve.name)
            names.setdefault(first[curve.case.name], {})[name] = None
        numbers = {family: k for k, family in enumerate(names)}
        pairs = ((curve.case, first[curve.case.name]) for curve in curves)
        found.append(Panel(title, [Curve(c, ", ".join(names[f]), numbers[f]) for c, f in pairs]))
    return found


def queries(axes: Axes, result: Datasets, curves: list[Curve]) -> list[Entry]:
    row, lines = common_row([curve.case for curve in curves]), []
    for name, number in dict.fromkeys((curve.name, curve.number) for curve in curves):
        joined = [curve.case for curve in curves if curve[1:] == (name, number)]
        joined.sort(key=lambda case: case.queries[row])
        x = np.array([case.queries[row] for case in joined])
        style = drawing.look(number) | {"label": panels.with_losses(name, *joined)}
        lines.append(drawing.curve(axes, x, _points(joined, row), **style))
    if any(curve.case.queries[row] == 0 for curve in curves):
        axes.set_xscale("symlog", linthresh=1)
    elif any(curve.case.queries[row] > 0 for curve in curves):
        axes.set_xscale("log")
    axes.set(xlabel="queries", ylabel=_regret_at(result, row))
    drawing.fit_scale(axes, along=True)
    return panels.entries(axes, lines)
