"""The time, memory and disk that a sweep will need."""

import time

import numpy as np
import psutil

from fastkf.engine.backlog import UNIT_BYTES, Backlog
from fastkf.lanes import driver
from fastkf.lanes.memory import WIDTH
from fastkf.simulation.units import Unit
from fastkf.store.origin import Origin
from fastkf.store.result import size_in_bytes
from fastkf.store.store import Inventory
from fastkf.store.writer import Shard
from fastkf.sweep.workload import Workload

_DISK_RATE = 3e8  # bytes a second, through parts and the rebuild
_RECORD_SECONDS = 2e-4  # to store some trials of one case and horizon
_SAMPLES = 3
_MOMENT = 0.1  # seconds
_MOST_MOMENTS = 12


def estimate(work: Workload, origin: Origin, threads: int) -> tuple[float, float, int, int]:
    """Steps, seconds, and bytes of memory and of the result. It runs a few units for a moment."""
    sweep, inventory = work.sweep, Inventory.empty(origin)
    backlog = Backlog(work, inventory, Shard(), threads, pooled=True)
    driver.prepare(1)
    running = serial = longest = 0.0
    for alike in np.array_split(np.arange(len(backlog.uncut)), min(_SAMPLES, len(backlog.uncut))):
        units = [backlog.uncut[k] for k in alike]
        piece = next(backlog.cut(units[len(units) // 2]))
        slowness, preparing, in_python = _time(work, piece)
        pieces = sum(len(unit.trials) for unit in units) / len(piece.trials)
        serial += pieces * (preparing + len(piece.jobs) * _RECORD_SECONDS)
        for unit in units:
            tile = slowness * work.costs.seconds(unit.jobs) * piece.width
            whole = tile * unit._replace(width=piece.width).tiles
            running += whole * max(1 / threads, in_python)
            longest = max(longest, tile)
    disk = size_in_bytes(origin, work.costs.recorded())
    for unit in backlog.uncut:
        steps = max(map(work.costs.steps, unit.jobs)) * len(unit.trials)
        serial += steps * sweep.cases[unit.jobs[0].case].source.seconds
    tile = max(work.costs.bytes([job]) for job in sweep.jobs) * WIDTH
    tiles = min(3 * threads, len(sweep.jobs) * -(-sweep.trials // WIDTH))
    memory = psutil.Process().memory_info().rss + 3 * UNIT_BYTES + 2 * tiles * tile
    seconds = max(running, longest) + serial + disk / _DISK_RATE
    return backlog.steps, seconds, memory + 5 * inventory.status.size, disk


def _time(work: Workload, unit: Unit) -> tuple[float, float, float]:
    """How many times slower than its model a unit runs, the seconds that it takes to set up, and
    the share of its time that only one thread can take.
    """
    # One tile gets past the start, where some learners are slow. Short runs need more to be timed.
    tiles = int(_MOMENT / (work.costs.seconds(unit.jobs) * unit.width)) + 1
    few = unit._replace(trials=unit.trials[: tiles * unit.width])
    program = work.simulation(few).program
    before, last, slowness, serial = 0.0, 0.0, 1.0, 0.0
    for moments in range(_MOST_MOMENTS):
        if moments >= 2 and serial < 0.2:  # a class may yet settle, and be compiled again
            break
        program.ready()
        began, alone = time.perf_counter(), program.serial_seconds
        driver.advance([program], 1, _MOMENT)
        seconds = time.perf_counter() - began
        each = (work.costs.seconds(unit.jobs, steps) for steps in program.clock.tolist())
        modelled = unit.width * sum(each)
        if modelled > before + 0.2 * min(before, last):
            last, before = modelled - before, modelled
            slowness = seconds / last
            serial = (program.serial_seconds - alone) / seconds
    program.check()
    began = time.perf_counter()
    work.simulation(unit)
    return slowness, time.perf_counter() - began, serial
