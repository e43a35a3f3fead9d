"""What a sweep holds, what it will need, and the trouble that theory predicts for it."""

import html
import math
import time
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np
import psutil

from fastkf.common.blas import one_blas_thread
from fastkf.common.wording import amount, duration, table_lines
from fastkf.engine.backlog import UNIT_BYTES, Backlog
from fastkf.engine.runner import checked_options, origin_of
from fastkf.engine.thinning import require_thinning_agrees
from fastkf.lanes import driver
from fastkf.lanes.memory import WIDTH
from fastkf.simulation.units import Job, Unit
from fastkf.store.origin import Origin
from fastkf.store.result import size_in_bytes
from fastkf.store.store import Inventory
from fastkf.store.writer import Shard
from fastkf.sweep import shortcuts
from fastkf.sweep.forecast import Forecast
from fastkf.sweep.reading import SweepLike
from fastkf.sweep.workload import Workload, load_sweep

_COLUMNS = {
    "lags": ("lags", ",.0f"),
    "period": ("period", ",.0f"),
    "gap": ("gap", ",.0f"),
    "pace": ("pace", ",.0f"),
    "radius": ("radius", ",.6g"),
    "floor_per_step": ("floor/step", ".4e"),
    "floor": ("floor", ".4g"),
    "curvature": ("λ_min(Γ)", ".4g"),
}
_FLOOR = "The floor is the excess that truncation to these lags causes, however well a case learns."
_SHOWN = 30  # cases and warnings, in a notebook

_DISK_RATE = 3e8  # bytes a second, through parts and the rebuild
_STORING_SECONDS = 2e-4  # to store some trials of one case and horizon
_SAMPLES = 3
_MOMENT = 0.1  # seconds
_MOST_MOMENTS = 12


@dataclass(frozen=True, repr=False)
class Plan:
    task: str
    horizons: tuple[int, ...]
    trials: int
    cases: dict[str, dict[str, Any]]
    """Each case's figures at the longest horizon. One that does not apply is NaN."""
    threads: int
    steps: float
    seconds: float
    memory: int
    disk: int
    notes: list[str]
    warnings: list[str]

    def to_dataframe(self) -> Any:
        import pandas as pd

        return pd.DataFrame.from_dict(self.cases, orient="index").rename_axis("case")

    def _heading(self) -> str:
        T = self.horizons
        return (
            f"Task: {self.task}. Cases: {len(self.cases):,}. Trials: {self.trials:,}. "
            f"Horizons: {len(T):,}, from {T[0]:,} to {T[-1]:,}.\n\nAt T = {T[-1]:,}:"
        )

    def _table(self) -> list[list[str]]:
        keys = [key for key in _COLUMNS if key in next(iter(self.cases.values()))]
        rows = [["case", "method", *(_COLUMNS[key][0] for key in keys)]]
        for name, case in self.cases.items():
            cells = ("–" if math.isnan(case[k]) else format(case[k], _COLUMNS[k][1]) for k in keys)
            rows.append([name, case["method"], *cells])
        return rows

    def _needs(self) -> list[str]:
        return [
            f"Steps:  {self.steps:.3g}",
            f"Time:   about {duration(self.seconds)} with --threads {self.threads}",
            f"Memory: about {amount(self.memory, 'B')}",
            f"Disk:   {amount(self.disk, 'B')}, and up to three times that during the run",
        ]

    def __repr__(self) -> str:
        lines = [self._heading(), *table_lines(self._table()), *self.notes, "", *self._needs()]
        return "\n".join([*lines, *(f"\nWarning: {warning}" for warning in self.warnings)])

    def _repr_html_(self) -> str:
        def each(tag: str, texts: Iterable[str]) -> str:
            return "".join(f"<{tag}>{html.escape(text)}</{tag}>" for text in texts)

        head, *rows = self._table()
        rows[_SHOWN:] = [[f"and {len(rows) - _SHOWN:,} more"]] * (len(rows) > _SHOWN)
        body = "".join(f"<tr>{each('td', row)}</tr>" for row in rows)
        warnings = (f"Warning: {warning}" for warning in self.warnings[:_SHOWN])
        return (
            f'<div class="tex2jax_ignore mathjax_ignore">{each("p", [self._heading()])}'
            f"<table><tr>{each('th', head)}</tr>{body}</table>{each('p', self.notes)}"
            f"<ul>{each('li', self._needs())}</ul>{each('p', warnings)}</div>"
        )


def plan(sweep: SweepLike, *, threads: int | None = None) -> Plan:
    """What `fastkf plan` shows of a sweep: a path, the name of a ready sweep, or a dict."""
    return plan_sweep(sweep, (), threads)


@one_blas_thread()
def plan_sweep(given: SweepLike, assignments: Iterable[str], threads: int | None) -> Plan:
    threads, began = checked_options(threads)[0], time.perf_counter()
    work = load_sweep(given, assignments)
    require_thinning_agrees(work)
    sweep, origin = work.sweep, origin_of(work, forecast := Forecast(work))
    loading, cases = time.perf_counter() - began, {}
    for name, case in sweep.cases.items():
        setup = work.setups[job := Job(name, sweep.horizons[-1])]
        used = {"lags": setup.lags, "period": setup.period, "radius": setup.radius}
        used |= setup.thinning
        row = {"method": case.method.method} | {key: used[key] or math.nan for key in used}
        cases[name] = row | forecast.floors(job) | {"curvature": forecast.curvature(job)}
    floored = any(math.isfinite(float(row["floor"])) for row in cases.values())
    notes = [*[_FLOOR] * floored, *forecast.notes(), *shortcuts.suggestions(work)]
    steps, seconds, memory, disk = work.checked(lambda: estimate(work, origin, threads))
    setups = (work.setups[Job(name, sweep.horizons[-1])] for name in sweep.cases)
    manners = (s.case.method.demand(s.belief, s.timeline.epochs[-1]).manner for s in setups)
    notes += dict.fromkeys(filter(None, manners))
    needs = threads, steps, seconds + loading, memory, disk
    warnings = list(forecast.warnings())
    return Plan(sweep.task, sweep.horizons, sweep.trials, cases, *needs, notes, warnings)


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
        serial += pieces * (preparing + len(piece.jobs) * _STORING_SECONDS)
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
