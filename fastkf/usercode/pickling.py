"""Pickle a user's code by value, and load its classes as new ones.

cloudpickle would find a class that came from this process, and overwrite its methods.
"""

import io
import pickle
import sys
import uuid
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from functools import lru_cache
from types import CodeType
from typing import Any

import cloudpickle

from fastkf.common.errors import InputError
from fastkf.common.libraries import is_users
from fastkf.usercode import bytecode

_TRACKED = ("_make_skeleton_class", "_make_skeleton_enum")  # their last but one argument is its id
_MOVED = {  # the modules that stored pickles name
    "fastkf.common.bytecode": "fastkf.usercode.bytecode",
    "fastkf.learners.own.code": "fastkf.usercode.code",
    "fastkf.learners.scripted": "fastkf.usercode.stepping.sizes",
    "fastkf.learners.scripted.sizes": "fastkf.usercode.stepping.sizes",
}
_load: ContextVar[uuid.UUID] = ContextVar("load")


class _Unpickler(pickle.Unpickler):
    def find_class(self, module: str, name: str) -> Any:
        if (module, name) == ("fastkf.learners.own.code", "cached"):
            return cached
        found = super().find_class(_MOVED.get(module, module), name)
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
        return _Unpickler(io.BytesIO(pickled)).load()


class _Pickler(cloudpickle.Pickler):
    """Code goes with its source. A function behind `lru_cache` would go by its name alone."""

    def __init__(self, file: io.BytesIO, home: str) -> None:
        super().__init__(file)
        self._home, self._generated = home, dict[int, Any]()

    def reducer_override(self, item: Any) -> Any:
        if type(item) is type(lru_cache(len)) and is_users(item.__module__, self._home):
            return cached, (item.__wrapped__, item.cache_parameters())
        if isinstance(item, CodeType):
            return bytecode.reduced(item)
        if isinstance(item, type) and is_users(item.__module__, self._home):
            self._generated |= bytecode.generated_members(item)
        if id(item) in self._generated:
            return self._generated[id(item)]
        return super().reducer_override(item)


def cached(function: Any, parameters: dict[str, Any]) -> Any:
    """This is part of a pickled filter's format."""
    return lru_cache(**parameters)(function)


def dumps(item: Any, modules: set[str], home: str, owner: str) -> bytes:
    """Those of the `modules` that are the user's go with it."""
    new = modules - cloudpickle.list_registry_pickle_by_value()
    by_value = [sys.modules[name] for name in new if name in sys.modules and is_users(name, home)]
    for module in by_value:
        cloudpickle.register_pickle_by_value(module)
    try:
        _Pickler(file := io.BytesIO(), home).dump(item)
        return file.getvalue()
    except InputError:
        raise
    except Exception as error:
        raise InputError(f"{owner} holds something that cannot be pickled: {error}.") from None
    finally:
        for module in by_value:
            cloudpickle.unregister_pickle_by_value(module)
