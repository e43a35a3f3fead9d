"""One unit of work as a program: noise, plant and comparator, then each job's learner and score."""

from typing import NamedTuple

import numpy as np

from fastkf.lanes.memory import Batch, Buffer, Fixed
from fastkf.lanes.program import Program, Stage
from fastkf.lanes.seeds import generator_states
from fastkf.learners.base import Learner, blank_signals, rows
from fastkf.learners.kalman import estimate, kalman_stage
from fastkf.simulation import noise, queries, rollout, score
from fastkf.simulation.cases import Setup
from fastkf.simulation.units import DIVERGED, DONE, Job, Record, Unit, checkpoint_times


class _Outcome(NamedTuple):
    """Where a job's results will be."""

    scores: score.State
    queries: list[Buffer]
    projections: list[Buffer]
    used: tuple[int, int, float]


class Simulation:
    """A unit, at its start or where it was stopped. `cost` is that of its program.

    With `tape`, each signal of a unit of one job is also recorded on a tape of that length.
    """

    def __init__(self, unit: Unit, setups: dict[Job, Setup], cost: float, tape: int = 0) -> None:
        self.unit, self._setups, first = unit, setups, setups[unit.jobs[0]]
        self.batch = batch = Batch(len(unit.trials), unit.width)
        self._system, self._seed = first.case.system, first.seed
        self._stages: list[Stage] = []
        self._memory = max(setup.memory for setup in setups.values())

        problem = first.truth
        self._stages.append(noise.noise_stage(batch, self._system, self._generator(0)))
        plant = rollout.plant_stage(
            batch, problem.loop, self._stages[0].signals.draws, self._memory
        )
        self._history, self._path = plant.state.history, plant.signals.path
        self._y = self._history.from_row(self._memory)
        kalman = kalman_stage(batch, problem.loop, problem.gains, self._y)
        self._stages += [plant, kalman]
        self._comparator = estimate(problem.task, kalman)
        # Jobs run one after another within a block, so they can share this room.
        self._signals = blank_signals(batch, rows(problem), self._y)
        if problem.task == "output":
            self._signals = self._signals._replace(dense=Fixed(1), label=self._y)

        self._unreported = {job: self._add_job(job) for job in unit.jobs}
        self.tapes: dict[str, Buffer] = {}
        if tape:
            signals = {"x": self._path, "y": self._y, "kalman": kalman.signals.path}
            signals |= {"prediction": self._stages[-1].signals.prediction}
            self._add_tapes(signals | {"label": self._signals.label}, tape)
        self.program = Program(batch, self._stages, unit.horizon, cost)
        if unit.state is not None:
            self.program.restore(unit.state)

    @property
    def finished(self) -> bool:
        return not self._unreported

    def snapshot(self) -> Unit:
        return self.unit._replace(state=self.program.state())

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
        return self.batch.each(generator_states(self._seed, self.unit.trials, stream))

    def _add_job(self, job: Job) -> _Outcome:
        setup, batch, trials = self._setups[job], self.batch, self.unit.trials
        method, problem = setup.case.method, setup.belief
        asked, projected = [], []
        for epoch in method.epochs(problem, job.horizon):
            stages = []
            if isinstance(method, Learner) and problem.task == "state":
                stages.append(
                    queries.query_stage(
                        batch, method.queries, self._seed, trials, epoch, self._signals.asked
                    )
                )
                stages.append(self._sensor_stage(epoch.number))
                asked.append(stages[0].state.count)
            past = self._history.from_row(self._memory - epoch.lags)
            signals = self._signals._replace(features=epoch.lags * problem.outputs, past=past)
            stages.append(learner := method.stage(batch, problem, epoch, signals))
            if hasattr(learner.state, "projections"):
                projected.append(learner.state.projections)
            end = min(epoch.begin + epoch.length, job.horizon)
            self._stages += [stage._replace(begin=epoch.begin, end=end) for stage in stages]

        times = np.append(checkpoint_times(job.horizon, setup.checkpoints), 2**62)
        sums = (batch.lanes(count) for count in (2, 2, setup.checkpoints, setup.checkpoints))
        scores = score.State(batch.integers(1), *sums)
        truth = self._y if problem.task == "output" else self._path
        scored = score.Signals(truth, self._comparator, method.prediction(problem.task, learner))
        settings = score.Settings(self._signals.rows, batch.shared(times))
        self._stages.append(Stage(score.score, settings, scores, scored, end=job.horizon))
        return _Outcome(scores, asked, projected, setup.used)

    def _sensor_stage(self, epoch: int) -> Stage:
        batch, n, signals = self.batch, self._system.states, self._signals
        sensor = queries.Sensor(batch.size(n), batch.shared(self._system.label_factor))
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
