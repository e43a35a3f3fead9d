"""Everything that a report says of a result, worked out one case at a time."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from fastkf_analysis import scaling
from fastkf_analysis.averages import Average, average
from fastkf_analysis.baseline import zero_regret
from fastkf_analysis.result import DIVERGED, DONE, PENDING, Result
from fastkf_analysis.wording import number


@dataclass
class Case:
    """Arrays and averages run over the horizons."""

    name: str
    counts: dict[str, np.ndarray]  # of trials: done, diverged and pending
    regret: Average
    excess: Average
    queries: np.ndarray
    projections: np.ndarray
    used: dict[str, np.ndarray]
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
    def curvature_ratio(self) -> float:
        """The largest λ_min(Γ)/α₀, if the case's defaults rest on α₀."""
        with np.errstate(all="ignore"):
            return float(np.fmax.reduce(self.exact["curvature"] / self.exact["alpha0"]))

    @property
    def misscaled(self) -> bool:
        return self.curvature_ratio > 10

    def sound(self, row: int) -> bool:
        """Its mean there can stand beside others: one that omits diverged runs would flatter it."""
        spoilt = self.counts["diverged"][row] or self.suspect[row]
        return bool(self.counts["done"][row] and not spoilt)


CURVATURE_REMEDY = 'Set alpha0 = "curvature", which does not depend on the plant\'s units.'


def summarise(result: Result, names: list[str] | None = None) -> list[Case]:
    names, settings = names or result.cases, result._design.settings
    fixed = [name for name in settings if settings[name].get("method") in ("truncated", "kalman")]
    cases: dict[str, Case] = {}
    for group in result._design.by_plant(names).values():
        zero = zero_regret(result, group)
        cases |= {name: _case(result, name, zero, fixed) for name in group}
    return [cases[name] for name in names]


def _case(result: Result, name: str, zero: np.ndarray, fixed: list[str]) -> Case:
    index, horizons = result.cases.index(name), result.horizons
    codes = {"done": DONE, "diverged": DIVERGED, "pending": PENDING}
    counts = {key: (result.status[index] == code).sum(axis=1) for key, code in codes.items()}
    stochastic = result._design.settings[name]["system"]["noise"] != "sinusoid"
    doubt = _failed_check(result, index)
    excess, late = _final_and_late(result, name, "excess")
    excess_fit = scaling.fit_runs(horizons, excess, zero, late, doubt)
    if stochastic:
        regret = result.final(name)
    else:
        regret, late = _final_and_late(result, name, "regret")
    exact = ("floor", "zero_regret", "curvature", "alpha0")
    case = Case(
        name=name,
        counts=counts,
        regret=average([regret.T]),
        excess=average([excess.T]),
        queries=average([result.final(name, "queries").T]).mean,
        projections=average([result.final(name, "projections").T]).mean,
        used={key: getattr(result, key)[index] for key in ("lags", "period", "radius")},
        suspect=result.suspect[index],
        exact={key: getattr(result, key)[index] for key in exact},
        fit=scaling.fit_runs(horizons, regret, zero, late, doubt),
        excess_fit=excess_fit,
        local_exponents=scaling.local_exponents(horizons, regret),
        parts=_decompose(result, index, regret, fixed),
    )
    notes = case.fit["notes"]
    for key, verb in {"pending": "are pending", "diverged": "diverged"}.items():
        if lost := int(counts[key].sum()):
            notes.insert(0, f"{lost:,} of {regret.size:,} runs {verb}, and are in no mean.")
    if not stochastic:
        notes.append("The noise is not stochastic, so only the regret is meaningful.")
    elif case.floor_share > 0.5:
        notes.append(
            f"The floor is {case.floor_share:.0%} of the excess at T = {horizons[case.last]:,}: "
            f"no filter with {case.used['lags'][case.last]:,} lags escapes it. Run more lags."
        )
    if case.misscaled:
        notes.append(
            f"The default step or ridge rests on α₀, which is {number(case.curvature_ratio)} "
            f"times below the curvature λ_min(Γ). {CURVATURE_REMEDY}"
        )
    return case


def _failed_check(result: Result, index: int) -> str:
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


def _final_and_late(result: Result, name: str, dataset: str) -> tuple[np.ndarray, np.ndarray]:
    """Each run's sum at T, and what it added from the checkpoint nearest T/10."""
    final, late = np.empty((2, len(result.horizons), result.trials))
    for row, t in enumerate(result.t):
        tenth = int(np.abs(t - t[-1] / 10).argmin())
        early, final[row] = result._at(name, row, dataset, (tenth, -1))
        late[row] = final[row] - early
    return final, late


def _decompose(
    result: Result, index: int, regret: np.ndarray, fixed: list[str]
) -> dict[str, Average]:
    """Learner − truncated filter − steady filter, trial by trial, on one plant and equal lags."""
    name, settings = result.cases[index], result._design.settings
    if name in fixed or not result.lags[index].any():
        return {}
    truncated = steady = None
    for other in fixed:
        if settings[other]["system"] == settings[name]["system"]:
            lags = result.lags[[index, result.cases.index(other)]]
            known = lags.all(axis=0)
            if known.any() and (lags[0] == lags[1])[known].all():
                truncated = result.final(other)
            elif settings[other].get("steady") and "model" not in settings[other]:
                steady = result.final(other)
    if truncated is None:
        return {}
    parts = {"learning": regret - truncated}
    if steady is None:
        parts["truncation_and_steady_state"] = truncated
    else:
        parts |= {"truncation": truncated - steady, "steady_state": steady}
    return {key: average([values.T]) for key, values in parts.items()}
