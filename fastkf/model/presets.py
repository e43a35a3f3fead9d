"""Named plants. Each gives the keys of a `[system]` table, which the user's own keys override."""

from typing import Annotated, Any

import numpy as np

from fastkf.common.settings import Table, choice, positive, whole
from fastkf.model.matrices import MAX_SIZE, spectral_radius


class Preset(Table):
    @property
    def per_trial(self) -> bool:
        return False

    @property
    def per_horizon(self) -> bool:
        return False

    def plant(self, horizon: int, rng: np.random.Generator) -> dict[str, Any]:
        """`rng` belongs to the trial. Whatever depends on it must be a full matrix."""
        raise NotImplementedError


class Random(Preset):
    """The paper's experiment on output prediction."""

    states: Annotated[int, whole(1, MAX_SIZE)] = 4
    outputs: Annotated[int, whole(1, MAX_SIZE)] = 2
    rho: Annotated[float, positive()] = 0.9
    instance: Annotated[int | str, whole(0, 2**63 - 1, "per-trial")] = 0

    @property
    def per_trial(self) -> bool:
        return self.instance == "per-trial"

    def plant(self, horizon: int, rng: np.random.Generator) -> dict[str, Any]:
        if isinstance(self.instance, int):
            rng = np.random.default_rng(self.instance)
        A = rng.uniform(size=(self.states, self.states))
        C = rng.uniform(size=(self.outputs, self.states))
        return {"A": A * (self.rho / spectral_radius(A)), "C": C, "W": 0.25, "V": 0.25}


class Boeing747(Preset):
    """The paper's experiment on state estimation. It gives neither K nor the query noise."""

    def plant(self, horizon: int, rng: np.random.Generator) -> dict[str, Any]:
        return {
            "A": [
                [0.99, 0.03, -0.02, -0.32],
                [0.01, 0.47, 4.7, 0.0],
                [0.02, -0.06, 0.4, 0.0],
                [0.01, -0.04, 0.72, 0.99],
            ],
            "B": [[0.01, 0.99], [-3.44, 1.66], [-0.83, 0.44], [-0.47, 0.25]],
            "C": np.eye(3, 4),
            # Minimises the stationary E‖x‖² + E‖u‖², numerically.
            "K": [[-0.473, 0.062, 0.638], [-0.548, 0.028, 0.067]],
            "W": 0.0025,
            "V": 0.0025,
            "query_noise": 0.0025,
        }


class LowerBound(Preset):
    """Three scalar plants whose outputs have one distribution, though their states do not."""

    sigma_w: Annotated[float, positive()] = 1.0

    @property
    def per_trial(self) -> bool:
        return True

    @property
    def per_horizon(self) -> bool:
        return True

    def plant(self, horizon: int, rng: np.random.Generator) -> dict[str, Any]:
        r = np.array([[(1.0, 4.0, -2.0)[rng.integers(3)]]])
        return {"A": 0.2, "C": 1 / r, "W": r**2 * self.sigma_w, "V": 1 / horizon}


class Unstable(Preset):
    """Three states, one of them growing by a tenth a step, under an LQG controller."""

    def plant(self, horizon: int, rng: np.random.Generator) -> dict[str, Any]:
        A = np.array([[1.1, 0.5, 0.0], [0.0, 0.8, 0.3], [0.0, -0.3, 0.7]])
        B, C = np.array([[0.0], [0.5], [1.0]]), np.array([[1.0, 0.0, 0.0], [0.0, 0.0, 1.0]])
        # The LQR gain for unit weights and the Kalman gain, to two decimals.
        K = np.array([[-0.74, -0.97, -0.51]])
        L = np.array([[0.92, -0.11], [0.19, 0.09], [-0.11, 0.45]])
        controller = {"A": A + B @ K - L @ C, "B": L, "C": K}
        return {"A": A, "B": B, "C": C, "W": 0.1, "V": 0.1, "controller": controller}


PRESETS: dict[str, type[Preset]] = {
    "random": Random,
    "boeing747": Boeing747,
    "lower-bound": LowerBound,
    "unstable": Unstable,
}
NAME = choice(*PRESETS)
