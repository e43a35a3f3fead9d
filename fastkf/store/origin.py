"""Which sweep and which kernels some work came from, and whether another run may build on it."""

import json
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from fastkf.common.errors import shorten


@dataclass(frozen=True)
class Origin:
    sweep: str  # resolved, as JSON
    numerics: int
    builds: tuple[str, ...]  # copies of fastkf and its libraries, found to give the same numbers
    versions: dict[str, str]
    figures: dict[str, np.ndarray] = field(default_factory=dict, compare=False)  # from theory
    notes: str = field(default="[]", compare=False)  # on them, as JSON

    @cached_property
    def table(self) -> dict[str, Any]:
        return json.loads(self.sweep)

    @cached_property
    def cases(self) -> dict[str, int]:
        return {name: index for index, name in enumerate(self.table["learners"])}

    @cached_property
    def horizons(self) -> dict[int, int]:
        return {horizon: index for index, horizon in enumerate(self.table["horizons"])}

    @property
    def shape(self) -> tuple[int, int, int]:
        return len(self.cases), len(self.horizons), self.table["trials"]

    def cell(self, case: str, horizon: int) -> tuple[int, int]:
        return self.cases[case], self.horizons[horizon]

    def attributes(self) -> dict[str, Any]:
        versions = {f"{name}_version": version for name, version in self.versions.items()}
        builds = " ".join(self.builds)
        return {"sweep": self.sweep, "numerics": self.numerics, "builds": builds, **versions}

    @classmethod
    def from_attributes(cls, attributes: Any) -> "Origin":
        versions = {
            key.removesuffix("_version"): str(attributes[key])
            for key in attributes
            if key.endswith("_version") and key != "format_version"
        }
        builds = tuple(attributes["builds"].split())
        return cls(str(attributes["sweep"]), int(attributes["numerics"]), builds, versions)

    def covers(self, other: "Origin") -> bool:
        """Whether a result of this origin has a place for the other's work, and may take it."""
        return other.builds[0] in self.builds and self.obstacle(other) is None

    def obstacle(self, earlier: "Origin") -> str | None:
        """Why this is not `earlier` with more trials, horizons or learners, if it is not."""
        if earlier.numerics != self.numerics:
            version = earlier.versions.get("fastkf")
            return f"it was made by fastkf {version}, whose kernels give other numbers"
        if earlier.sweep == self.sweep:
            return None
        old, new = earlier.table, self.table
        for key in ("task", "seed", "checkpoints", "ahead", "rollout", "gap"):
            if found := _difference(key, old.get(key), new.get(key)):
                return found
        if old["trials"] > new["trials"]:
            return _difference("trials", old["trials"], new["trials"])
        if lost := [horizon for horizon in old["horizons"] if horizon not in self.horizons]:
            return f"its horizons include {lost[0]}, and this sweep's do not"
        for name, before in old["learners"].items():
            if (after := new["learners"].get(name)) is None:
                return f"it has learners.{name}, and this sweep does not"
            systems = before.get("system", old["system"]), after.get("system", new["system"])
            apart = dict.fromkeys(["system"])
            if "code" in before and "code" in after:  # it may have moved, or gained a comment
                if before["code"]["digest"] != after["code"]["digest"]:
                    return f"the code of learners.{name} has changed since it was run"
                apart |= dict.fromkeys(["code", "method"])
            settings = before | apart, after | apart
            if found := _difference("system", *systems) or _difference(
                f"learners.{name}", *settings
            ):
                return found
        return None


def _difference(key: str, old: Any, new: Any) -> str | None:
    if isinstance(old, dict) and isinstance(new, dict):
        found = (_difference(f"{key}.{name}", old.get(name), new.get(name)) for name in old | new)
        return next(filter(None, found), None)
    if isinstance(old, list) and isinstance(new, list) and old != new and len(old) == len(new):
        found = (
            _difference(f"{key}[{k}]", *pair) for k, pair in enumerate(zip(old, new, strict=True))
        )
        return next(filter(None, found), None)
    # Another machine's LAPACK may round a preset's matrices differently.
    if key.endswith("]") and type(old) is type(new) is float and abs(old - new) <= 1e-14 * abs(new):
        return None
    if old == new:
        return None
    there, here = ("not set" if value is None else shorten(value) for value in (old, new))
    return f"{key} is {there} there and {here} here"
