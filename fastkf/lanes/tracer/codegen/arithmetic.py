"""Operations in LLVM, with NumPy's meaning. A value is a vector of doubles or truths."""

from typing import Any

from llvmlite import binding, ir
from numba.core import cgutils

from fastkf.lanes.cache import has_avx512
from fastkf.lanes.simd import splat
from fastkf.lanes.tracer.operations.ufuncs import LIBRARY

_I32, _I64, _DOUBLE = ir.IntType(32), ir.IntType(64), ir.DoubleType()
_INSTRUCTIONS = {"add": "fadd", "subtract": "fsub", "multiply": "fmul", "divide": "fdiv"}
_INSTRUCTIONS |= {"negative": "fneg"}
_LOGIC = {"logical_and": "and_", "logical_or": "or_", "logical_xor": "xor", "logical_not": "not_"}
_BITS = {"bitwise_and": "and_", "bitwise_or": "or_", "bitwise_xor": "xor"}
_SIGNS = {"less": "<", "less_equal": "<=", "greater": ">", "greater_equal": ">=", "equal": "=="}


class Arithmetic:
    def __init__(self, builder: ir.IRBuilder, width: int) -> None:
        self._builder, self._width, self.vector = builder, width, ir.VectorType(_DOUBLE, width)

    def number(self, value: float) -> Any:
        return ir.Constant(self.vector, [value] * self._width)

    def splat(self, value: Any) -> Any:
        return splat(self._builder, value, self._width)

    def real(self, value: Any) -> Any:
        if value.type == self.vector:
            return value
        return self._builder.select(value, self.number(1.0), self.number(0.0))

    def truth(self, value: Any) -> Any:
        if value.type != self.vector:
            return value
        return self._builder.fcmp_unordered("!=", value, self.number(0.0))

    def flags(self, mask: Any) -> Any:
        return self._builder.zext(self._builder.bitcast(mask, ir.IntType(self._width)), _I64)

    def any(self, mask: Any) -> Any:
        return self._builder.icmp_unsigned("!=", self.flags(mask), _I64(0))

    def from_flags(self, flags: Any) -> Any:
        bits = self._builder.trunc(flags, ir.IntType(self._width))
        return self._builder.bitcast(bits, ir.VectorType(ir.IntType(1), self._width))

    def blend(self, mask: Any, new: Any, old: Any) -> Any:
        """For a store. A newer LLVM would make that a masked one, which is slow without AVX-512."""
        found = self._builder.select(mask, new, old)
        if self._width == 1 or binding.llvm_version_info < (21,) or has_avx512():
            return found
        return self._call(f"llvm.arithmetic.fence.v{self._width}f64", [found])

    def apply(self, name: str, *arguments: Any) -> Any:
        builder = self._builder
        if name in _LOGIC:
            return getattr(builder, _LOGIC[name])(*map(self.truth, arguments))
        if name == "where":
            return builder.select(self.truth(arguments[0]), *map(self.real, arguments[1:]))
        a, *rest = reals = [self.real(argument) for argument in arguments]
        if name in _INSTRUCTIONS:
            return getattr(builder, _INSTRUCTIONS[name])(*reals)
        if name in _SIGNS:
            return builder.fcmp_ordered(_SIGNS[name], *reals)
        if name == "not_equal":
            return builder.fcmp_unordered("!=", *reals)
        if name == "isfinite":
            return self.apply("less", self.apply("absolute", a), self.number(float("inf")))
        if name in ("maximum", "minimum"):  # NaN wins
            first = builder.fcmp_ordered(">" if name == "maximum" else "<", *reals)
            return builder.select(builder.or_(first, builder.fcmp_unordered("!=", a, a)), *reals)
        if name in _BITS:
            words = (
                builder.fptosi(self._bounded(x), ir.VectorType(_I64, self._width)) for x in reals
            )
            return builder.sitofp(getattr(builder, _BITS[name])(*words), self.vector)
        if name == "remainder":
            return self._remainder(a, *rest)
        if name in LIBRARY:
            return self._by_lane(LIBRARY[name], reals)
        name = "fabs" if name == "absolute" else name
        return self._call(f"llvm.{name}.v{self._width}f64", reals)

    def _call(self, name: str, arguments: list[Any]) -> Any:
        kinds = [argument.type for argument in arguments]
        shape = ir.FunctionType(kinds[0], kinds)
        function = cgutils.get_or_insert_function(self._builder.module, shape, name)
        return self._builder.call(function, arguments)

    def _bounded(self, value: Any) -> Any:
        """A lane that is leaving may hold anything, and LLVM converts only what fits."""
        fits = self.apply("less", self.apply("absolute", value), self.number(2.0**62))
        return self.apply("where", fits, value, self.number(0.0))

    def _by_lane(self, name: str, vectors: list[Any]) -> Any:
        builder, result = self._builder, vectors[0]
        for lane in map(_I32, range(self._width)):
            value = self._call(name, [builder.extract_element(v, lane) for v in vectors])
            result = builder.insert_element(result, value, lane)
        return result

    def _remainder(self, a: Any, b: Any) -> Any:
        """With the sign of b. The quick way is exact, unless the quotient is huge or not finite."""
        builder, apply, zero = self._builder, self.apply, self.number(0.0)
        quotient = apply("trunc", builder.fdiv(a, b))
        quick = apply("fma", builder.fneg(quotient), b, a)
        small = apply("less", apply("absolute", quotient), self.number(2.0**50))
        sound = builder.and_(small, apply("isfinite", quick))
        rest = cgutils.alloca_once_value(builder, quick)
        with builder.if_then(self.any(builder.not_(sound)), likely=False):
            builder.store(builder.select(sound, quick, builder.frem(a, b)), rest)
        found = builder.load(rest)
        opposed = builder.xor(apply("less", found, zero), apply("less", b, zero))
        opposed = builder.and_(opposed, self.truth(found))
        return apply("copysign", builder.select(opposed, builder.fadd(found, b), found), b)
