"""Judge what a store holds, for a run that is about to add to it."""

import shlex
from collections.abc import Callable, Sequence
from contextlib import suppress
from typing import Protocol

from fastkf.common.errors import InputError, log
from fastkf.simulation.units import Unit
from fastkf.store import rebuild, redo
from fastkf.store.origin import Origin
from fastkf.store.parts import Part
from fastkf.store.rebuild import persist
from fastkf.store.redo import Changed, Disagreement
from fastkf.store.result import ResultFile
from fastkf.store.store import DONE, Inventory, Store


class Audit(Protocol):
    """The first two raise a Disagreement for stored numbers that cannot be reproduced here."""

    def check(self, source: Part | ResultFile, kept: Callable[[str], bool]) -> None: ...
    def adopt(self, origin: Origin, unit: Unit) -> Unit | None: ...
    def follow(self, origin: Origin) -> None: ...


class Takeover:
    """`again` names the learners or cases to redo."""

    def __init__(self, store: Store, ours: Origin, audit: Audit, again: Sequence[str]) -> None:
        self._store, self._ours, self._stored, self._audit = store, ours, ours, audit
        with suppress(InputError):  # `take_stock` tells why
            self._stored = persist(store, store.origin)
        self._again, self._named = again, redo.named(again, ours, self._stored)
        self.origin = ours  # and then the successor of the stored one
        self.corrected: set[str] = set()  # the cases that this release computes otherwise
        self.in_result: int | None = None  # finished runs, if the result is of this very sweep

    def take_stock(self, sharded: bool) -> Inventory:
        """Raises InputError for work that can be neither kept nor redone."""
        ours, stored, named = self._ours, self._stored, self._named
        begun = redo.begun(named, ours, stored, sharded)
        corrected = redo.corrected(ours, stored, named)
        try:
            inventory = self._without((named - begun) | corrected)
        except Disagreement as error:
            if error.case not in begun:
                raise
            inventory, begun = self._without(named | corrected), set()
        if ended := begun - set(stored.redoing):
            log.warning(
                "%s was redone before, and its start still gives the stored numbers, so a shard "
                "keeps it. To discard it even so, give --redo once without --shard.",
                min(ended),
            )
        self.corrected = corrected
        return inventory

    def _without(self, discarded: set[str]) -> Inventory:
        distrusted = set(self._ours.plain) - set(self._stored.plain)
        origin = self.origin = redo.following(self._ours, self._stored, discarded | distrusted)
        self._audit.follow(origin)
        found: list[int | None] = [None]

        def admit(source: Part | ResultFile) -> None:
            self._admit(source)
            if isinstance(source, ResultFile) and source.origin.covers(origin):
                found.append(int((source.status != 0).sum()))

        inventory = persist(
            self._store, lambda: self._store.inventory(origin, admit, self._audit.adopt)
        )
        self.in_result = found[-1]
        return inventory

    def _admit(self, source: Part | ResultFile) -> None:
        origin, earlier = self.origin, source.origin
        kept = {case: None for case in earlier.cases if origin.keeps(earlier, case)}
        if obstacle := origin.obstacle(earlier):
            for case in kept:
                if origin.case_obstacle(earlier, case) == obstacle:
                    raise Changed(case, obstacle)
            raise InputError(f"{self._store.path} cannot be continued: {obstacle}.")
        self._audit.check(source, kept.__contains__)

    def is_of_another_sweep(self, error: InputError) -> bool:
        """Whether the work that was refused is neither this sweep's nor its extension's."""
        extended = self._stored.covers(self.origin) and not self.origin.covers(self._stored)
        return not (extended or isinstance(error, Disagreement))

    def refusal(self, error: InputError) -> InputError:
        remedy = "choose another -o, or discard it all with --overwrite alone."
        if not isinstance(error, Changed):
            return InputError(f"{error} {remedy.capitalize()}")
        again = [*self._again, redo.learner_of(error.case)]
        options = " ".join(f"--redo {shlex.quote(name)}" for name in again)
        whose = "that learner's numbers too" if self._again else "only that learner's numbers"
        return InputError(
            f"{self._store.path} cannot be continued: {error}. To discard {whose}, give {options}. "
            f"Or else {remedy}"
        )

    def keep_old_result(self) -> None:
        """Before the corrected cases leave it."""
        store = self._store
        if store.files(DONE) or not store.path.exists():
            persist(store, lambda: rebuild.rebuild(store, self._stored))
        log.warning(
            "This release corrects the numbers of %s, and computes them again. "
            "The old result is kept as %s.",
            ", ".join(sorted(set(map(redo.learner_of, self.corrected)))),
            redo.keep_copy(store.path, self._stored),
        )

    def check_fellows(self) -> None:
        """Shards that began together, on unlike nodes, have not yet seen each other's numbers."""
        for part in self._store.parts(DONE):
            if part.origin.builds != self.origin.builds and self.origin.covers(part.origin):
                try:
                    self._admit(part)
                except Disagreement as error:
                    raise self.refusal(error) from None
