"""A user's classes, as the stored results of release 1.1.0 know them. Any edit would be refused."""

from collections import deque

import numpy as np

RATE = 0.3


class Compiled:
    def __init__(self, sizes, momentum=0.5):
        self.momentum, self.count = momentum, 0
        self.taps = np.zeros((sizes.rows, sizes.features))
        self.velocity = np.zeros_like(self.taps)

    def predict(self, z):
        return self.taps @ z

    def update(self, z, label):
        self.count += 1
        push = np.outer(label - self.taps @ z, z) / (self.count + z @ z)
        self.velocity = self.momentum * self.velocity + RATE * push
        self.taps += self.velocity


class Plain(Compiled):
    def __init__(self, sizes):
        super().__init__(sizes)
        self.recent = deque(maxlen=3)

    def update(self, z, label):
        self.recent.append((z, label))
        for pair in self.recent:
            super().update(*pair)


class Hold:
    """Predicts the last label."""

    def __init__(self, sizes):
        self.label = np.zeros(sizes.rows)

    def predict(self, z):
        return self.label

    def update(self, z, label):
        self.label = label.copy()
