"""What theory says of a sweep before it is run."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from fastkf.learners.constants import Constants
from fastkf.model.problem import expect_together
from fastkf.simulation import theory
from fastkf.simulation.units import BY_PLANT, Job
from fastkf.sweep import shortcuts
from fastkf.sweep.workload import Workload

_SLOW_TO_THIN = 10**6  # steps
_ONE_SERIES = (
    "All trials share one series, so there are no intervals: they would leave out its own chance. "
    "For a series in each trial, give y as (trials, T, outputs), or draw it with the rng."
)


class Forecast:
    """A figure that does not apply, or cannot be computed well, is NaN. Where each trial has its
    own plant, figures are over the sweep's sample of them.
    """

    def __init__(self, work: Workload) -> None:
        self._work, self._sweep, self._setups = work, work.sweep, work.setups
        self._plants: list[Any] = [each for each in work.setups.truths if each.follows_model]
        self._shared = any(case.source.shared for case in work.sweep.cases.values())
        expect_together(self._plants, self._setups.keep_gains)

    def floors(self, job: Job) -> dict[str, float]:
        """The excess that truncation causes: a step once stationary, and over the whole run."""
        setup = self._setups[job]
        each = float(theory.stationary_floor(setup).mean()) / job.horizon
        return {"floor_per_step": each, "floor": float(theory.figures(setup)["floor"].mean())}

    def curvature(self, job: Job) -> float:
        setup = self._setups[job]
        return float(theory.stationary(setup, "curvature", setup.lags).min())

    def datasets(self) -> dict[str, np.ndarray]:
        """Those of the result that theory gives, by case and horizon. Where each trial has its own
        plant, most are NaN here, and the trials bring theirs as they finish.
        """
        sweep, shape = self._sweep, (len(self._sweep.cases), len(self._sweep.horizons))
        known: dict[Any, dict[str, float]] = {}  # most of a learner's grid agrees in them
        rows = []
        for job in sweep.jobs:
            setup, method = self._setups[job], sweep.cases[job.case].method
            kind = setup.truth, method.floor, job.horizon, setup.gap, *setup.epochs
            if kind not in known:
                known[kind] = self._of_plant(job)
            row = known[kind] | {"alpha0": np.nan}
            if setup.truth.follows_model:
                if (key := (job.case, setup.belief)) not in known:
                    known[key] = {"alpha0": method.figures(setup.belief)["alpha0"]}
                row |= known[key]
            sampled = setup.truth.per_trial and sweep.trials != len(sweep.sample)
            if sampled and setup.truth.follows_model:
                shared = len(setup.truth.loop.W) == len(setup.truth.loop.V) == 1
                row |= {"curvature": np.nan} | ({} if shared else {"alpha0": np.nan})
            rows.append(row | {name: float(value) for name, value in setup.thinning.items()})
        return {name: np.reshape([row[name] for row in rows], shape) for name in rows[0]}

    def _of_plant(self, job: Job) -> dict[str, float]:
        """Those that depend on nothing but the plant, the kind of method and its epochs."""
        setup = self._setups[job]
        figures = dict.fromkeys(BY_PLANT, np.nan)
        if not setup.truth.per_trial:
            figures = {name: values.item() for name, values in theory.figures(setup).items()}
        freedom = theory.loss_freedom(setup)
        return figures | {"curvature": self.curvature(job), "loss_freedom": freedom}

    def notes(self) -> list[str]:
        """What is left out or replaced, and why."""
        sweep = self._sweep
        sources = dict.fromkeys(case.source for case in sweep.cases.values())
        notes = list(dict.fromkeys(note for one in sources for note in one.notes(sweep.task)))
        notes += [_ONE_SERIES] * self._shared
        if not all(problem.loop.stationary for problem in self._plants):
            notes.append(
                "A plant of spectral radius 1 has no stationary law, so its floor and λ_min(Γ) are "
                "left out."
            )
        setups = [self._setups[Job(case, sweep.horizons[-1])] for case in sweep.cases]
        floored = (setup for setup in setups if np.isfinite(theory.stationary_floor(setup)).all())
        if not all(theory.reaches_floor(setup).all() for setup in floored):
            notes.append("A floor is left out where the run is too short to reach it.")
        if any(setup.timeline.paced for setup in setups):
            notes.append(
                "Outputs are thinned, which is an approximation: past 2·pace steps, one step "
                "stands for many. Its bias is in no interval, and shrinks as the pace grows."
            )
            if doubt := shortcuts.unmeasured(self._work):
                notes.append(f"That bias {doubt}.")
        return notes

    def warnings(self) -> Iterator[str]:
        if self._shared and self._sweep.trials > 1:
            yield _ONE_SERIES
        for name, case in self._sweep.cases.items():
            job, stated = Job(name, self._sweep.horizons[-1]), self._sweep.pace
            setup, curvature = self._setups[job], self.curvature(job)
            own = case.method.warnings(setup.truth, setup.epochs[-1], job.horizon, curvature)
            yield from (f"{name}: {text}" for text in (*self._short_periods(name), *own))
            if stated and setup.timeline.paced and stated < (wanted := setup.paces[-1].wanted):
                yield (
                    f"{name}: pace = {stated:,} is below the {wanted:,} that keeps its bias near "
                    "0.5%. The bias grows in proportion, and a learner may diverge. Remove pace."
                )
            if setup.paces and setup.timeline.steps > max(setup.horizon / 2, _SLOW_TO_THIN):
                yield (
                    f"{name}: at T = {setup.horizon:,} it still takes most of its steps, as its "
                    "step size is too large, or its plant too slow, for one to stand for many."
                )

    def _short_periods(self, name: str) -> Iterator[str]:
        sweep, method = self._sweep, self._sweep.cases[name].method
        as_in_paper = isinstance(method, Constants) and method.learns and not sweep.test
        for horizon in reversed(sweep.horizons if sweep.task == "state" and as_in_paper else ()):
            setup = self._setups[Job(name, horizon)]
            if (epoch := setup.epochs[-1]).period < epoch.lags and setup.truth.follows_model:
                yield (
                    f"at T = {horizon:,} the period τ = {epoch.period:,} is below the "
                    f"lags h = {epoch.lags:,}. The paper's theorem needs h ≤ τ."
                )
                break
