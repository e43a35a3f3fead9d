"""Everything that a report says of a result, worked out one case at a time."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from typing import Any, TypeVar

import numpy as np

from fastkf_analysis.reading import grid
from fastkf_analysis.reading.datasets import STATUSES, Datasets, ResultError, at_horizon, case_index
from fastkf_analysis.reading.grid import Point
from fastkf_analysis.statistics import scaling
from fastkf_analysis.statistics.averages import Average, average, student
from fastkf_analysis.statistics.verdicts import Evidence, Late
from fastkf_analysis.summary.baseline import zero_regret
from fastkf_analysis.wording import number

_T = TypeVar("_T")

LOSSES = ("loss", "test_loss", "test_excess")
TOLD = "told the plant"

_BINDING = 0.1  # of the excess
_ONE_SERIES = "All trials share one series, so there is no interval, and no verdict."


@dataclass
class CaseSummary:
    """Arrays and averages run over the horizons."""

    name: str
    point: Point
    counts: dict[str, np.ndarray]  # of trials: done, diverged and pending
    regret: Average
    excess: Average
    losses: dict[str, Average]  # by the names in LOSSES
    queries: np.ndarray
    projections: np.ndarray
    used: dict[str, np.ndarray]  # the lags, period and radius
    suspect: np.ndarray  # where the run failed its own check
    exact: dict[str, np.ndarray]  # from theory, and NaN where unknown
    fit: dict[str, Any]
    excess_fit: dict[str, Any]
    local_exponents: np.ndarray
    parts: dict[str, Average]  # of the regret, where the sweep has the filters that split it

    @property
    def last(self) -> int:
        """The longest horizon that has a finished trial, or else the longest."""
        return int(max(np.flatnonzero(self.regret.trials), default=len(self.queries) - 1))

    @property
    def floor_share(self) -> float:
        """Of the last mean excess. Sampling error can put that below its floor."""
        excess = self.excess.mean[self.last]
        return float(np.minimum(self.exact["floor"][self.last], excess) / excess) if excess else 0

    @property
    def headlines(self) -> dict[str, str]:
        """Its verdicts as they are shown, with any plain power that fits as well."""
        return {
            key: verdict
            + (f", or T^{self.fit['exponent']:.2f}" if key in self.fit["or_power"] else "")
            for key, verdict in self.fit["verdicts"].items()
        }

    @property
    def left_open(self) -> dict[str, float | None]:
        """By a verdict of "within log⁴T"."""
        return {key: self.fit[key] for key in ("log4_admits_power", "log4_deciding_horizon")}

    @property
    def overall_law(self) -> str | None:
        """Whichever of `log_k` and `power` fits all the horizons better."""
        misfits = {name: law["misfit"] for name, law in self.fit["overall"].items()}
        return None if None in misfits.values() else min(misfits, key=misfits.__getitem__)

    def mean_of(self, dataset: str) -> Average:
        return self.regret if dataset == "regret" else self.losses[dataset]

    def marked(self, name: str) -> str:
        """So that it is not taken for one that learns from the signals alone."""
        return f"{name} ({TOLD})" if self.point.told_plant else name

    def sound(self, row: int) -> bool:
        """Its mean there can stand beside others: one that omits diverged runs would flatter it."""
        spoilt = self.counts["diverged"][row] or self.suspect[row]
        return bool(self.counts["done"][row] and not spoilt)


def grouped(items: Iterable[_T], key: Callable[[_T], Any]) -> dict[Any, list[_T]]:
    groups: dict[Any, list[_T]] = {}
    for item in items:
        groups.setdefault(key(item), []).append(item)
    return groups


def by_plant(cases: Iterable[CaseSummary]) -> dict[str, list[CaseSummary]]:
    return grouped(cases, lambda case: case.point.plant)


def summarise(result: Datasets, names: str | Sequence[str] | None = None) -> list[CaseSummary]:
    """`names` are of cases, or of learners with all of their grid. None stands for all."""
    points = grid.points(result)
    chosen = result.cases if names is None else _chosen(result, points, names)
    fixed = {c: p for c, p in points.items() if p.settings.get("method") in ("truncated", "kalman")}
    cases: dict[str, CaseSummary] = {}
    for group in grouped(chosen, lambda name: points[name].plant).values():
        zero = zero_regret(result, points, group)
        cases |= {name: _case(result, name, points[name], zero, fixed) for name in group}
    return [cases[name] for name in chosen]


def _chosen(result: Datasets, points: dict[str, Point], names: str | Sequence[str]) -> list[str]:
    learners = grouped(points, lambda case: points[case].learner)
    chosen: list[str] = []
    for name in [names] if isinstance(names, str) else names:
        whole = name not in result.cases and name in list(learners)
        chosen += learners[name] if whole else [result.cases[case_index(result, name)]]
    if not chosen:
        raise ResultError("cases is empty. Name a case, or give None for all of them.")
    return list(dict.fromkeys(chosen))


def _case(
    result: Datasets, name: str, point: Point, zero: np.ndarray, fixed: dict[str, Point]
) -> CaseSummary:
    """`zero` is the regret of predicting 0, and `fixed` has the filters that may split its own."""
    index, horizons = result.cases.index(name), result.horizons
    codes = {key: STATUSES.index(key) for key in ("done", "diverged", "pending")}
    counts = {key: (result.status[index] == code).sum(axis=1) for key, code in codes.items()}
    stochastic = point.settings["system"].get("noise") != "sinusoid" or "data" in result.sweep
    intervals = result.has_intervals
    doubt = _failed_check(result, index) or _ONE_SERIES * (not intervals)
    excess, late = _final_and_late(result, name, "excess")
    floor = _binding_floor(result, index, excess)
    zero = np.nan * zero if point.settings["method"] == "zero" else zero
    excess_fit = scaling.fit_runs(Evidence(horizons, excess, zero, floor, late), doubt, intervals)
    if stochastic:
        regret = result.final(name)
    else:
        regret, late = _final_and_late(result, name, "regret")
    exact = ("floor", "zero_regret", "curvature", "alpha0")
    case = CaseSummary(
        name=name,
        point=point,
        counts=counts,
        regret=average([regret.T], intervals),
        excess=average([excess.T], intervals),
        losses={key: average([result.final(name, key).T], intervals) for key in LOSSES},
        queries=average([result.final(name, "queries").T]).mean,
        projections=average([result.final(name, "projections").T]).mean,
        used={key: getattr(result, key)[index] for key in ("lags", "period", "radius")},
        suspect=result.suspect[index],
        exact={key: getattr(result, key)[index] for key in exact},
        fit=scaling.fit_runs(Evidence(horizons, regret, zero, floor, late), doubt, intervals),
        excess_fit=excess_fit,
        local_exponents=scaling.local_exponents(horizons, regret, intervals),
        parts=_decompose(result, index, point, regret, fixed),
    )
    notes = case.fit["notes"]
    for key, verb in {"pending": "are pending", "diverged": "diverged"}.items():
        if lost := int(counts[key].sum()):
            notes.insert(0, f"{lost:,} of {regret.size:,} runs {verb}, and are in no mean.")
    if _gains_by_labels(result, case):
        notes.append(
            "It beats the Kalman filter, which only its labels can let it do: frequent ones give "
            "the state away. "
            + ("The test phase has none." if "test" in result.sweep else "A test phase has none.")
        )
    if "test" in result.sweep and not point.frozen:
        notes.append(
            "Its class may go on learning in the test phase, as its predict changes it and it has "
            "no freeze."
        )
    if point.told_plant:
        notes.append(f"Its class is {TOLD}, of which it may use any part.")
    if not stochastic:
        notes.append("The noise is not stochastic, so only the regret is meaningful.")
    elif case.floor_share > 0.5:
        lags = f"{case.used['lags'][case.last]:,}"
        own = point.settings["method"] == "truncated"
        why = (
            f"the filter is cut at lag {lags}" if own else f"no filter up to lag {lags} escapes it"
        )
        notes.append(
            f"The floor is {case.floor_share:.0%} of the excess at T = {horizons[case.last]:,}: "
            f"{why}. Run more lags."
        )
    return case


def _binding_floor(result: Datasets, index: int, excess: np.ndarray) -> np.ndarray:
    """By horizon, if it is over a tenth of the last excess. With fixed lags it is linear in T."""
    floor, lags, T = result.floor[index], result.lags[index], result.horizons
    mean = average([excess.T]).mean
    last = max(np.flatnonzero(np.isfinite(mean)), default=-1)
    if not floor[last] > max(_BINDING * mean[last], 1e-12 * result.expected_loss[index, last]):
        return np.nan * floor
    return np.where(np.isnan(floor) & (lags == lags[last]), floor[last] * T / T[last], floor)


def _gains_by_labels(result: Datasets, case: CaseSummary) -> bool:
    """Under Gaussian noise, nothing that sees only the outputs can beat the Kalman filter."""
    gaussian = case.point.settings["system"].get("noise") == "gaussian"
    if result.task != "state" or "data" in result.sweep or not (gaussian and case.queries[-1]):
        return False
    margin = 2 * student(case.regret.trials[-1]) * case.regret.error[-1]
    return bool(case.regret.mean[-1] + margin < -1e-6 * case.losses["loss"].mean[-1])


def _failed_check(result: Datasets, index: int) -> str:
    if not result.suspect[index].any():
        return ""
    row = int(result.suspect[index].argmax())
    loss = average([result.comparator_loss[index, row][:, None]]).mean[0]
    return (
        f"The run failed its own check, so these numbers are not to be trusted. At T = "
        f"{result.horizons[row]:,} the Kalman filter's squared error is {number(loss)}, where "
        f"theory gives {number(result.expected_loss[index, row])}. Rounding can do that where "
        "noise is nearly singular or units are wild: rescale the plant, or add a little noise."
    )


def _final_and_late(result: Datasets, name: str, dataset: str) -> tuple[np.ndarray, Late]:
    """Each run's sum at T, and what it added from the checkpoint nearest T/10."""
    final, added = np.empty((2, len(result.horizons), result.trials))
    for row, t in enumerate(result.t):
        tenth = int(np.abs(t - t[-1] / 10).argmin())
        early, final[row] = at_horizon(result, name, row, dataset, (tenth, -1))
        added[row] = final[row] - early if 0.01 * t[-1] < t[tenth] < 0.6 * t[-1] else np.nan
    whole, usual = (average([x.T]).mean for x in (final, result.final(name, "comparator_loss")))
    with np.errstate(all="ignore"):
        hidden = 2.0**-52 * whole > 1e-3 * usual / result.horizons
        return final, Late(added, abs(average([added.T]).mean / whole), hidden)


def _decompose(
    result: Datasets, index: int, point: Point, regret: np.ndarray, fixed: dict[str, Point]
) -> dict[str, Average]:
    """Learner − truncated filter − steady filter, trial by trial, on one plant and equal lags."""
    no_taps = point.settings.get("method") in ("last", "slip")
    if result.cases[index] in fixed or no_taps or not result.lags[index].any():
        return {}
    truncated = steady = None
    for other in fixed:
        if (settings := fixed[other].settings)["system"] == point.settings["system"]:
            lags = result.lags[[index, result.cases.index(other)]]
            known = lags.all(axis=0)
            if known.any() and (lags[0] == lags[1])[known].all():
                truncated = result.final(other)
            elif settings.get("steady") and "model" not in settings:
                steady = result.final(other)
    if truncated is None:
        return {}
    parts = {"learning": regret - truncated}
    if steady is None:
        parts["truncation_and_steady_state"] = truncated
    else:
        parts |= {"truncation": truncated - steady, "steady_state": steady}
    found = {key: average([values.T], result.has_intervals) for key, values in parts.items()}
    # One that beats the truncated filter, as other taps can, has no such cost of learning.
    return {} if found["learning"].band()[1][-1] < 0 else found
