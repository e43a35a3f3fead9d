"""One process's right to add to a result, from taking its lock to the last rebuild."""

import dataclasses
import math
import shutil
import threading
import time
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import NamedTuple

from fastkf.common.atomic import Vanished, unwritable
from fastkf.common.errors import InputError, RunError, log
from fastkf.simulation.units import Outcome, Unit
from fastkf.store import locks, parts, rebuild
from fastkf.store.origin import Origin
from fastkf.store.rebuild import Discard, persist
from fastkf.store.result import size_in_bytes
from fastkf.store.store import PARTS, Inventory, Store, remove

_PART_BYTES = 2**22
_JOB_BYTES, _MOST_JOBS = 10**5, 1024  # a quick run holds this much, to write its outcomes only once
_REBUILD_SHARE = 0.02  # of the run's time


class Shard(NamedTuple):
    number: int = 0
    of: int = 1


class Busy(InputError):
    """Another run holds the result."""


class Writer:
    """`recorded` is the numbers that the sweep's `record` stores."""

    def __init__(self, path: Path, origin: Origin, shard: Shard, recorded: int) -> None:
        self.store, self.origin, self._shard, self._recorded = Store(path), origin, shard, recorded
        self._name = f"{self._shard.number}of{self._shard.of}"
        self._lock = locks.Lock(self.store.folder / f"writer-{self._name}.lock")
        self._unsaved: list[Outcome] = []
        self._unsaved_bytes = 0
        self._discard = Discard.NOTHING
        self._other_sweep = True  # it is missing, or does not yet describe this sweep
        self._behind = True  # it lacks some finished trials
        self._rebuild_seconds = 0.0

    def close(self) -> None:
        self._lock.release()

    def _busy(self) -> InputError:
        return Busy(
            f"Another fastkf run is writing {self.store.path}. Wait for it, or choose another -o."
        )

    def others(self) -> list[Path]:
        """The locks of its fellow shards that are running."""
        return [path for path in self.store.writers() if path != self._lock.path]

    @contextmanager
    def entering(self) -> Iterator[None]:
        """Take its lock. Within this, no other process begins, ends or rebuilds."""
        try:
            self._refuse_rivals()  # without waiting for the rival's rebuild
            with self.store.mutex:
                self._refuse_rivals()
                if not self._lock.acquire(patience=0.3):
                    raise self._busy()
                yield
        except OSError as error:
            raise unwritable(self.store.path, error) from None

    def _refuse_rivals(self) -> None:
        for path in self.store.writers():
            if path == self._lock.path or not path.stem.endswith(f"of{self._shard.of}"):
                raise self._busy()

    def begin(self, inventory: Inventory, in_result: int | None, discard: Discard) -> None:
        """`inventory` has what is kept, and the origin to write under. `in_result` is how many of
        its runs the result holds, or None if that is of another sweep.
        """
        self.origin, self._other_sweep, self._discard = inventory.origin, in_result is None, discard
        if self._other_sweep and self.others():
            raise self._busy()
        self._behind = in_result != (inventory.status != 0).sum()
        with suppress(OSError):
            rebuild.revoke_drafts(self.store)  # those of killed processes take room
        self._check_room(inventory)
        if self._discard is Discard.EVERYTHING:
            for path in self.store.files(PARTS):
                path.unlink(missing_ok=True)
        elif self._discard is Discard.OTHER_SWEEPS:
            self.store.remove_parts(lambda origin: not self.origin.covers(origin))

    def joined_by(self, builds: Iterable[str]) -> None:
        """Others that have taken some steps of the trials that it will save."""
        known = tuple(dict.fromkeys([*self.origin.builds, *sorted(builds)]))
        if known != self.origin.builds:
            self.origin = dataclasses.replace(self.origin, builds=known)

    def _check_room(self, inventory: Inventory) -> None:
        """The parts and the rebuilt result each take the full size, beside the result there is."""
        whole = size_in_bytes(self.origin, self._recorded)
        pending = 1 - (inventory.status != 0).mean()
        needed, free = whole * (1 + pending), shutil.disk_usage(self.store.path.parent).free
        if pending and needed > free:
            raise InputError(
                f"{self.store.path} needs {needed / 1e6:,.1f} MB, but its disk has only "
                f"{free / 1e6:,.1f} MB of space. Make room, or ask for fewer trials or checkpoints."
            )

    def add(self, outcome: Outcome) -> None:
        self._unsaved.append(outcome)
        self._unsaved_bytes += (
            sum(x.nbytes for x in (outcome.regret, outcome.excess, *outcome.more.values())) + 1000
        )
        self._behind = True
        held = _JOB_BYTES * min(math.prod(self.origin.shape[:2]), _MOST_JOBS) * self._other_sweep
        if self._unsaved_bytes > max(held, _PART_BYTES):
            self._save_outcomes()

    def _save_outcomes(self) -> None:
        if self._other_sweep:
            with self.store.mutex:
                self.announce()
        if self._unsaved:
            stem = self.store.folder / "done"
            persist(self.store, lambda: parts.write_outcomes(stem, self.origin, self._unsaved))
            self._unsaved, self._unsaved_bytes = [], 0

    def announce(self) -> None:
        """Make the result describe this sweep for good, before any part of it appears."""
        if not self._other_sweep:
            return
        began = time.monotonic()
        rebuild.announce(self.store, self.origin, self._unsaved, self._discard)
        self._rebuild_seconds = time.monotonic() - began
        self._discard, self._other_sweep = Discard.NOTHING, False
        self._unsaved, self._unsaved_bytes, self._behind = [], 0, False

    def save(self, snapshots: Sequence[Unit]) -> None:
        """`snapshots` replace this writer's earlier ones, but for a spare in case of damage."""
        self._save_outcomes()
        earlier = self.store.files(rf"state-{self._name}-\d+-\w+\.h5")
        if snapshots:
            stem = self.store.folder / f"state-{self._name}-{time.time_ns()}"
            persist(self.store, lambda: parts.write_snapshots(stem, self.origin, snapshots))
            for path in earlier[:-1]:
                remove(path)

    def refresh(self, halt: threading.Event, urgent: bool = False) -> None:
        """After `save`. Bring the result up to date, if that is due and can be done."""
        with suppress(FileNotFoundError):  # any shard's rebuild counts
            age = abs(time.time() - self.store.path.stat().st_mtime)
            if not self._behind or (not urgent and age * _REBUILD_SHARE < self._rebuild_seconds):
                return
        if self.store.mutex.acquire(patience=0):
            began = time.monotonic()
            try:
                rebuild.rebuild(self.store, self.origin, halt=halt)
                self._behind = False
            except (rebuild.Halted, Vanished):
                pass
            except (InputError, RunError) as error:
                log.warning("The run goes on, saving to its parts, though %s", error)
            finally:
                self._rebuild_seconds = time.monotonic() - began
                self.store.mutex.release()

    def flush(self) -> None:
        """Before `finish`. A run too short to have saved anything goes straight to the result."""
        if self._shard.of > 1 or self.store.files(PARTS):
            self._save_outcomes()

    def finish(self, last: bool) -> bool:
        """Under the store's mutex. The `last` writer to leave rebuilds the result, and if that is
        complete, the parts go.
        """
        complete = last and rebuild.conclude(self.store, self.origin, self._unsaved, self._discard)
        self._lock.release()
        if not complete and self._shard.of == 1:
            raise RunError(
                f"Some parts of {self.store.path} were lost or damaged during the run. "
                "Give the same command again to compute just those."
            )
        return complete
