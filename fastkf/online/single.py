"""One learner on one series, a row at a time: all that `OnlineFilter` has of a method's memory."""

from typing import Any

import numpy as np

from fastkf.lanes.memory import Batch
from fastkf.lanes.program import Native, Program
from fastkf.learners.base import Epoch, Learner
from fastkf.learners.taps import Signals, frozen_stage
from fastkf.model.problem import Problem

FORECAST, UPDATE = range(2)
"""Its two stages. A class has only the first, which does both."""


class Single:
    """`calls` has each stage's address, or 0 for none, and those of its three named tuples."""

    def __init__(self, method: Learner, problem: Problem, epoch: Epoch, signals: Signals) -> None:
        batch = Batch(1, 1, specialise=False)
        stages = method.stages(batch, problem, epoch, signals).stages
        if method.uses_taps and len(stages) == 1:
            stages.insert(FORECAST, frozen_stage(stages[0].state.taps, signals))
        self._method, self._program = method, Program(batch, stages)
        self._stage: Any = stages[-1]
        self.calls = np.zeros((2, 4), np.int64)
        self.calls[: len(stages)] = self._program.addresses()
        self.check = self._program.check

    @property
    def taps(self) -> np.ndarray:
        """Θ, with its columns in the order of `Signals`."""
        return self._stage.state.taps.data[0, :, :, 0].copy()

    def note_unused(self, unused: np.ndarray) -> None:
        self._method.note_unused(self._stage, unused)

    def note_shifts(self, sizes: np.ndarray, step: int, passed: int) -> None:
        self._method.note_shifts(self._stage, sizes, passed)
        self._program.call(len(self._program.stages) - 1, step, 0, 0)

    def save(self) -> dict[str, Any]:
        if isinstance(self._stage.kernel, Native):
            return self._stage.kernel.copy()
        return {name: buffer.data.copy() for name, buffer in self._stage.state._asdict().items()}

    def restore(self, fields: dict[str, Any]) -> None:
        if not isinstance(self._stage.kernel, Native):
            for name, values in fields.items():
                getattr(self._stage.state, name).data[...] = values
        elif "memory" in fields:  # as versions up to 3 have it
            from fastkf.older.classes import saved

            stage = self._stage.kernel
            stage.paste(saved(stage.script, fields["memory"].ravel()))  # type: ignore[attr-defined]
        elif fields:
            self._stage.kernel.paste(fields)
