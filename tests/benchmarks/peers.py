"""What a researcher would write instead of fastkf.

Each peer takes a shape and returns a function that runs it, or None if it does not cover that
shape. The function returns (regret or excess, learner, trial).
"""

import ctypes
import functools
import os
import shutil
import subprocess
import tempfile
from dataclasses import replace
from pathlib import Path

import numpy as np

from benchmarks import timing


def _plain(shape):
    return shape.task == "output" and shape.method == "ogd" and len(shape.steps) == 1


def numpy_peer(shape):
    """A Python loop over time, vectorised over trials."""
    A, C, gains, std = shape.plant.A, shape.plant.C, shape.gains, shape.deviation
    (p, n), trials, states, radius = C.shape, shape.trials, shape.task == "state", shape.radius
    feedback, period, m = shape.feedback, shape.period, len(C) * shape.lags

    def run():
        rng = np.random.Generator(np.random.SFC64(0))
        x, kf, past = np.zeros((n, trials)), np.zeros((n, trials)), np.zeros((m + 16 * p, trials))
        scores = np.zeros((2, len(shape.steps), trials))
        tables = np.zeros((len(shape.steps), n if states else p, m, trials))
        learners, outer = list(zip(tables, *scores, shape.steps, strict=True)), tables[0].copy()
        for t in range(shape.horizon):
            noise, at, j = std * rng.standard_normal((n + p, trials)), t % 16 * p, t // period
            if at == 0:
                past[:m] = past[-m:]
            y, known, z = C @ x + noise[n:], C @ kf, past[at : at + m]
            innovation, past[at + m : at + m + p] = y - known, y
            truth, best = (x, x - kf) if states else (y, innovation)
            if states:
                if t % period == 0:
                    due = t + rng.integers(period, size=trials)
                asked = np.flatnonzero(due == t)
                error = std * rng.standard_normal((n, len(asked)))
            for taps, regret, excess, step in learners:
                miss, eta = truth - np.einsum("ilk,lk->ik", taps, z), 2 * step / j if j else 0.0
                gap = miss - best
                regret += np.einsum("ik,ik->k", gap, miss + best)
                excess += np.einsum("ik,ik->k", gap, gap)
                if states:
                    moved = taps[..., asked] + eta * (miss[:, asked] + error)[:, None] * z[:, asked]
                else:
                    moved = np.add(taps, np.multiply(eta * miss[:, None], z, outer), taps)
                size = np.einsum("ilk,ilk->k", moved, moved)
                if size.max(initial=0) > radius**2:
                    moved *= radius / np.maximum(np.sqrt(size), radius)
                if states:
                    taps[..., asked] = moved
            x, kf = A @ x + noise[:n], A @ kf + gains[min(t, 63)] @ innovation
            if states:
                x, kf = x + feedback @ y, kf + feedback @ y
        return scores

    return run if shape.method == "ogd" else None


def jax_peer(shape):
    """lax.scan over time, batched over trials, one XLA device for each core."""
    import jax
    import jax.numpy as jnp

    if not _plain(shape):
        return None
    if not jax.config.jax_enable_x64:
        jax.config.update("jax_enable_x64", True)
        jax.config.update("jax_num_cpu_devices", threads())
    A, C, gains, radius = shape.plant.A, shape.plant.C, jnp.asarray(shape.gains), shape.radius
    (p, n), devices, (c,) = C.shape, min(threads(), shape.trials), shape.steps
    width = -(-shape.trials // devices)

    def shard(key):
        def step(carry, t):
            x, kf, z, taps, regret, excess = carry
            noise = shape.deviation * jax.random.normal(jax.random.fold_in(key, t), (n + p, width))
            y = C @ x + noise[n:]
            miss, innovation = y - (taps * z).sum(1), y - C @ kf
            taps = taps + jnp.where(t > 0, 2 * c / jnp.maximum(t, 1), 0.0) * miss[:, None] * z
            taps = taps * radius / jnp.maximum(jnp.sqrt((taps**2).sum((0, 1))), radius)
            return (
                A @ x + noise[:n],
                A @ kf + gains[jnp.minimum(t, 63)] @ innovation,
                jnp.concatenate([y, z[:-p]]),
                taps,
                regret + (miss**2 - innovation**2).sum(0),
                excess + ((miss - innovation) ** 2).sum(0),
            ), None

        sizes = [(n,), (n,), (p * shape.lags,), (p, p * shape.lags), (), ()]
        start = tuple(jnp.zeros((*size, width)) for size in sizes)
        return jax.lax.scan(step, start, jnp.arange(shape.horizon))[0][4:]

    mapped, keys = jax.pmap(shard), jax.random.split(jax.random.key(0), devices)
    return lambda: np.asarray(mapped(keys)).reshape(2, 1, -1)[..., : shape.trials]


def library_peer(shape):
    """padasip's filters beside filterpy's, one trial after another."""
    import filterpy.kalman
    import padasip

    A, C = shape.plant.A, shape.plant.C
    (p, n), m = C.shape, len(C) * shape.lags

    def learner():
        if shape.method == "rls":
            return padasip.filters.FilterRLS(m, mu=1, eps=shape.ridge, w="zeros")
        return padasip.filters.FilterLMS(m, mu=1, w="zeros")

    def trial(rng):
        kalman, rows = filterpy.kalman.KalmanFilter(n, p), [learner() for _ in range(p)]
        kalman.F, kalman.H, kalman.Q, kalman.R = A, C, shape.plant.W, shape.plant.V
        kalman.x, kalman.P = np.zeros(n), np.zeros((n, n))
        x, z, scores = np.zeros(n), np.zeros(m), np.zeros(2)
        for t, noise in enumerate(shape.deviation * rng.standard_normal((shape.horizon, n + p))):
            y, known, guess = (
                C @ x + noise[n:],
                C @ kalman.x,
                np.array([f.predict(z) for f in rows]),
            )
            scores += ((y - guess) ** 2 - (y - known) ** 2).sum(), ((guess - known) ** 2).sum()
            for row, label in zip(rows, y, strict=True):
                if shape.method == "ogd":
                    row.mu = 2 * shape.steps[0] / t if t else 0.0
                row.adapt(label, z)
            if (
                shape.method == "ogd"
                and (norm := np.linalg.norm([f.w for f in rows])) > shape.radius
            ):
                for row in rows:
                    row.w *= shape.radius / norm
            kalman.update(y)
            kalman.predict()
            x, z = A @ x + noise[:n], np.concatenate([y, z[:-p]])
        return scores

    def run():
        return np.transpose(
            [[trial(np.random.default_rng(k)) for k in range(shape.trials)]], (2, 0, 1)
        )

    return run if shape.task == "output" and len(shape.steps) == 1 else None


def c_peer(shape):
    """peer.c, compiled for this processor and this shape, with 8 lanes or 4: whichever is faster.

    Without AVX-512, gcc splits vectors of 8 very badly.
    """
    if not (_plain(shape) and shutil.which("gcc")):
        return None
    p, n = shape.plant.C.shape
    built = [(compile_c("peer.c", LANES=k, N=n, P=p, M=p * shape.lags), k) for k in (8, 4)]
    brief = replace(shape, horizon=shape.horizon // 50)
    times = timing.interleaved([_c_job(brief, *choice) for choice in built], rounds=3)
    return _c_job(shape, *built[times.min(axis=1).argmin()])


def _c_job(shape, library, lanes):
    padded = -(-shape.trials // lanes) * lanes
    seeds, out = np.random.SFC64(0).random_raw(4 * padded), np.zeros((2, 1, padded))

    def run():
        library.run(
            *(array.ctypes for array in (shape.plant.A, shape.plant.C, shape.gains, seeds)),
            *map(ctypes.c_long, (padded, shape.horizon)),
            *map(ctypes.c_double, (shape.deviation, shape.steps[0], shape.radius)),
            *(row.ctypes for row in out),
        )
        return out[..., : shape.trials]

    return run


@functools.cache
def _peak():
    peak = compile_c("peak.c").peak
    peak.restype = ctypes.c_long
    peak.argtypes = [ctypes.c_int, ctypes.c_long, ctypes.c_double, ctypes.c_double]
    return peak


def multiply_adds(turns, threads):
    """Does nothing else, and returns how many it did."""
    return _peak()(threads, turns, 0.5, 1)


def compile_c(name, **macros):
    flags = [
        "-O3",
        "-march=native",
        "-mprefer-vector-width=512",
        "-ffast-math",
        "-fopenmp",
        "-fPIC",
    ]
    flags += ["-Wno-psabi", *(f"-D{key}={value}" for key, value in macros.items())]
    with tempfile.TemporaryDirectory() as folder:
        # Linked without -ffast-math, which would switch off denormals for the whole process.
        source, unit, library = Path(__file__).with_name(name), f"{folder}/a.o", f"{folder}/a.so"
        subprocess.run(["gcc", *flags, "-c", source, "-o", unit], check=True)
        subprocess.run(["gcc", "-shared", "-fopenmp", unit, "-lm", "-o", library], check=True)
        return ctypes.CDLL(library)


def threads():
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
