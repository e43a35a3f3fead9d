"""Careful scalar Numba: prange over trials, sizes compiled in, a sliding window, ziggurat normals,
fastmath, and one rollout for all learners.
"""

import math

import numba
import numpy as np


def numba_peer(shape):
    (p, n), count = shape.plant.C.shape, len(shape.steps)
    m, std, radius, horizon = p * shape.lags, shape.deviation, shape.radius, shape.horizon
    states, least_squares, ridge = shape.task == "state", shape.method == "rls", shape.ridge
    d, period, closed = n if states else p, shape.period, bool(shape.feedback.any())

    @numba.njit(parallel=True, fastmath=True)
    def kernel(a, c, bk, gains, steps, streams, out):
        for trial in numba.prange(out.shape[2]):
            rng = streams[np.int64(trial)]
            x, kf, x_next, kf_next = np.zeros(n), np.zeros(n), np.zeros(n), np.zeros(n)
            past, taps = np.zeros(m + 128 * p), np.zeros((count, d, m))
            y, known, label, scores = np.zeros(p), np.zeros(p), np.zeros(d), np.zeros((2, count))
            inverse, gain = np.eye(m if least_squares else 1) / ridge, np.zeros(m)
            j, due = 0, rng.integers(0, period)
            for t in range(horizon):
                at, asked, total = np.uint64(p * (t % 128)), not states or t == due, 1.0
                if at == 0:
                    for k in range(m):
                        past[k] = past[128 * p + k]
                for i in range(p):
                    u, v = std * rng.standard_normal(), 0.0
                    for k in range(n):
                        u += c[i, k] * x[k]
                        v += c[i, k] * kf[k]
                    past[at + np.uint64(m + i)], y[i], known[i] = u, u, v
                if states and asked:
                    for i in range(n):
                        label[i] = x[i] + std * rng.standard_normal()
                    due = (j + 1) * period + rng.integers(0, period)
                if least_squares:
                    for i in range(m):
                        u = 0.0
                        for k in range(m):
                            u += inverse[i, k] * past[at + np.uint64(k)]
                        gain[i] = u
                        total += u * past[at + np.uint64(i)]
                    total = 1 / total
                    for i in range(m):
                        u = gain[i] * total
                        for k in range(m):
                            inverse[i, k] -= u * gain[k]
                for own in range(count):
                    eta, norm2 = 2 * steps[own] / j if asked and j else 0.0, 0.0
                    for i in range(d):
                        truth, best, guess = (
                            x[i] if states else y[i],
                            kf[i] if states else known[i],
                            0.0,
                        )
                        for k in range(m):
                            guess += taps[own, i, k] * past[at + np.uint64(k)]
                        scores[0, own] += (truth - guess) ** 2 - (truth - best) ** 2
                        scores[1, own] += (guess - best) ** 2
                        miss = (label[i] if states else truth) - guess
                        if least_squares:
                            for k in range(m):
                                taps[own, i, k] += miss * total * gain[k]
                        elif asked:
                            for k in range(m):
                                taps[own, i, k] += eta * miss * past[at + np.uint64(k)]
                                norm2 += taps[own, i, k] ** 2
                    if norm2 > radius**2:
                        for i in range(d):
                            for k in range(m):
                                taps[own, i, k] *= radius / math.sqrt(norm2)
                j += asked
                for i in range(n):
                    push = 0.0
                    for k in range(p if closed else 0):
                        push += bk[i, k] * y[k]
                    u, v = push + std * rng.standard_normal(), push
                    for k in range(n):
                        u += a[i, k] * x[k]
                        v += a[i, k] * kf[k]
                    for k in range(p):
                        v += gains[min(t, 63), i, k] * (y[k] - known[k])
                    x_next[i], kf_next[i] = u, v
                for i in range(n):
                    x[i], kf[i] = x_next[i], kf_next[i]
            out[:, :, trial] = scores
        return out

    streams = numba.typed.List(np.random.Generator(np.random.SFC64(k)) for k in range(shape.trials))
    arrays = shape.plant.A, shape.plant.C, shape.feedback, shape.gains, np.array(shape.steps)
    return lambda: kernel(*arrays, streams, np.zeros((2, count, shape.trials)))
