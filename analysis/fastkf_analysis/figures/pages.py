"""The report's figures: which panels go on which page."""

from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

from matplotlib.axes import Axes
from matplotlib.figure import Figure

from fastkf_analysis.figures import drawing, lettering
from fastkf_analysis.figures.curves import WIDE
from fastkf_analysis.figures.kinds import KINDS, crowded
from fastkf_analysis.figures.lettering import Entry
from fastkf_analysis.figures.panels import Panel, plant_panels
from fastkf_analysis.reading.datasets import Datasets
from fastkf_analysis.statistics.averages import MEDIAN_NUMBERS
from fastkf_analysis.summary.cases import CaseSummary, grouped
from fastkf_analysis.summary.rankings import in_order, merit

_MAX_PAGES = 6  # of each figure
_CURVES = 16  # on one panel
_PANELS = 4  # plants, cases or maps on a page
_BANDS = (
    "Solid lines are means, with 95% bands; dashed lines are medians. On a logarithmic axis, a "
    "band that includes zero is left out, and its marker is hollow."
)


class Drawn(NamedTuple):
    name: str  # of its files, which report/folder.py must know as a report's
    title: str
    caption: str
    figure: Figure


def draw(result: Datasets, cases: list[CaseSummary], decibels: bool = False) -> Iterator[Drawn]:
    grids = KINDS["grid"].split(result, cases)
    shown, chosen = cases, ""  # and a remark on how they were chosen
    plants = plant_panels(result, cases)
    if grids and (crowded(plants) or len(plants) > 2 * _PANELS):
        shown, chosen = _best(result, plants)
    caption = "Bands and bars are 95% intervals of the mean; dashed lines are medians."
    yield from _pages(result, "grid", "Regret over the grid", caption, grids, _one_kind("grid"))
    plants = [
        Panel(title, curves[first : first + _CURVES])
        for title, curves in plant_panels(result, shown)
        for first in range(0, len(curves), _CURVES)
    ]
    after = "is frozen" if all(case.point.frozen for case in shown) else "gets no more labels"
    caption = (
        f"Each learner {after} after T steps, and is scored on {result.sweep.get('test', 0):,} "
        "more. Lines are means, with 95% bands. A dotted line is a floor, drawn if it is a "
        f"hundredth of the excess or more at some horizon.{chosen}"
    )
    found = plants * bool(KINDS["test"].split(result, shown))
    yield from _pages(result, "test", "Test excess", caption, found, _one_kind("test", decibels))
    caption = (
        "The squared error of one step, summed over its entries, along the longest run. Each point "
        f"is its mean between two checkpoints, with a 95% band.{chosen}"
    )
    found = plants * bool(KINDS["step"].split(result, shown))
    steps = _pages(result, "step", "Loss a step", caption, found, _one_kind("step", decibels))
    if "data" in result.sweep:  # where regret says less
        yield from steps
    regret = (
        f"{_BANDS} Against t: along one run. Against T: a separate run for each horizon, with the "
        "settings that belong to it; only these test a rate in T. Any dotted lines are the fitted "
        f"laws in the legend.{chosen}"
    )
    if result.trials * result.t.shape[1] > MEDIAN_NUMBERS:
        first = MEDIAN_NUMBERS // result.t.shape[1]
        regret += f" Medians along the run use about the first {first:,} trials."
    yield from _pages(result, "regret", "Regret", regret, plants, _regret)
    if "data" not in result.sweep:
        yield from steps
    excess = "which is never negative"
    if "data" in result.sweep:
        excess = "which with data is only the distance from the comparator, and no measure of merit"
    exponent = (
        "Left: the slope of log mean regret between neighbouring horizons, with bootstrap 95% "
        "bands (hollow markers where one is wider than 1), and gaps where a mean is not positive. "
        "Grey lines are the slopes of three laws. "
        f"Right: the excess, {excess}. {_BANDS}{chosen}"
    )
    several = plants * (len(result.horizons) > 1)
    yield from _pages(result, "exponent", "Local exponent and excess", exponent, several, _exponent)
    caption = (
        "Left: the excess. Right: the slope of log mean regret against log log T between "
        "neighbouring horizons, which is k for logᵏT and keeps rising for any power of T. Of "
        f"those two laws, the one that fits all horizons better is dotted. {_BANDS}{chosen}"
    )
    wide = result.task == "output" and result.horizons[-1] / result.horizons[0] >= WIDE
    yield from _pages(
        result, "log-power", "The power of log T", caption, plants * bool(wide), _log_power
    )
    caption = (
        "The parts sum to the regret. Learning is the learner's loss less the truncated filter's; "
        "truncation is that less the steady filter's; steady state is that less the time-varying "
        f"filter's. {_BANDS}{chosen}"
    )
    found, title = KINDS["decomposition"].split(result, shown), "Where the regret comes from"
    yield from _pages(result, "decomposition", title, caption, found, _decomposition)
    caption = f"Each line joins cases that differ only in period. {_BANDS}"
    found, title = KINDS["queries"].split(result, cases), "Regret against queries"
    yield from _pages(result, "queries", title, caption, found, _one_kind("queries"))


def _best(result: Datasets, plants: list[Panel]) -> tuple[list[CaseSummary], str]:
    """What stands for a large grid: each learner at its best, on a few plants."""
    remark = ""
    if len(plants) > _PANELS:
        remark = f" These are {_PANELS} of the {len(plants):,} plants."
        plants = [plants[k * (len(plants) - 1) // (_PANELS - 1)] for k in range(_PANELS)]
    best = []
    for panel in plants:
        learners = grouped((curve.case for curve in panel.curves), lambda case: case.point.learner)
        best += [in_order(result, grid)[1][0] for grid in learners.values()]
    if len(best) < sum(len(panel.curves) for panel in plants):
        name = merit(result).replace("_", " ")
        remark += f" Of each learner's grid, only the case of least {name} on the plant is drawn."
    return best, remark


_Layout = Callable[[Datasets, Sequence[Panel]], Figure]


def _pages(
    result: Datasets, name: str, title: str, caption: str, found: list[Panel], layout: _Layout
) -> Iterator[Drawn]:
    size = 6 if name != "decomposition" and len(found) <= 6 else _PANELS
    firsts = range(0, min(len(found), size * _MAX_PAGES), size)
    for number, first in enumerate(firsts, 1):
        left = len(found) - first - size if first == firsts[-1] else 0
        remark = f" {left:,} more are not drawn: summary.csv has them all." * (left > 0)
        if not result.has_intervals:
            remark += " All trials share one series, so there are no bands."
        figure = layout(result, found[first : first + size])
        yield Drawn(name + f"-{number}" * (number > 1), title, caption + remark, figure)


def _fill(
    axes: Axes, result: Datasets, kind: str, panel: Panel, title: str = "", decibels: bool = False
) -> list[Entry]:
    lettering.literal(axes.title, panel.title or title, 45)
    entries = KINDS[kind].drawer(decibels)(axes, result, panel.curves)
    for axis in (axes.xaxis, axes.yaxis):  # over many decades, minor ticks are slow clutter
        low, high = axis.get_view_interval()
        if axis.get_scale() == "log" and high > 100 * low:
            axis.minorticks_off()
    return entries


def _below(figure: Figure, entries: list[Entry]) -> None:
    entries = list({entry.name: entry for entry in entries}.values())
    columns = 1 if any(entry.law for entry in entries) else _columns(entries)
    lettering.legend(figure, entries, loc="outside lower center", ncols=columns)
    figure.set_figheight(figure.get_figheight() + 0.21 * (len(entries) // columns))


def _rows(result: Datasets, found: Sequence[Panel], kinds: Sequence[str]) -> Figure:
    """A row for each panel, with its legend at the end."""
    tallest = max(len({curve.name for curve in panel.curves}) for panel in found)
    height = max(2.4, 0.2 * tallest + 0.95)
    figure, cells = drawing.canvas(len(found), len(kinds), height, width=9.6)
    for row, panel in enumerate(found):
        for axes, kind in zip(cells[row * len(kinds) :], kinds, strict=False):
            entries = _fill(axes, result, kind, panel)
        lettering.legend(axes, entries, fontsize=8, **lettering.BESIDE)
    return figure


def _regret(result: Datasets, found: Sequence[Panel]) -> Figure:
    if len(found) > 1:
        return _rows(result, found, ("run", "regret"))
    figure, cells = drawing.canvas(2, 2)
    titles = ["Within the longest run"] * 2 + ["Across horizons"] * 2
    kinds = ("run", "run-envelope", "regret", "envelope")
    drawn = [_fill(cells[k], result, kinds[k], found[0], titles[k]) for k in range(4)]
    _below(figure, drawn[2])
    return figure


def _exponent(result: Datasets, found: Sequence[Panel]) -> Figure:
    return _pair(result, found, {"exponent": "Local exponent of the regret", "excess": "Excess"})


def _log_power(result: Datasets, found: Sequence[Panel]) -> Figure:
    comparator = "comparator" if "data" in result.sweep else "Kalman filter"
    titles = {"excess": f"Excess over the {comparator}", "log-power": "Local power of log T"}
    return _pair(result, found, titles)


def _pair(result: Datasets, found: Sequence[Panel], titles: dict[str, str]) -> Figure:
    """Two kinds side by side, with the legend of the second."""
    if len(found) > 1:
        return _rows(result, found, list(titles))
    figure, cells = drawing.canvas(1, 2, height=2.9)
    for axes, (kind, title) in zip(cells, titles.items(), strict=True):
        entries = _fill(axes, result, kind, found[0], title)
    _below(figure, entries)
    return figure


def _decomposition(result: Datasets, found: Sequence[Panel]) -> Figure:
    figure, cells = drawing.canvas((len(found) + 1) // 2, min(len(found), 2))
    entries = []
    for axes, panel in zip(cells, found, strict=False):
        entries += _fill(axes, result, "decomposition", panel)
    for axes in cells[len(found) :]:
        axes.remove()
    _below(figure, entries)
    return figure


def _one_kind(kind: str, decibels: bool = False) -> _Layout:
    def layout(result: Datasets, found: Sequence[Panel]) -> Figure:
        figure = Figure(figsize=(7.4, 3.5 * len(found) + 0.2), layout="constrained")
        parts = figure.subfigures(len(found), squeeze=False).flat
        for part, panel in zip(parts, found, strict=True):
            if entries := _fill(part.subplots(), result, kind, panel, decibels=decibels):
                lettering.legend(part, entries, loc="outside lower center", ncols=_columns(entries))
        return figure

    return layout


def _columns(entries: list[Entry]) -> int:
    widest = min(max(len(entry.name) for entry in entries), 42)
    return min(len(entries), 100 // (widest + 8))
