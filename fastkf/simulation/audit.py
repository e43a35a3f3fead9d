"""Check that these kernels give the numbers that another installation has stored."""

from collections.abc import Iterable
from typing import Protocol

import numpy as np

from fastkf.kernels import driver
from fastkf.kernels.batch import WIDTH
from fastkf.simulation.simulation import Simulation
from fastkf.simulation.study import Job, Study, Unit
from fastkf.store.origin import Origin
from fastkf.store.records import DONE, Record

_STEPS = 20_480  # of one trial of each case


class _Source(Protocol):
    origin: Origin

    def records(self) -> Iterable[Record]: ...


class Auditor:
    def __init__(self, study: Study) -> None:
        self._study = study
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
        simulation = Simulation(self._study, Unit((job,), record.trial[row : row + 1], WIDTH))
        driver.complete(simulation.task._replace(end=min(job.horizon, _STEPS)))
        excess = simulation.excess_so_far(job)
        return np.array_equal(excess, record.excess[row, : len(excess)])
