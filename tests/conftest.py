import gc
import logging
import signal
import sys

import pytest
from matplotlib.figure import Figure

from fastkf.cli import main
from fastkf.engine.stopping import SIGNALS
from helpers import files


def pytest_collection_finish():
    gc.freeze()  # or every full collection goes through all that has been imported


@pytest.fixture(autouse=True)
def _blank_figures(request, monkeypatch):
    """A figure is built, but only a test that is marked `renders` pays for painting it."""
    if not request.node.get_closest_marker("renders"):
        save = Figure.savefig
        monkeypatch.setattr(Figure, "savefig", lambda _, *a, **k: save(Figure((1, 1)), *a, **k))


@pytest.fixture(autouse=True)
def _own_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture
def cli(monkeypatch, capsys):
    """Runs a command in this process, checks its status, and returns all that it printed."""
    log = logging.getLogger("fastkf")
    for name in ("handlers", "propagate", "level"):
        monkeypatch.setattr(log, name, getattr(log, name))
    handlers = {number: signal.getsignal(number) for number in SIGNALS}
    for number in (number for number in SIGNALS if handlers[number] == signal.SIG_IGN):
        signal.signal(number, signal.default_int_handler)  # the tests may be under `nohup` or `&`

    def run(*arguments, status=0):
        monkeypatch.setattr(sys, "argv", ["fastkf", *map(str, arguments)])
        with pytest.raises(SystemExit) as ending:
            main()
        printed = "".join(capsys.readouterr())
        assert ending.value.code == status, printed
        return printed

    yield run
    for number, handler in handlers.items():
        signal.signal(number, handler)


@pytest.fixture
def refused(cli):
    """Bad input gives status 2, one message and no changed file. Returns the message."""

    def run(*arguments):
        before = files()
        lines = [line for line in cli(*arguments, status=2).splitlines() if "Compiling" not in line]
        assert files() == before
        assert len(lines) == 1, lines
        return lines[0]

    return run
