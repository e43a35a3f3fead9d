"""Let one output stand for k.

With b the prediction of the best filter that has the learner's lags, the learner is given the label
y′ = b + (y − b)/√k with the weight k. That has the drift of k true steps, and their noise. It is
scored against c′ = b + (c − b)/√k, where c is the comparator: see simulation/tally.py.
For that, a learner that may lag also has its taps frozen whenever k doubles.
"""

import math
from typing import NamedTuple

import numpy as np

from fastkf.lanes.linalg import copy
from fastkf.lanes.memory import BLOCK, Batch, Buffer
from fastkf.lanes.program import FOREVER, Stage
from fastkf.lanes.simd import Array, fma
from fastkf.learners import taps
from fastkf.learners.base import Epoch
from fastkf.model.problem import LinearProblem


class Settings(NamedTuple):
    rows: int
    switches: Array  # the steps at which k doubles, and then one that is never reached


class Signals(NamedTuple):
    truth: Array
    comparator: Array
    best: Array
    label: Array  # y′
    shrunk: Array  # c′
    weight: Array


class Freezer(NamedTuple):
    size: int  # of the taps
    switches: Array
    live: Array


class Kept(NamedTuple):
    now: Array
    kept: Array  # [switch]: the taps at that step


def shrink(
    settings: Settings, state: tuple[()], signals: Signals, start: int, first: int, last: int
) -> None:
    level, weight, before = 0, 1.0, 1.0
    while settings.switches[level] <= start:
        weight *= 2.0
        before = weight if settings.switches[level] < start else before
        level += 1
    signals.weight[0, taps.NOW], signals.weight[0, taps.BEFORE] = weight, before
    pull = 1.0 - 1.0 / math.sqrt(weight)
    for step in range(first, last):
        for i in range(settings.rows):
            b, y, c = signals.best[step, i], signals.truth[step, i], signals.comparator[step, i]
            signals.label[step, i] = fma(pull, b - y, y)
            signals.shrunk[step, i] = fma(pull, b - c, c)


def freeze(
    settings: Freezer, state: Kept, signals: tuple[()], start: int, first: int, last: int
) -> None:
    level = 0
    while settings.switches[level] <= start:
        level += 1
    if settings.switches[level] == start + BLOCK:
        copy(state.now[0], settings.live[0], settings.size)
        copy(state.kept[level], settings.live[0], settings.size)


def blank_signals(batch: Batch, y: Buffer, comparator: Buffer, learner: taps.Signals) -> Signals:
    """The rows are laid out as those that they stand for, so that one score kernel serves both."""
    best, shrunk = (batch.lanes(BLOCK, learner.rows) for _ in range(2))
    weight = Buffer(batch.lanes(1, 2).data, batch.width, 0)
    return Signals(y, comparator, best, batch.lanes(BLOCK, learner.channels), shrunk, weight)


def stages(
    batch: Batch, problem: LinearProblem, epoch: Epoch, learner: taps.Signals, signals: Signals
) -> list[Stage]:
    best = problem.stationary.best_taps(epoch.lags)
    return [
        taps.fixed_stage(batch, best, learner._replace(prediction=signals.best)),
        Stage(shrink, Settings(learner.rows, _switches(batch, epoch)), (), signals),
    ]


def frozen_stages(batch: Batch, epoch: Epoch, learner: taps.Signals, live: Buffer) -> list[Stage]:
    """They follow the learner's own, and predict with the taps that it had at the last switch."""
    rows, features = int(learner.rows), learner.features
    state = Kept(
        batch.lanes(rows, features), batch.lanes(len(epoch.switches or [0]), rows * features)
    )
    return [
        taps.frozen_stage(
            state.now, learner._replace(prediction=batch.scratch("frozen", BLOCK, learner.rows))
        ),
        Stage(freeze, Freezer(rows * features, _switches(batch, epoch), live), state, ()),
    ]


def _switches(batch: Batch, epoch: Epoch) -> Buffer:
    return batch.shared(np.array([*(epoch.switches or ()), FOREVER]))
