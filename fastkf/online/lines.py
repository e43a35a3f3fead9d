"""The two lines of steps from a row to its prediction. A method's `Needs` choose one."""

from collections.abc import Iterator
from typing import Any, get_args

import numpy as np

from fastkf.online.correction import Correction
from fastkf.online.guard import guarded
from fastkf.online.guard.wild_values import DOUBTED, FILL, SOUND, STRAY, WildValues
from fastkf.online.learning import CHUNK, Kind, Learning, State
from fastkf.online.missing import MissingOutputs
from fastkf.online.settings import FilterSettings


class Scaled:
    """missing → scales → learner"""

    def __init__(self, settings: FilterSettings, saved: State | None = None) -> None:
        self._missing = MissingOutputs(settings, saved and saved["gaps"])
        self._guard = guarded(settings, saved)

    def save(self) -> State:
        return self._guard.save() | {"gaps": self._missing.save()}

    def predict(self, y: np.ndarray) -> np.ndarray:
        return self._guard.predict(self._missing.fill(y, learn=False))

    def feed(self, y: np.ndarray, labels: np.ndarray) -> np.ndarray:
        return self._guard.feed(self._missing.fill(y, learn=True), labels)

    def replay(self, y: np.ndarray, labels: np.ndarray, unlearned: int) -> np.ndarray:
        """`feed`, from the start, but without learning from so many of the first rows."""
        return self.feed(y, np.where(np.arange(len(y))[:, None] < unlearned, np.nan, labels))

    def affine(self, copies: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return self._guard.affine()

    def relearn(self, old: Any, y: np.ndarray, labels: np.ndarray, unlearned: int) -> None:
        """`replay`, in place of an `old` line that has seen just these rows."""
        self.replay(y, labels, unlearned)


class Screened:
    """wild values → missing → learner → correction

    For states there are three learners, one of each `Kind`.
    """

    def __init__(self, settings: FilterSettings, saved: State | None = None) -> None:
        self._settings, self._states = settings, bool(settings.options.states)
        self._wild = WildValues(settings, saved["columns"] if saved else None)
        self._missing = MissingOutputs(settings, saved and saved["gaps"])
        kinds = get_args(Kind)[: 3 if self._states else 1]
        self._learners = {kind: Learning(settings, saved and saved[kind], kind) for kind in kinds}
        self._correction = Correction(settings, self._learners["levels"].step, saved)

    def save(self) -> State:
        state = {kind: learner.save() for kind, learner in self._learners.items()}
        screens = {"columns": self._wild.columns.copy(), "gaps": self._missing.save()}
        return state | screens | self._correction.save()

    def predict(self, y: np.ndarray) -> np.ndarray:
        if self._settings.options.current:
            labels = np.full((1, self._settings.labels), np.nan)
            probe = WildValues(self._settings, self._wild.columns)
            _, verdicts = probe.to_shift(self._settings.values(y, labels))
            if verdicts.any() or probe.columns["jump"].any():
                return Screened(self._settings, self.save()).feed(y, labels)
        return self._correction.predict(self._forecasts(self._missing.fill(y, learn=False)))

    def feed(self, y: np.ndarray, labels: np.ndarray) -> np.ndarray:
        out = np.empty(labels.shape)
        for rows, forecasts, verdicts in self._pieces(y, labels):
            out[rows] = self._correction.feed(forecasts, labels[rows], verdicts)
        return out

    def replay(self, y: np.ndarray, labels: np.ndarray, unlearned: int) -> np.ndarray:
        self._begin_at(unlearned)
        return self.feed(y, labels)

    def relearn(self, old: Any, y: np.ndarray, labels: np.ndarray, unlearned: int) -> None:
        """The correction is kept, as it has learned from better forecasts of the first rows."""
        self._begin_at(unlearned)
        list(self._pieces(y, labels))
        self._correction = old._correction

    def affine(self, copies: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The learners' taps, by their shares in the prediction if the last row came again.

        The rest is in the offset, and so are the last inputs, whose coming values are `copies`.
        """
        first, columns = self._learners["levels"], self._settings.columns
        y = np.nan_to_num(first.stream.window[-1:])
        y[:, columns - copies.size :] = copies
        forecasts = self._forecasts(y)
        pairs = zip(self._correction.shares(forecasts), self._learners.values(), strict=True)
        taps = np.sum([share[:, None] * learner.affine()[0] for share, learner in pairs], axis=0)
        z, channels = first.features()
        shown = channels < columns - copies.size
        return taps[:, shown], self._correction.predict(forecasts)[0] - taps[:, shown] @ z[shown]

    def _begin_at(self, step: int) -> None:
        for learner in self._learners.values():
            learner.stream.clock[1] = max(learner.stream.clock[1], step)

    def _pieces(
        self, y: np.ndarray, labels: np.ndarray
    ) -> Iterator[tuple[slice, np.ndarray, np.ndarray]]:
        """Rows up to each shift, with the learners' forecasts and the verdicts on the labels."""
        settings, values, done = self._settings, self._settings.values(y, labels), 0
        while done < len(y):
            held, verdicts = self._wild.to_shift(values[done : done + CHUNK])
            rows = slice(done, done := done + len(verdicts))
            given = self._screened(held, verdicts) if verdicts.any() else (y[rows], labels[rows])
            forecasts = self._learn(self._missing.fill(given[0], learn=True), given[1])
            yield rows, forecasts, verdicts[:, settings.labelled]

    def _forecasts(self, y: np.ndarray) -> np.ndarray:
        return np.array([learner.predict(y) for learner in self._learners.values()])

    def _screened(self, held: np.ndarray, verdicts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The channels and the labels, without what is withheld. A spike is not worth a predictor
        of outputs, or a learner for one label alone: it is held, and its row has no labels.
        """
        settings, kinds = self._settings, verdicts % STRAY
        spikes = (kinds == DOUBTED) | (kinds == FILL)
        values = np.where(verdicts == SOUND, held, np.nan)
        labels = values[:, settings.labelled].copy()
        labels[spikes[:, : settings.options.outputs].any(axis=1)] = np.nan
        return np.where(spikes & self._states, held, values)[:, : settings.columns].copy(), labels

    def _learn(self, y: np.ndarray, labels: np.ndarray) -> np.ndarray:
        """The learners hear of a shift in the last row just before the first prediction from it."""
        jumps, out, learners = self._wild.columns["jump"], [], self._learners.values()
        if not jumps.any():
            return np.array([learner.feed(y, labels) for learner in learners])
        current = np.pad(self._settings.current, (0, len(jumps) - y.shape[1]))
        for rows, sizes in ((slice(-1), jumps * current), (slice(-1, None), jumps * ~current)):
            out.append([learner.feed(y[rows], labels[rows]) for learner in learners])
            for learner in learners if sizes.any() else ():
                learner.note_shifts(sizes, self._wild.span)
        return np.concatenate(out, axis=1)


Line = Scaled | Screened


def line(settings: FilterSettings, saved: State | None = None) -> Line:
    return (Screened if settings.needs.guard == "wild values" else Scaled)(settings, saved)
