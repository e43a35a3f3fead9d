"""What theory says of a sweep before it is run."""

from collections.abc import Iterator
from functools import cached_property

import numpy as np

from fastkf.learners.base import Constants, Learner
from fastkf.learners.fixed import Truncated
from fastkf.learners.ogd import GradientDescent
from fastkf.model import growth
from fastkf.model.problem import Problem, alike
from fastkf.model.system import stacked
from fastkf.model.theory import Stationary
from fastkf.simulation.cases import Setup
from fastkf.simulation.units import Job
from fastkf.sweep.resolved import Sweep

_FAR_BELOW = 10  # α₀ is this many times below the curvature


class Forecast:
    """A figure that does not apply, or cannot be computed well, is NaN. Where each trial has its
    own plant, figures are over the sweep's sample of them.
    """

    def __init__(self, sweep: Sweep) -> None:
        self._sweep = sweep

    @cached_property
    def _stationary(self) -> dict[Problem, tuple[Stationary, slice]]:
        """A grid's plants are stacked, and each has its entries."""
        found = {}
        for group in alike(filter(_has_limit, self._sweep.tabulated)):
            whole = group[0].stationary if len(group) == 1 else _together(group)
            for k, problem in enumerate(group):
                found[problem] = whole, slice(None) if len(group) == 1 else slice(k, k + 1)
        return found

    def _figure(self, name: str, setup: Setup, lags: int) -> np.ndarray:
        if not lags or setup.case.system.noise == "sinusoid" or setup.truth not in self._stationary:
            return np.array([np.nan])
        whole, own = self._stationary[setup.truth]
        return getattr(whole, name)(lags)[own]

    def floor(self, job: Job) -> float:
        """The excess over the whole run that truncation to its lags causes."""
        setup = self._sweep.setup(job)
        if not setup.case.method.sees_only_lags:
            return np.nan
        name = "truncated" if isinstance(setup.case.method, Truncated) else "best"
        return sum(
            float(self._figure(name, setup, epoch.lags).mean())
            * min(epoch.length, job.horizon - epoch.begin)
            for epoch in setup.epochs
        )

    def curvature(self, job: Job) -> float:
        setup = self._sweep.setup(job)
        return float(self._figure("curvature", setup, setup.lags).min())

    def alpha0(self, job: Job) -> float:
        """The plant's own, if the case's step or ridge rests on it."""
        setup = self._sweep.setup(job)
        rests = isinstance(method := setup.case.method, Constants) and method.rests_on_alpha0()
        return float(setup.belief.alpha0.min()) if rests else np.nan

    @cached_property
    def _zero_regrets(self) -> dict[tuple[Problem, int], float]:
        sweep, found = self._sweep, dict[tuple[Problem, int], float]()
        for group in alike(sweep.tabulated):
            loop = group[0].loop if len(group) == 1 else stacked([one.loop for one in group])
            reach, tables = np.concatenate([one.forecast[0] for one in group]), []
            for problem in group:
                sweep.keep_table(problem)
                tables.append(problem.errors)
            steps = max(table.shape[1] for table in tables)
            errors = np.vstack([t[:, np.minimum(np.arange(steps), t.shape[1] - 1)] for t in tables])
            horizons = [horizon for horizon in sweep.horizons if horizon <= group[0].horizon]
            regrets = growth.zero_regret(loop, reach, errors, horizons, sweep.ahead)
            means = regrets.reshape(len(group), -1, len(horizons)).mean(axis=1)
            for problem, row in zip(group, means.tolist(), strict=True):
                found |= {
                    (problem, horizon): value for horizon, value in zip(horizons, row, strict=True)
                }
        return found

    def zero_regret(self, job: Job) -> float:
        """The expected regret of predicting 0."""
        setup = self._sweep.setup(job)
        if setup.case.system.noise == "sinusoid":
            return np.nan
        return self._zero_regrets[setup.truth, job.horizon] + _of_newer_inputs(setup)

    def figures(self) -> dict[str, np.ndarray]:
        """The result's datasets of them, by case and horizon."""
        sweep, shape = self._sweep, (len(self._sweep.cases), len(self._sweep.horizons))
        makers = {"floor": self.floor, "zero_regret": self.zero_regret}
        makers |= {"curvature": self.curvature, "alpha0": self.alpha0}
        figures = {
            name: np.reshape([make(job) for job in sweep.jobs], shape)
            for name, make in makers.items()
        }
        if sweep.rollout == "thinned":
            figures["gap"] = np.reshape([float(sweep.setup(job).gap) for job in sweep.jobs], shape)
        return figures

    def notes(self) -> list[str]:
        """What is left out, and why."""
        if all(problem.loop.stationary for problem in self._sweep.tabulated):
            return []
        return [
            "A plant of spectral radius 1 has no stationary law, so its floor and λ_min(Γ) are "
            "left out."
        ]

    def warnings(self) -> Iterator[str]:
        for name, case in self._sweep.cases.items():
            if isinstance(case.method, Learner):
                yield from (f"{name}: {text}" for text in self._warnings(name))

    def _warnings(self, name: str) -> Iterator[str]:
        sweep = self._sweep
        for horizon in reversed(sweep.horizons if sweep.task == "state" else ()):
            setup = sweep.setup(Job(name, horizon))
            if (epoch := setup.epochs[-1]).period < epoch.lags and setup.case.method.papers_lags:
                yield (
                    f"at T = {horizon:,} the period τ = {epoch.period:,} is below the "
                    f"lags h = {epoch.lags:,}. The paper's theorem needs h ≤ τ."
                )
                break
        setup = sweep.setup(job := Job(name, sweep.horizons[-1]))
        method, curvature, alpha0 = setup.case.method, self.curvature(job), self.alpha0(job)
        if curvature > _FAR_BELOW * alpha0:
            yield (
                f"the plant's α₀ = {alpha0:.3g} is {curvature / alpha0:,.0f} times below the "
                f"curvature λ_min(Γ) = {curvature:.3g}, as when states and outputs have different "
                'units, so the default step or ridge is poor. Set alpha0 = "curvature".'
            )
        if not isinstance(method, GradientDescent):
            return
        if not setup.truth.loop.stationary:
            yield (
                "gradient descent has linear regret where outputs grow without bound, as this "
                "plant's do. Use method = 'auto' or 'rls'."
            )
        rate = 4 * method.coefficient(setup.belief, setup.epochs[-1]).min() * curvature
        if rate < 1 and method.schedule != "sqrt":
            yield (
                f"the step is too small for a logarithmic rate. At T = {job.horizon:,}, "
                f"4cλ_min(Γ) = {rate:.2g} is below 1, so regret will grow as a power of T. "
                "Raise step, or use schedule = 'implicit' with step ≥ 1."
            )


def _has_limit(problem: Problem) -> bool:
    try:
        return problem.loop.stationary and bool(np.isfinite(problem.covariance).all())
    except ValueError:  # there is no steady filter
        return False


def _together(group: list[Problem]) -> Stationary:
    covariance = np.concatenate([problem.covariance for problem in group])
    reach = np.concatenate([problem.forecast[0] for problem in group])
    return Stationary(stacked([problem.loop for problem in group]), covariance, reach)


def _of_newer_inputs(setup: Setup) -> float:
    """What the inputs that are newer than the newest output add to Σ E‖comparator‖²."""
    problem = setup.truth
    if not (problem.inputs and problem.ahead > 1):
        return 0.0
    newer = problem.forecast[1]
    taps = newer.reshape(*newer.shape[:2], -1, problem.inputs)
    powers = (taps @ problem.loop.U[0] * taps).sum(axis=(1, 3)).mean(axis=0)
    return float(powers @ np.maximum(setup.horizon - np.arange(problem.ahead - 1, 0, -1), 0))
