"""Run programs block by block, with `prange` over tiles of trials.

Stages are called by address, so the driver is compiled once, whatever the plant and learners.
"""

import functools
import math
import os
import threading
import time
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import loky
import numba
import numpy as np

from fastkf.common.settings import checked, whole
from fastkf.lanes.cache import Order, compiled
from fastkf.lanes.compiler import inline, outline
from fastkf.lanes.memory import BLOCK
from fastkf.lanes.program import ENTRY, FOREVER, Program
from fastkf.lanes.simd import call, exchange

_SLICE_SECONDS = 2e-3
_I64 = numba.int64
_THREADS = whole(1, 100_000)
_NOW, _WHEN_IDLE = range(2)  # the flags that halt the threads
_TILE = np.dtype(
    [(name, np.int64) for name in ("first", "last", "structs", "clock", "end", "slice")]
    + [("cost", np.float64)]
)

# Numba's fallback thread pool aborts if entered twice, and its OpenMP pool if used after a fork.
_pool = threading.Lock()
_pool_owner: list[int] = []


@inline
def _call(tile: Any, stage: Any, start: int, first: int, last: int) -> None:
    settings, state = tile.structs + stage.settings, tile.structs + stage.state
    call(stage.address, (settings, state, tile.structs + stage.signals, start, first, last))


@outline
def _run_slice(tile: Any, stages: np.ndarray, halt: np.ndarray) -> None:
    """A tile far from its end takes a longer slice, as changing cores empties its cache.

    A halt cuts it short, since steps that need Python take far longer than their cost says.
    """
    slices = min(1 + (tile.end - tile.clock) // (8 * tile.slice), 8)
    stop = min(tile.clock + slices * tile.slice, tile.end)
    for start in range(tile.clock, stop, BLOCK):
        for k in range(tile.first, tile.last):
            stage = stages[k]
            first, last = max(stage.begin - start, 0), min(stage.end - start, BLOCK)
            if stage.paired:
                for step in range(first, last):
                    _call(tile, stage, start, step, step + 1)
                    _call(tile, stages[k + 1], start, step, step + 1)
            elif first < last and not (k and stages[k - 1].paired):
                _call(tile, stage, start, first, last)
        if halt[_NOW]:
            stop = min(start + BLOCK, stop)
            break
    tile.clock = stop


@outline
def _work(tiles: np.ndarray, stages: np.ndarray, busy: np.ndarray, halt: np.ndarray) -> None:
    """Keep giving a slice of time to the free tile with most left, so that all end together."""
    while True:
        choice, most = -1, 0.0
        for k in range(len(tiles)):
            left = (tiles[k].end - tiles[k].clock) * tiles[k].cost
            if left > most and not busy[k]:
                choice, most = k, left
        if choice < 0:
            halt[_NOW] |= halt[_WHEN_IDLE]
            return
        if not exchange(busy, choice, 1):
            _run_slice(tiles[choice], stages, halt)
            exchange(busy, choice, 0)
            if halt[_NOW]:
                return


def _serial(tiles: Any, stages: Any, busy: Any, halt: Any, threads: int) -> None:
    _work(tiles, stages, busy, halt)


def _parallel(tiles: Any, stages: Any, busy: Any, halt: Any, threads: int) -> None:
    for _ in numba.prange(threads):
        _work(tiles, stages, busy, halt)


def _order(parallel: bool) -> Order:
    arrays = numba.from_dtype(_TILE)[::1], numba.from_dtype(ENTRY)[::1], _I64[::1], _I64[::1]
    function = _parallel if parallel else _serial
    return Order(function, numba.void(*arrays, _I64), {"parallel": parallel})


@functools.cache
def _driver(parallel: bool) -> Any:
    return compiled(_order(parallel))


def usable_threads(wanted: Any = None) -> int:
    """No more than Numba's pool has. By default, the cores that this process and its quota have."""
    wanted = loky.cpu_count() if wanted in (None, "") else checked("threads", wanted, _THREADS)
    return min(wanted, int(numba.config.NUMBA_NUM_THREADS))


def _owns_pool(threads: int) -> bool:
    """Only if fastkf started it in this process: any other may have come through a fork."""
    if threads > 1 and not _pool_owner:
        try:
            numba.threading_layer()
        except ValueError:  # nobody has started it
            _pool_owner.append(os.getpid())
    return threads > 1 and _pool_owner[:1] == [os.getpid()]


def order(threads: int) -> Order:
    """The driver, for a crew to compile beside the kernels."""
    return _order(_owns_pool(threads))


def prepare(threads: int) -> None:
    """Compile the driver now, rather than in the first `advance`."""
    _driver(_owns_pool(threads))


def complete(program: Program, until: int = FOREVER, seconds: float = math.inf) -> None:
    """Run one program in this thread: to its end, to step `until`, or for about `seconds`."""
    deadline = time.monotonic() + seconds
    while program.clock.min() < min(program.end, until) and seconds > 0:
        advance([program], 1, min(seconds, 0.25), until=until)
        program.check()
        seconds = deadline - time.monotonic()


def advance(
    programs: Sequence[Program],
    threads: int,
    seconds: float,
    eager: bool = False,
    until: int = FOREVER,
    meanwhile: Callable[[], None] | None = None,
) -> None:
    """Move each program's clock towards its end, or that of its input so far, and return within
    about `seconds`.

    If `eager`, return as soon as a thread has nothing to do. This thread does what it is
    given to do `meanwhile`, and only then joins the others.
    """
    pieces, count = [], 0
    for program in programs:
        end, cost = min(program.ready(), until), program.cost
        piece = np.zeros(len(program.clock), _TILE)
        piece["first"], piece["last"] = count, count + len(program.entries)
        piece["structs"] = program.structs.ctypes.data
        piece["structs"] += np.arange(len(piece)) * program.structs.strides[0]
        piece["clock"], piece["end"], piece["cost"] = program.clock, end, cost
        piece["slice"] = BLOCK * max(1, int(_SLICE_SECONDS / (cost * BLOCK)))
        pieces.append(piece)
        count += len(program.entries)
    tiles, halt = np.concatenate(pieces), np.array([0, eager], np.int64)
    stages = np.concatenate([program.entries for program in programs])
    parallel = _owns_pool(threads) and not meanwhile
    threads = min(threads, len(tiles) + bool(meanwhile))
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
            with ThreadPoolExecutor(threads) as helpers:
                for _ in range(threads - 1):
                    helpers.submit(run, 1)
                if meanwhile:
                    meanwhile()
                run(1)
    finally:
        timer.cancel()
        # Even if a KeyboardInterrupt has arrived, the clocks must match the state.
        count = 0
        for program in programs:
            program.clock[:] = tiles["clock"][count : count + len(program.clock)]
            count += len(program.clock)
