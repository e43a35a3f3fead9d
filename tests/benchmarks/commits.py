"""Time another commit of fastkf, in a process of its own that waits while this one works."""

import io
import os
import subprocess
import sys
import tarfile
from contextlib import contextmanager
from pathlib import Path

ROOT = Path(__file__).parents[2]


def git(*arguments):
    return subprocess.run(["git", *arguments], cwd=ROOT, capture_output=True).stdout


def checkout(*which):
    """The folder of the commit that `git log` lists first. None outside a git checkout."""
    if not (commit := git("log", "-1", "--format=%H", *which).decode().strip()):
        return None
    folder = ROOT / ".benchmarks" / commit
    if not (folder / "pyproject.toml").exists():
        with tarfile.open(fileobj=io.BytesIO(git("archive", commit))) as archive:
            archive.extractall(folder, filter="data")
    return folder


@contextmanager
def timer(folder, script):
    """The script is given names on its input, and answers each with seconds."""
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    environment = os.environ | {"PYTHONPATH": str(folder)}
    with subprocess.Popen([sys.executable, script], env=environment, **pipes) as other:

        def seconds(name):
            print(name, file=other.stdin, flush=True)
            return float(other.stdout.readline())

        yield seconds
