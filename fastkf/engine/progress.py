"""Show how far a run has got: as a bar on a terminal or in a notebook, or as lines in a log."""

import sys
import time
from contextlib import AbstractContextManager, suppress
from typing import Any

from fastkf.common.errors import log
from fastkf.common.wording import amount, duration, percent

_LOG_SECONDS = 5.0  # before the first line of progress in a log; it grows to five minutes


class Meter(AbstractContextManager[Any]):
    """Call it with the trial-steps done and in all. This one shows nothing."""

    def __init__(self) -> None:
        self.steps = 0.0  # taken by this process
        self._before: float | None = None
        self._since: tuple[float, float] | None = None  # time and steps, once compiling is over
        self._interval, self._shown = 0.0, time.monotonic()

    def __exit__(self, *_: object) -> None:
        pass

    def __call__(self, done: float, total: float) -> None:
        now, text = time.monotonic(), ""
        if self._before is None:
            self._before = done
            if 0 < done < total:
                log.info("Carrying on from %s.", percent(done, total))
        self.steps = done - self._before
        if self._since is None:
            self._since = (now, done) if self.steps else None
        elif self._since[1] < done < total and now > self._since[0]:
            rate = (done - self._since[1]) / (now - self._since[0])
            text = f", {amount(rate, ' steps/s')}, {duration((total - done) / rate)} left"
        if total and (done == total or now - self._shown >= self._interval):
            with suppress(OSError):  # a closed terminal or a full log must not end a run
                self._show(done / total, f"{percent(done, total)} done{text}")
            self._shown = now

    def _show(self, fraction: float, text: str) -> None:
        pass


class _Lines(Meter):
    def __init__(self, ending: bool) -> None:
        super().__init__()
        self._interval, self._ending = _LOG_SECONDS, ending

    def _show(self, fraction: float, text: str) -> None:
        if 0 < fraction < 1 or self._ending:
            print(text, file=sys.stderr, flush=True)
        self._interval = min(1.5 * self._interval, 300)


class _Terminal(Meter):
    _bar: Any = None

    def __exit__(self, *_: object) -> None:
        if self._bar:
            with suppress(OSError):
                self._bar.stop()

    def _show(self, fraction: float, text: str) -> None:
        if self._bar is None:
            from rich import console, progress

            columns = progress.BarColumn(), "{task.description}"
            self._bar = progress.Progress(
                *columns, console=console.Console(stderr=True), auto_refresh=False, transient=True
            )
            self._bar.add_task(text, total=1)
            self._bar.start()
        self._bar.update(0, completed=fraction, description=text, refresh=True)
        self._interval = 0.1


class _Notebook(Meter):
    """Plain HTML, which needs no widgets and stays in the saved notebook."""

    _output: Any = None

    def _show(self, fraction: float, text: str) -> None:
        from IPython.display import display

        bar = f'<progress value="{fraction:.3f}" style="width: 20em"></progress> {text}'
        forms = {"text/html": bar, "text/plain": text}
        if self._output is None:
            self._output = display(forms, raw=True, display_id=True)
        else:
            self._output.update(forms, raw=True)
        self._interval = 0.2


def meter(wanted: bool | None, log: bool = False) -> Meter:
    """None asks for a bar where someone is watching. Elsewhere True asks for lines, as does
    `log`, though only in a long run."""
    if wanted or wanted is None:
        shell = "IPython" in sys.modules and sys.modules["IPython"].get_ipython()
        if hasattr(shell, "kernel"):
            return _Notebook()
        if sys.stderr and sys.stderr.isatty():
            return _Terminal()
    return _Lines(ending=bool(wanted)) if wanted or log else Meter()
