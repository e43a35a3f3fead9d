"""Methods written as a plain class with `predict` and `update`. Start at `trials`, their stage.

A `script` is such a class at some `sizes`, with what it is `told` and the forms in which it has
been traced. Each `trial` runs in the lanes where it can, and otherwise as a real object. `block`
takes a tile through steps that have both, and `checks` compares the two along the run. `saving` has
the trials' stored form, in which `storing` writes the objects, and `recording` reads the attributes
that a sweep records.
"""

from collections.abc import Callable
from functools import cached_property
from typing import Any, ClassVar

import numpy as np

from fastkf.lanes.memory import Batch
from fastkf.lanes.program import Stage
from fastkf.learners.base import Demand, Epoch, Learned, Learner, Needs
from fastkf.learners.scripted.recording import Recording
from fastkf.learners.scripted.script import Script, Source
from fastkf.learners.scripted.sizes import Sizes
from fastkf.learners.scripted.told import Constants, Told
from fastkf.learners.scripted.trials import Trials
from fastkf.learners.taps import Signals
from fastkf.model.problem import BareProblem


class Scripted(Learner):
    uses_taps: ClassVar[bool] = False
    needs: ClassVar[Needs] = Needs(scaled_labels=True)

    def instance(self, sizes: Sizes, **told: Any) -> Any:
        raise NotImplementedError

    def sizes(self, problem: BareProblem, epoch: Epoch) -> Sizes:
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

    def script(self, problem: BareProblem, epoch: Epoch) -> Script:
        sizes, dense = self.sizes(problem, epoch), problem.dense and not epoch.test
        told = self.told(problem, epoch)
        return self.once(self._script, sizes, dense, epoch.weighted, told, problem.seed)

    def constants(self, problem: BareProblem, epoch: Epoch) -> dict[str, np.ndarray]:
        """More arguments of `instance`, each with a row for every plant or trial."""
        return {}

    def told(self, problem: BareProblem, epoch: Epoch) -> Told | None:
        return Constants.of(
            self.constants(problem, epoch), self.is_scaled() and problem.scales_vary
        )

    def _script(
        self, sizes: Sizes, dense: bool, weighted: bool, told: Told | None, seed: int
    ) -> Script:
        return Script(Source(self.method), self.instance, sizes, dense, weighted, told)

    def tuning(self, problem: BareProblem, epoch: Epoch) -> Epoch:
        return epoch  # the class is told T

    def idle_between_labels(self, problem: BareProblem, epoch: Epoch) -> bool:
        return not self.script(problem, epoch).first.step.body.remembers_without_flags()

    def demand(self, problem: BareProblem, epoch: Epoch) -> Demand:
        body = self.script(problem, epoch).first.step.body
        return Demand(body.operations(epoch.labelled), body.numbers)

    def stages(self, batch: Batch, problem: Any, epoch: Epoch, signals: Signals) -> list[Stage]:
        script, recording = self.script(problem, epoch), Recording(self.recorded, epoch.test)
        constants = self.constants(problem, epoch) if script.per_trial else {}
        return [Trials(batch, script, signals, bool(epoch.gap), constants, recording).stage()]

    def learned(self, problem: Any, epoch: Epoch, stages: list[Stage]) -> Learned:
        kernel: Any = stages[0].kernel
        return kernel.learned()
