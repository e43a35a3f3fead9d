"""Load pickled classes as new ones.

cloudpickle would find a class that came from this process, and overwrite its methods.
"""

import io
import pickle
import uuid
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

from fastkf.common import bytecode

_TRACKED = ("_make_skeleton_class", "_make_skeleton_enum")  # their last but one argument is its id
_load: ContextVar[uuid.UUID] = ContextVar("load")


class _Reader(pickle.Unpickler):
    def find_class(self, module: str, name: str) -> Any:
        found = super().find_class(module, name)
        if module.startswith("cloudpickle") and name == "_builtin_type":
            return lambda kind: bytecode.checked if kind == "CodeType" else found(kind)
        if not (module.startswith("cloudpickle") and name in _TRACKED):
            return found
        return lambda *given: found(*given[:-2], _renamed(given[-2]), given[-1])


def _renamed(name: str) -> str:
    return uuid.uuid5(_load.get(), name).hex


@contextmanager
def together() -> Iterator[None]:
    """The pickles that are loaded within it share their classes."""
    token = _load.set(_load.get(uuid.uuid4()))
    try:
        yield
    finally:
        _load.reset(token)


def loads(pickled: bytes) -> Any:
    with together():
        return _Reader(io.BytesIO(pickled)).load()
