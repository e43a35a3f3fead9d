"""Which sweep and which kernels some work came from, and whether another run may build on it."""

import json
import os
from collections.abc import Iterable
from contextlib import suppress
from dataclasses import dataclass, field
from functools import cached_property, lru_cache
from pathlib import Path
from typing import Any

import numpy as np

from fastkf.common.errors import shorten
from fastkf.older.results import is_same_class
from fastkf.simulation.units import SHARED

_ROUNDING = 1e-12  # another machine's LAPACK rounds a preset's matrices differently
_WORK = ("sweep", "numerics", "revisions", "discards")
_REVISED = 1000  # added to the stored `numerics`, so that releases without revisions refuse it
_HISTORY, _GRID = "fastkf_cases", "fastkf_grid"
_parsed = lru_cache(maxsize=2)(json.loads)  # a run meets its own sweep many times


@dataclass(frozen=True)
class Origin:
    sweep: str  # as JSON, with every setting in force
    numerics: int
    builds: tuple[str, ...]  # of fastkf and its libraries, which agree to rounding
    versions: dict[str, str]
    figures: dict[str, np.ndarray] = field(default_factory=dict, compare=False)  # from theory
    notes: tuple[str, ...] = field(default=(), compare=False)  # on them
    revisions: dict[str, int] = field(default_factory=dict)  # of the cases that were corrected
    discards: dict[str, int] = field(default_factory=dict)  # how often, even of cases now gone
    redoing: tuple[str, ...] = ()  # the cases of a redo that has not finished
    plain: tuple[str, ...] = ()  # the cases that failed a check when compiled, and no longer are
    grid: str = field(default="", compare=False)  # as JSON: each case's learner and values

    @cached_property
    def resolved(self) -> dict[str, Any]:
        """It is shared, and must not be changed."""
        return _parsed(self.sweep)

    @cached_property
    def cases(self) -> dict[str, int]:
        return {name: index for index, name in enumerate(self.resolved["learners"])}

    @cached_property
    def horizons(self) -> dict[int, int]:
        return {horizon: index for index, horizon in enumerate(self.resolved["horizons"])}

    @property
    def shape(self) -> tuple[int, int, int]:
        return len(self.cases), len(self.horizons), self.resolved["trials"]

    def cell(self, case: str, horizon: int) -> tuple[int, int]:
        return self.cases[case], self.horizons[horizon]

    def attributes(self) -> dict[str, Any]:
        versions = {f"{name}_version": version for name, version in self.versions.items()}
        history = {"revisions": self.revisions, "discards": self.discards, "redoing": self.redoing}
        history |= {"plain": self.plain} if self.plain else {}
        numerics = self.numerics + _REVISED * bool(self.revisions)
        made = {"numerics": numerics, "builds": " ".join(self.builds)}
        made |= {_GRID: self.grid} if self.grid else {}
        return {"sweep": self.sweep, **made, _HISTORY: json.dumps(history), **versions}

    @classmethod
    def from_attributes(cls, attributes: Any) -> "Origin":
        history = json.loads(attributes.get(_HISTORY, "{}"))
        versions = (k for k in attributes if k.endswith("_version") and k != "format_version")
        return cls(
            sweep=str(attributes["sweep"]),
            numerics=int(attributes["numerics"]) % _REVISED,
            builds=tuple(attributes["builds"].split()),
            versions={key.removesuffix("_version"): str(attributes[key]) for key in versions},
            revisions=history.get("revisions", {}),
            discards=history.get("discards", {}),
            redoing=tuple(history.get("redoing", ())),
            plain=tuple(history.get("plain", ())),
            grid=str(attributes.get(_GRID, "")),
        )

    def keeps(self, earlier: "Origin", case: str) -> bool:
        """Whether the case has not been discarded since."""
        return self.discards.get(case, 0) <= earlier.discards.get(case, 0)

    def covers(self, other: "Origin") -> bool:
        """Whether a result of this origin has a place for all that it keeps of the other's work."""
        return self.obstacle(other) is None

    def obstacle(self, earlier: "Origin") -> str | None:
        """Why this is not `earlier` with more trials, horizons or learners, if it is not."""
        if all(getattr(earlier, key) == getattr(self, key) for key in _WORK):
            return None
        for case, count in earlier.discards.items():
            if count > self.discards.get(case, 0):
                return f"learners.{case} has been redone meanwhile"
        kept = (case for case in earlier.cases if self.keeps(earlier, case))
        return self.shared_obstacle(earlier) or _first(self.case_obstacle(earlier, c) for c in kept)

    def shared_obstacle(self, earlier: "Origin") -> str | None:
        """One that no redo removes."""
        if earlier.numerics != self.numerics:
            version = earlier.versions.get("fastkf")
            return f"it was made by fastkf {version}, whose kernels give other numbers"
        old, new = earlier.resolved, self.resolved
        for key in SHARED:
            if found := _difference(key, old.get(key), new.get(key)):
                return found
        alike = self.builds == earlier.builds
        if found := _data_difference(old.get("data"), new.get("data"), alike):
            return found
        if old["trials"] > new["trials"]:
            return _difference("trials", old["trials"], new["trials"])
        if lost := [horizon for horizon in old["horizons"] if horizon not in self.horizons]:
            return f"its horizons include {lost[0]}, and this sweep's do not"
        return None

    def case_obstacle(self, earlier: "Origin", name: str) -> str | None:
        old, new = earlier.resolved, self.resolved
        before = old["learners"][name]
        if (after := new["learners"].get(name)) is None:
            return f"it has learners.{name}, and this sweep does not"
        was, now = before.get("system", old["system"]), after.get("system", new["system"])
        apart, alike = dict.fromkeys(["system"]), self.builds == earlier.builds
        found = _table_difference("system", _bare(was), _bare(now), alike)
        if "code" not in before and before["method"] == after["method"]:
            models = before.get("model"), after.get("model")
            found = found or _table_difference(f"learners.{name}.model", *models, alike)
            apart["model"] = None
        if "code" in before and "code" in after:  # it may have moved, or gained a comment
            codes = before["code"], after["code"]
            if not _same_class(*codes, alike):
                return f"the code of learners.{name} has changed since it was run"
            apart |= dict.fromkeys(["code", "method"])
        settings = before | apart, after | apart
        found = found or _difference(f"learners.{name}", *settings)
        if not found and "code" in apart and not _same_inputs(*codes, alike):
            return f"learners.{name} now gives other numbers, or may, as what it reads has changed"
        if not found and self.revisions.get(name, 0) != earlier.revisions.get(name, 0):
            return f"another release of fastkf computes learners.{name} differently"
        return found


def _bare(system: dict[str, Any]) -> dict[str, Any]:
    """Without zeros that are the default anyway, as they are not beside a function."""
    idle = () if "code" in system else ("x0", "P0", "D")
    return {k: v for k, v in system.items() if k not in idle or np.any(np.array(v) != 0)}


def _data_difference(old: Any, new: Any, alike: bool) -> str | None:
    """A file may have moved."""
    old, new = (data and data | {"shared": None} for data in (old, new))  # which is no setting
    if old and new and "digest" in old and "digest" in new:
        same = old["digest"] == new["digest"]
        return None if same else "data.file holds other numbers than it did"
    if (old and old.keys()) != (new and new.keys()):
        old, new = (data and data.get("file", data.get("draw")) for data in (old, new))
    return _table_difference("data", old, new, alike)


def _table_difference(key: str, old: Any, new: Any, alike: bool) -> str | None:
    """Of tables that may have a function, which may have moved, or gained a comment."""
    if not all(isinstance(table, dict) and "code" in table for table in (old, new)):
        return _difference(key, old, new)
    if not (
        _same_class(old["code"], new["code"], alike)
        and _same_inputs(old["code"], new["code"], alike)
    ):
        return f"the code of {key}.draw, or what it reads, has changed since it was run"
    apart = dict.fromkeys(["draw", "code"])
    return _difference(key, old | apart, new | apart)


def _level(old: dict[str, Any], new: dict[str, Any], alike: bool) -> int:
    """Which of the hashes to compare: exact, rounded for another processor, or portable."""
    return 2 if old["python"] != new["python"] else 0 if alike else 1


def _same_inputs(old: dict[str, Any], new: dict[str, Any], alike: bool) -> bool:
    """Its keys, its files, and what its `__init__` sets. Another build may round that otherwise."""
    if "meaning" not in old or "meaning" not in new:
        return True
    level = _level(old, new, alike)
    sizes = old["starts"].keys() & new["starts"].keys() if alike or new["reads"] else ()
    starts = all(old["starts"][key][not alike] == new["starts"][key][not alike] for key in sizes)
    return starts and old["inputs"][level] == new["inputs"][level]


def _same_class(old: dict[str, Any], new: dict[str, Any], alike: bool) -> bool:
    """`alike` says that one build made both. Release 1.1 stored fewer hashes."""
    if "meaning" in old and "meaning" in new:
        level = _level(old, new, alike)
        return old["meaning"][level] == new["meaning"][level]
    return is_same_class(old, new)


def _first(found: Iterable[str | None]) -> str | None:
    return next(filter(None, found), None)


def _difference(key: str, old: Any, new: Any, size: float = 0.0) -> str | None:
    """`size` is that of the largest number in the same row."""
    if old == new:
        return None
    if isinstance(old, dict) and isinstance(new, dict):
        return _first(_difference(f"{key}.{k}", old.get(k), new.get(k)) for k in old | new)
    if isinstance(old, list) and isinstance(new, list) and len(old) == len(new):
        size = max((abs(item) for item in new if type(item) is float), default=0.0)
        pairs = enumerate(zip(old, new, strict=True))
        return _first(_difference(f"{key}[{k}]", *pair, size) for k, pair in pairs)
    if type(old) is type(new) is float and abs(old - new) <= _ROUNDING * abs(new) + 1e-15 * size:
        return None
    there, here = ("not set" if value is None else shorten(value) for value in (old, new))
    return f"{key} is {there} there and {here} here"


def relative_to(result: Path, sweep: dict[str, Any]) -> dict[str, Any]:
    """A resolved sweep with no full path, which would tell where it was made and break when it is
    moved. Code that was named by one is marked `beside` the result.
    """

    def relative(path: str) -> str:
        with suppress(ValueError):  # it is on another drive
            return os.path.relpath(os.path.realpath(path), result.parent)
        return os.path.basename(path)

    def moved(table: dict[str, Any]) -> dict[str, Any]:
        nested = (key for key in ("system", "model") if isinstance(table.get(key), dict))
        inner: dict[str, Any] = {key: moved(table[key]) for key in nested}
        key = "method" if "method" in table else "draw"
        file, colon, name = str(table.get(key)).rpartition(":")
        if "code" in table and os.path.isabs(file):
            inner |= {key: relative(file) + colon + name, "code": table["code"] | {"beside": True}}
        return table | inner

    found = moved(sweep) | {"learners": {k: moved(keys) for k, keys in sweep["learners"].items()}}
    if data := sweep.get("data"):
        found["data"] = data | {"file": relative(data["file"])} if "file" in data else moved(data)
    return found
