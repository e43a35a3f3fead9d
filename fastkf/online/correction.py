"""Correct a state's estimate by its own recent errors, as far as that has been seen to help.

Sensors drift, so errors persist. Three running means of a label's errors, from quick to slow, are
regressed on the errors that followed them.
"""

import math
from typing import Any

import numpy as np

from fastkf.lanes.cache import at_first_call
from fastkf.online.learning import Learning, State
from fastkf.online.settings import FilterSettings

_RATES = (0.03, 0.15, 0.6)
_WARM_UP = 16  # labels, whose errors say more of the learner's start than of drift
_RIDGE = 2.0
_CLIP = 3.0  # in typical errors
_K = len(_RATES)
_ERRORS = np.dtype(
    [(name, "f8", ()) for name in ("count", "power", "bias")]
    + [(name, "f8", (_K,)) for name in ("means", "weights", "gain")]
    + [("inverse", "f8", (_K, _K))]
)
"""Of one label. `bias` is the correction, and the last three are its recursive least squares."""


class Corrected(Learning):
    """The learner's step, and then the correction. Predicted outputs are left as they are."""

    def __init__(self, settings: FilterSettings, saved: State | None = None) -> None:
        super().__init__(settings, saved)
        self._errors = np.zeros(settings.labels, _ERRORS)
        self._errors["inverse"] = np.eye(_K) / _RIDGE
        # A ring of the predictions whose labels are still to come, each after its means.
        self._made = np.zeros((settings.options.ahead, settings.labels, _K + 1))
        if saved:
            self._errors[...], self._made[...] = saved["drift"]

    def feed(self, y: np.ndarray, labels: np.ndarray) -> np.ndarray:
        out = super().feed(y, labels)
        if self.settings.options.states:
            _correct(self._errors, self._made, self.step - len(y), labels, out)
        return out

    def predict(self, y: np.ndarray) -> np.ndarray:
        return super().predict(y) + self._errors["bias"]

    def affine(self) -> tuple[np.ndarray, np.ndarray]:
        taps, offset = super().affine()
        return taps, offset + self._errors["bias"]

    def save(self) -> State:
        return super().save() | {"drift": (self._errors.copy(), self._made.copy())}


@at_first_call()
def _correct(errors: Any, made: Any, step: int, labels: Any, out: Any) -> None:
    """`out` has the predictions for `step` and on. The labels come H − 1 rows late."""
    for row in range(len(out)):
        for i in range(len(errors)):
            past = errors[i]
            now, then = made[(step + row) % len(made), i], made[(step + row + 1) % len(made), i]
            for a in range(_K):
                now[a] = past.means[a]
            now[_K] = out[row, i]
            out[row, i] += past.bias
            error = labels[row, i] - then[_K]
            if math.isnan(error):
                continue
            past.count += 1
            if past.count <= _WARM_UP or not past.power:
                past.power += (error * error - past.power) / 2
                continue
            error = math.copysign(min(abs(error), _CLIP * math.sqrt(past.power)), error)
            past.power += (error * error - past.power) / 10
            total, miss = past.power, error
            for a in range(_K):
                past.gain[a] = 0.0
                for b in range(_K):
                    past.gain[a] += past.inverse[a, b] * then[b]
                total += past.gain[a] * then[a]
                miss -= past.weights[a] * then[a]
            past.bias = 0.0
            # After a large error has been put right, the means must not outlive it.
            limit = _CLIP * math.sqrt(past.power)
            for a in range(_K):
                for b in range(_K):
                    past.inverse[a, b] -= past.gain[a] * past.gain[b] / total
                past.weights[a] += past.gain[a] * miss / total
                mean = past.means[a] + _RATES[a] * (error - past.means[a])
                past.means[a] = min(max(mean, -limit), limit)
                past.bias += past.weights[a] * past.means[a]
