"""One process's right to add to a result, from taking its lock to the last rebuild."""

import dataclasses
import logging
import shutil
import time
from collections.abc import Callable, Sequence
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

from fastkf.common.atomic import unwritable
from fastkf.common.errors import InputError, RunError
from fastkf.simulation.units import Record, Unit
from fastkf.store import locks, parts
from fastkf.store.origin import Origin
from fastkf.store.result import ResultFile, size_in_bytes
from fastkf.store.store import Inventory, Store

_log = logging.getLogger("fastkf")

_PART_BYTES = 2**22
_REBUILD_SHARE = 0.02  # of the run's time


class Shard(NamedTuple):
    number: int = 0
    of: int = 1


class _Abandoned(Exception):
    pass


class Writer:
    def __init__(self, path: Path, origin: Origin, shard: Shard) -> None:
        self.store, self.origin, self._shard = Store(path), origin, shard
        self._name = f"{shard.number}of{shard.of}"
        self._lock = locks.Lock(self.store.folder / f"writer-{self._name}.lock")
        self._temporary = self.store.folder / f"{self._name}.tmp"
        self._unsaved: list[Record] = []
        self._unsaved_bytes = 0
        self._afresh = False  # the result on disk is to be discarded
        self._other_sweep = True  # it is missing, or does not yet describe this sweep
        self._behind = True  # it lacks some finished trials
        self._rebuild_seconds = 0.0

    def __enter__(self) -> "Writer":
        try:
            if not self._lock.acquire(patience=0.3):
                raise self._busy()
        except OSError as error:
            raise unwritable(self.store.path, error) from None
        return self

    def __exit__(self, *_: object) -> None:
        self._lock.release()

    def _busy(self) -> InputError:
        return InputError(
            f"Another fastkf run is writing {self.store.path}. Wait for it, or choose another -o."
        )

    def _others(self) -> list[Path]:
        return [path for path in self.store.writers() if path != self._lock.path]

    def begin(
        self, overwrite: bool, agrees: Callable[[parts.Part | ResultFile], bool], announce: bool
    ) -> Inventory:
        """Take stock. `agrees` says whether these kernels reproduce another build's numbers.

        Unless `announce`, the result is not written until there is something to save.
        """
        with self.store.mutex:
            others = self._others()
            if any(not path.stem.endswith(f"of{self._shard.of}") for path in others):
                raise self._busy()
            inventory = None
            if not overwrite or self._shard.of > 1:  # a shard must spare its fellows' work
                try:
                    inventory = self._take_stock(agrees)
                except InputError as error:
                    if not overwrite or others:
                        remedy = "Choose another -o, or discard it with --overwrite."
                        raise InputError(f"{error} {remedy}") from None
            if others and self._other_sweep:
                raise self._busy()
            if inventory is None:
                inventory = Inventory.empty(self.origin)
                self._afresh = self._other_sweep = self._behind = True
            self._check_room(inventory)
            if self._afresh:
                self.store.remove_parts()
            if self._other_sweep and (announce or self._shard.of > 1):
                self._rebuild()
        return inventory

    def _take_stock(self, agrees: Callable[[parts.Part | ResultFile], bool]) -> Inventory:
        builds, stored = list(self.origin.builds), []

        def admit(source: parts.Part | ResultFile) -> None:
            obstacle = self.origin.obstacle(source.origin)
            if not obstacle and source.origin.builds[0] != builds[0] and not agrees(source):
                version = source.origin.versions.get("fastkf")
                obstacle = f"its kernels (fastkf {version}) gave other numbers than these do"
            if obstacle:
                raise InputError(f"{self.store.path} cannot be continued: {obstacle}.")
            builds.extend(build for build in source.origin.builds if build not in builds)
            if isinstance(source, ResultFile):
                stored.append(source)

        inventory = self.store.inventory(self.origin, admit)
        self.origin = dataclasses.replace(self.origin, builds=tuple(builds))
        for result in stored:
            if result.origin.obstacle(self.origin) is None:
                complete = result.status.all()
                self._other_sweep = not complete and set(result.origin.builds) != set(builds)
                self._behind = (result.status != 0).sum() < (inventory.status != 0).sum()
        return inventory

    def _check_room(self, inventory: Inventory) -> None:
        """The parts and the rebuilt result each take the full size, beside the result there is."""
        whole = size_in_bytes(self.origin.shape, self.origin.table["checkpoints"])
        pending = 1 - (inventory.status != 0).mean()
        needed, free = whole * (1 + pending), shutil.disk_usage(self.store.folder).free
        if pending and needed > free:
            raise InputError(
                f"{self.store.path} needs {needed / 1e6:,.1f} MB, but its disk has only "
                f"{free / 1e6:,.1f} MB of space. Make room, or ask for fewer trials or checkpoints."
            )

    def add(self, record: Record) -> None:
        self._unsaved.append(record)
        self._unsaved_bytes += 2 * record.regret.nbytes + 1000
        self._behind = True
        if self._unsaved_bytes > _PART_BYTES:
            self._save_records()

    def _save_records(self) -> None:
        if self._other_sweep:
            with self.store.mutex:
                self._rebuild()
        if self._unsaved:
            stem = self.store.folder / "done"
            parts.write_records(stem, self._temporary, self.origin, self._unsaved)
            self._unsaved, self._unsaved_bytes = [], 0

    def save(self, snapshots: Sequence[Unit]) -> None:
        """`snapshots` replace this writer's earlier ones, but for a spare in case of damage."""
        self._save_records()
        earlier = self.store.files(f"state-{self._name}-*.h5")
        if snapshots:
            stem = self.store.folder / f"state-{self._name}-{time.time_ns()}"
            parts.write_snapshots(stem, self._temporary, self.origin, snapshots)
            for path in earlier[:-1]:
                path.unlink(missing_ok=True)

    def refresh(self, give_up: Callable[[], bool], urgent: bool = False) -> None:
        """Bring the result up to date, if that is due and can be done."""

        def poll() -> None:
            if give_up():
                raise _Abandoned

        with suppress(FileNotFoundError):  # any shard's rebuild counts
            age = abs(time.time() - self.store.path.stat().st_mtime)
            if not self._behind or (not urgent and age * _REBUILD_SHARE < self._rebuild_seconds):
                return
        if self.store.mutex.acquire(patience=0):
            try:
                self._rebuild(poll)
            except _Abandoned:
                pass
            except RunError:
                _log.warning(
                    "%s could not be brought up to date. Is the disk full?", self.store.path
                )
            finally:
                self.store.mutex.release()

    def _rebuild(self, poll: Callable[[], None] = lambda: None) -> bool:
        began = time.monotonic()
        try:
            complete = self.store.rebuild(self.origin, self._unsaved, poll, self._afresh)
        finally:
            self._rebuild_seconds = time.monotonic() - began
        self._afresh = self._other_sweep = self._behind = False
        self._unsaved, self._unsaved_bytes = [], 0
        return complete

    def flush(self) -> None:
        """Before `finish`. A run too short to have saved anything goes straight to the result."""
        if self._shard.of > 1 or self.store.files("*.h5"):
            self._save_records()

    def finish(self) -> bool:
        """The last writer to leave rebuilds the result. If it is complete, the parts go."""
        with self.store.mutex:
            up_to_date = self._shard.of == 1 and not (self._behind or self._other_sweep)
            if complete := not self._others() and (up_to_date or self._rebuild()):
                self.store.remove_parts()
            self._lock.release()
        if not complete and self._shard.of == 1:
            raise RunError(
                f"Some parts of {self.store.path} were lost or damaged during the run. "
                "Give the same command again to compute just those."
            )
        return complete
