"""Stages that fill a block with noise of unit variance: w's channels, then v's, step by step."""

import math
from typing import NamedTuple

from fastkf.lanes import random
from fastkf.lanes.cache import has_avx512
from fastkf.lanes.compiler import inline
from fastkf.lanes.memory import BLOCK, Batch, Buffer
from fastkf.lanes.program import Stage
from fastkf.lanes.simd import Array, floor, fma, reinterpret, sqrt, where

UNIFORM, RADEMACHER, LAPLACE = range(3)

_KINDS = {"uniform": UNIFORM, "rademacher": RADEMACHER, "laplace": LAPLACE}
_DELAY = 8


class Settings(NamedTuple):
    channels: int
    kind: int = 0
    period: float = 0.0


class State(NamedTuple):
    generator: Array


class Signals(NamedTuple):
    draws: Array  # [step, channel]


@inline
def _finish_pair(draws: Array, k: int) -> None:
    """From a squared radius and a word, to two normals in their place."""
    draws[k], draws[k + 1] = random.rotate(sqrt(draws[k]), reinterpret(draws[k + 1]))


def gaussian(
    settings: Settings, state: State, signals: Signals, start: int, first: int, last: int
) -> None:
    """A pair is finished some turns after it is begun, so that nothing waits for the logarithm."""
    draws, stored = signals.draws[0], state.generator
    pairs = last * settings.channels // 2
    generator = stored[0], stored[1], stored[2], stored[3]
    for pair in range(pairs + _DELAY):
        if pair < pairs:
            word, generator = random.next_word(generator)
            draws[2 * pair] = random.squared_radius(word)
            word, generator = random.next_word(generator)
            draws[2 * pair + 1] = reinterpret(word)
        if pair >= _DELAY:
            _finish_pair(draws, 2 * (pair - _DELAY))
    stored[0], stored[1], stored[2], stored[3] = generator


def gaussian_in_passes(
    settings: Settings, state: State, signals: Signals, start: int, first: int, last: int
) -> None:
    """The same bits, faster where the registers are too few for all the constants at once."""
    draws, stored = signals.draws[0], state.generator
    pairs = last * settings.channels // 2
    generator = stored[0], stored[1], stored[2], stored[3]
    for k in range(2 * pairs):
        word, generator = random.next_word(generator)
        draws[k] = reinterpret(word)
    stored[0], stored[1], stored[2], stored[3] = generator
    for pair in range(pairs):
        draws[2 * pair] = random.squared_radius(reinterpret(draws[2 * pair]))
    for pair in range(pairs):
        _finish_pair(draws, 2 * pair)


def independent(
    settings: Settings, state: State, signals: Signals, start: int, first: int, last: int
) -> None:
    """The kinds that take one word for each draw."""
    draws, stored = signals.draws[0], state.generator
    generator = stored[0], stored[1], stored[2], stored[3]
    for k in range(last * settings.channels):
        word, generator = random.next_word(generator)
        if settings.kind == UNIFORM:
            draws[k] = (random.one_to_two(word) - 1.5) * math.sqrt(12.0)
        elif settings.kind == RADEMACHER:
            draws[k] = where(random.one_to_two(word) < 1.5, 1.0, -1.0)
        else:
            draws[k] = random.with_sign_of(word, random.squared_radius(word << 1) / math.sqrt(8.0))
    stored[0], stored[1], stored[2], stored[3] = generator


def sinusoid(
    settings: Settings, state: State, signals: Signals, start: int, first: int, last: int
) -> None:
    """√2 sin 2π(t/period + phase). The generator never moves on: its first words are the phases."""
    stored = state.generator
    generator = stored[0], stored[1], stored[2], stored[3]
    for step in range(last):
        signals.draws[step, 0] = (start + step) % settings.period / settings.period
    for channel in range(settings.channels - 1, -1, -1):
        word, generator = random.next_word(generator)
        phase = random.one_to_two(word) - 1.0
        for step in range(last):
            turns = signals.draws[step, 0] + phase
            halves = floor(fma(turns, 2.0, 0.5))
            size = where(floor(halves * 0.5) < halves * 0.5, -math.sqrt(2.0), math.sqrt(2.0))
            signals.draws[step, channel] = size * random.sin_pi(fma(turns, 2.0, -halves))


def noise_stage(
    batch: Batch, channels: int, generator: Buffer, kind: str = "gaussian", period: float = 0.0
) -> Stage:
    normals = gaussian if has_avx512() else gaussian_in_passes
    kernel = {"gaussian": normals, "sinusoid": sinusoid}.get(kind, independent)
    settings = Settings(channels, _KINDS.get(kind, 0), period)
    return Stage(kernel, settings, State(generator), Signals(batch.lanes(BLOCK, channels)))
