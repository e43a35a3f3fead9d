"""What a result says of all the finished trials of a case and horizon.

Among it is the run's check of itself. The comparator's squared error has a known mean, so a sum
that is far from it shows that the plant or its filter was not simulated faithfully.
"""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from fastkf.simulation.units import BY_PLANT

_SLAB = 2**20  # runs
_SURPRISE = 25.0  # a sound sum passes a bound with probability below e⁻²⁵ (Laurent and Massart)
_SLACK, _THINNED_SLACK = 1e-6, 0.05


def totals(
    datasets: Mapping[str, Any], figures: Mapping[str, np.ndarray], finished: np.ndarray
) -> dict[str, np.ndarray]:
    """The figures, as means where trials brought their own, and `suspect`."""
    found = {name: values.copy() for name, values in figures.items()}
    found["suspect"] = np.zeros(finished.shape[:2], np.int8)
    for cells in _slabs(finished.shape):
        done, each = finished[cells], {}
        for name, dataset in BY_PLANT.items():
            each[name] = figures[name][cells][..., None]
            if dataset in datasets:
                values = datasets[dataset][cells]
                drawn = ~np.isnan(values).all(axis=2)
                mean = np.where(done, values, 0).sum(axis=2) / np.maximum(done.sum(axis=2), 1)
                found[name][cells] = np.where(drawn, mean, figures[name][cells])
                each[name] = np.where(drawn[..., None], values, each[name])
        slack = _THINNED_SLACK if "gap" in figures else _SLACK
        freedom = figures["loss_freedom"][cells]
        found["suspect"][cells] = _is_far(datasets["comparator_loss"][cells], each, freedom, slack)
    return found


def _slabs(shape: tuple[int, ...]) -> Iterator[tuple[slice, slice]]:
    cases, horizons = max(_SLAB // (shape[1] * shape[2]), 1), max(_SLAB // shape[2], 1)
    for case in range(0, shape[0], cases):
        for horizon in range(0, shape[1], horizons):
            yield slice(case, case + cases), slice(horizon, horizon + horizons)


def _is_far(
    losses: np.ndarray, each: dict[str, np.ndarray], freedom: np.ndarray, slack: float
) -> np.ndarray:
    """Trials lie along the last axis. Rounding is allowed for by the size of the predictions."""
    known = ~np.isnan(losses) & ~np.isnan(each["expected_loss"])
    loss = np.where(known, losses, 0)
    means, size = (np.where(known, each[name], 0) for name in ("expected_loss", "zero_regret"))
    with np.errstate(all="ignore"):
        loss, expected, size = loss.sum(axis=2), means.sum(axis=2), size.sum(axis=2)
        share = _SURPRISE / (freedom * np.fmax(expected / means.max(axis=2), 1))
        spread = 2 * np.sqrt(share) + slack
        high = loss > expected * (1 + spread + 2 * share) + 1e-24 * size
        return high | (loss < expected * (1 - spread) - 1e-13 * size)
