"""Algorithm 2's queries: when each trial asks for its state, and the label that it gets."""

import math
from typing import NamedTuple

import numpy as np

from fastkf.common.seeds import generator_states
from fastkf.lanes import random
from fastkf.lanes.compiler import inline
from fastkf.lanes.memory import BLOCK, Batch, Buffer, Fixed
from fastkf.lanes.program import Stage
from fastkf.lanes.simd import Array, Vector, floor, fma, to_flags, to_mask, where
from fastkf.learners.base import SCHEMES, Epoch
from fastkf.learners.taps import Signals

ONE_A_PERIOD, BERNOULLI, PERIODIC = range(len(SCHEMES))
"""A period is τ steps. The first scheme, "block", asks at a random step of each."""


class Schedule(NamedTuple):
    scheme: int
    begin: int
    origin: int  # where the first period begins
    end: float  # a period that runs past this has no query
    period: float
    growth: float  # steps added to each period over the one before
    weight: float  # τ/g in a thinned rollout, and otherwise 1


class ScheduleState(NamedTuple):
    generator: Array
    due: Array  # the step of the next query
    block_end: Array  # the end of its period
    count: Array


class Asked(NamedTuple):
    asked: Array  # [step]: the flags of the lanes that query


class Training(NamedTuple):
    end: int
    dense: int


class Gate(NamedTuple):
    asked: Array
    passed: Array


@inline
def _step_of(schedule: Schedule, time: Vector) -> Vector:
    """The step at `time` after the origin. A thinned first period has g more steps before that."""
    if schedule.weight == 1.0:
        return floor(time)
    true, g = time * schedule.weight, schedule.period
    return floor(where(time < g, (true - g) / where(true < g, 1.0, schedule.weight - 1.0), time))


@inline
def _time_of(schedule: Schedule, step: int) -> float:
    """The inverse of `_step_of`."""
    g, weight = schedule.period, schedule.weight
    return step if step >= g else (g + step * (1.0 if step < 0 else weight - 1.0)) / weight


@inline
def _choose_next(schedule: Schedule, state: ScheduleState, mask: Vector, now: int) -> None:
    """In the lanes of `mask`, choose the next query, at step `now` or later."""
    word = random.draw(state.generator, mask)
    if schedule.scheme == BERNOULLI:  # the wait is geometric
        wait = random.squared_radius(word) / (-2.0 * math.log1p(-1.0 / schedule.period))
        due = floor(wait) + now
        if schedule.weight > 1.0:
            due = _step_of(schedule, wait + _time_of(schedule, now - schedule.origin))
            due = where(due > now - schedule.origin, due + schedule.origin, now)
    else:
        length = fma(state.count[0], schedule.growth, schedule.period)
        end = state.block_end[0] + length
        due = end - 1.0
        if schedule.scheme == ONE_A_PERIOD:
            time = (random.one_to_two(word) - 1.0) * length
            offset = where(state.count[0] > 0.0, floor(time), _step_of(schedule, time))
            due = state.block_end[0] + offset
        due = where(end <= schedule.end, due, math.inf)
        state.block_end[0] = where(mask, end, state.block_end[0])
    state.due[0] = where(mask, due, state.due[0])


def query(
    schedule: Schedule, state: ScheduleState, signals: Asked, start: int, first: int, last: int
) -> None:
    if start + first == schedule.begin:
        state.block_end[0] = schedule.origin
        _choose_next(schedule, state, to_mask(-1, state.due), schedule.begin)
    for step in range(first, last):
        signals.asked[step] = 0
    step = first
    while to_flags(state.due[0] < start + last):
        while not to_flags(state.due[0] == start + step):
            step += 1
        mask = state.due[0] == start + step
        signals.asked[step] = to_flags(mask)
        state.count[0] += where(mask, 1.0, 0.0)
        _choose_next(schedule, state, mask, start + step + 1)


def withhold(
    training: Training, state: tuple[()], signals: Gate, start: int, first: int, last: int
) -> None:
    for step in range(first, last):
        flags = -1 if training.dense else signals.asked[step]
        signals.passed[step] = flags if start + step < training.end else 0


def query_stage(
    batch: Batch,
    scheme: str,
    seed: int,
    trials: np.ndarray,
    epoch: Epoch,
    asked: Buffer,
    growth: int = 0,
) -> Stage:
    origin, end = epoch.begin, epoch.begin + epoch.length
    period = epoch.period
    if epoch.gap:  # see `Timeline`
        origin, period = origin + epoch.gap, epoch.gap
        end = origin + epoch.length // epoch.period * period
    lengths = float(end), float(period), float(growth)
    schedule = Schedule(SCHEMES.index(scheme), epoch.begin, origin, *lengths, epoch.period / period)
    generator = batch.each(generator_states(seed, trials, 2 + 2 * epoch.number))
    state = ScheduleState(generator, batch.lanes(1), batch.lanes(1), batch.lanes(1))
    return Stage(query, schedule, state, Asked(asked))


def until(batch: Batch, end: int, signals: Signals) -> tuple[Stage, Signals]:
    """The same signals, but with no labels from step `end` on."""
    gated = signals._replace(dense=Fixed(0), asked=batch.integers(BLOCK))
    gate = Stage(withhold, Training(end, signals.dense), (), Gate(signals.asked, gated.asked))
    return gate, gated
