"""Find each output's centre and size from the past alone, without disturbing what is learned.

Scales that moved under a learner would blur its fit. So an output's scale is open to change only
for a probation that begins when it first varies, and each change replays the rows since then.
"""

import numpy as np

from fastkf.online import series
from fastkf.online.learning import Learning, State
from fastkf.online.recipe import Recipe

PROBATION = 2048
"""Rows."""

_CHUNK = 2**14  # rows between chances for Ctrl-C


class Scaling:
    """A recipe's learners, behind their scales. With `fill` they return y with its gaps filled."""

    def __init__(self, recipe: Recipe, saved: State | None = None, fill: bool = False) -> None:
        self.learning = Learning(recipe, fill)
        self._labels = recipe.labels
        self._mode = series.WATCH if recipe.options.scale else series.LEARN
        self._start: State | None = None  # where the probation began
        self._until = PROBATION  # the step at which it ends
        self._rows: list[tuple[np.ndarray, np.ndarray]] = []
        if saved:
            self.learning.restore(saved["learning"])
            self._start, self._rows = saved["start"], list(saved["rows"])
            self._until = saved["until"]
        elif recipe.options.scale:
            self._begin()

    def save(self) -> State:
        probation = {"start": self._start, "until": self._until, "rows": list(self._rows)}
        return {"learning": self.learning.save(), **probation}

    def predict(self, y: np.ndarray) -> np.ndarray:
        out = np.empty((1, self._labels))
        self.learning.feed(y, out, out, series.PREDICT)
        return out

    def feed(self, y: np.ndarray, labels: np.ndarray) -> np.ndarray:
        done, out = 0, np.empty((len(y), self._labels))
        while done < len(y):
            rows = slice(done, done + (self._left() if self._start else _CHUNK))
            taken, rescale = self.learning.feed(y[rows], labels[rows], out[rows], self._mode)
            if self._start:
                self._rows.append((y[rows][:taken].copy(), labels[rows][:taken].copy()))
            if rescale:
                self._rescale()
            if self._start and not self._left():
                self.learning.stream.outputs["open"] = 0
                self._start, self._rows = None, []
            done += taken
        return out

    def _left(self) -> int:
        return self._until - self.learning.step

    def _begin(self) -> None:
        """An output that has never varied has fed the learner only zeros: any scale will do."""
        outputs = self.learning.stream.outputs
        outputs["open"] = outputs["gain"] == 0
        self._start = self.learning.save()

    def _rescale(self) -> None:
        if self._start is None:
            self._begin()
        assert self._start
        stream, then = self.learning.stream, self._start["outputs"]
        ready = (stream.outputs["open"] > 0) & (stream.outputs["size"] > 0)
        if not then["gain"][ready].all():  # an output has only now varied
            self._until = self.learning.step + PROBATION
        then["gain"][ready] = 1 / stream.outputs["size"][ready]
        then["centre"][ready] = stream.outputs["mean"][ready] * stream.options[1]
        self.learning.restore(self._start)
        if self._rows:
            y, labels = map(np.concatenate, zip(*self._rows, strict=True))
            self._rows = [(y, labels)]
            self.learning.feed(y, labels, np.empty_like(labels), series.LEARN)
