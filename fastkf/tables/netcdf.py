"""netCDF's rules for packed values, missing values and time (CF Conventions 2.5.1, 4.4, 8.1)."""

import functools
import re
import warnings
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from fastkf.common.errors import InputError
from fastkf.tables import arrays
from fastkf.tables.columns import Request, Table

_UNWRITTEN = 9.969209968386869e36  # netCDF's own fill for floats
_SECONDS: dict[str, float] = {"d": 86400, "h": 3600, "mi": 60, "s": 1}
_SECONDS |= {"mil": 1e-3, "ms": 1e-3, "mic": 1e-6, "n": 1e-9}
_SINCE = re.compile(r"\s*(mil|mic|mi|ms|[dhsn]|)\w*\s+since\s+(.+)", re.I)
_CALENDARS = ("", "standard", "gregorian", "proleptic_gregorian")
_PACKING = ("scale_factor", "add_offset")

_VALID = ("valid_range", "valid_min", "valid_max")
_DEFAULT_FILLS = {"i2": -32767, "i4": -2147483647, "i8": 2 - 2**63}
_DEFAULT_FILLS |= {"u2": 65535, "u4": 2**32 - 1, "u8": 2**64 - 2}

_FILLS = ("_FillValue", "missing_value")

ATTRIBUTES = (*_PACKING, *_VALID, *_FILLS, "_Unsigned", "units", "calendar", "axis")


def with_default_fill(attributes: dict[str, Any], dtype: Any) -> dict[str, Any]:
    """Of whole numbers. A byte has none."""
    if (default := _DEFAULT_FILLS.get(dtype.str[1:])) is None:
        return attributes
    return {"_FillValue": np.array(default, dtype)} | attributes


def text_of(attribute: Any) -> str:
    return "".join(arrays.as_text(np.ravel(attribute)))


def is_time(attributes: Mapping[str, Any]) -> bool:
    units, axis = (text_of(attributes.get(key, "")) for key in ("units", "axis"))
    return bool(_SINCE.match(units)) or axis == "T"


def columns_of(
    name: str,
    variable: Any,
    read: Callable[[Any], np.ndarray],
    attributes: Mapping[str, Any],
    dimensions: Sequence[tuple[str, bool]],
) -> list[arrays.Column]:
    """`dimensions` has each one's name and whether it is time. The rows run along that one."""
    shape = variable.shape
    timed = [k for k, (_, time) in enumerate(dimensions) if time and shape[k] > 1]
    axis, time = (timed or [0])[0], is_time(attributes)

    def decoded(index: Any) -> np.ndarray:
        values = _unpacked(name, read(index), attributes)
        return _dates(values, attributes) if time else values

    along = dimensions[axis][0] if dimensions else ""
    columns = arrays.columns_of(name, shape, variable.dtype, decoded, axis)
    return [column._replace(is_time=time and len(shape) == 1, along=along) for column in columns]


def _unpacked(name: str, stored: np.ndarray, attributes: Mapping[str, Any]) -> np.ndarray:
    if stored.dtype.kind not in "iuf":
        return stored
    stored, uncovered = np.ma.getdata(stored), np.ma.getmaskarray(stored)
    try:
        fills = [np.ravel(attributes.get(key, [])) for key in _FILLS]
        fills = [fill.astype(float) if fill.dtype.kind in "OSU" else fill for fill in fills]
        scale, offset = (np.ravel(attributes.get(key, []))[:1] * 1.0 for key in _PACKING)
    except (TypeError, ValueError):
        raise InputError(f"The packing or the missing value of '{name}' is not a number.") from None
    if stored.dtype.kind == "f":
        with np.errstate(over="ignore"):
            fills = [np.asarray(fill).astype(stored.dtype) for fill in (*fills, [_UNWRITTEN])]
    absent = np.any([uncovered, *(np.isin(stored, fill) for fill in fills)], axis=0)
    low, high = _valid_range(attributes)
    doubtful = stored.dtype.kind != "f" and "f" in (low.dtype.kind, high.dtype.kind)
    if stored.dtype.kind == "i" and text_of(attributes.get("_Unsigned", "")).lower() == "true":
        stored = stored.view(stored.dtype.str.replace("i", "u"))
        absent |= np.isin(stored, np.concatenate(fills))
        low, high = (np.where(end < 0, end + 256.0**stored.itemsize, end) for end in (low, high))
    invalid = _outside(stored, low, high)
    if scale.size or offset.size:  # in the precision of the attributes, if that holds the counts
        stored = stored.astype(np.result_type(stored, *scale, *offset))
        stored = stored * (scale if scale.size else 1) + (offset if offset.size else 0)
        if doubtful:  # floats for a range of counts are often in the unpacked units
            invalid &= _outside(stored, low, high)
    absent |= invalid
    return np.where(absent, np.nan, stored) if absent.any() else stored


def _valid_range(attributes: Mapping[str, Any]) -> tuple[np.ndarray, np.ndarray]:
    """Each end is empty unless a number states it."""
    stated = (np.ravel(attributes.get(key, np.empty(0, int))) for key in _VALID)
    both, low, high = (ends if ends.dtype.kind in "iuf" else np.empty(0, int) for ends in stated)
    return (both[:1], both[1:]) if len(both) == 2 else (low[:1], high[:1])


def _outside(values: np.ndarray, low: np.ndarray, high: np.ndarray) -> np.ndarray:
    """An end that the values' type cannot hold is passed over."""
    outside = np.zeros(values.shape, bool)
    for end, beyond in ((low, np.less), (high, np.greater)):
        with np.errstate(all="ignore"):
            stated = end.astype(values.dtype)
        if end.size and (values.dtype.kind == "f" or stated == end):
            outside |= beyond(values, stated)
    return outside


def _dates(counts: np.ndarray, attributes: Mapping[str, Any]) -> np.ndarray:
    """To the microsecond. Counts in another calendar, or of months, stay as they are."""
    since = _SINCE.match(text_of(attributes.get("units", "")))
    calendar = text_of(attributes.get("calendar", "")).lower()
    if not (since and since[1] and calendar in _CALENDARS and counts.dtype.kind in "iuf"):
        return counts
    with warnings.catch_warnings(action="ignore"):
        origin = pd.to_datetime(since[2], errors="coerce", utc=True)
    if pd.isna(origin) or origin.year < 1583 or not re.match(r"\d{4}", since[2]):
        return counts  # before 1583 the standard calendar is the Julian
    micro = np.round(counts.astype(float) * (_SECONDS[since[1].lower()] * 1e6))
    known = (np.abs(micro) < 1e18) & (counts != np.iinfo(np.int64).min)
    dates = origin.as_unit("us").to_datetime64() + np.where(known, micro, 0).astype("m8[us]")
    return np.where(known, dates, np.datetime64("NaT", "us"))


def read_classic(path: Path, request: Request) -> Table:
    """netCDF-3. netCDF-4 is HDF5."""
    from scipy.io import netcdf_file

    def read(name: str, index: Any) -> np.ndarray:
        with netcdf_file(path) as file:  # afresh, so that pages already read are let go
            return np.array(file.variables[name].data[index])

    def describe(variables: Mapping[str, Any]) -> list[arrays.Column]:
        attributes = {
            name: {key: getattr(variable, key) for key in ATTRIBUTES if hasattr(variable, key)}
            for name, variable in variables.items()
        }
        columns = []
        for name, variable in variables.items():
            dimensions = [(d, is_time(attributes.get(d, {}))) for d in variable.dimensions]
            rows = functools.partial(read, name)
            stated = with_default_fill(attributes[name], variable.data.dtype)
            columns += columns_of(name, variable.data, rows, stated, dimensions)
        return columns

    try:
        with netcdf_file(path) as file:
            columns = describe(file.variables)
    except (ValueError, TypeError, LookupError, OSError):
        raise InputError("This netCDF file is damaged or cut short.") from None
    return arrays.table(columns, request)
