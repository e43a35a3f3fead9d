"""Methods written as a plain class with `predict` and `update`, and compiled by tracing."""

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


class Tables(NamedTuple):
    now: Buffer
    past: Buffer
    asked: Buffer
    label: Buffer
    prediction: Buffer

    @classmethod
    def of(cls, signals: Signals) -> "Tables":
        return cls._make(getattr(signals, name) for name in cls._fields)


_NOW, _PAST, _ASKED, _LABEL, _PREDICTION = range(len(Tables._fields))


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
    def _traces(self) -> dict[tuple[Sizes, bool], Any]:
        return {}

    def trace(self, sizes: Sizes, dense: bool) -> Any:
        """Of one step. If `dense`, every step has a label."""
        from fastkf.lanes.tracer.explore import trace
        from fastkf.lanes.tracer.values import shadow

        def step(learner: Any, tables: Any) -> None:
            z = tables.read(_NOW, sizes.features)[order]
            prediction = learner.predict(z.copy())
            require_prediction(shadow(prediction), sizes.rows)
            tables.write(_PREDICTION, sizes.rows, prediction)
            if dense or tables.flag(_ASKED):
                z = z if sizes.ahead == 1 else tables.read(_PAST, sizes.features)[order]
                learner.update(z.copy(), tables.read(_LABEL, sizes.rows).copy())

        if (key := (sizes, dense)) not in self._traces:
            order = sizes.order
            self._traces[key] = trace(self.instance(sizes), step)
        return self._traces[key]

    def _own_trace(self, problem: BareProblem, epoch: Epoch) -> Any:
        return self.trace(self.sizes(problem, epoch), problem.dense)

    def tuning(self, problem: BareProblem, epoch: Epoch) -> Epoch:
        return epoch  # the class is told T

    def idle_between_labels(self, problem: BareProblem, epoch: Epoch) -> bool:
        return not self._own_trace(problem, epoch).changes_without_flags()

    def demand(self, problem: BareProblem, epoch: Epoch) -> Demand:
        trace = self._own_trace(problem, epoch)
        return Demand(trace.operations(epoch.labelled), trace.numbers)

    def stages(self, batch: Batch, problem: Any, epoch: Epoch, signals: Signals) -> list[Stage]:
        from fastkf.lanes.tracer.stage import traced_stage

        return [traced_stage(batch, self._own_trace(problem, epoch), Tables.of(signals))]
