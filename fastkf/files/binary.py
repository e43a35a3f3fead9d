"""NumPy's .npy and .npz, which are never read whole, and MATLAB's formats before 7.3."""

import functools
import math
import os
import shutil
import struct
import tempfile
import zipfile
import zlib
from collections.abc import Callable
from contextlib import ExitStack
from typing import IO, Any

import numpy as np

from fastkf.common.errors import InputError, first_few
from fastkf.files.arrays import Array, other

NUMERIC = ("double", "single", "int", "uint", "logical", "canonical")
"""MATLAB's classes of numbers."""
_DAMAGE = (OSError, ValueError, EOFError, zipfile.BadZipFile, zlib.error)


class Copy:
    """Numbers that are kept in a temporary file, in the order in which they come."""

    def __init__(self, stack: ExitStack) -> None:
        self._file = stack.enter_context(tempfile.TemporaryFile())  # noqa: SIM115

    def add(self, values: np.ndarray) -> None:
        try:
            np.asarray(values, float).tofile(self._file)
        except OSError as error:
            raise InputError(f"There is no room for a copy ({error}). Set TMPDIR.") from None

    def array(self, *shape: int) -> Array:
        """The first size may be −1."""
        shape = self._file.tell() // (8 * math.prod(shape[1:])), *shape[1:]
        return _mapped(lambda: (self._file, 0), shape, False, np.dtype(float))


def _mapped(place: Callable[[], tuple[Any, int]], shape: Any, fortran: bool, dtype: Any) -> Array:
    """It is mapped afresh for each read, so that no page stays in memory."""

    def read(index: tuple[Any, ...]) -> np.ndarray:
        order: Any = "F" if fortran else "C"
        try:
            file, offset = place()
            return np.array(np.memmap(file, dtype, "r", offset, shape, order)[index])
        except _DAMAGE as error:
            raise InputError(f"This file is damaged or cut short ({error}).") from None

    return Array(shape, dtype, read, "ragged, or of Python objects" * dtype.hasobject)


def _header(file: IO[bytes]) -> tuple[Any, ...]:
    first = np.lib.format.read_magic(file) == (1, 0)
    return getattr(np.lib.format, f"read_array_header_{1 if first else 2}_0")(file)


def read_npy(file: IO[bytes]) -> dict[str, Array]:
    """Its one array has no name."""
    try:
        header, offset = _header(file), file.tell()
        if header[2].hasobject:
            raise ValueError
        np.memmap(file, header[2], "r", offset, header[0])
    except _DAMAGE:
        raise InputError("This .npy file is cut short, or holds Python objects.") from None
    return {"": _mapped(lambda: (file, offset), *header)}


def is_npz(start: bytes) -> bool:
    """Of a zip archive, by the name of its first member."""
    return start[30 : 30 + int.from_bytes(start[26:28], "little")].endswith(b".npy")


def read_npz(file: IO[bytes], stack: ExitStack) -> dict[str, Array]:
    def place(member: zipfile.ZipInfo, skipped: int) -> tuple[Any, int]:
        """A compressed array is unpacked into a temporary file."""
        with archive.open(member) as reader:
            if member.compress_type != zipfile.ZIP_STORED:
                copy = stack.enter_context(tempfile.TemporaryFile())  # noqa: SIM115
                shutil.copyfileobj(reader, copy, 2**20)
                copy.flush()
                return copy, skipped
            while reader.read(2**22):  # which checks its CRC
                pass
        file.seek(member.header_offset + 26)
        return file, file.seek(sum(struct.unpack("<2H", file.read(4))) + skipped, os.SEEK_CUR)

    found = {}
    try:
        archive = stack.enter_context(zipfile.ZipFile(file))
        for member in (one for one in archive.infolist() if one.filename.endswith(".npy")):
            with archive.open(member) as reader:
                header, skipped = _header(reader), reader.tell()
            once = functools.cache(functools.partial(place, member, skipped))
            found[member.filename.removesuffix(".npy")] = _mapped(once, *header)
    except _DAMAGE as error:
        raise InputError(f"This .npz file is damaged or cut short ({error}).") from None
    return found


def read_mat(file: IO[bytes]) -> dict[str, Array]:
    """A variable can only be loaded whole."""
    from scipy.io import loadmat, whosmat

    def scipys(function: Any, **options: Any) -> Any:
        try:
            return function(file, **options)
        except Exception as error:  # SciPy raises many kinds
            raise InputError(f"This MATLAB file is damaged ({error}).") from None

    @functools.cache
    def whole(name: str) -> np.ndarray:
        value = scipys(loadmat, variable_names=[name])[name]
        return value.toarray() if hasattr(value, "toarray") else value

    def read(name: str, index: tuple[Any, ...]) -> np.ndarray:
        if whole(name).dtype.kind == "c":
            raise InputError(f"'{name}' is complex. Save its real and imaginary parts apart.")
        return whole(name)[index]

    found = {}
    for name, shape, kind in (one for one in scipys(whosmat) if one[0][0] != "_"):
        if kind.startswith((*NUMERIC, "sparse")):
            dtype = np.dtype(np.float32 if kind == "single" else float)
            found[name] = Array(
                shape, dtype, functools.partial(read, name), axis=matlab_axis(shape)
            )
        else:
            fields = whole(name).dtype.names if kind == "struct" else None
            found[name] = other(f"a {kind}" + (f" of {first_few(fields, 20)}" if fields else ""))
    return found


def matlab_axis(shape: tuple[int, ...]) -> int:
    """Its row vectors are series too."""
    return int(np.argmax(np.array([*shape, 1]) != 1))
