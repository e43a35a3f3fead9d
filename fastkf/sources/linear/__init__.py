"""A linear plant as a source. Start at `Linear`, here.

Its matrices are stated, or come from a preset, from `files`, or are `drawn` by a user's function.
`plant` has the kernel of the full rollout, and `innovations` the one that draws no states.
"""

from dataclasses import fields
from typing import Any, NamedTuple

import numpy as np

from fastkf.common.errors import InputError
from fastkf.lanes.memory import BLOCK, Buffer
from fastkf.lanes.program import Cost
from fastkf.model.keys import SystemKeys, override
from fastkf.model.precision import require_precise, require_stable_filter
from fastkf.model.problem import LinearProblem, Problem
from fastkf.model.system import LinearSystem
from fastkf.sources.base import Lanes, Rollout, Source, Wanted, digest
from fastkf.sources.linear import innovations, plant
from fastkf.sources.linear.drawn import DrawnSystem
from fastkf.sources.linear.files import with_file
from fastkf.sources.noise import noise_stage

_NOISE_STREAM, _INPUT_STREAM, _START_STREAM = 0, 16, 17


class TrialPlants(NamedTuple):
    """A problem's `Plants`."""

    system: SystemKeys
    horizon: int
    seed: int

    @property
    def per_trial(self) -> bool:
        return self.system.per_trial

    def __call__(self, trial: int) -> LinearSystem:
        return self.system.plant(self.horizon, self.seed, trial)


class Linear(Source):
    comparator = "kalman"

    def __init__(self, stated: dict[str, Any], wanted: Wanted) -> None:
        keys, self._use = with_file(stated, wanted.folder), wanted.use
        if "draw" in keys:
            from fastkf.usercode.function import Function

            function = Function.given(keys.pop("draw"), wanted.folder, wanted.loaded)
            function.require_signature("rng")
            keys.pop("code", None)
            self.functions = {"system": function}
            system: SystemKeys = DrawnSystem(function, keys, wanted.seed, wanted.use == "rollout")
        else:
            system = SystemKeys(keys)
        self._system, self.resolved, self.feedthrough = system, system.resolved, system.feedthrough
        self.states, self.outputs, self.inputs = system.states, system.outputs, system.inputs
        self.per_trial, self.per_horizon = system.per_trial, system.per_horizon

    def problem(self, asked: Problem, horizon: int, trials: np.ndarray) -> Problem:
        system = self._system
        known: dict[str, Any] = vars(asked) | {
            "plants": TrialPlants(system, horizon, asked.seed),
            "per_trial": self.per_trial,
            "label_factor": system.label_factor,
            "noise": system.noise if self._use == "rollout" else None,
        }
        problem = LinearProblem(**known, loop=system.loop(horizon, asked.seed, trials))
        try:
            if self._use == "rollout":
                require_precise(problem, filtered=not asked.innovations or asked.ahead > 1)
            elif self._use == "comparator":
                require_stable_filter(problem)
            if system.function:
                _ = problem.gains
        except InputError as error:
            if not system.function:
                raise
            for trial in trials if len(trials) > 1 else ():  # to find the one at fault
                self.problem(asked, horizon, trial[None])
            raise system.function.fault(trials[0], error) from None
        return problem

    def rollout(self, lanes: Lanes) -> Rollout:
        batch, loop, system, stages = lanes.batch, lanes.problem.loop, self._system, {}
        known = batch.lanes(BLOCK, batch.size(loop.inputs))
        if loop.inputs:
            stages["input noise"] = noise_stage(batch, loop.inputs, lanes.generator(_INPUT_STREAM))
            stages["input"] = plant.input_stage(batch, loop, stages["input noise"], known)
        count = loop.outputs + loop.states * (not lanes.problem.innovations)
        kind = system.noise, system.period or 0.0
        stages["noise"] = noise_stage(batch, count, lanes.generator(_NOISE_STREAM), *kind)
        draws = Buffer(stages["noise"].signals.draws.data, batch.width, batch.size(count))
        if lanes.problem.innovations:
            stage = stages["innovations"] = innovations.innovations_stage(lanes, draws, known)
            states = None if stage.rests_on else stage.signals.path  # which is in another basis
            best = stage.signals.expected, states
            return Rollout(stages, comparator=best if lanes.problem.ahead == 1 else None)
        stage = plant.plant_stage(lanes, draws, known)
        if loop.P0.any():
            stages["start"] = plant.start_stage(lanes, lanes.generator(_START_STREAM), stage)
        return Rollout(stages | {"plant": stage}, stage.signals.path)

    def cost(self, problem: Problem) -> Cost:
        (operations, numbers), n, p = super().cost(problem), self.states, self.outputs
        return Cost(operations + (not problem.innovations) * (n * (25 + n + p) - p * p), numbers)

    def obstacle(self, rollout: str, task: str) -> str | None:
        noise = self._system.noise
        if rollout == "thinned":
            return "sinusoidal noise never forgets the time" if noise == "sinusoid" else None
        if task != "output":
            return "it draws no states, so it is for the output task"
        if noise != "gaussian":
            return f"it is exact only for Gaussian noise, and this is {noise}"
        return None

    def notes(self, task: str) -> list[str]:
        return []

    def completed(self, model: dict[str, Any]) -> dict[str, Any]:
        """All that it does not state, unless it names a preset or a function of its own."""
        whole = {"preset", "draw"} & model.keys()
        return model if whole else override(self._system.inherited(), model)

    def digests(self, problem: Any, trials: np.ndarray, steps: int) -> np.ndarray:
        total = np.zeros(len(trials))
        for k, field in enumerate(fields(problem.loop) if self.functions else ()):
            stack = getattr(problem.loop, field.name)
            total += digest(stack.reshape(len(stack), stack[0].size, 1), k)
        return total
