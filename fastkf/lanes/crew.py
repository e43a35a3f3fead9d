"""Compile kernels side by side. Numba holds Python's lock, so each other core gets a process.

Those only fill the cache. Whatever one of them fails to put there is compiled here after all.
"""

import os
import pickle
import subprocess
import sys
import threading
from collections import deque
from collections.abc import Collection, Sequence
from contextlib import suppress
from typing import Any

from fastkf.lanes.cache import Order, compiled

_MOST = 7  # other processes, each of which takes 200 MB


class Crew:
    """Of `cores` processes, with this one. If anything must be compiled, they do `later` too."""

    def __init__(self, cores: int, later: Sequence[Order] = ()) -> None:
        self._cores, self._later = cores, later

    def compile(self, orders: Collection[Order]) -> list[Any]:
        """They are begun in turn, so the longest should come first."""
        found = {}
        if self._cores > 1 and (waiting := deque(filter(_is_missing, orders))):
            waiting.extend(filter(_is_missing, self._later))
            others: list[_Other] = []
            try:
                with suppress(OSError):
                    for _ in range(min(self._cores - 1, len(waiting) - 1, _MOST)):
                        others.append(_Other(waiting))
                while order := _next(waiting):
                    found[id(order)] = compiled(order)
                for other in others:
                    other.wait()
            finally:
                for other in others:
                    other.stop()
        return [found.get(id(order)) or compiled(order) for order in orders]


class _Other:
    """A process that takes from `waiting` whenever it is free, once it has started."""

    def __init__(self, waiting: deque[Order]) -> None:
        command = [sys.executable, "-P", "-m", __name__]
        environment = os.environ | {"PYTHONPATH": os.pathsep.join(map(os.path.abspath, sys.path))}
        pipe, nowhere = subprocess.PIPE, subprocess.DEVNULL
        self._process: Any = subprocess.Popen(
            command, bufsize=0, stdin=pipe, stdout=pipe, stderr=nowhere, env=environment
        )
        self._busy = threading.Lock()
        self._thread = threading.Thread(target=self._feed, args=[waiting], daemon=True)
        self._thread.start()

    def _feed(self, waiting: deque[Order]) -> None:
        answer = self._process.stdout.readline
        if answer():
            with self._busy, suppress(OSError):
                while order := _next(waiting):
                    self._process.stdin.write(pickle.dumps(order))
                    if not answer():
                        break

    def wait(self) -> None:
        """For what it has begun."""
        with self._busy:
            pass

    def stop(self) -> None:
        with self._process:
            self._process.kill()
            self._thread.join()


def _is_missing(order: Order) -> bool:
    return bool((folder := order.folder) and not folder.exists())


def _next(waiting: deque[Order]) -> Order | None:
    with suppress(IndexError):
        return waiting.popleft()
    return None


def _serve() -> None:
    """An empty line asks for an order. It ends with an error once its input is closed."""
    while True:
        print(flush=True)
        compiled(pickle.load(sys.stdin.buffer))


if __name__ == "__main__":
    _serve()
