"""What `np.random.SeedSequence(seed, spawn_key=(trial, stream))` seeds, for many trials at once.

NumPy takes longer to seed one trial that way than the kernels take to run 2,000 steps of it.
The seed is below 2¹²⁸, and trials and streams are below 2³².
"""

import functools
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
from numpy.random.bit_generator import ISeedSequence

_POOL = 4
_CLASS_STREAM = 19


def _hasher(constant: int, multiplier: int) -> Callable[[np.ndarray], np.ndarray]:
    def scramble(value: np.ndarray) -> np.ndarray:
        nonlocal constant
        value = value ^ np.uint32(constant)
        constant = constant * multiplier % 2**32
        value = value * np.uint32(constant)
        return value ^ (value >> 16)

    return scramble


def _words(seed: int, trials: np.ndarray, stream: int, count: int) -> list[np.ndarray]:
    # The seed alone fills NumPy's pool, which takes _POOL² hashes. The spawn key follows.
    pool = list(np.random.SeedSequence(seed).pool[:, None])
    scramble = _hasher(0x43B0D7E5 * 0x931E8875 ** (_POOL**2) % 2**32, 0x931E8875)
    for word in (trials.astype(np.uint32), np.array([stream], np.uint32)):
        for k in range(_POOL):
            mixed = np.uint32(0xCA01F9DD) * pool[k] - np.uint32(0x4973F715) * scramble(word)
            pool[k] = mixed ^ (mixed >> 16)
    scramble = _hasher(0x8B51F9DD, 0x58F38DED)
    halves = [scramble(pool[k % _POOL]).astype(np.uint64) for k in range(2 * count)]
    return [low | high << 32 for low, high in zip(halves[::2], halves[1::2], strict=True)]


def generator_states(seed: int, trials: np.ndarray, stream: int) -> np.ndarray:
    """Of SFC64: (trials, 4) words, which must not be changed."""
    return _generator_states(seed, trials.astype(np.uint32).tobytes(), stream)


@functools.lru_cache(maxsize=16)  # the cases of a grid all ask for the same
def _generator_states(seed: int, trials: bytes, stream: int) -> np.ndarray:
    a, b, c = _words(seed, np.frombuffer(trials, np.uint32), stream, 3)
    for count in range(1, 13):  # SFC64 discards its first twelve words
        a, b, c = b ^ (b >> 11), c + (c << 3), (c << 24 | c >> 40) + a + b + count
    return np.stack([a, b, c, np.full_like(a, 13)], axis=1)


def trial_seed(seed: int, trial: int) -> int:
    """Below 2³², as NumPy's older generator needs, and yet never the same for two trials."""
    first = np.random.SeedSequence(seed, spawn_key=(0, _CLASS_STREAM)).generate_state(1)[0]
    return (int(first) + trial) % 2**32


class _Seed(ISeedSequence):
    def __init__(self, words: np.ndarray) -> None:
        self._words = words

    def generate_state(self, n_words: int, dtype: Any = np.uint64) -> Any:
        return self._words


def default_rngs(seed: int, trials: np.ndarray, stream: int) -> Iterator[np.random.Generator]:
    for words in np.stack(_words(seed, trials, stream, 4), axis=1):
        yield np.random.Generator(np.random.PCG64(_Seed(words)))  # type: ignore[arg-type]
