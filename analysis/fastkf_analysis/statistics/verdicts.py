"""Is regret within an envelope? A slope test, and the reasons not to believe it.

A start-up cost flattens a log-log slope, so that test alone rewards a learner for starting badly.
"""

import math
from typing import NamedTuple

import numpy as np

from fastkf_analysis.statistics.averages import average
from fastkf_analysis.statistics.bootstrap import Bootstrap
from fastkf_analysis.statistics.laws import ENVELOPES, Law, slope
from fastkf_analysis.wording import listed, number

TOLERANCE = 0.05
"""The slope of log(regret/envelope) that still counts as flat."""

_STEEPEST = 0.9  # an envelope with this slope cannot be told from T
_LONGEST = 12  # decades, in a sweep


class SlopeTest(NamedTuple):
    slope: float  # of log(mean/envelope) against log T
    low: float
    high: float

    @property
    def answer(self) -> str:
        if self.high < TOLERANCE:
            return "within"
        return "exceeds" if self.low > TOLERANCE else "undecided"


class Evidence(NamedTuple):
    """Over the fitted horizons. Only a result can supply the last two."""

    T: np.ndarray
    regrets: np.ndarray  # (horizon, trial)
    zero: float  # the regret of predicting 0 at the last horizon, or NaN
    late: np.ndarray | None  # (horizon, trial): what each run adds after about T/10


def slope_tests(T: np.ndarray, sample: Bootstrap) -> dict[str, SlopeTest]:
    slopes = {key: slope(np.log(T), sample.log_means - E.log(T)) for key, E in ENVELOPES.items()}
    return {key: SlopeTest(rows[0], *sample.interval(rows)) for key, rows in slopes.items()}


def judge(evidence: Evidence, tests: dict[str, SlopeTest]) -> tuple[dict[str, str], list[str]]:
    """The verdicts, and notes that give each undecided one its reason and its remedy."""
    T = evidence.T
    late = None if evidence.late is None else slope_tests(T, Bootstrap(evidence.late))
    verdicts: dict[str, str] = {}
    doubted: dict[str, list[str]] = {}
    for key, test in tests.items():
        reason = None
        if test.answer != "exceeds" and slope(np.log(T), ENVELOPES[key].log(T)) >= _STEEPEST:
            reason = f"the envelope is so steep here that linear regret would pass. {_longer(T)}"
        elif test.answer == "undecided":
            reason = _too_noisy(test, evidence.regrets.shape[1])
        elif test.answer == "within":
            reason = _doubt(key, evidence, tests, late[key] if late else None)
        verdicts[key] = "undecided" if reason else test.answer
        if reason:
            doubted.setdefault(reason, []).append(ENVELOPES[key].formula)
    return verdicts, [f"Undecided for {listed(names)}: {why}" for why, names in doubted.items()]


def _steepest(T: np.ndarray, key: str) -> float:
    """Beyond this, a plain power of T exceeds the envelope over these horizons."""
    return float(slope(np.log(T), ENVELOPES[key].log(T))) + TOLERANCE


def passing_power(T: np.ndarray) -> float:
    """The largest a, in hundredths, for which a plain Tᵃ is within log⁴T over these horizons."""
    most = min(_steepest(T, "log4"), _steepest(T, "sqrt"))
    for power in np.arange(math.ceil(100 * most) - 1, 0, -1) / 100:
        regrets = np.tile(T[:, None] ** power, 2)
        if len(T) < 3 or not _outruns(T, regrets, ENVELOPES["log4"]):
            return float(power)
    return 0.0


def deciding_horizon(T: np.ndarray, exponent: float) -> float:
    """The power of 10 at which a plain T^exponent would exceed log⁴T, or inf if there is none."""
    for decades in range(math.floor(math.log10(T[-1])) + 1, 100):
        if _steepest(10.0 ** np.arange(decades - 2, decades + 1), "log4") < exponent:
            return 10.0**decades
    return math.inf


def small_power_note(T: np.ndarray, exponent: float, admitted: float, needed: float) -> str:
    """What "within log⁴T" leaves open, given its `passing_power` and `deciding_horizon`."""
    reach = 10.0**_LONGEST
    text = (
        f"Over T = {T[0]:,.0f} to {T[-1]:,.0f}, a plain T^{admitted:.2f} is within log⁴T "
        f"too. A plain T^{exponent:z.2f}, which has this case's exponent, would "
    )
    if needed <= reach:
        return f"{text}exceed it with horizons up to {needed:,.0f}: run those to decide."
    if needed < math.inf:
        text += f"not exceed it until T = {needed:.0e}."
    else:
        text += f"never exceed it, as a slope of up to {TOLERANCE} counts as flat."
    further = f", with horizons up to {reach:.0e}" * bool(T[-1] < reach)
    return f"{text} Only a logarithm's local exponent keeps falling: see that figure{further}."


def _longer(T: np.ndarray) -> str:
    top = max(10**5, 10 ** math.ceil(math.log10(T[-1]) + 0.99))
    return f"Run horizons {top // 100:,}, {top // 10:,} and {top:,}."


def _too_noisy(test: SlopeTest, trials: int) -> str:
    # Enough to shrink the interval to two thirds of the estimate's distance from the tolerance.
    factor = (0.75 * (test.high - test.low) / max(abs(test.slope - TOLERANCE), 1e-9)) ** 2
    remedy = "Run more trials and longer horizons."
    if factor < 100:
        remedy = f"Run about {float(f'{max(factor, 2) * trials:.2g}'):,.0f} trials."
    return (
        f"the slope of log(regret/envelope) is between {test.low:z.3f} and {test.high:z.3f}, "
        f"on both sides of {TOLERANCE}. {remedy}"
    )


def _doubt(
    key: str, evidence: Evidence, tests: dict[str, SlopeTest], late: SlopeTest | None
) -> str | None:
    """Why a "within" is not to be believed."""
    T, envelope, longer = evidence.T, ENVELOPES[key], _longer(evidence.T)
    if key == "log4" and tests["sqrt"].answer == "exceeds":
        return f"the regret exceeds √T, and log⁴T is the steeper only below T = 2,981. {longer}"
    if (last := average([evidence.regrets[-1:].T]).mean[0]) > evidence.zero:
        return (
            f"the regret at T = {T[-1]:,.0f} is {number(last)}, above the {number(evidence.zero)} "
            "of predicting 0, so its start-up cost could hide any rate. Run settings that start "
            "better (a smaller step or radius), or horizons at which it beats predicting 0."
        )
    if len(T) > 2 and _outruns(T, evidence.regrets, envelope):
        return (
            "a start-up cost flattens the slope, and what the regret gains between horizons "
            f"outruns the envelope. {longer}"
        )
    if late and late.answer == "exceeds":
        return (
            "a start-up cost flattens the slope, and what each run loses after its first tenth "
            f"exceeds the envelope. {longer}"
        )
    between = np.minimum(T / T[0], T[-1] / T) >= 1.5
    if not between.any() and not (late and late.answer == "within"):
        return (
            "with no horizon well between the two ends, a start-up cost looks like slow growth. "
            f"Run T = {max(math.sqrt(T[0] * T[-1]), T[-1] / 10):,.0f} too."
        )
    return None


def _outruns(T: np.ndarray, regrets: np.ndarray, envelope: Law) -> bool:
    """Is (R_c − R_b) − q (R_b − R_a) clearly positive, and R_c − R_b too? A constant cancels."""
    middle = 1 + np.abs(np.log(T[1:-1] ** 2 / (T[0] * T[-1]))).argmin()
    rows = [0, middle, -1]
    E = np.diff(np.exp(envelope.log(T[rows])))
    q = E[1] / E[0] * (T[-1] / T[middle]) ** TOLERANCE
    early, late = np.diff(regrets[rows] / np.abs(regrets).max(), axis=0)
    return bool((average([np.column_stack([late - q * early, late])]).band()[0] > 0).all())
