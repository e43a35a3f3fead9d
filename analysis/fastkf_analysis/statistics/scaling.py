"""How mean regret grows with the horizon: exponents, fitted laws and verdicts."""

from typing import Any

import numpy as np

from fastkf_analysis.statistics.averages import average
from fastkf_analysis.statistics.bootstrap import Bootstrap
from fastkf_analysis.statistics.laws import ENVELOPES, LAWS
from fastkf_analysis.statistics.verdicts import (
    Evidence,
    Shape,
    deciding_horizon,
    judge,
    passing_power,
    shape,
    slope_tests,
    small_power_note,
)
from fastkf_analysis.wording import plain


def fit(horizons: Any, regrets: Any) -> dict[str, Any]:
    """Fit regrets of shape (horizons, trials) over the top two decades of the horizons.

    Returns a case of summary.json: `exponent`, `exponent_interval`, `fits`, `verdicts`, and in
    `notes` the reason for anything that is None or undecided. `overall` has fits over all the
    horizons. NaN marks a missing trial.
    A result's `summary()` knows more than the final regrets, so it can doubt a "within" of this.
    """
    horizons, regrets = _checked(horizons, regrets)
    unknown = np.full(len(horizons), np.nan)
    return fit_runs(Evidence(horizons, regrets, unknown, unknown, None))


def fit_runs(evidence: Evidence, doubt: str = "", intervals: bool = True) -> dict[str, Any]:
    """`fit`, for ascending horizons. A `doubt` about the numbers themselves leaves every verdict
    undecided. Without `intervals`, the trials' scatter is not taken for sampling error.
    """
    horizons, regrets = evidence.T, evidence.regrets
    usable = np.isfinite(regrets).any(axis=1) & (horizons > 1)
    whole = _whole(horizons[usable], regrets[usable], intervals)
    overall = {name: LAWS[name].fit(*whole) for name in ("log_k", "power")}
    chosen = usable & (horizons >= 0.0099 * horizons[usable].max(initial=0))
    chosen[np.flatnonzero(usable)[-2:]] = True
    T = horizons[chosen].astype(float)
    missing = np.count_nonzero(~np.isfinite(regrets[horizons >= min(T, default=0)]))
    fitted, regrets = T.astype(np.int64), regrets[chosen]
    if len(T) < 2:  # every figure then comes out as NaN
        fitted, T, regrets = fitted[:0], np.array([2.0, 3.0]), np.full((2, 1), np.nan)
    sample = Bootstrap(regrets, intervals)
    fits = {name: law.fit(T, sample) for name, law in LAWS.items()}
    exponent, interval = fits["power"]["a"], fits["power"]["a_interval"]
    tests = slope_tests(T, sample)

    verdicts = dict.fromkeys(ENVELOPES, "undecided")
    notes = [doubt] if doubt else []
    if missing:
        notes.append(
            f"{missing:,} runs have no value: the fits leave them out, and decide nothing. "
            "Finish those that are pending, or run settings that do not diverge."
        )
    notes += _obstacles(fitted, regrets, sample, interval) if intervals else []
    shapes: dict[str, Shape] = {}
    if not notes:
        shapes = {key: shape(E.a or 0, (T, sample), whole) for key, E in ENVELOPES.items()}
        verdicts, notes = judge(evidence.at(chosen)._replace(T=T), tests, shapes)
    either = [key for key in shapes if verdicts[key] == "within" and shapes[key] == "either"]
    admitted = deciding = np.nan
    if verdicts["log4"] == "within":
        admitted, deciding = passing_power(T), deciding_horizon(T, exponent)
        notes += [small_power_note(exponent, deciding)] * ("log4" in either)
    if regrets.shape[1] >= 10 and np.isfinite(interval).all():
        share = 1 / np.nansum(np.abs(regrets[-1]) / np.nanmax(np.abs(regrets[-1])))
        if share > 0.5:
            notes.append(f"One trial is {share:.0%} of the last mean: intervals may be too narrow.")
    slopes = {name: {"slope": t.slope, "interval": [t.low, t.high]} for name, t in tests.items()}
    found = {"exponent": exponent, "exponent_interval": interval, "fitted_horizons": fitted}
    found |= {"fits": fits, "verdicts": verdicts, "envelope_slopes": slopes, "notes": notes}
    found |= {"log4_admits_power": admitted, "log4_deciding_horizon": deciding}
    return plain(found | {"overall": overall, "or_power": either})


def local_exponents(
    horizons: np.ndarray, regrets: np.ndarray, intervals: bool = True
) -> np.ndarray:
    """Between neighbouring horizons, as rows of: the slope, and the two ends of its interval."""
    sample = Bootstrap(regrets, intervals)
    slopes = np.diff(sample.log_means, axis=1) / np.diff(np.log(horizons))
    rows = [[s[0], *sample.interval(s, slice(k, k + 2))] for k, s in enumerate(slopes.T)]
    return np.reshape(rows, (-1, 3))


def _whole(T: np.ndarray, regrets: np.ndarray, intervals: bool) -> tuple[np.ndarray, Bootstrap]:
    if len(T) < 2:
        T, regrets = np.array([2, 3]), np.full((2, 1), np.nan)
    return T.astype(float), Bootstrap(regrets, intervals)


def _checked(horizons: Any, regrets: Any) -> tuple[np.ndarray, np.ndarray]:
    horizons = np.atleast_1d(np.asarray(horizons, float))
    regrets = np.ma.filled(np.ma.asarray(regrets, float), np.nan)
    regrets = regrets[:, None] if regrets.ndim == 1 else regrets
    if horizons.ndim != 1 or regrets.ndim != 2 or len(regrets) != len(horizons) or not regrets.size:
        raise ValueError(
            f"horizons has shape {horizons.shape} and regrets {regrets.shape}. "
            "Give regrets as (horizons, trials)."
        )
    if not (np.isfinite(horizons) & (horizons >= 1)).all() or len(set(horizons)) < len(horizons):
        raise ValueError("horizons must be at least 1, and all different.")
    order = np.argsort(horizons)
    return horizons[order], regrets[order]


def _obstacles(T: np.ndarray, regrets: np.ndarray, sample: Bootstrap, interval: Any) -> list[str]:
    """What leaves every verdict undecided."""
    if len(T) < 2:
        return [
            "A rate needs at least two horizons above 1 with finished trials. "
            "Run three or more, over two decades."
        ]
    notes = []
    if T[-1] < 10 * T[0]:
        notes.append(
            f"The fitted horizons, {T[0]:,} to {T[-1]:,}, span less than a decade, which is too "
            f"little to show a rate. Run T = {10 * int(T[-1]):,} and {100 * int(T[-1]):,} too"
            + (f", or {T[-1] // 100:,} and {T[-1] // 10:,}." if T[-1] >= 10**5 else ".")
        )
    if average([regrets[-1:].T]).band()[1][0] <= 0:
        notes.append(
            f"At T = {T[-1]:,} it does at least as well as the comparator. So it breaks no "
            "upper bound there, but has no rate for a verdict to judge."
        )
    elif (bad := np.isnan(sample.log_means[0])).any():
        notes.append(
            f"The mean is not positive at T = {T[bad][-1]:,}, so it has no logarithm to fit. Run "
            "more trials if that is noise: a mean that stays at or below zero meets every bound."
        )
    elif np.isfinite(regrets).sum(axis=1).min() < 2:
        notes.append("An interval needs at least two trials. Run more trials.")
    elif np.isnan(interval).any():
        at = T[np.isnan(sample.log_means).sum(axis=0).argmax()]
        notes.append(
            f"At T = {at:,} the mean is too near zero, beside its scatter, for the slope to have "
            "an interval. Run more trials."
        )
    return notes
