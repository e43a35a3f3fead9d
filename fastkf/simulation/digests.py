"""A number for each trial that stands for what functions drew for it, where they may read files.

No fingerprint of code follows those. It is a sum with odd weights, which rounding hardly moves.
"""

from dataclasses import fields

import numpy as np

from fastkf.simulation.cases import Setup
from fastkf.simulation.data.feed import Feed

SAME = 1e-7
"""How far two may differ."""


def reads_files(setup: Setup) -> bool:
    tables = setup.case.system, setup.case.belief, setup.data
    return any(table and table.function and table.function.may_read for table in tables)


def digests(setup: Setup, trials: np.ndarray) -> np.ndarray:
    """`setup` has the plants of these trials."""
    total = np.zeros(len(trials))
    for system, problem in {
        setup.case.system: setup.truth,
        setup.case.belief: setup.belief,
    }.items():
        for k, field in enumerate(fields(problem.loop) if system.function else ()):
            stack = getattr(problem.loop, field.name)
            total += _digest(stack.reshape(len(stack), stack[0].size, 1), k)
    if setup.data and setup.data.function:
        for begin, rows in Feed(setup.data, setup.truth, trials, setup.steps).pieces(setup.steps):
            total += _digest(rows, begin)
    return total


def _digest(values: np.ndarray, place: int) -> np.ndarray:
    """Of (trial, row, column), where each column has its own units."""
    weights = np.sqrt(2.0 + place + np.arange(values[0].size)) * 1e3 % 1 + 0.5
    sizes = np.abs(values).max(axis=1, keepdims=True, initial=1e-300)
    terms = values / sizes * weights.reshape(values[0].shape)
    return np.concatenate([terms, np.log(sizes)], axis=1).reshape(len(values), -1).cumsum(1)[:, -1]
