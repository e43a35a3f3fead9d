"""A panel is the curves on one set of axes: which cases they are, and their legend."""

from typing import NamedTuple

from matplotlib.axes import Axes
from matplotlib.lines import Line2D

from fastkf_analysis.figures import drawing
from fastkf_analysis.figures.lettering import Entry
from fastkf_analysis.reading.datasets import Datasets
from fastkf_analysis.summary.cases import TOLD, CaseSummary, by_plant


class Curve(NamedTuple):
    case: CaseSummary
    name: str
    number: int  # of its colour


class Panel(NamedTuple):
    title: str
    curves: list[Curve]


def plant_panels(result: Datasets, cases: list[CaseSummary]) -> list[Panel]:
    """One for each plant. A learner keeps its colour from plant to plant."""
    every = list(dict.fromkeys(case.point.label for case in cases))
    panels = []
    for rivals in by_plant(cases).values():
        labels = [case.point.label for case in rivals]
        numbers = map(every.index, labels) if len(every) <= 20 else range(len(labels))
        panels.append(Panel(rivals[0].point.title, list(map(Curve, rivals, labels, numbers))))
    return panels


def with_losses(name: str, *cases: CaseSummary) -> str:
    counts = {key: sum(c.counts[key].sum() for c in cases) for key in ("diverged", "pending")}
    lost = [TOLD] * any(case.point.told_plant for case in cases)
    lost += [f"{count:,} {key}" for key, count in counts.items() if count]
    return f"{name} ({', '.join(lost)})" if lost else name


def entries(
    axes: Axes, lines: list[Line2D], laws: list[str] | None = None, vague: str = "includes 0"
) -> list[Entry]:
    """For the lines, and then for any dashed medians and hollow markers on the axes."""
    names = [str(line.get_label()) for line in lines]
    for line, name in zip(lines, names, strict=True):
        line.set_label(name.replace("$", r"\$"))  # for a legend of the user's own
    found = list(map(Entry, lines, names, laws or [""] * len(lines)))
    if any(line.get_gid() == "median" for line in axes.lines):
        found.append(Entry(Line2D([], [], color="grey", **drawing.MEDIAN), "median"))
    if any(drawn.get_gid() == drawing.HOLLOW and drawn.get_visible() for drawn in axes.collections):
        hollow = Line2D([], [], color="grey", linestyle="", marker="o", mfc="white", markersize=4)
        found.append(Entry(hollow, f"95% interval {vague}"))
    return found
