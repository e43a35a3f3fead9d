"""`array[mask]`, for a mask that depends on the data."""

from typing import Any

import numpy as np
from numpy.lib.mixins import NDArrayOperatorsMixin

from fastkf.lanes.tracer.errors import DependsOnData, Doubtful
from fastkf.lanes.tracer.operations.forbidden import Forbidden
from fastkf.lanes.tracer.recorder import current
from fastkf.lanes.tracer.values import Value, blame, copied, shadow

_REASON = "uses what a mask picks as an array, whose length depends on the data"


def is_mask(index: Any, array: Value) -> bool:
    return isinstance(index, Value) and index.dtype == bool and index.shape == array.shape


def select(array: Value, mask: Value) -> "Selected":
    """The exit is never taken. It has the step traced again, if nothing changes the mask."""
    if sources := blame(mask):
        current.get().number(Doubtful(_REASON, blame=sources))
    return Selected(copied(array), copied(mask), sources)


def _identity(mask: Value) -> Any:
    """Equal for masks that are known to be."""
    return current.get().origin(mask.place.storage), mask.place[1:], mask.shape


class Selected(NDArrayOperatorsMixin, Forbidden):
    """Its length differs from lane to lane, so all the `entries` are kept, and the mask too.

    It can be summed, combined with numbers and with others of that mask, and assigned under it.
    """

    entries: Any
    _mask: Any

    def __init__(self, entries: Any, mask: Any, sources: tuple[int, ...]) -> None:
        vars(self).update(entries=entries, _mask=mask, what=(_REASON, DependsOnData, sources))

    def under(self, mask: Value) -> Any:
        if _identity(mask) != _identity(self._mask):
            self._use()
        return self.entries

    def __array_ufunc__(self, function: Any, method: str, *operands: Any, **options: Any) -> Any:
        def entries(item: Any) -> Any:
            if isinstance(item, Selected):
                return item.under(self._mask)
            return item if isinstance(shadow(item), int | float | np.generic) else self._use()

        (out, *others) = options.pop("out", [None])
        if method != "__call__" or function.signature or function.nout > 1 or options or others:
            self._use()
        if out is not None:
            function(*map(entries, operands), out=entries(out))
            return out
        found = function(*map(entries, operands))
        return Selected(found, self._mask, self.what[2]) if found.dtype == float else self._use()

    def sum(self, *given: Any, **options: Any) -> Any:
        if any(item is not None for item in (*given, *options.values())):
            self._use()
        return np.sum(np.where(self._mask, self.entries, 0.0))

    def mean(self, *given: Any, **options: Any) -> Any:
        return self.sum(*given, **options) / np.sum(self._mask)
