"""Learners as users write them. The lists at the end say how much of each must be compiled."""

import copy
import math
from collections import deque
from dataclasses import dataclass

import numpy as np
import scipy.linalg
from numpy import zeros

SHRINK = 0.999


class Linear:
    """Normalised gradient descent."""

    def __init__(self, sizes, step=0.3):
        self.sizes, self.step, self.t = sizes, step, 0
        self.w = np.zeros((sizes.rows, sizes.features))

    def predict(self, z):
        return self.w @ z

    def update(self, z, label):
        self.t += 1
        self.w += self.step * np.outer(label - self.w @ z, z) / (1 + z @ z)


class Projected:
    """The paper's algorithm, with η = step/j."""

    def __init__(self, sizes, step=0.01, radius=8.5):
        self.step, self.radius, self.j = step, radius, 0
        self.taps = np.zeros((sizes.rows, sizes.features))

    def predict(self, z):
        return self.taps @ z

    def update(self, z, label):
        if self.j > 0:
            self.taps += np.outer(2 * self.step / self.j * (label - self.predict(z)), z)
        self.j += 1
        size = np.linalg.norm(self.taps)
        if size > self.radius:
            self.taps *= self.radius / size


class Textbook:
    """Recursive least squares."""

    def __init__(self, sizes, ridge=1.0):
        self.P = np.eye(sizes.features) / ridge
        self.taps = np.zeros((sizes.rows, sizes.features))

    def predict(self, z):
        return self.taps @ z

    def update(self, z, label):
        Pz = self.P @ z
        gain = Pz / (1 + z @ Pz)
        self.taps += np.outer(label - self.taps @ z, gain)
        self.P -= np.outer(gain, Pz)


class Weighted(Linear):
    """A proximal step that shrinks as 1/j, for labels with weights."""

    def update(self, z, label, weight=1):
        self.t += weight
        self.w += weight * np.outer(label - self.w @ z, z) / (self.step * self.t + weight * z @ z)


class WeightedTextbook(Textbook):
    def update(self, z, label, weight=1):
        super().update(math.sqrt(weight) * z, math.sqrt(weight) * label)


class Told(Linear):
    """It starts from what its plant would make of the newest output."""

    def __init__(self, sizes, plant):
        super().__init__(sizes)
        self.plant, self.step = plant, 0.3 / (1 + np.trace(plant.V))
        self.w[:, 0] = np.tanh(plant.C[0, 0])

    def predict(self, z):
        return self.w @ z + np.tanh(self.plant.W[0, 0] + self.plant.x0[0])


class Refit(Linear):
    def __init__(self, sizes, every=50):
        super().__init__(sizes)
        self.G, self.b, self.every = np.zeros((sizes.features,) * 2), 0 * self.w.T, every

    def update(self, z, label):
        self.G = self.G + np.outer(z, z)
        self.b += z[:, None] * label
        self.t += 1
        if self.t % self.every == 0:
            self.w = np.linalg.solve(self.G + np.eye(len(z)), self.b).T
        elif self.t % 70 == 0:
            root = np.linalg.inv(np.linalg.cholesky(self.G + np.identity(z.size)))
            self.w = np.einsum("ki,kj,jr->ri", root, root, self.b)


class Late(Linear):
    halved = False

    def update(self, z, label):
        super().update(z, label)
        if self.t >= 200 and not self.halved:
            self.step, self.halved = self.step / 2, True
            self.w[:, 1:] = 0


class Views(Linear):
    def __init__(self, sizes):
        super().__init__(sizes)
        self.newest, self.flat = self.w[:, :1], self.w.reshape(-1)

    def update(self, z, label):
        super().update(z, label)
        self.newest *= SHRINK
        self.flat[1:] += 1e-3 * self.flat[:-1]
        self.w.T[::-1][0] = 0
        self.w[self.w < -0.2] = -0.2
        np.clip(self.flat, None, 0.3, out=self.flat)
        z[:] = label[:] = 0


class Recursive(Linear):
    def __init__(self, sizes):
        super().__init__(sizes)
        self.smooth, self.rows = zeros(sizes.features), deque([zeros(sizes.features)] * 3, 3)

    def predict(self, z):
        self.rows.appendleft(z)
        self.smooth = 0.5 * self.smooth + 0.5 * np.mean(np.array(self.rows), axis=0)
        self.last = self.w @ np.tanh(self.smooth)
        return self.last

    def update(self, z, label):
        self.w += 0.05 * np.outer(np.clip(label - self.last, -1, 1), np.sign(self.smooth))


@dataclass
class Moment:
    rate: float
    value: np.ndarray

    def add(self, term):
        self.value = self.rate * self.value + (1 - self.rate) * term
        return self.value


class Adam(Linear):
    def __init__(self, sizes):
        super().__init__(sizes)
        self.moments = {"m": Moment(0.9, 0 * self.w), "v": Moment(0.99, 0 * self.w)}
        self.rate = lambda t: 0.1 / math.sqrt(t)

    def update(self, z, label):
        self.t += 1
        gradient = np.outer(self.predict(z) - np.asarray(label, dtype=float), z)
        m = self.moments["m"].add(gradient) / (1 - 0.9**self.t)
        v = self.moments["v"].add(gradient**2) / (1 - 0.99**self.t)
        self.w = self.w - min(self.rate(self.t), 1 / max(float(z @ z), 1)) * m / (v**0.5 + 1e-3)


class Experts:
    """The best of three steps over a ring of recent losses."""

    def __init__(self, sizes):
        self.experts = [Linear(sizes, step) for step in (0.03, 0.3, 1)]
        self.losses, self.wins, self.t = np.tile([1.0, 2, 3], (8, 1)), np.zeros(3, int), 0

    def predict(self, z):
        predictions = np.stack([expert.predict(z) for expert in self.experts], axis=1)
        best = np.argmin(self.losses.sum(axis=0) - 0.01 * np.log1p(self.wins))
        return [row[best] for row in predictions]

    def update(self, z, label):
        losses = np.zeros(3)
        for k, expert in enumerate(self.experts):
            losses[k] = ((label - expert.predict(z)) ** 2).sum()
            expert.update(z, label)
        self.losses[self.t % 8] = losses + [0, 1e-3, 2e-3] * np.ones(3)
        self.wins += losses < 0.5
        self.t += 1


class Swap(Linear):
    def __init__(self, sizes):
        super().__init__(sizes)
        self.before = self.w

    def update(self, z, label):
        push = np.outer(label - self.w @ z, z) / (5 + z @ z)
        self.w, self.before = self.w + push + 0.3 * (self.w - self.before), self.w


class Growing(Linear):
    def __init__(self, sizes):
        super().__init__(sizes)
        self.past, self.view = deque(maxlen=5), self.w[0]

    def update(self, z, label):
        self.past.append((z, label))
        for pair in self.past:
            super().update(*pair)
        self.view *= SHRINK


class Lazy(Linear):
    def update(self, z, label):
        if not hasattr(self, "first"):
            self.first = label
        super().update(z, label - 0.1 * self.first)


class SometimesShared(Linear):
    def __init__(self, sizes):
        super().__init__(sizes)
        self.kept = self.w.copy()

    def predict(self, z):
        return (self.w + self.kept) @ z / 2

    def update(self, z, label):
        super().update(z, label)
        if self.t % 150 == 0:
            self.kept = self.w if self.t < 200 else copy.deepcopy(self.w)


class Catching(Linear):
    def update(self, z, label):
        try:
            self.step = 0.3 + 1 / (self.t - 150) ** 2
        except ZeroDivisionError:
            self.step = 0
        super().update(z, label)


class Seeded(Linear):
    def __init__(self, sizes):
        super().__init__(sizes)
        self.rng = np.random.default_rng(0)

    def update(self, z, label):
        super().update(z, label + 0.1 * self.rng.laplace() * (self.t > 140))


class Congruent(Linear):
    word = 1

    def update(self, z, label):
        super().update(z, label)
        if self.t > 140:
            self.word = (self.word * 1103515245 + 12345) % 2**31
            self.step = self.word / 2**31


class Single(Linear):
    def update(self, z, label):
        super().update(z.astype(np.float32) if self.t > 140 else z, label)


# Python would see the stand-in, and not the value that it stands for.


class Paced(Linear):
    """Its step comes of `rate`."""

    late = 150

    def __init__(self, sizes):
        super().__init__(sizes)
        self.start()

    def start(self):
        pass

    def update(self, z, label):
        self.t += 1
        self.w += self.rate(z) * np.outer(label - self.w @ z, z) / (1 + z @ z)


class IsTrue(Paced):
    def rate(self, z):
        self.settled = self.t > self.late
        return 0.01 if self.settled is True else 0.1


class TypeOf(Paced):
    def rate(self, z):
        return 0.01 if self.t > self.late and type(self.t) is int else 0.1


class HasAttr(Paced):
    def rate(self, z):
        return 0.01 if self.t > self.late and hasattr(self.t, "shape") else 0.1


class Hypot(Paced):
    def rate(self, z):
        return 0.1 / (1 + math.hypot(*z)) if self.t > self.late else 0.1


class TwoNames(Paced):
    def start(self):
        self.recent = self.same = deque([0.0] * 3, 3)

    def rate(self, z):
        if self.t == self.late:
            self.same = deque(self.recent, 3)
        self.recent.append(z[0] ** 2)
        return 0.1 / (1 + sum(self.same))


class Truths(Paced):
    def start(self):
        self.size = 0.0

    def rate(self, z):
        self.size = z[0] if self.t > self.late else float(z[0])
        return 0.1 / (1 + ((self.size > 0) + (self.size > -1)))


class Outgrows(Paced):
    def start(self):
        self.number = 1

    def rate(self, z):
        self.number += self.number * (self.late < self.t < self.late + 60)
        return 0.1 / (1 + (self.number + self.t) % 3)


class FollowsValue(Paced):
    def rate(self, z):
        rates = np.array([max(0, z[0]) if self.t > self.late else 0.0, 0])
        rates[1] = 0.1
        return rates[1] + 0.01


# State outside self, which trials would share.


class ClassList(Paced):
    seen = [0]  # noqa: RUF012

    def rate(self, z):
        self.seen[0] += self.t > self.late
        return 0.1 / (1 + self.seen[0] / 100)


class DefaultArgument(Paced):
    def rate(self, z, seen=[]):  # noqa: B006
        if self.t > self.late:
            seen.append(1)
        return 0.1 / (1 + len(seen) / 100)


class GlobalSeed(Paced):
    def start(self):
        np.random.seed(0)

    def rate(self, z):
        return 0.2 * np.random.rand()


class LateDraws(GlobalSeed):
    def rate(self, z):
        return super().rate(z) if self.t == self.late else 0.1


# A line that runs once in hundreds of steps.


class Refitting(Linear):
    def __init__(self, sizes, every=500):
        super().__init__(sizes)
        self.gram, self.cross, self.every = np.eye(sizes.features), np.zeros(self.w.T.shape), every

    def is_due(self):
        return self.t % self.every == 0

    def update(self, z, label):
        self.t += 1
        self.gram += np.outer(z, z)
        self.cross += np.outer(z, label)
        if self.is_due():
            self.w = self.fit().T


class Eigen(Refitting):
    def fit(self):
        values, vectors = np.linalg.eigh(self.gram)
        return vectors / np.maximum(values, 5) @ vectors.T @ self.cross


class LowRank(Refitting):
    def fit(self):
        left, values, right = np.linalg.svd(np.linalg.pinv(self.gram) @ self.cross, False)
        return left[:, :1] * values[:1] @ right[:1]


class Scipy(Refitting):
    def fit(self):
        return scipy.linalg.cho_solve(scipy.linalg.cho_factor(self.gram), self.cross)


class Doubles(Refitting):
    def is_due(self):
        return self.t & (self.t - 1) == 0

    def fit(self):
        return np.linalg.solve(self.gram, self.cross)


class Guarded(Refitting):
    def fit(self):
        assert np.isfinite(self.gram).all()
        try:
            return np.linalg.solve(self.gram, self.cross)
        except np.linalg.LinAlgError:
            return self.w.T


class Rooted(Refitting):
    """Its refit needs Python."""

    def fit(self):
        root = scipy.linalg.sqrtm(self.gram)
        return np.linalg.solve(root @ root, self.cross)


class Moody(Eigen):
    """Each trial refits when its own data say so, to its own number of lags, and keeps a log."""

    def __init__(self, sizes):
        super().__init__(sizes)
        self.count, self.fits, self.rng = 2, [], np.random.default_rng(0)
        self.shrink = lambda: 1 - 0.01 * self.rng.random() / len(self.fits)

    def predict(self, z):
        return self.w[:, : self.count] @ z[: self.count]

    def is_due(self):
        return self.t % 10 == 0 and self.cross[0, 0] % 1 < 0.15

    def fit(self):
        self.count = 2 + 2 * int(self.cross[-1, -1] % 2)
        self.fits.append(self.w)
        return super().fit() * self.shrink() + 0.01 * self.fits[len(self.fits) // 2].T


# Attributes that settle, and functions that are used at every step.


class StartsAsNone(Paced):
    def start(self):
        self.last = None

    def rate(self, z):
        change = 0 if self.last is None else np.abs(z - self.last).mean()
        self.last = z.copy()
        return 0.1 / (1 + change)


class FillsUp(Paced):
    def start(self):
        self.recent = deque(maxlen=20)

    def rate(self, z):
        self.recent.append(z[0] ** 2)
        return 0.1 / (1 + sum(self.recent) / len(self.recent))


class Median(Paced):
    def rate(self, z):
        return 0.1 / (1 + np.median(np.abs(np.nan_to_num(np.r_[z, 1.0]))))


class KnowsHorizon(Paced):
    def rate(self, z):
        return 1 / math.log(self.sizes.horizon)


class Slots:
    __slots__ = ("w",)

    def __init__(self, sizes):
        self.w = np.zeros((sizes.rows, sizes.features))

    def predict(self, z):
        return self.w @ z

    def update(self, z, label):
        self.w += 0.1 * np.outer(label - self.w @ z, z) / (1 + z @ z)


class Window(Refitting):
    """Least squares on a ring of the last 40 rows."""

    def __init__(self, sizes):
        super().__init__(sizes)
        self.rows = np.zeros((40, sizes.features + sizes.rows))

    def update(self, z, label):
        old = self.rows[self.t % 40]
        self.gram += np.outer(z, z) - np.outer(old[: len(z)], old[: len(z)])
        self.cross += np.outer(z, label) - np.outer(old[: len(z)], old[len(z) :])
        self.rows[self.t % 40] = np.r_[z, label]
        self.t += 1
        self.w[...] = np.linalg.solve(self.gram, self.cross).T


# Growing lists and generators.


class Logs(Paced):
    def start(self):
        self.sizes_seen = []

    def rate(self, z):
        self.sizes_seen.append(float(z @ z))
        return 0.1


class Dithers(Paced):
    def start(self):
        self.rng = np.random.default_rng(0)

    def rate(self, z):
        return 0.2 * self.rng.random()


class Skewed(Dithers):
    def rate(self, z):
        return 0.1 * self.rng.gamma(2)


class Rereads(Logs):
    def rate(self, z):
        return super().rate(z) / (1 + self.sizes_seen[len(self.sizes_seen) // 2])


class Replays(Linear):
    """It learns from a batch, in reverse and with dither. Now and then it looks over its log."""

    def __init__(self, sizes):
        super().__init__(sizes)
        self.batch, self.log, self.rng = [], [], np.random.RandomState(0)

    def update(self, z, label):
        self.batch.append((z.copy(), label + self.rng.normal(0, 0.01 + abs(z[0]), len(label))))
        self.log.append({"size": max(0.1, z @ z), "taps": self.w.copy()})
        if len(self.batch) == 50:
            for pair in reversed(self.batch):
                super().update(*pair)
            self.batch = self.batch[-2:]
        if len(self.log) % 300 == 0:
            self.w = np.mean([entry["taps"] for entry in self.log[-100:]], axis=0)
            self.step = 1 / (2 + np.mean([entry["size"] for entry in self.log]))


REFITTING = [Eigen, LowRank, Scipy, Doubles, Guarded, Rooted]
SETTLING = [StartsAsNone, FillsUp, Median, KnowsHorizon, Slots]
QUEUEING = [Logs, Dithers, Replays]

COMPILED = [Projected, Textbook, Refit, Late, Views, Recursive, Adam, Experts, Swap, Window]
COMPILED += [Hypot, Truths, FollowsValue, TwoNames, Lazy, SometimesShared, Catching, Doubles]
COMPILED += [Dithers, Eigen, LowRank]
LEAVING = [Rooted, Moody, Growing, FillsUp, StartsAsNone, Logs, Replays]
PLAIN = [Seeded, Congruent, Single, IsTrue, TypeOf, HasAttr, Outgrows, Rereads]


class Restless:
    """It draws with its trial's own seed, and goes on changing in `predict` until it is frozen."""

    def __init__(self, sizes):
        self.rng, self.frozen = np.random.default_rng(sizes.seed), False
        self.w, self.t = np.zeros((sizes.rows, sizes.features)), 0

    def predict(self, z):
        if not self.frozen:
            self.w = 0.99 * self.w + 0.01 * self.rng.normal(size=self.w.shape)
        return self.w @ z

    def update(self, z, label):
        self.t += 1
        self.w += 0.1 * np.outer(label - self.w @ z, z) / (1 + z @ z)

    def freeze(self):
        self.frozen = True
