"""Methods written as a plain class with `predict` and `update`, and compiled by tracing."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any, ClassVar, NamedTuple

import numpy as np

from fastkf.lanes.memory import Batch, Buffer
from fastkf.lanes.program import Stage
from fastkf.learners.base import Demand, Epoch, Learner, Needs
from fastkf.learners.taps import Signals
from fastkf.model.problem import BareProblem


@dataclass(frozen=True)
class Sizes:
    """What a learner's class is told."""

    rows: int
    features: int
    outputs: int
    inputs: int
    lags: int
    period: int
    horizon: int
    ahead: int

    @property
    def order(self) -> np.ndarray:
        """Where each entry of the class's z, which is newest first, is in a kernel's."""
        lagged = self.lags * (self.outputs + self.inputs)
        newer = np.arange(lagged, lagged + (self.ahead - 1) * self.inputs)
        by_lag = np.arange(lagged).reshape(self.lags, -1)[::-1]
        by_step = newer.reshape(self.ahead - 1, self.inputs)[::-1]
        return np.r_[lagged + newer.size : self.features, by_step.ravel(), by_lag.ravel()]


class StepSignals(NamedTuple):
    """Those of a learner's signals that a class's step uses."""

    now: Buffer
    past: Buffer
    asked: Buffer
    label: Buffer
    prediction: Buffer

    @classmethod
    def of(cls, signals: Signals) -> "StepSignals":
        return cls._make(getattr(signals, name) for name in cls._fields)


_NOW, _PAST, _ASKED, _LABEL, _PREDICTION = range(len(StepSignals._fields))


def require_prediction(value: Any, rows: int) -> None:
    if value is None or np.shape(value) not in ((rows,), () if rows == 1 else None):
        found = "None" if value is None else f"shape {np.shape(value)}"
        raise ValueError(f"predict returned {found}, but it must return shape ({rows},)")


class Scripted(Learner):
    uses_taps: ClassVar[bool] = False
    needs: ClassVar[Needs] = Needs(scaled_labels=True)

    def instance(self, sizes: Sizes) -> Any:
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

    def trace_step(self, sizes: Sizes, dense: bool) -> Any:
        """A `TracedStep`. If `dense`, every step has a label."""
        from fastkf.lanes.tracer.explore import trace_step
        from fastkf.lanes.tracer.values import shadow

        def step(learner: Any, signals: Any) -> None:
            z = signals.read(_NOW, sizes.features)[order]
            prediction = learner.predict(z.copy())
            require_prediction(shadow(prediction), sizes.rows)
            signals.write(_PREDICTION, sizes.rows, prediction)
            if dense or signals.flag(_ASKED):
                z = z if sizes.ahead == 1 else signals.read(_PAST, sizes.features)[order]
                learner.update(z.copy(), signals.read(_LABEL, sizes.rows).copy())

        order = sizes.order
        return trace_step(self.instance(sizes), step)

    def _step(self, problem: BareProblem, epoch: Epoch) -> Any:
        return self.once(self.trace_step, self.sizes(problem, epoch), problem.dense)

    def tuning(self, problem: BareProblem, epoch: Epoch) -> Epoch:
        return epoch  # the class is told T

    def idle_between_labels(self, problem: BareProblem, epoch: Epoch) -> bool:
        return not self._step(problem, epoch).changes_without_flags()

    def demand(self, problem: BareProblem, epoch: Epoch) -> Demand:
        step = self._step(problem, epoch)
        return Demand(step.operations(epoch.labelled), step.numbers)

    def stages(self, batch: Batch, problem: Any, epoch: Epoch, signals: Signals) -> list[Stage]:
        from fastkf.lanes.tracer.stage import traced_stage

        return [traced_stage(batch, self._step(problem, epoch), StepSignals.of(signals))]
