"""How a sweep's cases relate: each one's learner, point of the grid, and plant."""

import json
from collections import Counter
from typing import Any, NamedTuple

from fastkf_analysis.reading import older
from fastkf_analysis.reading.datasets import Datasets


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


def points(result: Datasets) -> dict[str, Point]:
    sweep = result.sweep
    settings = {c: {"system": sweep["system"]} | sweep["learners"][c] for c in result.cases}
    grid = result.grid if result.grid.keys() >= settings.keys() else older.grid(settings)
    learners_keys = {key for case in settings for key in grid[case]["values"]}
    found = {}
    plants: dict[str, tuple[dict[str, Any], list[str]]] = {}
    for case in settings:
        learner, values, of_learner, of_plant = grid[case]["learner"], {}, list[str](), list[str]()
        for path, value in grid[case]["values"].items():
            key, of_system = path.removeprefix("system."), path.partition(".")[0] == "system"
            values[path if key in learners_keys else key] = _hashable(value)
            is_name = of_system and key in ("preset", "system") and isinstance(value, str)
            (of_plant if of_system else of_learner).append(value if is_name else _short(key, value))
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


def _short(key: str, value: Any) -> str:
    if isinstance(value, float):
        text = str(int(value)) if value.is_integer() and abs(value) < 1e15 else repr(value)
        return f"{key}={value:.4g}" if len(text) > 8 else f"{key}={text}"
    return f"{key}={value if isinstance(value, str) else _compact(value)}"


def _compact(value: Any) -> str:
    return json.dumps(value, separators=(",", ":"), ensure_ascii=False)


def _hashable(value: Any) -> Any:
    if isinstance(value, list):
        return tuple(map(_hashable, value))
    if isinstance(value, dict):
        return _compact(value)
    return float(value) if value in ("inf", "-inf", "nan") else value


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
