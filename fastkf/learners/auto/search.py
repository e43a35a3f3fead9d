"""Which priors `auto` tries.

They are the points of a lattice. Each refit tries those that did best at the last one, and a few
neighbours of the very best, with a scout if that predicts next to nothing. Now and then it also
tries a coarse grid over the whole lattice.
"""

import itertools
import math

import numpy as np

from fastkf.lanes.compiler import inline, outline
from fastkf.lanes.elementary import exp
from fastkf.lanes.simd import Array, Vector, floor, fma, to_flags, where
from fastkf.learners.auto.memory import DECAY, RIDGE, SMOOTH, WANTED, Settings, State

OTHER_ODDS = 2.0
"""The log odds that Θ lies nearer to its other mean than to the last value."""

NEIGHBOURS = 4
"""In each refit."""

SPARE = 3
"""Priors that are kept, besides one for each row."""

_LEAST, _MOST = (0.0, -50.0, 0.0), (10.0, 12.0, 2.0)  # of each coordinate
_HEAVY = 3.0  # the coordinate of a ridge, from which scouts are sent
_CAUTION = 10.0  # labels, below which every ridge is raised

MOVES = np.array(
    [(1, 0, 0), (0, -1, 0), (-1, 0, 0), (0, 1, 0), (1, 1, 0), (-1, -1, 0), (0, 0, 1), (0, 0, -1)],
    float,
)
SCOUTS = np.array([(9, 5, 2), (7, 3, 1)], float)
"""Long averages. A heavy ridge makes all its neighbours alike, so no move leads on to these."""
GRID = np.array(list(itertools.product((1, 3, 5, 7, 9), (-3, -1, 1, 3, 5), (0, 1))), float)


@inline
def prior(settings: Settings, point: Array, labels: Vector) -> tuple[Vector, ...]:
    """Its decay, ridge and smoothness, and its own log probability, in which no two tie.

    With a last value to fall back on, it pays to be cautious at first. Without, a few labels
    must go far, so ridges near the size of the outputs' surprises are favoured.
    """
    decay = 1.0 / (1.0 + exp(fma(point[DECAY], -0.6, 1.8)))
    ridge, young = exp(point[RIDGE] * math.log(4.0)), _CAUTION / labels
    smooth = where(point[SMOOTH] > 1.0, 0.97, 0.8 * point[SMOOTH])
    odds, off = -4.0 * decay - 1e-4 * point[RIDGE] - 1e-5 * smooth, point[RIDGE] - 1.25
    if settings.anchor < 0:
        return decay, ridge, smooth, odds - 0.4 * off * off
    return decay, ridge * fma(young, young, 1.0), smooth, odds - smooth


@inline
def next_wide(labels: Vector) -> Vector:
    """Wide searches come often at first, while the best prior moves fast and they cost little."""
    growth = fma(labels, 0.005, 1.2)
    return labels * where(growth < 8.0, growth, 8.0)


@inline
def is_live(state: State, row: int) -> Vector:
    """A label that has never moved fits every prior alike, so it has no say in the search."""
    return (state.moments[row, row] > 0.0) & (state.unused[row] == 0.0)


@inline
def _live_rows(settings: Settings, state: State) -> Vector:
    count = state.turn[0] * 0.0
    for row in range(settings.rows):
        count += where(is_live(state, row), 1.0, 0.0)
    return count


@outline
def propose(settings: Settings, state: State, due: Vector, wide: Vector) -> int:
    """Fill `points`, with each marked as wanted in some lanes. Returns how many there are."""
    points, kept, turn = settings.points, settings.kept, state.turn[0]
    near = kept + NEIGHBOURS + 1
    count = near + (settings.grid_size if to_flags(wide) else 0)
    round_ = turn - floor(turn / settings.rounds) * settings.rounds
    useful = _live_rows(settings, state) + SPARE
    for number in range(count):
        point = points[number]
        wanted = wide if number >= near else due & (turn > 0.0)
        if number < kept:
            wanted = wanted & (useful > number)
        if number == near - 1:
            wanted = wanted & (state.best[RIDGE] >= _HEAVY)
        for k in range(WANTED):
            if number < kept:
                point[k] = state.kept[number, k]
            elif number < kept + NEIGHBOURS:
                point[k] = state.best[k]
                for which in range(settings.rounds):
                    move = settings.moves[which * NEIGHBOURS + number - kept, k]
                    point[k] += where(round_ == which, move, 0.0)
            elif number < near:
                point[k] = where(round_ == 0.0, settings.scouts[0, k], settings.scouts[1, k])
            else:
                point[k] = settings.grid[number - near, k]
            wanted = wanted & (point[k] >= _LEAST[k]) & (point[k] <= _MOST[k])
        for earlier in range(min(number, near)):
            same = points[earlier, WANTED] > 0.0
            for k in range(WANTED):
                same = same & (points[earlier, k] == point[k])
            wanted = wanted & ~same
        point[WANTED] = where(wanted, 1.0, 0.0)
    return count


@outline
def keep_best(settings: Settings, state: State, count: int, due: Vector) -> None:
    """Those that come nearest to the best of some row. The rows take turns to be explored."""
    evidence, points, rows = settings.evidence, settings.points, settings.rows
    state.turn[0] += where(due, 1.0, 0.0)
    cycle = floor(state.turn[0] / settings.rounds)
    live = _live_rows(settings, state)
    explored = where(live > 0.0, cycle - floor(cycle / live) * live, 0.0)
    for number in range(count):
        near, rank = cycle - math.inf, cycle * 0.0
        for row in range(rows):
            counts = is_live(state, row) | (live + row == 0.0)
            behind = where(counts, evidence[number, row] - settings.totals[row, 0], -math.inf)
            near = where(behind > near, behind, near)
            leads = due & (explored == rank) & (behind == 0.0)
            rank += where(counts, 1.0, 0.0)
            for k in range(WANTED):
                state.best[k] = where(leads, points[number, k], state.best[k])
        evidence[number, 0] = near - 1e-7 * number  # so that rounding breaks no tie
    for slot in range(settings.kept):
        top, at = cycle - math.inf, cycle * 0.0 - 1.0
        for number in range(count):
            better = evidence[number, 0] > top
            top, at = where(better, evidence[number, 0], top), where(better, number, at)
        for number in range(count):
            chosen = due & (at == number)
            evidence[number, 0] = where(chosen, -math.inf, evidence[number, 0])
            for k in range(WANTED):
                state.kept[slot, k] = where(chosen, points[number, k], state.kept[slot, k])
