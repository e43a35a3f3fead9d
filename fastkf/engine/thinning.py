"""A user's class is thinned only after a short run of it agrees with the full rollout."""

from dataclasses import replace

import numpy as np

from fastkf.common.errors import unsuited_rollout
from fastkf.lanes import driver
from fastkf.lanes.memory import WIDTH
from fastkf.simulation.cases import Setup
from fastkf.simulation.units import Job
from fastkf.sweep.settings import GROUP
from fastkf.sweep.workload import Workload

_PACES = 8  # in a short run of outputs, so that a step comes to stand for four
_GAPS, _PERIODS = 8, 16  # in a period of a short run of states, and in that run
_ERRORS, _BIAS = 5, 0.05  # standard errors, and a share of the excess, that the two may be apart


def require_thinning_agrees(work: Workload) -> None:
    sweep = work.sweep
    for name, method in sweep.classes.items():
        if (setup := work.setups[Job(name, sweep.horizons[-1])]).timeline.thinned:
            horizon, thinned, full = _short_runs(work, name, setup)
            with np.errstate(all="ignore"):
                apart = (thinned - full)[np.isfinite(full)]
                if len(apart) < 2:
                    continue
                allowed = _ERRORS * apart.std(ddof=1) / np.sqrt(len(apart))
                allowed += _BIAS * np.nanmean(full) + 1e-9 * setup.truth.steady_loss.max() * horizon
                if abs(apart.mean()) <= allowed:
                    continue
            raise unsuited_rollout(
                f"learners.{name} ({method.code.place(None)}) has an excess of "
                f"{thinned.mean():.3g} when thinned, but of {np.nanmean(full):.3g} with the full "
                f"rollout, at T = {horizon:,}. It may remember past labels or outputs"
            )


def _short_runs(work: Workload, name: str, setup: Setup) -> tuple[int, np.ndarray, np.ndarray]:
    """Their horizon, and each trial's excess when thinned and in full."""
    case, pace = setup.case, setup.thinning.get("pace")
    keys: dict[str, object] = {"doubling": False, "record": None, "lags": setup.lags}
    if pace:
        horizon = min(_PACES * pace, setup.horizon)
    else:
        keys["period"] = period = min(_GAPS * setup.gap, setup.period)
        horizon = min(_PERIODS * period, setup.horizon)
    vars(method := case.method.model_copy(update=keys)).pop("_known", None)  # its own findings
    cases = {name: replace(case, method=method)}
    short = replace(work.sweep, cases=cases, horizons=(horizon,), trials=GROUP, test=0)
    thinned = replace(short, checkpoints=1, pace=pace, gap=setup.gap or None)
    full = replace(thinned, rollout="full", pace=None, gap=None)
    return horizon, _excess(Workload(thinned)), _excess(Workload(full))


def _excess(work: Workload) -> np.ndarray:
    def run() -> np.ndarray:
        simulation = work.simulation(work.unit(work.sweep.jobs, work.sweep.sample, WIDTH))
        driver.complete(simulation.program)
        return simulation.harvest()[0].excess[:, -1]

    return work.checked(run)
