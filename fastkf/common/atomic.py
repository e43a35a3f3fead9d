"""Write a file so that it appears whole or not at all."""

import errno
import io
import os
import secrets
import shutil
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from fastkf.common.errors import InputError, RunError

GONE = (errno.ENOENT, errno.ESTALE)
"""What using a file gives after another process, here or on another machine, has removed it."""


class Vanished(RunError):
    """Another process removed or replaced a file that was in use."""

    def __init__(self, path: Path) -> None:
        super().__init__(f"{path} was moved or removed while in use. Give the same command again.")


def private(folder: Path, kind: str) -> Path:
    """A temporary name that no other process has. Process numbers repeat across machines."""
    return folder / f"{kind}-{secrets.token_hex(8)}.tmp"


def destination(path: str | os.PathLike[str]) -> Path:
    """Where to write, through any link and with its folder made."""
    try:
        target = Path(os.path.realpath(Path(path).expanduser()))
        if target.exists() and not target.is_file():
            raise InputError(f"{path} is a folder or a device. Give the name of a file.")
        target.parent.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise unwritable(Path(path), error) from None
    return target


def unwritable(path: Path, error: OSError) -> InputError:
    return InputError(f"{path} cannot be written: {error.strerror}. Choose another place with -o.")


@contextmanager
def replacing(path: Path, temporary: Path | None = None) -> Iterator[Path]:
    """Yields a path to write to, which takes the place of `path` if all goes well."""
    temporary = temporary or private(path.parent, ".fastkf")
    try:
        yield temporary
        _sync(temporary, os.O_RDWR)
        with suppress(OSError):
            shutil.copymode(path, temporary)
        temporary.replace(path)
        with suppress(OSError):  # some file systems cannot sync a folder
            _sync(path.parent, os.O_RDONLY)
    except PermissionError as error:
        raise unwritable(path, error) from None
    except OSError as error:
        if error.errno in GONE:
            raise Vanished(path) from None
        raise RunError(
            f"{path} could not be written: {error.strerror or error}. Earlier work is safe. "
            "Make room, and give the same command again."
        ) from None
    finally:
        with suppress(OSError):
            temporary.unlink()


def _sync(path: Path, flags: int) -> None:
    descriptor = os.open(path, flags)
    try:
        os.fsync(descriptor)
    finally:
        os.close(descriptor)


class _QuietFile(io.FileIO):
    """Keeps the first failure to itself: HDF5 can crash while it closes a file that has failed."""

    failure: OSError | None = None

    def write(self, data: Any) -> int:
        rest = memoryview(data).cast("B")
        size = len(rest)
        try:
            while rest and not self.failure:
                rest = rest[super().write(rest) :]
        except OSError as error:
            self.failure = error
        return size

    def truncate(self, size: int | None = None) -> int:
        try:
            super().truncate(size)
        except OSError as error:
            self.failure = self.failure or error
        return size or 0

    def check(self) -> None:
        if self.failure:
            raise self.failure


@contextmanager
def new_hdf5(path: Path, temporary: Path | None = None) -> Iterator[tuple[Any, Callable[[], None]]]:
    """Yields an HDF5 file, and a function to call now and then that raises if the disk is full."""
    import h5py

    with replacing(path, temporary) as partial, _QuietFile(partial, "w+") as raw:
        try:
            with h5py.File(raw, "w", rdcc_nbytes=0) as file:
                yield file, raw.check
        finally:
            raw.check()
