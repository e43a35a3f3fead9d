"""Read users' files of numbers, in any format: for plants, for `[data]` and for `fastkf filter`.

Start at `open_arrays` and `open_series`, here. A file holds either named `arrays`, which come from
`binary`, `hdf5` or `netcdf`, or a table of `columns`, from `text`, `workbook` or `parquet`. Each
can stand for the other. `time` puts a table's rows in order.
"""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager
from io import BufferedReader
from pathlib import Path

import h5py
import numpy as np

from fastkf.common.errors import InputError, within
from fastkf.files import arrays, binary, hdf5, netcdf, parquet, text, workbook
from fastkf.files.arrays import Array
from fastkf.files.columns import Chunk, Request, Series, Table, distinct, group
from fastkf.files.time.order import in_order

_FOREIGN = {
    b"\xd0\xcf\x11\xe0": "an old or encrypted spreadsheet",
    b"ARROW1": "a Feather file",
    b"CDF\x05": "a CDF-5 file",
    b"TDSm": "a TDMS file",
    b"BZh9": "a bzip2 archive",
    b"\xfd7zXZ": "an xz archive",
}


@contextmanager
def open_series(path: Path, request: Request) -> Iterator[Series]:
    """The chosen columns, oldest row first, a chunk of rows at a time."""

    def located(chunks: Iterator[Chunk]) -> Iterator[Chunk]:
        with within(f"{path}: "):
            yield from chunks

    with ExitStack() as stack:
        with within(f"{path}: "):
            series = _series(path, request, stack)
        yield series._replace(chunks=located(series.chunks))


def open_arrays(
    path: Path, wanted: Sequence[str], request: Request, stack: ExitStack
) -> dict[str, Array]:
    """All that a file holds, by name. In a table, a `wanted` array is its column, or the columns
    `y[0]`, `y[1]` and so on. Series that have a time, or options, are read as a table too.
    """
    contents = _open(path, request._replace(time=()), stack)
    if not isinstance(contents, dict):
        header = contents.header
        chosen = {name: [header[k] for k in group(name, header)] for name in wanted}
        others = (name for name in header if not any(name in its for its in chosen.values()))
        found = {name: arrays.other("a column") for name in others if name}
        return found | as_arrays(path, chosen, request, stack)
    found = arrays.with_fields(contents)
    given = {name: found[name] for name in wanted if name in found}
    if request.time == ("none",) and not request.missing:
        return found
    if any(len(array.shape) > 2 for array in given.values()) and not request.missing:
        arrays.require_time_second(given, found, request.time)
    elif request.missing or request.time or arrays.needs_ordering(given, found):
        tabled = as_arrays(path, {name: [name] for name in given}, request, stack)
        found |= {name: array._replace(dtype=given[name].dtype) for name, array in tabled.items()}
    return found


def as_arrays(
    path: Path, chosen: Mapping[str, Sequence[str]], request: Request, stack: ExitStack
) -> dict[str, Array]:
    """For each name, an array (step, column) of the columns that are chosen for it."""
    if not (chosen := {name: columns for name, columns in chosen.items() if columns}):
        return {}
    with ExitStack() as reading:
        names = [name for columns in chosen.values() for name in columns]
        series = _series(path, request._replace(names=names), reading)
        groups = iter(series.names)
        taken = [[name for _ in columns for name in next(groups)] for columns in chosen.values()]
        widths = [len(distinct(names)) for names in taken]
        copies = [binary.Copy(stack) for _ in chosen]
        for chunk in series.chunks:
            real = np.cumsum(chunk.absent + 1) - 1
            (rows := np.full((real[-1] + 1, sum(widths)), np.nan))[real] = chunk.values
            for copy, part in zip(copies, np.hsplit(rows, np.cumsum(widths)), strict=False):
                copy.add(part)
    return {k: copy.array(-1, n) for k, copy, n in zip(chosen, copies, widths, strict=True)}


def _series(path: Path, request: Request, stack: ExitStack) -> Series:
    if timeless := list(request.time) == ["none"]:
        request = request._replace(time=())
    found = _open(path, request, stack)
    if isinstance(found, dict):
        kinds = (one.dtype[name] for one in found.values() for name in one.dtype.names or ())
        found = arrays.with_fields(found) if any(kind.shape for kind in kinds) else found
        found = arrays.table(found, request)
    return in_order(found, timeless, stack)


def _open(path: Path, request: Request, stack: ExitStack) -> Table | dict[str, Array]:
    """The kind of file is told from its first bytes, wherever it has such."""
    try:
        file: BufferedReader = stack.enter_context(path.open("rb"))
    except OSError as error:
        raise InputError(f"It cannot be read: {error.strerror}.") from None
    start, suffix = file.peek(32), path.suffix.lower()
    if suffix in (".pt", ".pth"):
        raise InputError(
            "This is PyTorch's, and loading such a file can run code. Save its tensors with "
            "numpy.savez, each as tensor.numpy()."
        )
    for mark, kind in _FOREIGN.items():
        if start.startswith(mark):
            raise InputError(f"This is {kind}. Save it as CSV, .xlsx, Parquet, .npy or HDF5.")
    is_zip = start.startswith(b"PK\x03\x04")
    if is_zip and not binary.is_npz(start):
        return workbook.read(file, request, stack)
    if request.sheet is not None:
        raise InputError("--sheet is for .xlsx workbooks, and this is not one. Leave it out.")
    if start.startswith(b"PAR1") and not start[4:5].decode("latin-1").isprintable():
        return parquet.read(file, request)
    if is_zip or start.startswith(b"\x93NUMPY"):
        return binary.read_npz(file, stack) if is_zip else binary.read_npy(file)
    if start.startswith((b"CDF\x01", b"CDF\x02")):
        return netcdf.read_classic(path, stack)
    if h5py.is_hdf5(path.resolve()) or start.startswith(b"\x89HDF\r\n\x1a\n"):
        return hdf5.read(path, start, stack)
    if start.startswith(b"MATLAB 5.0 MAT-file") or (suffix == ".mat" and b"\0" in start[:4]):
        return binary.read_mat(file)
    return text.read(file, request)
