"""Run units on a Dask cluster, as short pieces that carry their state there and back."""

import functools
import json
import logging
import time
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Any

from fastkf import identity
from fastkf.errors import InputError, RunError
from fastkf.kernels import driver
from fastkf.simulation.simulation import Simulation
from fastkf.simulation.study import Study
from fastkf.store.records import Record, Snapshot
from fastkf.sweep.backlog import Backlog, Work
from fastkf.sweep.schema import load_study
from fastkf.sweep.stopping import Stop

_log = logging.getLogger("fastkf")

_CONNECT_SECONDS = 10
_PIECE_SECONDS = 5.0
_ATTEMPTS = 3  # each of which Dask itself has tried on several workers


@functools.lru_cache(maxsize=4)
def _study(sweep: str) -> Study:
    return load_study(json.loads(sweep))


def _piece(sweep: str, build: str, work: Work, seconds: float) -> tuple[Work, list[Record]]:
    """Runs on one of a worker's threads, and starts no other."""
    if identity.build() != build:
        raise RunError(
            f"it runs the build {identity.build()}, and this machine {build}. "
            "Install the same fastkf, NumPy and SciPy everywhere."
        )
    simulation = Simulation(_study(sweep), *work)
    driver.advance([simulation.task], 1, seconds)
    return Work(work.unit, simulation.program.state()), simulation.harvest()


@dataclass
class _Errand:
    work: Work
    future: Any = None
    failures: int = 0
    reported: set[tuple[str, int]] = field(default_factory=set)


class Cluster:
    pooled = False

    def __init__(self, study: Study, address: str, stop: Stop) -> None:
        try:
            import distributed
        except ImportError:
            raise InputError("--scheduler needs Dask. Install fastkf[cluster].") from None
        logging.getLogger("distributed").setLevel(logging.CRITICAL)  # failures are told once, here
        logging.getLogger("distributed.client").setLevel(logging.CRITICAL)
        self.steps = 0.0
        self._dask, self._address, self._stop = distributed, address, stop
        self._task = functools.partial(_piece, json.dumps(study.table()), identity.build())
        self._errands: list[_Errand] = []
        self._warned = False
        with stop.at_once():
            try:
                self._client = distributed.Client(
                    address, timeout=_CONNECT_SECONDS, set_as_default=False
                )
            except (OSError, ValueError, TypeError) as error:
                raise InputError(
                    f"No Dask scheduler answers at {address} ({error}). "
                    "Start one with `dask scheduler`, and give the address that it prints."
                ) from None
            self._counted, self.slots = 0.0, 0
            while not self._count_slots():
                time.sleep(0.2)

    @property
    def busy(self) -> bool:
        return bool(self._errands)

    def snapshots(self) -> list[Snapshot]:
        works = (errand.work for errand in self._errands)
        return [Snapshot(*unit, state) for unit, state in works if state is not None]

    def advance(self, backlog: Backlog, seconds: float) -> Iterator[Record]:
        with self._stop.at_once():
            self._count_slots()
        while len(self._errands) < 2 * self.slots and backlog.has():
            self._errands.append(_Errand(backlog.pop()))
        with self._stop.at_once():
            for errand in self._errands:
                errand.future = errand.future or self._submit(errand.work, seconds)
            futures = [errand.future for errand in self._errands]
            deadline = time.monotonic() + 0.25
            while not any(f.done() for f in futures) and time.monotonic() < deadline:
                time.sleep(0.01)
        for errand in [errand for errand in self._errands if errand.future.done()]:
            yield from self._collect(errand)

    def close(self) -> None:
        with suppress(Exception):  # the scheduler may have gone
            self._client.close(timeout=0.5)

    def _submit(self, work: Work, seconds: float) -> Any:
        seconds = min(seconds, _PIECE_SECONDS)
        try:
            # Dask would take a named tuple in the arguments apart.
            task = functools.partial(self._task, work, seconds)
            return self._client.submit(task, key=f"fastkf-{id(self)}-{time.time_ns()}", pure=False)
        except Exception:
            raise self._lost() from None

    def _collect(self, errand: _Errand) -> Iterator[Record]:
        future, errand.future = errand.future, None
        try:
            with self._stop.at_once():
                work, records = future.result()
        except self._dask.KilledWorker:
            errand.failures += 1
            if errand.failures < _ATTEMPTS:
                return
            raise RunError("Workers keep dying on one unit. Give them more memory.") from None
        except Exception as error:
            if future.status != "error":
                raise self._lost() from None
            raise RunError(f"A worker failed: {error}") from None
        self.steps += work.steps - errand.work.steps
        errand.work, errand.failures = work, 0
        for record in records:
            if (record.case, record.horizon) not in errand.reported:
                errand.reported.add((record.case, record.horizon))
                yield record
        if len(errand.reported) == len(work.unit.jobs):
            self._errands = [other for other in self._errands if other is not errand]

    def _count_slots(self) -> int:
        """Workers come and go."""
        if not self.slots or time.monotonic() > self._counted + 2:
            try:
                self.slots = sum(self._client.nthreads(callback_timeout=_CONNECT_SECONDS).values())
            except Exception:
                raise self._lost() from None
            self._counted = time.monotonic()
            if not self.slots and not self._warned:
                _log.warning("The scheduler has no workers. Waiting for `dask worker` to join.")
            self._warned = not self.slots
        return self.slots

    def _lost(self) -> RunError:
        return RunError(
            f"The scheduler at {self._address} has gone. Work so far is saved: "
            "give the same command again once it is back."
        )
