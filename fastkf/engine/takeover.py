"""Judge what a store holds, for a run that is about to add to it."""

import shlex
from collections.abc import Sequence
from contextlib import suppress

from fastkf.common.errors import InputError, log
from fastkf.engine.audit import Auditor
from fastkf.simulation.units import PENDING
from fastkf.store import rebuild, redo
from fastkf.store.parts import Part
from fastkf.store.rebuild import Discard, persist
from fastkf.store.redo import Changed, Disagreement
from fastkf.store.result import ResultFile
from fastkf.store.store import DONE, Inventory
from fastkf.store.writer import Writer


class Takeover:
    """`again` names the learners or cases to redo."""

    def __init__(self, writer: Writer, audit: Auditor, again: Sequence[str]) -> None:
        store, ours = writer.store, writer.origin
        self._writer, self._store, self._ours, self._stored = writer, store, ours, ours
        self._audit = audit
        with suppress(InputError):  # `begin` tells why
            self._stored = persist(store, store.origin)
        self._again, self._named = again, redo.named(again, ours, self._stored)
        self.origin = ours  # and then the successor of the stored one
        self._corrected: set[str] = set()  # the cases that this release computes otherwise
        self._in_result: int | None = None  # finished runs, if the result is of this very sweep

    def begin(self, overwrite: bool, sharded: bool, announce: bool) -> Inventory:
        """Hand the writer what is kept. Unless `announce`, it leaves the result as it is until
        there is something to save.
        """
        writer, inventory, discard = self._writer, None, Discard.NOTHING
        overwrite = overwrite and not self._again  # a redo keeps the rest
        if sharded or not overwrite:  # a shard must spare its fellows' work
            try:
                inventory = self._take_stock(sharded)
            except InputError as error:
                if writer.others() or not (overwrite and self._is_of_another_sweep(error)):
                    raise self._refusal(error) from None
        if inventory is None:
            inventory = Inventory.empty(self.origin)
            discard = Discard.OTHER_SWEEPS if sharded else Discard.EVERYTHING
        writer.begin(inventory, self._in_result, discard)
        if self._corrected:
            self._keep_old_result()
        if announce or self._corrected:
            writer.announce()
        writer.joined_by(inventory.builds)
        return inventory

    def _take_stock(self, sharded: bool) -> Inventory:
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
        self._corrected = corrected
        return inventory

    def _without(self, discarded: set[str]) -> Inventory:
        distrusted = set(self._ours.plain) - set(self._stored.plain)
        self.origin = redo.following(self._ours, self._stored, discarded | distrusted)
        self._audit.follow(self.origin)
        return persist(self._store, self._inventory)

    def _inventory(self) -> Inventory:
        found, stopped, in_result = Inventory.empty(self.origin), [], None
        for stored in self._store.contents():
            self._admit(stored)
            stopped += [(stored.origin, unit) for unit in found.add(stored)]
            if isinstance(stored, ResultFile) and stored.origin.covers(self.origin):
                in_result = int((stored.status != 0).sum())
        unclaimed = found.status == PENDING
        for made_by, unit in sorted(stopped, key=lambda pair: -pair[1].steps()):
            if found.wants(unit, unclaimed) and (usable := self._audit.adopt(made_by, unit)):
                found.claim(usable, unclaimed)
                found.snapshots.append(usable)
                found.builds.update(made_by.builds)
        self._in_result = in_result
        return found

    def _admit(self, stored: Part | ResultFile) -> None:
        origin, earlier = self.origin, stored.origin
        kept = {case: None for case in earlier.cases if origin.keeps(earlier, case)}
        if obstacle := origin.obstacle(earlier):
            for case in kept:
                if origin.case_obstacle(earlier, case) == obstacle:
                    raise Changed(case, obstacle)
            raise InputError(f"{self._store.path} cannot be continued: {obstacle}.")
        self._audit.check(stored, kept)

    def _is_of_another_sweep(self, error: InputError) -> bool:
        """Whether the work that was refused is neither this sweep's nor its extension's."""
        extended = self._stored.covers(self.origin) and not self.origin.covers(self._stored)
        return not (extended or isinstance(error, Disagreement))

    def _refusal(self, error: InputError) -> InputError:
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

    def _keep_old_result(self) -> None:
        """Before the corrected cases leave it."""
        store = self._store
        if store.files(DONE) or not store.path.exists():
            persist(store, lambda: rebuild.rebuild(store, self._stored))
        log.warning(
            "This release corrects the numbers of %s, and computes them again. "
            "The old result is kept as %s.",
            ", ".join(sorted(set(map(redo.learner_of, self._corrected)))),
            redo.keep_copy(store.path, self._stored),
        )

    def check_fellows(self) -> None:
        """Shards that began together, on unlike nodes, have not yet seen each other's numbers."""
        for part in self._store.parts(DONE):
            if part.origin.builds != self.origin.builds and self.origin.covers(part.origin):
                try:
                    self._admit(part)
                except Disagreement as error:
                    raise self._refusal(error) from None
