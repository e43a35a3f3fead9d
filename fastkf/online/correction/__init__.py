"""The step after the learner: cycles, drift, and a safeguard. Start at `Correction`, here.

For each label, the `kernel` corrects the fit by a small `regression`, weighs the outcome against
simpler rivals, and `hedges` it after a surprise or before a pulse. Now and then `cycles` looks
through the history for periods, whose regressors `seasons` makes. When the periods change, the
history is gone through again. `timing` has what holds between labels, and `memory` the arrays.
"""

import numpy as np

from fastkf.lanes import weights
from fastkf.online.correction import cycles, kernel, memory
from fastkf.online.correction.kernel import NEAR, TRIED, VALUE
from fastkf.online.correction.memory import COLUMNS, FIT, LABEL, OTHER, SOUND, WILD
from fastkf.online.learning import State
from fastkf.online.settings import FilterSettings

LONGEST = 4096
"""Rows in a cycle."""

FIRST_SEARCH = 16
"""Rows, before it first looks for cycles."""

_KEPT, _KEPT_BY_LAG = 3 * LONGEST, 32  # rows of history, at most
_YOUNG = 512  # rows. Searches come as they grow by a quarter, and then by a half
_HUGE = 2.0**300


class Correction:
    """`forecasts` are (learners, rows, labels).

    A state has two tracks. One corrects the anchored fit, which is the better, but only as long
    after a label as labels have come: it has not been tried at other times, and it may lean on
    that timing. The other corrects the fit of levels. Each has the fit of changes as its second.
    """

    def __init__(self, settings: FilterSettings, step: int, saved: State | None = None) -> None:
        self._ahead = settings.options.ahead
        stated = _KEPT if settings.method.chooses_lags() else settings.memory
        self._kept = min(_KEPT, _KEPT_BY_LAG * stated) + self._ahead
        self._reach = min(stated, _KEPT) + self._ahead - 1
        self._step = self._begin = step
        self._search = self._step + FIRST_SEARCH
        self._labels, self._fits = settings.labels, 2 if settings.options.states else 1
        self._tracks = memory.blank(count := self._labels * self._fits, self._step)
        self._made = np.zeros((count, self._ahead), memory.MADE)
        self._histories = np.zeros((count, self._kept, COLUMNS))
        if saved:
            self._begin, self._search, tracks, made, histories = saved["correction"]
            self._tracks[...], self._made[...] = tracks, made
            self._histories[:, : histories.shape[1]] = histories

    def save(self) -> State:
        arrays = self._tracks, self._made, self._histories[:, : self._step]
        return {"correction": (self._begin, self._search, *(array.copy() for array in arrays))}

    def feed(self, forecasts: np.ndarray, labels: np.ndarray, verdicts: np.ndarray) -> np.ndarray:
        rows, out = self._blank(forecasts)
        by_fit = rows.reshape(len(rows), self._fits, -1, SOUND)
        by_fit[..., LABEL], by_fit[..., WILD] = labels[:, None], verdicts[:, None]
        self._correct(rows, out)
        return self._chosen(rows, out)

    def predict(self, forecasts: np.ndarray, mode: int = kernel.PREDICT) -> np.ndarray:
        rows, out = self._blank(forecasts)
        self._run(slice(None), rows, out, self._step, mode)
        return self._chosen(rows, out)

    def shares(self, forecasts: np.ndarray) -> np.ndarray:
        """(learners, labels): in the coming prediction."""
        probes = 0 * forecasts + _HUGE * np.eye(len(forecasts))[..., None, None]
        return np.vstack([self.predict(probe, kernel.PROBE) for probe in probes]) / _HUGE

    def _blank(self, forecasts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The kernel's rows, and room for what it gives."""
        rows = np.empty((count := forecasts.shape[1], self._fits, self._labels, SOUND))
        rows[..., FIT] = forecasts[: self._fits].swapaxes(0, 1)
        rows[..., OTHER] = forecasts[-1, :, None]
        return rows.reshape(count, -1, SOUND), np.empty((count, len(self._tracks), 3))

    def _chosen(self, rows: np.ndarray, out: np.ndarray) -> np.ndarray:
        if self._fits == 1:
            return out[..., VALUE].copy()
        changes = rows[:, : self._labels, OTHER]
        first, last = out[:, : self._labels], out[:, -self._labels :]
        chosen = np.where(last[..., TRIED], last[..., VALUE], first[..., VALUE])
        return chosen + first[..., NEAR] * (changes - chosen)

    def _run(self, chosen: slice, rows: np.ndarray, out: np.ndarray, step: int, mode: int) -> int:
        arrays = self._tracks[chosen], self._histories[chosen], self._made[chosen]
        return kernel.correct(*arrays, rows, out, step, self._reach, self._fits > 1, mode)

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
            hedges, track[:] = track["hedges"][0, : memory.KINDS].copy(), memory.blank(1, first)
            track["cycles"], track["periods"][0, : len(periods)] = len(periods), periods
            track["move"] = move
            rows, out = rows[:, None, :SOUND].copy(), np.empty((len(rows), 1, 3))
            self._run(slice(label, label + 1), rows, out, first, kernel.REPLAY)
            track["hedges"][0, : memory.KINDS] = hedges  # the history lacks fill values
            deficits = track["record"][0, weights.DEFICITS :]  # their first turn was no test
            deficits[:] = np.maximum(deficits, memory.START)
            deficits[memory.CORRECTED] = 0
        track["wanted"] = 0
