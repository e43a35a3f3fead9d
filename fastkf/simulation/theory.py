"""What the model says of one job. Each figure has an entry for each of the setup's plants."""

import numpy as np

from fastkf.simulation.cases import Setup

_REACHED = 0.95  # of the stationary floor, below which a run has none
_HEAVY_TAILS = 4  # how much more the squares of other noise than Gaussian can stray


def figures(setup: Setup) -> dict[str, np.ndarray]:
    """Of the whole run, by the names of the result's datasets."""
    truth, unknown = setup.truth, np.full(setup.truth.count, np.nan)
    if not setup.has_theory:
        return dict.fromkeys(("floor", "zero_regret", "expected_loss"), unknown)
    return {
        "floor": np.where(reaches_floor(setup), stationary_floor(setup), np.nan),
        "zero_regret": truth.expected("zero_regret", setup.horizon),
        "expected_loss": truth.expected("comparator_loss", setup.horizon),
    }


def stationary(setup: Setup, name: str, lags: int) -> np.ndarray:
    if not lags or not setup.has_theory:
        return np.full(setup.truth.count, np.nan)
    return setup.truth.expected("stationary", name, lags)


def _stretches(setup: Setup) -> tuple[str, tuple[tuple[int, int, int], ...]]:
    """The filter whose excess is the floor, and the lags, first step and end of each epoch."""
    floor = setup.case.method.floor
    return floor or "best", tuple(
        (e.lags * bool(floor), e.begin, min(e.begin + e.length, setup.horizon))
        for e in setup.epochs
    )


def stationary_floor(setup: Setup) -> np.ndarray:
    """The excess that truncation would cause, if the plant had been running for ever."""
    name, stretches = _stretches(setup)
    floors = [stationary(setup, name, h) * (end - begin) for h, begin, end in stretches]
    return sum(floors[1:], floors[0])


def reaches_floor(setup: Setup) -> np.ndarray:
    """From its start there is at first nothing for old lags to tell, so a short run loses less."""
    if not (known := np.isfinite(limit := stationary_floor(setup))).any():
        return known
    lost = setup.lags + setup.truth.expected("warm_up")
    surely = (lost <= (1 - _REACHED) * setup.horizon) & (len(setup.epochs) == 1)
    if surely.all():
        return known
    return known & (
        surely | (setup.truth.expected("run_floor", *_stretches(setup)) >= _REACHED * limit)
    )


def loss_freedom(setup: Setup) -> float:
    """The comparator's loss in one trial scatters no more than χ² with this many degrees of
    freedom: its steps, over those for which an error lasts.
    """
    if not setup.has_theory:
        return np.nan
    truth, noise = setup.truth, setup.truth.noise
    steps = truth.expected("independent_steps", setup.horizon, truth.task == "state").min()
    line = setup.timeline  # thinned outputs keep the scatter of all their true steps
    freedom = max(steps / (1 if line.paced else line.heaviest), 1)
    return freedom if noise == "gaussian" else freedom / _HEAVY_TAILS
