"""A list that steps append to, and whose length they may ask for.

Each row of its queue is one item: the number of its outline, and then its values.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from fastkf.lanes.tracer.attributes import owner_of
from fastkf.lanes.tracer.errors import Learned, Reshapes
from fastkf.lanes.tracer.operations import routines
from fastkf.lanes.tracer.operations.forbidden import Forbidden
from fastkf.lanes.tracer.operations.functions import traced
from fastkf.lanes.tracer.queues.base import Queue
from fastkf.lanes.tracer.recorder import failure
from fastkf.lanes.tracer.values import NUMBERS, Value, copied, fits, settled, shadow

_NUMBERS, _WIDEST = 4096, 1024  # in a queue, and in one item
_MOST_ADDED = 16  # items, by one step
_FOREIGN = "something other than numbers and arrays"
_NUMBER_WORDS, _ARRAY_WORDS = 4, 16  # that Python takes for one, besides an array's entries


class _Outline(NamedTuple):
    """All about an item but its values."""

    kind: Any  # a type, or an array's dtype
    shape: tuple[int, ...] = ()
    keys: tuple[Any, ...] = ()
    inner: tuple["_Outline", ...] = ()

    @property
    def leaves(self) -> list["_Outline"]:
        return [leaf for one in self.inner for leaf in one.leaves] or [self]

    def built(self, leaf: Callable[["_Outline"], list[Any]]) -> list[Any]:
        """Several items at once. `leaf` gives each of their numbers or arrays in turn."""
        if not self.inner:
            return leaf(self)
        rows = zip(*(one.built(leaf) for one in self.inner), strict=True)
        if self.kind is dict:
            return [dict(zip(self.keys, row, strict=True)) for row in rows]
        return [list(row) if self.kind is list else tuple.__new__(self.kind, row) for row in rows]


class _StandIn(Forbidden):
    added: list[tuple[Any, Any]]  # with the error for each, should it not be fit to queue

    def __bool__(self) -> bool:  # type: ignore[override]
        return bool(self._length() > 0)


class Appended(Queue):
    def __init__(self, places: tuple[int, ...], any_order: bool) -> None:
        super().__init__(places)
        self._any_order, self._outlines = any_order, list[_Outline]()

    @property
    def capacity(self) -> int:
        return _MOST_ADDED + _NUMBERS // self.width

    def words(self, real: Any) -> int:
        leaves = max((one.leaves for one in self._outlines), key=len, default=[])
        words = sum(_ARRAY_WORDS if leaf.shape else _NUMBER_WORDS for leaf in leaves) + self.width
        return len(real) * words

    def stand_in(self, name: str, real: Any) -> Any:
        def append(item: Any) -> None:
            found.added.append((item, failure(Reshapes, f"appends {{}} to {name}")))

        def length() -> Any:
            return copied(np.sum(self.traced()[1]) + len(found.added), 0)

        found = _StandIn(name, real, self.places)
        vars(found).update(added=[], append=append, _length=length)
        return found

    def finish(self, stand_in: Any, held: set[Any]) -> None:
        rows, counts = self.traced()
        self.most = max(self.most, min(len(stand_in.added), _MOST_ADDED))
        for number, (item, error) in enumerate(stand_in.added):
            outline, values = self._taken_apart(item, held)
            width = 1 + sum(np.size(shadow(value)) for value in values)
            if isinstance(outline, str) or width > _WIDEST or number >= _MOST_ADDED:
                what = outline if isinstance(outline, str) else "too much"
                raise Reshapes(error.reason.replace("{}", what, 1), error.line, self.places)
            if outline not in self._outlines:
                self._outlines.append(outline)
                self.width = max(self.width, width)
                raise Learned
            entries = [self._outlines.index(outline), *values, np.zeros(self.width - width)]
            row = np.concatenate([np.ravel(traced(entry)) for entry in entries])
            routines.put_row(rows, row, counts[0], n=self.capacity, k=self.width)
            counts[0] += 1

    def _taken_apart(self, item: Any, held: set[Any]) -> tuple[Any, list[Any]]:
        """Its outline, or else why it has none, and its values. What could change joins `held`."""
        kind, like = type(item), item.shadow if isinstance(item, Value) else item
        if type(like) in NUMBERS and fits(like):
            return _Outline(type(shadow(item := settled(item)))), [item]
        array = type(like) is np.ndarray and like.ndim and like.size and fits(like)
        if array and like.flags.writeable and (like.flags.c_contiguous or self._any_order):
            key = item.place.storage if like is not item else id(owner_of(item))
            outline, values = _Outline(like.dtype, like.shape), [item]
        elif (kind in (list, dict) or isinstance(item, tuple)) and item:
            keys = tuple(item) if kind is dict else ()
            if not all(type(key) is str for key in keys) or getattr(item, "__dict__", None):
                return _FOREIGN, []
            inner = [self._taken_apart(one, held) for one in (item.values() if keys else item)]
            if reasons := [found for found, _ in inner if isinstance(found, str)]:
                return reasons[0], []
            key = object() if isinstance(item, tuple) else id(item)
            outline = _Outline(kind, (), keys, tuple(found for found, _ in inner))
            values = [value for _, some in inner for value in some]
        else:
            return _FOREIGN, []
        if key in held:
            return "something that it also keeps, and not a copy,", []
        held.add(key)
        return outline, values

    def _items(self, outline: _Outline, rows: np.ndarray) -> list[Any]:
        ends = [1]

        def leaf(one: _Outline) -> list[Any]:
            ends.append(ends[-1] + math.prod(one.shape))
            columns = rows[:, ends[-2] : ends[-1]].reshape(len(rows), *one.shape)
            columns = columns.astype(one.kind)
            if one.shape:
                return list(map(np.ndarray.copy, columns))
            return list(columns) if issubclass(one.kind, np.generic) else columns.tolist()

        return outline.built(leaf)

    def load(self, real: Any, rows: np.ndarray, counts: np.ndarray) -> None:
        counts[1] = len(real)

    def store(self, real: Any, rows: np.ndarray, counts: np.ndarray) -> None:
        table, held = rows.reshape(-1, self.width)[: int(counts[0])], int(counts[1])
        if len(self._outlines) == 1:
            real[held:] = self._items(self._outlines[0], table)
            return
        numbers = table[:, 0].astype(int)
        made = [iter(self._items(one, table[numbers == k])) for k, one in enumerate(self._outlines)]
        real[held:] = map(next, map(made.__getitem__, numbers.tolist()))

    def ending(self, real: Any) -> tuple[Any, list[Any]]:
        last = [self._taken_apart(item, set()) for item in real[-_MOST_ADDED:]]
        return (len(real), [found for found, _ in last]), [x for _, values in last for x in values]
