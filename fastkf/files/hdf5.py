"""HDF5 files, which include netCDF-4 and MATLAB 7.3."""

import functools
from collections.abc import Iterator
from contextlib import ExitStack, suppress
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from fastkf.common.errors import InputError, log
from fastkf.files import arrays, binary, coverage, netcdf
from fastkf.files.arrays import Array, other

_BY_COLUMNS = (b"MATLAB", b"HDF5-based Julia", b"Julia data")  # whose arrays are stored transposed
_UNSET = 9.969209968386869e36  # what netCDF leaves where nothing was written


def read(path: Path, start: bytes, stack: ExitStack) -> dict[str, Array]:
    """`start` is the file's first bytes."""
    with suppress(ImportError):
        import hdf5plugin  # noqa: F401  (importing it registers its filters)
    found, conventional = {}, []
    try:
        # By path, or HDF5 cannot follow links and virtual datasets. A logger may hold the lock,
        # and with the usual driver this process could not write the file again.
        file = stack.enter_context(h5py.File(path, "r", driver="stdio", locking=False))
        for name, item in _walk(file, "", ()):
            if not isinstance(item, h5py.Dataset):
                target = f"{getattr(item, 'filename', '')} {item.path}".strip()
                found[name] = other(f"a link to {target}, which is missing")
            elif _is_netcdf(item):
                coverage.require_sources(name, item)
                conventional.append(name)
            elif item.shape is not None:
                found[name] = _array(name, item, start.startswith(_BY_COLUMNS))
    except (OSError, RuntimeError, OverflowError, KeyError) as error:
        raise InputError(f"This HDF5 file is damaged, or still being written ({error}).") from None
    if conventional:
        found |= {k: v for k, v in netcdf.variables(path, stack).items() if k in conventional}
    return dict(sorted(found.items(), key=lambda pair: pair[0].split("/")))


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


def _array(name: str, dataset: Any, turned: bool) -> Array:
    kind, told = _text(dataset.attrs.get("MATLAB_class", "")), False
    if kind and not kind.startswith(binary.NUMERIC):  # it stores the others as integers too
        return other(f"a {kind}")
    order = slice(None, None, -1 if turned or kind else 1)

    @functools.cache
    def written() -> coverage.Coverage | None:
        coverage.require_sources(name, dataset)
        return coverage.of(dataset)

    def read(index: Any) -> np.ndarray:
        nonlocal told
        covered: Any = parts.covers(index[order]) if (parts := written()) else np.True_
        try:
            values = np.asarray(dataset[index[order]])
        except OSError as error:
            coverage.require_filters(name, dataset)
            raise InputError(f"'{name}' is damaged, or its data are missing ({error}).") from None
        if not (covered.all() or told):
            told = True
            log.warning(
                "%s They count as missing.",
                coverage.described(name, dataset, index[order], covered),
            )
        if dataset.dtype.kind == "f" and dataset.dtype.itemsize > 2:
            covered = covered & (values != _UNSET)
        values = values if covered.all() else np.ma.masked_array(values, ~covered)
        return values.T if order.step < 0 else values

    shape = (0, 0) if dataset.attrs.get("MATLAB_empty") else dataset.shape[order]
    return Array(
        shape, dataset.dtype, read, axis=binary.matlab_axis(shape) if order.step < 0 else 0
    )
