"""Carry a filter through a channel's waking: a move far outside all that it had shown.

Least squares needs no new scale, and soon fits the new level exactly. But its taps on the channel
were fitted to noise, and at first they throw every other prediction far off. So a *sheltered* copy
goes on beside it, which sees the move as one of ordinary size, and each label is predicted by
whichever has lately done better, until enough labels have come. Methods that do need a scale
start afresh beside the copy.
"""

import copy
import itertools

import numpy as np

from fastkf.online import channels
from fastkf.online.learning import State
from fastkf.online.recipe import Recipe
from fastkf.online.scaling import Scaling

_MEMORY = 0.9  # of the votes, each of which is from −1 for the copy to 1 against it
_AHEAD, _FAR_AHEAD, _UNANIMOUS = 0.5, 5.0, 10.0
_ENOUGH, _ENOUGH_BY_FEATURE = 512, 16  # labels, after which the copy is dropped
_BEYOND_ROUNDING = 1e10  # a scaled move that leaves least squares too few digits to carry on
_LIMIT = 10.0  # on what the copy sees of a channel that has woken
_WEAK = 1e7  # the scaled size of a first move, at which the ridge no longer biases its level


class Waking:
    def __init__(self, recipe: Recipe, saved: State | None = None) -> None:
        self._recipe, self._main = recipe, Scaling(recipe, saved)
        self._sheltered: Scaling | None = None
        self._scores = np.zeros(recipe.labels)
        self._made = np.zeros((recipe.options.ahead - 1, 2, recipe.labels))  # whose labels are due
        self._fresh = 0  # coming rows whose z may hold the move
        self._wanted = np.zeros(recipe.labels, np.int64)  # labels still to be voted on
        if saved and saved.get("sheltered"):
            self._sheltered = Scaling(recipe, saved["sheltered"], watches=False)
            self._scores, self._made, self._fresh, self._wanted = copy.deepcopy(saved["votes"])

    @property
    def channels(self) -> np.ndarray:
        return (self._sheltered or self._main).channels

    def save(self) -> State:
        sheltered = self._sheltered and self._sheltered.save()
        votes = self._scores.copy(), self._made.copy(), self._fresh, self._wanted.copy()
        return self._main.save() | {"sheltered": sheltered, "votes": votes}

    def predict(self, y: np.ndarray) -> np.ndarray:
        if (
            self._recipe.options.current
            and (woken := self._woken(y[0]) & self._recipe.current).any()
        ):
            trial = Waking(self._recipe, self.save())
            trial._wake(y[0], woken)
            return trial.predict(y)
        main = self._main.learning.predict(y)
        return (
            np.where(self._choice(), main, self._sheltered.learning.predict(y))
            if self._sheltered
            else main
        )

    def affine(self) -> tuple[np.ndarray, np.ndarray]:
        taps, offset = self._main.learning.affine()
        if not self._sheltered:
            return taps, offset
        other, choice = self._sheltered.learning.affine(), self._choice()
        return np.where(choice[:, None], taps, other[0]), np.where(choice, offset, other[1])

    def feed(self, y: np.ndarray, labels: np.ndarray) -> np.ndarray:
        done, given, out = 0, labels, np.empty((len(y), self._recipe.labels))
        before_waking: dict[int, np.ndarray] = {}
        while done < len(y):
            rows = slice(done, done + self._main.feed(y[done:], labels[done:], out[done:]))
            if self._sheltered:
                self._sheltered.feed(y[rows], labels[rows], other := np.empty_like(out[rows]))
                out[rows] = np.where(self._vote(labels[rows], out[rows], other), out[rows], other)
                if not self._wanted.any():
                    self._sheltered, self._scores[:], self._made[:] = None, 0, 0
            done = rows.stop
            if self._main.channels["open"].any() and (spreads := self._main.later_spreads()).any():
                self._woke_at_first(spreads)
            elif done < len(y):  # a row's prediction must not know what that row holds
                before_waking.setdefault(done, self.predict(y[done : done + 1])[0])
                if (
                    not self._recipe.options.states
                    and self._woken(y[done])[: labels.shape[1]].any()
                ):
                    labels = labels.copy() if labels is given else labels
                    labels[done] = np.nan  # nothing foretold the move, and it would swamp the fit
                self._wake(y[done], self._woken(y[done]))
        for row, prediction in before_waking.items():
            out[row] = prediction
        return out

    def _woken(self, row: np.ndarray) -> np.ndarray:
        known = channels.records(self._main.channels)
        watched = self._recipe.options.scale
        return np.array(
            [watched and channels.wakes(*pair) for pair in zip(known, row, strict=True)]
        )

    def _choice(self) -> np.ndarray:
        """Whether the main filter predicts each label of the coming row."""
        return (self._scores > (_FAR_AHEAD if self._fresh else _AHEAD)) | (self._wanted == 0)

    def _vote(self, labels: np.ndarray, main: np.ndarray, other: np.ndarray) -> np.ndarray:
        """`_choice` for each of these rows."""
        made = np.concatenate([self._made, np.stack([main, other], axis=1)])
        made, self._made = np.split(made, [len(labels)])
        with np.errstate(all="ignore"):
            a, b = ((labels[:, None] - made) ** 2).swapaxes(0, 1)
            votes, scores = np.nan_to_num((b - a) / (b + a)), np.empty_like(labels)
        for column, score in enumerate(self._scores.tolist()):
            present = ~np.isnan(labels[:, column])
            tallies = list(
                itertools.accumulate(
                    votes[present, column].tolist(), lambda s, v: _MEMORY * s + v, initial=score
                )
            )
            scores[:, column], self._scores[column] = (
                np.array(tallies)[present.cumsum() - present],
                tallies[-1],
            )
        needed = np.where(np.arange(len(labels)) < self._fresh, _FAR_AHEAD, _AHEAD)
        self._fresh = max(self._fresh - len(labels), 0)
        present = ~np.isnan(labels)
        enough = present.cumsum(axis=0) - present >= self._wanted
        self._wanted = np.maximum(self._wanted - present.sum(axis=0), 0)
        return (scores > needed[:, None]) | enough

    def _shelter(self, woken: np.ndarray) -> Scaling:
        """A channel's own next values are best left to the filter that sees them whole."""
        if not self._sheltered:
            self._sheltered = Scaling(self._recipe, self._main.save(), watches=False)
            self._sheltered.settle()
        self._sheltered.channels["limit"][woken] = _LIMIT
        self._wanted[:] = max(_ENOUGH, _ENOUGH_BY_FEATURE * self._recipe.memory * len(woken))
        self._fresh = self._recipe.memory + self._recipe.options.ahead + 1
        if not self._recipe.options.states:
            self._scores[woken[: self._recipe.labels]] = _UNANIMOUS
        return self._sheltered

    def _wake(self, row: np.ndarray, woken: np.ndarray) -> None:
        known = self._main.channels
        jumps, levels = (
            np.abs(row - known["mean"])[woken],
            known["mean"][woken] * self._recipe.centred,
        )
        sheltered = self._shelter(woken).channels
        for scales, size in ((sheltered, jumps), (known, jumps / _WEAK)):
            unset = scales["gain"][woken] == 0
            scales["centre"][woken] = np.where(unset, levels, scales["centre"][woken])
            scales["gain"][woken] = np.where(unset, 1 / size, scales["gain"][woken])
        sheltered["gain"][woken] = np.minimum(sheltered["gain"][woken], 1 / jumps)
        learned = not np.isnan(self._main.learning.stream.origin).all()
        if (
            self._recipe.name == "rls"
            and learned
            and (jumps * known["gain"][woken]).max() < _BEYOND_ROUNDING
        ):
            self._forget(woken)
        else:
            self._start_afresh()

    def _woke_at_first(self, spreads: np.ndarray) -> None:
        self._shelter(woken := spreads > 0)
        if self._recipe.name == "rls":
            self._main.replay_first_move(woken, spreads[woken])
            self._forget(woken)
        else:
            self._start_afresh()

    def _forget(self, woken: np.ndarray) -> None:
        """The next move is judged by the values from here on."""
        self._main.settle()
        for name in ("count", "mean", "squares", "size", "rows"):
            self._main.channels[name][woken] = 0

    def _start_afresh(self) -> None:
        self._main = Scaling(self._recipe)
        self._scores[self._scores < _UNANIMOUS] = 0
