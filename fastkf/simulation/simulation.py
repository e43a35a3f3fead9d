"""One unit of work as a program: source and comparator, and then each learner and its score."""

import numpy as np

from fastkf.common.errors import RunError
from fastkf.lanes.crew import Crew
from fastkf.lanes.memory import Batch, Buffer
from fastkf.lanes.program import Program, Stage
from fastkf.learners.taps import Signals
from fastkf.simulation import snapshots
from fastkf.simulation.chains import Chain, Wiring
from fastkf.simulation.shared import Shared
from fastkf.simulation.stages import score
from fastkf.simulation.tally import Tally
from fastkf.simulation.units import ROLLOUT, Job, Outcome, Stopped, Unit

_NUDGE = 1 + 2.0**-50


class Simulation:
    """A unit, at its start or where it was stopped. `cost` is that of its program.

    With `tape`, each signal of a unit of one job is also kept on a tape of that length.
    If `nudged`, the noise is louder in its last digits, which shows how much rounding matters.
    """

    def __init__(
        self,
        unit: Unit,
        chains: list[Chain],
        cost: float,
        tape: int = 0,
        nudged: bool = False,
        crew: Crew | None = None,
    ) -> None:
        self.unit = unit
        self.batch = batch = Batch(len(unit.trials), unit.width)
        batch.numbers = unit.trials
        longest = [next(iter(chain.values())) for chain in chains]
        memory, scale = max(setup.memory for setup in longest), _NUDGE if nudged else 1.0
        wiring = Wiring(shared := Shared(batch, longest[0], unit.end, memory, scale))
        self.named: snapshots.Stages = {ROLLOUT: shared.stages}
        self._unreported: dict[Job, Tally] = {}
        for chain in chains:
            self.named[tuple(chain)], tallies = wiring.wire(chain)
            self._unreported |= tallies
        stages = [stage for named in self.named.values() for stage in named.values()]

        self.tapes: dict[str, Buffer] = {}
        if tape:
            stages += self._taping(shared, wiring.signals, stages[-1], tape)
        self.program = Program(batch, stages, unit.end, cost, crew, shared.rollout.supply)
        if unit.state:
            self._restore(unit.state)

    def _restore(self, state: Stopped) -> None:
        for owner, stages in self.named.items():
            if not snapshots.fits(owner, stages, state.owners[owner]):
                raise RunError("A trial under way was laid out by another build of fastkf.")
            snapshots.restore(stages, state.owners[owner])
        self.program.clock[:] = state.clock

    @property
    def ended(self) -> bool:
        """It has no steps left, though it may have finished trials to give."""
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
        return self.unit._replace(state=Stopped(self.program.clock.copy(), owners))

    def excess_so_far(self, job: Job) -> np.ndarray:
        """The first trial's, at the checkpoints that it has passed."""
        return self._unreported[job].excess_so_far()

    def harvest(self) -> list[Outcome]:
        """The results of the jobs that have reached their horizon since the last call."""
        self.program.check()
        reached = self.program.clock.min()
        ready = [job for job, at in self._unreported.items() if at.setup.steps <= reached]
        return [self._unreported.pop(job).outcome(job, self.unit.trials) for job in ready]

    def _taping(self, shared: Shared, learner: Signals, scored: Stage, length: int) -> list[Stage]:
        stages, estimated = shared.estimated_states()
        signals = {"y": shared.y, "prediction": scored.signals.prediction}
        signals |= {"label": learner.label, "kalman": estimated}
        signals |= {"x": shared.rollout.path} if shared.rollout.path else {}
        signals["asked"] = Buffer(learner.asked.data[..., None], None, 1)
        for name, signal in signals.items():
            columns = int(signal.stride or 0)  # a run-time value: one kernel serves every shape
            tape = np.zeros((self.batch.tiles, length, *signal.data.shape[2:]), signal.data.dtype)
            self.tapes[name] = Buffer(tape, signal.width, columns)
            wires = score.Tape(Buffer(signal.data, signal.width, columns), self.tapes[name])
            stages.append(Stage(score.to_tape, score.Taping(columns, length), (), wires))
        return stages
