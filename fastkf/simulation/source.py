"""The stages that all of a unit's jobs share: a plant's rollout or data, and the comparator."""

from dataclasses import replace

from fastkf.common.seeds import generator_states
from fastkf.lanes.memory import BLOCK, Batch, Buffer
from fastkf.lanes.program import Stage
from fastkf.learners import kalman
from fastkf.learners.base import Epoch
from fastkf.learners.fixed import Last, Zero
from fastkf.learners.taps import SPAN, blank_signals
from fastkf.simulation.cases import Setup
from fastkf.simulation.data.feed import Feed
from fastkf.simulation.data.pieces import Pieces
from fastkf.simulation.stages import history, innovations, noise, rollout
from fastkf.simulation.units import Unit

_NOISE_STREAM, _INPUT_STREAM, _START_STREAM = 0, 16, 17


class Source:
    """Its `stages` are named, in order. All that is random in them is multiplied by `scale`.

    `memory` is the past rows that any learner reads, and `kind` the sweep's rollout.
    """

    def __init__(
        self,
        batch: Batch,
        unit: Unit,
        setup: Setup,
        memory: int,
        seed: int,
        kind: str,
        scale: float,
    ) -> None:
        self._batch, self._trials, self._seed, self._problem = batch, unit.trials, seed, setup.truth
        problem = setup.truth
        self._memory = max(
            memory, problem.timing.early_input, 0 if problem.has_model else problem.ahead
        )
        self._history = self._seen = self._blank_history()
        self.y = self._history.from_row(self._memory)
        self.stages: dict[str, Stage] = {}
        self.path: Buffer | None = None  # of ξ, unless only the innovations are drawn
        self.pieces: Pieces | None = None
        if setup.data:
            steps = setup.steps if setup.data.per_horizon else unit.end
            self.feed = Feed(setup.data, problem, unit.trials, steps)
            if setup.data.function:  # a file has been seen to
                self.feed.require_possible(steps)
            self.pieces = Pieces(batch, self.feed, scale)
            wires = self.pieces.buffer, self._history, self._memory
            self.stages["data"] = stage = history.data_stage(batch, problem, *wires)
            self.path = stage.signals.path if problem.task == "state" else None
        else:
            self._add_rollout(setup, kind, scale)
        self.comparator = self._add_comparator() if problem.has_model else self._add_baseline()
        if problem.timing.early_input:
            self._seen = self._blank_history()
            wires = self.y, self._seen, self._memory
            self.stages["early input"] = history.early_input_stage(batch, problem, *wires)

    def _blank_history(self) -> Buffer:
        channels = self._batch.size(self._problem.channels)
        return self._batch.lanes(self._memory + BLOCK + SPAN, channels)

    def generator(self, stream: int) -> Buffer:
        return self._batch.each(generator_states(self._seed, self._trials, stream))

    def window(self, lags: int) -> Buffer:
        """From the oldest row that step 0's z, or that of its late label, would have. A method
        without lags gets the rows as they are.
        """
        first = self._memory - lags - 2 * (self._problem.ahead - 1)
        if not lags:
            return self._history.from_row(first)
        return self._seen.from_row(first + self._problem.timing.filtered)

    def _add_rollout(self, setup: Setup, kind: str, scale: float) -> None:
        batch, loop, system, stages = self._batch, setup.truth.loop, setup.case.system, self.stages
        known = batch.lanes(BLOCK, batch.size(loop.inputs))
        if loop.inputs:
            source = noise.noise_stage(batch, loop.inputs, self.generator(_INPUT_STREAM))
            stages["input noise"] = source
            stages["input"] = rollout.input_stage(batch, loop, source.signals.draws, known)
        count = loop.outputs + loop.states * (kind != "innovations")
        generator = self.generator(_NOISE_STREAM)
        stages["noise"] = noise.noise_stage(
            batch, count, generator, system.noise, system.period or 0.0
        )
        wires = stages["noise"].signals.draws, known, self._history, self._memory, scale
        if kind == "innovations":
            stages["innovations"] = innovations.innovations_stage(batch, setup.truth, *wires)
            return
        plant = rollout.plant_stage(batch, loop, *wires)
        if loop.P0.any():
            stages["start"] = rollout.start_stage(
                batch, loop, self.generator(_START_STREAM), plant, scale
            )
        stages["plant"], self.path = plant, plant.signals.path

    def _add_comparator(self) -> Buffer:
        problem = self._problem
        if "innovations" not in self.stages or problem.ahead > 1:
            late = self._history.from_row(self._memory - (problem.ahead - 1))
            predictor = kalman.predictor(self._batch, problem, late)
            self.stages |= dict(zip(("comparator", "forecast"), predictor, strict=False))
        return kalman.estimate(problem, list(self.stages.values())[-1])

    def _add_baseline(self) -> Buffer:
        """Without a model, the comparator is the last output, or 0 for states."""
        batch, problem = self._batch, self._problem
        method = Last(method="last") if problem.task == "output" else Zero(method="zero")
        newest = self._history.from_row(self._memory - problem.ahead)
        signals = blank_signals(batch, problem.rows, newest)._replace(features=problem.outputs)
        (self.stages["comparator"],) = method.stages(batch, problem, Epoch(0, 0, 0), signals)
        return signals.prediction

    def estimated_states(self) -> tuple[list[Stage], Buffer]:
        """For a trace: the comparator's estimate of ξ, and any more stages that it takes."""
        batch, problem = self._batch, self._problem
        if problem.task == "state" or not problem.has_model:
            return [], self.comparator
        estimator, more = self.stages.get("comparator") or self.stages["innovations"], []
        if estimator.rests_on:  # it is in another basis
            estimator = kalman.kalman_stage(batch, problem.loop, problem.gains.by_step, self.y)
            more.append(estimator)
        if problem.ahead == 1:
            return more, estimator.signals.path
        states = replace(problem, task="state", current=False)
        forecast = kalman.forecast_stage(batch, states, estimator)
        return [*more, forecast], forecast.signals.expected
