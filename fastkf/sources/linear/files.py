"""A plant's matrices from a file."""

import math
from collections.abc import Mapping, Sequence
from contextlib import ExitStack
from pathlib import Path
from typing import Any

import numpy as np

from fastkf.common.errors import InputError, first_few, log, within
from fastkf.files import open_arrays
from fastkf.files.columns import Request
from fastkf.model import matrices
from fastkf.model.keys import override
from fastkf.model.matrices import MAX_SIZE

_PLANT = ("A", "B", "C", "D", "K", "W", "V", "input_noise", "query_noise", "query_sensor")
_CONTROLLER = {"A_K": "A", "B_K": "B", "C_K": "C"}
_NAMES = (*_PLANT, *_CONTROLLER)
_CONTINUOUS = "is 0, so the plant is in continuous time. Discretise it first, as c2d does"
_UNSUPPORTED = {  # variables that would make it another plant
    "Ts": _CONTINUOUS,
    "dt": _CONTINUOUS,
    "E": "makes it a descriptor plant. Save E⁻¹A as A and E⁻¹B as B, with the W to match",
    "G": "carries the noise into the state. Save G W Gᵀ as W",
    "N": "correlates w with v, which a sweep keeps independent",
}
_START = ("x0", "P0")  # which are taken only if their shapes fit
_LISTED = 20  # variables


def with_file(stated: Mapping[str, Any], folder: Path, partial: bool = False) -> dict[str, Any]:
    """The keys with their `file` replaced by that file's matrices.

    If `partial`, the matrices that it lacks will come from elsewhere.
    """
    keys = {key: value for key, value in stated.items() if value is not None}
    if (path := keys.pop("file", None)) is not None:
        if not isinstance(path, str | Path):
            raise InputError(f"file is {path!r}. Give the path of a file.")
        partial = partial or "preset" in keys or "draw" in keys
        needed = [] if partial else [key for key in "ACWV" if key not in keys]
        found = _plant(folder / Path(path).expanduser(), needed)
        if not np.any(matrices.numeric("D", found.get("D", 0))):
            found.pop("D", None)
        keys = override(found, keys)
    return keys


def _read(path: Path) -> tuple[dict[str, np.ndarray], dict[str, str]]:
    """The variables that bear on a plant, and what each of all its variables is."""
    found, wanted = {}, (*_NAMES, *_UNSUPPORTED, *_START)
    with within(f"file '{path}': "), ExitStack() as stack:
        arrays = open_arrays(path, wanted, Request(time=("none",)), stack)
        for name, array in ((name, arrays[name]) for name in wanted if name in arrays):
            if array.what or array.dtype.kind not in "biuf":
                fault = "is text, a cell, an object or complex. Save it as a real matrix"
            elif math.prod(array.shape) > MAX_SIZE**2:
                fault = f"is past the limit of {MAX_SIZE} rows and columns, or varies with time"
            else:
                found[name] = _trimmed(array.numbers()) if all(array.shape) else np.zeros(0)
                continue
            if name in _NAMES:
                raise InputError(f"{name} {fault}.")
    shapes = {name: "×".join(map(str, one.shape)) or "a number" for name, one in arrays.items()}
    return found, {k: one.what or shapes[k] for k, one in arrays.items() if not k.startswith("#")}


def _trimmed(values: np.ndarray) -> np.ndarray:
    """In a table, a matrix with fewer rows than another has blanks below it."""
    while values.ndim == 2 and len(values) and np.isnan(values[-1]).all():
        values = values[:-1]
    return values


def _plant(path: Path, needed: Sequence[str]) -> dict[str, Any]:
    """The keys of `[system]`. The `needed` ones have no other source."""
    if not path.is_file():
        raise InputError(f"file '{path}' does not exist.")
    found, kinds = _read(path)
    plant: dict[str, Any] = {
        name: found[name] for name in _PLANT if name in found and 0 not in found[name].shape
    }
    if controller := {key: found[name] for name, key in _CONTROLLER.items() if name in found}:
        plant["controller"] = controller
    if (missing := [name for name in needed if name not in plant]) or not plant:
        held = (
            first_few([f"{k or 'an array'} ({kind})" for k, kind in kinds.items()], _LISTED)
            or "nothing"
        )
        raise InputError(
            f"file '{path}' has no {', '.join(missing) or 'matrix of a plant'}. It holds {held}. "
            "Save A, C, W (of the process noise) and V (of the sensor noise), and any B or K, as "
            "variables of those names, and not inside a struct or an object."
        )
    for name, reason in _UNSUPPORTED.items():
        if name in found and _changes_plant(name, found[name], plant):
            raise InputError(f"file's {name} {reason}. If it means something else, rename it.")
    plant |= {k: found[k] for k in _START if k in found and _changes_plant(k, found[k], plant)}
    if unused := [name for name in kinds if name not in (*_NAMES, *plant)]:
        log.warning(
            "%s also holds %s, which a sweep does not use.", path, first_few(unused, _LISTED)
        )
    return plant


def _changes_plant(name: str, value: Any, plant: dict[str, Any]) -> bool:
    """Only if it has the shape that its usual meaning gives it, and is not the default."""
    if not value.size:
        return False
    if name in ("Ts", "dt"):
        return value.size == 1 and not value.any()
    value = np.atleast_2d(value)
    n = math.isqrt(math.prod(plant["A"].shape)) if "A" in plant else max(value.shape)
    if name in ("E", "G"):
        fits = value.shape == (n, n) if name == "E" else len(value) == n or value.size == n
        return fits and not np.array_equal(value, np.eye(n))
    if name == "N":  # one whole number is more likely a count
        return n in value.shape and value.any() and (value.size > 1 or value.item() % 1 != 0)
    return value.size in (1, n, n * n) and value.any()
