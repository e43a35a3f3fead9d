"""What a sweep holds, what it will need, and the trouble that theory predicts for it."""

import html
import math
import time
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

from fastkf.common.blas import one_blas_thread
from fastkf.common.wording import amount, duration, table_lines
from fastkf.engine.estimate import estimate
from fastkf.engine.runner import checked_options, origin_of
from fastkf.engine.thinning import require_thinning_agrees
from fastkf.simulation.units import Job
from fastkf.sweep import shortcuts
from fastkf.sweep.forecast import Forecast
from fastkf.sweep.reading import SweepLike
from fastkf.sweep.workload import load_sweep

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
def plan_sweep(source: SweepLike, assignments: Iterable[str], threads: int | None) -> Plan:
    threads, began = checked_options(threads)[0], time.perf_counter()
    work = load_sweep(source, assignments)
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
