"""`Result.plot`: any kind of figure, on the user's axes and in the user's style."""

import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import QuadMesh

from fastkf_analysis import lettering, panels, parameters
from fastkf_analysis.lettering import Entry
from fastkf_analysis.panels import Curve, Panel
from fastkf_analysis.result import Result, ResultError
from fastkf_analysis.summary import Case, summarise

_CROWD = 12  # more plants, or cases on one, and a grid is better drawn against its keys
_MAX_PANELS = 48


class Kind(NamedTuple):
    draw: Callable[[Axes, Result, list[Curve]], list[Entry]]
    split: Callable[[Result, list[Case]], list[Panel]] = panels.by_plant
    needs: str = ""


def _several_horizons(result: Result, cases: list[Case]) -> list[Panel]:
    return panels.by_plant(result, cases) * (len(result.horizons) > 1)


def _decomposed(result: Result, cases: list[Case]) -> list[Panel]:
    titled = ((panels.with_losses(case.name, case), case) for case in cases if case.parts)
    return [Panel(title, [Curve(case, case.name, 0)]) for title, case in titled]


KINDS = {
    "regret": Kind(panels.regret),
    "envelope": Kind(panels.envelope),
    "run": Kind(panels.run),
    "run-envelope": Kind(functools.partial(panels.run, divided=True)),
    "excess": Kind(panels.excess),
    "exponent": Kind(panels.exponent, _several_horizons, "two horizons"),
    "grid": Kind(parameters.grid, parameters.grid_panels, "cases that differ in a key of the grid"),
    "queries": Kind(
        parameters.queries, parameters.query_panels, "cases that differ only in period"
    ),
    "decomposition": Kind(
        panels.decomposition, _decomposed, "a learner, and a `truncated` case with its lags"
    ),
}


def crowded(plants: list[Panel]) -> bool:
    return max(len(plants), *(len(panel.curves) for panel in plants)) > _CROWD


def plot(result: Result, kind: str, names: str | Sequence[str] | None, ax: Any) -> Any:
    if kind not in KINDS:
        raise ResultError(f"There is no kind of figure {kind!r}. Choose from {', '.join(KINDS)}.")
    cases = summarise(result, result._chosen(names))
    if kind == "regret" and names is None and crowded(panels.by_plant(result, cases)):
        kind = "grid" if parameters.grid_panels(result, cases) else kind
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
        entries = KINDS[kind].draw(axes, result, panel.curves)
        if panel.title:
            lettering.literal(axes.title, panel.title, 45)
        if entries:
            lettering.legend(
                axes,
                entries,
                fontsize="small",
                **_place(axes, ax is None, len(entries) * len(found)),
            )
    return targets[0] if len(found) == 1 else np.array(targets[: len(found)])


def _place(axes: Axes, own_figure: bool, entries: int) -> dict[str, Any]:
    """For the legend: clear of a heat map's cells, and of a crowd if there is room beside it."""
    if any(isinstance(drawn, QuadMesh) for drawn in axes.collections):
        return {
            "loc": "lower right",
            "bbox_to_anchor": (1, 1),
            "borderaxespad": 0,
            "frameon": False,
        }
    return lettering.BESIDE if own_figure and entries > 4 else {}


def _merged(found: list[Panel], kind: str) -> Panel:
    """For a single set of axes, where names must then tell the plants apart."""
    numbers: dict[tuple[str, str], int] = {}
    curves = []
    for title, own in found:
        for case, name, _ in own:
            number = numbers.setdefault((title, name), len(numbers))
            curves.append(
                Curve(case, f"{name}, {title}" if kind == "queries" else case.name, number)
            )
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
