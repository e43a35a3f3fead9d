"""`Result.plot`: any kind of figure, on the user's axes and in the user's style."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import QuadMesh

from fastkf_analysis.figures import lettering
from fastkf_analysis.figures.kinds import KINDS, crowded
from fastkf_analysis.figures.panels import Curve, Panel, plant_panels
from fastkf_analysis.reading.datasets import Datasets, ResultError
from fastkf_analysis.summary.cases import summarise

_MAX_PANELS = 48


def plot(
    result: Datasets, kind: str, names: str | Sequence[str] | None, ax: Any, decibels: bool
) -> Any:
    if kind not in KINDS:
        raise ResultError(f"There is no kind of figure {kind!r}. Choose from {', '.join(KINDS)}.")
    if decibels and not KINDS[kind].decibels:
        raise ResultError(f"The figure {kind!r} has no decibels. They are for 'step' and 'test'.")
    cases = summarise(result, names)
    if kind == "regret" and names is None and crowded(plant_panels(result, cases)):
        kind = "grid" if KINDS["grid"].split(result, cases) else kind
    if not (found := KINDS[kind].split(result, cases)):
        raise ResultError(f"The figure {kind!r} needs {KINDS[kind].needs}.")
    targets = _new_axes(len(found)) if ax is None else list(np.ravel(ax))
    if len(targets) == 1 < len(found) and kind != "grid":
        found = [_merged(found, kind)]
    if len(targets) < len(found):
        raise ResultError(
            f"This figure has {len(found)} panels, and ax has {len(targets)}. "
            "Give as many axes, or choose fewer cases."
        )
    for axes, panel in zip(targets, found, strict=False):
        entries = KINDS[kind].drawer(decibels)(axes, result, panel.curves)
        if panel.title:
            lettering.literal(axes.title, panel.title, 45)
        if entries:
            place = _place(axes, ax is None, len(entries) * len(found))
            lettering.legend(axes, entries, fontsize="small", **place)
    return targets[0] if len(found) == 1 else np.array(targets[: len(found)])


def _place(axes: Axes, new_figure: bool, entries: int) -> dict[str, Any]:
    """For the legend: clear of a heat map's cells, and of a crowd if there is room beside it."""
    if any(isinstance(drawn, QuadMesh) for drawn in axes.collections):
        return lettering.ABOVE | {"frameon": False}
    return lettering.BESIDE if new_figure and entries > 4 else {}


def _merged(found: list[Panel], kind: str) -> Panel:
    """For a single set of axes, where names must then tell the plants apart."""
    numbers: dict[tuple[str, str], int] = {}
    curves = []
    for panel in found:
        for case, name, _ in panel.curves:
            number = numbers.setdefault((panel.title, name), len(numbers))
            name = f"{name}, {panel.title}" if kind == "queries" else case.name
            curves.append(Curve(case, name, number))
    return Panel("", curves)


def _new_axes(count: int) -> list[Axes]:
    """Through pyplot, so that a notebook shows them."""
    if count > _MAX_PANELS:
        raise ResultError(
            f"This figure has {count:,} panels, past the limit of {_MAX_PANELS}. Name fewer cases."
        )
    from matplotlib import pyplot

    figure = pyplot.figure(figsize=(7.4, 3.3 * count + 0.7), layout="constrained")
    return list(figure.subplots(count, squeeze=False).flat)
