"""The jobs that are timed. Every learner takes the step η = c/j and projects onto a ball."""

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

import fastkf
import fastkf_analysis
from fastkf.model.keys import SystemKeys


@dataclass(frozen=True)
class Shape:
    system: dict
    task: str = "output"
    lags: int = 13
    steps: tuple = (0.01,)  # c, for each learner
    radius: float = 8.5
    horizon: int = 20_000
    trials: int = 512
    method: str = "ogd"

    @cached_property
    def plant(self):
        return SystemKeys(self.system).plant(self.horizon, 0, 0)

    @property
    def deviation(self):
        """Of every channel of every noise."""
        return math.sqrt(self.plant.V[0, 0])

    @property
    def feedback(self):
        """BK."""
        return (
            np.zeros_like(self.plant.C.T) if self.plant.K is None else self.plant.B @ self.plant.K
        )

    @property
    def period(self):
        return math.isqrt(self.horizon) if self.task == "state" else 1

    @property
    def ridge(self):
        return self.deviation**2 * self.lags * len(self.plant.C)

    @cached_property
    def gains(self):
        """The first 64 Kalman gains. The peers keep the last from then on."""
        A, C, W, V = self.plant.A, self.plant.C, self.plant.W, self.plant.V
        covariance, gains = np.zeros_like(A), []
        for _ in range(64):
            gains.append(A @ covariance @ C.T @ np.linalg.inv(C @ covariance @ C.T + V))
            covariance = A @ covariance @ A.T - gains[-1] @ C @ covariance @ A.T + W
        return np.array(gains)

    @property
    def multiply_adds(self):
        """For one trial-step, in the textbook recursions, with nothing for the noise."""
        p, n = self.plant.C.shape
        taps = (p if self.task == "output" else n) * p * self.lags
        learner = taps * (1 + 1 / self.period) + (self.method == "rls") * (p * self.lags) ** 2 * 1.5
        return 2 * n * n + 3 * n * p + len(self.steps) * learner

    def sweep(self):
        keys = {"method": self.method, "lags": self.lags}
        ogd = {"schedule": "inverse", "radius": self.radius}
        learners = {
            str(c): keys | (ogd | {"step": c} if self.method == "ogd" else {}) for c in self.steps
        }
        table = {"task": self.task, "horizons": [self.horizon], "trials": self.trials}
        return table | {"system": self.system, "learners": learners}


def fastkf_job(shape, path, threads=None):
    """Like a peer, but what it returns gives the scores later, outside the timing."""

    def scores():
        with fastkf_analysis.load(path) as result:
            return np.array([result.regret[:, 0, :, -1], result.excess[:, 0, :, -1]])

    def run():
        path.unlink(missing_ok=True)
        fastkf.run(shape.sweep(), path, threads=threads)
        return scores

    return run


SHORT = Shape({"preset": "random"})
SHAPES = {
    "yardstick": replace(SHORT, horizon=400_000),
    "short job": SHORT,
    "Boeing, states": Shape({"preset": "boeing747"}, "state", 9, (0.3,), 587.0, horizon=40_000),
    "scalar plant": Shape({"A": 0.9, "C": 1, "W": 0.25, "V": 0.25}, lags=9, horizon=100_000),
    "n = 32, p = 8": Shape(
        {"preset": "random", "states": 32, "outputs": 8}, steps=(1e-4,), trials=128
    ),
    "200 lags": replace(SHORT, lags=200, steps=(1e-3,), trials=256),
    "1 trial": replace(SHORT, trials=1, horizon=2_000_000),
    "50 trials": replace(SHORT, trials=50, horizon=200_000),
    "4 learners": replace(SHORT, steps=(0.01, 0.02, 0.005, 0.0025)),
    "rls": replace(SHORT, method="rls", trials=128, horizon=200_000),
}
