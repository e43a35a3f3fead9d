"""Where an HDF5 dataset's values come from. HDF5 fills in what it lacks, and says nothing."""

import os
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from fastkf.common.errors import InputError

_FILTERS = {307: "bzip2", 32001: "Blosc", 32004: "LZ4", 32008: "bitshuffle", 32015: "Zstandard"}
_MOST_NESTED = 16  # virtual datasets within each other


class Coverage:
    """The parts of a virtual dataset that have a source."""

    def __init__(self, dataset: Any) -> None:
        settings, self._shape = dataset.id.get_create_plist(), dataset.shape
        spaces = map(settings.get_virtual_vspace, range(settings.get_virtual_count()))
        slabs = [slab for space in spaces for slab in self._slabs(space)]
        self._slabs_by_axis = np.array(slabs, np.int64).reshape(-1, 4, len(self._shape)).T

    def _slabs(self, space: Any) -> Iterator[Any]:
        """Each has a start, a stride, a count and a block's length along every axis."""
        ones, shape = np.ones(len(self._shape), np.uint64), np.array(self._shape, np.uint64)
        if space.get_select_type() != h5py.h5s.SEL_HYPERSLABS:
            yield from [(0 * ones, ones, ones, shape)] * (
                space.get_select_type() == h5py.h5s.SEL_ALL
            )
        elif space.is_regular_hyperslab():
            yield np.minimum(np.array(space.get_regular_hyperslab(), np.uint64), shape + ones)
        else:
            yield from (
                (a, ones, ones, b - a + ones) for a, b in space.get_select_hyper_blocklist()
            )

    def is_whole(self) -> bool:
        _, _, counts, blocks = self._slabs_by_axis.swapaxes(0, 1).astype(float)
        return bool((counts * blocks).prod(axis=0).sum() >= np.prod(self._shape, dtype=float))

    def covers(self, index: tuple[Any, ...]) -> np.ndarray:
        """For each row of an index that has one slice."""
        near, along = np.ones(self._slabs_by_axis.shape[-1], bool), 0
        for axis, at in enumerate(index):
            if isinstance(at, slice):
                along, rows = axis, np.arange(*at.indices(self._shape[axis]))
            else:
                near &= _holds(self._slabs_by_axis[axis], at)
        start, stride, count, block = slabs = self._slabs_by_axis[along]
        near &= (start <= rows[-1]) & (start + (count - 1.0) * stride + block > rows[0])
        return np.asarray(_holds(slabs[:, near], rows[:, None]).any(axis=1))


def _holds(slabs: np.ndarray, at: Any) -> np.ndarray:
    start, stride, count, block = slabs
    nearest = np.minimum((at - start) // stride, count - 1)
    return (at >= start) & (at - start - nearest * stride < block)


def require_filters(name: str, dataset: Any) -> None:
    settings = dataset.id.get_create_plist()
    for code, _, _, label in map(settings.get_filter, range(settings.get_nfilters())):
        if not h5py.h5z.filter_avail(code):
            known = _FILTERS.get(code) or label.decode(errors="replace") or "unnamed"
            raise InputError(
                f"'{name}' is stored with HDF5 filter {code} ({known}), which is not installed. "
                "Try pip install hdf5plugin, or save the data with gzip."
            )


def require_sources(name: str, dataset: Any, depth: int = 0) -> None:
    if not dataset.is_virtual:
        return
    if depth > _MOST_NESTED:
        raise InputError(f"The virtual dataset '{name}' is its own source.")
    marks_gaps = dataset.dtype.kind == "f" and np.isnan(dataset.fillvalue)
    if depth and not (marks_gaps or Coverage(dataset).is_whole()):
        raise InputError(
            f"The virtual dataset '{name}' takes rows from another, in {dataset.file.filename}, "
            "that its sources do not cover. Read that one, or give it the fill value NaN."
        )
    settings = dataset.id.get_create_plist()
    parts = range(settings.get_virtual_count())
    sources = {(settings.get_virtual_filename(k), settings.get_virtual_dsetname(k)) for k in parts}
    for filename, inner in sorted(sources):
        if "%b" in filename + inner:  # a pattern: the dataset ends where its sources do
            continue
        filename, inner = filename.replace("%%", "%"), inner.replace("%%", "%")
        try:
            # Another driver, as HDF5 1.10 refuses other locking on a file that a link has opened.
            path = _locate(filename, dataset.file.filename)
            with h5py.File(path, "r", driver="stdio", locking=False) as file:
                require_filters(name, file[inner])
                require_sources(name, file[inner], depth + 1)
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
