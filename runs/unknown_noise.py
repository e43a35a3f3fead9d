"""An adaptive filter that knows A and C, and neither W nor V."""

from typing import Any

import numpy as np


class LearnsGain:
    """Gauss–Newton steps on the squared innovation: the recursive prediction-error method."""

    def __init__(self, sizes: Any, plant: Any, ridge: float = 30.0) -> None:
        self.A, self.C = plant.A, plant.C  # all that it takes from the plant
        self.gain = np.zeros(self.C.T.shape)
        self.x = np.zeros(len(self.A))  # the predicted state
        self.slopes = np.zeros((len(self.A), self.gain.size))  # of x, by each entry of the gain
        self.curvature, self.t = ridge * np.eye(self.gain.size), 0

    def predict(self, z: np.ndarray) -> np.ndarray:
        innovation = z[: len(self.C)] - self.C @ self.x  # with `current`, z starts with y_t
        self.learn(innovation, self.C @ self.slopes)
        filtered = self.x + self.gain @ innovation
        direct = np.kron(np.eye(len(self.A)), innovation)
        self.slopes = self.A @ (self.slopes - self.gain @ self.C @ self.slopes + direct)
        self.x = self.A @ filtered
        return filtered

    def learn(self, innovation: np.ndarray, slopes: np.ndarray) -> None:
        self.t += 1
        fading = 1 - 1 / (self.t + 20)  # so that the first, poor gains are forgotten
        self.curvature = fading * self.curvature + slopes.T @ slopes
        step = np.linalg.solve(self.curvature, slopes.T @ innovation)
        gain = self.gain + step.reshape(self.gain.shape)
        error = self.A - self.A @ gain @ self.C
        for _ in range(5):
            error = error @ error
        if np.linalg.norm(error) < 1:  # its 32nd power is small, so the filter stays stable
            self.gain = gain

    def update(self, z: np.ndarray, label: np.ndarray) -> None:
        """It uses no measurement of the state."""
