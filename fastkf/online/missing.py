"""Stand-ins for the missing outputs of a state estimator, from a predictor of those outputs.

Where the outputs are what is predicted, `outages` uses the filter's own prediction instead.
"""

import numpy as np

from fastkf.online.guard import Guard, guarded
from fastkf.online.learning import State
from fastkf.online.settings import FilterSettings

_TRAINING_ROWS = 2048
_LAGS, _FEATURES = 24, 200  # the most of each


class MissingOutputs:
    """It starts when one is first missing, on the rows before. Until then it costs nothing."""

    def __init__(self, settings: FilterSettings, saved: State | None = None) -> None:
        options = settings.options
        self._outputs, self._current = options.outputs * bool(options.states), options.current
        self._recent = list(saved["recent"]) if saved else [np.empty((0, self._outputs))]
        self._seen = saved["seen"].copy() if saved else np.zeros(self._outputs, bool)
        self._predictor = self._start(saved["predictor"]) if saved and saved["predictor"] else None

    def save(self) -> State:
        predictor = self._predictor and self._predictor.save()
        return {"recent": list(self._recent), "seen": self._seen.copy(), "predictor": predictor}

    def fill(self, rows: np.ndarray, learn: bool) -> np.ndarray:
        """Of outputs and inputs. An output that has never been seen stays NaN. Unless `learn`,
        there is one row, and nothing is kept.
        """
        if not (self._outputs and (learn or self._current)):
            return rows
        y, whole, predictor = rows[:, : self._outputs], 0, self._predictor
        seen = np.logical_or.accumulate(np.vstack([self._seen, ~np.isnan(y)]))
        missing, self._seen = np.isnan(y) & seen[:-1], seen[-1 if learn else 0]
        if predictor is None:
            whole = int(missing.any(axis=1).argmax()) if missing.any() else len(y)
            if learn:
                self._recent.append(y[:whole][-_TRAINING_ROWS:].copy())
            if whole < len(y) or len(self._recent) > 16:
                self._recent = [np.concatenate(self._recent)[-_TRAINING_ROWS:]]
            if whole == len(y):
                return rows
            (predictor := self._start(None)).feed(self._recent[0], self._recent[0])
            if learn:
                self._predictor, self._recent = predictor, []
        rest, rows = np.ascontiguousarray(y[whole:]), rows.copy()
        predicted = predictor.feed(rest, rest) if learn else predictor.predict(rest)
        rows[whole:, : self._outputs] = np.where(missing[whole:], predicted, rest)
        return rows

    def _start(self, saved: State | None) -> Guard:
        lags = min(max(_FEATURES // self._outputs, 1), _LAGS)
        settings = {"method": "rls", "intercept": True, "scale": True, "current": False, "seed": 0}
        return guarded(FilterSettings({"outputs": self._outputs, "lags": lags} | settings), saved)
