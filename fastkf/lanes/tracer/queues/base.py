"""What every queue has: its state in a lane, and how a step waits for it."""

from typing import Any

import numpy as np

from fastkf.lanes.tracer.operations.arrays import StandIn
from fastkf.lanes.tracer.statements import STATE, Expression, Place, Storage, operation


class Queue:
    """Of the thing at these `places` in a survey. What it holds is learned from the traced ways.

    Its state is `rows`, and `counts`: of the rows that the lane has used, and of what went before.
    """

    def __init__(self, places: tuple[int, ...]) -> None:
        self.places, self.at = places, places[0]
        self.width = 1  # of a row
        self.most = 0  # rows that a step uses
        self.counts = Storage(STATE, (self.at, "counts"), 2)

    @property
    def capacity(self) -> int:
        raise NotImplementedError

    @property
    def rows(self) -> Storage:
        return Storage(STATE, (self.at, "rows"), self.capacity * self.width)

    def words(self, real: Any) -> int:
        """Roughly the memory that the real thing has gained for good."""
        return 0

    def is_short(self) -> Expression:
        """Whether it might not last for a step."""
        return operation("greater", Place(self.counts, 0, ()), str(self.capacity - self.most))

    def traced(self) -> tuple[Any, Any]:
        """Stand-ins for its rows and its counts."""
        rows = StandIn(np.ones((self.capacity, self.width)), self.rows)
        return rows, StandIn(np.ones(2), self.counts)

    def stand_in(self, name: str, real: Any) -> Any:
        raise NotImplementedError

    def finish(self, stand_in: Any, held: set[Any]) -> None:
        """End a way. `held` has the storages and the `id`s of all that can still be changed."""

    def load(self, real: Any, rows: np.ndarray, counts: np.ndarray) -> None:
        """Fill the state from the real thing. The counts are 0 so far."""
        raise NotImplementedError

    def store(self, real: Any, rows: np.ndarray, counts: np.ndarray) -> None:
        """Do to the real thing what the lane has done since `load`."""
        raise NotImplementedError

    def ending(self, real: Any) -> tuple[Any, list[Any]]:
        """For a check: what must be equal after a step, and the numbers that must be near."""
        raise NotImplementedError
