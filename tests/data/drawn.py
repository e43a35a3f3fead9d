"""A user's functions and class, as the stored experiments name them. They must not change."""

import numpy as np


def plant(rng):
    A = [[0.8, rng.uniform(0.1, 0.5)], [-0.4, 0.8]]
    return {"A": A, "C": [[1, 0.5]], "B": [[1], [0.3]], "D": 2, "x0": rng.normal(size=2)}


def signal(rng, T):
    while True:
        u = rng.random((50, 1))
        yield {"y": u + np.sort(rng.random((50, 1)), axis=0), "u": u}


class Told:
    def __init__(self, sizes, plant):
        self.plant, self.x, self.labels = plant, plant.x0, 0

    def predict(self, z):
        self.x = self.plant.A @ self.x + 0.2 * (z[0] - self.plant.C @ self.x)
        return self.x

    def update(self, z, label):
        self.labels += 1
