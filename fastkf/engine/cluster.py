"""Run units on a Dask cluster, as short pieces that carry their state there and back."""

import functools
import json
import pickle
import threading
import time
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any

from fastkf.common import identity
from fastkf.common.blas import one_blas_thread
from fastkf.common.errors import Mismatch, RunError, log
from fastkf.engine.backlog import Backlog
from fastkf.engine.connection import Connection
from fastkf.engine.stopping import Stop
from fastkf.lanes import driver
from fastkf.simulation.units import Job, Outcome, Unit
from fastkf.sweep.reading import with_keys
from fastkf.sweep.settings import Sweep
from fastkf.sweep.workload import Workload, load_sweep
from fastkf.usercode import pickling

_preparing = threading.Lock()  # a worker's threads share the sweep and its caches

_PIECE_SECONDS = 5.0
_ATTEMPTS = 3  # each of which Dask itself has tried on several workers


@functools.lru_cache(maxsize=4)
def _workload(resolved: str, classes: bytes, plain: tuple[str, ...]) -> Workload:
    with pickling.together():
        live, keys = pickle.loads(classes)
        for name, pickled in keys.items():
            live["learners", name] |= pickling.loads(pickled)
    (work := load_sweep(with_keys(json.loads(resolved), live))).run_plain(plain)
    return work


def _classes(sweep: Sweep) -> bytes:
    """The user's code, as a worker may lack their files. A class's keys may hold more of it."""
    live = sweep.live() | {("learners", k): {"method": m.code} for k, m in sweep.classes.items()}
    return pickle.dumps((live, {k: m.code.pickled(m.keys) for k, m in sweep.classes.items()}))


def _piece(
    resolved: str,
    classes: bytes,
    digest: str,
    unit: Unit,
    seconds: float,
    plain: tuple[str, ...] = (),
) -> tuple[Unit, list[Outcome], str]:
    """Runs on one of a worker's threads, and starts no other. Also returns its build."""
    if identity.code_digest() != digest:
        raise RunError(
            f"its fastkf has the kernels {identity.code_digest()}, and this machine's {digest}. "
            "Install the same fastkf everywhere."
        )
    with one_blas_thread():
        with _preparing:
            simulation = _workload(resolved, classes, plain).simulation(unit)
        began = time.monotonic()
        simulation.program.ready()  # a function draws its data again from their start
        driver.complete(simulation.program, seconds=max(seconds, 4 * (time.monotonic() - began)))
        if (unit := simulation.snapshot()).state is None:  # it cannot be carried on elsewhere
            driver.complete(simulation.program)
    return unit, simulation.harvest(), identity.build()


@dataclass
class _Submission:
    unit: Unit
    future: Any = None
    failures: int = 0
    reported: set[Job] = field(default_factory=set)


class Cluster:
    pooled = False

    def __init__(self, work: Workload, scheduler: Any, stop: Stop) -> None:
        self.steps, self.builds = 0.0, set[str]()
        self._work, self._stop, sweep = work, stop, work.sweep
        self._piece = functools.partial(
            _piece, json.dumps(sweep.resolved()), _classes(sweep), identity.code_digest()
        )
        self._submissions: list[_Submission] = []
        self._warned, self._counted, self.slots = False, 0.0, 0
        self._connection = Connection(scheduler)
        try:
            with stop.at_once():
                self._client = self._connection.open()
                while not self._count_slots():
                    time.sleep(0.2)
        except BaseException:
            self.close()
            raise

    @property
    def busy(self) -> bool:
        return bool(self._submissions)

    def snapshots(self) -> list[Unit]:
        return [sent.unit for sent in self._submissions if sent.unit.state is not None]

    def advance(self, backlog: Backlog, seconds: float) -> Iterator[Outcome]:
        with self._stop.at_once():
            self._count_slots()
        while len(self._submissions) < 2 * self.slots and backlog.has():
            self._submissions.append(_Submission(backlog.pop()))
        with self._stop.at_once():
            for submission in self._submissions:
                submission.future = submission.future or self._submit(submission.unit, seconds)
            futures = [submission.future for submission in self._submissions]
            deadline = time.monotonic() + 0.25
            while not any(f.done() for f in futures) and time.monotonic() < deadline:
                time.sleep(0.01)
        for submission in [sent for sent in self._submissions if sent.future.done()]:
            yield from self._collect(submission)

    def close(self) -> None:
        self._submissions = []  # Dask cancels a piece whose future is dropped
        self._connection.close()

    def _submit(self, unit: Unit, seconds: float) -> Any:
        # Dask would take a named tuple in the arguments apart.
        piece = functools.partial(self._piece, unit, min(seconds, _PIECE_SECONDS), self._work.plain)
        try:
            return self._client.submit(piece, key=f"fastkf-{id(self)}-{time.time_ns()}", pure=False)
        except Exception as error:
            raise self._connection.lost(error) from None

    def _collect(self, submission: _Submission) -> Iterator[Outcome]:
        future, submission.future = submission.future, None
        try:
            with self._stop.at_once():
                unit, outcomes, build = future.result()
        except self._connection.dask.KilledWorker:
            submission.failures += 1
            if submission.failures < _ATTEMPTS:
                return
            raise RunError("Workers keep dying on one unit. Give them more memory.") from None
        except Mismatch:
            raise
        except Exception as error:
            if future.status != "error":
                raise self._connection.lost(error) from None
            message = f"A worker failed: {error} {self._connection.mismatch}"
            raise RunError(message.strip()) from None
        self.builds.add(build)
        self.steps += unit.steps() - submission.unit.steps()
        submission.unit, submission.failures = unit, 0
        for outcome in outcomes:
            if outcome.job not in submission.reported:
                submission.reported.add(outcome.job)
                yield outcome
        if len(submission.reported) == len(unit.jobs):
            self._submissions = [other for other in self._submissions if other is not submission]

    def _count_slots(self) -> int:
        """Workers come and go."""
        if not self.slots or time.monotonic() > self._counted + 2:
            try:
                self.slots = self._connection.threads()
            except Exception as error:
                raise self._connection.lost(error) from None
            self._counted = time.monotonic()
            if not self.slots and not self._warned:
                log.warning("The scheduler has no workers. Waiting for `dask worker` to join.")
            self._warned = not self.slots
        return self.slots
