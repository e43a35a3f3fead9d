"""Tables on standard output; notices on standard error."""

import errno
import os
import sys
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager, redirect_stderr, redirect_stdout, suppress
from typing import Any

from fastkf.common.wording import table_lines

_NO_READER = (errno.EPIPE, errno.EIO, errno.EBADF, errno.EINVAL)  # the last is Windows' EPIPE


class _Sturdy:
    """A stream that falls silent when it fails, so that the command still does its work."""

    def __init__(self, stream: Any) -> None:
        self._stream = stream or open(os.devnull, "w")  # noqa: SIM115 (for the process's life)
        self.failure: OSError | None = None
        if hasattr(self._stream, "reconfigure"):  # a batch job's locale may lack ± and Greek
            self._stream.reconfigure(encoding="utf-8", errors="backslashreplace")

    def __getattr__(self, name: str) -> Any:
        return getattr(self._stream, name)

    def write(self, text: str) -> int:
        self._attempt(self._stream.write, text)
        return len(text)

    def flush(self) -> None:
        self._attempt(self._stream.flush)

    def _attempt(self, action: Any, *arguments: str) -> None:
        try:
            action(*arguments)
        except OSError as error:
            self.failure = self.failure or error

    def finish(self) -> None:
        self.flush()
        if self.failure:  # or Python would try what is left again at exit, and fail
            with suppress(OSError), open(os.devnull, "wb") as nowhere:
                os.dup2(nowhere.fileno(), self._stream.fileno())


@contextmanager
def sturdy_streams() -> Iterator[None]:
    """Output that nobody reads is no error. Output lost to a full disk is one, at the end."""
    out: Any = _Sturdy(sys.stdout)
    errors: Any = _Sturdy(sys.stderr)
    with redirect_stdout(out), redirect_stderr(errors):
        try:
            yield
        finally:
            out.finish()
            if lost := out.failure and out.failure.errno not in _NO_READER:
                say(f"Error: the output could not be printed: {out.failure.strerror}.")
            errors.finish()
            if lost:
                sys.exit(1)


def say(message: str) -> None:
    print(message, file=sys.stderr, flush=True)


def print_table(head: Sequence[str], rows: Iterable[Sequence[str]]) -> None:
    print(*table_lines([head, *rows]), sep="\n")
