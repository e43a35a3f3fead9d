"""Is regret within an envelope? A slope test, and the reasons not to believe it.

A start-up cost flattens a log-log slope, so that test alone rewards a learner for starting badly.
"""

import math
from typing import Literal, NamedTuple

import numpy as np

from fastkf_analysis.statistics.averages import average
from fastkf_analysis.statistics.bootstrap import Bootstrap
from fastkf_analysis.statistics.laws import ENVELOPES, Law, slope
from fastkf_analysis.wording import listed, number

TOLERANCE = 0.05
"""The slope of log(regret/envelope) that still counts as flat."""

_STEEPEST = 0.9  # an envelope with this slope cannot be told from T
_HALF, _AFTER_START, _NOTHING = 0.5, 0.1, 1e-9  # shares of the regret
_LONGEST = 12  # decades, in a sweep

Shape = Literal["power", "logarithm", "either"]

_CLEARLY = 1.5  # times the power's misfit
_FLAT = 0.01  # of the exponent, beyond the envelope's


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
    """By horizon. Only a result can supply the last three."""

    T: np.ndarray
    regrets: np.ndarray  # (horizon, trial)
    zero: np.ndarray  # the regret of predicting 0, or NaN
    floor: np.ndarray  # NaN where it is unknown, or a small part of the excess at the last horizon
    late: "Late | None"

    def at(self, rows: np.ndarray) -> "Evidence":
        late = self.late and Late(*(part[rows] for part in self.late))
        return Evidence(self.T[rows], self.regrets[rows], self.zero[rows], self.floor[rows], late)


class Late(NamedTuple):
    """What each run adds after about T/10."""

    added: np.ndarray  # (horizon, trial), and NaN where no checkpoint shows it
    share: np.ndarray  # of the whole, in the mean
    hidden: np.ndarray  # whether the whole is so large that its rounding hides a step's loss


class Verdict(NamedTuple):
    answer: str
    why: str = ""  # where the slope test alone would not give it


def slope_tests(T: np.ndarray, sample: Bootstrap) -> dict[str, SlopeTest]:
    slopes = {key: slope(np.log(T), sample.log_means - E.log(T)) for key, E in ENVELOPES.items()}
    return {key: SlopeTest(rows[0], *sample.interval(rows)) for key, rows in slopes.items()}


def judge(
    evidence: Evidence, tests: dict[str, SlopeTest], shapes: dict[str, Shape]
) -> tuple[dict[str, str], list[str]]:
    """Over the fitted horizons. The notes give each verdict's reason and remedy, if it has any."""
    T, late = evidence.T, evidence.late
    late_tests = late and slope_tests(T, Bootstrap(late.added))
    verdicts: dict[str, str] = {}
    reasons: dict[Verdict, list[str]] = {}
    for key, test in tests.items():
        found: Verdict | None = None
        if test.answer != "exceeds" and slope(np.log(T), ENVELOPES[key].log(T)) >= _STEEPEST:
            why = f"the envelope is so steep here that linear regret would pass. {_longer(T)}"
            found = Verdict("undecided", why)
        elif test.answer != "exceeds":
            later = late_tests[key] if late_tests else None
            found = _floor(key, evidence) or _after_start(evidence, later)
            if not found and test.answer == "undecided":
                found = Verdict("undecided", _too_noisy(test, evidence.regrets.shape[1]))
            elif not found and (doubt := _doubt(key, evidence, tests, later, shapes[key])):
                found = Verdict("undecided", doubt)
        verdicts[key] = found.answer if found else test.answer
        if found:
            reasons.setdefault(found, []).append(ENVELOPES[key].formula)
    openings = {"undecided": "Undecided for", "exceeds": "It exceeds"}
    return verdicts, [
        f"{openings[a]} {listed(names)}: {why}" for (a, why), names in reasons.items()
    ]


def _floor(key: str, evidence: Evidence) -> Verdict | None:
    """A floor is exact, so it needs no interval."""
    if (known := evidence.floor > 0).sum() < 2:
        return None
    T, floor = evidence.T[known], evidence.floor[known]
    if slope(np.log(T), np.log(floor) - ENVELOPES[key].log(T)) <= TOLERANCE:
        return None
    why = f"its exact floor grows faster, and is already {number(floor[-1])} at T = {T[-1]:,.0f}."
    return Verdict("exceeds", f"{why} Run more lags.")


def _after_start(evidence: Evidence, test: SlopeTest | None) -> Verdict | None:
    """The more of the regret that comes early, the more it is what comes later that tells."""
    if not (test and (late := evidence.late)):
        return None
    if not late.share[-1] < _AFTER_START:
        if test.answer != "exceeds" and not (test.slope > TOLERANCE and late.share[-1] < _HALF):
            return None
        verb = "outgrows" if test.answer == "exceeds" else "seems to outgrow"
        why = f"what each run adds after its first tenth {verb} the envelope."
        return Verdict("undecided", f"{why} {_longer(evidence.T)}")
    mostly = "a start-up cost is nearly all of the regret"
    if late.hidden.any():
        why = "and so large that its rounding hides what is added after it. Run a nearer start."
        return Verdict("undecided", f"{mostly}, {why}")
    if test.answer == "exceeds":
        return Verdict("exceeds", f"{mostly}, and what each run adds after it grows faster.")
    if test.answer == "undecided" and late.share[-1] > _NOTHING:
        why = "and what each run adds after it has no clear rate. Run more trials."
        return Verdict("undecided", f"{mostly}, {why}")
    return None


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


def small_power_note(exponent: float, needed: float) -> str:
    """What would tell a logarithm from a plain power, given the `deciding_horizon`."""
    text = f"These horizons cannot rule out a plain T^{exponent:z.2f}. "
    if needed <= 10.0**_LONGEST:
        return f"{text}Run more trials or more horizons: by T = {needed:,.0f} its slope would tell."
    return f"{text}Run more trials or more horizons: only a logarithm's exponent keeps falling."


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
    key: str, evidence: Evidence, tests: dict[str, SlopeTest], late: SlopeTest | None, shape: Shape
) -> str | None:
    """Why a "within" is not to be believed."""
    T, envelope, longer = evidence.T, ENVELOPES[key], _longer(evidence.T)
    if key == "log4" and tests["sqrt"].answer == "exceeds":
        return f"the regret exceeds √T, and log⁴T is the steeper only below T = 2,981. {longer}"
    if (last := average([evidence.regrets[-1:].T]).mean[0]) > (zero := evidence.zero[-1]):
        return (
            f"the regret at T = {T[-1]:,.0f} is {number(last)}, above the {number(zero)} "
            "that predicting 0 has in the mean, so a poor start could hide any rate. Run longer "
            "horizons, or settings that start better."
        )
    if len(T) > 2 and _outruns(T, evidence.regrets, envelope):
        return (
            "the regret bends upwards: what it gains between the longer horizons outruns the "
            f"envelope. {longer}"
        )
    if shape == "power":
        return (
            "a plain power of T fits the horizons clearly better than its form does with any power "
            f"of log T, and such a power outgrows it in the end. {longer}"
        )
    between = np.minimum(T / T[0], T[-1] / T) >= 1.5
    if not between.any() and not (late and late.answer == "within"):
        return (
            "with no horizon well between the two ends, a start-up cost looks like slow growth. "
            f"Run T = {max(math.sqrt(T[0] * T[-1]), T[-1] / 10):,.0f} too."
        )
    return None


def _outruns(T: np.ndarray, regrets: np.ndarray, envelope: Law) -> bool:
    """Is (R_c − R_b) − q (R_b − R_a) clearly positive, and R_c − R_b too? A constant cancels.

    A cost that falls, as that of too few lags does, would not. So a is where the regret is least.
    """
    least = average([regrets[:-2].T]).mean.argmin()
    T, regrets = T[least:], regrets[least:]
    middle = 1 + np.abs(np.log(T[1:-1] ** 2 / (T[0] * T[-1]))).argmin()
    rows = [0, middle, -1]
    E = np.diff(np.exp(envelope.log(T[rows])))
    q = E[1] / E[0] * (T[-1] / T[middle]) ** TOLERANCE
    early, late = np.diff(regrets[rows] / np.abs(regrets).max(), axis=0)
    return bool((average([np.column_stack([late - q * early, late])]).band()[0] > 0).all())


def shape(a: float, *ranges: tuple[np.ndarray, Bootstrap]) -> Shape:
    """Is regret a plain power of T, or Tᵃ·logᵏT? Over two decades only the second bends.

    `ranges` are the fitted horizons and then all of them, with their samples.
    Whole lags make a curve wobble, so a wider range that can tell has the last word.
    """
    T, sample = ranges[0]
    if not sample.interval(slope(np.log(T), sample.log_means))[0] > a + _FLAT:
        return "logarithm"
    found = (_better(a, *each) for each in reversed(ranges))
    return next((each for each in found if each != "either"), "either")


def _better(a: float, T: np.ndarray, sample: Bootstrap) -> Shape:
    if len(T) < 3:
        return "either"
    rest = sample.log_means - a * np.log(T)
    power, logarithm = (
        (rest - slope(x, rest)[:, None] * x).var(axis=1) for x in (np.log(T), np.log(np.log(T)))
    )
    low, high = sample.interval(logarithm - power)
    if low > 0 and logarithm[0] > _CLEARLY**2 * power[0]:
        return "power"
    return "logarithm" if high < 0 else "either"
