"""netCDF, whose packing, missing values and time are left to netCDF4 and cftime."""

import os
import warnings
from contextlib import ExitStack, suppress
from pathlib import Path
from typing import Any

import numpy as np

from fastkf.common.errors import InputError
from fastkf.files.arrays import Array
from fastkf.files.columns import optional

MARKS = {"_NCProperties", "_nc3_strict", "_Netcdf4Dimid", "_Netcdf4Coordinates", "_FillValue"}
MARKS |= {"missing_value", "scale_factor", "add_offset", "valid_range", "valid_min", "valid_max"}
MARKS |= {"_Unsigned", "calendar"}
"""Attributes that show that a dataset of HDF5 follows netCDF's conventions."""

_DAMAGED = "This netCDF file is damaged, cut short, or still being written"


def read_classic(path: Path, stack: ExitStack) -> dict[str, Array]:
    """netCDF-3. netCDF-4 is HDF5."""
    from scipy.io import netcdf_file

    try:
        netcdf_file(path).close()  # netCDF4 would read zeros past the end of a file cut short
    except (ValueError, TypeError, LookupError, OSError):
        raise InputError(f"{_DAMAGED}.") from None
    return variables(path, stack)


def variables(path: Path, stack: ExitStack) -> dict[str, Array]:
    os.environ.setdefault("HDF5_USE_FILE_LOCKING", "FALSE")  # a logger may hold the lock
    try:
        with warnings.catch_warnings(action="ignore"):
            groups = [stack.enter_context(optional("netCDF4", "netCDF").Dataset(path.resolve()))]
    except (OSError, RuntimeError) as error:
        raise InputError(f"{_DAMAGED} ({error}).") from None
    for group in groups:
        groups += group.groups.values()
    return dict(_array(one) for group in groups for one in group.variables.values())


def _is_time(variable: Any) -> bool:
    units, axis = (str(getattr(variable, key, "")) for key in ("units", "axis"))
    return " since " in units.lower() or axis == "T"


def _array(variable: Any) -> tuple[str, Array]:
    """The rows run along the dimension of time, or else the first."""
    name, shape = f"{variable.group().path}/{variable.name}".lstrip("/"), variable.shape
    scales = [one.group().variables.get(one.name) for one in variable.get_dims()]
    axis = next((k for k, scale in enumerate(scales) if _is_time(scale) and shape[k] > 1), 0)
    time = _is_time(variable)
    along = scales[axis].name if shape and scales[axis] is not None else ""

    dtype, keys = np.dtype(variable.dtype), set(variable.ncattrs())
    is_packed = keys & {"scale_factor", "add_offset"}
    stated = keys & {"_FillValue", "missing_value"} if dtype.kind == "f" and not is_packed else ()
    marks = [
        float(x)
        for key in stated
        for x in np.ravel(getattr(variable, key))
        if isinstance(x, np.number)
    ]

    def read(index: Any) -> np.ndarray:
        try:
            with warnings.catch_warnings(action="ignore"):  # of attributes that it passes over
                values = variable[index]
        except (OSError, RuntimeError, IndexError, TypeError, ValueError) as error:
            raise InputError(f"'{name}' is damaged, or cannot be decoded ({error}).") from None
        for mark in marks:  # which netCDF4 passes over if they have more digits than the values
            values = np.ma.masked_where(np.ma.getdata(values) == mark, values)
        return _dates(values, variable) if time else values

    return name, Array(shape, dtype, read, "", axis, along, time and len(shape) == 1, decoded=True)


def _dates(counts: np.ndarray, variable: Any) -> np.ndarray:
    """To the microsecond. Counts that are no dates of our calendar stay as they are."""
    stated = getattr(variable, "units", ""), getattr(variable, "calendar", "standard")
    with suppress(ValueError, TypeError, OverflowError):
        known = np.ma.masked_less(np.ma.masked_invalid(counts.astype(float)), -9e18)  # xarray's NaT
        real = {"only_use_cftime_datetimes": False, "only_use_python_datetimes": True}
        dates = optional("cftime", "netCDF").num2date(known.filled(0), *stated, **real)
        return np.ma.masked_array(np.array(dates, "M8[us]"), np.ma.getmaskarray(known))
    return counts
