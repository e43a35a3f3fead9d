"""The published learners as their papers give them: NumPy loops over trials and steps.

Each keeps its inverse Gram matrix by the Sherman–Morrison formula. The Kalman gains, and the exact
filters of `slip`, are worked out before the timing.
"""

import math

import numpy as np

import naive


def _absorb(inverse, z):
    """Returns the new inverse times z."""
    pulled = inverse @ z
    gain = pulled / (1 + z @ pulled)
    inverse -= np.outer(gain, pulled)
    return gain


def _window(padded, t, lags):
    """`padded` is y, newest first, and then zeros."""
    return padded[len(padded) // 2 - t :][:lags].ravel()


def vaw(y, padded, lags):
    inverse, taps = np.eye(lags * y.shape[1]), np.zeros((y.shape[1], lags * y.shape[1]))
    for t, label in enumerate(y):
        z = _window(padded, t, lags)
        yield taps @ z / (1 + z @ inverse @ z)
        taps += np.outer(label - taps @ z, _absorb(inverse, z))


def ons(y, padded, lags, step, ridge):
    taps = np.zeros((y.shape[1], lags * y.shape[1]))
    inverses = [np.eye(taps.shape[1]) / ridge for _ in taps]
    for t, label in enumerate(y):
        z = _window(padded, t, lags)
        yield (prediction := taps @ z)
        for row, error, inverse in zip(taps, label - prediction, inverses, strict=True):
            row -= step * _absorb(inverse, -2 * error * z)


def epochs(y, padded, warmup=60, beta=2.5):
    begins = {0: warmup} | {warmup << i: warmup << i for i in range(1, 40)}
    for t, label in enumerate(y):
        if t in begins:
            lags = math.ceil(beta * math.log(begins[t]))
            past = naive.lagged(y, lags)[:t]
            inverse = np.linalg.inv(np.eye(past.shape[1]) + past.T @ past)
            taps = y[:t].T @ past @ inverse
        z = _window(padded, t, lags)
        yield (prediction := taps @ z)
        taps += np.outer(label - prediction, _absorb(inverse, z))


def slip(y, padded, filters=20):
    bank = naive.spectral_filters(len(y), filters)
    inverse, taps = np.eye(filters * y.shape[1]), np.zeros((y.shape[1], filters * y.shape[1]))
    for t, label in enumerate(y):
        z = (bank[:, :t] @ padded[len(y) - t : len(y)]).ravel()
        yield (prediction := taps @ z)
        taps += np.outer(label - prediction, _absorb(inverse, z))


def predictions(method, y, **keys):
    return np.array(list(globals()[method](y, np.vstack([y[::-1], 0 * y]), **keys)))


def loop(method, shape, **keys):
    """A function that does fastkf's work: the plant, the comparator, the learner and its excess."""
    A, C, gains = shape.plant.A, shape.plant.C, shape.gains
    p, n = C.shape

    def trial(rng):
        x, estimate, (y, known) = np.zeros(n), np.zeros(n), np.empty((2, shape.horizon, p))
        for t, noise in enumerate(shape.deviation * rng.standard_normal((shape.horizon, n + p))):
            y[t], known[t] = C @ x + noise[n:], C @ estimate
            x, estimate = A @ x + noise[:n], A @ estimate + gains[min(t, 63)] @ (y[t] - known[t])
        return ((predictions(method, y, **keys) - known) ** 2).sum()

    return lambda: [trial(np.random.default_rng(k)) for k in range(shape.trials)]
