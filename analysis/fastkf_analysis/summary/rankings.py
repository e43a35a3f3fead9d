"""The cases on each plant in order of merit, each compared with the one above it."""

from typing import NamedTuple

import numpy as np

from fastkf_analysis.reading.datasets import Datasets, at_horizon
from fastkf_analysis.statistics.paired import Comparison, compare
from fastkf_analysis.summary.cases import CaseSummary, by_plant


class Standing(NamedTuple):
    case: CaseSummary
    behind: Comparison | None  # with the case above, if both are ranked
    worse: int  # in so many trials than the case above
    ranked: bool

    @property
    def tied(self) -> bool:
        """It cannot be told from the case above, as none can without an interval."""
        if self.behind is None:
            return False
        return not (self.behind.difference_low > 0 or self.behind.difference_high < 0)


def merit(result: Datasets) -> str:
    """The dataset that the sweep is about. With data, a learner may beat the comparator."""
    return "test_loss" if "test" in result.sweep else "loss" if "data" in result.sweep else "regret"


class Ranking(NamedTuple):
    plant: str
    row: int  # of the horizon
    places: list[Standing]


def rank(result: Datasets, cases: list[CaseSummary]) -> list[Ranking]:
    """For each plant with several cases, the least mean `merit` first."""
    found = []
    for plant, rivals in by_plant(cases).items():
        if len(rivals) > 1:
            row, ordered = in_order(result, rivals)
            places = []
            above: np.ndarray | None = None
            for case in ordered:
                runs = at_horizon(result, case.name, row, merit(result))[0]
                if above is None or not case.sound(row):
                    places.append(Standing(case, None, 0, case.sound(row)))
                else:
                    behind = compare(runs, above, result.has_intervals)
                    places.append(Standing(case, behind, int((runs > above).sum()), True))
                above = runs if case.sound(row) else None
            found.append(Ranking(plant, row, places))
    return found


def in_order(result: Datasets, cases: list[CaseSummary]) -> tuple[int, list[CaseSummary]]:
    """A horizon to compare them at, and the cases by their merit there, with the unsound last."""
    row, key = common_row(cases), merit(result)
    return row, sorted(cases, key=lambda c: c.mean_of(key).mean[row] if c.sound(row) else np.inf)


def common_row(cases: list[CaseSummary]) -> int:
    """The longest of the horizons that the most cases have reached."""
    reached = np.sum([case.counts["done"] + case.counts["diverged"] > 0 for case in cases], axis=0)
    return int(np.flatnonzero(reached == reached.max())[-1])
