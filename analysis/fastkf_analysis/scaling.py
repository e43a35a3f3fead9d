"""How mean regret grows with the horizon: exponents, fitted laws and verdicts."""

from typing import Any, NamedTuple

import numpy as np

from fastkf_analysis.bootstrap import Bootstrap
from fastkf_analysis.wording import plain

TOLERANCE = 0.05
"""The slope of log(regret/envelope) that still counts as flat."""


class Law(NamedTuple):
    """c · T^a · logᵏT. None is a power to be fitted."""

    formula: str
    a: float | None
    k: float | None

    def log(self, horizons: np.ndarray) -> np.ndarray:
        """The logarithm of the part that is not fitted."""
        return (self.a or 0) * np.log(horizons) + (self.k or 0) * np.log(np.log(horizons))


ENVELOPES = {
    "log4": Law("log⁴T", 0, 4),
    "sqrt": Law("√T", 0.5, 0),
    "sqrt_log2": Law("√T·log²T", 0.5, 2),
}
LAWS = {
    "log4": ENVELOPES["log4"],
    "sqrt": ENVELOPES["sqrt"],
    "log_k": Law("logᵏT", 0, None),
    "sqrt_log_k": Law("√T·logᵏT", 0.5, None),
    "power": Law("Tᵃ", None, 0),
}


def fit(horizons: Any, regrets: Any) -> dict[str, Any]:
    """Fit regrets of shape (horizons, trials) over the top two decades of the horizons.

    Returns a case of summary.json: `exponent`, `exponent_interval`, `fits`, `verdicts`, and in
    `notes` the reason for anything that is None or undecided. NaN marks a missing trial.
    """
    horizons, regrets = _checked(horizons, regrets)
    usable = np.isfinite(regrets).any(axis=1) & (horizons > 1)
    chosen = usable & (horizons >= 0.0099 * horizons[usable].max(initial=0))
    chosen[np.flatnonzero(usable)[-2:]] = True
    T, notes = horizons[chosen], []
    missing = np.count_nonzero(~np.isfinite(regrets[horizons >= min(T, default=0)]))
    if missing:
        notes.append(
            f"{missing:,} runs have no value: the fits leave them out, and decide nothing."
        )
    fitted, regrets = T.astype(np.int64), regrets[chosen]
    if len(T) < 2:  # every figure then comes out as NaN
        fitted, T, regrets = fitted[:0], np.array([2.0, 3.0]), np.full((2, 1), np.nan)
    sample = Bootstrap(regrets)
    fits = {name: _fit_law(law, T, sample) for name, law in LAWS.items()}
    exponent, interval = fits["power"]["a"], fits["power"]["a_interval"]
    notes += _doubts(fitted, regrets, sample, interval)

    slopes, verdicts = {}, {}
    for name, envelope in ENVELOPES.items():
        slope = _line(np.log(T), sample.log_means - envelope.log(T))[1]
        low, high = ends = sample.interval(slope)
        slopes[name] = {"slope": slope[0], "interval": ends}
        verdict = "within" if high < TOLERANCE else "exceeds" if low > TOLERANCE else "undecided"
        verdicts[name] = "undecided" if missing else verdict
    return plain(
        {
            "exponent": exponent,
            "exponent_interval": interval,
            "fitted_horizons": fitted,
            "fits": fits,
            "verdicts": verdicts,
            "envelope_slopes": slopes,
            "notes": notes,
        }
    )


def local_exponents(horizons: np.ndarray, regrets: np.ndarray) -> np.ndarray:
    """Between neighbouring horizons, as rows of: the slope, and the two ends of its interval."""
    sample = Bootstrap(regrets)
    slopes = np.diff(sample.log_means, axis=1) / np.diff(np.log(horizons))
    rows = [[s[0], *sample.interval(s, slice(k, k + 2))] for k, s in enumerate(slopes.T)]
    return np.reshape(rows, (-1, 3))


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


def _doubts(T: np.ndarray, regrets: np.ndarray, sample: Bootstrap, interval: Any) -> list[str]:
    if len(T) < 2:
        return ["A rate needs at least two horizons above 1 with finished trials."]
    if (bad := np.isnan(sample.log_means[0])).any():
        return [
            f"The mean is not positive at T = {T[bad][-1]:,.0f}, so it has no logarithm to fit."
        ]
    if np.isfinite(regrets).sum(axis=1).min() < 2:
        return ["An interval needs at least two trials."]
    if np.isnan(interval).any():
        return ["The mean is too near zero, beside its scatter, for an interval. Run more trials."]
    share = 1 / np.nansum(np.abs(regrets[-1]) / np.nanmax(np.abs(regrets[-1])))
    if regrets.shape[1] >= 10 and share > 0.5:
        return [f"One trial is {share:.0%} of the last mean: the intervals may be too narrow."]
    return []


def _line(x: np.ndarray, y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The least-squares intercept and slope of each row of y."""
    centred = x - x.mean()
    slope = y @ centred / (centred @ centred)
    return y.mean(axis=1) - slope * x.mean(), slope


def _fit_law(law: Law, T: np.ndarray, sample: Bootstrap) -> dict[str, Any]:
    """Least squares on log mean regret. The misfit is the root mean square of what remains."""
    rest, found = sample.log_means - law.log(T), {}
    if law.a is None or law.k is None:
        name, x = ("a", np.log(T)) if law.a is None else ("k", np.log(np.log(T)))
        power = _line(x, rest)[1]
        found = {name: power[0], f"{name}_interval": sample.interval(power)}
        rest = rest - power[:, None] * x
    log_c = rest.mean(axis=1)
    with np.errstate(over="ignore"):
        constant = {"c": np.exp(log_c[0]), "c_interval": np.exp(sample.interval(log_c))}
    return {"formula": f"c·{law.formula}", **constant, **found, "misfit": rest[0].std()}
