"""Tables on standard output; notices and progress on standard error."""

import sys
import time
import unicodedata
from collections.abc import Iterable, Sequence
from contextlib import suppress
from typing import Any, Self

_LOG_SECONDS = 5.0  # before the first line of progress in a log; the gaps grow to five minutes


def say(message: str) -> None:
    with suppress(OSError):  # a closed terminal or a full log must not end a run
        print(message, file=sys.stderr, flush=True)


def print_table(head: Sequence[str], rows: Iterable[Sequence[str]]) -> None:
    """Never wrapped or cut, so that names can be copied and logs searched."""

    def width(text: str) -> int:
        return sum(1 + (unicodedata.east_asian_width(letter) in "WF") for letter in text)

    lines = [head, *rows]
    widths = [max(map(width, column)) for column in zip(*lines, strict=True)]
    for line in lines:
        gaps = [" " * (most - width(text)) for text, most in zip(line, widths, strict=True)]
        cells = [gap + text for gap, text in zip(gaps, line, strict=True)]
        print("  ".join([line[0] + gaps[0], *cells[1:]]).rstrip())


def duration(seconds: float) -> str:
    for unit, size in (("days", 86400), ("h", 3600), ("min", 60)):
        if seconds >= 2 * size:
            return f"{seconds / size:,.1f} {unit}"
    return f"{seconds:.1f} s"


def amount(value: float, unit: str) -> str:
    for prefix, size in (("T", 1e12), ("G", 1e9), ("M", 1e6), ("k", 1e3)):
        if value >= size:
            return f"{value / size:,.1f} {prefix}{unit}"
    return f"{value:.0f} {unit.strip()}"


class Progress:
    """Call it with the trial-steps done and in all: a bar on a terminal, lines in a log."""

    def __init__(self) -> None:
        self.steps = 0.0  # taken by this process
        self._before: float | None = None
        self._since: tuple[float, float] | None = None  # time and steps, once compiling is over
        self._gap, self._shown = _LOG_SECONDS, time.monotonic()
        self._bar: Any = None

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        if self._bar:
            self._bar.stop()

    def __call__(self, done: float, total: float) -> None:
        now = time.monotonic()
        if self._before is None:
            self._before = done
            if 0 < done < total:
                say(f"Carrying on from {done / total:.1%}.")
        self.steps = done - self._before
        if self._since is None:
            self._since = (now, done) if self.steps else None
        elif done > self._since[1]:
            rate = (done - self._since[1]) / (now - self._since[0])
            text = f"{amount(rate, ' steps/s')}, {duration((total - done) / rate)} left"
            if sys.stderr.isatty():
                self._draw(done / total, text)
            elif now - self._shown > self._gap:
                say(f"{done / total:.1%} done, {text}")
                self._gap, self._shown = min(1.5 * self._gap, 300), now

    def _draw(self, fraction: float, text: str) -> None:
        if self._bar is None:
            from rich import console, progress

            columns = progress.BarColumn(), progress.TaskProgressColumn(), "{task.description}"
            self._bar = progress.Progress(
                *columns, console=console.Console(stderr=True), auto_refresh=False, transient=True
            )
            self._bar.add_task(text, total=1)
            self._bar.start()
        with suppress(OSError):
            self._bar.update(0, completed=fraction, description=text, refresh=True)
