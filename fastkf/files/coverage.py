"""Where an HDF5 dataset's values come from. HDF5 fills in what it lacks, and says nothing."""

import os
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from fastkf.common.errors import InputError

_FILTERS = {307: "bzip2", 32001: "Blosc", 32004: "LZ4", 32008: "bitshuffle", 32015: "Zstandard"}
_MOST_NESTED = 16  # virtual datasets within each other


class Coverage:
    """The parts of a dataset that hold values. Each of the `slabs` has a start, a stride, a count
    and a block's length along every axis.
    """

    def __init__(self, shape: tuple[int, ...], slabs: list[Any]) -> None:
        self._shape, self._by_axis = shape, np.array(slabs, np.int64).reshape(-1, 4, len(shape)).T

    def is_whole(self) -> bool:
        _, _, counts, blocks = self._by_axis.swapaxes(0, 1).astype(float)
        return bool((counts * blocks).prod(axis=0).sum() >= np.prod(self._shape, dtype=float))

    def covers(self, index: tuple[Any, ...]) -> np.ndarray:
        """For each entry that the index picks."""
        picked = [range(size)[at] for size, at in zip(self._shape, index, strict=True)]
        places, near = [np.array(at, ndmin=1) for at in picked], np.True_
        for (start, stride, count, block), at in zip(self._by_axis, places, strict=True):
            near = near & (start <= at[-1]) & (start + (count - 1.0) * stride + block > at[0])
        found = np.zeros(list(map(len, places)), bool)
        for slab in self._by_axis.T[near]:
            found[np.ix_(*map(_holds, slab.T, places))] = True
        return found.reshape([len(at) for at in picked if isinstance(at, range)])


def of(dataset: Any) -> Coverage | None:
    """None if all of it has been written, or what has not is NaN."""
    shape, ones, slabs = dataset.shape, np.ones(dataset.ndim, np.uint64), list[Any]()
    if dataset.is_virtual:
        settings = dataset.id.get_create_plist()
        spaces = map(settings.get_virtual_vspace, range(settings.get_virtual_count()))
        return Coverage(shape, [slab for space in spaces for slab in _slabs(space, shape, ones)])
    if (
        not (shape and dataset.size)
        or dataset.dtype.kind not in "biuf"
        or np.isnan(dataset.fillvalue)
    ):
        return None
    if not dataset.chunks:
        return None if dataset.id.get_storage_size() else Coverage(shape, [])
    if dataset.id.get_num_chunks() >= np.prod(-(-np.array(shape) // dataset.chunks)):
        return None
    dataset.id.chunk_iter(lambda one: slabs.append((one.chunk_offset, ones, ones, dataset.chunks)))
    return Coverage(shape, slabs)


def described(name: str, dataset: Any, index: tuple[Any, ...], covered: np.ndarray) -> str:
    spans = (at.start or 0 for at in index if isinstance(at, slice))
    row = next(spans, 0) + np.argwhere(~np.atleast_1d(covered))[0, 0]
    if dataset.is_virtual:
        return f"No source covers some rows of the virtual dataset '{name}', such as row {row:,}."
    return f"Some rows of '{name}' were never written, such as row {row:,}."


def _slabs(space: Any, shape: Any, ones: np.ndarray) -> list[Any]:
    shape, kind = np.array(shape, np.uint64), space.get_select_type()
    if kind != h5py.h5s.SEL_HYPERSLABS:
        return [(0 * ones, ones, ones, shape)] * (kind == h5py.h5s.SEL_ALL)
    if space.is_regular_hyperslab():
        return [np.minimum(np.array(space.get_regular_hyperslab(), np.uint64), shape + ones)]
    return [(a, ones, ones, b - a + ones) for a, b in space.get_select_hyper_blocklist()]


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
    is_marked = dataset.dtype.kind == "f" and np.isnan(dataset.fillvalue)
    if depth and not (is_marked or (parts := of(dataset)) is None or parts.is_whole()):
        raise InputError(
            f"The virtual dataset '{name}' takes rows from another, in {dataset.file.filename}, "
            "that its sources do not cover. Read that one, or give it the fill value NaN."
        )
    settings = dataset.id.get_create_plist()
    each = range(settings.get_virtual_count())
    sources = {(settings.get_virtual_filename(k), settings.get_virtual_dsetname(k)) for k in each}
    for filename, inner in sorted(sources):
        if "%b" in filename + inner:  # a pattern: the dataset ends where its sources do
            continue
        filename, inner = filename.replace("%%", "%"), inner.replace("%%", "%")
        try:
            # Another driver, as HDF5 1.10 refuses other locking on a file that a link has opened.
            path = _locate(filename, dataset.file.filename)
            with h5py.File(path, "r", locking=False) as file:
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
