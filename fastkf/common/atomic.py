"""Write a file so that it appears whole or not at all."""

import errno
import io
import os
import secrets
import shutil
import stat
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
def replacing(
    path: Path, temporary: Path | None = None, like: Path | None = None
) -> Iterator[Path]:
    """Yields a path to write to, which takes the place of `path` if all goes well. It is never
    more open than the file that it replaces, or than the one that it is to be `like`.
    """
    temporary = temporary or private(path.parent, ".fastkf")
    try:
        temporary.touch()
        for model in filter(None, (path, like)):
            restrict(temporary, model)
        yield temporary
        _sync(temporary, os.O_RDWR)
        with suppress(OSError):
            shutil.copymode(path, temporary)
        if like:
            restrict(temporary, like)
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


def restrict(path: Path, model: Path) -> None:
    """Take from a file or a folder the rights that others lack to `model`, if there is one."""
    with suppress(OSError):
        ours, theirs = path.stat(), model.stat()
        allowed = theirs.st_mode | (theirs.st_mode & 0o044) >> 2 | 0o7700
        if ours.st_gid != theirs.st_gid:
            try:
                os.chown(path, -1, theirs.st_gid)
            except OSError:  # its group then has what everyone has
                allowed &= 0o7707 | (allowed & 0o007) << 3
        path.chmod(stat.S_IMODE(ours.st_mode) & allowed)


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
def new_hdf5(
    path: Path, temporary: Path | None = None, like: Path | None = None
) -> Iterator[tuple[Any, Callable[[], None]]]:
    """Yields an HDF5 file, and a function to call now and then that raises if the disk is full."""
    import h5py

    with replacing(path, temporary, like) as partial, _QuietFile(partial, "w+") as raw:
        try:
            with h5py.File(raw, "w", rdcc_nbytes=0) as file:
                yield file, raw.check
        finally:
            raw.check()
