"""The learner's step: the memory of a measured series, and the learners that are called on it."""

from dataclasses import replace
from typing import Any, Literal

import numpy as np

from fastkf.lanes.memory import Batch
from fastkf.learners import taps
from fastkf.learners.base import Epoch
from fastkf.model.problem import newest_first
from fastkf.online import channels, outages, series
from fastkf.online.settings import FilterSettings
from fastkf.online.single import Single

_CARRIED = ("clock", "window", "made", "origin", "seen", "owner", "reference", "usual", "gaps")

CHUNK = 2**14
"""Rows between chances for Ctrl-C."""

State = dict[str, Any]
Kind = Literal["levels", "anchored", "changes"]


class Learning:
    """Labels that have always come together share a learner. One that goes missing on its own
    takes a copy, so that each is fitted on exactly the rows in which it was present.

    It regresses the label on z. If `kind` is "anchored", z also has the last labels. If it is
    "changes", both are taken less what they were at the last label.
    """

    def __init__(
        self, settings: FilterSettings, saved: State | None = None, kind: Kind = "levels"
    ) -> None:
        self.settings = settings
        options, problem, needs = settings.options, settings.problem, settings.needs
        changes, self._last = kind == "changes", settings.labels * (kind == "anchored")
        problem = replace(problem, extras=problem.extras + self._last)
        self._problem = replace(problem, extras=0, constant=False) if changes else problem
        batch, delay, d = Batch(1, 1, specialise=False), options.ahead - 1, settings.labels
        # More rows hold what follows the newest output. An intercept is a 1 that stays.
        rows = 1 + (problem.features(settings.memory) + problem.extras) // problem.channels
        self._now = batch.lanes(rows, problem.channels)
        self._past = batch.lanes(rows, problem.channels) if delay else self._now
        self._now.data[...] = self._past.data[...] = 1
        self._signals = signals = taps.blank_signals(batch, d, self._now, steps=1)
        window = settings.memory + 2 * delay, settings.columns + self._last
        mean_origin = needs.intercept == "label mean" and settings.centred and bool(options.states)
        self.stream = series.Stream(
            options=series.Switches(
                outputs=options.outputs,
                channels=settings.columns,
                delay=delay,
                current_outputs=int(options.current and bool(options.states)),
                current_inputs=int(options.current),
                centred=int(settings.centred),
                centred_on_first=int(settings.centred and needs.guard != "scales"),
                by_surprise=int(settings.by_surprise),
                self_labelled=int(not options.states),
                scaled_labels=int(needs.scaled_labels and not options.states),
                mean_origin=int(mean_origin),
                changes=int(changes),
                robust=int(needs.guard == "wild values"),
                memory=settings.memory,
                width=problem.channels,
            ),
            clock=np.array([0, delay]),
            channels=channels.blank(settings.columns, needs.guard == "scales"),
            gaps=np.zeros(options.outputs, outages.OUTAGE),
            window=np.full(window, np.nan),
            made=np.zeros((options.ahead, d)),
            origin=np.full(d, np.nan if settings.centred or changes else 0.0),
            seen=np.zeros(d, np.int64),
            owner=np.zeros(d, np.int64),
            reference=np.zeros((d, problem.features(settings.memory) * changes)),
            usual=np.zeros((d, 2)),
            calls=np.zeros((0, 2, 4), np.int64),
            now=self._now.data.reshape(-1),
            past=self._past.data.reshape(-1),
            asked=signals.asked.data[0],
            label=signals.label.data[0, 0, :, 0],
            prediction=signals.prediction.data[0, 0, :, 0],
        )
        self.channels = self.stream.channels
        self._learners: list[Single] = []
        self._epoch: Epoch | None = None
        if saved:
            self.restore(saved["learning"])
        else:
            self._start([{}])

    @property
    def step(self) -> int:
        return int(self.stream.clock[0])

    def feed(self, y: np.ndarray, labels: np.ndarray) -> np.ndarray:
        """Predict each row of outputs and inputs, and then learn from its labels."""
        out = np.empty(labels.shape)
        self.take(y, labels, out, series.LEARN)
        return out

    def take(
        self, y: np.ndarray, labels: np.ndarray, out: np.ndarray, mode: int
    ) -> tuple[int, int]:
        """`feed`, for a guard that may stop it. Returns the rows taken, and why no more were."""
        done, why = 0, series.FINISHED
        while done < len(y) and why not in (series.RESCALE, series.WAKE):
            rows = slice(done, done + min(self._end - self.step, CHUNK))
            taken, why = series.feed(self.stream, y[rows], labels[rows], out[rows], mode)
            done += taken
            for learner in self._learners:
                learner.check()
            if why == series.PARTIAL_LABEL:
                self._split(np.isnan(labels[done]))
            if self.step == self._end:
                self.stream.owner[:] = 0
                self.stream.clock[1] = self.step + self.stream.options.delay
                self._start([{}])
        return done, why

    def predict(self, y: np.ndarray) -> np.ndarray:
        """(1, labels). A class's `predict` may change it, so that is undone."""
        out = np.empty((1, self.settings.labels))
        saved = [] if self.settings.method.uses_taps else list(map(Single.save, self._learners))
        try:
            self.take(y, out, out, series.PREDICT)
        finally:
            for learner, fields in zip(self._learners, saved, strict=False):
                learner.restore(fields)
        return out

    def note_shifts(self, sizes: np.ndarray, span: int) -> None:
        """Of each channel and then each state, which stay in z for `span` rows."""
        options, columns = self.settings.options, self.settings.columns
        newer = np.tile(sizes[options.outputs : columns], options.ahead - 1)
        sizes = np.r_[sizes[:columns], newer, sizes[columns:][: self._last]]
        for learner in self._learners:
            learner.note_shifts(sizes, self.step, self.step + span)

    def save(self) -> State:
        state = {name: getattr(self.stream, name).copy() for name in _CARRIED}
        learners = list(map(Single.save, self._learners))
        return {"learning": state | {"outputs": self.channels.copy(), "learners": learners}}

    def restore(self, state: State) -> None:
        """To what `save` had under "learning"."""
        for name in state.keys() & _CARRIED:
            getattr(self.stream, name)[...] = state[name]
        self.channels[...] = state["outputs"]
        self._start(state["learners"])

    def affine(self) -> tuple[np.ndarray, np.ndarray]:
        """The taps in the data's own units, newest first, and the offset if it fits levels."""
        stream, thetas = self.stream, [learner.taps for learner in self._learners]
        inner = np.array([thetas[learner][row] for row, learner in enumerate(stream.owner)])
        places, numbers = self._layout()
        known, d = self.channels[numbers], len(inner)
        origin = self.channels["centre"][:d] if stream.options.scaled_labels else stream.origin
        theta, intercept = inner[:, places] * known["gain"], np.delete(inner, places, axis=1)
        return theta, np.nan_to_num(origin) + intercept.sum(axis=1) - theta @ known["centre"]

    def features(self) -> tuple[np.ndarray, np.ndarray]:
        """The z of the last prediction, as `affine` takes it, and the channel of each entry."""
        places, numbers = self._layout()
        z = self.stream.now[(self.settings.memory - self._lags) * self._problem.channels :]
        return z[places] + self.channels["centre"][numbers], numbers

    def _layout(self) -> tuple[np.ndarray, np.ndarray]:
        """Where the learner has each entry of z, newest first, and its channel."""
        problem, lags, q = self._problem, self._lags, self.settings.columns
        sizes = problem.features(lags), lags, problem.channels, problem.inputs, problem.ahead
        newer = np.tile(np.arange(q - problem.inputs, q), problem.ahead - 1)
        numbers = np.r_[newer, np.tile(np.arange(problem.channels), lags)]
        return newest_first(*sizes)[numbers < q], numbers[numbers < q]

    def _start(self, saved: list[State]) -> None:
        """The current epoch's learners, fresh but for the fields given."""
        settings, problem = self.settings, self._problem
        epoch, self._end = settings.epoch(self.step)
        self._lags = epoch.lags
        now, past = (z.from_row(settings.memory - epoch.lags) for z in (self._now, self._past))
        count = problem.features(epoch.lags) + problem.extras
        signals = self._signals._replace(features=count, now=now, past=past)
        # Saved fields overwrite all of a kernel's state, so one that is already made will do.
        same = settings.method.uses_taps and epoch == self._epoch and all(saved)
        kept, self._epoch = self._learners[: len(saved) * same], epoch
        more = (Single(settings.method, problem, epoch, signals) for _ in saved[len(kept) :])
        self._learners = [*kept, *more]
        for number, (learner, fields) in enumerate(zip(self._learners, saved, strict=True)):
            learner.restore(fields)
            learner.note_unused(self.stream.owner != number)
        self.stream = self.stream._replace(calls=np.array([one.calls for one in self._learners]))

    def _split(self, missing: np.ndarray) -> None:
        owner, saved = self.stream.owner, list(map(Single.save, self._learners))
        for learner in set(owner[missing]) & set(owner[~missing]):
            owner[missing & (owner == learner)] = len(saved)
            saved.append(saved[learner])
        self._start(saved)
