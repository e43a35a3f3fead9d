"""The `fastkf` command. Start at `main`, here, which turns errors into a line and a status.

Each command, in `run`, `results` or `filter`, checks its options, calls the library and prints
through `output`. It imports what it needs when it runs, so that the others start without Numba.
"""

import atexit
import gc
import logging
import signal
import sys

import typer

from fastkf.cli import results, run
from fastkf.cli.filter import filter_file
from fastkf.cli.output import say, sturdy_streams
from fastkf.common.errors import InputError, RunError, log
from fastkf.common.identity import VERSION
from fastkf.engine.stopping import SIGNALS

app = typer.Typer(
    add_completion=False,
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
    context_settings={"help_option_names": ["-h", "--help"]},
)
app.command()(run.run)
app.command()(run.plan)
app.command()(results.status)
app.command()(results.collect)
app.command()(results.report)
app.command()(results.trace)
app.command("filter")(filter_file)


def _version(asked: bool) -> None:
    if asked:
        print(f"fastkf {VERSION}")
        raise typer.Exit


@app.callback()
def _top(
    version: bool = typer.Option(False, "--version", callback=_version, help="Show the version."),
) -> None:
    """Learn Kalman filters online when the system is unknown, and measure their regret."""


class _Notices(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        say("Warning: " * (record.levelno >= logging.WARNING) + record.getMessage())


def main() -> None:
    # Much of a short command's time would go on collecting among the objects of its imports.
    gc.set_threshold(50_000)
    atexit.register(gc.freeze)
    log.handlers, log.propagate = [_Notices()], False
    log.setLevel(logging.INFO)
    for number in SIGNALS:
        if number.name != "SIGHUP" or signal.getsignal(number) != signal.SIG_IGN:  # as by nohup
            signal.signal(number, signal.default_int_handler)
    with sturdy_streams():
        try:
            app(prog_name="fastkf")  # which turns KeyboardInterrupt into status 130
        except (InputError, RunError, OSError) as error:
            say(f"Error: {error}")
            sys.exit(2 if isinstance(error, InputError) else 1)
