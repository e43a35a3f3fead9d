"""The stages that all of a unit's jobs share: their source's, and the comparator's."""

from dataclasses import replace

from fastkf.lanes.memory import BLOCK, Batch, Buffer
from fastkf.lanes.program import Stage
from fastkf.learners.base import Epoch
from fastkf.learners.taps import SPAN
from fastkf.simulation.cases import Setup
from fastkf.simulation.stages import ahead
from fastkf.sources.base import Lanes


class Shared:
    """Its `stages` are named, in order. `memory` is the past rows that any learner reads."""

    def __init__(self, batch: Batch, setup: Setup, steps: int, memory: int, scale: float) -> None:
        self._batch, self._problem, self._filter = batch, setup.truth, setup.comparator
        problem, back = setup.truth, setup.truth.ahead - 1 + setup.comparator.back
        self._memory = memory = max(memory, problem.timing.early_input, back)
        self._history = self._seen = self._blank_history()
        self.y, self._late = self._history.from_row(memory), self._history.from_row(memory - back)
        self.lanes = Lanes(batch, problem, steps, self._history, memory, scale)
        self.rollout = setup.case.source.rollout(self.lanes)
        self.stages = dict(self.rollout.stages)
        if self.rollout.comparator:
            self.comparator, self._states = self.rollout.comparator
        else:
            stages, self.comparator, self._states = self._filter.stages(batch, problem, self._late)
            self.stages |= {"comparator" + f" {k}" * bool(k): one for k, one in enumerate(stages)}
        if problem.timing.early_input:
            self._seen = self._blank_history()
            settings = ahead.Early(
                batch.size(problem.outputs), batch.size(problem.channels), memory
            )
            wires = ahead.Past(self._seen), ahead.Rows._make([self.y])
            self.stages["early input"] = Stage(ahead.bring_inputs_forward, settings, *wires)

    def _blank_history(self) -> Buffer:
        channels = self._batch.size(self._problem.channels)
        return self._batch.lanes(self._memory + BLOCK + SPAN, channels)

    def window(self, epoch: Epoch) -> Buffer:
        """From the oldest row that step 0's z, or that of its late label, would have. A method
        without lags gets the rows as they are.
        """
        first = self._memory - 2 * (self._problem.ahead - 1)
        if not epoch.lags:
            return self._history.from_row(first - epoch.reach)
        return self._seen.from_row(first - epoch.lags + self._problem.timing.filtered)

    def estimated_states(self) -> tuple[list[Stage], Buffer]:
        """For a trace: the comparator's estimate of x, and any more stages that it takes."""
        if self._problem.task == "state" or not self._problem.has_model:
            return [], self.comparator
        if self._states:
            return [], self._states
        of_states = replace(self._problem, task="state", current=False)
        return self._filter.stages(self._batch, of_states, self._late)[:2]
