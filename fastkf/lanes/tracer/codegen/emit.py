"""From optimised statements to machine code, in lanes of one width."""

import functools
import itertools
import math
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from typing import Any, NamedTuple

from llvmlite import ir
from numba.core import cgutils
from numba.core.compiler_lock import global_compiler_lock
from numba.core.registry import cpu_target

from fastkf.lanes.tracer.codegen.arithmetic import Arithmetic
from fastkf.lanes.tracer.statements import (
    CONSTANT,
    CONTROL,
    EXIT,
    FLAGS,
    PAIRED,
    SIGNAL,
    STATE,
    SUMS,
    TEMPORARY,
    Assign,
    Call,
    Expression,
    Node,
    Operation,
    Place,
    Statement,
    Storage,
    places,
    replaced,
)

_I64, _DOUBLE = ir.IntType(64), ir.DoubleType()
_EMPTY = {"add": 0.0, "multiply": 1.0, "maximum": -math.inf, "minimum": math.inf}
_UNROLLED = 4  # terms of a sum
_LONG, _PIECE = 300, 24  # statements
_LOOP = 6  # statements without loops, that LLVM compiles as fast as one with them
_names = itertools.count()

CONSTANTS, TEMPORARIES, STATES, EXITS, ACTIVE, OTHERS, REACHED = range(7)
"""The words that a compiled body is given. The first four are addresses: the last has each lane's
exit, and then WATCHED. Then come the flags of the lanes to run, and of those whose signals are to
be left alone: the rest get NaN. It sets REACHED to the first row that it has not taken."""


class Places(NamedTuple):
    """Where each storage is in the memory of its kind, and how large each kind's memory is."""

    at: dict[Storage, tuple[int, int]]
    sizes: dict[int, int]


@functools.lru_cache(maxsize=256)
def lay_out(body: Node, state: tuple[Storage, ...]) -> Places:
    """Any other state is a constant. Two ways share the room for their temporaries."""
    starts = list(itertools.accumulate((storage.size for storage in state), initial=0))
    at = {storage: (STATE, start) for storage, start in zip(state, starts, strict=False)}
    sizes = {STATE: starts[-1], CONSTANT: 0, TEMPORARY: 0}

    def place(node: Node, used: int) -> None:
        for storage in node.storages():
            if storage in at or storage.role in (SIGNAL, FLAGS, CONTROL):
                continue
            if storage.role == TEMPORARY:
                at[storage], used = (TEMPORARY, used), used + storage.size
                sizes[TEMPORARY] = max(sizes[TEMPORARY], used)
            else:
                at[storage] = CONSTANT, sizes[CONSTANT]
                sizes[CONSTANT] += storage.size
        for way in node.ways:
            place(way, used)

    place(body, 0)
    return Places(at, sizes)


@functools.cache
@global_compiler_lock
def compile_body(body: Node, state: tuple[Storage, ...], width: int) -> Any:
    """`body(words, signals, first, last)`. It stops at a row at which some lane has an exit, and
    leaves the state undefined. Returns its address, and the library that owns it.
    """
    name = f"fastkf_traced_{next(_names)}"
    library = cpu_target.target_context.codegen().create_library(name)
    module = library.create_ir_module(name)
    function = ir.Function(module, ir.FunctionType(ir.VoidType(), [_I64] * 4), name)
    _Emitter(function, body, lay_out(body, state), width).emit_body()
    library.add_ir_module(module)
    return library.get_pointer_to_function(name), library


class _Emitter:
    """Of one function, whose first arguments are the words and the signals."""

    def __init__(self, function: ir.Function, body: Node, layout: Places, width: int) -> None:
        self._builder = builder = ir.IRBuilder(function.append_basic_block())
        self._body, self._width, self._maths = body, width, Arithmetic(builder, width)
        self._vector, self._layout = self._maths.vector, layout
        control = function.args[0]
        self._memories = {
            CONSTANT: builder.inttoptr(self._word(control, CONSTANTS), _DOUBLE.as_pointer()),
            TEMPORARY: self._vectors(self._word(control, TEMPORARIES)),
            STATE: self._vectors(self._word(control, STATES)),
            CONTROL: self._vectors(self._word(control, EXITS)),
        }
        self._active = self._maths.from_flags(self._word(control, ACTIVE))
        self._others = self._maths.from_flags(self._word(control, OTHERS))
        self._locals: dict[Storage, Any] = {}  # which LLVM keeps in registers
        self._in_pieces = False

    def emit_body(self) -> None:
        builder, body = self._builder, self._body
        control, _, first, last = builder.function.args
        loops = [isinstance(s, Assign) and math.prod(s.shape) > 1 for s in body.all_statements()]
        self._in_pieces = sum(_LOOP if has_loops else 1 for has_loops in loops) > _LONG
        scalars = (s for s in self._layout.at if s.role == TEMPORARY and s.size == 1)
        called = body.called()
        for storage in (EXIT, *(s for s in scalars if not (self._in_pieces or s in called))):
            self._locals[storage] = builder.alloca(self._vector)
        reached = builder.gep(builder.inttoptr(control, _I64.as_pointer()), [_I64(REACHED)])
        words = self._signal_words(body)
        with cgutils.for_range(builder, last, start=first) as loop:
            self._go_to(loop.index, words)
            builder.store(self._maths.number(0.0), self._locals[EXIT])
            self._node(body, (), None)
            exits = builder.load(self._locals[EXIT])
            stopped = self._maths.any(builder.and_(self._active, self._maths.truth(exits)))
            with builder.if_then(stopped, likely=False):
                builder.store(exits, self._memories[CONTROL], align=8)
                builder.store(loop.index, reached)
                builder.ret_void()
        builder.store(last, reached)
        builder.ret_void()

    def _signal_words(self, node: Node) -> dict[Storage, list[Any]]:
        used = sorted(s for s in node.reads() | node.writes() if s.role in (SIGNAL, FLAGS))
        signals = self._builder.function.args[1]
        return {s: [self._word(signals, 2 * s.name + k) for k in (0, 1)] for s in used}

    def _go_to(self, row: Any, words: dict[Storage, list[Any]]) -> None:
        builder, self._row, self._rows = self._builder, row, {}
        for storage, (address, stride) in words.items():
            if storage.role == FLAGS:
                address = builder.add(address, builder.mul(row, _I64(8)))
                self._rows[storage] = self._maths.from_flags(self._word(address, 0))
            else:
                offset = builder.mul(row, stride)
                self._rows[storage] = builder.gep(self._vectors(address), [offset])

    def _piece(self, statements: tuple[Statement, ...], way: tuple[bool, ...], mask: Any) -> None:
        """In a function of their own, as LLVM's time grows as the square of a function's size."""
        outer = self._builder.function
        function = ir.Function(outer.module, outer.ftype, outer.module.get_unique_name("piece"))
        function.linkage = "internal"
        for attribute in ("noinline", "optsize"):
            function.attributes.add(attribute)
        inner = _Emitter(function, self._body, self._layout, self._width)
        inner._go_to(function.args[2], inner._signal_words(Node(statements)))
        inner._statements(statements, way, mask and inner._maths.from_flags(function.args[3]))
        inner._builder.ret_void()
        flags = _I64(-1) if mask is None else self._maths.flags(mask)
        self._builder.call(function, [*outer.args[:2], self._row, flags])

    def _word(self, address: Any, index: int) -> Any:
        words = self._builder.inttoptr(address, _I64.as_pointer())
        return self._builder.load(self._builder.gep(words, [_I64(index)]))

    def _vectors(self, address: Any) -> Any:
        return self._builder.inttoptr(address, self._vector.as_pointer())

    def _statements(
        self, statements: Sequence[Statement], way: tuple[bool, ...], mask: Any
    ) -> None:
        for statement in statements:
            if isinstance(statement, Call):
                self._call(statement, mask)
                continue
            storage = statement.target.storage
            others = storage.role != TEMPORARY or storage.name[0] != way  # may need what it holds
            statement = _tidy(statement)
            (self._fold if statement.fold else self._fill)(statement, mask if others else None)

    def _node(self, node: Node, way: tuple[bool, ...], mask: Any) -> None:
        """`mask` has the lanes that come this way, and is None for all."""
        builder, statements = self._builder, node.statements
        apart = len(statements) - (not node.test) if self._in_pieces else 0  # the last sets EXIT
        for first in range(0, apart, _PIECE):
            self._piece(statements[first : min(first + _PIECE, apart)], way, mask)
        self._statements(statements[apart:], way, mask)
        if node.test:
            test = self._maths.truth(self._load(node.test, []))
            for choice, inner in zip((True, False), node.ways, strict=True):
                lanes = test if choice else builder.not_(test)
                lanes = builder.and_(self._active if mask is None else mask, lanes)
                with builder.if_then(self._maths.any(lanes)):
                    self._node(inner, (*way, choice), lanes)

    def _call(self, call: Call, mask: Any) -> None:
        builder = self._builder
        words = cgutils.alloca_once(builder, _I64, 2 * len(call.arrays))
        for k, storage in enumerate(call.arrays):
            address = builder.ptrtoint(self._pointer(Place(storage, 0, ()), []), _I64)
            builder.store(address, builder.gep(words, [_I64(2 * k)]))
        shape = ir.FunctionType(ir.VoidType(), [_I64] * 4)
        routine = builder.inttoptr(_I64(call.routine.address(self._width)), shape.as_pointer())
        flags = self._maths.flags(self._active if mask is None else mask)
        builder.call(routine, [builder.ptrtoint(words, _I64), *map(_I64, call.sizes), flags])

    @contextmanager
    def _loop(self, count: int) -> Iterator[Any]:
        """LLVM's time grows faster than the number of loops, so none is written for one turn."""
        if count == 1:
            yield _I64(0)
            return
        with cgutils.for_range(self._builder, _I64(count)) as loop:
            yield loop.index

    def _fill(self, statement: Assign, mask: Any) -> None:
        with ExitStack() as stack:
            index = [stack.enter_context(self._loop(n)) for n in statement.shape[:-1]]
            known = self._steady(statement.value, [*index, _I64(0)])
            index += [stack.enter_context(self._loop(n)) for n in statement.shape[-1:]]
            self._store(statement.target, index, self._value(statement.value, index, known), mask)

    def _steady(self, value: Expression, index: list[Any]) -> dict[Any, Any]:
        """What the innermost loop would load again and again."""
        steady = (p for p in places(value) if p.strides and not p.strides[-1])
        return {self._key(place, index): self._load(place, index) for place in steady}

    def _fold(self, statement: Assign, mask: Any) -> None:
        """Several sums are kept going at once: those of neighbouring entries, or else parts of one.
        How one is split depends only on the shape, so the width changes no bit.
        """
        builder, outer = self._builder, statement.shape[: -statement.inner]
        entries = outer[-1] if outer else 1
        in_order = statement.fold in (*SUMS, "multiply")
        parts = 1 if entries > 3 or in_order else 4 // min(entries, 2)
        group = min(entries, max(32 // self._width, 4), 8)
        if statement.fold == "pairwise":
            parts, group = PAIRED, 1
        with ExitStack() as stack:
            index = [stack.enter_context(self._loop(n)) for n in outer[:-1]]
            with self._loop(entries // group) as number:
                first = builder.mul(number, _I64(group))
                rows = [[*index, builder.add(first, _I64(k))][: len(outer)] for k in range(group)]
                self._fold_rows(statement, rows, parts, mask)
            if rest := [[*index, _I64(k)] for k in range(entries - entries % group, entries)]:
                self._fold_rows(statement, rest, parts, mask)

    def _fold_rows(self, statement: Assign, rows: list[list[Any]], parts: int, mask: Any) -> None:
        builder, maths = self._builder, self._maths
        *middle, length = statement.shape[-statement.inner :]
        fold = "add" if statement.fold in SUMS else statement.fold
        combine, fused = functools.partial(maths.apply, fold), statement.fold == "add"
        empty = maths.number(_EMPTY[fold])
        sums = [[cgutils.alloca_once_value(builder, empty) for _ in range(parts)] for _ in rows]

        def take(index: list[Any], part: int) -> None:
            known: dict[Any, Any] = {}
            for row, totals in zip(rows, sums, strict=True):
                value, total = statement.value, builder.load(totals[part])
                if fused and isinstance(value, Operation) and value.name == "multiply":
                    factors = [self._value(item, row + index, known) for item in value.arguments]
                    total = maths.apply("fma", *factors, total)
                else:
                    total = combine(total, self._value(value, row + index, known))
                builder.store(total, totals[part])
                if statement.fold == "cumsum":
                    self._store(statement.target, row + index, total, mask)

        with ExitStack() as stack:
            index = [stack.enter_context(self._loop(n)) for n in middle]
            looped = length - length % parts if length > _UNROLLED else 0
            if looped:
                with self._loop(length // parts) as number:
                    first = builder.mul(number, _I64(parts))
                    for part in range(parts):
                        take([*index, builder.add(first, _I64(part))], part)
            while statement.fold == "pairwise" and len(totals := sums[0]) > 1:
                for first, second in zip(totals[::2], totals[1::2], strict=True):
                    builder.store(combine(builder.load(first), builder.load(second)), first)
                sums[0] = totals[::2]
            for k in range(looped, length):
                take([*index, _I64(k)], k % len(sums[0]))
        for row, totals in zip(rows, sums if statement.fold != "cumsum" else (), strict=False):
            total = functools.reduce(combine, map(builder.load, totals))
            self._store(statement.target, row, total, mask)

    def _value(self, value: Expression, index: list[Any], known: dict[Any, Any]) -> Any:
        if isinstance(value, str):
            return self._maths.number(float(value))
        if isinstance(value, Operation):
            arguments = (self._value(item, index, known) for item in value.arguments)
            return self._maths.apply(value.name, *arguments)
        if (key := self._key(value, index)) not in known:
            known[key] = self._load(value, index)
        return known[key]

    def _key(self, place: Place, index: Sequence[Any]) -> Any:
        return place, *(id(k) for k, stride in zip(index, place.strides, strict=True) if stride)

    def _pointer(self, place: Place, index: Sequence[Any]) -> Any:
        builder, storage = self._builder, place.storage
        if storage in self._locals:
            return self._locals[storage]
        kind, start = self._layout.at.get(storage, (storage.role, 0))
        offset = _I64(start + place.offset)
        for k, stride in zip(index, place.strides, strict=False):
            offset = builder.add(offset, builder.mul(k, _I64(stride))) if stride else offset
        memory = self._rows[storage] if kind == SIGNAL else self._memories[kind]
        return builder.gep(memory, [offset], inbounds=True)

    def _load(self, place: Place, index: Sequence[Any]) -> Any:
        if place.storage.role == FLAGS:
            return self._rows[place.storage]
        value = self._builder.load(self._pointer(place, index), align=8)
        return self._maths.splat(value) if value.type == _DOUBLE else value

    def _store(self, place: Place, index: Sequence[Any], value: Any, mask: Any) -> None:
        builder, pointer = self._builder, self._pointer(place, index)
        value = self._maths.real(value)
        if mask is not None:
            value = self._maths.blend(mask, value, builder.load(pointer, align=8))
        if place.storage.role == SIGNAL:
            old, nan = builder.load(pointer, align=8), self._maths.number(math.nan)
            value = builder.select(self._active, value, builder.select(self._others, old, nan))
        builder.store(value, pointer, align=8)


def _tidy(statement: Assign) -> Assign:
    """The same work in the fewest loops, with the one that moves least through memory inmost."""
    shape, target = statement.shape, statement.target
    split = len(shape) - statement.inner
    outer = sorted(range(split), key=lambda k: -abs(target.strides[k]))
    strides = [place.strides for place in (target, *places(statement.value))]
    groups: list[list[tuple[int, int]]] = []  # each loop's length, and an axis with its strides
    for axes in (outer, range(split, len(shape))):
        loops: list[tuple[int, int]] = []
        for k in (k for k in axes if shape[k] > 1):
            if loops and all(s[loops[-1][1]] == s[k] * shape[k] for s in strides):
                loops[-1] = loops[-1][0] * shape[k], k
            else:
                loops.append((shape[k], k))
        groups.append(loops)
    loops, inner = groups[0] + groups[1], len(groups[1])

    def move(place: Place) -> Place:
        return place._replace(strides=tuple(place.strides[k] for _, k in loops))

    value, fold = replaced(statement.value, move), statement.fold if inner else ""
    return Assign(move(target), value, tuple(n for n, _ in loops), fold, inner)
