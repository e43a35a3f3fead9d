"""Run programs block by block, with `prange` over tiles of trials.

Stages are called by address, so the driver is compiled once, whatever the plant and learners.
"""

import functools
import os
import threading
from collections.abc import Sequence
from typing import Any, NamedTuple

import numba
import numpy as np
from numba.extending import register_jitable

from fastkf.kernels.batch import BLOCK, Program
from fastkf.kernels.cache import compiled
from fastkf.kernels.simd import call, exchange

_SLICE_SECONDS = 2e-3
_TILE = np.dtype(
    [(name, np.int64) for name in ("first", "last", "structs", "clock", "end", "slice")]
    + [("cost", np.float64)]
)

# Numba's fallback thread pool aborts if entered twice, and its OpenMP pool if used after a fork.
_pool = threading.Lock()
_pool_owner: list[int] = []


class Task(NamedTuple):
    program: Program
    end: int  # the step to stop at
    cost: float  # rough seconds for one step of one tile


@register_jitable
def _run_slice(tile: Any, stages: np.ndarray) -> None:
    """A tile far from its end takes a longer slice, as changing cores empties its cache."""
    slices = min(1 + (tile.end - tile.clock) // (8 * tile.slice), 8)
    stop = min(tile.clock + slices * tile.slice, tile.end)
    for start in range(tile.clock, stop, BLOCK):
        for k in range(tile.first, tile.last):
            first, last = max(stages[k, 4] - start, 0), min(stages[k, 5] - start, BLOCK)
            if first < last:
                settings, state = tile.structs + stages[k, 1], tile.structs + stages[k, 2]
                signals = tile.structs + stages[k, 3]
                call(stages[k, 0], (settings, state, signals, start, first, last))
    tile.clock = stop


@register_jitable
def _work(tiles: np.ndarray, stages: np.ndarray, busy: np.ndarray, halt: np.ndarray) -> None:
    """Keep giving a slice of time to the free tile with most left, so that all end together.

    halt[0] stops every thread. If halt[1] is set, a thread that runs out of work sets halt[0].
    """
    while True:
        choice, most = -1, 0.0
        for k in range(len(tiles)):
            left = (tiles[k].end - tiles[k].clock) * tiles[k].cost
            if left > most and not busy[k]:
                choice, most = k, left
        if choice < 0:
            halt[0] |= halt[1]
            return
        if not exchange(busy, choice, 1):
            _run_slice(tiles[choice], stages)
            exchange(busy, choice, 0)
            if halt[0]:
                return


def _serial(tiles: Any, stages: Any, busy: Any, halt: Any, threads: int) -> None:
    _work(tiles, stages, busy, halt)


def _parallel(tiles: Any, stages: Any, busy: Any, halt: Any, threads: int) -> None:
    for _ in numba.prange(threads):
        _work(tiles, stages, busy, halt)


@functools.cache
def _driver(parallel: bool) -> Any:
    whole = numba.int64
    signature = numba.void(
        numba.from_dtype(_TILE)[::1], whole[:, ::1], whole[::1], whole[::1], whole
    )
    function = _parallel if parallel else _serial
    return compiled(function, signature, numba.njit, parallel=parallel, nogil=True)


def usable_threads(wanted: int | None = None) -> int:
    """No more than Numba's pool has: the cores that this process may use, by default."""
    most = int(numba.config.NUMBA_NUM_THREADS)
    return min(wanted or most, most)


def _is_parallel(threads: int) -> bool:
    if threads > 1 and not _pool_owner:
        _pool_owner.append(os.getpid())
    return threads > 1 and _pool_owner[0] == os.getpid()


def prepare(threads: int) -> None:
    """Compile the driver now, rather than in the first `advance`."""
    _driver(_is_parallel(threads))


def complete(task: Task) -> None:
    """Run one program to its end, in this thread."""
    while task.program.clock.min() < task.end:
        advance([task], 1, 0.25)


def advance(tasks: Sequence[Task], threads: int, seconds: float, eager: bool = False) -> None:
    """Move each program's clock towards its end, and return within about `seconds`.

    If `eager`, return as soon as a thread has nothing to do.
    """
    pieces, count = [], 0
    for program, end, cost in tasks:
        piece = np.zeros(len(program.clock), _TILE)
        piece["first"], piece["last"] = count, count + len(program.table)
        piece["structs"] = program.structs.ctypes.data
        piece["structs"] += np.arange(len(piece)) * program.structs.strides[0]
        piece["clock"], piece["end"], piece["cost"] = program.clock, end, cost
        piece["slice"] = BLOCK * max(1, int(_SLICE_SECONDS / (cost * BLOCK)))
        pieces.append(piece)
        count += len(program.table)
    tiles, halt = np.concatenate(pieces), np.array([0, eager], np.int64)
    stages = np.concatenate([task.program.table for task in tasks])
    parallel, threads = _is_parallel(threads), min(threads, len(tiles))
    run = functools.partial(_driver(parallel), tiles, stages, np.zeros(len(tiles), np.int64), halt)

    timer = threading.Timer(seconds, halt.fill, [1])
    timer.start()
    try:
        if parallel:
            with _pool:
                previous = numba.get_num_threads()
                numba.set_num_threads(threads)
                try:
                    run(threads)
                finally:
                    numba.set_num_threads(previous)
        else:
            run(1)
    finally:
        timer.cancel()
        # Even if a KeyboardInterrupt has arrived, the clocks must match the state.
        count = 0
        for task in tasks:
            task.program.clock[:] = tiles["clock"][count : count + len(task.program.clock)]
            count += len(task.program.clock)
