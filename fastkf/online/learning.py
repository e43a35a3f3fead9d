"""A recipe's learners, bound to one lane and to the memory of a measured series."""

from typing import Any

import numpy as np

from fastkf.lanes.memory import Batch
from fastkf.lanes.program import Program
from fastkf.learners import taps
from fastkf.learners.base import channels as width_of
from fastkf.learners.base import features
from fastkf.online import channels, series
from fastkf.online.recipe import Recipe

_CARRIED = ("clock", "window", "made", "origin", "seen", "owner")

State = dict[str, Any]


class Learning:
    """Labels that have always come together share a learner. One that goes missing on its own
    takes a copy, so that each is fitted on exactly the rows in which it was present.
    """

    def __init__(self, recipe: Recipe) -> None:
        self._recipe, options, problem = recipe, recipe.options, recipe.problem
        batch, delay, d = Batch(1, 1, specialise=False), options.ahead - 1, recipe.labels
        # More rows hold what follows the newest output. An intercept is a 1 that stays.
        width = width_of(problem)
        rows = 1 + (features(problem, recipe.memory) + problem.extras) // width
        now = batch.lanes(rows, width)
        self._tables = now, batch.lanes(rows, width) if delay else now
        for table in self._tables:
            table.data[...] = 1
        self._signals = signals = taps.blank_signals(batch, d, now, steps=1)
        plain_class = not recipe.method.uses_taps
        self.stream = series.Stream(
            options=series.Options(
                outputs=options.outputs,
                channels=recipe.columns,
                delay=delay,
                current_outputs=int(options.current and bool(options.states)),
                current_inputs=int(options.current),
                centred=int(recipe.centred),
                shifted=int(recipe.centred and recipe.robust),
                self_labelled=int(not options.states),
                scaled_labels=int(
                    (plain_class or recipe.robust) and options.scale and not options.states
                ),
                drifting=int(recipe.own and recipe.centred and bool(options.states)),
                memory=recipe.memory,
                width=width,
            ),
            clock=np.array([0, delay]),
            channels=channels.blank(recipe.columns, options.scale and not recipe.robust),
            window=np.full(
                (recipe.memory + 2 * delay, recipe.columns + recipe.last_labels), np.nan
            ),
            made=np.zeros((options.ahead, d)),
            origin=np.full(d, np.nan if recipe.centred else 0.0),
            seen=np.zeros(d, np.int64),
            owner=np.zeros(d, np.int64),
            calls=np.zeros((0, 2, 4), np.int64),
            now=self._tables[0].data.reshape(-1),
            past=self._tables[1].data.reshape(-1),
            asked=signals.asked.data[0],
            label=signals.label.data[0, 0, :, 0],
            prediction=signals.prediction.data[0, 0, :, 0],
        )
        self._start([{}])

    @property
    def step(self) -> int:
        return int(self.stream.clock[0])

    @property
    def learners(self) -> list[Program]:
        return self._programs

    def feed(
        self, y: np.ndarray, labels: np.ndarray, out: np.ndarray, mode: int
    ) -> tuple[int, int]:
        """Returns the rows taken, and whether it stopped for RESCALE or WAKE."""
        done, why = 0, series.FINISHED
        while done < len(y) and why not in (series.RESCALE, series.WAKE):
            rows = slice(done, done + self._end - self.step)
            taken, why = series.feeder()(self.stream, y[rows], labels[rows], out[rows], mode)
            done += taken
            for program in self._programs:
                program.check()
            if why == series.PARTIAL_LABEL:
                self._split(np.isnan(labels[done]))
            if self.step == self._end:
                self.stream.owner[:], self.stream.clock[1] = (
                    0,
                    self.step + self.stream.options.delay,
                )
                self._start([{}])
        return done, why

    def predict(self, y: np.ndarray) -> np.ndarray:
        """(1, labels). A class's `predict` may change it, so that is undone."""
        out = np.empty((1, self._recipe.labels))
        saved = [] if self._recipe.method.uses_taps else list(map(_fields, self._programs))
        try:
            self.feed(y, out, out, series.PREDICT)
        finally:
            for program, fields in zip(self._programs, saved, strict=False):
                _set_fields(program, fields)
        return out

    def save(self) -> State:
        carried = {name: getattr(self.stream, name).copy() for name in _CARRIED}
        learners = [_fields(program) for program in self._programs]
        return carried | {"outputs": self.stream.channels.copy(), "learners": learners}

    def restore(self, state: State) -> None:
        for name in state.keys() & _CARRIED:
            getattr(self.stream, name)[...] = state[name]
        self.stream.channels[...] = state["outputs"]
        self._start(state["learners"])

    def affine(self) -> tuple[np.ndarray, np.ndarray]:
        """The taps in the data's own units, in the order of z newest first, and the offset."""
        stream, lags, problem = self.stream, self._lags, self._recipe.problem
        q, p, d = self._recipe.columns, stream.options.outputs, len(stream.owner)
        tables = [program.stages[-1].state.taps.data[0, :, :, 0] for program in self._programs]
        inner = np.array([tables[learner][row] for row, learner in enumerate(stream.owner)])
        ends = np.cumsum(
            [
                lags * width_of(problem),
                (problem.ahead - 1) * problem.inputs,
                self._recipe.last_labels,
            ]
        )
        lagged, newer, last, constant = np.split(inner, ends, axis=1)
        by_lag = lagged.reshape(d, lags, -1)[:, ::-1]
        parts = newer.reshape(d, problem.ahead - 1, problem.inputs)[:, ::-1], by_lag[..., :q]
        origin = stream.channels["centre"][:d] if stream.options.scaled_labels else stream.origin
        offset = np.nan_to_num(origin) + by_lag[..., q:].sum(axis=(1, 2)) + constant.sum(axis=1)
        if last.size:
            offset += last @ np.nan_to_num(stream.window[-1, q:] - stream.origin)
        raw = []
        for part, known in zip(parts, (stream.channels[p:], stream.channels), strict=True):
            raw.append((part * known["gain"]).reshape(d, -1))
            offset -= (part * known["gain"]).sum(axis=1) @ known["centre"]
        return np.hstack(raw), offset

    def _start(self, learners: list[State]) -> None:
        """The current epoch's learners, fresh but for the fields given."""
        recipe, problem = self._recipe, self._recipe.problem
        epoch, self._end = recipe.epoch(self.step)
        self._lags = epoch.lags
        now, past = (table.from_row(recipe.memory - epoch.lags) for table in self._tables)
        count = features(problem, epoch.lags) + problem.extras
        signals = self._signals._replace(features=count, now=now, past=past)
        if recipe.name == "auto":  # labels may come at any row
            epoch = epoch._replace(period=1)
        programs, batch = [], Batch(1, 1, specialise=False)
        calls = np.zeros((len(learners), 2, 4), np.int64)
        for fields, own in zip(learners, calls, strict=True):
            stages = recipe.method.stages(batch, problem, epoch, signals)
            if recipe.method.uses_taps and len(stages) == 1:
                stages.insert(series.FORECAST, taps.frozen_stage(stages[0].state.taps, signals))
            programs.append(program := Program(batch, stages))
            _set_fields(program, fields)
            own[: len(stages)] = program.addresses()
        self._programs, self.stream = programs, self.stream._replace(calls=calls)

    def _split(self, missing: np.ndarray) -> None:
        owner, learners = self.stream.owner, [_fields(program) for program in self._programs]
        for learner in set(owner[missing]) & set(owner[~missing]):
            owner[missing & (owner == learner)] = len(learners)
            learners.append(learners[learner])
        self._start(learners)


def _fields(program: Program) -> State:
    stage: Any = program.stages[-1]
    if not stage.state:  # a plain class
        return {"objects": stage.kernel.copy()}
    return {name: buffer.data.copy() for name, buffer in stage.state._asdict().items()}


def _set_fields(program: Program, fields: State) -> None:
    stage: Any = program.stages[-1]
    for name, values in fields.items():
        if name == "objects":
            stage.kernel.paste(values)
        else:
            getattr(stage.state, name).data[...] = values
