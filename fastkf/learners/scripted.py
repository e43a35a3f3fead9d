"""Methods that are written as a plain class with `predict` and `update`, which usercode/ runs."""

from collections.abc import Callable
from functools import cached_property
from typing import Any, ClassVar

import numpy as np

from fastkf.lanes.memory import Batch
from fastkf.learners.base import Demand, Epoch, Idling, Learner, Needs, Running
from fastkf.learners.taps import Signals
from fastkf.model.problem import Problem
from fastkf.usercode.stepping.recording import Recording
from fastkf.usercode.stepping.script import Code, Script
from fastkf.usercode.stepping.sizes import Sizes, Told, ToldConstants
from fastkf.usercode.stepping.trials import Trials


class Scripted(Learner):
    uses_taps: ClassVar[bool] = False
    needs: ClassVar[Needs] = Needs(scaled_labels=True)

    def instance(self, sizes: Sizes, **told: Any) -> Any:
        raise NotImplementedError

    def sizes(self, problem: Problem, epoch: Epoch) -> Sizes:
        count = problem.features(epoch.lags) + problem.extras
        shape = problem.rows, count, problem.outputs, problem.inputs
        return Sizes(*shape, epoch.lags, epoch.period, epoch.length, problem.ahead)

    @cached_property
    def _known(self) -> dict[Any, Any]:
        return {}

    def once(self, work: Callable[..., Any], *arguments: Any) -> Any:
        """The result of one of its methods, which is kept."""
        if (key := (work.__name__, *arguments)) not in self._known:
            self._known[key] = work(*arguments)
        return self._known[key]

    def script(self, problem: Problem, epoch: Epoch) -> Script:
        sizes, dense = self.sizes(problem, epoch), problem.dense and not epoch.test
        told = self.told(problem, epoch)
        return self.once(self._script, sizes, dense, epoch.weighted, told, problem.seed)

    def constants(self, problem: Problem, epoch: Epoch) -> dict[str, np.ndarray]:
        """More arguments of `instance`, each with a row for every plant or trial."""
        return {}

    def told(self, problem: Problem, epoch: Epoch) -> Told | None:
        return ToldConstants.of(
            self.constants(problem, epoch), self.is_scaled() and problem.scales_vary
        )

    def _script(
        self, sizes: Sizes, dense: bool, weighted: bool, told: Told | None, seed: int
    ) -> Script:
        return Script(Code(self.method), self.instance, sizes, dense, weighted, told)

    def epochs(self, problem: Problem, horizon: int, test: int = 0) -> list[Epoch]:
        """The class is told T."""
        return [epoch._replace(tuned=True) for epoch in super().epochs(problem, horizon)]

    def between_labels(self, problem: Problem, epoch: Epoch) -> Idling:
        body = self.script(problem, epoch).first.step.body
        return "remembers" if body.remembers_without_flags() else "idle"

    def demand(self, problem: Problem, epoch: Epoch) -> Demand:
        body = self.script(problem, epoch).first.step.body
        return Demand(body.operations(epoch.labelled), body.numbers)

    def stages(self, batch: Batch, problem: Any, epoch: Epoch, signals: Signals) -> Running:
        script, recording = self.script(problem, epoch), Recording(self.recorded, epoch.test)
        constants = self.constants(problem, epoch) if script.per_trial else {}
        trials = Trials(batch, script, signals, bool(epoch.gap), constants, recording)
        return Running([trials.stage()], signals.prediction, trials.learned)
