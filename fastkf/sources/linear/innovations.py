"""Outputs from the Kalman filter alone: y = H ξ̂ + D η + e, with e ~ N(0, S_t).

With Gaussian noise the pair (y, ξ̂) has exactly the law of the full rollout.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from fastkf.lanes import statespace
from fastkf.lanes.linalg import copy
from fastkf.lanes.memory import Buffer, Fixed
from fastkf.lanes.program import Stage
from fastkf.lanes.simd import Array
from fastkf.model import growth
from fastkf.model.system import Loop
from fastkf.sources.base import Lanes


class State(NamedTuple):
    now: Array
    history: Array


def simulate(
    model: statespace.Settings,
    state: State,
    signals: statespace.Signals,
    start: int,
    first: int,
    last: int,
) -> None:
    copy(state.history[0], state.history[last], model.memory * (model.outputs + model.inputs))
    statespace.run(model, state.now, signals, start, last)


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


def innovations_stage(lanes: Lanes, draws: Buffer, known: Buffer) -> Stage:
    batch, problem = lanes.batch, lanes.problem
    loop, gains = problem.loop, problem.gains.by_step
    if condensed := loop.size > statespace.LARGE and loop.stationary:
        loop, gains = _condensed(loop, gains)
    plain = statespace.following(batch, loop, gains, lanes.history.from_row(lanes.memory))
    factors = problem.factors if lanes.scale == 1 else lanes.scale * problem.factors
    table = batch.matrix(factors.reshape(len(factors), -1, loop.outputs))
    settings = replace(plain.settings, drawn=Fixed(1), factors=table, memory=lanes.memory)
    signals = plain.signals._replace(draws=draws, known=known)
    basis = {"H": loop.H} if condensed else None
    return Stage(simulate, settings, State(plain.state.now, lanes.history), signals, rests_on=basis)
