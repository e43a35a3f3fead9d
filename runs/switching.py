"""A signal that no one linear plant makes."""

import numpy as np

SLOW = np.array([[0.9, 0.3], [-0.3, 0.9]])
FAST = np.array([[0.3, 0.9], [-0.9, 0.3]])


def switching(rng: np.random.Generator, T: int) -> dict[str, np.ndarray]:
    """One trial: an oscillator, seen through noise, that turns faster after T/2 steps."""
    w, x = rng.normal(size=(T, 2)), np.zeros((T + 1, 2))
    for t in range(T):
        x[t + 1] = (SLOW if t < T // 2 else FAST) @ x[t] + w[t]
    return {"x": x[:T], "y": x[:T, :1] + 0.5 * rng.normal(size=(T, 1))}
