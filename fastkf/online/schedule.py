"""When a filter asks for the state: at the steps at which the simulator's trial 0 would."""

import numpy as np

from fastkf.lanes.memory import Batch
from fastkf.lanes.program import Program
from fastkf.online.settings import FilterSettings
from fastkf.simulation.stages.queries import query_stage

_CHUNK = 4096


class Queries:
    """It only moves forwards, and follows from the settings alone."""

    def __init__(self, settings: FilterSettings) -> None:
        self._settings, batch = settings, Batch(1, 1, specialise=False)
        asked, trial = batch.integers(_CHUNK), np.zeros(1, np.int64)
        scheme, seed = settings.method.queries, settings.options.seed
        stages = [
            query_stage(batch, scheme, seed, trial, epoch, asked, settings.growth)
            for epoch in settings.epochs
        ]
        # Queries go on past a stated horizon.
        stages[-1] = stages[-1]._replace(settings=stages[-1].settings._replace(end=np.inf))
        self._program, self._asked = Program(batch, stages), asked.data[0]
        self._first = self._last = 0  # the steps that `_asked` covers

    def asks(self, first: int, last: int) -> np.ndarray:
        """Whether each step of a range is a query."""
        asked = np.zeros(last - first, bool)
        at = first
        while at < last:
            while self._last <= at:
                epoch, end = self._settings.epoch(self._last)
                self._first, self._last = self._last, min(self._last + _CHUNK, end)
                self._program.call(epoch.number, self._first, 0, self._last - self._first)
            until = min(last, self._last)
            asked[at - first : until - first] = self._asked[at - self._first : until - self._first]
            at = until
        return asked
