"""Laws of the form c·Tᵃ·logᵏT, and their least-squares fit to log mean regret."""

from typing import Any, NamedTuple

import numpy as np

from fastkf_analysis.statistics.bootstrap import Bootstrap


class Law(NamedTuple):
    """None is a power to be fitted."""

    formula: str
    a: float | None
    k: float | None

    def log(self, horizons: np.ndarray) -> np.ndarray:
        """The logarithm of the part that is not fitted."""
        return (self.a or 0) * np.log(horizons) + (self.k or 0) * np.log(np.log(horizons))

    def fit(self, T: np.ndarray, sample: Bootstrap) -> dict[str, Any]:
        """The misfit is the root mean square of what remains."""
        rest, found = sample.log_means - self.log(T), {}
        if self.a is None or self.k is None:
            name, x = ("a", np.log(T)) if self.a is None else ("k", np.log(np.log(T)))
            power = slope(x, rest)
            found = {name: power[0], f"{name}_interval": sample.interval(power)}
            rest = rest - power[:, None] * x
        log_c = rest.mean(axis=1)
        with np.errstate(over="ignore"):
            constant = {"c": np.exp(log_c[0]), "c_interval": np.exp(sample.interval(log_c))}
        return {"formula": f"c·{self.formula}", **constant, **found, "misfit": rest[0].std()}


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


def slope(x: np.ndarray, y: np.ndarray) -> np.ndarray:
    """Of the least-squares line through each row of y."""
    centred = x - x.mean()
    return y @ centred / (centred @ centred)
