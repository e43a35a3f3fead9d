"""One unit of work as a program: noise, plant and comparator, then each job's learner and score."""

from typing import NamedTuple

import numpy as np

from fastkf.kernels import noise, queries, rollout, score
from fastkf.kernels.batch import BLOCK, Batch, Buffer, Fixed, Program, Stage
from fastkf.kernels.cache import has_avx512
from fastkf.kernels.driver import Task
from fastkf.kernels.seeds import generator_states
from fastkf.kernels.taps import SPAN
from fastkf.learners.base import Learner, blank_signals, rows
from fastkf.learners.fixed import estimate, kalman_stage, loop_fields
from fastkf.model import matrices
from fastkf.model.family import Family
from fastkf.model.system import Loop
from fastkf.simulation.study import Job, Study, Unit
from fastkf.store.records import DIVERGED, DONE, Record, Snapshot, checkpoint_times

_KINDS = {"uniform": noise.UNIFORM, "rademacher": noise.RADEMACHER, "laplace": noise.LAPLACE}


class _Outcome(NamedTuple):
    """Where a job's results will be."""

    scores: score.State
    queries: list[Buffer]
    projections: list[Buffer]
    used: tuple[int, int, float]


def values_used(study: Study, job: Job, trials: np.ndarray | None = None) -> tuple[int, int, float]:
    """The largest lags, period and radius."""
    method, setting = study.cases[job.case].method, study.setting(job, trials)
    epochs = method.epochs(setting, job.horizon)
    radius = float(method.ball(setting).max())
    return max(epoch.lags for epoch in epochs), max(epoch.period for epoch in epochs), radius


class Simulation:
    """A unit at its start, or in the `saved` state of a snapshot.

    With `tape`, each signal of a unit of one job is also recorded on a tape of that length.
    """

    def __init__(
        self, study: Study, unit: Unit, saved: np.ndarray | None = None, tape: int = 0
    ) -> None:
        self.study, self.unit = study, unit
        self.batch = batch = Batch(len(unit.trials), unit.width)
        self._family = study.cases[unit.jobs[0].case].family
        self._stages: list[Stage] = []
        self._memory = max(map(self._memory_needed, unit.jobs))

        problem = study.truth(unit.jobs[0], unit.trials)
        self._stages.append(_noise_stage(batch, self._family, self._generator(0)))
        plant = _plant_stage(batch, problem.loop, self._stages[0].signals.draws, self._memory)
        self._history, self._path = plant.state.history, plant.signals.path
        self._y = self._history.from_row(self._memory)
        kalman = kalman_stage(batch, problem.loop, problem.gains, self._y)
        self._stages += [plant, kalman]
        self._comparator = estimate(study.task, kalman)
        # Jobs run one after another within a block, so they can share this room.
        self._signals = blank_signals(batch, rows(problem), self._y)
        if study.task == "output":
            self._signals = self._signals._replace(dense=Fixed(1), label=self._y)

        self._unreported = {job: self._add_job(job) for job in unit.jobs}
        self.tapes: dict[str, Buffer] = {}
        if tape:
            signals = {"x": self._path, "y": self._y, "kalman": kalman.signals.path}
            signals |= {"prediction": self._stages[-1].signals.prediction}
            self._add_tapes(signals | {"label": self._signals.label}, tape)
        self.program = Program(batch, self._stages)
        if saved is not None:
            self.program.restore(saved)
        cost = study.seconds(unit.jobs) * unit.width / unit.horizon
        self.task = Task(self.program, unit.horizon, cost)

    @property
    def finished(self) -> bool:
        return not self._unreported

    def snapshot(self) -> Snapshot:
        return Snapshot(*self.unit, self.program.state())

    def excess_so_far(self, job: Job) -> np.ndarray:
        """The first trial's, at the checkpoints that it has passed."""
        scores = self._unreported[job].scores
        return scores.excess.by_trial()[0, : scores.reached.data[0, 0]]

    def harvest(self) -> list[Record]:
        """The results of the jobs that have reached their horizon since the last call."""
        reached = self.program.clock.min()
        ready = [job for job in self._unreported if job.horizon <= reached]
        return [self._record(job, self._unreported.pop(job)) for job in ready]

    def _record(self, job: Job, outcome: _Outcome) -> Record:
        trials = self.unit.trials
        regret, excess = (b.by_trial()[: len(trials)] for b in outcome.scores[-2:])
        finite = np.isfinite(regret) & np.isfinite(excess)
        if not finite.all():
            finite = np.logical_and.accumulate(finite, axis=1)
            regret, excess = np.where(finite, regret, np.nan), np.where(finite, excess, np.nan)
        counts = np.zeros((2, len(trials)), np.int64)
        for total, buffers in zip(counts, (outcome.queries, outcome.projections), strict=True):
            for buffer in buffers:
                total += buffer.by_trial()[: len(trials), 0].astype(np.int64)
        status = np.where(finite[:, -1], DONE, DIVERGED).astype(np.int8)
        return Record._make([*job, trials, status, regret, excess, *counts, *outcome.used])

    def _generator(self, stream: int) -> Buffer:
        return self.batch.each(generator_states(self.study.seed, self.unit.trials, stream))

    def _memory_needed(self, job: Job) -> int:
        method, setting = (
            self.study.cases[job.case].method,
            self.study.setting(job, self.unit.trials),
        )
        return max(method.memory(setting, epoch) for epoch in method.epochs(setting, job.horizon))

    def _add_job(self, job: Job) -> _Outcome:
        study, batch, trials = self.study, self.batch, self.unit.trials
        method, setting = study.cases[job.case].method, study.setting(job, trials)
        asked, projected = [], []
        for epoch in method.epochs(setting, job.horizon):
            stages = []
            if isinstance(method, Learner) and study.task == "state":
                stages.append(
                    method.query_stage(batch, study.seed, trials, epoch, self._signals.asked)
                )
                stages.append(self._sensor_stage(epoch.number))
                asked.append(stages[0].state.count)
            past = self._history.from_row(self._memory - epoch.lags)
            signals = self._signals._replace(features=epoch.lags * setting.outputs, past=past)
            stages.append(learner := method.stage(batch, setting, epoch, signals))
            if hasattr(learner.state, "projections"):
                projected.append(learner.state.projections)
            end = min(epoch.begin + epoch.length, job.horizon)
            self._stages += [stage._replace(begin=epoch.begin, end=end) for stage in stages]

        times = np.append(checkpoint_times(job.horizon, study.checkpoints), 2**62)
        sums = (batch.lanes(count) for count in (2, 2, study.checkpoints, study.checkpoints))
        scores = score.State(batch.integers(1), *sums)
        truth = self._y if study.task == "output" else self._path
        scored = score.Signals(truth, self._comparator, method.prediction(study.task, learner))
        settings = score.Settings(self._signals.rows, batch.shared(times))
        self._stages.append(Stage(score.score, settings, scores, scored, end=job.horizon))
        return _Outcome(scores, asked, projected, values_used(study, job, trials))

    def _sensor_stage(self, epoch: int) -> Stage:
        batch, n, signals = self.batch, self._family.states, self._signals
        sensor = queries.Sensor(batch.size(n), batch.shared(self._family.label_factor))
        wires = queries.SensorSignals(signals.asked, self._path, batch.lanes(n + 1), signals.label)
        return Stage(
            queries.measure, sensor, queries.SensorState(self._generator(3 + 2 * epoch)), wires
        )

    def _add_tapes(self, signals: dict[str, Buffer], length: int) -> None:
        for name, source in signals.items():
            columns = int(source.stride or 0)  # a run-time value: one recorder serves every shape
            self.tapes[name] = self.batch.lanes(length, columns)
            wires = score.Tape(Buffer(source.data, source.width, columns), self.tapes[name])
            self._stages.append(Stage(score.record, score.Recorder(columns, length), (), wires))
        asked = self._signals.asked.data[..., None]
        self.tapes["asked"] = Buffer(np.zeros((1, length, 1), np.int64), None, 1)
        wires = score.Tape(Buffer(asked, None, 1), self.tapes["asked"])
        self._stages.append(Stage(score.record, score.Recorder(1, length), (), wires))


def _noise_stage(batch: Batch, family: Family, generator: Buffer) -> Stage:
    channels = family.states + family.outputs
    gaussian = noise.gaussian if has_avx512() else noise.gaussian_in_passes
    kernel = {"gaussian": gaussian, "sinusoid": noise.sinusoid}.get(family.noise)
    settings = noise.Settings(channels, _KINDS.get(family.noise, 0), family.period or 0.0)
    signals = noise.Signals(batch.lanes(BLOCK, channels))
    return Stage(kernel or noise.independent, settings, noise.State(generator), signals)


def _plant_stage(batch: Batch, loop: Loop, draws: Buffer, memory: int) -> Stage:
    size, n, p = batch.size(loop.size), batch.size(loop.states), batch.size(loop.outputs)
    factor = np.zeros((max(len(loop.W), len(loop.V)), n + p, n + p))
    factor[:, :n, :n], factor[:, n:, n:] = (
        matrices.factor(loop.W[:, :n, :n]),
        matrices.factor(loop.V),
    )
    plant = rollout.Plant(
        **loop_fields(batch, loop),
        G=batch.matrix(loop.G),
        feedback=Fixed(loop.G.any()),
        states=n,
        factor=batch.matrix(factor),
        diagonal=Fixed(matrices.is_diagonal(factor)),
        memory=memory,
    )
    state = rollout.PlantState(batch.lanes(size), batch.lanes(memory + BLOCK + SPAN, p))
    draws = Buffer(draws.data, draws.width, batch.size(n + p))
    signals = rollout.PlantSignals(draws, batch.lanes(n + p), batch.lanes(BLOCK + 1, size))
    return Stage(rollout.simulate, plant, state, signals)
