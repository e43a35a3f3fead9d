"""A linear recursion in innovations form:

    y = H ξ + D η + e        ξ ← F ξ + B η + L_t e

Either y is given and e follows from it, or e is drawn and y follows. Rows are taken a group at a
time, to keep their sums in registers. The last group may overlap the one before it, which repeats
a few rows and needs no second loop for a remainder.
"""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from fastkf.lanes.compiler import inline
from fastkf.lanes.linalg import add_product, copy
from fastkf.lanes.memory import BLOCK, Batch, Buffer, Fixed
from fastkf.lanes.program import Stage
from fastkf.lanes.simd import Array, fma, registers, shifted

SMALL, LARGE = 4, 16  # states


@dataclass(frozen=True)
class Matrices:
    size: int  # of ξ
    outputs: int
    inputs: int
    size_group: int
    output_group: int
    F: Array
    H: Array
    B: Array
    D: Array
    feedthrough: int  # compiled in: 0 if D is zero


@dataclass(frozen=True)
class Settings(Matrices):
    delay: int  # steps by which y, and so its clock, runs late
    gains: Array  # L_t in rows t·size and on; the last serves for all later steps
    last_gain: int
    hessenberg: int  # 1 if F is zero below its first subdiagonal
    drawn: int  # compiled in: 1 if e is
    factors: Array  # from draws to e, in rows t·outputs and on
    memory: int  # past rows to keep, where y is made here


class State(NamedTuple):
    now: Array


class Signals(NamedTuple):
    y: Array  # each row is (y, η)
    innovation: Array  # scratch
    path: Array  # ξ, with one more row than the block
    expected: Array  # H ξ + D η
    draws: Array  # these two only if e is drawn
    known: Array


@inline
def add_feedthrough(sums: Array, group: int, model: Matrices, row: int, eta: Array) -> None:
    if model.feedthrough:
        add_product(sums, group, model.D, row, eta, 0, model.inputs)


@inline
def _observe(model: Settings, signals: Signals, at: int, step: int, now: Array, e: Array) -> None:
    """e from y, or y from e. `at` is the t of the gain and the factor."""
    p, group, y = model.outputs, model.output_group, signals.y[step]
    sums, drawn = registers(now), registers(now)
    for j in range(model.inputs * model.drawn):
        y[p + j] = signals.known[step, j]
    for part in range((p + group - 1) // group):
        row = min(part * group, p - group)
        for i in range(group):
            sums[i], drawn[i] = 0.0, 0.0
        add_product(sums, group, model.H, row, now, 0, model.size)
        add_feedthrough(sums, group, model, row, shifted(y, p))
        if model.drawn:
            add_product(drawn, group, model.factors, at * p + row, signals.draws[step], 0, p)
        for i in range(group):
            signals.expected[step, row + i] = sums[i]
            if model.drawn:
                e[row + i], y[row + i] = drawn[i], sums[i] + drawn[i]
            else:
                e[row + i] = y[row + i] - sums[i]


@inline
def _advance(model: Settings, signals: Signals, at: int, step: int, now: Array, e: Array) -> None:
    """The next row of `path`."""
    p, size, group = model.outputs, model.size, model.size_group
    sums = registers(now)
    for part in range((size + group - 1) // group):
        row = min(part * group, size - group)
        for i in range(group):
            sums[i] = 0.0
        for k in range(max(row - 1, 0) if model.hessenberg else 0, size):
            for i in range(group):
                sums[i] = fma(model.F[row + i, k], now[k], sums[i])
        add_product(sums, group, model.B, row, signals.y[step], p, p + model.inputs)
        add_product(sums, group, model.gains, at * size + row, e, 0, p)
        for i in range(group):
            signals.path[step + 1, row + i] = sums[i]


@inline
def run(model: Settings, state: Array, signals: Signals, start: int, last: int) -> None:
    """Each step waits for the one before, so a small ξ is kept out of memory."""
    size = model.size
    small, held = max(size, model.outputs) <= SMALL, registers(state)
    innovation = registers(state) if small else signals.innovation
    waiting = min(max(model.delay - start, 0), last) if model.delay else 0  # for its first y
    copy(signals.path[waiting], state, size)
    if small:
        copy(held, state, size)
    for step in range(waiting, last):
        now, at = held if small else signals.path[step], start + step - model.delay
        _observe(model, signals, min(at, model.last_gain), step, now, innovation)
        _advance(model, signals, min(at, model.last_gain), step, now, innovation)
        if small:
            copy(held, signals.path[step + 1], size)
    copy(state, signals.path[last], size)


def follow(
    model: Settings, state: State, signals: Signals, start: int, first: int, last: int
) -> None:
    run(model, state.now, signals, start, last)


def first_state(batch: Batch, loop: Any) -> Buffer:
    """Its mean. A `loop` has stacks of F, H, B, D and x0, and their sizes."""
    return batch.each(loop.x0[..., 0]) if loop.x0.any() else batch.lanes(loop.size)


def matrices_of(batch: Batch, loop: Any) -> Matrices:
    sizes = batch.size(loop.size), batch.size(loop.outputs), batch.size(loop.inputs)
    groups = batch.group(loop.size), batch.group(loop.outputs)
    F, H, B = map(batch.matrix, (loop.F, loop.H, loop.B))
    D = batch.matrix(loop.D) if (feedthrough := loop.D.any()) else B
    return Matrices(*sizes, *groups, F, H, B, D, Fixed(feedthrough))


def following(batch: Batch, loop: Any, gains: np.ndarray, y: Buffer, delay: int = 0) -> Stage:
    """The stage for a given `y`, with gains of shape (plants, t, size, outputs)."""
    size, p = batch.size(loop.size), batch.size(loop.outputs)
    table = batch.matrix(gains.reshape(len(gains), -1, p))
    model = Settings(
        **vars(matrices_of(batch, loop)),
        delay=delay or Fixed(0),
        gains=table,
        last_gain=gains.shape[1] - 1,
        hessenberg=Fixed(size > LARGE and not np.tril(loop.F, -2).any()),
        drawn=Fixed(0),
        factors=table,
        memory=0,
    )
    signals = Signals(y, batch.lanes(p), batch.lanes(BLOCK + 1, size), batch.lanes(BLOCK, p), y, y)
    return Stage(follow, model, State(first_state(batch, loop)), signals)
