"""Check that these kernels give the numbers that another installation has stored.

A user's learner is checked every time, as it may read files or call libraries that have changed.
"""

from collections.abc import Iterable
from typing import Protocol

import numpy as np

from fastkf.common import identity
from fastkf.lanes import driver
from fastkf.lanes.memory import WIDTH
from fastkf.simulation.units import DONE, Job, Record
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

    def obstacle(self, source: _Source) -> str | None:
        foreign, learners = (
            source.origin.builds[0] != identity.build(),
            source.origin.table["learners"],
        )
        if not (foreign or any("code" in keys for keys in learners.values())):
            return None
        for record in source.records():
            code = learners[record.case].get("code")
            key = source.origin.builds[0], code["digest"] if code and not foreign else record.case
            if key in self._checked or record.horizon <= 2 or DONE not in record.status:
                continue
            self._checked.add(key)
            if not (foreign or code) or self._reproduces(
                record, int(np.argmax(record.status == DONE))
            ):
                continue
            if code:
                return (
                    f"learners.{record.case} now gives other numbers than it did, so something "
                    "that it reads or calls has changed"
                )
            return (
                f"fastkf {source.origin.versions.get('fastkf')} gave other numbers for it than "
                "this installation does. Other libraries, another kind of processor or, on a large "
                "plant, several BLAS threads change the last digits, so only the installation that "
                "began it can carry on"
            )
        return None

    def _reproduces(self, record: Record, row: int) -> bool:
        job = Job(record.case, record.horizon)
        simulation = self._sweep.simulation(
            self._sweep.unit([job], record.trial[row : row + 1], WIDTH)
        )
        driver.complete(simulation.program, _STEPS)
        excess = simulation.excess_so_far(job)
        return np.array_equal(excess, record.excess[row, : len(excess)])
