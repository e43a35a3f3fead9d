"""One unit of work as a program: noise, plant and comparator, then each learner and its score."""

from dataclasses import replace
from functools import cached_property, partial

import numpy as np

from fastkf.common.errors import RunError
from fastkf.common.seeds import generator_states
from fastkf.lanes.crew import Crew
from fastkf.lanes.memory import BLOCK, Batch, Buffer, Fixed
from fastkf.lanes.program import FOREVER, Program, Stage
from fastkf.learners import kalman
from fastkf.learners.base import Epoch, Learner
from fastkf.learners.taps import SPAN, Signals, blank_signals
from fastkf.model.problem import Problem
from fastkf.simulation import snapshots
from fastkf.simulation.cases import Setup
from fastkf.simulation.stages import ahead, innovations, noise, queries, rollout, score, thinning
from fastkf.simulation.tally import Scores, Tally
from fastkf.simulation.units import ROLLOUT, Job, Owner, Record, State, Unit

_NOISE_STREAM, _INPUT_STREAM = 0, 16
_NUDGE = 1 + 2.0**-50

Chain = dict[Job, Setup]
"""Jobs of one case, longest first, whose runs are prefixes of the first. It is run once."""


class Simulation:
    """A unit, at its start or where it was stopped. `cost` is that of its program.

    With `tape`, each signal of a unit of one job is also recorded on a tape of that length.
    If `nudged`, the noise is louder in its last digits, which shows how much rounding matters.
    """

    def __init__(
        self,
        unit: Unit,
        chains: list[Chain],
        seed: int,
        kind: str,
        cost: float,
        tape: int = 0,
        nudged: bool = False,
        crew: Crew | None = None,
    ) -> None:
        self.unit, self._seed = unit, seed
        self.batch = batch = Batch(len(unit.trials), unit.width)
        longest = [next(iter(chain.values())) for chain in chains]
        self._system, problem = longest[0].case.system, longest[0].truth
        self._memory = max(setup.memory for setup in longest)
        self._history = batch.lanes(self._memory + BLOCK + SPAN, batch.size(problem.channels))
        self._y = self._history.from_row(self._memory)
        self._stages: list[Stage] = []
        self.named: snapshots.Stages = {}
        self._path: Buffer | None = None  # of ξ, unless only the innovations are drawn
        estimator = self._add_rollout(problem, kind, _NUDGE if nudged else 1.0)
        self._comparator = kalman.estimate(problem, self._stages[-1])

        # Learners run one after another within a block, so they can share this room.
        self._signals = blank_signals(batch, problem.rows, self._y)
        if problem.task == "output":
            self._signals = self._signals._replace(dense=Fixed(1), label=self._y)
        self._windows: dict[int, Signals] = {}
        self._unreported: dict[Job, Tally] = {}
        for chain in chains:
            self._add_chain(chain)

        self.tapes: dict[str, Buffer] = {}
        if tape:
            self._add_tapes(problem, estimator, tape)
        self.program = Program(batch, self._stages, unit.end, cost, crew)
        if unit.state:
            self._restore(unit.state)

    def _restore(self, state: State) -> None:
        for owner, stages in self.named.items():
            if not snapshots.fits(owner, stages, state.owners[owner]):
                raise RunError("A trial under way was laid out by another build of fastkf.")
            snapshots.restore(stages, state.owners[owner])
        self.program.clock[:] = state.clock

    @property
    def ended(self) -> bool:
        """It has no steps left, though it may have records."""
        return bool(self.program.clock.min() >= self.program.end)

    @property
    def finished(self) -> bool:
        return not self._unreported

    def snapshot(self) -> Unit:
        """It has no state if a learner's cannot be written down."""
        owners = {}
        for owner, stages in self.named.items():
            if (fields := snapshots.take(stages, self.batch.tiles)) is None:
                return self.unit._replace(state=None)
            owners[owner] = fields
        return self.unit._replace(state=State(self.program.clock.copy(), owners))

    def excess_so_far(self, job: Job) -> np.ndarray:
        """The first trial's, at the checkpoints that it has passed."""
        return self._unreported[job].excess_so_far()

    def harvest(self) -> list[Record]:
        """The results of the jobs that have reached their horizon since the last call."""
        self.program.check()
        reached = self.program.clock.min()
        ready = [job for job, at in self._unreported.items() if at.setup.timeline.steps <= reached]
        return [self._unreported.pop(job).record(job, self.unit.trials) for job in ready]

    def _add(self, owner: Owner, name: str, stage: Stage) -> Stage:
        self._stages.append(stage)
        self.named.setdefault(owner, {})[name] = stage
        return stage

    def _generator(self, stream: int) -> Buffer:
        return self.batch.each(generator_states(self._seed, self.unit.trials, stream))

    def _add_rollout(self, problem: Problem, kind: str, scale: float) -> Stage:
        """The last stage is the comparator. Returns the stage that has its ξ̂."""
        batch, loop, system = self.batch, problem.loop, self._system
        add, known = partial(self._add, ROLLOUT), batch.lanes(BLOCK, batch.size(loop.inputs))
        if loop.inputs:
            source = noise.noise_stage(batch, loop.inputs, self._generator(_INPUT_STREAM))
            draws = add("input noise", source).signals.draws
            add("input", rollout.input_stage(batch, loop, draws, known))
        count = loop.outputs + loop.states * (kind != "innovations")
        generator = self._generator(_NOISE_STREAM)
        source = noise.noise_stage(batch, count, generator, system.noise, system.period or 0.0)
        wires = add("noise", source).signals.draws, known, self._history, self._memory, scale
        if kind == "innovations":
            plant = add("innovations", innovations.innovations_stage(batch, problem, *wires))
            if problem.ahead == 1:
                return plant
        else:
            self._path = add("plant", rollout.plant_stage(batch, loop, *wires)).signals.path
        late = self._history.from_row(self._memory - (problem.ahead - 1))
        predictor = kalman.predictor(batch, problem, problem.gains.by_step, late)
        for name, stage in zip(("comparator", "forecast"), predictor, strict=False):
            add(name, stage)
        return predictor[0]

    def _add_chain(self, chain: Chain) -> None:
        batch, owner = self.batch, tuple(chain)
        setup = chain[owner[0]]
        method, problem, timeline = setup.case.method, setup.belief, setup.timeline
        asks = isinstance(method, Learner) and problem.task == "state"
        thinned = self._thinned if timeline.paced and method.learns else None
        frozen: list[list[Stage]] = []
        for epoch, end in zip(timeline.epochs, timeline.ends, strict=True):
            stages, signals = self._feed(setup, epoch, thinned)
            learner = method.stages(batch, problem, epoch, signals)
            stages |= {f"learner {k}": stage for k, stage in enumerate(learner)}
            if thinned and method.may_lag:
                live = learner[-1].state.taps
                frozen.append(thinning.frozen_stages(batch, epoch, signals, live))
                stages |= dict(zip(("frozen", "freezer"), frozen[-1], strict=True))
            for name, stage in stages.items():
                timed = stage._replace(begin=epoch.begin, end=end, label=owner[0].case)
                self._add(owner, f"epoch {epoch.number} {name}", timed)

        marks = [member.timeline.marks(member.times) for member in chain.values()]
        times = np.array([*sorted(set(np.concatenate(marks).tolist())), FOREVER])
        truth = self._y if problem.task == "output" else self._path
        prediction = method.prediction(problem, learner).specialised(batch)
        scored = {"score": (truth, self._comparator, prediction)}
        if thinned:
            scored = {
                "score": (thinned.label, thinned.shrunk, prediction),
                "best score": (truth, self._comparator, thinned.best),
            }
            if frozen:
                scored["frozen score"] = truth, thinned.best, frozen[0][0].signals.prediction
        settings = score.Settings(self._signals.rows, Fixed(asks), batch.shared(times))
        scores = []
        for name, wires in scored.items():
            scores.append(score.blank_state(batch, len(times) - 1))
            events = score.Signals(*wires, self._signals.asked, self._signals.projected)
            stage = Stage(score.score, settings, scores[-1], events, end=timeline.steps)
            self._add(owner, name, stage)
        kept = [freezer.state.kept for _, freezer in frozen]
        for (job, member), at in zip(chain.items(), map(times.searchsorted, marks), strict=True):
            self._unreported[job] = Tally(member, setup.radius, Scores(*scores), at, kept)

    @cached_property
    def _thinned(self) -> thinning.Signals:
        return thinning.blank_signals(self.batch, self._y, self._comparator, self._signals)

    def _feed(
        self, setup: Setup, epoch: Epoch, thinned: thinning.Signals | None
    ) -> tuple[dict[str, Stage], Signals]:
        """The stages that make a learner's labels and z, and where they put them."""
        batch, method, problem, stages = self.batch, setup.case.method, setup.belief, {}
        history = self._history.from_row(self._memory - epoch.lags - 2 * (problem.ahead - 1))
        if (signals := self._windows.get(epoch.lags)) is None:
            count = problem.features(epoch.lags)
            signals = self._signals._replace(features=count, now=history, past=history)
            self._windows[epoch.lags] = signals
        if isinstance(method, Learner) and self._path and problem.task == "state":
            trials, generator = self.unit.trials, self._generator(3 + 2 * epoch.number)
            factor = self._system.label_factor
            stages["queries"] = queries.query_stage(
                batch, method.queries, self._seed, trials, epoch, signals.asked
            )
            stages["sensor"] = queries.sensor_stage(batch, factor, generator, self._path, signals)
        if thinned:
            signals = signals._replace(
                weighted=Fixed(1), label=thinned.label, weight=thinned.weight
            )
        delays: list[Stage] = []
        if problem.ahead > 1:
            delays, signals = ahead.late_signals(batch, problem, epoch.lags, history, signals)
        if thinned:  # once z is gathered, and before the labels are held back
            delays[-1:-1] = thinning.stages(batch, problem, epoch, signals, thinned)
        stages |= {f"delay {k}": stage for k, stage in enumerate(delays)}
        return stages, signals

    def _add_tapes(self, problem: Problem, estimator: Stage, length: int) -> None:
        signals = {"y": self._y, "prediction": self._stages[-1].signals.prediction}
        if estimator.kernel is innovations.simulate and estimator.rests_on:  # in another basis
            gains = problem.gains.by_step
            estimator = kalman.kalman_stage(self.batch, problem.loop, gains, self._y)
            self._stages.append(estimator)
        signals |= {"label": self._signals.label, "kalman": estimator.signals.path}
        signals |= {"x": self._path} if self._path else {}
        if problem.ahead > 1:
            states = replace(problem, task="state")
            self._stages.append(kalman.forecast_stage(self.batch, states, estimator))
            signals["kalman"] = self._stages[-1].signals.expected
        signals["asked"] = Buffer(self._signals.asked.data[..., None], None, 1)
        for name, source in signals.items():
            columns = int(source.stride or 0)  # a run-time value: one recorder serves every shape
            tape = np.zeros((self.batch.tiles, length, *source.data.shape[2:]), source.data.dtype)
            self.tapes[name] = Buffer(tape, source.width, columns)
            wires = score.Tape(Buffer(source.data, source.width, columns), self.tapes[name])
            self._stages.append(Stage(score.record, score.Recorder(columns, length), (), wires))
