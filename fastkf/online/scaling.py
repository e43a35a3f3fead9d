"""Find each channel's centre and size from the past alone, without disturbing what is learned.

Scales that moved under a learner would blur its fit. So a channel's scale is open to change only
for a probation that begins when it first varies, and each change replays the rows since then.
"""

import numpy as np

from fastkf.online import channels, series
from fastkf.online.learning import Learning, State
from fastkf.online.recipe import Recipe

PROBATION = 2048
"""Rows."""

CHUNK = 2**14
"""Rows between chances for Ctrl-C."""


class Scaling:
    """A recipe's learners, behind their scales. Unless it `watches`, it stops at nothing."""

    def __init__(self, recipe: Recipe, saved: State | None = None, watches: bool = True) -> None:
        self.learning, self._recipe = Learning(recipe), recipe
        self._mode = series.WATCH if recipe.options.scale and watches else series.LEARN
        self._start: State | None = None  # where the probation began
        self._until = PROBATION  # the step at which it ends
        self._rows: list[tuple[np.ndarray, np.ndarray]] = []
        if saved:
            self.learning.restore(saved["learning"])
            self._start, self._rows = saved["start"] and dict(saved["start"]), list(saved["rows"])
            if self._start:
                self._start["outputs"] = self._start["outputs"].copy()
            self._until = saved["until"]
        elif self._mode == series.WATCH:
            self._begin()

    @property
    def channels(self) -> np.ndarray:
        return self.learning.stream.channels

    def save(self) -> State:
        start = self._start and self._start | {"outputs": self._start["outputs"].copy()}
        probation = {"start": start, "until": self._until, "rows": list(self._rows)}
        return {"learning": self.learning.save(), **probation}

    def feed(self, y: np.ndarray, labels: np.ndarray, out: np.ndarray) -> int:
        """Returns the rows taken. It stops before a row in which a channel wakes, and after one
        that shows that a channel woke at its first move.
        """
        done = 0
        while done < len(y):
            rows = slice(done, done + (self._left() if self._start else CHUNK))
            taken, why = self.learning.feed(y[rows], labels[rows], out[rows], self._mode)
            done += taken
            if self._start:
                self._rows.append((y[rows][:taken].copy(), labels[rows][:taken].copy()))
            if why == series.RESCALE:
                self._rescale()
            if why == series.WAKE or (why == series.RESCALE and self.later_spreads().any()):
                break
            if self._start and not self._left():
                self.settle()
        return done

    def later_spreads(self) -> np.ndarray:
        return np.array([channels.later_spread(c) for c in channels.records(self.channels)])

    def settle(self) -> None:
        """End the probation."""
        self.channels["open"] = 0
        self._start, self._rows = None, []

    def replay_first_move(self, chosen: np.ndarray, sizes: np.ndarray) -> None:
        """With these sizes, centred where the labels began, and without the move as a label."""
        y, labels = map(np.concatenate, zip(*self._rows, strict=True))
        first, last = self.channels["first"], self.channels["last"]
        moves = np.argmax(np.abs(y - first) > 0, axis=0)
        if not self._recipe.options.states:
            labels[moves[: labels.shape[1]][chosen[: labels.shape[1]]]] = np.nan
        labelled_before = np.argmax(np.append(np.isfinite(labels).any(axis=1), True)) < moves
        self._rows = [(y, labels)]
        self._replay(chosen, 1 / sizes, np.where(labelled_before, first, last)[chosen])

    def _replay(self, chosen: np.ndarray, gains: np.ndarray, centres: np.ndarray) -> None:
        """The probation again, with new scales for the chosen channels."""
        assert self._start
        then = self._start["outputs"]
        then["gain"][chosen], then["centre"][chosen] = gains, centres * self._recipe.centred
        self.learning.restore(self._start)
        if self._rows:
            y, labels = map(np.concatenate, zip(*self._rows, strict=True))
            self._rows = [(y, labels)]
            self.learning.feed(y, labels, np.empty_like(labels), series.LEARN)

    def _left(self) -> int:
        return self._until - self.learning.step

    def _begin(self) -> None:
        """A channel that has never varied has fed the learner only zeros: any scale will do,
        unless so many were its real level that its centre must stay there.
        """
        known = self.channels
        known["open"] = known["gain"] == 0
        known["idle"] = (known["count"] == 1) & (known["rows"] >= channels.IDLE)
        self._start = self.learning.save()

    def _rescale(self) -> None:
        if self._start is None:
            self._begin()
        assert self._start
        known = self.channels
        ready = (known["open"] > 0) & (known["size"] > 0)
        if not self._start["outputs"]["gain"][ready].all():  # a channel has only now varied
            self._until = self.learning.step + PROBATION
        self._replay(ready, 1 / known["size"][ready], known["mean"][ready])
