"""The step after the learner: cycles, drift, and a safeguard. Start at `Corrected`, here.

For each label, the `kernel` corrects the fit by a small `regression`, weighs the outcome against
simpler rivals, and `hedges` it after a surprise or before a pulse. Now and then `cycles` looks
through the history for periods, whose regressors `seasons` makes. When the periods change, the
history is gone through again. `memory` has the arrays.
"""

import numpy as np

from fastkf.lanes import weights
from fastkf.online.correction import cycles, kernel, memory
from fastkf.online.correction.memory import COLUMNS, FIT, LABEL, SOUND, WILD
from fastkf.online.guard.wild_values import WildValues
from fastkf.online.learning import CHUNK, State
from fastkf.online.settings import FilterSettings

LONGEST = 4096
"""Rows in a cycle."""

FIRST_SEARCH = 16
"""Rows, before it first looks for cycles."""

_KEPT, _KEPT_BY_LAG = 3 * LONGEST, 32  # rows of history, at most
_YOUNG = 512  # rows. Searches come as they grow by a quarter, and then by a half
_HUGE = 2.0**300


class Corrected:
    def __init__(self, settings: FilterSettings, saved: State | None = None) -> None:
        self._guard, self._ahead = WildValues(settings, saved), settings.options.ahead
        stated = _KEPT if settings.method.chooses_lags() else settings.memory
        self._kept = min(_KEPT, _KEPT_BY_LAG * stated) + self._ahead
        self._reach = min(stated, _KEPT) + self._ahead - 1
        self._step = self._begin = self._guard.step
        self._search = self._step + FIRST_SEARCH
        self._tracks = memory.blank(settings.labels, self._step)
        self._made = np.zeros((settings.labels, self._ahead), memory.MADE)
        self._histories = np.zeros((settings.labels, self._kept, COLUMNS))
        if saved:
            self._begin, self._search, tracks, made, histories = saved["correction"]
            self._tracks[...], self._made[...] = tracks, made
            self._histories[:, : histories.shape[1]] = histories

    def save(self) -> State:
        arrays = self._tracks, self._made, self._histories[:, : self._step]
        kept = self._begin, self._search, *(array.copy() for array in arrays)
        return self._guard.save() | {"correction": kept}

    def predict(self, y: np.ndarray) -> np.ndarray:
        return self._predict(self._guard.predict(y))

    def feed(self, y: np.ndarray, labels: np.ndarray) -> np.ndarray:
        out = np.empty(labels.shape)
        for first in range(0, len(y), CHUNK):
            span = slice(first, first + CHUNK)
            rows = np.empty((*labels[span].shape, SOUND))
            rows[..., LABEL] = labels[span]
            rows[..., FIT:], rows[..., WILD] = self._guard.feed(y[span], labels[span])
            self._correct(rows, out[span])
        return out

    def affine(self) -> tuple[np.ndarray, np.ndarray]:
        """The learners' taps, by their shares in the prediction. The rest is in the offset."""
        taps, offsets, forecasts = self._guard.affine()
        probes = [np.broadcast_to(unit, forecasts.shape) for unit in _HUGE * np.eye(2)]
        shares = np.stack([self._predict(probe)[0] / _HUGE for probe in probes], axis=-1)
        offset = self._predict(forecasts)[0] - (shares * (forecasts[0] - offsets)).sum(axis=-1)
        return (shares[:, None] * taps).sum(axis=-1), offset

    def _predict(self, forecasts: np.ndarray) -> np.ndarray:
        rows, out = np.empty((*forecasts.shape[:2], SOUND)), np.empty(forecasts.shape[:2])
        rows[..., FIT:] = forecasts
        self._run(slice(None), rows, out, self._step, kernel.PREDICT)
        return out

    def _run(self, chosen: slice, rows: np.ndarray, out: np.ndarray, step: int, mode: int) -> int:
        arrays = self._tracks[chosen], self._histories[chosen], self._made[chosen]
        return kernel.correct(*arrays, rows, out, step, self._reach, mode)

    def _correct(self, rows: np.ndarray, out: np.ndarray) -> None:
        while len(rows):
            room = self._search - self._step
            taken = self._run(slice(None), rows[:room], out, self._step, kernel.LEARN)
            rows, out, self._step = rows[taken:], out[taken:], self._step + taken
            if taken == room:
                age = self._step - self._begin
                self._search += min(age // (4 if age < _YOUNG else 2), _KEPT)
                self._tracks["wanted"] = 1
            for label in self._tracks["wanted"].nonzero()[0]:
                self._find_cycles(int(label))

    def _find_cycles(self, label: int) -> None:
        first, delay = max(self._step - self._kept, self._begin), self._ahead - 1
        rows = self._histories[label].take(np.arange(first, self._step), axis=0, mode="wrap")
        labels, track = rows[delay:, LABEL], self._tracks[label : label + 1]
        errors = labels - rows[: len(labels), FIT]
        periods, move = cycles.find(labels, errors, self._ahead + 2, min(self._reach, LONGEST))
        if periods and set(periods) != set(track["periods"][0, : track["cycles"][0]]):
            track[:] = memory.blank(1, first)
            track["cycles"], track["periods"][0, : len(periods)] = len(periods), periods
            track["move"] = move
            rows, out = rows[:, None, :SOUND].copy(), np.empty((len(rows), 1))
            self._run(slice(label, label + 1), rows, out, first, kernel.REPLAY)
            track["record"][:, weights.DEFICITS :] = memory.START  # their first turn was no test
        track["wanted"] = 0
