"""Cut what is left of a sweep into units of work."""

import itertools
import math
from collections import defaultdict, deque
from collections.abc import Iterator, Sequence

import numpy as np

from fastkf.lanes.cache import has_avx512
from fastkf.lanes.memory import WIDTH
from fastkf.learners.base import Tapped
from fastkf.simulation.units import PENDING, Job, Unit
from fastkf.store.store import Inventory
from fastkf.store.writer import Shard
from fastkf.sweep.resolved import Sweep

UNIT_BYTES = 2**23

_UNIT_SECONDS = 10.0  # for each thread that works on the unit
_MAX_JOBS = 64  # in a unit
_NARROW = WIDTH // 2
_WORTH_COMPILING = 0.2  # seconds of work, below which a second width of tile never pays
_LONG_FILTER = 2000  # multiply-adds a step


class Backlog:
    """One shard's work for `slots` threads: stopped units first, and then the longest.

    If `pooled`, the threads share memory and can work on one unit together.
    """

    def __init__(
        self, sweep: Sweep, inventory: Inventory, shard: Shard, slots: int, pooled: bool
    ) -> None:
        self._sweep = sweep
        groups: dict[object, list[Job]] = defaultdict(list)
        for job in sweep.jobs:
            groups[sweep.plant_key(sweep.cases[job.case].system, job.horizon)].append(job)
        own = _share(sweep, inventory, list(groups.values()), shard)
        todo, horizons = own & (inventory.status == PENDING), np.array(sweep.horizons, float)
        self.steps = float((np.count_nonzero(own, axis=2) @ horizons).sum())
        self.steps_done = self.steps - float((np.count_nonzero(todo, axis=2) @ horizons).sum())

        self._next: deque[Unit] = deque()
        for snapshot in inventory.snapshots:
            if inventory.claim(snapshot, todo).any():
                self._next.append(snapshot)
                self.steps_done += snapshot.steps()

        uncut = []
        for jobs in groups.values():
            masks = np.array([todo[inventory.origin.cell(*job)] for job in jobs])
            for alike in _alike(jobs, masks):
                uncut += [alike._replace(jobs=tuple(some)) for some in self._fitting(alike.jobs)]
        self.seconds = sum(self._tile_seconds(u.jobs) * u.tiles for u in uncut)
        """Roughly the time that the new units would take one thread."""
        uncut = [part for unit in uncut for part in self._spread(unit, slots)]
        uncut.sort(key=lambda unit: -sweep.seconds(unit.jobs))
        self.longest = max((self._tile_seconds(unit.jobs) for unit in uncut), default=0.0)
        self._idle = sum(unit.tiles for unit in uncut) < slots
        self._unit_seconds = (
            _UNIT_SECONDS * slots if pooled else min(_UNIT_SECONDS, self.seconds / (2 * slots))
        )
        self._units = itertools.chain.from_iterable(map(self._cut, uncut))

    def has(self, tiles: int = 1) -> bool:
        """Whether at least this many tiles are waiting."""
        count = sum(unit.tiles for unit in self._next)
        while count < tiles and (unit := next(self._units, None)):
            self._next.append(unit)
            count += unit.tiles
        return count >= tiles

    def peek(self) -> Unit:
        """The next unit, once `has` has said that there is one. It stays until `pop`."""
        return self._next[0]

    def pop(self) -> Unit:
        return self._next.popleft()

    def snapshots(self) -> list[Unit]:
        return [unit for unit in self._next if unit.state is not None]

    def _tile_seconds(self, jobs: Sequence[Job]) -> float:
        return self._sweep.seconds(jobs) * WIDTH

    def _fitting(self, jobs: Sequence[Job]) -> Iterator[list[Job]]:
        """Lists of jobs that can share a tile."""
        together: list[Job] = []
        for job in sorted(jobs, key=lambda job: -job.horizon):
            if _lags_vary(self._sweep, job):
                yield [job]
                continue
            full = self._sweep.bytes([*together, job]) * WIDTH > UNIT_BYTES
            if together and (full or len(together) == _MAX_JOBS):
                yield together
                together = []
            together.append(job)
        if together:
            yield together

    def _spread(self, unit: Unit, slots: int) -> list[Unit]:
        """Repeat the rollout where one tile of all these jobs would outlast everything else."""
        tiles, whole = unit.tiles, self._tile_seconds(unit.jobs)
        parts, loads = [list(unit.jobs)], [whole]
        jobs = sorted(unit.jobs, key=lambda job: -self._tile_seconds([job]))
        while len(parts) < len(jobs):
            fair = (self.seconds + (sum(loads) - whole) * tiles) / slots
            if max(loads) <= 1.05 * max(fair, self._tile_seconds(jobs[:1])):
                break
            parts, loads = [[] for _ in range(len(parts) + 1)], [0.0] * (len(parts) + 1)
            for job in jobs:
                lightest = loads.index(min(loads))
                parts[lightest].append(job)
                loads[lightest] = self._tile_seconds(parts[lightest])
        return [unit._replace(jobs=tuple(part)) for part in parts]

    def _suits_narrow_tiles(self, unit: Unit) -> bool:
        """Where wide ones would leave lanes or threads idle, or long filters short of registers."""
        if self._tile_seconds(unit.jobs) * unit.tiles < _WORTH_COMPILING:
            return False
        rollout = self._sweep.rollout_demand(unit.jobs[0]).operations
        least = min(self._sweep.demand(job).operations for job in unit.jobs)
        cramped = least > max(5 * rollout, _LONG_FILTER) and not has_avx512()
        return cramped or self._idle or len(unit.trials) <= _NARROW

    def _cut(self, unit: Unit) -> Iterator[Unit]:
        jobs, seconds = unit.jobs, self._tile_seconds(unit.jobs)
        width = _NARROW if self._suits_narrow_tiles(unit) else WIDTH
        most = min(UNIT_BYTES / (self._sweep.bytes(jobs) * WIDTH), self._unit_seconds / seconds)
        tiles = unit._replace(width=width).tiles
        size = width * math.ceil(tiles / math.ceil(tiles / max(int(most), 1)))
        for first in range(0, len(unit.trials), size):
            for trials in _same_lags(self._sweep, jobs[0], unit.trials[first : first + size]):
                yield Unit(jobs, trials, width)


def _share(sweep: Sweep, inventory: Inventory, groups: list[list[Job]], shard: Shard) -> np.ndarray:
    """A mask of the shard's trials: an equal stretch of all the work, laid out tile by tile.

    It does not depend on what has been done, so shards may start and stop at any time.
    """
    if shard.of == 1:
        return np.ones(inventory.status.shape, bool)
    own, tile = np.zeros(inventory.status.shape, bool), np.arange(sweep.trials) // WIDTH
    total, at = sum(map(sweep.seconds, groups)) * (tile[-1] + 1), 0.0
    for jobs in groups:
        whole, alone = sweep.seconds(jobs), np.array([sweep.seconds([job]) for job in jobs])
        middles = (np.cumsum(alone) - alone / 2) * (whole / alone.sum())
        for job, middle in zip(jobs, middles, strict=True):
            owner = np.minimum((at + tile * whole + middle) * (shard.of / total) // 1, shard.of - 1)
            own[inventory.origin.cell(*job)] = owner == shard.number
        at += whole * (tile[-1] + 1)
    return own


def _alike(jobs: list[Job], masks: np.ndarray) -> Iterator[Unit]:
    """Trials that need the same jobs. `masks` is (job, trial)."""
    edges = np.flatnonzero((masks[:, 1:] != masks[:, :-1]).any(axis=0)) + 1
    runs = defaultdict(list)
    for begin, end in itertools.pairwise([0, *edges, masks.shape[1]]):
        runs[masks[:, begin].tobytes()].append(np.arange(begin, end))
    for needed, trials in runs.items():
        yield Unit(tuple(itertools.compress(jobs, needed)), np.concatenate(trials), WIDTH)


def _lags_vary(sweep: Sweep, job: Job) -> bool:
    case = sweep.cases[job.case]
    return case.belief.per_trial and getattr(case.method, "lags", None) == "theorem"


def _same_lags(sweep: Sweep, job: Job, trials: np.ndarray) -> list[np.ndarray]:
    """The lanes of a tile all have one number of lags."""
    method = sweep.cases[job.case].method
    if not (_lags_vary(sweep, job) and isinstance(method, Tapped)):
        return [trials]
    problem = sweep.belief(job, trials)
    lengths = [epoch.length for epoch in method.epochs(problem, job.horizon)]
    lags = [np.broadcast_to(method.lags_by_trial(problem, n), len(trials)) for n in lengths]
    kinds = np.unique(lags, axis=1, return_inverse=True)[1].ravel()
    return [trials[kinds == kind] for kind in range(kinds.max() + 1)]
