"""Outputs from the Kalman filter alone: y = H ξ̂ + D η + e, with e ~ N(0, S_t).

With Gaussian noise the pair (y, ξ̂) has exactly the law of the full rollout.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from fastkf.lanes.linalg import add_product, copy
from fastkf.lanes.memory import Batch, Buffer
from fastkf.lanes.program import Stage
from fastkf.lanes.simd import Array, registers
from fastkf.learners import kalman
from fastkf.model import growth
from fastkf.model.problem import Problem
from fastkf.model.system import Loop


@dataclass(frozen=True)
class Settings(kalman.Filter):
    factors: Array  # of S_t, in rows t·outputs and on
    memory: int


class State(NamedTuple):
    now: Array
    history: Array


@dataclass(frozen=True)
class Signals(kalman.FilterSignals):
    draws: Array
    known: Array


def simulate(
    model: Settings, state: State, signals: Signals, start: int, first: int, last: int
) -> None:
    p, size, group = model.outputs, model.size, model.output_group
    small, held = max(size, p) <= kalman.SMALL, registers(state.now)
    innovation = registers(state.now) if small else signals.innovation
    expected, errors = registers(state.now), registers(state.now)
    copy(state.history[0], state.history[last], model.memory * (p + model.inputs))
    copy(signals.path[0], state.now, size)
    if small:
        copy(held, state.now, size)
    for step in range(last):
        now, factor = held if small else signals.path[step], min(start + step, model.last_gain) * p
        for part in range((p + group - 1) // group):
            row = min(part * group, p - group)
            for i in range(group):
                expected[i], errors[i] = 0.0, 0.0
            add_product(expected, group, model.H, row, now, 0, size)
            kalman.add_feedthrough(expected, group, model, row, signals.known[step])
            add_product(errors, group, model.factors, factor + row, signals.draws[step], 0, p)
            for i in range(group):
                innovation[row + i], signals.expected[step, row + i] = errors[i], expected[i]
                signals.y[step, row + i] = expected[i] + errors[i]
        for j in range(model.inputs):
            signals.y[step, p + j] = signals.known[step, j]
        kalman.advance(model, signals, start + step, step, now, innovation)
        if small:
            copy(held, signals.path[step + 1], size)
    copy(state.now, signals.path[last], size)


def _condensed(loop: Loop, gains: np.ndarray) -> tuple[Loop, np.ndarray]:
    """The filter in a basis where half of F is zero. States are first brought to one size, so
    that the rounding of large ones does not swamp the small.
    """
    import scipy.linalg

    spread = growth.spread(loop, 1024)
    sizes = np.sqrt(np.abs(np.diagonal(spread, 0, 1, 2)))[:, None]
    scaled = np.divide(1, sizes, out=np.zeros_like(sizes), where=sizes > 0).mT  # the rest stay at 0
    pairs = [scipy.linalg.hessenberg(F, calc_q=True) for F in scaled * loop.F * sizes]
    F, Q = (np.array(stack) for stack in zip(*pairs, strict=True))
    into = Q.mT * scaled.mT
    moved = replace(loop, F=F, H=loop.H * sizes @ Q, B=into @ loop.B, x0=into @ loop.x0)
    return moved, into[:, None] @ gains


def innovations_stage(
    batch: Batch,
    problem: Problem,
    draws: Buffer,
    known: Buffer,
    history: Buffer,
    memory: int,
    scale: float,
) -> Stage:
    loop, p, gains = problem.loop, problem.outputs, problem.gains.by_step
    factors = problem.factors if scale == 1 else scale * problem.factors
    if condensed := loop.size > kalman.LARGE and loop.stationary:
        loop, gains = _condensed(loop, gains)
    plain = kalman.kalman_stage(batch, loop, gains, history.from_row(memory))
    factor_rows = batch.matrix(factors.reshape(len(factors), -1, p))
    settings = Settings(**vars(plain.settings), factors=factor_rows, memory=memory)
    draws = Buffer(draws.data, draws.width, batch.size(p))
    signals = Signals(**vars(plain.signals), draws=draws, known=known)
    basis = {"H": loop.H} if condensed else None
    return Stage(simulate, settings, State(plain.state.now, history), signals, rests_on=basis)
