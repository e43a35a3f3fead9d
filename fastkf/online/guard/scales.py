"""Find each channel's centre and size from the past alone, without disturbing what is learned.

Scales that moved under a learner would blur its fit. So a channel's scale is open to change only
for a probation that begins when it first varies, and each change replays the rows since then.
"""

import numpy as np

from fastkf.online import channels, series
from fastkf.online.learning import Learning, State
from fastkf.online.settings import FilterSettings

PROBATION = 2048
"""Rows."""


class Unguarded(Learning):
    """The scales stay as they are. It saves the keys of `Probation`, which pickles have."""

    def save(self) -> State:
        return super().save() | {"start": None, "until": PROBATION, "rows": []}


class Probation:
    def __init__(self, settings: FilterSettings, saved: State | None = None) -> None:
        self._settings = settings
        self.learning = Learning(settings, saved)
        self.channels = self.learning.channels
        self._start = saved and _copy(saved["start"])  # the learner where the probation began
        self._until = saved["until"] if saved else PROBATION  # the step at which it ends
        self._rows = list(saved["rows"]) if saved else []  # and their labels, since then
        if not saved:
            self._begin()

    def save(self) -> State:
        probation = {"start": _copy(self._start), "until": self._until, "rows": list(self._rows)}
        return self.learning.save() | probation

    def take(self, y: np.ndarray, labels: np.ndarray, out: np.ndarray) -> int:
        """Returns the rows taken. It stops before a row in which a channel wakes, and after one
        that shows that a channel woke at its first move.
        """
        done = 0
        while done < len(y):
            rows = slice(done, done + self._until - self.learning.step if self._start else None)
            taken, why = self.learning.take(y[rows], labels[rows], out[rows], series.WATCH)
            done += taken
            if self._start:
                self._rows.append((y[rows][:taken].copy(), labels[rows][:taken].copy()))
            if why == series.RESCALE:
                self._rescale()
            if why == series.WAKE or (why == series.RESCALE and self.later_spreads().any()):
                break
            if self._start and self.learning.step == self._until:
                self.settle()
        return done

    def later_spreads(self) -> np.ndarray:
        return np.array([channels.later_spread(c) for c in channels.as_objects(self.channels)])

    def settle(self) -> None:
        """End the probation."""
        self.channels["open"] = 0
        self._start, self._rows = None, []

    def replay_first_move(self, chosen: np.ndarray, sizes: np.ndarray) -> None:
        """With these sizes, centred where the labels began, and without the move as a label."""
        y, labels = map(np.concatenate, zip(*self._rows, strict=True))
        first, last = self.channels["first"], self.channels["last"]
        moves = np.argmax(np.abs(y - first) > 0, axis=0)
        if not self._settings.options.states:
            labels[moves[: labels.shape[1]][chosen[: labels.shape[1]]]] = np.nan
        labelled_before = np.argmax(np.append(np.isfinite(labels).any(axis=1), True)) < moves
        self._rows = [(y, labels)]
        self._replay(chosen, 1 / sizes, np.where(labelled_before, first, last)[chosen])

    def _replay(self, chosen: np.ndarray, gains: np.ndarray, centres: np.ndarray) -> None:
        """The probation again, with new scales for the chosen channels."""
        assert self._start
        then = self._start["outputs"]
        then["gain"][chosen], then["centre"][chosen] = gains, centres * self._settings.centred
        self.learning.restore(self._start)
        if self._rows:
            y, labels = map(np.concatenate, zip(*self._rows, strict=True))
            self._rows = [(y, labels)]
            self.learning.feed(y, labels)

    def _begin(self) -> None:
        """A channel that has never varied has fed the learner only zeros: any scale will do,
        unless so many were its real level that its centre must stay there.
        """
        known = self.channels
        known["open"] = known["gain"] == 0
        known["idle"] = (known["count"] == 1) & (known["rows"] >= channels.IDLE)
        self._start = self.learning.save()["learning"]

    def _rescale(self) -> None:
        if self._start is None:
            self._begin()
        assert self._start
        known = self.channels
        ready = (known["open"] > 0) & (known["size"] > 0)
        if not self._start["outputs"]["gain"][ready].all():  # a channel has only now varied
            self._until = self.learning.step + PROBATION
        self._replay(ready, 1 / known["scale"][ready], known["mean"][ready])


def _copy(start: State | None) -> State | None:
    """Its scales are changed in place."""
    return start and start | {"outputs": start["outputs"].copy()}
