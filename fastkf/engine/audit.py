"""Check that these kernels give the numbers that another installation has stored."""

from collections.abc import Iterable
from typing import Protocol

import numpy as np

from fastkf.lanes import driver
from fastkf.lanes.memory import WIDTH
from fastkf.simulation.units import DONE, Job, Record, Unit
from fastkf.store.origin import Origin
from fastkf.sweep.resolved import Sweep

_STEPS = 20_480  # of one trial of each case


class _Source(Protocol):
    origin: Origin

    def records(self) -> Iterable[Record]: ...


class Auditor:
    def __init__(self, sweep: Sweep) -> None:
        self._sweep = sweep
        self._checked: set[tuple[str, str]] = set()

    def agrees(self, source: _Source) -> bool:
        for record in source.records():
            key = source.origin.builds[0], record.case
            if key not in self._checked and record.horizon > 2 and DONE in record.status:
                self._checked.add(key)
                if not self._reproduces(record, int(np.argmax(record.status == DONE))):
                    return False
        return True

    def _reproduces(self, record: Record, row: int) -> bool:
        job = Job(record.case, record.horizon)
        simulation = self._sweep.simulation(Unit((job,), record.trial[row : row + 1], WIDTH))
        driver.complete(simulation.program, _STEPS)
        excess = simulation.excess_so_far(job)
        return np.array_equal(excess, record.excess[row, : len(excess)])
