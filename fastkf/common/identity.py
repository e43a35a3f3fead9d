"""What identifies this copy of fastkf to caches, result files and other machines."""

import functools
import hashlib
import importlib
from pathlib import Path

VERSION = "1.1.0"

NUMERICS = 1
"""Raise this with any change that gives a trial other bits: old work is then never extended."""

_PACKAGES = ("lanes", "learners", "model", "online", "simulation")


@functools.cache
def source_digest() -> str:
    """A hash of all the code that a trial's numbers pass through."""
    digest = hashlib.sha256()
    for files in ("common/seeds.py", *(f"{package}/**/*.py" for package in _PACKAGES)):
        for path in sorted(Path(__file__).parents[1].glob(files)):
            digest.update(path.read_bytes().replace(b"\r\n", b"\n"))
    return digest.hexdigest()[:16]


def versions() -> dict[str, str]:
    """Of fastkf and the libraries that its numbers pass through."""
    names = ("numpy", "scipy", "numba", "llvmlite", "h5py")
    return {"fastkf": VERSION} | {name: importlib.import_module(name).__version__ for name in names}


def build() -> str:
    """Equal for two installations that run the same arithmetic."""
    found = versions()
    return f"{source_digest()}+numpy{found['numpy']}+scipy{found['scipy']}"
