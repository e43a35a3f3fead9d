"""Read a plant's matrices from NumPy's .npz or MATLAB's .mat (v4 to v7.3)."""

import math
import zipfile
from pathlib import Path
from typing import Any

import numpy as np

from fastkf.common.errors import InputError
from fastkf.model.matrices import MAX_SIZE

_PLANT = ("A", "B", "C", "K", "W", "V", "input_noise", "query_noise", "query_sensor")
_CONTROLLER = {"A_K": "A", "B_K": "B", "C_K": "C"}
_NUMERIC = (b"double", b"single", b"int", b"uint", b"logical", b"canonical")
_NAMES = (*_PLANT, *_CONTROLLER)


def read_plant(path: Path) -> dict[str, Any]:
    """The keys of a `[system]` table. Other variables in the file are left unread."""
    import h5py

    if not path.is_file():
        raise InputError(f"file '{path}' does not exist.")
    try:
        if h5py.is_hdf5(path):
            found = _read_mat73(path)
        else:
            found = _read_npz(path) if zipfile.is_zipfile(path) else _read_mat(path)
    except InputError:
        raise
    except Exception as error:  # the three readers have no error type in common
        raise InputError(f"file '{path}' cannot be read as .npz or .mat: {error}") from None
    if not found:
        raise InputError(f"file '{path}' has none of the variables {', '.join(_NAMES)}.")
    for name, array in found.items():
        if array.dtype.kind in "SUVO":
            raise _not_numbers(name)
    plant = {name: found[name] for name in _PLANT if name in found and 0 not in found[name].shape}
    if controller := {key: found[name] for name, key in _CONTROLLER.items() if name in found}:
        plant["controller"] = controller
    return plant


def _not_numbers(name: str) -> InputError:
    return InputError(f"file's {name} is text, a cell or an object. Save it as a real matrix.")


def _check_size(name: str, entries: int) -> None:
    if entries > MAX_SIZE**2 + 1024:  # an .npy member has a header too
        raise InputError(
            f"file's {name} is past the limit of {MAX_SIZE} rows and columns, "
            "or varies with time, which is not supported."
        )


def _read_npz(path: Path) -> dict[str, Any]:
    with np.load(path, allow_pickle=False) as archive:
        names = [name for name in _NAMES if name in archive]
        for name in names:
            _check_size(name, archive.zip.getinfo(f"{name}.npy").file_size // 8)
        return {name: archive[name] for name in names}


def _read_mat(path: Path) -> dict[str, Any]:
    import scipy.io

    shapes = {name: shape for name, shape, _ in scipy.io.whosmat(path) if name in _NAMES}
    for name, shape in shapes.items():
        _check_size(name, math.prod(shape))
    found = scipy.io.loadmat(path, variable_names=list(shapes))
    return {name: found[name] for name in shapes}


def _read_mat73(path: Path) -> dict[str, Any]:
    import h5py

    found = {}
    with h5py.File(path, "r") as file:
        for name in filter(file.__contains__, _NAMES):
            if not isinstance(item := file[name], h5py.Dataset):
                raise InputError(f"file's {name} is sparse or a struct. Save it as a full matrix.")
            if not file.userblock_size and "MATLAB_class" not in item.attrs:
                raise InputError(f"file '{path}' is HDF5, but not MATLAB's. Save it as .npz.")
            if not np.bytes_(item.attrs.get("MATLAB_class", "double")).startswith(_NUMERIC):
                raise _not_numbers(name)  # MATLAB stores these as integers too
            _check_size(name, item.size)
            if not item.attrs.get("MATLAB_empty"):
                found[name] = np.asarray(item).T  # MATLAB stores columns first
    return found
