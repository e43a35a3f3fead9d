"""SFC64 states for many trials at once.

The result is that of `np.random.SFC64(np.random.SeedSequence(seed, spawn_key=(trial, stream)))`.
NumPy takes longer to seed one trial that way than the kernels take to run 2,000 steps of it.
"""

from collections.abc import Callable

import numpy as np

_POOL = 4


def _hasher(constant: int, multiplier: int) -> Callable[[np.ndarray], np.ndarray]:
    def scramble(value: np.ndarray) -> np.ndarray:
        nonlocal constant
        value = value ^ np.uint32(constant)
        constant = constant * multiplier % 2**32
        value = value * np.uint32(constant)
        return value ^ (value >> 16)

    return scramble


def generator_states(seed: int, trials: np.ndarray, stream: int) -> np.ndarray:
    """(trials, 4) words. The seed is below 2¹²⁸, and trials and streams are below 2³²."""
    # The seed alone fills NumPy's pool, which takes _POOL² hashes. The spawn key follows.
    pool = list(np.random.SeedSequence(seed).pool[:, None])
    scramble = _hasher(0x43B0D7E5 * 0x931E8875 ** (_POOL**2) % 2**32, 0x931E8875)
    for word in (trials.astype(np.uint32), np.array([stream], np.uint32)):
        for k in range(_POOL):
            mixed = np.uint32(0xCA01F9DD) * pool[k] - np.uint32(0x4973F715) * scramble(word)
            pool[k] = mixed ^ (mixed >> 16)
    scramble = _hasher(0x8B51F9DD, 0x58F38DED)
    halves = [scramble(pool[k % _POOL]).astype(np.uint64) for k in range(6)]
    a, b, c = (halves[k] | halves[k + 1] << 32 for k in (0, 2, 4))
    for count in range(1, 13):  # SFC64 discards its first twelve words
        a, b, c = b ^ (b >> 11), c + (c << 3), (c << 24 | c >> 40) + a + b + count
    return np.stack([a, b, c, np.full_like(a, 13)], axis=1)
