"""A case, and all that one of its jobs needs in order to run."""

import functools
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from fastkf.filters import filter_named
from fastkf.filters.base import Filter
from fastkf.learners.base import Epoch, Learner, Method
from fastkf.simulation import pacing
from fastkf.simulation.pacing import Pace
from fastkf.simulation.timeline import Timeline
from fastkf.simulation.units import Checkpoints, checkpoint_times
from fastkf.sources.base import Source


@dataclass(frozen=True, eq=False)
class Case:
    learner: str  # its name in the sweep, which all of its grid shares
    source: Source
    method: Method
    belief: Source  # what the method takes that to be: itself, but for a wrong model
    point: dict[str, Any]  # its values in the grid, by key


@dataclass(frozen=True, eq=False)
class Setup:
    """A job, on the plants of some trials."""

    case: Case
    horizon: int
    truth: Any  # a `Problem`, as its source poses it
    belief: Any  # what the method takes the plant to be
    checkpoints: Checkpoints
    test: int = 0  # steps after the horizon
    gap: int = 0  # of a thinned rollout for states
    paces: tuple[Pace, ...] = ()  # of one for outputs: each epoch's

    @cached_property
    def epochs(self) -> list[Epoch]:
        *early, last = self.case.method.epochs(self.belief, self.horizon, self.test)
        return [*early, last._replace(test=self.test) if self.test else last]

    @property
    def comparator(self) -> Filter:
        blind = "last" if self.truth.task == "output" else "zero"
        return _at_defaults(self.case.source.comparator or blind)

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
        return self.truth.follows_model and self.truth.noise != "sinusoid"

    @property
    def is_alike(self) -> bool:
        """Whether all its trials would give the same numbers."""
        method = self.case.method
        if not self.case.source.shared or self.belief.per_trial:
            return False
        if isinstance(method, Learner) and self.truth.task == "state":
            drawn_times = self.period > 1 and method.queries != "periodic"
            if drawn_times or self.truth.label_noise.any():
                return False
        return not any(method.demand(self.belief, epoch).seeded for epoch in self.epochs)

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
        return max(epoch.lags + epoch.reach for epoch in self.epochs) + 2 * (self.truth.ahead - 1)

    @cached_property
    def radius(self) -> float:
        return self.case.method.figures(self.belief)["radius"]

    @property
    def lags(self) -> int:
        return max(epoch.lags for epoch in self.epochs)

    @property
    def period(self) -> int:
        return max(epoch.period for epoch in self.epochs)

    @property
    def reads_files(self) -> bool:
        """Whether its functions may, which no hash of their code would show."""
        sources = self.case.source, self.case.belief
        return any(one.may_read for source in sources for one in source.functions.values())

    def digests(self, trials: np.ndarray) -> np.ndarray:
        """Of what they give for its trials."""
        problems = {self.case.source: self.truth, self.case.belief: self.belief}
        return np.sum([its.digests(one, trials, self.steps) for its, one in problems.items()], 0)


@functools.cache
def _at_defaults(name: str) -> Filter:
    return filter_named(name)(method=name)
