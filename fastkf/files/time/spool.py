"""Chunks kept on disk, so that a file is read once and gone through in either direction."""

import pickle
import tempfile
from collections.abc import Iterator
from contextlib import ExitStack, suppress
from typing import Any

from fastkf.common.errors import RunError


class Spool:
    """Its file has no name, so nothing else can write what is unpickled, and none is left."""

    def __init__(self, stack: ExitStack) -> None:
        self._file = tempfile.SpooledTemporaryFile(2**18)  # noqa: SIM115
        self._starts: list[int] = []
        stack.callback(self._close)

    def append(self, item: Any) -> None:
        try:
            self._starts.append(self._file.seek(0, 2))
            self._file.write(pickle.dumps(item))
            self._file.flush()
        except OSError as error:
            raise RunError(
                f"A temporary copy of the data could not be written: {error.strerror}. "
                "Make room, or set TMPDIR to a folder that has some."
            ) from None

    def read(self, backwards: bool = False) -> Iterator[Any]:
        for start in self._starts[:: -1 if backwards else 1]:
            self._file.seek(start)
            yield pickle.load(self._file)

    def _close(self) -> None:
        with suppress(OSError):  # a write that failed is tried again on closing
            self._file.close()
