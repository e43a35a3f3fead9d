"""Replace the result and delete its parts safely, even where locks do nothing.

A *rebuild* first creates a draft under a private name, and only then opens the result in place.
It copies all of that and of the parts into the draft, and renames the draft over the result.
A slow rebuild can thus put an older result over a newer one, which costs nothing while the parts
are there. So nothing is let go of until a result that holds it has been *sealed*:

    open the result; check what it holds; unlink every draft; check that it is still in place.

A draft that the seal unlinked can never be renamed, and its owner starts again. Any other draft
was created after the sealed file was in place, so it copies that file or a successor. By
induction, every later result holds all that a sealed one does, unless it is told to discard it.

Whoever writes the last part goes on to build a complete result, and repeats that until it has
sealed one. The folder and half-written parts may be removed at any time: their writers try again.
"""

import enum
import secrets
import threading
import time
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import ExitStack, suppress
from itertools import compress
from typing import TypeVar

from fastkf.common.atomic import GONE, Vanished, new_hdf5, private, restrict
from fastkf.common.errors import InputError, RunError, first_few, log
from fastkf.simulation.units import Outcome
from fastkf.store.draft import Draft
from fastkf.store.origin import Origin
from fastkf.store.result import ResultFile, open_result
from fastkf.store.store import DONE, DRAFTS, UNWRITTEN_PARTS, WRITERS, Inventory, Store, remove

_T = TypeVar("_T")
_ATTEMPTS = 200  # each is lost only to another process's start or success


class Discard(enum.Enum):
    """What a rebuild may leave out of the file that it replaces."""

    NOTHING, OTHER_SWEEPS, EVERYTHING = range(3)


class Halted(Exception):
    pass


def persist(store: Store, action: Callable[[], _T]) -> _T:
    """Repeat `action` for as long as other processes remove what it is using."""
    for attempt in range(_ATTEMPTS):
        with suppress(Vanished):
            with suppress(FileExistsError, FileNotFoundError):
                store.folder.mkdir()
            restrict(store.folder, store.path)
            return action()
        time.sleep(secrets.randbelow(attempt + 1) / 1000)
    raise Vanished(store.path)


def rebuild(
    store: Store,
    origin: Origin,
    unsaved: Sequence[Outcome] = (),
    discard: Discard = Discard.NOTHING,
    halt: threading.Event | None = None,
) -> bool:
    """Replace the result, or raise Halted. Returns whether what it wrote is complete."""

    def everything(merged: Origin) -> Iterator[tuple[Origin, Iterable[Outcome]]]:
        if previous:
            yield previous.origin, previous.outcomes()
        yield from ((p.origin, p.outcomes()) for p in store.parts(DONE) if merged.covers(p.origin))
        yield origin, unsaved

    with (
        new_hdf5(store.path, private(store.folder, "result")) as (file, check),
        ExitStack() as stack,
    ):
        previous = _previous(store, origin, discard, stack)
        draft = Draft(file, _wider(store, origin, previous.origin) if previous else origin)
        for made_by, outcomes in everything(draft.origin):
            for outcome in outcomes:
                draft.add(outcome, made_by)
                check()
                if halt and halt.is_set():
                    raise Halted
        return draft.close(previous)


def _previous(
    store: Store, origin: Origin, discard: Discard, stack: ExitStack
) -> ResultFile | None:
    if discard is Discard.EVERYTHING or not store.path.exists():
        return None
    if discard is Discard.NOTHING:
        return stack.enter_context(open_result(store.path))
    with suppress(InputError):  # a fellow shard may have got there first
        if origin.covers((result := stack.enter_context(open_result(store.path))).origin):
            return result
    return None


def _wider(store: Store, ours: Origin, stored: Origin) -> Origin:
    """Of the two, as another process may have extended the sweep meanwhile."""
    for wider, other in ((ours, stored), (stored, ours)):
        if wider.covers(other):
            return wider
    raise RunError(
        f"{store.path} has been taken over by another sweep, or another installation of fastkf. "
        "Let one run at a time write it, or choose another -o."
    )


def revoke_drafts(store: Store) -> None:
    for draft in store.files(DRAFTS):
        try:
            draft.unlink()
        except OSError as error:
            if error.errno not in GONE:
                raise


def _seal(store: Store, origin: Origin, enough: Callable[[ResultFile], bool]) -> Origin | None:
    """The origin of the result in place, if it is `enough` and will now always be."""
    with suppress(InputError), open_result(store.path) as result:
        if result.origin.covers(origin) and enough(result):
            revoke_drafts(store)
            if not result.is_in_place():
                raise Vanished(store.path)
            return result.origin
    return None


def announce(store: Store, origin: Origin, unsaved: Sequence[Outcome], discard: Discard) -> None:
    """Put a result in place that has room for `origin` and holds `unsaved`, for good."""

    def enough(result: ResultFile) -> bool:
        return all(result.holds(r) for r in unsaved if result.origin.keeps(origin, r.case))

    def attempt() -> None:
        rebuild(store, origin, unsaved, discard)
        if not _seal(store, origin, enough):
            raise Vanished(store.path)

    persist(store, attempt)


def conclude(
    store: Store,
    origin: Origin,
    unsaved: Sequence[Outcome] = (),
    discard: Discard = Discard.NOTHING,
) -> bool:
    """Bring the result up to date. If it is then complete, remove the parts and return True."""

    def seal() -> Origin | None:
        return _seal(store, origin, lambda result: result.status.all())

    def attempt() -> Origin | None:
        if discard is Discard.NOTHING and (sealed := seal()):
            return sealed
        if not rebuild(store, origin, unsaved, discard):
            return None
        if sealed := seal():
            return sealed
        raise Vanished(store.path)

    if not (sealed := persist(store, attempt)):
        return False
    store.remove_parts(sealed.covers)
    if cases := list(compress(sealed.cases, map(any, sealed.figures.get("suspect", ())))):
        log.warning(
            "The run failed its own check for %s: the Kalman filter's squared error is far from "
            "what theory gives, so those numbers are not to be trusted.",
            first_few(cases),
        )
    for path in {*store.files(UNWRITTEN_PARTS), *store.files(WRITERS)} - {*store.writers()}:
        remove(path)
    return True


def collect(store: Store) -> Inventory:
    """Rebuild the result from its parts. Returns what it now has, at least."""
    found = store.survey()
    with store.mutex:
        if store.writers():
            persist(store, lambda: rebuild(store, found.origin))
        else:
            conclude(store, found.origin)
    return found
