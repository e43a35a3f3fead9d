"""A class's trials as they are stored in snapshots and pickles: by the names of their attributes.

A saved trial has its `state` if it has never left the lanes. Otherwise it has its `object`, or
None if it has failed, with its `history` and what it takes to trace its form again.
"""

from dataclasses import asdict
from functools import partial
from typing import Any

import numpy as np

from fastkf.common.errors import InputError
from fastkf.lanes.tracer.attributes import Survey
from fastkf.lanes.tracer.changes import Hints
from fastkf.lanes.tracer.form import assign
from fastkf.model.system import Controller, LinearSystem
from fastkf.usercode.stepping import storing
from fastkf.usercode.stepping.script import Script
from fastkf.usercode.stepping.sizes import Sizes
from fastkf.usercode.stepping.trial import History, Trial

Saved = dict[str, Any]


def taken(script: Script, trial: Trial, vector: np.ndarray | None) -> Saved:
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


def learner(script: Script, kept: Saved) -> Any:
    """The real object, or None if it has failed."""
    if "state" not in kept:
        return kept["object"]
    assign(Survey(found := script.fresh()), kept["state"])
    return found


def trial(script: Script, lane: int, kept: Saved, twin: bool) -> tuple[Trial, np.ndarray | None]:
    """With its vector, if it is in the lanes."""
    form = None if script.plain else script.first
    if form and "state" in kept and (vector := form.from_named(kept["state"])) is not None:
        return Trial(lane, form, learned=kept.get("learned")), vector
    if form and "form" in kept:
        form = script.form(kept["form"][0], Hints(*kept["form"][1:5]))  # 1.2 had a fifth
    history = {k: v for k, v in kept.get("history", {}).items() if hasattr(History, k)}
    found = Trial(lane, form, False, history=History(**history))
    found.learned = kept.get("learned")
    if (real := learner(script, kept)) is None:
        return found, None
    copier = script.copier(real) if twin else None
    found.objects = [real, copier()] if copier else [real]
    for one in found.objects:
        script.reattach(one, kept.get("detached", ()))
    vector = found.enter(script, 0, found.survey()) if kept.get("inside") else None
    found.inside = vector is not None
    return found, vector


def _known(script: Script) -> list[Any]:
    """Stored states know these by their places."""
    kinds = map(type, script.survey.items if script.code.trusted else ())
    own = (kind for kind in kinds if kind.__module__.startswith("fastkf."))
    return [
        *storing.DATA,
        Sizes,
        *script.code.parts,
        *dict.fromkeys(own),
        LinearSystem,
        Controller,
    ]


def written(script: Script, trials: list[Saved]) -> bytes | None:
    """For a part on disk. None if they hold something that it cannot."""
    try:
        known, originals = _known(script), script.originals
        return storing.written(
            {"trials": trials}, known, script.home, False, originals, script.code.named
        )
    except Exception:
        script.code.tell(
            "unsaved",
            f"{script.code.name} changes something that is not a number, an array, a container, "
            "a random generator or an object of yours, so a trial that is stopped starts again.",
        )
        return None


def read(script: Script, saved: bytes) -> list[Saved]:
    """Releases up to 1.1 wrote a list of objects."""
    try:
        found = storing.read(saved, _known(script), script.originals, named=script.code.named)
    except Exception as error:
        raise InputError(
            f"A saved state of {script.code.name} cannot be read: {error}. "
            "Remove the state files among the parts."
        ) from None
    return found["trials"] if isinstance(found, dict) else [{"object": one} for one in found]


def for_pickle(script: Script, kept: Saved) -> dict[str, Any]:
    """A copy, whatever it holds. The class's own code goes by its place, as it is pickled apart."""
    if "state" in kept:
        return kept
    failure, code = None, script.code
    for home in (script.home, None):  # its own way to be pickled is the last resort
        known = [*code.parts]
        try:
            text = storing.written(kept, known, home, grow=True, named=code.named)
            return {"text": text, "more": known[len(code.parts) :]}
        except Exception as error:
            failure = error
    raise InputError(f"{code.name} holds something that cannot be copied: {failure}.")


def from_pickle(script: Script, fields: dict[str, Any]) -> Saved:
    """Versions up to 3 have a list of `objects`."""
    read = partial(storing.read, trusted=True, named=script.code.named)
    if "objects" in fields:
        return {"object": read(*fields["objects"])[0]}
    if "text" in fields:
        return read(fields["text"], [*script.code.parts, *fields["more"]])
    return read(*fields["record"]) if "record" in fields else fields
