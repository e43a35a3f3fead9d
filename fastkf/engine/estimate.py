"""The time, memory and disk that a sweep will need."""

import resource
import sys
import time
from typing import NamedTuple

from fastkf.engine.backlog import UNIT_BYTES, Backlog
from fastkf.engine.runner import origin_of
from fastkf.lanes import driver
from fastkf.lanes.memory import WIDTH
from fastkf.store.result import size_in_bytes
from fastkf.store.store import Inventory
from fastkf.store.writer import Shard
from fastkf.sweep.resolved import Sweep

_DISK_RATE = 1e8  # bytes a second, through parts and the rebuild


class Needs(NamedTuple):
    steps: float
    seconds: float
    memory: int
    disk: int  # of the result; the parts take as much again until the run ends


def needs(sweep: Sweep, threads: int) -> Needs:
    """The time comes from running the first unit for a moment, which also compiles its kernels."""
    inventory = Inventory.empty(origin_of(sweep))
    backlog = Backlog(sweep, inventory, Shard(), threads, pooled=True)
    backlog.has()
    unit = backlog.peek()
    program = sweep.simulation(unit).program
    driver.prepare(1)
    began = time.perf_counter()
    driver.advance([program], 1, 0.3)
    clock = program.clock
    modelled = sum(sweep.seconds(unit.jobs, steps) for steps in clock[clock > 0]) * WIDTH
    slowness = (time.perf_counter() - began) / modelled
    disk = size_in_bytes(inventory.status.shape, sweep.checkpoints)
    seconds = slowness * max(backlog.seconds / threads, backlog.longest) + disk / _DISK_RATE

    tile = max(sweep.bytes([job]) for job in sweep.jobs) * WIDTH
    tiles = min(3 * threads, len(sweep.jobs) * -(-sweep.trials // WIDTH))
    loaded = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    loaded *= 1 if sys.platform == "darwin" else 1024
    memory = loaded + 3 * UNIT_BYTES + 2 * tiles * tile + 5 * inventory.status.size
    return Needs(backlog.steps, seconds, memory, disk)
