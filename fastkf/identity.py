"""What identifies this copy of fastkf to caches, result files and other machines."""

import functools
import hashlib
from pathlib import Path

VERSION = "1.0.0"

NUMERICS = 1
"""Raise this with any change that gives a trial other bits: old work is then never extended."""


@functools.cache
def source_digest() -> str:
    """A hash of all the code that a trial's numbers pass through."""
    digest = hashlib.sha256()
    for package in ("kernels", "learners", "model", "simulation"):
        for path in sorted((Path(__file__).parent / package).glob("*.py")):
            digest.update(path.read_bytes().replace(b"\r\n", b"\n"))
    return digest.hexdigest()[:16]
