"""Certainty equivalence: fit a model now and then, and run its filter as if it were true."""

from typing import Any

import numpy as np


def oscillator(rng: np.random.Generator) -> dict[str, np.ndarray]:
    """One trial's plant."""
    angle, damping = rng.uniform(0.2, 1.2), rng.uniform(0.8, 0.98)
    A = damping * np.array([[np.cos(angle), np.sin(angle)], [-np.sin(angle), np.cos(angle)]])
    return {"A": A, "C": np.eye(1, 2) + 0.3 * rng.normal(size=(1, 2))}


class IdentifyThenFilter:
    """Least squares gives the taps C (A − L C)ˢ L, and Ho and Kalman's SVD their matrices."""

    def __init__(self, sizes: Any, order: int = 2, first: int = 50) -> None:
        self.lags, p = sizes.lags, sizes.outputs
        self.gram, self.cross = np.eye(sizes.features), np.zeros((sizes.features, p))
        self.A, self.C = np.zeros((order, order)), np.zeros((p, order))
        self.gain, self.x = np.zeros((order, p)), np.zeros(order)
        self.t, self.next_fit = 0, first

    def predict(self, z: np.ndarray) -> np.ndarray:
        self.x = self.A @ self.x + self.gain @ (z[: len(self.C)] - self.C @ self.x)
        return self.C @ self.x

    def update(self, z: np.ndarray, label: np.ndarray) -> None:
        self.gram += np.outer(z, z)
        self.cross += np.outer(z, label)
        self.t += 1
        if self.t == self.next_fit:  # a rare step may be any Python
            self.next_fit += self.t // 2
            self.fit(z)

    def fit(self, z: np.ndarray) -> None:
        (p, order), half = self.C.shape, self.lags // 2
        taps = np.split(np.linalg.solve(self.gram, self.cross).T, self.lags, axis=1)
        hankel = np.block([[taps[i + j] for j in range(half + 1)] for i in range(half)])
        left, values, right = np.linalg.svd(hankel[:, :-p])
        roots = np.sqrt(values[:order])
        error = (left[:, :order] / roots).T @ hankel[:, p:] @ (right[:order].T / roots)  # A − L C
        error *= min(1, 0.95 / np.abs(np.linalg.eigvals(error)).max())  # a stable filter
        self.C, self.gain = left[:p, :order] * roots, roots[:, None] * right[:order, :p]
        self.A, self.x = error + self.gain @ self.C, np.zeros(order)
        for y in z.reshape(self.lags, p)[::-1]:  # the state, in the new model's basis
            self.x = error @ self.x + self.gain @ y
