"""One unit of work as a program: noise, plant and comparator, then each learner and its score."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from fastkf.common.seeds import generator_states
from fastkf.lanes.memory import BLOCK, Batch, Buffer, Fixed
from fastkf.lanes.program import FOREVER, Program, Stage
from fastkf.learners import kalman
from fastkf.learners.base import Epoch, Learner, channels, features, rows
from fastkf.learners.taps import SPAN, Signals, blank_signals
from fastkf.model.problem import Problem
from fastkf.simulation import ahead, innovations, noise, queries, rollout, score
from fastkf.simulation.cases import Setup
from fastkf.simulation.units import DIVERGED, DONE, Job, Record, Unit

_NOISE_STREAM, _INPUT_STREAM = 0, 16

Chain = dict[Job, Setup]
"""Jobs of one case, longest first, whose runs are prefixes of the first. It is run once."""


class _Outcome(NamedTuple):
    """Where a job's results will be."""

    setup: Setup
    radius: float
    scores: score.State
    marks: np.ndarray  # its rows of the curves


class Simulation:
    """A unit, at its start or where it was stopped. `cost` is that of its program.

    With `tape`, each signal of a unit of one job is also recorded on a tape of that length.
    """

    def __init__(
        self, unit: Unit, chains: list[Chain], seed: int, kind: str, cost: float, tape: int = 0
    ) -> None:
        self.unit, self._seed = unit, seed
        self.batch = batch = Batch(len(unit.trials), unit.width)
        longest = [next(iter(chain.values())) for chain in chains]
        self._system, problem = longest[0].case.system, longest[0].truth
        self._memory = max(setup.memory for setup in longest)
        self._history = batch.lanes(self._memory + BLOCK + SPAN, batch.size(channels(problem)))
        self._y = self._history.from_row(self._memory)
        self._stages: list[Stage] = []
        self._path: Buffer | None = None  # of ξ, unless only the innovations are drawn
        estimator = self._add_rollout(problem, kind)
        self._comparator = kalman.estimate(problem, self._stages[-1])

        # Learners run one after another within a block, so they can share this room.
        self._signals = blank_signals(batch, rows(problem), self._y)
        if problem.task == "output":
            self._signals = self._signals._replace(dense=Fixed(1), label=self._y)
        self._windows: dict[int, Signals] = {}
        self._unreported: dict[Job, _Outcome] = {}
        for chain in chains:
            self._add_chain(chain)

        self.tapes: dict[str, Buffer] = {}
        if tape:
            self._add_tapes(problem, estimator, tape)
        self.program = Program(batch, self._stages, unit.end, cost)
        if unit.state is not None:
            self.program.restore(unit.state)

    @property
    def finished(self) -> bool:
        return not self._unreported

    def snapshot(self) -> Unit:
        """It has no state if a learner's cannot be written down."""
        return self.unit._replace(state=self.program.state())

    def excess_so_far(self, job: Job) -> np.ndarray:
        """The first trial's, at the checkpoints that it has passed."""
        setup, _, scores, marks = self._unreported[job]
        sums = scores.curves.by_trial()[:1, :, score.EXCESS]
        sums = np.where(np.arange(sums.shape[1]) < scores.reached.data[0, 0], sums, np.nan)
        excess = setup.timeline.weigh(setup.times, sums[:, marks])[0]
        return excess[np.logical_and.accumulate(np.isfinite(excess))]

    def harvest(self) -> list[Record]:
        """The results of the jobs that have reached their horizon since the last call."""
        self.program.check()
        reached = self.program.clock.min()
        ready = [job for job, at in self._unreported.items() if at.setup.timeline.steps <= reached]
        return [self._record(job, self._unreported.pop(job)) for job in ready]

    def _record(self, job: Job, outcome: _Outcome) -> Record:
        trials, (setup, radius, scores, marks) = self.unit.trials, outcome
        curves = scores.curves.data[:, marks].transpose(2, 0, 3, 1).reshape(4, -1, len(marks))
        curves = curves[:, : len(trials)]
        with np.errstate(all="ignore"):
            regret, excess = (
                setup.timeline.weigh(setup.times, curves[k]) for k in (score.REGRET, score.EXCESS)
            )
        finite = np.isfinite(regret) & np.isfinite(excess)
        if not finite.all():
            finite = np.logical_and.accumulate(finite, axis=1)
            regret, excess = np.where(finite, regret, np.nan), np.where(finite, excess, np.nan)
        counts = curves[score.QUERIES :, :, -1].astype(np.int64)
        status = np.where(finite[:, -1], DONE, DIVERGED).astype(np.int8)
        used = setup.lags, setup.period, radius
        return Record._make([*job, trials, status, regret.copy(), excess.copy(), *counts, *used])

    def _generator(self, stream: int) -> Buffer:
        return self.batch.each(generator_states(self._seed, self.unit.trials, stream))

    def _add_rollout(self, problem: Problem, kind: str) -> Stage:
        """The last stage is the comparator. Returns the stage that has its ξ̂."""
        batch, loop, system, stages = self.batch, problem.loop, self._system, self._stages
        known = batch.lanes(BLOCK, batch.size(loop.inputs))
        if loop.inputs:
            stages.append(noise.noise_stage(batch, loop.inputs, self._generator(_INPUT_STREAM)))
            stages.append(rollout.input_stage(batch, loop, stages[-1].signals.draws, known))
        count = loop.outputs + loop.states * (kind != "innovations")
        generator = self._generator(_NOISE_STREAM)
        stages.append(noise.noise_stage(batch, count, generator, system.noise, system.period))
        wires = stages[-1].signals.draws, known, self._history, self._memory
        if kind == "innovations":
            stages.append(innovations.innovations_stage(batch, problem, *wires))
            if problem.ahead == 1:
                return stages[-1]
        else:
            stages.append(rollout.plant_stage(batch, loop, *wires))
            self._path = stages[-1].signals.path
        late = self._history.from_row(self._memory - (problem.ahead - 1))
        stages += (predictor := kalman.predictor(batch, problem, problem.table.gains, late))
        return predictor[0]

    def _add_chain(self, chain: Chain) -> None:
        batch, setup = self.batch, next(iter(chain.values()))
        method, problem, timeline = setup.case.method, setup.belief, setup.timeline
        asks = isinstance(method, Learner) and problem.task == "state"
        for epoch, end in zip(timeline.epochs, timeline.ends, strict=True):
            stages, signals = self._feed(setup, epoch)
            stages += (learner := method.stages(batch, problem, epoch, signals))
            self._stages += [stage._replace(begin=epoch.begin, end=end) for stage in stages]

        marks = [member.timeline.marks(member.times) for member in chain.values()]
        times = np.unique(np.concatenate([*marks, [FOREVER]]))
        sums = batch.lanes(2), batch.lanes(2), batch.lanes(2), batch.lanes(len(times) - 1, Fixed(4))
        scores, signals = score.State(batch.integers(1), *sums), self._signals
        truth = self._y if problem.task == "output" else self._path
        prediction = method.prediction(problem, learner)
        scored = score.Signals(
            truth, self._comparator, prediction, signals.asked, signals.projected
        )
        settings = score.Settings(signals.rows, Fixed(asks), batch.shared(times))
        self._stages.append(Stage(score.score, settings, scores, scored, end=timeline.steps))
        for (job, member), own in zip(chain.items(), marks, strict=True):
            self._unreported[job] = _Outcome(member, setup.radius, scores, times.searchsorted(own))

    def _feed(self, setup: Setup, epoch: Epoch) -> tuple[list[Stage], Signals]:
        """The stages that make a learner's labels and z, and where they put them."""
        batch, method, problem, stages = self.batch, setup.case.method, setup.belief, []
        history = self._history.from_row(self._memory - epoch.lags - 2 * (problem.ahead - 1))
        if (signals := self._windows.get(epoch.lags)) is None:
            count = features(problem, epoch.lags)
            signals = self._signals._replace(features=count, now=history, past=history)
            self._windows[epoch.lags] = signals
        if isinstance(method, Learner) and self._path and problem.task == "state":
            trials, generator = self.unit.trials, self._generator(3 + 2 * epoch.number)
            factor = self._system.label_factor
            stages = [
                queries.query_stage(
                    batch, method.queries, self._seed, trials, epoch, signals.asked
                ),
                queries.sensor_stage(batch, factor, generator, self._path, signals),
            ]
        if problem.ahead > 1:
            delays, signals = ahead.late_signals(batch, problem, epoch.lags, history, signals)
            stages += delays
        return stages, signals

    def _add_tapes(self, problem: Problem, estimator: Stage, length: int) -> None:
        signals = {"y": self._y, "prediction": self._stages[-1].signals.prediction}
        if estimator.kernel is innovations.simulate:  # whose ξ̂ may be in another basis
            estimator = kalman.kalman_stage(self.batch, problem.loop, problem.table.gains, self._y)
            self._stages.append(estimator)
        signals |= {"label": self._signals.label, "kalman": estimator.signals.path}
        signals |= {"x": self._path} if self._path else {}
        if problem.ahead > 1:
            states = replace(problem, task="state")
            self._stages.append(kalman.forecast_stage(self.batch, states, estimator))
            signals["kalman"] = self._stages[-1].signals.expected
        for name, source in signals.items():
            columns = int(source.stride or 0)  # a run-time value: one recorder serves every shape
            self.tapes[name] = self.batch.lanes(length, columns)
            wires = score.Tape(Buffer(source.data, source.width, columns), self.tapes[name])
            self._stages.append(Stage(score.record, score.Recorder(columns, length), (), wires))
        asked = self._signals.asked.data[..., None]
        self.tapes["asked"] = Buffer(np.zeros((1, length, 1), np.int64), None, 1)
        wires = score.Tape(Buffer(asked, None, 1), self.tapes["asked"])
        self._stages.append(Stage(score.record, score.Recorder(1, length), (), wires))
