"""OUT.h5 and OUT.h5.parts/ taken together: what they hold, and rebuilding one from the other."""

import logging
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from fastkf.common.errors import InputError
from fastkf.simulation.units import PENDING, Record, Unit
from fastkf.store import locks
from fastkf.store.origin import Origin
from fastkf.store.parts import DamagedPart, Part
from fastkf.store.result import ResultFile, open_result, write_result

_log = logging.getLogger("fastkf")


@dataclass
class Inventory:
    """What has been done of a sweep."""

    origin: Origin
    status: np.ndarray  # (case, horizon, trial)
    snapshots: list[Unit]  # furthest first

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
        steps, unclaimed = np.count_nonzero(self.status, axis=2) @ horizons, self.status == PENDING
        total = float(steps.sum())
        for snapshot in self.snapshots:
            for job, claimed in zip(snapshot.jobs, self.claim(snapshot, unclaimed), strict=True):
                clock = np.repeat(snapshot.clock, snapshot.width)[: len(claimed)]
                total += np.minimum(clock[claimed], job.horizon).sum(dtype=float)
        return total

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
        self._damaged: set[Path] = set()  # already reported

    def files(self, pattern: str) -> list[Path]:
        try:
            return sorted(self.folder.glob(pattern))
        except FileNotFoundError:  # a run has just finished
            return []

    def writers(self) -> list[Path]:
        """The locks of the processes that are running this sweep."""
        return [path for path in self.files("writer-*.lock") if locks.is_held(path)]

    def parts(self, pattern: str = "*.h5") -> Iterator[Part]:
        for path in self.files(pattern):
            try:
                yield Part(path)
            except FileNotFoundError:  # an old snapshot, which its writer has just removed
                continue
            except (DamagedPart, OSError):
                if path not in self._damaged:
                    _log.warning("%s is damaged or unreadable. Its work counts as not done.", path)
                self._damaged.add(path)

    def sources(self) -> Iterator[Part | ResultFile]:
        """The parts come first, as whatever leaves them meanwhile is then in the result."""
        yield from self.parts()
        if self.path.exists():
            with open_result(self.path) as result:
                yield result

    def origin(self) -> Origin:
        """The result's sweep, or if it has been removed, the widest of the parts' sweeps."""
        if self.path.exists():
            with open_result(self.path) as result:
                return result.origin
        origins = (part.origin for part in self.parts())
        if widest := max(origins, key=lambda origin: np.prod(origin.shape), default=None):
            return widest
        raise InputError(f"{self.path} does not exist, and there are no parts to build it from.")

    def inventory(self, origin: Origin, admit: Callable[[Part | ResultFile], None]) -> Inventory:
        """`admit` raises for work that does not belong to `origin`."""
        status: np.ndarray = np.zeros(origin.shape, np.int8)
        snapshots: list[Unit] = []
        for source in self.sources():
            admit(source)
            if isinstance(source, ResultFile):
                cases = [origin.cases[case] for case in source.origin.cases]
                horizons = [origin.horizons[horizon] for horizon in source.origin.horizons]
                index: Any = *np.ix_(cases, horizons), slice(source.origin.shape[2])
                status[index] = np.maximum(status[index], source.status)
                continue
            for record in source.records():
                status[origin.cell(record.case, record.horizon)][record.trial] = record.status
            if source.origin.builds[0] == origin.builds[0]:  # others may lay out their state anew
                snapshots += source.snapshots()
        snapshots.sort(key=lambda snapshot: -snapshot.steps())
        return Inventory(origin, status, snapshots)

    def survey(self) -> Inventory:
        """Of the stored sweep itself."""
        origin = self.origin()
        return self.inventory(origin, lambda source: self._require_own(source, origin))

    def _require_own(self, source: Part | ResultFile, origin: Origin) -> None:
        obstacle = origin.obstacle(source.origin)
        if not obstacle and source.origin.builds[0] not in origin.builds:
            obstacle = "it comes from other kernels, which only `fastkf run` can check"
        if obstacle:
            raise InputError(f"{self.folder} has a part that does not belong: {obstacle}.")

    def rebuild(
        self,
        origin: Origin,
        unsaved: Iterable[Record] = (),
        poll: Callable[[], None] = lambda: None,
        afresh: bool = False,
    ) -> bool:
        """With the mutex held. Returns whether the result is complete."""

        def records() -> Iterator[Record]:
            yield from previous.records() if previous else ()
            for part in self.parts("done-*.h5"):
                self._require_own(part, origin)
                yield from part.records()
            yield from unsaved

        with ExitStack() as stack:
            keep = not afresh and self.path.exists()
            previous = stack.enter_context(open_result(self.path)) if keep else None
            temporary = self.folder / "result.tmp"
            return write_result(self.path, temporary, origin, records(), previous, poll)

    def remove_parts(self) -> None:
        """With the mutex held, and no other writer."""
        dead = set(self.files("writer-*.lock")) - set(self.writers())
        for path in (*self.files("*.h5"), *self.files("*.tmp"), *dead):
            with suppress(FileNotFoundError):
                path.unlink()

    def collect(self) -> None:
        self.origin()
        with self.mutex:
            if self.rebuild(self.origin()) and not self.writers():
                self.remove_parts()
