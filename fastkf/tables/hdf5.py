"""Series in HDF5 files, which include netCDF-4 and MATLAB 7.3."""

import functools
from collections.abc import Iterator
from contextlib import ExitStack, suppress
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from fastkf.common.errors import InputError, log
from fastkf.tables import arrays, netcdf, sources
from fastkf.tables.columns import Request, Table


def read(path: Path, request: Request, stack: ExitStack) -> Table:
    with suppress(ImportError):
        import hdf5plugin  # noqa: F401  (importing it registers its filters)

    columns, broken, conventional = [], {}, set()
    try:
        # By path, or HDF5 cannot follow links and virtual datasets. A logger may hold the lock.
        file = stack.enter_context(h5py.File(path, "r", locking=False))
        for name, item in _walk(file, "", ()):
            if isinstance(item, h5py.Dataset) and _is_netcdf(item):
                sources.require_sources(name, item)
                conventional.add(name)
            elif isinstance(item, h5py.Dataset):
                columns += _columns(name, item)
            else:
                broken[name] = f"{getattr(item, 'filename', '')} {item.path}".strip()
    except (OSError, RuntimeError, OverflowError, KeyError) as error:
        raise InputError(f"This HDF5 file is damaged, or still being written ({error}).") from None
    for name in (*request.names, *request.time):
        for link, target in broken.items():
            if f"{name.strip('/')}/".startswith(f"{link}/"):
                raise InputError(f"'{link}' is a link to {target}, which is missing. Restore it.")
    if conventional:
        columns += [one for one in netcdf.columns(path, stack) if one.array in conventional]
    return arrays.table(sorted(columns, key=lambda one: one.array.split("/")), request)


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


def _text(attribute: Any) -> str:
    return "".join(arrays.as_text(np.ravel(attribute)))


def _is_netcdf(dataset: Any) -> bool:
    dated = " since " in _text(dataset.attrs.get("units", "")).lower()
    return dated or not netcdf.MARKS.isdisjoint({*dataset.file.attrs, *dataset.attrs})


def _columns(name: str, dataset: Any) -> list[arrays.Column]:
    if not dataset.shape:
        return []
    told = False

    @functools.cache
    def coverage() -> sources.Coverage:
        sources.require_sources(name, dataset)
        return sources.Coverage(dataset)

    def read(index: Any) -> np.ndarray:
        nonlocal told
        covered = coverage().covers(index) if dataset.is_virtual else np.True_
        try:
            values = dataset[index]
        except OSError as error:
            sources.require_filters(name, dataset)
            raise InputError(f"'{name}' is damaged, or its data are missing ({error}).") from None
        if covered.all():
            return values
        if not told:
            row = covered.argmin() + next(at.start for at in index if isinstance(at, slice))
            log.warning(
                f"No source covers some rows of the virtual dataset '{name}', such as row {row:,}. "
                "They count as missing."
            )
        told = True
        return np.ma.masked_array(values, ~covered)

    axis = 0
    if "MATLAB_class" in dataset.attrs:  # which stores the transpose
        if _text(dataset.attrs["MATLAB_class"]) in ("char", "cell"):
            return []
        axis = dataset.ndim - 1 if dataset.shape[-1] > 1 else 0
    return arrays.columns_of(name, dataset.shape, dataset.dtype, read, axis)
