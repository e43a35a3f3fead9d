"""Read chosen columns of users' files, oldest row first, a chunk of rows at a time.

Start at `open_series`, here, and at the types in `columns`. It picks the reader for the format,
which gives a `Table` of raw chunks, and `time` makes that a `Series` in order. Text and workbooks
go through `rows`, `layout`, `header` and `numbers`; files of named arrays go through `arrays`.
"""

from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from io import BufferedReader
from pathlib import Path

import h5py

from fastkf.common.errors import InputError, within
from fastkf.tables import arrays, hdf5, netcdf, parquet, text, workbook
from fastkf.tables.columns import Chunk, Request, Series, Table
from fastkf.tables.time.order import in_order

_FOREIGN = {
    b"\xd0\xcf\x11\xe0": "an old or encrypted spreadsheet",
    b"ARROW1": "a Feather file",
    b"CDF\x05": "a CDF-5 file",
    b"TDSm": "a TDMS file",
    b"BZh9": "a bzip2 archive",
    b"\xfd7zXZ": "an xz archive",
}


@contextmanager
def open_series(
    path: Path,
    names: Sequence[str],
    time: Sequence[str] = (),
    missing: Sequence[str] = (),
    decimal: str | None = None,
    sheet: str | None = None,
) -> Iterator[Series]:
    """`time` names the columns of time. Empty, they are looked for; ["none"] says not to."""
    timeless = list(time) == ["none"]
    request = Request(names, () if timeless else time, missing, decimal, sheet)
    try:
        file = path.open("rb")
    except OSError as error:
        raise InputError(f"{path} cannot be read: {error.strerror}.") from None

    def located(chunks: Iterator[Chunk]) -> Iterator[Chunk]:
        with within(f"{path}: "):
            yield from chunks

    with file, ExitStack() as stack:
        with within(f"{path}: "):
            series = in_order(_read(path, file, request, stack), timeless, stack)
        yield series._replace(chunks=located(series.chunks))


def _read(path: Path, file: BufferedReader, request: Request, stack: ExitStack) -> Table:
    """The kind of file is told from its first bytes, not from its name."""
    start = file.peek(8)
    for mark, kind in _FOREIGN.items():
        if start.startswith(mark):
            raise InputError(f"This is {kind}. Save it as CSV, .xlsx, Parquet, .npy or HDF5.")
    if start.startswith(b"PK\x03\x04"):
        return workbook.read(file, request, stack)
    if request.sheet is not None:
        raise InputError("--sheet is for .xlsx workbooks, and this is not one. Leave it out.")
    if start.startswith(b"PAR1") and not start[4:5].decode("latin-1").isprintable():
        return parquet.read(file, request)
    if start.startswith(b"\x93NUMPY"):
        return arrays.read_npy(path, request)
    if start.startswith((b"CDF\x01", b"CDF\x02")):
        return netcdf.read_classic(path, request, stack)
    if start.startswith(b"\x89HDF\r\n\x1a\n") or h5py.is_hdf5(path.resolve()):  # past a user block
        return hdf5.read(path, request, stack)
    if start.startswith(b"MATLAB 5.0 MAT-file"):
        return arrays.read_mat(file, request)
    return text.read(file, request)
