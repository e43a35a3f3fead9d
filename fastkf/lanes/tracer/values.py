"""Traced values, and the few kinds of statement that all operations on them come down to.

Each value has a shadow: a real array or number of the same type and layout, whose entries mean
nothing. Doing each operation on the shadows too leaves shapes, types, errors, and what is a view
of what, to NumPy itself. An argument named `like` is the shadow that a result is to have.
"""

import math
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from typing import Any, ClassVar

import numpy as np
from numpy.lib.stride_tricks import as_strided

from fastkf.lanes.tracer.errors import Doubtful
from fastkf.lanes.tracer.recorder import current, failure, refuse
from fastkf.lanes.tracer.statements import Assign, Expression, Place, Storage, operation

TYPES = (np.dtype(np.float64), np.dtype(np.int64), np.dtype(np.bool_))
NUMBERS = (bool, int, float, np.bool_, np.int64, np.float64)
NUMPYS = 3  # how far after each of Python's types NumPy's comes
LARGEST = 2**52
"""Of whole numbers in the lanes. That leaves room to count steps without a test."""


class Value:
    """`owner` is the shadow of the whole storage.

    A number that is Python's in some lanes has a shadow of that type. `numpys` holds in the rest.
    """

    __slots__ = ("numpys", "owner", "place", "shadow")
    public: ClassVar[type["Value"]]  # `arrays.StandIn`, the subclass that traced code is given

    def __init__(self, shadow: Any, storage: Storage, owner: np.ndarray | None = None) -> None:
        array, offset = np.asarray(shadow), 0
        if owner is not None and isinstance(shadow, np.ndarray):
            offset = (array.ctypes.data - owner.ctypes.data) // array.itemsize
        pairs = zip(array.shape, array.strides, strict=True)
        strides = tuple(stride // array.itemsize * (n > 1) for n, stride in pairs)
        self.shadow, self.place = shadow, Place(storage, offset, strides)
        self.owner = array if owner is None else owner
        self.numpys: Value | None = None

    @property
    def shape(self) -> tuple[int, ...]:
        return np.shape(self.shadow)

    @property
    def dtype(self) -> np.dtype:
        return self.owner.dtype

    @property
    def is_array(self) -> bool:
        return isinstance(self.shadow, np.ndarray)

    def over(self, shape: tuple[int, ...]) -> Place:
        """Broadcast."""
        strides = (0,) * len(shape) + self.place.strides
        return self.place._replace(strides=strides[len(strides) - len(shape) :])


def fits(real: Any) -> bool:
    """Whether a float64 can hold each entry of a number or an array."""
    array = np.asarray(real)
    return array.dtype in TYPES and (array.dtype != int or abs(array * 1.0).max() <= LARGEST)


def blank(like: Any) -> Any:
    """A shadow with memory of its own."""
    if isinstance(like, np.ndarray):
        if type(like) is np.ndarray and like.dtype in TYPES:
            return np.ones_like(like)
    elif type(like) in NUMBERS:
        return type(like)(1)
    refuse(f"computes with {getattr(like, 'dtype', type(like).__name__)}, not float64 or int64")


def fresh(like: Any) -> Value:
    """A new value, which is still to be filled."""
    return Value.public(blank(like), current.get().temporary(np.size(like)))


def values_in(item: Any) -> Iterator[Value]:
    if isinstance(item, Value):
        yield item
    elif isinstance(item, list | tuple | deque | dict):
        for inner in item.values() if isinstance(item, dict) else item:
            yield from values_in(inner)


def has_values(item: Any) -> bool:
    return any(True for _ in values_in(item))


def blame(item: Any) -> tuple[int, ...]:
    return current.get().sources({value.place.storage for value in values_in(item)})


def shadow(item: Any) -> Any:
    if isinstance(item, list | tuple | deque):
        return (tuple if isinstance(item, tuple) else list)(map(shadow, item))
    return item.shadow if isinstance(item, Value) else item


def kinds_of(number: Any) -> set[int]:
    """The places in NUMBERS of the types that it may have."""
    kind = NUMBERS.index(type(shadow(number)))
    return (
        {kind, kind + NUMPYS} if isinstance(number, Value) and number.numpys is not None else {kind}
    )


def is_numpys(number: Any) -> Expression:
    if isinstance(number, Value) and number.numpys is not None:
        return number.numpys.place
    return "1" if isinstance(shadow(number), np.generic) else "0"


def settled(item: Any) -> Any:
    """With one type, by a branch if need be."""
    if not isinstance(item, Value) or item.numpys is None:
        return item
    choose = max if current.get().branch(item.numpys.place) else min
    return copied(item, NUMBERS[choose(kinds_of(item))](1))


def lift(item: Any) -> Value:
    """A `Value` of anything that NumPy would take as an array. It copies nothing that is one."""
    if isinstance(item, Value):
        return item
    if has_values(item):
        return rearranged(np.array, [item], np.array(shadow(item)))
    array = np.asarray(item)
    subclass = isinstance(item, np.ndarray) and type(item) is not np.ndarray
    if subclass or array.dtype.kind not in "biuf":
        refuse(f"computes with {type(item).__name__ if subclass else array.dtype}")
    if array.dtype.kind in "iu" and array.size and np.abs(array.astype(float)).max() > LARGEST:
        refuse("computes with a whole number above 2⁵²")
    storage = current.get().constant(array.astype(float, order="C"))
    return Value(np.array(array, order="C"), storage)


def computed(
    like: Any, value: Expression, inner: tuple[int, ...] = (), fold: str = "", shape: Any = None
) -> Value:
    """A new value. The expression's loops are over `shape`, which may leave out or add axes of
    length 1, and then over `inner`, which are folded.
    """
    result = fresh(like)
    shape = result.shape if shape is None else tuple(shape)
    long = (stride for n, stride in zip(result.shape, result.place.strides, strict=True) if n > 1)
    if math.prod(shape):
        strides = tuple(next(long) if n > 1 else 0 for n in shape) + (0,) * len(inner)
        target = result.place._replace(strides=strides)
        if not math.prod(inner):
            value, inner = "1" if fold in ("multiply", "minimum") else "0", (1,) * len(inner)
        current.get().define(Assign(target, value, shape + inner, fold, len(inner)))
    return result


def elementwise(like: Any, build: Callable[..., Expression], *operands: Any) -> Value:
    return computed(like, build(*(lift(item).over(np.shape(like)) for item in operands)))


def copied(value: Any, like: Any = None) -> Value:
    """Converted as by assignment to an array like `like`."""
    value = lift(value)
    like = value.shadow if like is None else like
    kinds = value.dtype.kind, np.asarray(like).dtype.kind
    if kinds == ("f", "i"):
        return whole(elementwise(like, lambda x: operation("trunc", x), value))
    if kinds[1] == "b" != kinds[0]:
        return elementwise(like, lambda x: operation("not_equal", x, "0"), value)
    return elementwise(like, lambda x: x, value)


def store(target: Value, value: Any) -> None:
    """target[...] = value."""
    value = lift(value)
    if (place := value.over(target.shape)) != target.place:
        if place.storage == target.place.storage or value.dtype != target.dtype:
            place = copied(value, np.ones_like(value.shadow, target.dtype)).over(target.shape)
        current.get().write(target.place, place, target.shape)


def folded(
    like: Any, fold: str, value: Value, axis: Any, build: Callable[..., Expression] = lambda x: x
) -> Value:
    shape, strides = value.shape, value.place.strides
    every = range(len(shape))
    axes = every if axis is None else np.lib.array_utils.normalize_axis_tuple(axis, len(shape))
    kept = [k for k in every if k not in axes]
    inner = sorted(axes, key=lambda k: -abs(strides[k]))
    place = value.place._replace(strides=tuple(strides[k] for k in kept + inner))
    outer, lengths = [shape[k] for k in kept], tuple(shape[k] for k in inner)
    return computed(like, build(place), lengths, fold if inner else "", outer)


def _doubt(reason: str, test: Expression) -> None:
    recorder = current.get()
    number = str(recorder.number(failure(Doubtful, reason)))
    doubt = operation("where", test, number, recorder.doubt or "0")
    recorder.doubt = computed(np.float64(1), doubt).place


def leave_where(reason: str, test: Callable[[Expression], Expression], item: Any) -> None:
    """A lane in which the test holds for some entry takes this step in Python."""
    if current.get().exact:
        _doubt(reason, folded(np.True_, "maximum", lift(item), None, test).place)


def fallible(result: Value, *operands: Any) -> Value:
    """Python may raise where this is infinite or NaN, and its operands are less so."""

    def badness(x: Expression) -> Expression:
        finite = operation("isfinite", x)
        return operation(
            "where", finite, "0", operation("where", operation("equal", x, x), "1", "2")
        )

    worst, *given = (
        folded(np.float64(1), "maximum", lift(item), None, badness).place
        for item in (result, *operands)
    )
    allowed: Expression = "0"
    for place in given:
        allowed = operation("maximum", allowed, place)
    _doubt("meets a number on which Python may raise", operation("greater", worst, allowed))
    return result


def whole(result: Value) -> Value:
    """Whole numbers, which a float64 holds exactly only so far, and which have no −0."""
    if not current.get().exact:
        return result

    def too_large(x: Expression) -> Expression:
        small = operation("less_equal", operation("absolute", x), str(LARGEST))
        return operation("logical_not", small)

    leave_where("computes with a whole number above 2⁵²", too_large, result)
    return elementwise(result.shadow, lambda x: operation("add", x, "0"), result)


class Tags:
    """Numbers every entry of some values from 1, to see where a function puts each."""

    def __init__(self) -> None:
        self._storages: list[Storage] = []
        self._starts = [1]

    def of(self, item: Any) -> Any:
        if isinstance(item, list | tuple | deque):
            return (tuple if isinstance(item, tuple) else list)(map(self.of, item))
        value = lift(item)
        (storage, offset, strides), start = value.place, self._starts[-1]
        self._storages.append(storage)
        self._starts.append(start + storage.size + 2**32)  # so that no run crosses two storages
        numbers = np.arange(start, start + max(storage.size, 1))
        numbers = numbers[offset if math.prod(value.shape) else 0 :]
        return as_strided(numbers, value.shape, [8 * stride for stride in strides]).copy("K")

    def moves(self, storage: Storage, targets: np.ndarray, tags: np.ndarray) -> list[Assign]:
        """Statements that put each tagged entry, or 0, at its target."""
        owners = np.searchsorted(self._starts, tags, "right") - 1
        moves = []
        for owner in np.unique(owners):
            order = np.argsort(targets[owners == owner], kind="stable")
            pairs = np.column_stack([targets, tags - self._starts[owner]])[owners == owner][order]
            for (to, source), shape, steps in _boxes(pairs):
                value = Place(self._storages[owner], source, steps[1]) if owner >= 0 else "0"
                moves.append(Assign(Place(storage, to, steps[0]), value, shape))
        return moves


def _runs(rows: np.ndarray) -> list[tuple[int, int]]:
    """The first row and the count of each stretch whose rows go up in even steps."""
    steps = np.diff(rows, axis=0)
    turns = np.flatnonzero((steps[1:] != steps[:-1]).any(axis=1)) + 1
    runs, at = [], 0
    while at < len(rows):
        later = np.searchsorted(turns, at, "right")
        last = turns[later] if later < len(turns) else len(rows) - 1
        runs.append((at, int(last) - at + 1))
        at = int(last) + 1
    return runs


def _boxes(pairs: np.ndarray) -> list[tuple[Sequence[int], tuple[int, int], Any]]:
    """(target, source) pairs as double loops: the first pair, the shape, and both strides."""
    lines: dict[tuple[int, ...], list[np.ndarray]] = {}
    for at, count in _runs(pairs):
        step = pairs[at + 1] - pairs[at] if count > 1 else pairs[at] * 0
        lines.setdefault((count, *step.tolist()), []).append(pairs[at])
    boxes = []
    for (length, *step), firsts in lines.items():
        for at, count in _runs(np.array(firsts)):
            leap = (firsts[at + 1] - firsts[at]).tolist() if count > 1 else (0, 0)
            strides = tuple(zip(leap, step, strict=True))
            boxes.append((firsts[at].tolist(), (count, length), strides))
    return boxes


def offsets(value: Value) -> np.ndarray:
    """Of its entries in its storage."""
    return Tags().of(value) - 1


def rearranged(function: Callable[..., Any], data: Sequence[Any], like: Any) -> Value:
    """`function(*data)`, which only moves entries about or adds zeros."""
    tags, result = Tags(), fresh(like)
    found = np.asarray(function(*map(tags.of, data))).ravel()
    for move in tags.moves(result.place.storage, offsets(result).ravel(), found):
        current.get().add(move)
    return result


def viewed(function: Callable[[Any], Any], value: Value) -> Value:
    """`function(value)`, which is a view if NumPy makes it one."""
    like = function(value.shadow)
    if value.is_array and isinstance(like, np.ndarray) and np.may_share_memory(like, value.owner):
        return Value.public(like, value.place.storage, value.owner)
    return rearranged(function, [value], like)
