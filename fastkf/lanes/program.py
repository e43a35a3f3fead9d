"""Stages, compiled and bound to their memory."""

import ctypes
import functools
import struct
from collections.abc import Callable, Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np
from numba import types

from fastkf.lanes.cache import Order, compiled
from fastkf.lanes.crew import Crew
from fastkf.lanes.memory import Batch, Buffer, Fixed
from fastkf.lanes.simd import ArrayType, StructType, VectorType

FOREVER = 2**62

_COLUMNS = ("address", "settings", "state", "signals", "begin", "end", "paired")
ENTRY = np.dtype([(name, np.int64) for name in _COLUMNS])
"""A stage as the driver sees it. Its named tuples are given as offsets within a tile's structs."""

STAGE = ctypes.CFUNCTYPE(None, *[ctypes.c_int64] * 6)

_KERNELS: dict[tuple[Any, ...], Any] = {}


class Native:
    """A kernel that has its own address, and that keeps its own state."""

    address: int
    serial_seconds = 0.0  # that threads have spent in Python, or waiting for their turn there

    def bind(self, stage: "Stage", end: int) -> None:
        """It is told its stage, and the step at which the program ends."""

    def check(self) -> None:
        """Raise what it could not raise while it ran."""

    def save(self, tile: int) -> bytes | None:
        """For a snapshot. None if its state cannot be written down."""
        raise NotImplementedError

    def load(self, tile: int, saved: bytes) -> None:
        raise NotImplementedError

    def released_sizes(self) -> dict[str, int]:
        """Of the arrays, in order, in which releases up to 1.1 may have kept a tile's state."""
        raise NotImplementedError

    def converted(self, tile: int, words: np.ndarray) -> bytes | None:
        """What `save` would give for those."""
        raise NotImplementedError

    def copy(self) -> dict[str, Any]:
        """The state of its only lane, for a pickle."""
        raise NotImplementedError

    def paste(self, fields: dict[str, Any]) -> None:
        raise NotImplementedError


class Callee(NamedTuple):
    """Among a stage's settings: the address of a kernel without signals, which the stage calls
    with its own settings and state. That is compiled apart, and for every size of plant at once.
    """

    kernel: Callable[..., None]


class Stage(NamedTuple):
    """`kernel(settings, state, signals, start, first, last)` at steps `begin` ≤ t < `end`.

    A call handles rows `first` to `last` − 1 of a block whose row 0 is step `start`. The three
    are named tuples of numbers and buffers, or dataclasses where one extends another. Only `state`
    carries anything between blocks. If `paired`, it takes turns with the next stage, step by step.

    For snapshots, `rests_on` has constants without which the state would mean something else.
    A native kernel's errors carry the `label`.
    """

    kernel: Callable[..., None] | Native
    settings: Any
    state: Any
    signals: Any
    begin: int = 0
    end: int = FOREVER
    paired: bool = False
    rests_on: dict[str, np.ndarray] | None = None
    label: str = ""

    @property
    def parts(self) -> tuple[Any, Any, Any]:
        return self.settings, self.state, self.signals


class Program:
    """Stages, compiled and laid out for the driver, and the step that each tile has reached.

    It stops at step `end`. `cost` is roughly the seconds that one step of one tile takes. A `crew`
    helps to compile it.
    """

    def __init__(
        self,
        batch: Batch,
        stages: Sequence[Stage],
        end: int = FOREVER,
        cost: float = 1e-7,
        crew: Crew | None = None,
    ) -> None:
        self.stages, self.end, self.cost = stages, end, cost
        self.clock = np.zeros(batch.tiles, np.int64)
        parts = {id(part): part for stage in stages for part in stage.parts}  # many are shared
        kinds = {key: _describe(part) for key, part in parts.items()}
        kernels = [(stage.kernel, *(kinds[id(part)] for part in stage.parts)) for stage in stages]
        callees = {
            id(value): (value.kernel, kinds[id(stage.settings)], kinds[id(stage.state)], ())
            for stage in stages
            for value in fields(stage.settings).values()
            if isinstance(value, Callee)
        }
        _compile([*callees.values(), *reversed(kernels)], crew)  # roughly the longest first

        words: list[tuple[int, int]] = []
        offsets = {}
        for key, part in parts.items():
            offsets[key] = 8 * len(words)
            for value in fields(part).values():
                words += _words(
                    _KERNELS[callees[id(value)]].address if id(value) in callees else value
                )
        entries = []
        for stage, kernel in zip(stages, kernels, strict=True):
            if isinstance(code := _KERNELS.get(kernel, stage.kernel), Native):
                code.bind(stage, end)
            places = (offsets[id(part)] for part in stage.parts)
            entries.append((code.address, *places, stage.begin, stage.end, stage.paired))
        self._natives = [stage.kernel for stage in stages if isinstance(stage.kernel, Native)]
        first, step = np.array(words, np.int64).T
        self.entries = np.array(entries, ENTRY)
        self.structs = first + np.arange(batch.tiles)[:, None] * step

    @property
    def serial_seconds(self) -> float:
        return sum(native.serial_seconds for native in self._natives)

    def check(self) -> None:
        for native in self._natives:
            native.check()

    def addresses(self) -> np.ndarray:
        """For each stage of the first tile: its own address, and those of its named tuples."""
        entries, base = self.entries, self.structs.ctypes.data
        structs = (entries[name] + base for name in ("settings", "state", "signals"))
        return np.column_stack([entries["address"], *structs])

    def call(self, number: int, start: int, first: int, last: int) -> None:
        """Run one stage on the first tile, in this thread."""
        address, *structs = self.addresses()[number].tolist()
        STAGE(address)(*structs, start, first, last)


def fields(part: Any) -> dict[str, Any]:
    """Of a stage's settings, state or signals, which may be ()."""
    return part._asdict() if hasattr(part, "_fields") else getattr(part, "__dict__", {})


def unspecialised(part: Any, *kept: str) -> Any:
    """The named tuple with its sizes as run-time values, so that one compilation serves all."""

    def loosen(value: Any) -> Any:
        if isinstance(value, Buffer) and value.stride is not None:
            return Buffer(value.data, value.width, int(value.stride))
        return int(value) if isinstance(value, Fixed) else value

    return part._replace(**{k: loosen(v) for k, v in part._asdict().items() if k not in kept})


def _words(value: Any) -> tuple[tuple[int, int], tuple[int, int]]:
    """A field's two words, each as its value in the first tile and its step between tiles."""
    if isinstance(value, Buffer):
        return value.words
    if isinstance(value, float):
        value = struct.unpack("q", struct.pack("d", value))[0]
    return (value, 0), (0, 0)


def _describe(part: Any) -> tuple[Any, ...]:
    """All that the compiler needs to know of a named tuple, cheap to build and to hash."""
    described = []
    kind: tuple[str, int | None, bool | None]
    for name, value in fields(part).items():
        if isinstance(value, Buffer):
            kind = (value.data.dtype.type.__name__, value.width, value.stride is not None)
            value = value.stride
        else:
            kind = ("float64" if isinstance(value, float) else "int64", None, None)
        described.append((name, kind, int(value) if isinstance(value, Fixed) else None))
    return tuple(described)


def _numba_type(element: str, width: int | None, matrix: bool | None) -> types.Type:
    item = getattr(types, element)
    item = item if width is None else VectorType(item, width)
    return item if matrix is None else ArrayType(item, matrix)


def _order(kernel: Callable[..., None], *parts: Any) -> Order:
    structs = [
        StructType(tuple((name, _numba_type(*kind), fixed) for name, kind, fixed in part))
        for part in parts
    ]
    return Order(kernel, types.void(*structs, types.int64, types.int64, types.int64))


def _compile(kernels: Iterable[tuple[Any, ...]], crew: Crew | None) -> None:
    """Each is a function, and the descriptions of its three named tuples."""
    wanted = (key for key in kernels if key not in _KERNELS and not isinstance(key[0], Native))
    orders = {key: _order(*key) for key in wanted}
    for key, code in zip(orders, (crew or Crew(1)).compile(orders.values()), strict=True):
        _KERNELS.setdefault(key, code)  # another thread's may be in use already


@functools.cache
def compiled_routine(kernel: Callable[..., None], names: tuple[str, ...], width: int) -> Any:
    """`kernel(arrays, a, b, c)`, of a named tuple of rows and three integers."""
    row = _numba_type("float64", width, matrix=False)
    arrays = StructType(tuple((name, row, None) for name in names))
    return compiled(Order(kernel, types.void(arrays, *[types.int64] * 3)))
