"""Read chosen columns of users' files, a chunk of rows at a time."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path

from fastkf.common.errors import InputError, within
from fastkf.tables.columns import Request, Series

_FOREIGN = {
    b"PK\x03\x04": "a spreadsheet or a zip archive",
    b"\xd0\xcf\x11\xe0": "a spreadsheet",
    b"PAR1": "a Parquet file",
    b"MATLAB": "a MATLAB file",
}


@contextmanager
def open_series(
    path: Path,
    names: Sequence[str],
    time: Sequence[str] = (),
    missing: Sequence[str] = (),
    decimal: str | None = None,
) -> Iterator[Series]:
    """The kind of file is told from its first bytes, not from its name."""
    from fastkf.tables import arrays, text

    request = Request(names, time, missing, decimal)
    try:
        file = path.open("rb")
    except OSError as error:
        raise InputError(f"{path} cannot be read: {error.strerror}.") from None
    with file, within(f"{path}: "):
        start = file.peek(8)
        for mark, kind in _FOREIGN.items():
            if start.startswith(mark):
                raise InputError(f"This is {kind}. Save it as CSV, .npy or HDF5.")
        if start.startswith(b"\x89HDF"):
            yield arrays.read_hdf5(file, request)
        elif start.startswith(b"\x93NUMPY"):
            yield arrays.read_npy(path, request)
        else:
            yield text.read(file, request)
