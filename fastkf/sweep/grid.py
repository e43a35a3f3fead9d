"""Expand `[grid]` into one named case for each combination."""

import itertools
import json
import math
from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np

from fastkf.common.errors import InputError, nearest, shorten
from fastkf.model.keys import as_keys, override
from fastkf.model.system import LinearSystem
from fastkf.simulation.units import SHARED
from fastkf.sweep.reading import split_key

MAX_CASES = 5000

_GIVING = {"preset", "file", "draw"}


class Variant(NamedTuple):
    name: str
    learner: str
    keys: dict[str, Any]  # the learner's
    system: dict[str, Any]
    point: dict[str, Any]  # its values in the grid, fit for JSON


class _Axis(NamedTuple):
    learner: str | None  # None for the system
    path: list[str]  # empty for whole plants
    values: dict[str, Any]  # by label
    of_plants: bool = False


def expand(
    system: dict[str, Any] | None, learners: dict[str, dict[str, Any]], grid: dict[str, Any]
) -> Iterator[Variant]:
    axes = [_axis(key, values, learners) for key, values in _flatten(grid)]
    by_learner = {
        name: [a for a in axes if a.learner in (None, name) and (a.path or "system" not in keys)]
        for name, keys in learners.items()
    }
    count = sum(math.prod(len(axis.values) for axis in varied) for varied in by_learner.values())
    if count > MAX_CASES:
        raise InputError(
            f"learners and grid make {count:,} cases, past the limit of {MAX_CASES:,}. "
            "Split the sweep."
        )
    for learner, varied in by_learner.items():
        short = [".".join(axis.path) or "system" for axis in varied]
        names = [
            f"system.{key}" if axis.learner is None and axis.path and short.count(key) > 1 else key
            for axis, key in zip(varied, short, strict=True)
        ]
        for labels in itertools.product(*(axis.values for axis in varied)):
            keys = {"system": system} | learners[learner]
            chosen = [
                (["system"] * (axis.learner is None) + axis.path, axis.values[label])
                for axis, label in zip(varied, labels, strict=True)
            ]
            for path, value in sorted(chosen, key=lambda pair: len(pair[0])):  # whole tables first
                keys = _with(keys, path, value)
            if (given := keys.pop("system")) is None:
                raise InputError("system is missing, and a sweep needs it.")
            if (plant := as_keys(given)) is None:
                raise InputError(f"learners.{learner}.system is not a table.")
            _require_whole(plant, system or {})
            suffix = ",".join(f"{name}={label}" for name, label in zip(names, labels, strict=True))
            point = {
                ".".join(path): _value(label, value, axis)
                for axis, label, (path, value) in zip(varied, labels, chosen, strict=True)
            }
            yield Variant(
                f"{learner}[{suffix}]" if varied else learner, learner, keys, plant, point
            )


def _require_whole(plant: dict[str, Any], system: dict[str, Any]) -> None:
    for key in "ACWV" if plant and not plant.keys() & _GIVING else ():
        if key not in plant and system.keys() & {key, *_GIVING}:
            raise InputError(
                f"A plant of the grid, or a learner's own, has no {key}. It takes the place of "
                "[system], and inherits nothing: give it whole."
            )


def _flatten(grid: Mapping[str, Any], prefix: str = "") -> Iterator[tuple[str, Any]]:
    """TOML makes nested tables of a dotted key that is not quoted."""
    for key, value in grid.items():
        if isinstance(value, Mapping):
            yield from _flatten(value, f"{prefix}{key}.")
        else:
            yield prefix + key, value


def _axis(key: str, values: Any, learners: dict[str, Any]) -> _Axis:
    section, *path = split_key(key, learners)
    learner = None
    if section == "learners" and len(path) > 1:
        learner, *path = path
        if learner not in learners:
            raise InputError(
                f"grid key '{key}' names no learner. The nearest is '{nearest(learner, learners)}'."
            )
    elif section == "data" or (section in (*SHARED, "trials", "horizons") and not path):
        raise InputError(
            f"grid key '{key}' cannot vary, as all cases of a result share it. Run the sweep once "
            f"for each value, with --set {key}=VALUE and an -o of its own. Trial k then has the "
            "same noise in all that share a seed."
        )
    elif section != "system":
        raise InputError(f"grid key '{key}' must be system, system.KEY or learners.NAME.KEY.")
    is_list = isinstance(values, list | tuple | range | np.ndarray)
    if not (is_list and 0 < len(values) <= MAX_CASES):
        raise InputError(f"grid key '{key}' needs a list of values, at most {MAX_CASES:,}.")
    if path in ([], ["system"]) or (path == ["model"] and LinearSystem in map(type, values)):
        return _Axis(learner, path, dict(_plants(key, values)), True)
    if path[-1] == "draw" and (learner is None or path[0] in ("system", "model")):
        return _Axis(learner, path, _functions(key, values))
    return _Axis(learner, path, {_label(value): value for value in values})


def _functions(key: str, values: Any) -> dict[str, Any]:
    from fastkf.usercode.code import name_of

    if len(named := {name_of(value): value for value in values}) < len(values):
        raise InputError(f"grid key '{key}' has two functions of one name. Give each its own.")
    return named


def _plants(key: str, values: Any) -> Iterator[tuple[str, Any]]:
    """Each is known by its preset or file, if that is all there is to it, or else by its place."""
    for number, value in enumerate(values):
        if (keys := as_keys({"preset": value} if isinstance(value, str) else value)) is None:
            raise InputError(
                f"grid key '{key}' has {shorten(value)}. Give plants: tables, the names of "
                "presets, or in Python LinearSystems."
            )
        named = list(keys) in (["preset"], ["file"])
        yield str(next(iter(keys.values())) if named else number), keys


def _label(value: Any) -> str:
    value = value.tolist() if isinstance(value, np.ndarray | np.generic) else value
    if isinstance(value, float):
        return str(int(value)) if value.is_integer() and abs(value) < 1e15 else repr(value)
    if isinstance(value, str | type):
        return value if isinstance(value, str) else value.__name__
    return json.dumps(value, separators=(",", ":"), ensure_ascii=False, default=_label_part)


def _value(label: str, value: Any, axis: _Axis) -> Any:
    """A plant, a class or a function goes by its label, and so does a number that JSON lacks."""
    if axis.of_plants:
        return int(label) if label.isdigit() else label
    if isinstance(value, str) or callable(value) or label in ("inf", "-inf", "nan"):
        return label
    return json.loads(json.dumps(value, default=_label_part))


def _label_part(value: Any) -> Any:
    return value.tolist() if hasattr(value, "tolist") else str(value)


def _with(keys: Any, path: list[str], value: Any) -> dict[str, Any]:
    keys = as_keys(keys) or {}
    key, *rest = path
    return override(keys, {key: _with(keys.get(key), rest, value) if rest else value})
