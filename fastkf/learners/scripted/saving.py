"""A class's trials as they are stored in snapshots and pickles: by the names of their attributes.

A trial's record has its `state` if it has never left the lanes. Otherwise it has its `object`, or
None if it has failed, with its `history` and what it takes to trace its form again.
"""

from dataclasses import asdict
from functools import partial
from typing import Any

import numpy as np

from fastkf.common.errors import InputError
from fastkf.lanes.tracer import released
from fastkf.lanes.tracer.attributes import Survey
from fastkf.lanes.tracer.changes import Hints
from fastkf.lanes.tracer.form import assign
from fastkf.learners.scripted import storing
from fastkf.learners.scripted.script import Script
from fastkf.learners.scripted.sizes import Sizes
from fastkf.learners.scripted.trial import History, Trial
from fastkf.model.system import Controller, LinearSystem

Record = dict[str, Any]


def record(script: Script, trial: Trial, vector: np.ndarray | None) -> Record:
    form, learned = trial.form, {"learned": trial.learned} if trial.learned else {}
    if form and vector is not None:
        if not trial.objects:
            return {"state": form.named(vector)} | learned
        trial.catch_up(vector)
        form.write(vector, trial.surveys[0])
    found = {"object": [*trial.objects, None][0], "history": asdict(trial.history)} | learned
    if form in script.examples:
        found["form"] = script.examples[form], *form.hints
    return found | {"inside": trial.inside, "detached": script.detached(found["object"])}


def learner(script: Script, record: Record) -> Any:
    """The real object, or None if it has failed."""
    if "state" not in record:
        return record["object"]
    assign(Survey(found := script.fresh()), record["state"])
    return found


def trial(script: Script, lane: int, record: Record, twin: bool) -> tuple[Trial, np.ndarray | None]:
    """With its vector, if it is in the lanes."""
    form = None if script.plain else script.first
    if form and "state" in record and (vector := form.from_named(record["state"])) is not None:
        return Trial(lane, form, learned=record.get("learned")), vector
    if form and "form" in record:
        form = script.form(record["form"][0], Hints(*record["form"][1:]))
    found = Trial(lane, form, False, history=History(**record.get("history", {})))
    found.learned = record.get("learned")
    if (real := learner(script, record)) is None:
        return found, None
    copier = script.copier(real) if twin else None
    found.objects = [real, copier()] if copier else [real]
    for one in found.objects:
        script.reattach(one, record.get("detached", ()))
    vector = found.enter(script, 0, found.survey()) if record.get("inside") else None
    found.inside = vector is not None
    return found, vector


def from_row(script: Script, row: np.ndarray) -> Record:
    """Of a lane's memory in a release up to 1.1."""
    layout, ready = script.released
    if len(row) != sum(piece.size for piece in layout) or not (copier := script.copier(ready)):
        raise InputError(f"The state that was saved of {script.source.name} does not fit it.")
    return {"object": real if released.pour(row, layout, real := copier()) else None}


def _known(script: Script) -> list[Any]:
    """Stored states know these by their places."""
    kinds = map(type, script.survey.items if script.source.trusted else ())
    own = (kind for kind in kinds if kind.__module__.startswith("fastkf."))
    return [
        *storing.DATA,
        Sizes,
        *script.source.parts,
        *dict.fromkeys(own),
        LinearSystem,
        Controller,
    ]


def written(script: Script, records: list[Record]) -> bytes | None:
    """For a part on disk. None if they hold something that it cannot."""
    try:
        known, originals = _known(script), script.originals
        return storing.written(
            {"trials": records}, known, script.home, False, originals, script.source.named
        )
    except Exception:
        script.source.tell(
            "unsaved",
            f"{script.source.name} changes something that is not a number, an array, a container, "
            "a random generator or an object of yours, so a trial that is stopped starts again.",
        )
        return None


def read(script: Script, saved: bytes) -> list[Record]:
    """Releases up to 1.1 wrote a list of objects."""
    try:
        found = storing.read(saved, _known(script), script.originals, named=script.source.named)
    except Exception as error:
        raise InputError(
            f"A saved state of {script.source.name} cannot be read: {error}. "
            "Remove the state files among the parts."
        ) from None
    return found["trials"] if isinstance(found, dict) else [{"object": one} for one in found]


def for_pickle(script: Script, record: Record) -> dict[str, Any]:
    """A copy, whatever it holds. The class's own code goes by its place, as it is pickled apart."""
    if "state" in record:
        return record
    failure, source = None, script.source
    for home in (script.home, None):  # its own way to be pickled is the last resort
        known = [*source.parts]
        try:
            text = storing.written(record, known, home, grow=True, named=source.named)
            return {"text": text, "more": known[len(source.parts) :]}
        except Exception as error:
            failure = error
    raise InputError(f"{source.name} holds something that cannot be copied: {failure}.")


def from_pickle(script: Script, fields: dict[str, Any]) -> Record:
    """Versions up to 3 have a lane's `memory`, or a list of `objects`."""
    read = partial(storing.read, trusted=True, named=script.source.named)
    if "memory" in fields:
        return from_row(script, fields["memory"].ravel())
    if "objects" in fields:
        return {"object": read(*fields["objects"])[0]}
    if "text" in fields:
        return read(fields["text"], [*script.source.parts, *fields["more"]])
    return read(*fields["record"]) if "record" in fields else fields
