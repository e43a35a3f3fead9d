"""What the model says that a whole run will cost, from its start."""

from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np

from fastkf.model import growth, matrices, riccati
from fastkf.model.system import Loop
from fastkf.model.theory import Stationary, Timing


class Prediction(NamedTuple):
    """How the comparator predicts, for each of some plants. See `LinearProblem.forecast`."""

    readout: np.ndarray
    reach: np.ndarray
    newer: np.ndarray
    noise: np.ndarray  # the trace of V, where outputs are predicted
    covariance: np.ndarray  # the Σ at which its filter comes to rest, or NaN


class Expectations:
    """Each figure has an entry for each plant along its last axis.

    `errors` are arrays (plant, t) of the squared error that Σ_t adds to a prediction, whose last
    column goes on for ever.
    """

    def __init__(
        self, loop: Loop, timing: Timing, prediction: Prediction, errors: Sequence[np.ndarray]
    ) -> None:
        self._loop, self._prediction = loop, prediction
        self._timing, self._ahead = timing, timing.ahead
        self._growth = growth.Doublings(loop.F, growth.drive(loop))
        self._sums = [np.cumsum(each, axis=1) for each in errors]
        self._last = np.concatenate([each[:, -1] for each in errors])
        self._largest = np.concatenate([each.max(axis=1) for each in errors])
        # Each plant's own length, so that no figure depends on the plants beside it.
        moving = [each != each[:, -1:] for each in errors]
        self._lengths = [(m * np.arange(1, m.shape[1] + 1)).max(axis=1) + 1 for m in moving]

    def _errors(self, horizon: int) -> np.ndarray:
        """Their sum over a run."""
        if (steps := horizon - self._ahead + 1) <= 0:
            return 0 * self._last
        counts = [np.minimum(lengths, steps) for lengths in self._lengths]
        known = [s[np.arange(len(s)), c - 1] for s, c in zip(self._sums, counts, strict=True)]
        return np.concatenate(known) + (steps - np.concatenate(counts)) * self._last

    def _before_outputs(self, start: np.ndarray, horizon: int) -> np.ndarray:
        """What a second moment of the start adds to the first H − 1 steps, which have seen none."""
        moment = growth.remains(self._loop.F, start, min(self._ahead - 1, horizon))
        return matrices.power(self._prediction.readout, moment)

    def zero_regret(self, horizon: int) -> np.ndarray:
        """The expected regret of predicting 0, which is Σ E‖comparator‖².

        The covariance of ξ̂ is that of ξ less the filter's error. Newer inputs add their own.
        """
        loop, reach, newer = self._loop, self._prediction.reach, self._prediction.newer
        steps = max(horizon - self._ahead + 1, 0)
        spread = self._growth.after(steps).total + growth.remains(loop.F, loop.start, steps)
        regret = np.maximum(matrices.power(reach, spread) - self._errors(horizon), 0)
        regret = regret + self._before_outputs(loop.x0 @ loop.x0.mT, horizon)
        if newer.size:
            taps = newer.reshape(*newer.shape[:2], -1, loop.inputs)
            powers = (taps @ loop.U[:, None] * taps).sum(axis=(1, 3))
            ages = self._ahead - 1 - np.arange(powers.shape[1])
            regret = regret + (powers * np.maximum(horizon - ages, 0)).sum(axis=1)
        return regret

    @cached_property
    def _unseen(self) -> np.ndarray:
        """(s, plant): what the noise of s + 1 steps back adds, if its outputs come too late."""
        loop, readout, terms = self._loop, self._prediction.readout, []
        noise = loop.W + loop.G @ loop.V @ loop.G.mT
        for _ in range(self._ahead - 1):
            terms.append(matrices.power(readout, noise) + 0 * self._last)
            readout = readout @ loop.F
        return np.reshape(terms, (-1, len(self._last)))

    def unforeseen(self) -> np.ndarray:
        """What a late step's squared error has from noise that comes after the filter's ξ̂."""
        return sum(self._unseen, 0 * self._last) + self._prediction.noise

    def comparator_loss(self, horizon: int) -> np.ndarray:
        """E Σ ‖truth − comparator‖²."""
        steps = np.maximum(horizon - np.arange(1, self._ahead), 0)
        late = (steps[:, None] * self._unseen).sum(axis=0)
        late = late + self._before_outputs(self._loop.P0, horizon)
        return self._errors(horizon) + late + horizon * self._prediction.noise

    def independent_steps(self, horizon: int, of_states: bool) -> np.ndarray:
        """That loss in units of its largest step's, over the steps for which an error lasts."""
        total = self.comparator_loss(horizon)
        last, lasts = total - self.comparator_loss(horizon - 1), 2.0 * self._ahead - 1
        if self._loop.P0.any():  # and so errors may shrink
            early = np.maximum(self._largest, self._before_outputs(self._loop.P0, horizon))
            last = np.where(self._loop.P0.any(axis=(1, 2)), early + self.unforeseen(), last)
        if of_states:
            lasts += 2 * self._loop.states / np.maximum(1 - self.filter_pole(), 1e-15)
        return np.divide(total, last * lasts, out=np.zeros_like(total), where=last > 0)

    @cached_property
    def _settling(self) -> np.ndarray:
        """The steps that the filter's errors lose, in all, while they grow to their last value."""
        steps = max(sums.shape[1] for sums in self._sums)
        with np.errstate(all="ignore"):
            return np.fmax(steps - self._errors(steps + self._ahead - 1) / self._last, 0)

    @cached_property
    def _stationary(self) -> Stationary:
        _, reach, newer, _, covariance = self._prediction
        return Stationary(self._loop, np.nan_to_num(covariance), reach, newer, self._timing)

    def stationary(self, name: str, lags: int) -> np.ndarray:
        """A figure of `Stationary`, or NaN where the plant or its filter has no limit."""
        rests = np.isfinite(self._prediction.covariance[:, 0, 0]) & self._loop.stationary
        if not rests.any():
            return np.full(len(self._last), np.nan)
        return np.where(rests, self._stationary.figure(name, lags), np.nan)

    def warm_up(self) -> np.ndarray:
        """At least the steps after which a run is as good as stationary."""
        return self._settling + self._ahead + self._stationary.memory

    def run_floor(self, name: str, stretches: tuple[tuple[int, int, int], ...]) -> np.ndarray:
        """Roughly, the sum of a stationary figure as it grows, over (lags, first step, end)."""
        total, late = 0 * self._last, self._settling + self._ahead - 1
        for lags, begin, end in stretches:
            values = np.atleast_2d(self.stationary(f"growing {name}", lags))
            values = np.vstack([0 * values[:1], values, values[-1:]])
            times = np.r_[0, 2.0 ** np.arange(len(values) - 2), 2.0**70][:, None]
            low, high = (np.clip(t - lags - late, times[:-1], times[1:]) for t in (begin, end))
            middle = ((low + high) / 2 - times[:-1]) / np.diff(times, axis=0)
            total = total + ((high - low) * (values[:-1] + middle * np.diff(values, axis=0))).sum(0)
        return total

    def filter_pole(self) -> np.ndarray:
        """The largest magnitude of an eigenvalue of A − LC at rest, or 1 if it never rests."""
        loop, covariance = self._loop, self._prediction.covariance
        error = loop.F - riccati.step(loop, np.nan_to_num(covariance))[0] @ loop.H
        return np.where(np.isnan(covariance[:, 0, 0]), 1, matrices.spectral_radius(error))
