"""Random numbers in the lanes: SFC64 words, uniforms, and Box–Muller normals.

The polynomials are Chebyshev fits, highest power first, good to the last bit or two.
"""

from fastkf.lanes.compiler import inline
from fastkf.lanes.elementary import ONE, minus_two_log, polynomial
from fastkf.lanes.simd import Array, Vector, reinterpret, sqrt, where

Generator = tuple[Vector, Vector, Vector, Vector]

# sin(πx)/x and cos(πx) in x², for |x| ≤ 1/2
_SINE = (
    -2.113362735205297e-05,
    0.0004659870158043378,
    -0.0073703643265304155,
    0.08214587881631043,
    -0.599264528825224,
    2.5501640398618677,
    -5.1677127800497855,
    3.1415926535897927,
)
_COSINE = (
    4.149564353942586e-06,
    -0.00010456655338748738,
    0.0019295562724817132,
    -0.025806888737002202,
    0.23533063012953284,
    -1.335262768843447,
    4.058712126416497,
    -4.934802200544676,
    1.0,
)


@inline
def next_word(generator: Generator) -> tuple[Vector, Generator]:
    a, b, c, count = generator
    word = a + b + count
    return word, (b ^ (b >> 11), c + (c << 3), ((c << 24) | (c >> 40)) + word, count + 1)


@inline
def draw(stored: Array, mask: Vector) -> Vector:
    """A word from a generator in memory, which moves on only in the lanes of `mask`."""
    word, generator = next_word((stored[0], stored[1], stored[2], stored[3]))
    for k in range(4):
        stored[k] = where(mask, generator[k], stored[k])
    return word


@inline
def one_to_two(word: Vector) -> Vector:
    """Uniform on [1, 2), from the top 52 bits."""
    return reinterpret((word >> 12) | ONE)


@inline
def with_sign_of(word: Vector, value: Vector) -> Vector:
    """`value`, negated where the top bit of `word` is set."""
    return reinterpret(reinterpret(value) ^ (word & -(2**63)))


@inline
def sin_pi(x: Vector) -> Vector:
    """sin(πx) for |x| ≤ 1/2."""
    return x * polynomial(_SINE, x * x)


@inline
def squared_radius(word: Vector) -> Vector:
    """−2 log u, with u uniform on (0, 1]."""
    return minus_two_log(2.0 - one_to_two(word))


@inline
def rotate(radius: Vector, word: Vector) -> tuple[Vector, Vector]:
    """radius · (cos θ, sin θ), with θ = 2π(u − 1/4) and u the top 53 bits as a fraction."""
    x, radius = one_to_two(word << 1) - 1.5, with_sign_of(word, radius)
    return radius * polynomial(_COSINE, x * x), radius * sin_pi(x)


@inline
def normal_pair(first: Vector, second: Vector) -> tuple[Vector, Vector]:
    return rotate(sqrt(squared_radius(first)), second)
