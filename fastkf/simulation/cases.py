"""A case, and all that one of its jobs needs in order to run."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from fastkf.learners.base import Epoch, Learner, Method
from fastkf.model.keys import SystemKeys
from fastkf.model.problem import Problem
from fastkf.simulation import pacing
from fastkf.simulation.data.base import Data
from fastkf.simulation.pacing import Pace
from fastkf.simulation.timeline import Timeline
from fastkf.simulation.units import Checkpoints, checkpoint_times


@dataclass(frozen=True, eq=False)
class Case:
    learner: str  # its name in the sweep, which all of its grid shares
    system: SystemKeys
    method: Method
    belief: SystemKeys  # the plant whose filter the method uses: `system`, but for a wrong model


@dataclass(frozen=True, eq=False)
class Setup:
    """A job, on the plants of some trials."""

    case: Case
    horizon: int
    truth: Problem
    belief: Problem  # what the method takes the plant to be
    checkpoints: Checkpoints
    test: int = 0  # steps after the horizon
    data: Data | None = None  # in the place of a rollout
    gap: int = 0  # of a thinned rollout for states
    paces: tuple[Pace, ...] = ()  # of one for outputs: each epoch's

    @cached_property
    def epochs(self) -> list[Epoch]:
        epochs = (method := self.case.method).epochs(self.belief, self.horizon)
        if self.test:
            epochs[-1] = method.tested(self.belief, epochs[-1], self.horizon, self.test)
        return epochs

    @cached_property
    def timeline(self) -> Timeline:
        return Timeline(self.epochs, self.horizon, self.gap, self.paces)

    @property
    def steps(self) -> int:
        """Those that are simulated, with the test phase."""
        return self.timeline.steps + self.test

    @property
    def has_theory(self) -> bool:
        """Whether the model says anything of its signals."""
        return not self.data and self.case.system.noise != "sinusoid"

    @property
    def is_alike(self) -> bool:
        """Whether all its trials would give the same numbers."""
        method = self.case.method
        if not (self.data and self.data.shared) or self.belief.per_trial:
            return False
        if isinstance(method, Learner) and self.truth.task == "state":
            drawn_times = self.period > 1 and method.queries != "periodic"
            if drawn_times or self.truth.label_noise.any():
                return False
        return not any(method.is_random(self.belief, epoch) for epoch in self.epochs)

    @property
    def thinning(self) -> dict[str, int]:
        """Its `gap` or `pace`, if it has one. That is of the first epoch to be thinned, if any."""
        if not self.paces:
            return {"gap": self.gap} if self.gap else {}
        first = next((epoch.number for epoch in self.timeline.epochs if epoch.switches), -1)
        return {"pace": self.paces[first].steps}

    @cached_property
    def rests(self) -> list[np.ndarray]:
        """The excess a step that thinned outputs take from theory, in each epoch."""
        method = self.case.method
        return [pacing.rest(method, self.truth, self.belief, epoch) for epoch in self.epochs]

    @property
    def times(self) -> np.ndarray:
        return checkpoint_times(self.horizon, self.checkpoints)

    @property
    def memory(self) -> int:
        """How many past rows of outputs its method reads."""
        lags = max(self.case.method.memory(self.belief, epoch) for epoch in self.epochs)
        return lags + 2 * (self.truth.ahead - 1)

    @cached_property
    def radius(self) -> float:
        return float(self.case.method.ball(self.belief).max())

    @property
    def lags(self) -> int:
        return max(epoch.lags for epoch in self.epochs)

    @property
    def period(self) -> int:
        return max(epoch.period for epoch in self.epochs)
