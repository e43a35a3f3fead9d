"""Series in HDF5 files, which include netCDF-4 and MATLAB 7.3."""

import functools
import os
from collections.abc import Iterator
from contextlib import ExitStack, suppress
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from fastkf.common.errors import InputError
from fastkf.tables import arrays, netcdf
from fastkf.tables.columns import Request, Table

_FILTERS = {307: "bzip2", 32001: "Blosc", 32004: "LZ4", 32008: "bitshuffle", 32015: "Zstandard"}
_MOST_NESTED = 16  # virtual datasets within each other


def read(path: Path, request: Request, stack: ExitStack) -> Table:
    with suppress(ImportError):
        import hdf5plugin  # noqa: F401  (importing it registers its filters)

    columns, broken = [], {}
    try:
        # By path, or HDF5 cannot follow links and virtual datasets. A logger may hold the lock.
        file = stack.enter_context(h5py.File(path, "r", locking=False))
        for name, item in _walk(file, "", ()):
            if isinstance(item, h5py.Dataset):
                columns += _columns(name, item)
            else:
                broken[name] = f"{getattr(item, 'filename', '')} {item.path}".strip()
    except (OSError, RuntimeError, OverflowError, KeyError) as error:
        raise InputError(f"This HDF5 file is damaged, or still being written ({error}).") from None
    for name in (*request.names, *request.time):
        for link, target in broken.items():
            if f"{name.strip('/')}/".startswith(f"{link}/"):
                raise InputError(f"'{link}' is a link to {target}, which is missing. Restore it.")
    return arrays.table(columns, request)


def _walk(group: Any, prefix: str, above: tuple[Any, ...]) -> Iterator[tuple[str, Any]]:
    """Each dataset under every name that it has, and each link that leads nowhere."""
    for key in sorted(group):
        try:
            item = group[key]
        except (KeyError, RuntimeError):
            if isinstance(item := group.get(key, getlink=True), h5py.HardLink):
                raise
        if isinstance(item, h5py.Group):
            if item != group and item not in above:
                yield from _walk(item, f"{prefix}{key}/", (*above, group))
        elif not isinstance(item, h5py.Datatype):
            yield prefix + key, item


def _attributes(dataset: Any) -> dict[str, Any]:
    return {key: dataset.attrs[key] for key in netcdf.ATTRIBUTES if key in dataset.attrs}


def _columns(name: str, dataset: Any) -> list[arrays.Column]:
    bare = netcdf.text_of(dataset.attrs.get("NAME", "")).startswith("This is a netCDF dimension")
    if bare or not dataset.shape:
        return []
    check = functools.cache(lambda: _require_sources(name, dataset))

    def read(index: Any) -> np.ndarray:
        check()
        try:
            return dataset[index]
        except OSError as error:
            _require_filters(name, dataset)
            raise InputError(f"'{name}' is damaged, or its data are missing ({error}).") from None

    if "MATLAB_class" in dataset.attrs:  # which stores the transpose
        if netcdf.text_of(dataset.attrs["MATLAB_class"]) in ("char", "cell"):
            return []
        axis = dataset.ndim - 1 if dataset.shape[-1] > 1 else 0
        return arrays.columns_of(name, dataset.shape, dataset.dtype, read, axis)
    dimensions = []
    with suppress(RuntimeError, LookupError, OSError, ValueError):  # scales left behind by a copy
        scales = [dataset] if dataset.is_scale else [axis[0] for axis in dataset.dims]
        dimensions = [(scale.name, netcdf.is_time(_attributes(scale))) for scale in scales]
    return netcdf.columns_of(name, dataset, read, _attributes(dataset), dimensions)


def _require_filters(name: str, dataset: Any) -> None:
    settings = dataset.id.get_create_plist()
    for code, _, _, label in map(settings.get_filter, range(settings.get_nfilters())):
        if not h5py.h5z.filter_avail(code):
            known = _FILTERS.get(code) or label.decode(errors="replace") or "unnamed"
            raise InputError(
                f"'{name}' is stored with HDF5 filter {code} ({known}), which is not installed. "
                "Try pip install hdf5plugin, or save the data with gzip."
            )


def _require_sources(name: str, dataset: Any, depth: int = 0) -> None:
    """HDF5 reads a virtual dataset's missing source as its fill value, and says nothing."""
    if not dataset.is_virtual:
        return
    if depth > _MOST_NESTED:
        raise InputError(f"The virtual dataset '{name}' is its own source.")
    settings = dataset.id.get_create_plist()
    parts = range(settings.get_virtual_count())
    sources = {(settings.get_virtual_filename(k), settings.get_virtual_dsetname(k)) for k in parts}
    for filename, inner in sorted(sources):
        if "%b" in filename + inner:  # a pattern: the dataset ends where its sources do
            continue
        filename, inner = filename.replace("%%", "%"), inner.replace("%%", "%")
        try:
            with h5py.File(_locate(filename, dataset.file.filename), "r", locking=False) as file:
                _require_filters(name, file[inner])
                _require_sources(name, file[inner], depth + 1)
        except (OSError, KeyError):
            raise InputError(
                f"The virtual dataset '{name}' takes rows from '{inner}' in {filename}, which is "
                "missing or cannot be read. Put it beside this file."
            ) from None


def _locate(source: str, parent: str) -> Path:
    """In the order that HDF5 looks."""
    if source == ".":
        return Path(parent)
    path, folder = Path(source), Path(parent).parent
    prefixes = os.environ.get("HDF5_VDS_PREFIX", "").replace("${ORIGIN}", str(folder))
    folders = [Path(prefix) for prefix in prefixes.split(os.pathsep) if prefix]
    folders += [folder, Path(), Path(parent).resolve().parent]
    places = [place / (path.name if path.is_absolute() else path) for place in folders]
    return next((place for place in [path] * path.is_absolute() + places if place.exists()), path)
