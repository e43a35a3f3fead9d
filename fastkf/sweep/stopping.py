"""Hold Ctrl-C and SIGTERM back until the work in hand has been saved."""

import signal
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any


class Stop:
    """While entered, a signal only sets `asked`. It is delivered on the way out."""

    def __init__(self) -> None:
        self.asked = 0
        self._at_once = False
        self._previous: dict[int, Any] = {}

    def __enter__(self) -> "Stop":
        if threading.current_thread() is threading.main_thread():
            for number in (signal.SIGINT, signal.SIGTERM):
                if signal.getsignal(number) not in (signal.SIG_IGN, None):
                    self._previous[number] = signal.signal(number, self._handle)
        return self

    def __exit__(self, kind: type[BaseException] | None, *_: object) -> None:
        for number, handler in self._previous.items():
            signal.signal(number, handler)
        if self.asked and kind in (None, KeyboardInterrupt):
            signal.raise_signal(self.asked)
            raise KeyboardInterrupt

    def _handle(self, number: int, _: object) -> None:
        self.asked = number
        if self._at_once:
            self._at_once = False
            raise KeyboardInterrupt

    @contextmanager
    def at_once(self) -> Iterator[None]:
        """For slow steps that can be dropped halfway, such as compiling."""
        self._at_once = True
        try:
            if self.asked:
                raise KeyboardInterrupt
            yield
        except Exception:
            if self.asked:  # a library may turn the interruption into an error of its own
                raise KeyboardInterrupt from None
            raise
        finally:
            self._at_once = False
