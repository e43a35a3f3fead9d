"""The loss a step along a run, and the test excess against the length of training."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.lines import Line2D

from fastkf_analysis.figures import drawing
from fastkf_analysis.figures.curves import against_horizon, finished_curves, style
from fastkf_analysis.figures.lettering import Entry
from fastkf_analysis.figures.panels import Curve, entries
from fastkf_analysis.reading.datasets import Datasets, at_horizon, step_means
from fastkf_analysis.statistics.averages import Average, average
from fastkf_analysis.summary.cases import CaseSummary, grouped
from fastkf_analysis.wording import in_decibels, tex

_REFERENCE: dict[str, Any] = {"linestyle": ":", "linewidth": 1.3, "marker": ""}


def _draw(axes: Axes, x: np.ndarray, found: Average, decibels: bool, **line: Any) -> Line2D:
    mean, low, high = found.mean, *found.band()
    rows = list(map(in_decibels, (mean, low, high))) if decibels else [mean, low, high]
    return drawing.band(axes, x, rows, (low < 0) & (high > 0), **line)


def _scale(axes: Axes, name: str, decibels: bool) -> None:
    axes.set_ylabel(f"{name} (dB)" if decibels else name)
    if decibels:
        drawing.hide_vague(axes)
    else:
        drawing.fit_scale(axes)


def step(axes: Axes, result: Datasets, curves: list[Curve], decibels: bool = False) -> list[Entry]:
    """Each point is the mean between two checkpoints, and stands half way between them."""
    known = [curve.case.losses["loss"].trials for curve in curves]
    row = int(max(np.flatnonzero(np.any(known, axis=0)), default=-1))
    t, places = np.unique(result.t[row], return_index=True)
    steps = np.diff(t, prepend=0)
    x, plain = t - (steps - 1) / 2, {"marker": ""} if len(t) > 12 else {}

    def mean(case: CaseSummary, *names: str) -> Average:
        """Of the first, less any second. It has gaps where rounding hides any trial's."""
        usual = average([at_horizon(result, case.name, row, "comparator_loss").T]).mean / t[-1]
        pieces = zip(*(finished_curves(result, case, row, name) for name in names), strict=True)
        sums = ([np.pad(one[:, places], ((0, 0), (1, 0))) for one in each] for each in pieces)
        found = average((step_means(steps, usual, *each) for each in sums), result.has_intervals)
        whole = found.trials == case.losses["loss"].trials[row]
        return found._replace(mean=np.where(whole, found.mean, np.nan))

    lines = [_draw(axes, x, mean(c.case, "loss"), decibels, **style(c) | plain) for c in curves]
    plants = grouped((curve.case for curve in curves), lambda case: case.point.plant)
    for plant, cases in plants.items():  # from the best case, whose regret cancels fewest digits
        best = min(cases, key=lambda c: (-c.losses["loss"].trials[row], c.losses["loss"].mean[row]))
        found = mean(best, "loss", "regret")
        baseline = " (the last output)" if result.task == "output" else " (0)"
        label = "comparator" + baseline * (not best.point.settings["system"])
        label += f", {plant}" * (len(plants) > 1)
        look = _REFERENCE | {"marker": "_" * (len(t) == 1), "color": "black", "label": label}
        lines.append(_draw(axes, x, found, decibels, **look))
    horizon = tex(format(result.horizons[row], ","))
    axes.set_xlabel(f"step $t$ of ${horizon}$" + " (thinned)" * result.thinned)
    chosen = isinstance(result.sweep["checkpoints"], list)
    if np.mean(t < t[-1] / 10) > 0.3 and (chosen or "data" not in result.sweep):
        axes.set_xscale("log")
    else:
        axes.locator_params(axis="x", nbins=5)
    _scale(axes, "loss a step", decibels)
    return entries(axes, lines)


def test(axes: Axes, result: Datasets, curves: list[Curve], decibels: bool = False) -> list[Entry]:
    T, lines, floors = result.horizons, [], False
    for curve in curves:
        found = curve.case.losses["test_excess"]
        lines.append(_draw(axes, T, found, decibels, **style(curve)))
        floor = curve.case.exact["floor"] / T
        # With doubling it is a mean over epochs. One far below would only stretch the axis.
        if not curve.case.point.settings.get("doubling") and (floor > found.mean / 100).any():
            floors, colour = True, style(curve)["color"]
            axes.plot(T, in_decibels(floor) if decibels else floor, color=colour, **_REFERENCE)
    against_horizon(axes, result, "")
    axes.set_xlabel("length of training $T$" + " (thinned rollout)" * result.thinned)
    _scale(axes, "test excess a step", decibels)
    floor_entry = Entry(Line2D([], [], color="grey", **_REFERENCE), "floor")
    return entries(axes, lines) + [floor_entry] * floors
