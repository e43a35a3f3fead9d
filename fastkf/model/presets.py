"""Named plants. Each gives the keys of a `[system]` table, which the user's own keys override."""

from collections.abc import Iterable
from typing import Annotated, Any

import numpy as np

from fastkf.common.settings import Schema, numbers, positive, whole
from fastkf.model.matrices import MAX_SIZE, spectral_radius


class Preset(Schema):
    def varies_by(self) -> tuple[str, ...]:
        """Whether each "trial" has a plant of its own, and each "horizon"."""
        return ()

    def plant(self) -> dict[str, Any]:
        raise NotImplementedError

    def plants(self, horizon: int, rngs: Iterable[np.random.Generator]) -> list[dict[str, Any]]:
        """One for each trial's `rng`, if they vary. Whatever is drawn must be a full matrix."""
        return [self.plant()]


class Random(Preset):
    """The paper's experiment on output prediction."""

    states: Annotated[int, whole(1, MAX_SIZE)] = 4
    outputs: Annotated[int, whole(1, MAX_SIZE)] = 2
    rho: Annotated[float, positive()] = 0.9
    instance: Annotated[int | str, whole(0, 2**63 - 1, "per-trial")] = 0

    def varies_by(self) -> tuple[str, ...]:
        return ("trial",) if self.instance == "per-trial" else ()

    def plants(self, horizon: int, rngs: Iterable[np.random.Generator]) -> list[dict[str, Any]]:
        if isinstance(self.instance, int):
            rngs = [np.random.default_rng(self.instance)]
        n = self.states
        A, C = np.split(np.array([rng.random((n + self.outputs, n)) for rng in rngs]), [n], axis=1)
        A = A * (self.rho / spectral_radius(A))[:, None, None]
        return [{"A": a, "C": c, "W": 0.25, "V": 0.25} for a, c in zip(A, C, strict=True)]


class Boeing747(Preset):
    """The paper's experiment on state estimation. It gives neither K nor the query noise."""

    def plant(self) -> dict[str, Any]:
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

    def varies_by(self) -> tuple[str, ...]:
        return "trial", "horizon"

    def plants(self, horizon: int, rngs: Iterable[np.random.Generator]) -> list[dict[str, Any]]:
        drawn = (np.array([[(1.0, 4.0, -2.0)[rng.integers(3)]]]) for rng in rngs)
        return [{"A": 0.2, "C": 1 / r, "W": r**2 * self.sigma_w, "V": 1 / horizon} for r in drawn]


class Unstable(Preset):
    """Three states, one of them growing by a tenth a step, under an LQG controller."""

    def plant(self) -> dict[str, Any]:
        A = np.array([[1.1, 0.5, 0.0], [0.0, 0.8, 0.3], [0.0, -0.3, 0.7]])
        B, C = np.array([[0.0], [0.5], [1.0]]), np.array([[1.0, 0.0, 0.0], [0.0, 0.0, 1.0]])
        # The LQR gain for unit weights and the Kalman gain, to two decimals.
        K = np.array([[-0.74, -0.97, -0.51]])
        L = np.array([[0.92, -0.11], [0.19, 0.09], [-0.11, 0.45]])
        controller = {"A": A + B @ K - L @ C, "B": L, "C": K}
        return {"A": A, "B": B, "C": C, "W": 0.1, "V": 0.1, "controller": controller}


class RandomWalk(Preset):
    """A filter with a long memory."""

    def plant(self) -> dict[str, Any]:
        return {"A": 1, "C": 1, "W": 1e-4, "V": 1}


class Tracker(Preset):
    """Position and nearly constant velocity along each axis, of which the position is measured."""

    axes: Annotated[int, whole(1, MAX_SIZE // 2)] = 1
    dt: Annotated[float, positive(most=1e50)] = 1.0
    q: Annotated[float, positive()] = 0.1

    def plant(self) -> dict[str, Any]:
        dt, q = self.dt, self.q
        W = [[q * dt**3 / 3, q * dt**2 / 2], [q * dt**2 / 2, q * dt]]
        axis = {"A": [[1, dt], [0, 1]], "C": [[1, 0]], "W": W}
        return {key: np.kron(np.eye(self.axes), np.array(axis[key])) for key in axis} | {"V": 1}


class TwoMode(Preset):
    """A slow mode and a fast one behind one output (Kozdoba et al.)."""

    def plant(self) -> dict[str, Any]:
        return {"A": np.diag([0.999, 0.5]), "C": [1, 1], "W": 0.25, "V": 0.25}


class Arma(Preset):
    """y_t = Σ ar_i y_{t−i} + e_t + Σ ma_j e_{t−j}. The defaults are from Anava et al."""

    ar: Annotated[list[float], numbers(MAX_SIZE)] = [0.6, -0.5, 0.4, -0.4, 0.3]  # noqa: RUF012
    ma: Annotated[list[float], numbers(MAX_SIZE - 1)] = [0.3, -0.2]  # noqa: RUF012
    variance: Annotated[float, positive()] = 0.09

    def plant(self) -> dict[str, Any]:
        n = max(len(self.ar), len(self.ma) + 1)
        A, shock = np.eye(n, k=1), np.zeros(n)
        A[: len(self.ar), 0], shock[: len(self.ma) + 1] = self.ar, [1, *self.ma]
        return {"A": A, "C": np.eye(1, n), "W": self.variance * np.outer(shock, shock), "V": 0}


PRESETS: dict[str, type[Preset]] = {
    "random": Random,
    "boeing747": Boeing747,
    "lower-bound": LowerBound,
    "unstable": Unstable,
    "random-walk": RandomWalk,
    "tracker": Tracker,
    "two-mode": TwoMode,
    "arma": Arma,
}
