import logging
import signal
import sys

import pytest

from fastkf.cli import main
from fastkf.engine.stopping import SIGNALS
from helpers import files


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
