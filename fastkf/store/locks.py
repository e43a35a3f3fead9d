"""File locks, which the system releases when their holder dies.

They refuse a second writer and save needless rebuilds. Nothing depends on them for being right,
so where they are missing or keep failing, taking one just succeeds.
"""

import errno
import functools
import os
import time
from contextlib import suppress
from pathlib import Path

from fastkf.common.atomic import GONE
from fastkf.common.errors import log

_FAULTS = 20  # in a row, after which a lock is done without


def _flock(descriptor: int, shared: bool) -> None:
    try:
        import fcntl
    except ImportError:
        raise OSError(errno.ENOSYS, "No file locks") from None
    fcntl.flock(descriptor, (fcntl.LOCK_SH if shared else fcntl.LOCK_EX) | fcntl.LOCK_NB)


@functools.cache
def _warn(folder: Path) -> None:
    log.warning("%s has no file locks: a sweep that is started twice is computed twice.", folder)


class Lock:
    """Held on a file that exists only while it is held, or after its holder was killed."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self._taken = False
        self._descriptor: int | None = None

    def acquire(self, patience: float = float("inf")) -> bool:
        deadline, faults = time.monotonic() + patience, 0
        while faults < _FAULTS:
            try:
                if self._try():
                    break
                faults = 0
                if time.monotonic() >= deadline:
                    return False
            except OSError as error:  # the last holder has removed the file or its folder
                there = self.path.parent.parent.is_dir() and not self.path.parent.is_file()
                if error.errno not in (*GONE, errno.EEXIST) or not there:
                    raise
                faults += 1
            time.sleep(0.02)
        self._taken = True
        return True

    def _try(self) -> bool:
        self.path.parent.mkdir(exist_ok=True)
        descriptor = os.open(self.path, os.O_RDWR | os.O_CREAT, 0o666)
        try:
            try:
                _flock(descriptor, shared=False)
            except BlockingIOError:
                return False
            except OSError as error:
                if error.errno in GONE:
                    raise
                _warn(self.path.parent.parent)
                return True
            if not os.path.samestat(os.fstat(descriptor), self.path.stat()):
                raise OSError(errno.ESTALE, "Replaced since it was opened")
            self._descriptor = descriptor
            return True
        finally:
            if self._descriptor is None:
                os.close(descriptor)

    def release(self) -> None:
        if self._taken:
            with suppress(OSError):
                self.path.unlink()
            with suppress(OSError):
                if self._descriptor is not None:
                    os.close(self._descriptor)
            self._taken, self._descriptor = False, None
            with suppress(OSError):  # unless something is left in it
                self.path.parent.rmdir()

    def __enter__(self) -> None:
        self.acquire()

    def __exit__(self, *_: object) -> None:
        self.release()


def is_held(path: Path) -> bool:
    """Takes the lock for an instant, so whoever wants it for good needs a little patience."""
    try:
        with path.open("rb") as file:
            _flock(file.fileno(), shared=True)
    except OSError as error:
        return isinstance(error, BlockingIOError)
    return False
