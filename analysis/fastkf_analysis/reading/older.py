"""The grid of a result of release 1.2 or earlier, which has only names such as `ogd[step=0.1]`.

Any character can be in a name or a value, so a name is read in the way that agrees with its
settings.
"""

import json
import re
from typing import Any, NamedTuple

_KEY = r"[^=,\[\]]+="


_ABSENT = object()


class _Pair(NamedTuple):
    key: str
    readings: dict[str, Any]  # its value as the "learner"'s key or the "system"'s, where it can be


def _parse(name: str, settings: dict[str, Any]) -> tuple[str, list[_Pair]]:
    if name.endswith("]"):
        for opening in re.finditer(rf"\[(?={_KEY})", name):
            if pairs := _pairs(name[opening.end() : -1], settings):
                keys = {pair.key for pair in pairs}
                for pair in pairs:
                    if f"system.{pair.key}" in keys and "learner" in pair.readings:
                        pair.readings.pop("system", None)
                return name[: opening.start()], pairs
    return name, []


def _pairs(text: str, settings: dict[str, Any]) -> list[_Pair]:
    """Those of "a=1,b=2", or none if it cannot be read so."""
    key, _, rest = text.partition("=")
    owners = {"learner": settings, "system": settings["system"]}
    if key == "system" or key.startswith("system."):
        owners = {"system": settings}
    for end in (*(comma.start() for comma in re.finditer(rf",(?={_KEY})", rest)), len(rest)):
        found = {owner: _reading(key, rest[:end], keys) for owner, keys in owners.items()}
        if key == "file" and found["learner"] is not _ABSENT and "file" not in settings:
            del found["learner"]
        if readings := {owner: value for owner, value in found.items() if value is not _ABSENT}:
            later = _pairs(rest[end + 1 :], settings) if end < len(rest) else []
            if later or end == len(rest):
                return [_Pair(key, readings), *later]
    return []


def _reading(key: str, text: str, stored: Any) -> Any:
    """The value that `text` stands for, if the stored settings agree."""
    for part in key.split("."):
        stored = stored.get(part, _ABSENT) if isinstance(stored, dict) else _ABSENT
    if text in ("inf", "-inf", "nan") and (str(stored) == text or stored is None):
        return text
    # A plant's file is stored as its matrices, and a user's method may be stored by another path.
    if (
        stored == text
        or (isinstance(stored, str) and stored == text.strip().lower())
        or (key == "system" and not text.isdigit())  # a whole plant, by its preset or file
        or (part == "file" and stored is _ABSENT)
        or (key == "method" and isinstance(stored, str) and ":" in stored)
    ):
        return text
    try:
        value = json.loads(text)
    except (ValueError, RecursionError):
        return _ABSENT
    if isinstance(stored, list | dict):  # W = 0.5 is stored as a matrix
        return value
    if value is None and stored is _ABSENT:
        return None
    return stored if value == stored else _ABSENT


def grid(settings: dict[str, dict[str, Any]]) -> dict[str, dict[str, Any]]:
    """As later results store it, from each case's settings."""
    parsed = {case: _parse(case, keys) for case, keys in settings.items()}
    # A key that both have is the system's only if some case rules out the learner.
    every = ((learner, pair) for learner, pairs in parsed.values() for pair in pairs)
    of_system = {(learner, pair.key) for learner, pair in every if "learner" not in pair.readings}
    found: dict[str, Any] = {}
    for case, (learner, pairs) in parsed.items():
        found[case] = {"learner": learner, "values": (values := {})}
        for key, readings in pairs:
            if (learner, key) in of_system and "system" in readings:
                values["system." * (key.partition(".")[0] != "system") + key] = readings["system"]
            else:
                values[key] = readings["learner"]
    return found
