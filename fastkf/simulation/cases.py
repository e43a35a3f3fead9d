"""A case, and all that one of its jobs needs in order to run."""

from dataclasses import dataclass
from typing import NamedTuple

from fastkf.learners.base import Method
from fastkf.model.problem import Problem
from fastkf.model.table import SystemTable


@dataclass(frozen=True, eq=False)
class Case:
    system: SystemTable
    method: Method
    belief: SystemTable  # the plant whose filter the method uses: `system`, but for a wrong model


class Setup(NamedTuple):
    """A job, on the plants of some trials."""

    case: Case
    horizon: int
    truth: Problem
    belief: Problem  # what the method takes the plant to be
    seed: int
    checkpoints: int

    @property
    def memory(self) -> int:
        """How many past outputs its method reads."""
        method = self.case.method
        epochs = method.epochs(self.belief, self.horizon)
        return max(method.memory(self.belief, epoch) for epoch in epochs)

    @property
    def used(self) -> tuple[int, int, float]:
        """The largest lags, period and radius."""
        epochs = self.case.method.epochs(self.belief, self.horizon)
        radius = float(self.case.method.ball(self.belief).max())
        return max(epoch.lags for epoch in epochs), max(epoch.period for epoch in epochs), radius
