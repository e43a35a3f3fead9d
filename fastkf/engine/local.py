"""Run units on this machine's threads."""

import time
from collections.abc import Callable, Iterator

import numpy as np

from fastkf.engine.backlog import UNIT_BYTES, Backlog
from fastkf.engine.stopping import Stop
from fastkf.lanes import driver
from fastkf.lanes.crew import Crew
from fastkf.simulation.simulation import Simulation
from fastkf.simulation.units import Outcome, Unit
from fastkf.sweep.workload import Workload

_ROUND = 0.25  # seconds between looks at signals and progress
_CROWDED = 0.5  # the share of the threads' time that goes to Python
_WAVE = 0.02  # seconds of work for each thread, below which starting the threads would show


class Local:
    pooled = True

    def __init__(self, work: Workload, threads: int, stop: Stop) -> None:
        self.slots = self._threads = threads
        self.steps, self.builds = 0.0, set[str]()
        self._work, self._stop = work, stop
        self._active: list[Simulation] = []
        self._crew = Crew(threads, [driver.order(threads)])

    @property
    def busy(self) -> bool:
        return bool(self._active)

    def snapshots(self) -> list[Unit]:
        units = (simulation.snapshot() for simulation in self._active)
        return [unit for unit in units if unit.state is not None]

    def advance(self, backlog: Backlog, seconds: float) -> Iterator[Outcome]:
        seconds, left = min(seconds, _ROUND), self._seconds_left()
        if not left.size or (len(left) < self.slots and left.max() > seconds):
            self._admit(backlog, len(left))
            left = self._seconds_left()
        running = [simulation for simulation in self._active if not simulation.ended]
        with self._stop.at_once():  # a function may take long to draw its data
            for simulation in running:
                simulation.program.ready()
        brief = left.max(initial=0) <= seconds
        in_python = any(simulation.program.natives for simulation in running)
        other_work = len(running) < len(self._active) or backlog.has()
        whole = not any(each.program.supply for each in running)  # so it ends in one go
        if running and brief and whole and other_work and self.slots > 1 and not in_python:
            yield from self._overlapped(running, backlog, seconds)
        else:
            if running:
                self._run(running, seconds, not brief and backlog.has(), None)
            yield from _harvest(self._active)
        self._active = [simulation for simulation in self._active if not simulation.finished]

    def _overlapped(
        self, running: list[Simulation], backlog: Backlog, seconds: float
    ) -> Iterator[Outcome]:
        """Run a brief wave, as of a grid, while the next is set up and the last is harvested."""
        last, outcomes = [each for each in self._active if each not in running], list[Outcome]()

        def meanwhile() -> None:
            self._admit(backlog, 0)
            outcomes.extend(_harvest(last))

        self._run(running, seconds, False, meanwhile)
        yield from outcomes
        yield from _harvest([simulation for simulation in running if not simulation.ended])

    def _run(
        self,
        running: list[Simulation],
        seconds: float,
        eager: bool,
        meanwhile: Callable[[], None] | None,
    ) -> None:
        """Threads that mostly wait their turn at Python slow it down, so fewer are then used."""
        programs = [simulation.program for simulation in running]
        # Python runs one thread at a time anyway, and a debugger needs that to be this one.
        compiled = all(self._work.costs.demand(each.unit.jobs[0]).compiled for each in running)
        threads, taken = self._threads if compiled else 1, _steps_taken(running)
        before, began = sum(program.serial_seconds for program in programs), time.perf_counter()
        try:
            driver.advance(programs, threads, seconds, eager, meanwhile=meanwhile)
        finally:
            self.steps += _steps_taken(running) - taken
        serial = sum(program.serial_seconds for program in programs) - before
        if (share := serial / (threads * (time.perf_counter() - began))) > _CROWDED:
            self._threads = max(threads // 2, 1)
        elif share < _CROWDED / 2:
            self._threads = min(2 * self._threads, self.slots)

    def close(self) -> None:
        self._active = []

    def _admit(self, backlog: Backlog, tiles: int) -> None:
        """A wave of tiles, which end together. A tail too thin for all threads joins it."""
        seconds = size = 0.0
        while True:
            with self._stop.at_once():
                enough = seconds > _WAVE * self.slots or size > UNIT_BYTES
                full = enough and tiles >= 2 * self.slots
                if not backlog.has() or (full and backlog.has(self.slots)):
                    return
                simulation = backlog.next_simulation(self._crew)
                driver.prepare(self.slots)
            self._active.append(simulation)
            tiles += (unit := backlog.pop()).tiles
            seconds += self._work.costs.seconds(unit.jobs) * len(unit.trials)
            size += self._work.costs.bytes(unit.jobs) * len(unit.trials)

    def _seconds_left(self) -> np.ndarray:
        """For each tile that has not finished."""
        programs = (simulation.program for simulation in self._active)
        left = np.concatenate([[], *((p.end - p.clock) * p.cost for p in programs)])
        return left[left > 0]


def _harvest(simulations: list[Simulation]) -> Iterator[Outcome]:
    return (outcome for simulation in simulations for outcome in simulation.harvest())


def _steps_taken(simulations: list[Simulation]) -> float:
    begun = (simulation for simulation in simulations if simulation.program.clock.any())
    return sum(simulation.unit.steps(simulation.program.clock) for simulation in begun)
