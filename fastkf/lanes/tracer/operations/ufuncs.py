"""Arithmetic on each entry, reductions and products, on traced values.

To add a ufunc, name it in `LIBRARY` if the C library has it, or give its formula in `_DERIVED`.
A formula nests `operation`s named in `_PLAIN`, or "where", and writes its numbers as strings.
"""

import string
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from fastkf.lanes.tracer.recorder import current, refuse
from fastkf.lanes.tracer.statements import PAIRED, Assign, Expression, operation
from fastkf.lanes.tracer.values import (
    TYPES,
    Value,
    blame,
    computed,
    elementwise,
    folded,
    fresh,
    leave_where,
    lift,
    shadow,
    store,
    whole,
)

LIBRARY = {c: c for c in ("exp", "exp2", "expm1", "log", "log2", "log10", "log1p", "hypot")}
LIBRARY |= {c: c for c in ("sin", "cos", "tan", "sinh", "cosh", "tanh")}
LIBRARY |= {f"arc{c}": f"a{c}" for c in ("sin", "cos", "tan", "tan2", "sinh", "cosh", "tanh")}
LIBRARY |= {"power": "pow"}
"""The operations that the C library does, and its names for them."""

_PLAIN = {
    *LIBRARY,
    *("add", "subtract", "multiply", "divide", "negative", "remainder", "maximum", "minimum"),
    *("absolute", "sqrt", "floor", "ceil", "trunc", "rint", "copysign", "isfinite"),
    *("less", "less_equal", "greater", "greater_equal", "equal", "not_equal"),
    *("logical_and", "logical_or", "logical_xor", "logical_not"),
    *("bitwise_and", "bitwise_or", "bitwise_xor"),
}
_UNHALVED = 128  # terms, beyond which NumPy halves a sum
_SHRINKING = {"maximum", "minimum", "absolute", "positive", "sign", "remainder"}


def _sign(x: Expression) -> Expression:
    size = operation("absolute", x)
    return operation("where", operation("greater", size, "0"), operation("copysign", "1", x), size)


def _floor_divide(x: Expression, y: Expression) -> Expression:
    """As NumPy has it: from the remainder with the sign of x."""
    sizes = operation("absolute", x), operation("absolute", y)
    rest = operation("copysign", operation("remainder", *sizes), x)
    plain = operation("divide", x, y)
    opposed = operation("logical_xor", operation("less", rest, "0"), operation("less", y, "0"))
    whole = operation("rint", operation("divide", operation("subtract", x, rest), y))
    whole = operation("subtract", whole, operation("logical_and", opposed, rest))
    return operation("where", is_zero(y), plain, operation("copysign", whole, plain))


_DERIVED: dict[str, Callable[..., Expression]] = {
    "positive": lambda x: x,
    "conjugate": lambda x: x,
    "fabs": lambda x: operation("absolute", x),
    "square": lambda x: operation("multiply", x, x),
    "isnan": lambda x: operation("not_equal", x, x),
    "isinf": lambda x: operation("equal", operation("absolute", x), "inf"),
    "sign": _sign,
    "expit": lambda x: operation(
        "divide", "1", operation("add", "1", operation("exp", operation("negative", x)))
    ),
    "floor_divide": _floor_divide,
    "invert": lambda x: operation("subtract", "-1", x),
    "left_shift": lambda x, k: operation("multiply", x, operation("exp2", k)),
    "right_shift": lambda x, k: _floor_divide(x, operation("exp2", k)),
}
_ON_TRUTHS = {"add": "logical_or", "bitwise_or": "logical_or", "bitwise_and": "logical_and"}
_ON_TRUTHS |= {"bitwise_xor": "logical_xor", "invert": "logical_not"}
_POWERS: dict[float, Callable[[Expression], Expression]] = {
    2: _DERIVED["square"],
    0.5: lambda x: operation("sqrt", x),
}


def apply(name: str, like: Any, *operands: Any) -> Value:
    """The ufunc of this name, whose result is like `like`."""
    kind = np.asarray(like).dtype.kind
    if kind == "i":
        return _on_whole_numbers(name, like, *operands)
    if kind == "b" and any(np.asarray(x).dtype not in TYPES for x in shadow(operands)):
        refuse("compares numbers of another precision")
    name = _ON_TRUTHS.get(name, name) if kind == "b" else name
    if name == "reciprocal" and kind == "f":
        return elementwise(like, lambda x: operation("divide", "1", x), *operands)
    large = np.ndim(like) > 1 and np.size(like) >= 64 and not current.get().exact
    if name == "divide" and large and not lift(operands[1]).shape:  # as `released` needs
        return apply("multiply", like, operands[0], apply("reciprocal", np.float64(1), operands[1]))
    return _entrywise(name, like, *operands)


def _entrywise(name: str, like: Any, *operands: Any) -> Value:
    if name == "power" and isinstance(operands[1], int | float) and operands[1] in _POWERS:
        return elementwise(like, _POWERS[operands[1]], operands[0])
    if name in _PLAIN:
        return elementwise(like, lambda *places: operation(name, *places), *operands)
    if name not in _DERIVED:
        refuse(f"uses {'np.' * hasattr(np, name)}{name}", blame=blame(operands))
    return elementwise(like, _DERIVED[name], *operands)


def _on_whole_numbers(name: str, like: Any, *operands: Any) -> Value:
    divides, last = name in ("remainder", "floor_divide"), operands[-1]
    if name in ("power", "left_shift", "right_shift") and not _is_at_least(last, 0):
        leave_where("has a negative power", lambda x: operation("less", x, "0"), last)
    if divides and not _is_at_least(last, 1):
        leave_where("divides by zero", is_zero, last)
    result = _entrywise(name, like, *operands)
    counts = name in ("add", "subtract") and isinstance(last, int) and abs(last) <= 1
    return result if counts or name in _SHRINKING else whole(result)


def _is_at_least(item: Any, least: int) -> bool:
    return isinstance(item, int) and item >= least


def is_zero(x: Expression) -> Expression:
    return operation("equal", x, "0")


def is_not_finite(x: Expression) -> Expression:
    return operation("logical_not", operation("isfinite", x))


def is_not_positive(x: Expression) -> Expression:
    """Or is not finite."""
    return operation("logical_or", operation("less_equal", x, "0"), is_not_finite(x))


def ufunc(function: np.ufunc, method: str, *operands: Any, out: Any = None, **options: Any) -> Any:
    name = function.__name__
    if method == "reduce" and name in ("add", "multiply", "maximum", "minimum") and out is None:
        return reduce(name, function.reduce, operands[0], options.pop("axis", 0), **options)
    if method not in ("__call__", "outer") or options:
        refuse(f"uses np.{name} with {next(iter(options), method)}")
    like = getattr(function, method)(*shadow(operands))
    if method == "outer":
        left, right = map(lift, operands)
        widened = np.reshape(left.shadow, left.shape + (1,) * len(right.shape))
        operands = Value(widened, left.place.storage, left.owner), right
    result = matmul(like, *operands) if name == "matmul" else apply(name, like, *operands)
    if out is None:
        return result
    if not isinstance(out[0], Value):
        refuse("writes into an array that is not its own")
    getattr(function, method)(*shadow(operands), out=out[0].shadow)  # for its errors
    store(out[0], result)
    return out[0]


def reduce(fold: str, function: Any, value: Any, axis: Any = None, *, keepdims: Any = False) -> Any:
    like = function(shadow(value), axis=axis, keepdims=keepdims)
    if np.asarray(like).dtype.kind == "b":
        return folded(like, fold, lift(value), axis, lambda x: operation("not_equal", x, "0"))
    exact = fold == "add" and current.get().exact
    result = _sum(like, lift(value), axis) if exact else folded(like, fold, lift(value), axis)
    return whole(result) if result.dtype == int and fold in ("add", "multiply") else result


def _sum(like: Any, value: Value, axis: Any) -> Value:
    """In NumPy's order: by pairs along what is innermost in memory, and otherwise term by term."""
    shape, strides = value.shape, value.place.strides
    every = range(len(shape))
    axes = every if axis is None else np.lib.array_utils.normalize_axis_tuple(axis, len(shape))
    run, length = list[int](), 1
    long = sorted((k for k in every if shape[k] > 1), key=lambda k: abs(strides[k]))
    for k in long:
        if k not in axes or strides[k] != length * strides[long[0]]:
            break
        run, length = [*run, k], length * shape[k]
    if length < PAIRED or set(long) & set(axes) != set(run):
        return folded(like, "sum", value, axis)
    kept, stride = [k for k in every if k not in axes], strides[run[0]]
    place = value.place._replace(strides=(*(strides[k] for k in kept), stride))

    def part(first: int, count: int) -> Value:
        if count <= _UNHALVED:
            terms = place._replace(offset=place.offset + first * stride)
            return computed(like, terms, (count,), "pairwise", [shape[k] for k in kept])
        half = count // 2 - count // 2 % PAIRED
        return _entrywise("add", like, part(first, half), part(first + half, count - half))

    return part(0, length)


def cumsum(value: Any, axis: int | None = None) -> Value:
    value = lift(value)
    if not value.shape or (axis is None and len(value.shape) > 1):
        refuse("uses np.cumsum without an axis")
    result = fresh(np.cumsum(value.shadow, axis))
    order = sorted(range(len(value.shape)), key=lambda k: k == (axis or 0) % len(value.shape))
    target, source = (
        v.place._replace(strides=tuple(v.place.strides[k] for k in order)) for v in (result, value)
    )
    if result.place.storage.size:
        current.get().add(Assign(target, source, tuple(value.shape[k] for k in order), "cumsum", 1))
    return whole(result) if result.dtype == int else result


def contract(like: Any, operands: Sequence[Any], labels: Sequence[str], kept: str) -> Value:
    """As `np.einsum`, with a letter for each axis."""
    if np.asarray(like).dtype.kind != "f":
        refuse("multiplies matrices of whole numbers")
    values, lengths = [lift(item) for item in operands], dict[str, int]()
    for value, letters in zip(values, labels, strict=True):
        for letter, n in zip(letters, value.shape, strict=True):
            lengths[letter] = n if n != 1 else lengths.get(letter, 1)
    summed = [letter for letter in lengths if letter not in kept]
    product: Expression | None = None
    for value, letters in zip(values, labels, strict=True):
        pairs = list(zip(letters, value.place.strides, strict=True))
        strides = [sum(s for axis, s in pairs if axis == letter) for letter in (*kept, *summed)]
        place = value.place._replace(strides=tuple(strides))
        product = place if product is None else operation("multiply", product, place)
    assert product is not None
    inner = tuple(lengths[letter] for letter in summed)
    return computed(like, product, inner, "add" * bool(summed))


def matmul(like: Any, left: Any, right: Any) -> Value:
    a, b = (len(lift(item).shape) for item in (left, right))
    stack = string.ascii_uppercase[: max(a, b, 2) - 2]
    first, second = (stack + "ik")[-a:], (stack + "kj")[-b:] if b > 1 else "k"
    return contract(like, (left, right), (first, second), stack + "i" * (a > 1) + "j" * (b > 1))
