"""Keep predictions sound when an idle channel *wakes*: it moves far outside all it had shown.

Least squares needs no new scale, and soon fits the new level exactly. But its taps on the channel
were fitted to noise, and at first they throw every other prediction far off. So a *copy* of the
learner goes on beside it, which sees the move as one of ordinary size, and each label is predicted
by whichever has lately done better, until enough labels have come. A method that cannot keep its
fit under a new scale starts afresh beside the copy.
"""

import itertools
from copy import deepcopy

import numpy as np

from fastkf.online import channels
from fastkf.online.guard.scales import Probation, Unguarded
from fastkf.online.learning import State
from fastkf.online.settings import FilterSettings

_MEMORY = 0.9  # of the votes, each of which is from −1 for the copy to 1 against it
_LEAD, _CLEAR_LEAD, _UNANIMOUS = 0.5, 5.0, 10.0  # scores of the main filter against the copy
_ENOUGH, _ENOUGH_BY_FEATURE = 512, 16  # labels, after which the copy is dropped
_BEYOND_ROUNDING = 1e10  # a scaled move that leaves least squares too few digits to carry on
_LIMIT = 10.0  # on what the copy sees of a channel that has woken
_WEAK = 1e7  # the scaled size of a first move, at which the ridge no longer biases its level


class IdleChannels:
    def __init__(self, settings: FilterSettings, saved: State | None = None) -> None:
        self._settings = settings
        self._main = Probation(settings, saved)
        self._copy: Unguarded | None = None
        self._scores = np.zeros(settings.labels)
        self._made = np.zeros((settings.options.ahead - 1, 2, settings.labels))  # still unlabelled
        self._fresh = 0  # coming rows whose z may hold the move
        self._wanted = np.zeros(settings.labels, np.int64)  # labels still to be voted on
        if saved and saved.get("sheltered"):
            self._copy = Unguarded(settings, saved["sheltered"])
            self._scores, self._made, self._fresh, self._wanted = deepcopy(saved["votes"])

    def save(self) -> State:
        votes = self._scores.copy(), self._made.copy(), self._fresh, self._wanted.copy()
        return self._main.save() | {"sheltered": self._copy and self._copy.save(), "votes": votes}

    def predict(self, y: np.ndarray) -> np.ndarray:
        current = self._settings.current
        if current.any() and (woken := self._woken(y[0]) & current).any():
            probe = IdleChannels(self._settings, self.save())
            probe._wake(y[0], woken)
            return probe.predict(y)
        main = self._main.learning.predict(y)
        return np.where(self._choice(), main, self._copy.predict(y)) if self._copy else main

    def affine(self) -> tuple[np.ndarray, np.ndarray]:
        taps, offset = self._main.learning.affine()
        if not self._copy:
            return taps, offset
        (other, other_offset), choice = self._copy.affine(), self._choice()
        width = max(taps.shape[1], other.shape[1])  # with doubling, one may have more lags
        taps, other = (np.pad(t, ((0, 0), (0, width - t.shape[1]))) for t in (taps, other))
        return np.where(choice[:, None], taps, other), np.where(choice, offset, other_offset)

    def feed(self, y: np.ndarray, labels: np.ndarray) -> np.ndarray:
        done, given, out = 0, labels, np.empty((len(y), self._settings.labels))
        before_waking: dict[int, np.ndarray] = {}
        while done < len(y):
            rows = slice(done, done + self._main.take(y[done:], labels[done:], out[done:]))
            if self._copy:
                other = self._copy.feed(y[rows], labels[rows])
                out[rows] = np.where(self._vote(labels[rows], out[rows], other), out[rows], other)
                if not self._wanted.any():
                    self._copy, self._scores[:], self._made[:] = None, 0, 0
            done = rows.stop
            if self._main.channels["open"].any() and (spreads := self._main.later_spreads()).any():
                self._wake_in_hindsight(spreads)
            elif done < len(y):  # a row's prediction must not know what that row holds
                before_waking.setdefault(done, self.predict(y[done : done + 1])[0])
                woken = self._woken(y[done])
                if not self._settings.options.states and woken[: labels.shape[1]].any():
                    labels = labels.copy() if labels is given else labels
                    labels[done] = np.nan  # nothing foretold the move, and it would swamp the fit
                self._wake(y[done], woken)
        for row, prediction in before_waking.items():
            out[row] = prediction
        return out

    def _woken(self, row: np.ndarray) -> np.ndarray:
        known = channels.as_objects(self._main.channels)
        return np.array([channels.wakes(*pair) for pair in zip(known, row, strict=True)])

    def _choice(self) -> np.ndarray:
        """Whether the main filter predicts each label of the coming row."""
        return (self._scores > (_CLEAR_LEAD if self._fresh else _LEAD)) | (self._wanted == 0)

    def _vote(self, labels: np.ndarray, main: np.ndarray, other: np.ndarray) -> np.ndarray:
        """`_choice` for each of these rows."""
        made = np.concatenate([self._made, np.stack([main, other], axis=1)])
        made, self._made = np.split(made, [len(labels)])
        with np.errstate(all="ignore"):
            a, b = ((labels[:, None] - made) ** 2).swapaxes(0, 1)
            votes, scores = np.nan_to_num((b - a) / (b + a)), np.empty_like(labels)
        present = ~np.isnan(labels)
        earlier = present.cumsum(axis=0) - present  # labels, before each row
        for column, score in enumerate(self._scores.tolist()):
            cast = votes[present[:, column], column].tolist()
            tallies = list(itertools.accumulate(cast, lambda s, v: _MEMORY * s + v, initial=score))
            scores[:, column] = np.array(tallies)[earlier[:, column]]
            self._scores[column] = tallies[-1]
        needed = np.where(np.arange(len(labels)) < self._fresh, _CLEAR_LEAD, _LEAD)
        self._fresh = max(self._fresh - len(labels), 0)
        enough = earlier >= self._wanted
        self._wanted = np.maximum(self._wanted - present.sum(axis=0), 0)
        return (scores > needed[:, None]) | enough

    def _start_copy(self, woken: np.ndarray) -> Unguarded:
        """A channel's own next values are best left to the filter that sees them whole."""
        if not self._copy:
            self._copy = Unguarded(self._settings, self._main.save())
            self._copy.channels["open"] = 0
        self._copy.channels["limit"][woken] = _LIMIT
        self._wanted[:] = max(_ENOUGH, _ENOUGH_BY_FEATURE * self._settings.memory * len(woken))
        self._fresh = self._settings.memory + self._settings.options.ahead + 1
        if not self._settings.options.states:
            self._scores[woken[: self._settings.labels]] = _UNANIMOUS
        return self._copy

    def _wake(self, row: np.ndarray, woken: np.ndarray) -> None:
        known = self._main.channels
        jumps = np.abs(row - known["mean"])[woken]
        levels = known["mean"][woken] * self._settings.centred
        copied = self._start_copy(woken).channels
        for scales, size in ((copied, jumps), (known, jumps / _WEAK)):
            unset = scales["gain"][woken] == 0
            scales["centre"][woken] = np.where(unset, levels, scales["centre"][woken])
            scales["gain"][woken] = np.where(unset, 1 / size, scales["gain"][woken])
        copied["gain"][woken] = np.minimum(copied["gain"][woken], 1 / jumps)
        learned = not np.isnan(self._main.learning.stream.origin).all()
        has_digits = (jumps * known["gain"][woken]).max() < _BEYOND_ROUNDING
        if self._settings.needs.keeps_fit and learned and has_digits:
            self._forget(woken)
        else:
            self._start_afresh()

    def _wake_in_hindsight(self, spreads: np.ndarray) -> None:
        """A channel's first value has turned out to lie far from the next few."""
        self._start_copy(woken := spreads > 0)
        if self._settings.needs.keeps_fit:
            self._main.replay_first_move(woken, spreads[woken])
            self._forget(woken)
        else:
            self._start_afresh()

    def _forget(self, woken: np.ndarray) -> None:
        """The next move is judged by the values from here on."""
        self._main.settle()
        for name in ("count", "mean", "squares", "size", "rows", "slopes", "bends"):
            self._main.channels[name][woken] = 0

    def _start_afresh(self) -> None:
        self._main = Probation(self._settings)
        self._scores[self._scores < _UNANIMOUS] = 0
