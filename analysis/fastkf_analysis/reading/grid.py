"""How a sweep's cases relate: each one's learner, point of the grid, and plant.

A result keeps no grid, only names such as `ogd[step=0.1,rho=0.9]` and each case's settings. Any
character can be in a name or a value, so a name is read in the way that agrees with its settings.
"""

import json
import re
from collections import Counter
from typing import Any, NamedTuple

from fastkf_analysis.reading.datasets import Datasets

_KEY = r"[^=,\[\]]+="
_ABSENT = object()


class Point(NamedTuple):
    """Where a case lies in its sweep."""

    learner: str
    values: dict[str, Any]  # by grid key
    settings: dict[str, Any]  # the learner's keys, and its "system"
    label: str  # tells it from the other cases on its plant
    plant: str  # a name that no other plant has
    title: str  # the same, or "" if the sweep has no other plant

    @property
    def told_plant(self) -> bool:
        """Whether it is a user's class that is given the plant."""
        code = self.settings.get("code")
        return isinstance(code, dict) and bool(code.get("told_plant"))

    @property
    def frozen(self) -> bool:
        """Whether it is known to learn nothing in a test phase."""
        code = self.settings.get("code")
        return not isinstance(code, dict) or bool(code.get("frozen"))


class _Pair(NamedTuple):
    key: str
    text: str
    readings: dict[str, Any]  # its value as the "learner"'s key or the "system"'s, where it can be


def points(result: Datasets) -> dict[str, Point]:
    sweep = result.sweep
    settings = {c: {"system": sweep["system"]} | sweep["learners"][c] for c in result.cases}
    parsed = {case: _parse(case, keys) for case, keys in settings.items()}
    # A key that both have is the system's only if some case rules out the learner.
    every = [(learner, pair) for learner, pairs in parsed.values() for pair in pairs]
    of_system = {(learner, pair.key) for learner, pair in every if "learner" not in pair.readings}
    learners_keys = {pair.key for learner, pair in every if (learner, pair.key) not in of_system}
    found = {}
    plants: dict[str, tuple[dict[str, Any], list[str]]] = {}
    for case, (learner, pairs) in parsed.items():
        values, of_learner, of_plant = {}, [], []
        for key, text, readings in pairs:
            if (learner, key) in of_system and "system" in readings:
                key = key.removeprefix("system.")
                values["system." * (key in learners_keys) + key] = readings["system"]
                is_name = key == "preset" or (key == "system" and not text.isdigit())
                of_plant.append(text if is_name else _short(key, text, readings["system"]))
            else:
                values[key] = readings["learner"]
                of_learner.append(_short(key, text, readings["learner"]))
        plant = json.dumps(settings[case]["system"], sort_keys=True)
        plants.setdefault(plant, (settings[case]["system"], of_plant))
        label = f"{learner}[{','.join(of_learner)}]" if of_learner else learner
        found[case] = Point(learner, values, settings[case], label, plant, "")
    names = dict(zip(plants, _plant_names(list(plants.values())), strict=True))
    counts = Counter((point.plant, point.label) for point in found.values())
    for case, point in found.items():
        label = point.label if counts[point.plant, point.label] == 1 else case
        name = names[point.plant]
        found[case] = point._replace(label=label, plant=name, title=name * (len(names) > 1))
    return found


def _short(key: str, text: str, value: Any) -> str:
    return f"{key}={value:.4g}" if isinstance(value, float) and len(text) > 8 else f"{key}={text}"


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
                return [_Pair(key, rest[:end], readings), *later]
    return []


def _reading(key: str, text: str, stored: Any) -> Any:
    """The value that `text` stands for, if the stored settings agree."""
    for part in key.split("."):
        stored = stored.get(part, _ABSENT) if isinstance(stored, dict) else _ABSENT
    if text in ("inf", "-inf", "nan") and (str(stored) == text or stored is None):
        return float(text)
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
        return text if isinstance(value, dict) else _hashable(value)
    if value is None and stored is _ABSENT:
        return None
    return stored if value == stored else _ABSENT


def _hashable(value: Any) -> Any:
    if isinstance(value, dict):
        return json.dumps(value, ensure_ascii=False)
    return tuple(map(_hashable, value)) if isinstance(value, list) else value


def _plant_names(plants: list[tuple[dict[str, Any], list[str]]]) -> list[str]:
    """By their grid values, or else by their presets and plain settings, or else by number."""
    names = [", ".join(shared) for _, shared in plants]
    if not all(names) or len(set(names)) < len(names):
        seen: dict[tuple[Any, str], set[str]] = {}
        for system, _ in plants:
            for key, value in system.items():
                if not isinstance(value, list | dict):
                    seen.setdefault((system.get("preset"), key), set()).add(f"{key}={value}")
        for k, (system, shared) in enumerate(plants):
            preset = system.get("preset")
            differing = (key for key in system if len(seen.get((preset, key), ())) > 1)
            words = [f"{key}={system[key]}" for key in differing]
            names[k] = ", ".join(dict.fromkeys(filter(None, (preset, *shared, *words))))
    counts = Counter(names)
    return [
        name if name and counts[name] == 1 else f"plant {k}" + f" ({name})" * bool(name)
        for k, name in enumerate(names, 1)
    ]
