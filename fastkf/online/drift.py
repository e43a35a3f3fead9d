"""Correct a soft sensor by its own recent errors, as far as that has been seen to help.

Sensors drift, so errors persist. Three running means of a label's errors, from quick to slow, are
regressed on the errors that followed them.
"""

import functools
import math
from typing import Any

import numba
import numpy as np

from fastkf.lanes.cache import compiled

_RATES = (0.03, 0.15, 0.6)
_WARM_UP = 16  # labels, whose errors say more of the learner's start than of drift
_RIDGE = 2.0
_CLIP = 3.0  # in typical errors


class Drift:
    def __init__(self, labels: int, ahead: int) -> None:
        k = len(_RATES)
        fields: list[Any] = [("count", "f8"), ("power", "f8"), ("bias", "f8"), ("means", "f8", k)]
        fields += [("weights", "f8", k), ("gain", "f8", k), ("inverse", "f8", (k, k))]
        self.labels = np.zeros(labels, fields)
        self.labels["inverse"] = np.eye(k) / _RIDGE
        self.made = np.zeros((ahead, labels, k + 1))  # a ring of predictions, each after its means

    @property
    def bias(self) -> np.ndarray:
        return self.labels["bias"]

    def correct(self, step: int, labels: np.ndarray, out: np.ndarray) -> None:
        """`out` has the predictions for `step` and on. The labels come H − 1 rows late."""
        _kernel(self.labels.dtype)(self.labels, self.made, step, labels, out)


def _correct(states: Any, made: Any, step: int, labels: Any, out: Any) -> None:
    k = len(_RATES)
    for row in range(len(out)):
        for i in range(len(states)):
            own, now, then = (
                states[i],
                made[(step + row) % len(made), i],
                made[(step + row + 1) % len(made), i],
            )
            for a in range(k):
                now[a] = own.means[a]
            now[k] = out[row, i]
            out[row, i] += own.bias
            error = labels[row, i] - then[k]
            if math.isnan(error):
                continue
            own.count += 1
            if own.count <= _WARM_UP or not own.power:
                own.power += (error * error - own.power) / 2
                continue
            error = math.copysign(min(abs(error), _CLIP * math.sqrt(own.power)), error)
            own.power += (error * error - own.power) / 10
            total, miss = own.power, error
            for a in range(k):
                own.gain[a] = 0.0
                for b in range(k):
                    own.gain[a] += own.inverse[a, b] * then[b]
                total, miss = total + own.gain[a] * then[a], miss - own.weights[a] * then[a]
            own.bias = 0.0
            for a in range(k):
                for b in range(k):
                    own.inverse[a, b] -= own.gain[a] * own.gain[b] / total
                own.weights[a] += own.gain[a] * miss / total
                # After a large error has been put right, the means must not outlive it.
                limit = _CLIP * math.sqrt(own.power)
                own.means[a] = min(
                    max(own.means[a] + _RATES[a] * (error - own.means[a]), -limit), limit
                )
                own.bias += own.weights[a] * own.means[a]


@functools.cache
def _kernel(state: np.dtype) -> Any:
    rows = numba.float64[:, ::1]
    signature = (numba.from_dtype(state)[::1], numba.float64[:, :, ::1], numba.int64, rows, rows)
    return compiled(_correct, signature, numba.njit, nogil=True)
