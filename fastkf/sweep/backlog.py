"""Cut what is left of a study into units of work."""

import itertools
import math
from collections import defaultdict, deque
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from fastkf.kernels.batch import WIDTH
from fastkf.kernels.cache import has_avx512
from fastkf.learners.base import Tapped
from fastkf.simulation.study import Job, Study, Unit
from fastkf.store.records import PENDING, Snapshot
from fastkf.store.store import Inventory
from fastkf.store.writer import Shard

UNIT_BYTES = 2**23

_UNIT_SECONDS = 10.0  # for each thread that works on the unit
_MAX_JOBS = 64  # in a unit
_NARROW = WIDTH // 2
_WORTH_COMPILING = 0.2  # seconds of work, below which a second width of tile never pays
_LONG_FILTER = 2000  # multiply-adds a step


class Work(NamedTuple):
    unit: Unit
    state: np.ndarray | None = None  # where it was stopped

    @property
    def steps(self) -> float:
        """Trial-steps already taken."""
        return 0.0 if self.state is None else self.unit.steps(self.state[:, 0])


class _Bundle(NamedTuple):
    jobs: list[Job]
    trials: np.ndarray


class Backlog:
    """One shard's work for `slots` threads: stopped units first, and then the longest.

    If `pooled`, the threads share memory and can work on one unit together.
    """

    def __init__(
        self, study: Study, inventory: Inventory, shard: Shard, slots: int, pooled: bool
    ) -> None:
        self._study = study
        groups: dict[object, list[Job]] = defaultdict(list)
        for job in study.jobs:
            groups[study.plant_key(study.cases[job.case].family, job.horizon)].append(job)
        own = _share(study, inventory, list(groups.values()), shard)
        todo, horizons = own & (inventory.status == PENDING), np.array(study.horizons, float)
        self.steps = float((np.count_nonzero(own, axis=2) @ horizons).sum())
        self.steps_done = self.steps - float((np.count_nonzero(todo, axis=2) @ horizons).sum())

        self._next: deque[Work] = deque()
        for snapshot in inventory.snapshots:
            if inventory.claim(snapshot, todo).any():
                unit = Unit(tuple(map(Job._make, snapshot.jobs)), snapshot.trials, snapshot.width)
                self._next.append(Work(unit, snapshot.state))
                self.steps_done += self._next[-1].steps

        bundles = []
        for jobs in groups.values():
            masks = np.array([todo[inventory.origin.cell(*job)] for job in jobs])
            for alike in _alike(jobs, masks):
                bundles += [_Bundle(some, alike.trials) for some in self._fitting(alike.jobs)]
        self.seconds = sum(self._tile_seconds(b.jobs) * _tiles(b.trials) for b in bundles)
        """Roughly the time that the new units would take one thread."""
        bundles = [part for bundle in bundles for part in self._spread(bundle, slots)]
        bundles.sort(key=lambda bundle: -study.seconds(bundle.jobs))
        self.longest = max((self._tile_seconds(bundle.jobs) for bundle in bundles), default=0.0)
        self._idle = sum(_tiles(bundle.trials) for bundle in bundles) < slots
        self._unit_seconds = (
            _UNIT_SECONDS * slots if pooled else min(_UNIT_SECONDS, self.seconds / (2 * slots))
        )
        self._units = itertools.chain.from_iterable(map(self._cut, bundles))

    def has(self, tiles: int = 1) -> bool:
        """Whether at least this many tiles are waiting."""
        count = sum(work.unit.tiles for work in self._next)
        while count < tiles and (unit := next(self._units, None)):
            self._next.append(Work(unit))
            count += unit.tiles
        return count >= tiles

    def peek(self) -> Work:
        """The next work, once `has` has said that there is some. It stays until `pop`."""
        return self._next[0]

    def pop(self) -> Work:
        return self._next.popleft()

    def snapshots(self) -> list[Snapshot]:
        return [Snapshot(*unit, state) for unit, state in self._next if state is not None]

    def _tile_seconds(self, jobs: list[Job]) -> float:
        return self._study.seconds(jobs) * WIDTH

    def _fitting(self, jobs: list[Job]) -> Iterator[list[Job]]:
        """Lists of jobs that can share a tile."""
        together: list[Job] = []
        for job in sorted(jobs, key=lambda job: -job.horizon):
            if _lags_vary(self._study, job):
                yield [job]
                continue
            full = self._study.bytes([*together, job]) * WIDTH > UNIT_BYTES
            if together and (full or len(together) == _MAX_JOBS):
                yield together
                together = []
            together.append(job)
        if together:
            yield together

    def _spread(self, bundle: _Bundle, slots: int) -> list[_Bundle]:
        """Repeat the rollout where one tile of all these jobs would outlast everything else."""
        tiles, whole = _tiles(bundle.trials), self._tile_seconds(bundle.jobs)
        parts, loads = [bundle.jobs], [whole]
        jobs = sorted(bundle.jobs, key=lambda job: -self._tile_seconds([job]))
        while len(parts) < len(jobs):
            fair = (self.seconds + (sum(loads) - whole) * tiles) / slots
            if max(loads) <= 1.05 * max(fair, self._tile_seconds(jobs[:1])):
                break
            parts, loads = [[] for _ in range(len(parts) + 1)], [0.0] * (len(parts) + 1)
            for job in jobs:
                lightest = loads.index(min(loads))
                parts[lightest].append(job)
                loads[lightest] = self._tile_seconds(parts[lightest])
        return [_Bundle(part, bundle.trials) for part in parts]

    def _suits_narrow_tiles(self, bundle: _Bundle) -> bool:
        """Where wide ones would leave lanes or threads idle, or long filters short of registers."""
        if self._tile_seconds(bundle.jobs) * _tiles(bundle.trials) < _WORTH_COMPILING:
            return False
        rollout = self._study.rollout_demand(bundle.jobs[0]).operations
        least = min(self._study.demand(job).operations for job in bundle.jobs)
        cramped = least > max(5 * rollout, _LONG_FILTER) and not has_avx512()
        return cramped or self._idle or len(bundle.trials) <= _NARROW

    def _cut(self, bundle: _Bundle) -> Iterator[Unit]:
        jobs, seconds = tuple(bundle.jobs), self._tile_seconds(bundle.jobs)
        width = _NARROW if self._suits_narrow_tiles(bundle) else WIDTH
        most = min(UNIT_BYTES / (self._study.bytes(jobs) * WIDTH), self._unit_seconds / seconds)
        tiles = _tiles(bundle.trials, width)
        size = width * math.ceil(tiles / math.ceil(tiles / max(int(most), 1)))
        for first in range(0, len(bundle.trials), size):
            for trials in _same_lags(self._study, jobs[0], bundle.trials[first : first + size]):
                yield Unit(jobs, trials, width)


def _tiles(trials: np.ndarray, width: int = WIDTH) -> int:
    return -(-len(trials) // width)


def _share(study: Study, inventory: Inventory, groups: list[list[Job]], shard: Shard) -> np.ndarray:
    """A mask of the shard's trials: an equal stretch of all the work, laid out tile by tile.

    It does not depend on what has been done, so shards may start and stop at any time.
    """
    if shard.of == 1:
        return np.ones(inventory.status.shape, bool)
    own, tile = np.zeros(inventory.status.shape, bool), np.arange(study.trials) // WIDTH
    total, at = sum(map(study.seconds, groups)) * (tile[-1] + 1), 0.0
    for jobs in groups:
        whole, alone = study.seconds(jobs), np.array([study.seconds([job]) for job in jobs])
        middles = (np.cumsum(alone) - alone / 2) * (whole / alone.sum())
        for job, middle in zip(jobs, middles, strict=True):
            owner = np.minimum((at + tile * whole + middle) * (shard.of / total) // 1, shard.of - 1)
            own[inventory.origin.cell(*job)] = owner == shard.number
        at += whole * (tile[-1] + 1)
    return own


def _alike(jobs: list[Job], masks: np.ndarray) -> Iterator[_Bundle]:
    """Trials that need the same jobs. `masks` is (job, trial)."""
    edges = np.flatnonzero((masks[:, 1:] != masks[:, :-1]).any(axis=0)) + 1
    runs = defaultdict(list)
    for begin, end in itertools.pairwise([0, *edges, masks.shape[1]]):
        runs[masks[:, begin].tobytes()].append(np.arange(begin, end))
    for needed, trials in runs.items():
        yield _Bundle(list(itertools.compress(jobs, needed)), np.concatenate(trials))


def _lags_vary(study: Study, job: Job) -> bool:
    case = study.cases[job.case]
    return case.belief.per_trial and getattr(case.method, "lags", None) == "theorem"


def _same_lags(study: Study, job: Job, trials: np.ndarray) -> list[np.ndarray]:
    """The lanes of a tile all have one number of lags."""
    method = study.cases[job.case].method
    if not (_lags_vary(study, job) and isinstance(method, Tapped)):
        return [trials]
    setting = study.setting(job, trials)
    lengths = [epoch.length for epoch in method.epochs(setting, job.horizon)]
    lags = [np.broadcast_to(method.lags_by_trial(setting, n), len(trials)) for n in lengths]
    kinds = np.unique(lags, axis=1, return_inverse=True)[1].ravel()
    return [trials[kinds == kind] for kind in range(kinds.max() + 1)]
