"""log and exp in the lanes, good to the last bit or two, and with the same bits everywhere."""

import math

from fastkf.lanes.compiler import inline
from fastkf.lanes.simd import Vector, floor, fma, reinterpret, where

ONE = 0x3FF0000000000000
_ROOT_HALF = 0x3FE6A09E667F3BCD
_FRACTION = 2**52 - 1
_TWO_TO_52 = 0x4330000000000000
_MINUS_TWO_LOG_2 = -1.3862943611198906

# −4·atanh(s)/s in s², for |s| ≤ 3 − 2√2
_ATANH = (
    -0.33675319941360976,
    -0.3624386886243043,
    -0.4444686909503581,
    -0.5714283204221534,
    -0.8000000012348323,
    -1.3333333333310584,
    -4.000000000000001,
)
_EXP = tuple(1 / math.factorial(k) for k in range(13, -1, -1))


@inline
def polynomial(coefficients: tuple[float, ...], x: Vector) -> Vector:
    """Highest power first."""
    total = fma(x, coefficients[0], coefficients[1])
    for k in range(2, len(coefficients)):
        total = fma(total, x, coefficients[k])
    return total


@inline
def minus_two_log(x: Vector) -> Vector:
    """−2 log x, from x = 2^exponent · fraction with the fraction in [√½, √2)."""
    shifted = reinterpret(x) + (ONE - _ROOT_HALF)
    exponent = reinterpret((shifted >> 52) | _TWO_TO_52) - (2.0**52 + 1023)
    fraction = reinterpret((shifted & _FRACTION) + _ROOT_HALF)
    s = (fraction - 1.0) / (fraction + 1.0)
    return fma(s, polynomial(_ATANH, s * s), exponent * _MINUS_TWO_LOG_2)


@inline
def exp(x: Vector) -> Vector:
    """For x below 700. It is 0 below −700, and for NaN."""
    halvings = floor(fma(x, 1 / math.log(2), 0.5))
    scale = reinterpret(reinterpret(halvings + (2.0**52 + 1023)) << 52)
    return where(x > -700.0, scale * polynomial(_EXP, fma(halvings, -math.log(2), x)), 0.0)
