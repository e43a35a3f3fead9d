"""What identifies this copy of fastkf to caches, result files and other machines."""

import functools
import hashlib
import importlib
import platform
import sys
from pathlib import Path

from fastkf.common.blas import blas_kernels

VERSION = "2.0.0"

NUMERICS = 1
"""Raise this only if every case gets other numbers: old work is then never extended."""

_PACKAGES = ("filters", "lanes", "learners", "model", "online", "simulation", "sources", "usercode")


@functools.cache
def code_digest() -> str:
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


@functools.cache
def build() -> str:
    """Equal for two installations that give the same bits, on processors of one kind."""
    import numpy as np

    found = versions()
    features = np.show_config("dicts").get("SIMD Extensions", {}).get("found") or ["base"]
    libraries = [f"{name}{found[name]}" for name in ("numpy", "scipy")]
    python = "python{}.{}".format(*sys.version_info)
    parts = code_digest(), *libraries, python, platform.machine(), features[-1], *blas_kernels()
    return "+".join(parts).replace(" ", "")
