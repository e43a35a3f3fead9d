"""Keep BLAS to one thread, as the bits of a large product depend on how it is divided."""

import functools
import os
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

_lock = threading.RLock()
_found: list[list[int]] = []  # the threads that each holder found: the first has the user's

if hasattr(os, "register_at_fork"):  # a child must not inherit the lock held
    os.register_at_fork(
        before=_lock.acquire, after_in_parent=_lock.release, after_in_child=_lock.release
    )


@functools.cache
def _libraries() -> Any:
    import scipy.linalg  # noqa: F401 (it has a BLAS of its own, which is found only once loaded)
    import threadpoolctl

    return threadpoolctl.ThreadpoolController().select(user_api="blas").lib_controllers


def blas_kernels() -> list[str]:
    """The kinds of processor for which the libraries have chosen their kernels."""
    return sorted({getattr(found, "architecture", None) or found.prefix for found in _libraries()})


def _set(library: Any, threads: int) -> None:
    """Recent threadpoolctl ignores every thread but the first that asks, until it is released."""
    release = getattr(library, "clear_controlling_thread", lambda force: None)
    release(force=True)
    library.set_num_threads(threads)
    release(force=True)


@contextmanager
def one_blas_thread() -> Iterator[None]:
    """Also a decorator. It nests, and many threads may enter it: the last to leave restores."""
    libraries = _libraries()
    with _lock:
        _found.append([library.num_threads for library in libraries])
        for library in libraries:
            _set(library, 1)
    try:
        yield
    finally:
        with _lock:
            found = _found.pop()
            if not _found:
                for library, threads in zip(libraries, found, strict=True):
                    _set(library, threads)
