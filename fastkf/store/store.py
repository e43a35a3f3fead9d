"""OUT.h5 and OUT.h5.parts/ taken together, and what they hold."""

import errno
import os
import re
from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from fastkf.common.atomic import GONE
from fastkf.common.errors import InputError, log
from fastkf.simulation.units import PENDING, Unit
from fastkf.store import locks
from fastkf.store.origin import Origin
from fastkf.store.parts import DamagedPart, Part
from fastkf.store.result import ResultFile, open_result

# The names of fastkf's files among the parts. Any other file there is left alone.
DONE = r"done-[0-9a-f]{20}\.h5"
PARTS = r"(done|state-\d+of\d+-\d+)-[0-9a-f]{20}\.h5"
UNWRITTEN_PARTS = r"(part-[0-9a-f]{16}|\d+of\d+)\.tmp"
DRAFTS = r"result(-[0-9a-f]{16})?\.tmp"
WRITERS = r"writer-\d+of\d+\.lock"


def remove(path: Path) -> None:
    """For tidying, which may fail."""
    with suppress(OSError):
        path.unlink()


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

    def add(self, stored: Part | ResultFile) -> list[Unit]:
        """Count its finished trials. Returns its snapshots, without the discarded cases."""
        origin, theirs = self.origin, stored.origin
        kept = {case: k for case, k in theirs.cases.items() if origin.keeps(theirs, case)}
        if isinstance(stored, ResultFile):
            horizons = [origin.horizons[horizon] for horizon in theirs.horizons]
            index: Any = *np.ix_([origin.cases[c] for c in kept], horizons), slice(theirs.shape[2])
            self.status[index] = np.maximum(self.status[index], stored.status[list(kept.values())])
            return []
        for outcome in stored.samples(kept):
            self.status[origin.cell(*outcome.job)][outcome.trial] = outcome.status
        units = (u.only({job for job in u.jobs if job.case in kept}) for u in stored.snapshots())
        return [unit for unit in units if unit.jobs]

    def wants(self, snapshot: Unit, unclaimed: np.ndarray) -> bool:
        cells = (self.origin.cell(*job) for job in snapshot.jobs)
        return any(unclaimed[cell][snapshot.trials].any() for cell in cells)

    def claim(self, snapshot: Unit, unclaimed: np.ndarray) -> np.ndarray:
        """Strike the snapshot's trials from a mask, and return which were there, by job."""
        cells = np.array([self.origin.cell(*job) for job in snapshot.jobs])
        index = cells[:, :1], cells[:, 1:], snapshot.trials
        claimed, unclaimed[index] = unclaimed[index], False
        return claimed


class Store:
    def __init__(self, path: Path) -> None:
        self.path, self.folder = path, path.with_name(path.name + ".parts")
        self.mutex = locks.Lock(self.folder / "rebuild.lock")
        self._origins: dict[Path, Origin | None] = {}  # of the parts read so far; None if damaged
        self._reported: set[Path] = set()

    def files(self, pattern: str) -> list[Path]:
        try:
            names = os.listdir(self.folder)
        except OSError as error:
            if error.errno in (*GONE, errno.ENOTDIR):  # a run has just finished, or none has begun
                return []
            raise
        return [self.folder / name for name in sorted(names) if re.fullmatch(pattern, name)]

    def writers(self) -> list[Path]:
        """The locks of the processes that can be seen to be running this sweep."""
        return [path for path in self.files(WRITERS) if locks.is_held(path)]

    def parts(self, pattern: str = PARTS) -> Iterator[Part]:
        return filter(None, map(self._read, self.files(pattern)))

    def _read(self, path: Path) -> Part | None:
        try:
            part = Part(path)
        except (DamagedPart, OSError) as error:
            if isinstance(error, DamagedPart):
                self._origins[path] = None
            if getattr(error, "errno", None) not in GONE and path not in self._reported:
                log.warning("%s is damaged or unreadable. Its work counts as not done.", path)
                self._reported.add(path)
            return None
        # Parts share one copy of their sweep, which may be large.
        known = (origin for origin in self._origins.values() if origin == part.origin)
        self._origins[path] = part.origin = next(known, part.origin)
        return part

    def remove_parts(self, needless: Callable[[Origin], bool]) -> None:
        """Those whose origin is `needless`, and the damaged."""
        for path in self.files(PARTS):
            if path not in self._origins:
                self._read(path)
            if path in self._origins:
                origin = self._origins[path]
                if origin is None or needless(origin):
                    remove(path)

    def contents(self) -> Iterator[Part | ResultFile]:
        """The parts come first, as whatever leaves them meanwhile is then in the result."""
        yield from self.parts()
        if self.path.exists():
            with open_result(self.path) as result:
                yield result

    def origin(self) -> Origin:
        """The result's sweep, or if it has been removed, the latest of the parts' sweeps."""
        if self.path.exists():
            with open_result(self.path) as result:
                return result.origin
        if origins := [part.origin for part in self.parts()]:
            return max(origins, key=lambda o: (sum(o.discards.values()), np.prod(o.shape)))
        raise InputError(f"{self.path} does not exist, and there are no parts to build it from.")

    def survey(self) -> Inventory:
        """Of the stored sweep itself."""
        found = Inventory.empty(self.origin())
        for stored in self.contents():
            if obstacle := found.origin.obstacle(stored.origin):
                raise InputError(f"{self.folder} has a part that does not belong: {obstacle}.")
            found.snapshots += found.add(stored)
        unclaimed = found.status == PENDING
        furthest = sorted(found.snapshots, key=lambda unit: -unit.steps())
        found.snapshots = [unit for unit in furthest if found.claim(unit, unclaimed).any()]
        return found
