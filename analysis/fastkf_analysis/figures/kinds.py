"""The kinds of figure. `Result.plot` draws any of them, and `pages` chooses the report's."""

import functools
from collections.abc import Callable
from typing import NamedTuple

from fastkf_analysis.figures import curves, losses, parameters
from fastkf_analysis.figures.lettering import Entry
from fastkf_analysis.figures.panels import Curve, Panel, plant_panels, with_losses
from fastkf_analysis.reading.datasets import Datasets
from fastkf_analysis.summary.cases import CaseSummary

_CROWD = 12  # more plants, or cases on one, and a grid is better drawn against its keys


class Kind(NamedTuple):
    draw: Callable[..., list[Entry]]  # given axes, a result and curves; returns the legend
    split: Callable[[Datasets, list[CaseSummary]], list[Panel]] = (
        plant_panels  # the cases into panels
    )
    needs: str = ""  # for the error, if `split` finds none
    decibels: bool = False  # whether `draw` takes that argument

    def drawer(self, decibels: bool) -> Callable[..., list[Entry]]:
        return functools.partial(self.draw, decibels=decibels) if self.decibels else self.draw


def _several_horizons(result: Datasets, cases: list[CaseSummary]) -> list[Panel]:
    return plant_panels(result, cases) * (len(result.horizons) > 1)


def _decomposed(result: Datasets, cases: list[CaseSummary]) -> list[Panel]:
    titled = ((with_losses(case.name, case), case) for case in cases if case.parts)
    return [Panel(title, [Curve(case, case.name, 0)]) for title, case in titled]


def _with_loss(result: Datasets, cases: list[CaseSummary]) -> list[Panel]:
    known = any(case.losses["loss"].trials.any() for case in cases)
    return plant_panels(result, cases) * known


def _tested(result: Datasets, cases: list[CaseSummary]) -> list[Panel]:
    return plant_panels(result, cases) * ("test" in result.sweep)


KINDS = {
    "regret": Kind(curves.regret),
    "envelope": Kind(curves.envelope),
    "run": Kind(curves.run),
    "run-envelope": Kind(functools.partial(curves.run, divided=True)),
    "excess": Kind(curves.excess),
    "exponent": Kind(curves.exponent, _several_horizons, "two horizons"),
    "log-power": Kind(curves.log_power, _several_horizons, "two horizons"),
    "step": Kind(
        losses.step, _with_loss, "a finished trial with a loss, from release 1.2 on", True
    ),
    "test": Kind(losses.test, _tested, "a sweep with a test phase: give it test = N", True),
    "grid": Kind(parameters.grid, parameters.grid_panels, "cases that differ in a key of the grid"),
    "queries": Kind(
        parameters.queries, parameters.query_panels, "cases that differ only in period"
    ),
    "decomposition": Kind(
        curves.decomposition, _decomposed, "a learner, and a `truncated` case with its lags"
    ),
}


def crowded(plants: list[Panel]) -> bool:
    return max(len(plants), *(len(panel.curves) for panel in plants)) > _CROWD
