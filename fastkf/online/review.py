"""Look back over the rows now and then, and go through them again if hindsight has found something.

It finds three things: that the first values were wild; that enough labels have come to do without
those whose z reached back before the first row; and dead times. A channel with a dead time gets a
delayed copy among the inputs, which is kept only if it would have predicted better.
"""

import numpy as np

from fastkf.common.errors import InputError
from fastkf.online import dead_times
from fastkf.online.dead_times import Delay
from fastkf.online.guard.hindsight import wild_at_first
from fastkf.online.learning import State
from fastkf.online.lines import Line, line
from fastkf.online.settings import FilterSettings

_KEPT, _RAREST = 8192, 32_768  # rows: in the history, and between reviews
_FIRST, _YOUNG = 4, 512  # rows. Reviews come as they grow by a quarter, and then by a half
_TELLING = 32  # distinct values, after which the first ones have been judged for good
_PATIENCE = 3  # times the rows, after a dead time that proved to be none


class Reviewed:
    """`_history` is a ring of rows: the channels, the labels, and the predictions."""

    def __init__(self, settings: FilterSettings, saved: State | None = None) -> None:
        self._settings, saved = settings, saved or {}
        self._screened = settings.needs.guard == "wild values"
        self._enough = 4 * max(settings.memory, 16)  # rows, to do without the first labels
        kept = _KEPT if self._screened else self._enough * (settings.needs.guard == "scales")
        self._history = np.zeros((max(kept, 1), settings.columns + 2 * settings.labels))
        self._seen = saved.get("seen", 0)  # rows that have gone into the history
        self._whole = saved.get("whole", bool(kept))  # whether it has all that the line has seen
        self._next = saved.get("next", _FIRST if self._screened else kept)
        self._blanks = saved.get("blanks", 0)  # wild values at the start
        self._judged = saved.get("judged", False)  # and whether that is final
        self._delays = list(saved.get("delays", ()))  # each copy's channel and rows
        self._wait = saved.get("wait", 0)  # the row before which no more are tried
        if "history" in saved:
            self._history[: len(saved["history"])] = saved["history"]
        self._line = line(settings.with_copies(len(self._delays)), saved.get("line"))

    def save(self) -> State:
        wanted = self._seen * (self._next > self._seen)
        facts = {"seen": self._seen, "whole": self._whole, "next": self._next, "wait": self._wait}
        found = {"blanks": self._blanks, "judged": self._judged, "delays": list(self._delays)}
        return facts | found | {"history": self._history[:wanted].copy(), "line": self._line.save()}

    def predict(self, y: np.ndarray) -> np.ndarray:
        return self._line.predict(self._with_copies(y))

    def affine(self) -> tuple[np.ndarray, np.ndarray]:
        columns = self._settings.columns
        return self._line.affine(self._with_copies(np.zeros((1, columns)))[0, columns:])

    def feed(self, y: np.ndarray, labels: np.ndarray) -> np.ndarray:
        out, done = np.empty(labels.shape), 0
        while done < len(y) and self._next > self._seen:
            rows = slice(done, done := done + self._next - self._seen)
            out[rows] = self._line.feed(self._with_copies(y[rows]), labels[rows])
            kept = np.concatenate([y[rows], labels[rows], out[rows]], axis=1)
            self._seen, kept = self._seen + len(kept), kept[-len(self._history) :]
            self._history[np.arange(self._seen - len(kept), self._seen) % len(self._history)] = kept
            if self._seen == self._next:
                self._review()
        if done < len(y):
            out[done:] = self._line.feed(y[done:], labels[done:])
        return out

    def _rows(self, first: int, last: int) -> np.ndarray:
        return self._history.take(np.arange(first, last), axis=0, mode="wrap")

    def _with_copies(self, y: np.ndarray) -> np.ndarray:
        if not self._delays:
            return y
        back = min(max(rows for _, rows in self._delays), self._seen)
        before = self._rows(self._seen - back, self._seen)[:, : y.shape[1]]
        return dead_times.with_copies(np.vstack([before, y]), self._delays)[back:]

    def _review(self) -> None:
        settings, seen, first = self._settings, self._seen, max(self._seen - len(self._history), 0)
        self._whole &= not first
        edges = settings.columns, settings.columns + settings.labels
        rows = self._rows(first, seen)
        (y, labels, made), blanks = np.hsplit(rows, edges), self._blanks
        young = self._whole and (seen < self._enough or not self._judged)
        if self._screened and (young or dead_times.may_have(settings, _KEPT)):
            step = min(seen // (4 if seen < _YOUNG else 2), _RAREST)
            self._next = min(seen + step, self._enough) if seen < self._enough else seen + step
        if self._screened and self._whole and not self._judged:
            wild = wild_at_first(settings, values := settings.values(y, labels))
            self._judged = all(len(np.unique(column)) > _TELLING for column in values.T)
            y[wild[:, : settings.columns]] = labels[wild[:, settings.labelled]] = np.nan
            blanks = int(wild.sum())
        if blanks != self._blanks:
            self._blanks, (self._line, made[:]) = blanks, self._again(y, labels, self._delays)
        elif self._whole and seen == self._enough and _are_many(labels):
            old, self._line = self._line, line(settings.with_copies(len(self._delays)))
            self._line.relearn(old, *self._replayed(y, labels, self._delays))
        if self._screened and seen >= self._wait and dead_times.may_have(settings, len(y)):
            made[:] = self._try_dead_times(y, labels, made)
        settled = slice(0 if self._judged else edges[1], None)
        self._history[np.arange(first, seen) % len(self._history), settled] = rows[:, settled]

    def _replayed(
        self, y: np.ndarray, labels: np.ndarray, delays: list[Delay]
    ) -> tuple[np.ndarray, np.ndarray, int]:
        """What a line's `replay` takes."""
        padded = max((rows for _, rows in delays), default=0)
        if len(y) >= self._enough and _are_many(labels):
            padded += self._settings.memory + self._settings.options.ahead
        return dead_times.with_copies(y, delays), labels.copy(), padded

    def _again(
        self, y: np.ndarray, labels: np.ndarray, delays: list[Delay]
    ) -> tuple[Line, np.ndarray]:
        """A fresh line that has gone through these rows, and its predictions."""
        fresh = line(self._settings.with_copies(len(delays)))
        return fresh, fresh.replay(*self._replayed(y, labels, delays))

    def _try_dead_times(self, y: np.ndarray, labels: np.ndarray, made: np.ndarray) -> np.ndarray:
        """Returns the predictions of the line that is then in use."""
        search = dead_times.Search(self._settings, y, labels)
        while found := search.find(made, self._delays):
            try:
                fresh, theirs = self._again(y, labels, [*self._delays, found])
            except InputError:  # too many features
                break
            if not search.is_better(theirs, made):
                self._wait = _PATIENCE * self._seen
                break
            self._line, self._delays, made = fresh, [*self._delays, found], theirs
        return made


def _are_many(labels: np.ndarray) -> bool:
    return bool(np.isnan(labels).mean() < 0.5)
