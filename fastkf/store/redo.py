"""Which stored cases a run computes again: those that it is told to, and the corrected.

Nothing is deleted for that. A case's count of discards goes up, and work under a lower count is
passed over from then on. So all that is safe for an extension is safe for a redo.
"""

import filecmp
import itertools
import json
import re
import shutil
from collections.abc import Collection, Iterable, Sequence
from dataclasses import replace
from pathlib import Path

from fastkf.common.atomic import replacing
from fastkf.common.errors import InputError, nearest
from fastkf.older.results import with_former_defaults
from fastkf.store.origin import Origin


class Changed(InputError):
    """One stored case is not this sweep's."""

    def __init__(self, case: str, why: str) -> None:
        super().__init__(why)
        self.case = case


class Disagreement(Changed):
    """It is, but this installation does not give its numbers."""


def learner_of(case: str) -> str:
    """Its name without the values from the grid."""
    return re.sub(r"\[[^\[\]=]+=.*\]$", "", case) or case


def named(names: Sequence[str], ours: Origin, stored: Origin) -> set[str]:
    """The cases of either sweep that have these names, or whose learners do."""
    known, cases = ours.cases | stored.cases | stored.discards, set()
    for name in names:
        if not (found := {case for case in known if name in (case, learner_of(case))}):
            closest = nearest(name, [*map(learner_of, known), *known])
            raise InputError(
                f"--redo '{name}' names no learner or case. The nearest is '{closest}'."
            )
        cases |= found
    return {case for case in cases if case in ours.cases or case in stored.cases}


def begun(cases: Iterable[str], ours: Origin, stored: Origin, sharded: bool) -> set[str]:
    """Those that are being redone already, as they now are. A shard may come after the end."""
    ours = following(ours, stored, ())
    redone = {*stored.redoing, *(stored.discards if sharded else ())} & stored.cases.keys()
    return {case for case in cases if case in redone and not ours.case_obstacle(stored, case)}


def corrected(ours: Origin, stored: Origin, redone: set[str]) -> set[str]:
    """The cases that are the same but for a correction since. Raises if the result's is later."""
    alike, found = _as_before(following(ours, stored, ()), stored), set[str]()
    if alike.shared_obstacle(stored):
        return found
    for case in (ours.revisions | stored.revisions).keys() - redone:
        new, old = ours.revisions.get(case, 0), stored.revisions.get(case, 0)
        if new != old and case in stored.cases and not alike.case_obstacle(stored, case):
            if new < old:
                version = stored.versions.get("fastkf")
                raise Disagreement(case, f"fastkf {version} has corrected learners.{case}")
            found.add(case)
    return found


def _as_before(ours: Origin, stored: Origin) -> Origin:
    """With the stored revisions, and the numbers that were once the defaults of unstated keys."""
    learners = {
        case: with_former_defaults(keys) if ours.revisions.get(case) else keys
        for case, keys in ours.resolved["learners"].items()
    }
    sweep = json.dumps(ours.resolved | {"learners": learners})
    return replace(ours, sweep=sweep, revisions=stored.revisions)


def following(ours: Origin, stored: Origin, discarded: Collection[str]) -> Origin:
    """`ours` as the successor of `stored`."""
    discards = stored.discards | {case: stored.discards.get(case, 0) + 1 for case in discarded}
    redoing = tuple(case for case in ours.cases if case in discarded or case in stored.redoing)
    plain = tuple(sorted({*ours.plain, *(set(stored.plain) - set(discarded))}))
    return replace(ours, discards=dict(sorted(discards.items())), redoing=redoing, plain=plain)


def keep_copy(path: Path, stored: Origin) -> Path:
    """Of a result, beside it and named for its version. No other file is replaced."""
    version = re.sub(r"[^\w.+]", "_", stored.versions.get("fastkf", "old"))[:40]
    for number in itertools.count(1):
        copy = path.with_stem(f"{path.stem}-{version}" + f"-{number}" * (number > 1))
        if not copy.exists():
            with replacing(copy, like=path) as temporary:
                shutil.copyfile(path, temporary)
            break
        if filecmp.cmp(path, copy, shallow=False):
            break
    return copy
