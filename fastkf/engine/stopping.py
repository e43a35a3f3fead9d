"""Hold Ctrl-C, SIGTERM and SIGHUP back until the work in hand has been saved."""

import signal
import threading
import traceback
from collections.abc import Iterator
from contextlib import contextmanager
from types import FrameType
from typing import Any

SIGNALS = [number for number in signal.Signals if number.name in ("SIGINT", "SIGTERM", "SIGHUP")]


def _swallows_exceptions(frame: FrameType | None) -> bool:
    """As LLVM's calls back into Python do, and finalisers."""
    codes = (caller.f_code for caller, _ in traceback.walk_stack(frame))
    return any(code.co_name.startswith(("_raw_object_cache", "__del__")) for code in codes)


class Stop:
    """While entered, a signal only sets `asked` and `halt`. It is delivered on the way out."""

    def __init__(self) -> None:
        self.asked, self.halt = 0, threading.Event()
        self._at_once = False
        self._again: threading.Timer | None = None
        self._previous: dict[int, Any] = {}

    def __enter__(self) -> "Stop":
        if threading.current_thread() is threading.main_thread():
            for number in SIGNALS:
                if signal.getsignal(number) not in (signal.SIG_IGN, None):
                    self._previous[number] = signal.signal(number, self._handle)
        return self

    def __exit__(self, kind: type[BaseException] | None, *_: object) -> None:
        if self._again:
            self._again.cancel()
            self._again.join()
        for number, handler in self._previous.items():
            signal.signal(number, handler)
        if self.asked and kind in (None, KeyboardInterrupt):
            signal.raise_signal(self.asked)
            raise KeyboardInterrupt

    def _handle(self, number: int, frame: FrameType | None) -> None:
        first, self.asked = not self.asked, number
        if first:  # a second signal may come while the first has the event's lock
            self.halt.set()
        if self._at_once and _swallows_exceptions(frame):
            self._again = threading.Timer(0.01, signal.raise_signal, [number])
            self._again.start()
        elif self._at_once:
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
