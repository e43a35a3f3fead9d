"""Compare cases trial by trial. They share their noise, so much of it cancels."""

from typing import NamedTuple

import numpy as np

from fastkf_analysis.averages import average, student
from fastkf_analysis.result import Result
from fastkf_analysis.summary import Case


class Comparison(NamedTuple):
    """Of two means, with 95% intervals."""

    difference: float
    difference_low: float
    difference_high: float
    ratio: float
    ratio_low: float
    ratio_high: float
    trials: int  # that both cases finished


class Place(NamedTuple):
    case: Case
    behind: Comparison | None  # with the case above, if both are ranked
    worse: int  # in so many trials than the case above
    ranked: bool

    @property
    def tied(self) -> bool:
        """It cannot be told from the case above."""
        gap = self.behind
        return gap is not None and not (gap.difference_low > 0 or gap.difference_high < 0)


class Ranking(NamedTuple):
    plant: str
    row: int  # of the horizon
    places: list[Place]


def compare(a: np.ndarray, b: np.ndarray) -> Comparison:
    both = np.isfinite(a) & np.isfinite(b)
    a, b = a[both], b[both]
    half = average([(a / 2 - b / 2)[:, None]])
    with np.errstate(all="ignore"):
        difference, low, high = (float(2 * value[0]) for value in (half.mean, *half.band()))
        return Comparison(difference, low, high, *_ratio(a, b), len(a))


def _ratio(a: np.ndarray, b: np.ndarray) -> tuple[float, float, float]:
    """Fieller's interval: every r for which the mean of a − r·b may be zero."""
    if not b.any():
        return np.nan, np.nan, np.nan
    sizes = np.abs(a).max() or 1.0, np.abs(b).max()
    a, b, unit = a / sizes[0], b / sizes[1], sizes[0] / sizes[1]
    ratio = a.mean() / b.mean()
    if len(a) < 2:
        return ratio * unit, np.nan, np.nan
    (own, shared), (_, below) = np.cov(a - ratio * b, b) * student(len(a)) ** 2 / len(a)
    if (clear := b.mean() ** 2 - below) <= 0:  # the mean of b may be zero
        return ratio * unit, -np.inf, np.inf
    centre, reach = ratio - shared / clear, np.sqrt(shared**2 + clear * own) / clear
    return ratio * unit, (centre - reach) * unit, (centre + reach) * unit


def rankings(result: Result, cases: list[Case]) -> list[Ranking]:
    """For each plant with several cases, least mean regret first."""
    named = {case.name: case for case in cases}
    found = []
    for plant, names in result._design.by_plant(list(named)).items():
        if len(names) > 1:
            row, ordered = in_order([named[name] for name in names])
            places = []
            above: np.ndarray | None = None
            for case in ordered:
                own = result._at(case.name, row, "regret")[0] if case.sound(row) else None
                if own is None or above is None:
                    places.append(Place(case, None, 0, own is not None))
                else:
                    places.append(Place(case, compare(own, above), int((own > above).sum()), True))
                above = own
            found.append(Ranking(plant, row, places))
    return found


def in_order(cases: list[Case]) -> tuple[int, list[Case]]:
    """A horizon to compare them at, and the cases by their regret there, with the unsound last."""
    row = common_row(cases)
    return row, sorted(cases, key=lambda c: c.regret.mean[row] if c.sound(row) else np.inf)


def common_row(cases: list[Case]) -> int:
    """The longest of the horizons that the most cases have reached."""
    reached = np.sum([case.counts["done"] + case.counts["diverged"] > 0 for case in cases], axis=0)
    return int(np.flatnonzero(reached == reached.max())[-1])
