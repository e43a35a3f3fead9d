"""The learners of one series, and all that they carry from row to row."""

from typing import Any

import numpy as np

from fastkf.lanes.memory import Batch
from fastkf.lanes.program import Program, Stage
from fastkf.learners import taps
from fastkf.learners.base import blank_signals
from fastkf.online import series
from fastkf.online.recipe import Recipe

_CARRIED = ("clock", "outputs", "window", "origin", "owner")

State = dict[str, Any]


class Learning:
    """Labels that have always come together share a learner. One that goes missing on its own
    takes a copy, so that each is fitted on exactly the rows in which it was present.
    """

    def __init__(self, recipe: Recipe, fill: bool) -> None:
        self._recipe, options = recipe, recipe.options
        batch = Batch(1, 1, specialise=False)
        # One more row holds the intercept's 1, straight after the newest output.
        self._history = batch.lanes(recipe.memory + 1, recipe.problem.outputs)
        self._history.data[...] = 1
        self._signals = signals = blank_signals(batch, recipe.labels, self._history, steps=1)
        outputs = np.zeros(options.outputs, series.OUTPUT)
        outputs["low"], outputs["high"], outputs["gain"] = np.inf, -np.inf, not options.scale
        centred = options.scale and options.intercept
        self.stream = series.Stream(
            options=np.array([options.current, centred, not options.states, fill], np.int64),
            clock=np.zeros(1, np.int64),
            outputs=outputs,
            window=np.full((recipe.memory, options.outputs), np.nan),
            origin=np.full(recipe.labels, np.nan if centred else 0.0),
            owner=np.zeros(recipe.labels, np.int64),
            calls=np.zeros((0, 2, 4), np.int64),
            past=self._history.data[0, :, :, 0],
            asked=signals.asked.data[0],
            label=signals.label.data[0, 0, :, 0],
            prediction=signals.prediction.data[0, 0, :, 0],
        )
        self._start([{}])

    @property
    def step(self) -> int:
        return int(self.stream.clock[0])

    def feed(
        self, y: np.ndarray, labels: np.ndarray, out: np.ndarray, mode: int
    ) -> tuple[int, bool]:
        """Returns the rows taken, and whether an output needs rescaling before the next."""
        done, why = 0, series.FINISHED
        while done < len(y) and why != series.RESCALE:
            rows = slice(done, done + self._end - self.step)
            taken, why = series.feeder()(self.stream, y[rows], labels[rows], out[rows], mode)
            done += taken
            if why == series.PARTIAL_LABEL:
                self._split(np.isnan(labels[done]))
            if self.step == self._end:
                self.stream.owner[:] = 0
                self._start([{}])
        return done, why == series.RESCALE

    def save(self) -> State:
        carried = {name: getattr(self.stream, name).copy() for name in _CARRIED}
        return carried | {"learners": [_fields(program) for program in self._programs]}

    def restore(self, state: State) -> None:
        for name in _CARRIED:
            getattr(self.stream, name)[...] = state[name]
        self._start(state["learners"])

    def affine(self) -> tuple[np.ndarray, np.ndarray]:
        """The taps in the data's own units, newest output first, and the offset."""
        stream, lags, p = self.stream, self._lags, len(self.stream.outputs)
        tables = [program.stages[0].state.taps.data[0, :, :, 0] for program in self._programs]
        inner = np.array([tables[learner][row] for row, learner in enumerate(stream.owner)])
        count = lags * self._recipe.problem.outputs
        by_lag = inner[:, :count].reshape(len(inner), lags, -1)[:, ::-1]
        raw = by_lag[..., :p] * stream.outputs["gain"]
        constant = by_lag[..., p:].sum(axis=(1, 2)) + inner[:, count:].sum(axis=1)
        offset = (
            np.nan_to_num(stream.origin) + constant - raw.sum(axis=1) @ stream.outputs["centre"]
        )
        return raw.reshape(len(raw), -1), offset

    def _start(self, learners: list[State]) -> None:
        """The current epoch's learners, fresh but for the fields given."""
        recipe = self._recipe
        epoch, self._end = recipe.epoch(self.step)
        self._lags = epoch.lags
        constant = recipe.options.intercept and not recipe.constant_output
        signals = self._signals._replace(
            features=epoch.lags * recipe.problem.outputs + constant,
            past=self._history.from_row(recipe.memory - epoch.lags),
        )
        programs, batch = [], Batch(1, 1, specialise=False)
        for fields in learners:
            learn = recipe.method.stage(batch, recipe.problem, epoch, signals)
            for name, values in fields.items():
                getattr(learn.state, name).data[...] = values
            predict = Stage(taps.fixed, taps.Frozen(learn.state.taps), (), signals)
            programs.append(Program(batch, [learn, predict]))
        calls = np.array([program.addresses() for program in programs])
        self._programs, self.stream = programs, self.stream._replace(calls=calls)

    def _split(self, missing: np.ndarray) -> None:
        owner, learners = self.stream.owner, [_fields(program) for program in self._programs]
        for learner in set(owner[missing]) & set(owner[~missing]):
            owner[missing & (owner == learner)] = len(learners)
            learners.append(learners[learner])
        self._start(learners)


def _fields(program: Program) -> State:
    return {name: buffer.data.copy() for name, buffer in program.stages[0].state._asdict().items()}
