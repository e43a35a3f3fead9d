"""Read a plant's matrices from NumPy's .npz or MATLAB's .mat (v4 to v7.3)."""

import math
import zipfile
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from fastkf.common.errors import InputError, log, within
from fastkf.model.matrices import MAX_SIZE

_PLANT = ("A", "B", "C", "D", "K", "W", "V", "input_noise", "query_noise", "query_sensor")
_CONTROLLER = {"A_K": "A", "B_K": "B", "C_K": "C"}
_NUMERIC = (b"double", b"single", b"int", b"uint", b"logical", b"canonical")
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

_Contents = tuple[dict[str, Any], dict[str, str]]  # those that were read, and what each variable is


def read_plant(path: Path, needed: Sequence[str]) -> dict[str, Any]:
    """The keys of `[system]`. The `needed` ones have no other source."""
    import h5py

    if not path.is_file():
        raise InputError(f"file '{path}' does not exist.")
    with within(f"file '{path}': "):
        refuse_torch(path)
    try:
        if h5py.is_hdf5(path):
            found, kinds = _read_mat73(path)
        else:
            found, kinds = _read_npz(path) if zipfile.is_zipfile(path) else _read_mat(path)
    except InputError:
        raise
    except Exception as error:  # the three readers have no error type in common
        raise InputError(f"file '{path}' cannot be read as .npz or .mat: {error}") from None
    for name in filter(found.__contains__, _NAMES):
        if found[name].dtype.kind in "SUVO":
            raise _not_numbers(name)
    plant = {name: found[name] for name in _PLANT if name in found and 0 not in found[name].shape}
    if controller := {key: found[name] for name, key in _CONTROLLER.items() if name in found}:
        plant["controller"] = controller
    if (missing := [name for name in needed if name not in plant]) or not plant:
        held = _listed([f"{name} ({kind})" for name, kind in kinds.items()]) or "nothing"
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
        log.warning("%s also holds %s, which a sweep does not use.", path, _listed(unused))
    return plant


def refuse_torch(path: Path) -> None:
    if path.suffix.lower() in (".pt", ".pth"):
        raise InputError(
            "it is PyTorch's, and loading such a file can run code. Save its tensors with "
            "numpy.savez, each as tensor.numpy()."
        )


def _listed(names: list[str]) -> str:
    more = f" and {len(names) - _LISTED:,} more" if len(names) > _LISTED else ""
    return ", ".join(names[:_LISTED]) + more


def _changes_plant(name: str, value: Any, plant: dict[str, Any]) -> bool:
    """Only if it has the shape that its usual meaning gives it, and is not the default."""
    value = value.toarray() if hasattr(value, "toarray") else value
    if value.dtype.kind not in "biuf" or not value.size:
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


def _not_numbers(name: str) -> InputError:
    return InputError(f"file's {name} is text, a cell or an object. Save it as a real matrix.")


def _wanted(name: str, entries: int) -> bool:
    fits = entries <= MAX_SIZE**2 + 1024  # an .npy member has a header too
    if name in _NAMES and not fits:
        raise InputError(
            f"file's {name} is past the limit of {MAX_SIZE} rows and columns, "
            "or varies with time, which is not supported."
        )
    return fits and name in (*_NAMES, *_UNSUPPORTED, *_START)


def _shape(shape: Sequence[int]) -> str:
    return "×".join(map(str, shape)) or "a number"


def _read_npz(path: Path) -> _Contents:
    found: dict[str, Any] = {}
    kinds = {}
    with np.load(path, allow_pickle=False) as archive:
        for member in archive.zip.infolist():
            name, entries = member.filename.removesuffix(".npy"), member.file_size // 8
            wanted, kinds[name] = _wanted(name, entries), "a large array"
            try:
                if wanted or (len(kinds) <= _LISTED and entries < 10_000):
                    kinds[name] = _shape((array := archive[name]).shape)
                    found |= {name: array} if wanted else {}
            except (AttributeError, ValueError):  # it is pickled, or is no array
                if name in _NAMES:
                    raise _not_numbers(name) from None
                kinds[name] = "an object"
    return found, kinds


def _read_mat(path: Path) -> _Contents:
    import scipy.io

    kinds, wanted = {}, []
    for name, shape, kind in scipy.io.whosmat(path):
        if not name.startswith("__"):
            kinds[name] = _shape(shape) if kind.encode().startswith(_NUMERIC) else f"a {kind}"
            wanted += [name] * _wanted(name, math.prod(shape))
        if kind == "struct" and len(kinds) <= _LISTED:
            fields = scipy.io.loadmat(path, variable_names=[name])[name].dtype.names or ()
            kinds[name] += f" of {_listed(list(fields))}"
    found = scipy.io.loadmat(path, variable_names=wanted)
    return {name: found[name] for name in wanted}, kinds


def _read_mat73(path: Path) -> _Contents:
    import h5py

    found, kinds = {}, {}
    with h5py.File(path, "r") as file:
        for name in (name for name in file if not name.startswith("#")):
            if not isinstance(item := file.get(name), h5py.Dataset):
                if name in _NAMES:
                    raise InputError(
                        f"file's {name} is sparse or a struct. Save it as a full matrix."
                    )
                kinds[name] = f"a struct of {_listed(list(item or ()))}"
                continue
            if not file.userblock_size and "MATLAB_class" not in item.attrs:
                raise InputError(f"file '{path}' is HDF5, but not MATLAB's. Save it as .npz.")
            kind = np.bytes_(item.attrs.get("MATLAB_class", "double"))
            numeric = kind.startswith(_NUMERIC)  # MATLAB stores the others as integers too
            kinds[name] = _shape(item.shape[::-1]) if numeric else f"a {kind.decode()}"
            if name in _NAMES and not numeric:
                raise _not_numbers(name)
            if numeric and _wanted(name, item.size) and not item.attrs.get("MATLAB_empty"):
                found[name] = np.asarray(item).T  # MATLAB stores columns first
    return found, kinds
