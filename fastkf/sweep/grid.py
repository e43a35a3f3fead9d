"""Expand `[grid]` into one named case for each combination."""

import itertools
import json
import math
from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np

from fastkf.common.errors import InputError, nearest
from fastkf.model.table import override
from fastkf.sweep.source import split_key

MAX_CASES = 5000


class Variant(NamedTuple):
    name: str
    learner: str
    keys: dict[str, Any]  # the learner's
    system: dict[str, Any]


class _Axis(NamedTuple):
    learner: str | None  # None for the system
    path: list[str]
    values: dict[str, Any]  # by label


def expand(
    system: dict[str, Any], learners: dict[str, dict[str, Any]], grid: dict[str, Any]
) -> Iterator[Variant]:
    axes = [_axis(key, values, learners) for key, values in _flatten(grid)]
    by_learner = {name: [a for a in axes if a.learner in (None, name)] for name in learners}
    count = sum(math.prod(len(axis.values) for axis in own) for own in by_learner.values())
    if count > MAX_CASES:
        raise InputError(
            f"learners and grid make {count:,} cases, past the limit of {MAX_CASES:,}. "
            "Split the sweep."
        )
    for learner, own in by_learner.items():
        short = [".".join(axis.path) for axis in own]
        names = [
            f"system.{key}" if axis.learner is None and short.count(key) > 1 else key
            for axis, key in zip(own, short, strict=True)
        ]
        for labels in itertools.product(*(axis.values for axis in own)):
            keys = dict(learners[learner])
            plant = keys.pop("system", system)
            if not isinstance(plant, dict):
                raise InputError(f"learners.{learner}.system is not a table.")
            for axis, label in zip(own, labels, strict=True):
                if axis.learner is None:
                    plant = _with(plant, axis.path, axis.values[label])
                else:
                    keys = _with(keys, axis.path, axis.values[label])
            suffix = ",".join(f"{name}={label}" for name, label in zip(names, labels, strict=True))
            yield Variant(f"{learner}[{suffix}]" if own else learner, learner, keys, plant)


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
    elif section != "system" or not path:
        raise InputError(f"grid key '{key}' must be system.KEY or learners.NAME.KEY.")
    if (
        not isinstance(values, list | tuple | range | np.ndarray)
        or not 0 < len(values) <= MAX_CASES
    ):
        raise InputError(f"grid key '{key}' needs a list of values, at most {MAX_CASES:,}.")
    return _Axis(learner, path, {_label(value): value for value in values})


def _label(value: Any) -> str:
    value = value.tolist() if isinstance(value, np.ndarray | np.generic) else value
    if isinstance(value, float):
        return str(int(value)) if value.is_integer() and abs(value) < 1e15 else repr(value)
    if isinstance(value, str | type):
        return value if isinstance(value, str) else value.__name__
    return json.dumps(value, separators=(",", ":"), ensure_ascii=False, default=_label_part)


def _label_part(value: Any) -> Any:
    return value.tolist() if hasattr(value, "tolist") else str(value)


def _with(table: Any, path: list[str], value: Any) -> dict[str, Any]:
    table = table if isinstance(table, Mapping) else {}
    key, *rest = path
    return override(table, {key: _with(table.get(key), rest, value) if rest else value})
