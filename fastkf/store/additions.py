"""Carry whatever its owner has added to a result into the file that replaces it."""

from typing import Any

import h5py
import numpy as np

from fastkf.common.errors import log

# HDF5's and netCDF's records of axes, which hold only within one file.
_AXIS_KEYS = {"DIMENSION_LIST", "REFERENCE_LIST", "_Netcdf4Coordinates", "_Netcdf4Dimid"}


def carry_over(old: h5py.File, ours: set[str], new: h5py.File) -> None:
    """`ours` names the datasets that fastkf wrote in `old`. `new` has only fastkf's so far."""
    twins = {old[name]: new[name] for name in ours if name in old and name in new}
    rebuilt = set(twins)
    twins[old["/"]] = new["/"]
    for name in [name for name in old if name not in ours]:
        free = name
        while free in list(new) or (free != name and free in list(old)):
            free += "_user"
        if free != name:
            log.warning("fastkf now writes a dataset '%s'. Yours is kept as '%s'.", name, free)
        _copy(old, name, new, free, twins)

    for original, target in twins.items():
        for key in original.attrs.keys() - _AXIS_KEYS:
            attribute = original.attrs.get_id(key)
            if key not in target.attrs or attribute.get_type().get_class() == h5py.h5t.REFERENCE:
                value = _repointed(original.attrs[key], old, twins)
                target.attrs.create(key, value, dtype=attribute.dtype)
        if isinstance(original, h5py.Dataset) and original not in rebuilt:
            if h5py.check_ref_dtype(original.dtype) is h5py.Reference:
                target[()] = _repointed(original[()], old, twins)
            _attach_axes(original, target, twins)


def _copy(old: h5py.Group, name: str, new: h5py.Group, to: str, twins: dict[Any, Any]) -> None:
    """Links stay links, and are never followed. `twins` has the copy of each object so far."""
    link = old.get(name, getlink=True)
    if not isinstance(link, h5py.HardLink):
        new[to] = link
    elif (original := old[name]) in twins:
        new[to] = twins[original]
    elif isinstance(original, h5py.Group):
        twins[original] = new.create_group(to, track_order=True)  # which allows large attributes
        for member in original:
            _copy(original, member, twins[original], member, twins)
    else:
        old.copy(name, new, to)
        twins[original] = new[to]
        for key in _AXIS_KEYS & new[to].attrs.keys():
            del new[to].attrs[key]


def _repointed(value: Any, old: h5py.File, twins: dict[Any, Any]) -> Any:
    """A reference is an address in its own file."""
    if isinstance(value, np.ndarray) and h5py.check_ref_dtype(value.dtype) is h5py.Reference:
        items = [_repointed(item, old, twins) for item in value.flat]
        return np.array(items, value.dtype).reshape(value.shape)
    if type(value) is h5py.Reference and value:
        try:
            return twins[old[value]].ref
        except (KeyError, ValueError):  # its object has been deleted
            return h5py.Reference()
    return value


def _attach_axes(original: h5py.Dataset, target: h5py.Dataset, twins: dict[Any, Any]) -> None:
    """All or none, as xarray requires. An axis that has been extended no longer fits."""
    if "DIMENSION_LIST" in original.attrs:
        axes = [(k, scale) for k, axis in enumerate(original.dims) for scale in axis.values()]
        if all(scale in twins and np.array_equal(scale, twins[scale]) for _, scale in axes):
            for k, scale in axes:
                target.dims[k].attach_scale(twins[scale])
