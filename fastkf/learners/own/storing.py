"""Write down a plain learner's attributes, keeping which arrays are views of which.

What is written names no module, class or function: those are numbers in a list that the reader
brings. So a part on disk can make only data and the user's own objects.
"""

import io
import pickle
from collections import OrderedDict, defaultdict, deque
from types import BuiltinFunctionType, FunctionType, ModuleType, SimpleNamespace
from typing import Any

import cloudpickle
import numpy as np

DATA: list[type] = [deque, OrderedDict, defaultdict, SimpleNamespace, complex, range, slice]
DATA += [list, dict, float, int]  # stored states know these by their places


class _Writer(cloudpickle.Pickler):
    def __init__(self, file: io.BytesIO, known: list[Any], grow: bool) -> None:
        super().__init__(file, protocol=4)
        self._known, self._grow = known, grow
        self._arrays: dict[int, tuple[int, Any]] = {}

    def persistent_id(self, item: Any) -> Any:
        if isinstance(item, np.generic) and item.dtype.kind in "biufc":
            return "number", item.dtype.str, item.tobytes()
        if type(item) is np.ndarray and item.dtype.kind in "biufc" and item.size:
            base = item.base if type(item.base) is np.ndarray else item
            if not (base.flags.c_contiguous or base.flags.f_contiguous):
                base = item = item.copy()
            raw = b"" if id(base) in self._arrays else base.tobytes("A")
            seen = self._arrays
            numbers = [seen.setdefault(id(a), (len(seen), a))[0] for a in (base, item)]
            offset = item.ctypes.data - base.ctypes.data
            return "array", item.dtype.str, raw, *numbers, item.shape, offset, item.strides
        if type(item) is np.ndarray and item.dtype.kind in "biufc":
            return "empty", item.dtype.str, item.shape
        if isinstance(item, np.ufunc) and vars(np).get(name := item.__name__) is item:
            return "ufunc", name
        if not isinstance(item, type | FunctionType | BuiltinFunctionType | ModuleType):
            return None
        for number, thing in enumerate(self._known):
            if thing is item:
                return "known", number
        if not self._grow:
            raise pickle.PicklingError(item)
        if isinstance(item, FunctionType) and item.__closure__:
            return None  # it may hold the learner, so it is copied with it
        self._known.append(item)
        return "known", len(self._known) - 1


class _Reader(pickle.Unpickler):
    def __init__(self, written: bytes, known: list[Any]) -> None:
        super().__init__(io.BytesIO(written))
        self._known = known
        self._memory: dict[int, np.ndarray] = {}
        self._arrays: dict[int, np.ndarray] = {}

    def find_class(self, module: str, name: str) -> Any:
        raise pickle.UnpicklingError(f"it names {module}.{name}")

    def persistent_load(self, entry: Any) -> Any:
        kind, what, *rest = entry
        if kind == "known":
            return self._known[what]
        if kind == "ufunc" and isinstance(found := vars(np).get(what), np.ufunc):
            return found
        if (dtype := np.dtype(what)).kind not in "biufc":
            raise pickle.UnpicklingError(f"it holds {dtype}")
        if kind == "number":
            return np.frombuffer(rest[0], dtype)[0]
        if kind != "array":
            return np.empty(rest[0], dtype)
        raw, base, number, shape, offset, strides = rest
        if raw:
            stored = np.uint8 if len(raw) % dtype.itemsize else dtype
            self._memory[base] = np.frombuffer(raw, stored).copy()
        view: np.ndarray = np.ndarray(shape, dtype, self._memory[base], offset, strides)
        return self._arrays.setdefault(number, view)


def written(item: Any, known: list[Any], grow: bool = False) -> bytes:
    """With `grow`, whatever code it holds is added to `known`. Otherwise that raises."""
    file = io.BytesIO()
    _Writer(file, known, grow).dump(item)
    return file.getvalue()


def read(text: bytes, known: list[Any]) -> Any:
    return _Reader(text, known).load()
