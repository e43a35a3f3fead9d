"""Vectors of trials as Numba types, so that kernels read like scalar maths.

LLVM splits each vector into whatever registers the processor has, and every operation is exactly
rounded, so neither the width nor the processor changes a result.
"""

import hashlib
import operator
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.core.typeconv import Conversion
from numba.core.typing.templates import AttributeTemplate, infer_getattr
from numba.extending import (
    intrinsic,
    lower_builtin,
    lower_cast,
    lower_getattr_generic,
    models,
    register_model,
)

from fastkf.lanes.compiler import typed

Vector = Any
"""One number for each trial of a tile. Scalars mix in freely."""
Array = Any
"""Indexed as `a[i]` or `a[i, j]`, unchecked. `a[i]` of a matrix is its row."""

REGISTERS = 16
"""The length of the array that `registers` returns."""

_I32, _I64 = ir.IntType(32), ir.IntType(64)
_ELEMENTS = {types.float64: ir.DoubleType(), types.uint64: _I64, types.boolean: ir.IntType(1)}
_SCALARS = (types.Integer, types.Float)


class VectorType(types.Type):
    def __init__(self, element: types.Type, width: int) -> None:
        self.element, self.width = element, width
        super().__init__(f"{element}x{width}")

    def can_convert_from(self, typingctx: Any, other: types.Type) -> Conversion | None:
        return Conversion.safe if isinstance(other, _SCALARS) else None

    def unify(self, typingctx: Any, other: types.Type) -> types.Type | None:
        return self if isinstance(other, _SCALARS) else None


class ArrayType(types.Type):
    def __init__(self, item: types.Type, matrix: bool) -> None:
        self.item, self.matrix = item, matrix
        super().__init__(f"{'matrix' if matrix else 'row'}_of_{item}")


Field = tuple[str, types.Type, int | None]
"""A name, a type, and the integer's value or the matrix's stride where that is compiled in."""


class StructType(types.Type):
    """A pointer to a named tuple laid out as two 64-bit words a field: value and stride."""

    def __init__(self, fields: tuple[Field, ...]) -> None:
        self.fields = {field[0]: (slot, *field[1:]) for slot, field in enumerate(fields)}
        super().__init__("struct_" + hashlib.sha256(repr(fields).encode()).hexdigest()[:20])


@register_model(VectorType)
class _VectorModel(models.PrimitiveModel):
    """A vector of one lane is passed as a scalar: with AVX-512, LLVM aborts on such a mask."""

    def __init__(self, manager: Any, kind: VectorType) -> None:
        super().__init__(manager, kind, ir.VectorType(_ELEMENTS[kind.element], kind.width))

    def get_argument_type(self) -> Any:
        return self.be_type.element if self.be_type.count == 1 else self.be_type

    def as_argument(self, builder: Any, value: Any) -> Any:
        return builder.bitcast(value, self.get_argument_type())

    def from_argument(self, builder: Any, value: Any) -> Any:
        return builder.bitcast(value, self.be_type)


@register_model(ArrayType)
class _ArrayModel(models.StructModel):
    def __init__(self, manager: Any, kind: ArrayType) -> None:
        members = [("items", types.CPointer(kind.item)), ("stride", types.int64)]
        super().__init__(manager, kind, members)


@register_model(StructType)
class _StructModel(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: StructType) -> None:
        super().__init__(manager, kind, _I64.as_pointer())


def splat(builder: Any, value: Any, width: int) -> Any:
    blank = ir.Constant(ir.VectorType(value.type, width), ir.Undefined)
    first = builder.insert_element(blank, value, _I32(0))
    return builder.shuffle_vector(first, blank, ir.Constant(ir.VectorType(_I32, width), None))


@lower_cast(types.Integer, VectorType)
@lower_cast(types.Float, VectorType)
def _broadcast(context: Any, builder: Any, source: Any, target: VectorType, value: Any) -> Any:
    return splat(builder, context.cast(builder, value, source, target.element), target.width)


def _vector_among(kinds: tuple[types.Type, ...]) -> VectorType | None:
    return next((kind for kind in kinds if isinstance(kind, VectorType)), None)


def _operator(function: Any, emit: Callable[..., Any], arity: int = 2, test: bool = False) -> None:
    def rule(*kinds: types.Type) -> Any:
        if vector := _vector_among(kinds):
            return (VectorType(types.boolean, vector.width) if test else vector)(*[vector] * arity)
        return None

    typed(function, rule)
    lower_builtin(function, *[VectorType] * arity)(lambda _, builder, __, a: emit(builder, *a))


def _arithmetic(real: str, whole: str) -> Callable[..., Any]:
    names = {ir.DoubleType(): real}
    return lambda builder, a, b: getattr(builder, names.get(a.type.element, whole))(a, b)


def _comparison(sign: str) -> Callable[..., Any]:
    return lambda builder, a, b: builder.fcmp_ordered(sign, a, b)


for _name, _real, _whole in [
    ("add", "fadd", "add"),
    ("sub", "fsub", "sub"),
    ("mul", "fmul", "mul"),
    ("truediv", "fdiv", ""),
    ("and", "", "and_"),
    ("or", "", "or_"),
    ("xor", "", "xor"),
    ("lshift", "", "shl"),
    ("rshift", "", "lshr"),
]:
    _operator(getattr(operator, f"__{_name}__"), _arithmetic(_real, _whole))
    _operator(getattr(operator, f"__i{_name}__"), _arithmetic(_real, _whole))
for _name, _sign in [("lt", "<"), ("le", "<="), ("gt", ">"), ("ge", ">="), ("eq", "==")]:
    _operator(getattr(operator, _name), _comparison(_sign), test=True)
_operator(operator.neg, lambda builder, a: builder.fneg(a), arity=1)
_operator(operator.invert, lambda builder, a: builder.not_(a), arity=1)


def _llvm_call(name: str, kinds: tuple[types.Type, ...]) -> tuple[Any, Callable[..., Any]]:
    vector = _vector_among(kinds)
    suffix = f"v{vector.width}f64" if vector else "f64"

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        shape = ir.FunctionType(args[0].type, [arg.type for arg in args])
        function = cgutils.get_or_insert_function(builder.module, shape, f"llvm.{name}.{suffix}")
        return builder.call(function, args)

    kind = vector or types.float64
    return kind(*[kind] * len(kinds)), emit


@intrinsic
def fma(_: Any, a: Any, b: Any, c: Any) -> Any:
    """a·b + c, rounded once."""
    return _llvm_call("fma", (a, b, c))


@intrinsic
def sqrt(_: Any, a: Any) -> Any:
    return _llvm_call("sqrt", (a,))


@intrinsic
def floor(_: Any, a: Any) -> Any:
    return _llvm_call("floor", (a,))


@intrinsic
def where(_: Any, mask: Any, yes: Any, no: Any) -> Any:
    kind = types.float64
    if isinstance(mask, VectorType):
        kind = _vector_among((yes, no)) or VectorType(kind, mask.width)
    return kind(mask, kind, kind), lambda _, builder, __, args: builder.select(*args)


@intrinsic
def reinterpret(_: Any, a: Any) -> Any:
    """The same bits: floats as words, or words as floats."""
    kind = VectorType(types.uint64 if a.element == types.float64 else types.float64, a.width)
    return kind(a), lambda c, builder, _, args: builder.bitcast(args[0], c.get_value_type(kind))


@intrinsic
def to_flags(_: Any, mask: Any) -> Any:
    """A mask as an integer with one bit a lane: zero if no lane is set."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.zext(builder.bitcast(args[0], ir.IntType(mask.width)), _I64)

    return types.int64(mask), emit


@intrinsic
def to_mask(_: Any, flags: Any, like: Any) -> Any:
    """The inverse of `to_flags`, as wide as the items of the array `like`."""
    kind = VectorType(types.boolean, like.item.width)

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        bits = builder.trunc(args[0], ir.IntType(kind.width))
        return builder.bitcast(bits, context.get_value_type(kind))

    return kind(types.int64, like), emit


def _array(context: Any, builder: Any, kind: ArrayType, items: Any, stride: Any) -> Any:
    return cgutils.make_anonymous_struct(builder, [items, stride], context.get_value_type(kind))


@intrinsic
def registers(_: Any, like: Any) -> Any:
    """A small local array of `like`'s items. Indexed by constants, it stays in registers."""
    kind = ArrayType(like.item, matrix=False)

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        item = context.get_value_type(like.item)
        space = cgutils.alloca_once(builder, ir.ArrayType(item, REGISTERS))
        return _array(context, builder, kind, builder.bitcast(space, item.as_pointer()), _I64(0))

    return kind(like), emit


@intrinsic
def shifted(_: Any, row: Any, offset: Any) -> Any:
    """row[offset:]."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return _array(context, builder, row, _address(builder, row, *args), _I64(0))

    return row(row, types.int64), emit


@intrinsic
def by_lane(_: Any, row: Any) -> Any:
    """A row of vectors as a matrix of numbers: [entry, lane]."""
    kind = ArrayType(row.item.element, matrix=True)

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        items = builder.bitcast(builder.extract_value(args[0], 0), ir.DoubleType().as_pointer())
        return _array(context, builder, kind, items, _I64(row.item.width))

    return kind(row), emit


def _indexed(array: types.Type, index: types.Type) -> tuple[types.Type, types.Type] | None:
    """The type of `array[index]`, and the type that the index is converted to."""
    if not isinstance(array, ArrayType):
        return None
    if isinstance(index, types.BaseTuple):
        return array.item, types.UniTuple(types.int64, 2)
    return (ArrayType(array.item, matrix=False) if array.matrix else array.item), types.int64


def _address(builder: Any, kind: ArrayType, array: Any, index: Any) -> Any:
    items, stride = cgutils.unpack_tuple(builder, array, 2)
    if index.type != _I64:
        row, column = cgutils.unpack_tuple(builder, index, 2)
        index = builder.add(builder.mul(row, stride), column)
    elif kind.matrix:
        index = builder.mul(index, stride)
    return builder.gep(items, [index], inbounds=True)


typed(operator.getitem, lambda a, i: (f := _indexed(a, i)) and f[0](a, f[1]))
typed(operator.setitem, lambda a, i, _: (f := _indexed(a, i)) and types.none(a, f[1], f[0]))


@lower_builtin(operator.getitem, ArrayType, types.Any)
def _get(context: Any, builder: Any, signature: Any, args: Any) -> Any:
    address = _address(builder, signature.args[0], *args)
    if isinstance(signature.return_type, ArrayType):
        return _array(context, builder, signature.return_type, address, _I64(0))
    return builder.load(address, align=8)


@lower_builtin(operator.setitem, ArrayType, types.Any, types.Any)
def _set(context: Any, builder: Any, signature: Any, args: Any) -> Any:
    builder.store(args[2], _address(builder, signature.args[0], *args[:2]), align=8)
    return context.get_dummy_value()


@infer_getattr
class _StructFields(AttributeTemplate):
    key = StructType

    def generic_resolve(self, struct: StructType, name: str) -> types.Type | None:
        if name not in struct.fields:
            return None
        _, kind, fixed = struct.fields[name]
        return kind if fixed is None or isinstance(kind, ArrayType) else types.literal(fixed)


@lower_getattr_generic(StructType)
def _field(context: Any, builder: Any, struct: StructType, words: Any, name: str) -> Any:
    slot, kind, fixed = struct.fields[name]

    def read(offset: int) -> Any:
        value = builder.load(builder.gep(words, [_I64(2 * slot + offset)]))
        # Nothing writes to a struct, so LLVM may keep its fields in registers across stores.
        value.set_metadata("invariant.load", builder.module.add_metadata([]))
        return value

    if isinstance(kind, ArrayType):
        items = builder.inttoptr(read(0), context.get_value_type(kind.item).as_pointer())
        return _array(context, builder, kind, items, read(1) if fixed is None else _I64(fixed))
    return builder.bitcast(read(0), context.get_value_type(kind)) if fixed is None else _I64(fixed)


@intrinsic
def address_of(_: Any, struct: Any) -> Any:
    """Of a kernel's named tuple, to hand it on through `call`."""
    return types.int64(struct), lambda _, builder, __, args: builder.ptrtoint(args[0], _I64)


@intrinsic
def call(_: Any, address: Any, arguments: Any) -> Any:
    """Call the C function at `address` with a tuple of integers and addresses."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        shape = ir.FunctionType(ir.VoidType(), [_I64] * len(arguments))
        function = builder.inttoptr(args[0], shape.as_pointer())
        builder.call(function, cgutils.unpack_tuple(builder, args[1]))
        return context.get_dummy_value()

    return types.none(types.int64, types.UniTuple(types.int64, len(arguments))), emit


@intrinsic
def word(_: Any, address: Any, index: Any) -> Any:
    """One of the integers that begin at an address."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.load(builder.gep(builder.inttoptr(args[0], _I64.as_pointer()), [args[1]]))

    return types.int64(types.int64, types.int64), emit


@intrinsic
def exchange(_: Any, array: Any, index: Any, value: Any) -> Any:
    """Atomically store `value` in a NumPy array of int64, and return what was there."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        items = context.make_array(array)(context, builder, args[0]).data
        return builder.atomic_rmw("xchg", builder.gep(items, [args[1]]), args[2], "acq_rel")

    return types.int64(array, types.int64, types.int64), emit
