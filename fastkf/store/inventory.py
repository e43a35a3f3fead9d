"""How much of a sweep has been done."""

from collections.abc import Iterable
from dataclasses import dataclass, field

import numpy as np

from fastkf.simulation.units import PENDING, Unit
from fastkf.store.origin import Origin


@dataclass
class Inventory:
    """What has been done of a sweep."""

    origin: Origin
    status: np.ndarray  # (case, horizon, trial)
    snapshots: list[Unit]  # furthest first
    builds: set[str] = field(default_factory=set)  # that made them

    @classmethod
    def empty(cls, origin: Origin) -> "Inventory":
        return cls(origin, np.zeros(origin.shape, np.int8), [])

    @property
    def steps(self) -> float:
        """Trial-steps in the whole sweep."""
        cases, _, trials = self.status.shape
        return float(cases * trials * sum(self.origin.horizons))

    def steps_done(self) -> float:
        horizons = np.array(list(self.origin.horizons), float)
        finished = float((np.count_nonzero(self.status, axis=2) @ horizons).sum())
        return finished + self.steps_under_way(self.snapshots)

    def steps_under_way(self, snapshots: Iterable[Unit]) -> float:
        """Those that the snapshots have taken in unfinished runs, each counted once."""
        total, unclaimed = 0.0, self.status == PENDING
        for snapshot in snapshots:
            reached = np.repeat(snapshot.reached(), snapshot.width, axis=0)[: len(snapshot.trials)]
            total += float(reached.T[self.claim(snapshot, unclaimed)].sum())
        return total

    def wants(self, snapshot: Unit, unclaimed: np.ndarray) -> bool:
        return any(
            unclaimed[self.origin.cell(*job)][snapshot.trials].any() for job in snapshot.jobs
        )

    def claim(self, snapshot: Unit, unclaimed: np.ndarray) -> np.ndarray:
        """Strike the snapshot's trials from a mask, and return which were there, by job."""
        cells = np.array([self.origin.cell(*job) for job in snapshot.jobs])
        index = cells[:, :1], cells[:, 1:], snapshot.trials
        claimed, unclaimed[index] = unclaimed[index], False
        return claimed
