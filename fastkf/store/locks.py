"""File locks, which the system releases when their holder dies."""

import errno
import fcntl
import logging
import os
import time
from contextlib import suppress
from pathlib import Path

_log = logging.getLogger("fastkf")
_UNSUPPORTED = (errno.ENOSYS, errno.ENOLCK, errno.EOPNOTSUPP)


class Lock:
    """Held on a file that exists only while it is held, or after its holder was killed."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self._descriptor: int | None = None

    def acquire(self, patience: float = float("inf")) -> bool:
        deadline = time.monotonic() + patience
        while not self._try():
            if time.monotonic() >= deadline:
                return False
            time.sleep(0.02)
        return True

    def _try(self) -> bool:
        descriptor = None
        try:
            self.path.parent.mkdir(exist_ok=True)
            descriptor = os.open(self.path, os.O_RDWR | os.O_CREAT, 0o666)
            try:
                fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
            except OSError as error:
                if error.errno not in _UNSUPPORTED:
                    raise
                _log.warning(
                    "%s has no file locks: nothing stops a second writer.", self.path.parent
                )
            # The last holder may have removed the file since it was opened.
            if os.path.samestat(os.fstat(descriptor), self.path.stat()):
                self._descriptor, descriptor = descriptor, None
        except (BlockingIOError, FileNotFoundError):
            if not self.path.parent.parent.is_dir():
                raise
        finally:
            if descriptor is not None:
                os.close(descriptor)
        return self._descriptor is not None

    def release(self) -> None:
        if self._descriptor is not None:
            with suppress(OSError):
                self.path.unlink()
            os.close(self._descriptor)
            self._descriptor = None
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
            fcntl.flock(file, fcntl.LOCK_SH | fcntl.LOCK_NB)
    except OSError as error:
        return isinstance(error, BlockingIOError)
    return False
