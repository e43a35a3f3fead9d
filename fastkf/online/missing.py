"""Stand-ins for the missing outputs of a state estimator, from a predictor of those outputs.

Where the outputs are what is predicted, `series` uses the filter's own prediction instead.
"""

import numpy as np

from fastkf.online.guard import Guard, guarded
from fastkf.online.learning import State
from fastkf.online.settings import FilterSettings

_TRAINING_ROWS = 2048
_LAGS, _FEATURES = 24, 200  # the most of each


class MissingOutputs:
    """It starts when one is first missing, on the rows before. Until then it costs nothing."""

    def __init__(self, outputs: int, saved: State | None = None) -> None:
        self._outputs = outputs
        self._recent = list(saved["recent"]) if saved else [np.empty((0, outputs))]
        self._predictor = self._start(saved["predictor"]) if saved and saved["predictor"] else None

    def save(self) -> State:
        predictor = self._predictor and self._predictor.save()
        return {"recent": list(self._recent), "predictor": predictor}

    def fill(self, y: np.ndarray, learn: bool) -> np.ndarray:
        """Each is kept within its output's range so far. An output that has never been seen stays
        NaN. Unless `learn`, y is one row, and nothing is kept.
        """
        whole, predictor = 0, self._predictor
        if predictor is None:
            missing = np.isnan(y).any(axis=1)
            whole = int(missing.argmax()) if missing.any() else len(y)
            if learn:
                self._recent.append(y[:whole][-_TRAINING_ROWS:].copy())
            if whole < len(y) or len(self._recent) > 16:
                self._recent = [np.concatenate(self._recent)[-_TRAINING_ROWS:]]
            if whole == len(y):
                return y
            (predictor := self._start(None)).feed(self._recent[0], self._recent[0])
            if learn:
                self._predictor, self._recent = predictor, []
        rest, known = np.ascontiguousarray(y[whole:]), predictor.channels
        low = np.fmin.accumulate(np.vstack([known["low"], rest]))[:-1]
        high = np.fmax.accumulate(np.vstack([known["high"], rest]))[:-1]
        predicted = predictor.feed(rest, rest) if learn else predictor.predict(rest)
        filled = np.where(np.isnan(rest) & (low <= high), np.clip(predicted, low, high), rest)
        return np.concatenate([y[:whole], filled])

    def _start(self, saved: State | None) -> Guard:
        lags = min(max(_FEATURES // self._outputs, 1), _LAGS)
        settings = {"method": "rls", "intercept": True, "scale": True, "current": False, "seed": 0}
        return guarded(FilterSettings({"outputs": self._outputs, "lags": lags} | settings), saved)
