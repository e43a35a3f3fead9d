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

    def copy(self) -> dict[str, Any]:
        """The state of its only lane, for a pickle."""
        raise NotImplementedError

    def paste(self, fields: dict[str, Any]) -> None:
        raise NotImplementedError


class Cost(NamedTuple):
    """Roughly what some stages take for one trial."""

    operations: float  # multiply-adds a step
    numbers: int  # in memory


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
    helps to compile it. If its input comes in pieces, `supply` is told the earliest step that a
    tile is at, puts that step's piece in place, and returns the piece's end.
    """

    def __init__(
        self,
        batch: Batch,
        stages: Sequence[Stage],
        end: int = FOREVER,
        cost: float = 1e-7,
        crew: Crew | None = None,
        supply: Callable[[int], int] | None = None,
    ) -> None:
        self.stages, self.end, self.cost, self.supply = stages, end, cost, supply
        self.clock = np.zeros(batch.tiles, np.int64)
        layout = _Layout()
        kernels = [(stage.kernel, *map(layout.kind, stage.parts)) for stage in stages]
        callees = {
            slot: (callee.kernel, *kernel[1:3], ())
            for stage, kernel in zip(stages, kernels, strict=True)
            for slot, callee in layout.callees.get(id(stage.settings), ())
        }
        _compile([*callees.values(), *reversed(kernels)], crew)  # roughly the longest first
        for slot, key in callees.items():
            layout.firsts[slot] = _KERNELS[key].address

        entries = []
        for stage, kernel in zip(stages, kernels, strict=True):
            if isinstance(code := _KERNELS.get(kernel, stage.kernel), Native):
                code.bind(stage, end)
            places = [layout.offsets[id(part)] for part in stage.parts]
            entries.append((code.address, *places, stage.begin, stage.end, stage.paired))
        self.natives = [stage.kernel for stage in stages if isinstance(stage.kernel, Native)]
        self.entries = np.array(entries, ENTRY)
        self.structs = layout.firsts + np.arange(batch.tiles)[:, None] * layout.steps

    @property
    def serial_seconds(self) -> float:
        return sum(native.serial_seconds for native in self.natives)

    def ready(self) -> int:
        """The step up to which it can now be run."""
        if not self.supply or (earliest := int(self.clock.min())) >= self.end:
            return self.end
        return min(self.supply(earliest), self.end)

    def check(self) -> None:
        for native in self.natives:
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


class _Layout:
    """Named tuples as words, two for each field: its value or address, and its stride."""

    def __init__(self) -> None:
        self.firsts: list[int] = []  # in the first tile
        self.steps: list[int] = []  # from one tile to the next
        self.offsets: dict[int, int] = {}  # by a named tuple's id, as many are shared
        self.callees: dict[int, list[tuple[int, Callee]]] = {}  # whose words are still to be set
        self._kinds: dict[int, tuple[Any, ...]] = {}

    def kind(self, part: Any) -> tuple[Any, ...]:
        """Lay it out. Gives all that the compiler needs to know of it, cheap to hash."""
        if (key := id(part)) in self._kinds:
            return self._kinds[key]
        described, firsts, steps = list[Any](), self.firsts, self.steps
        kind: tuple[type, int | None, bool | None]
        self.offsets[key] = 8 * len(firsts)
        for name, value in fields(part).items():
            if isinstance(value, Buffer):
                data, size = value.data, value.stride
                kind = data.dtype.type, value.width, size is not None
                firsts += value.address or data.ctypes.data, size or 0
                steps += data.strides[0] if len(data) > 1 else 0, 0
            else:
                size, kind = value, (np.int64, None, None)
                if isinstance(value, float):
                    value = struct.unpack("q", struct.pack("d", value))[0]
                    kind = np.float64, None, None
                elif isinstance(value, Callee):
                    self.callees.setdefault(key, []).append((len(firsts), value))
                firsts += value, 0
                steps += 0, 0
            described.append((name, kind, int(size) if isinstance(size, Fixed) else None))
        return self._kinds.setdefault(key, tuple(described))


def _numba_type(element: type, width: int | None, matrix: bool | None) -> types.Type:
    item = getattr(types, element.__name__)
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
    row = _numba_type(np.float64, width, matrix=False)
    arrays = StructType(tuple((name, row, None) for name in names))
    return compiled(Order(kernel, types.void(arrays, *[types.int64] * 3)))
