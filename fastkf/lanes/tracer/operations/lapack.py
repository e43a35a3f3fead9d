"""Eigenvalues and singular values, from the LAPACK routines that NumPy calls, one lane at a time.

That is slow for the lanes, but no other method would give the vectors the same signs.
"""

import functools
import itertools
from typing import Any

import numpy as np
from numba.extending import get_cython_function_address

from fastkf.lanes.compiler import inline
from fastkf.lanes.simd import address_of, by_lane, call, word
from fastkf.lanes.tracer.operations import ufuncs
from fastkf.lanes.tracer.operations.routines import Routine
from fastkf.lanes.tracer.recorder import refuse
from fastkf.lanes.tracer.values import fresh, leave_where

_ROUTINE, _GIVEN, _FOUND, _ARGUMENTS = range(4)
"""The words of a plan: an address, two sizes, and then for each argument a place, and 1 if that is
in the scratch. The scratch has the status, the matrix, the other results, and room to work in."""


@inline
def _argument(plan: int, scratch: int, k: int) -> int:
    return word(plan, _ARGUMENTS + 2 * k) + scratch * word(plan, _ARGUMENTS + 2 * k + 1)


def _each_lane(arrays: Any, plan: int, cost: int, flags: int) -> None:
    """`found` gets the scratch's matrix and results, or NaN if the routine fails."""
    found, given, scratch = by_lane(arrays.found), by_lane(arrays.given), by_lane(arrays.scratch)[0]
    at, lane = word(address_of(arrays), 2), 0
    while flags >> lane:
        if flags >> lane & 1:
            total = scratch[0] = 0.0
            for k in range(word(plan, _GIVEN)):
                scratch[1 + k] = given[k, lane]
                total += abs(given[k, lane])
            if total < np.inf:
                # fmt: off
                call(word(plan, _ROUTINE), (
                    _argument(plan, at, 0), _argument(plan, at, 1), _argument(plan, at, 2),
                    _argument(plan, at, 3), _argument(plan, at, 4), _argument(plan, at, 5),
                    _argument(plan, at, 6), _argument(plan, at, 7), _argument(plan, at, 8),
                    _argument(plan, at, 9), _argument(plan, at, 10), _argument(plan, at, 11),
                    _argument(plan, at, 12), _argument(plan, at, 13),
                ))
                # fmt: on
            sound = total < np.inf and word(at, 0) == 0
            for k in range(word(plan, _FOUND)):
                found[k, lane] = scratch[1 + k] if sound else np.nan
        lane += 1


_CALL = Routine(_each_lane, ("found", "scratch", "given"), 2, lambda plan, cost: cost)


@functools.cache
def _plan(name: str, results: int, *arguments: Any) -> np.ndarray:
    """It lasts as long as any code that points to it. An argument is a letter, a whole number, or
    (size,) for an array. The first is the matrix, then come the `results`, and the status is last.
    """
    plan, places = np.zeros(_ARGUMENTS + 3 * 14, np.int64), [1]
    plan[_ROUTINE] = get_cython_function_address("scipy.linalg.cython_lapack", name)
    for k, argument in enumerate(arguments):
        if isinstance(argument, tuple):
            plan[_ARGUMENTS + 2 * k :][:2] = 8 * places[-1], 1
            places.append(places[-1] + argument[0])
        else:
            plan[-1 - k] = ord(argument) if isinstance(argument, str) else argument
            plan[_ARGUMENTS + 2 * k] = plan[-1 - k :].ctypes.data
    plan[_ARGUMENTS + 2 * len(arguments) + 1] = 1
    plan[_GIVEN], plan[_FOUND] = places[1] - 1, places[1 + results] - 1
    return plan


def _run(name: str, a: Any, results: int, *arguments: Any) -> list[Any]:
    """The matrix as the routine leaves it, and its other results, each flat in Fortran's order."""
    plan, sizes = _plan(name, results, *arguments), [x[0] for x in arguments if type(x) is tuple]
    found: Any = fresh(np.ones(plan[_FOUND]))
    cost = 300 * a.size * min(a.shape) + 20_000
    _CALL(found, fresh(np.ones(1 + sum(sizes))), a.T, n=plan.ctypes.data, k=cost)
    leave_where("meets NaN", ufuncs.is_not_finite, found[0])
    ends = itertools.pairwise(itertools.accumulate(sizes[: 1 + results], initial=0))
    return [found[first:last] for first, last in ends]


def _sides(a: Any, square: bool) -> tuple[int, int]:
    if a.ndim != 2 or not a.size or (square and a.shape[0] != a.shape[1]):
        refuse("factors a stack of matrices, or one of the wrong shape")
    return a.shape


def symmetric(a: Any, triangle: str, vectors: bool) -> tuple[Any, Any]:
    """Eigenvalues, and if asked for, eigenvectors."""
    n, job = _sides(a, True)[0], "V" if vectors else "N"
    work, whole = 2 * n * n + 70 * n + 1, 5 * n + 3
    room = (work,), work, (whole,), whole
    found, values = _run("dsyevd", a, 1, job, triangle, n, (n * n,), n, (n,), *room)
    return values, found.reshape(n, n).T


def general(a: Any) -> tuple[Any, Any]:
    """The real and imaginary parts of its eigenvalues."""
    n, unused = _sides(a, True)[0], ((1,), 1)
    given = "N", "N", n, (n * n,), n, (n,), (n,), *unused, *unused, (70 * n,), 70 * n
    _, real, imaginary = _run("dgeev", a, 2, *given)
    return real, imaginary


def singular(a: Any, job: str) -> tuple[Any, Any, Any]:
    """U, s and Vᵀ. The `job` is "A" for all of the vectors, "S" for some, or "N" for none."""
    (m, n), k = _sides(a, False), min(a.shape)
    columns, rows = {"A": (m, n), "S": (k, k), "N": (1, 1)}[job]
    work = 5 * k * k + 70 * (m + n)
    given = job, m, n, (m * n,), m, (k,), (m * columns,), m, (rows * n,), rows
    _, values, left, right = _run("dgesdd", a, 3, *given, (work,), work, (8 * k,))
    return left.reshape(columns, m).T, values, right.reshape(n, rows).T
