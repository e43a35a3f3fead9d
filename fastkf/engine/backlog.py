"""Cut what is left of a sweep into units of work."""

import itertools
import math
import threading
from collections import defaultdict, deque
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Future
from typing import Any

import numpy as np

from fastkf.lanes.cache import has_avx512, processor
from fastkf.lanes.crew import Crew
from fastkf.lanes.memory import WIDTH
from fastkf.learners.base import Tapped
from fastkf.simulation.simulation import Simulation
from fastkf.simulation.units import PENDING, Job, Outcome, Unit
from fastkf.store.store import Inventory
from fastkf.store.writer import Shard
from fastkf.sweep.costs import SECONDS_PER_OPERATION
from fastkf.sweep.settings import GROUP
from fastkf.sweep.workload import Workload

UNIT_BYTES = 12 * 2**20

_UNIT_SECONDS = 10.0  # for each thread that works on the unit
_AHEAD = 3  # units whose plants are prepared, each on a thread
_MAX_CHAINS = 64  # in a unit
_COPIED = 1024  # trials in an outcome
_BRIEF, _WORTH_STORING = 2e-4, 64  # seconds for a trial of a chain; trials in its outcomes
_NARROW, _WIDE = WIDTH // 2, 2 * WIDTH
_DEEP_PIPELINES = ("znver5",)  # processors on which wide tiles are faster
_WORTH_COMPILING = 0.2  # seconds of work, below which a second width of tile never pays
_LONG_FILTER, _SMALL_PLANT = 1000, 400  # multiply-adds a step


class Backlog:
    """One shard's work for `slots` threads: stopped units first, and then the longest.

    If `pooled`, the threads share memory and can work on one unit together.
    """

    def __init__(
        self, work: Workload, inventory: Inventory, shard: Shard, slots: int, pooled: bool
    ) -> None:
        self._work, self._costs, self._setups = work, work.costs, work.setups
        self._slots = slots
        share = _share(work, inventory, shard)
        todo = share & (inventory.status == PENDING)
        self._copies: dict[Job, np.ndarray] = {}  # trials that would all be the same
        for job in (job for job in work.sweep.jobs if work.setups[job].is_alike):
            cell = inventory.origin.cell(*job)
            self._copies[job] = np.flatnonzero(todo[cell])
            todo[cell][self._copies[job][1:]] = share[cell][self._copies[job][1:]] = False
        horizons = np.array(work.sweep.horizons, float)
        self._next = deque(u for u in inventory.snapshots if inventory.claim(u, todo).any())
        self._prepared: deque[Future[Any] | None] = deque()  # the setups of the first of those
        whole, left = (float((np.count_nonzero(m, axis=2) @ horizons).sum()) for m in (share, todo))
        left += sum(unit.steps(np.full(unit.tiles, unit.end)) - unit.steps() for unit in self._next)
        self.steps = max(whole, left)  # a snapshot may have other shards' trials too
        self.steps_done = self.steps - left

        uncut = []
        for jobs in work.sweep.by_plant:
            masks = np.array([todo[inventory.origin.cell(*job)] for job in jobs])
            for alike in _alike(jobs, masks):
                uncut += [alike._replace(jobs=some) for some in self._fitting(alike)]
        self.seconds = sum(self._tile_seconds(u.jobs) * u.tiles for u in uncut)
        """Roughly the time that the new units would take one thread."""
        uncut = [part for unit in uncut for part in self._spread(unit, slots)]
        uncut.sort(key=lambda unit: -self._costs.seconds(unit.jobs))
        self.longest = max((self._tile_seconds(unit.jobs) for unit in uncut), default=0.0)
        self._idle = sum(unit.tiles for unit in uncut) < slots
        self._unit_seconds = (
            _UNIT_SECONDS * slots if pooled else min(_UNIT_SECONDS, self.seconds / (2 * slots))
        )
        self.uncut, self._units = uncut, itertools.chain.from_iterable(map(self.cut, uncut))

    def has(self, tiles: int = 1) -> bool:
        """Whether at least this many tiles are waiting."""
        count = sum(unit.tiles for unit in self._next)
        while count < tiles and (unit := next(self._units, None)):
            self._next.append(unit)
            count += unit.tiles
        return count >= tiles

    def next_simulation(self, crew: Crew) -> Simulation:
        """Of the next unit, once `has` has said that there is one. It stays until `pop`.

        Where each trial has its own plant, NumPy works on the coming units' beside the kernels.
        """
        work = self._work
        if self._slots > 1 and work.sweep.per_trial(self._next[0].jobs[0]):
            ahead = min(self._slots, _AHEAD)
            self._next.extend(itertools.islice(self._units, max(ahead - len(self._next), 0)))
            for unit in itertools.islice(self._next, len(self._prepared), ahead):
                drawn = work.sweep.per_trial(unit.jobs[0])
                self._prepared.append(_in_background(work.prepared, unit) if drawn else None)
        prepared = self._prepared[0] if self._prepared else None
        setups = prepared.result() if prepared else None
        return work.simulation(self._next[0], setups=setups, crew=crew)

    def pop(self) -> Unit:
        if self._prepared:
            self._prepared.popleft()
        return self._next.popleft()

    def copied(self, outcome: Outcome) -> Iterator[Outcome]:
        """It, and the same for each trial that it stands for."""
        yield outcome
        if outcome.job in self._copies:
            rest = np.setdiff1d(self._copies.pop(outcome.job), outcome.trial)
            for first in range(0, len(rest), _COPIED):
                yield outcome.repeated(rest[first : first + _COPIED])

    def snapshots(self) -> list[Unit]:
        return [unit for unit in self._next if unit.state is not None]

    def _tile_seconds(self, jobs: Sequence[Job]) -> float:
        return self._costs.seconds(jobs) * WIDTH

    def _fitting(self, unit: Unit) -> Iterator[tuple[Job, ...]]:
        """Jobs that can share a tile. Brief ones leave room for more tiles: setting up and storing
        them a few trials at a time would take longer than running them.
        """
        together: list[Job] = []
        count = room = 0
        shared = 8 * self._costs.rollout(unit.jobs[0]).numbers
        for chain in self._setups.chains(unit.jobs):
            if self._work.sweep.lags_vary(chain[0]) or not self._costs.demand(chain[0]).compiled:
                yield tuple(chain)
                continue
            needed, brief = self._costs.bytes(chain) - shared, self._costs.seconds(chain) < _BRIEF
            lanes = min(unit.tiles * WIDTH, _WORTH_STORING) if brief else WIDTH
            if together and (count == _MAX_CHAINS or (shared + room + needed) * lanes > UNIT_BYTES):
                yield tuple(together)
                together, count, room = [], 0, 0
            together, count, room = together + chain, count + 1, room + needed
        if together:
            yield tuple(together)

    def _spread(self, unit: Unit, slots: int) -> list[Unit]:
        """Repeat the rollout where one tile of all these jobs would outlast everything else."""
        parts, loads = [list(unit.jobs)], [self._tile_seconds(unit.jobs)]
        whole = loads[0]
        if whole <= 1.05 * self.seconds / slots:
            return [unit]
        chains = sorted(self._setups.chains(unit.jobs), key=lambda jobs: -self._tile_seconds(jobs))
        while len(parts) < len(chains):
            fair = (self.seconds + (sum(loads) - whole) * unit.tiles) / slots
            if max(loads) <= 1.05 * max(fair, self._tile_seconds(chains[0])):
                break
            parts, loads = [[] for _ in range(len(parts) + 1)], [0.0] * (len(parts) + 1)
            for chain in chains:
                lightest = loads.index(min(loads))
                parts[lightest] += chain
                loads[lightest] = self._tile_seconds(parts[lightest])
        return [unit._replace(jobs=tuple(part)) for part in parts]

    def _width(self, unit: Unit) -> int:
        """Narrow tiles where wide ones would leave lanes or threads idle, or overflow the nearest
        cache. Wider ones where the processor can keep twice as many sums going.
        """
        costs = self._costs
        if self._tile_seconds(unit.jobs) * unit.tiles < _WORTH_COMPILING:
            return WIDTH
        if self._idle or len(unit.trials) <= _NARROW:
            return _NARROW
        leaders = [chain[0] for chain in self._setups.chains(unit.jobs)]
        work = {job: costs.demand(job).operations - costs.demand(job).in_python for job in leaders}
        long = sum(work[job] * costs.steps(job) for job in leaders if work[job] > _LONG_FILTER)
        if long > 0.6 * costs.seconds(unit.jobs) / SECONDS_PER_OPERATION:
            return WIDTH if has_avx512() else _NARROW
        small = not long and costs.rollout(unit.jobs[0]).operations < _SMALL_PLANT
        count = len(unit.trials)
        plenty = count >= 2 * _WIDE * self._slots and -count % _WIDE < 0.05 * count
        return _WIDE if small and plenty and processor()[0] in _DEEP_PIPELINES else WIDTH

    def cut(self, unit: Unit) -> Iterator[Unit]:
        jobs, width = unit.jobs, self._width(unit)
        seconds = self._tile_seconds(jobs)
        most = min(UNIT_BYTES / (self._costs.bytes(jobs) * WIDTH), self._unit_seconds / seconds)
        tiles = unit._replace(width=width).tiles
        size = width * math.ceil(tiles / math.ceil(tiles / max(int(most), 1)))
        for first in range(0, len(unit.trials), size):
            for group in _same_pace(self._work, jobs, unit.trials[first : first + size]):
                for trials in _same_lags(self._work, jobs[0], group):
                    yield self._work.unit(jobs, trials, width)


def _in_background(work: Callable[[Unit], Any], unit: Unit) -> Future[Any]:
    """On a thread that a signal need not wait for."""
    future: Future[Any] = Future()

    def run() -> None:
        try:
            future.set_result(work(unit))
        except Exception as error:
            future.set_exception(error)

    threading.Thread(target=run, daemon=True).start()
    return future


def _share(work: Workload, inventory: Inventory, shard: Shard) -> np.ndarray:
    """A mask of the shard's trials: an equal stretch of all the work, laid out tile by tile.

    It does not depend on what has been done, so shards may start and stop at any time.
    """
    if shard.of == 1:
        return np.ones(inventory.status.shape, bool)
    share, tile = np.zeros(inventory.status.shape, bool), np.arange(work.sweep.trials) // WIDTH
    total, at = sum(map(work.costs.seconds, work.sweep.by_plant)) * (tile[-1] + 1), 0.0
    for jobs in work.sweep.by_plant:
        whole, chains = work.costs.seconds(jobs), work.setups.chains(jobs)
        alone = np.array([work.costs.seconds(chain) for chain in chains])
        middles = (np.cumsum(alone) - alone / 2) * (whole / alone.sum())
        for chain, middle in zip(chains, middles, strict=True):
            owner = np.minimum((at + tile * whole + middle) * (shard.of / total) // 1, shard.of - 1)
            for job in chain:
                share[inventory.origin.cell(*job)] = owner == shard.number
        at += whole * (tile[-1] + 1)
    return share


def _alike(jobs: list[Job], masks: np.ndarray) -> Iterator[Unit]:
    """Trials that need the same jobs. `masks` is (job, trial)."""
    edges = np.flatnonzero((masks[:, 1:] != masks[:, :-1]).any(axis=0)) + 1
    runs = defaultdict(list)
    for begin, end in itertools.pairwise([0, *edges, masks.shape[1]]):
        runs[masks[:, begin].tobytes()].append(np.arange(begin, end))
    for needed, trials in runs.items():
        if any(needed):
            yield Unit(tuple(itertools.compress(jobs, needed)), np.concatenate(trials), WIDTH)


def _same_pace(work: Workload, jobs: Sequence[Job], trials: np.ndarray) -> list[np.ndarray]:
    if not any(map(work.sweep.paces_vary, jobs)):
        return [trials]
    return np.split(trials, np.flatnonzero(np.diff(trials // GROUP)) + 1)


def _same_lags(work: Workload, job: Job, trials: np.ndarray) -> list[np.ndarray]:
    """The lanes of a tile all have one number of lags."""
    method = work.sweep.cases[job.case].method
    if not (work.sweep.lags_vary(job) and isinstance(method, Tapped)):
        return [trials]
    problem = work.setups.for_trials([job], trials)[job].belief
    lengths = [epoch.length for epoch in method.epochs(problem, job.horizon)]
    lags = [np.broadcast_to(method.lags_by_trial(problem, n), len(trials)) for n in lengths]
    kinds = np.unique(lags, axis=1, return_inverse=True)[1].ravel()
    return [trials[kinds == kind] for kind in range(kinds.max() + 1)]
