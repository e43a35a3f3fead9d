"""The Kalman predictor of a known plant, on measured outputs."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from fastkf.common.errors import InputError
from fastkf.lanes.memory import Batch
from fastkf.lanes.program import Program
from fastkf.learners.kalman import kalman_stage
from fastkf.model import matrices, riccati
from fastkf.model.system import LinearSystem, Loop, close_loop
from fastkf.online.arrays import as_rows

_CHUNK_NUMBERS = 2**16


def kalman_filter(system: LinearSystem, y: Any, x0: Any = None, P0: Any = None) -> np.ndarray:
    """Predicted states, (T, n): row t has seen y[:t], and row 0 is x0.

    x0 and P0 are the mean and covariance of the first state, and default to zero. NaN or a mask
    in y marks a missing value. The plant need not be stable.
    """
    loop = close_loop(system)
    n, p, why = loop.states, loop.outputs, f"the plant has {loop.states} states"
    y = as_rows("y", y, p)
    covariance = loop.pad(matrices.covariance("P0", 0 if P0 is None else P0, n, why)[None])
    seen, states = ~np.isnan(y), np.empty((len(y), n))

    chunk = max(1, min(len(y), _CHUNK_NUMBERS // (loop.size * p)))
    batch = Batch(1, 1, specialise=False)
    outputs = batch.lanes(chunk, p)
    stage = kalman_stage(batch, loop, np.zeros((1, chunk, loop.size, p)), outputs, chunk)
    if x0 is not None:
        x0 = matrices.numeric("x0", x0).ravel()
        stage.state.now.data[0, :n] = matrices.shaped("x0", x0, n, 1, why)
    program, table = Program(batch, [stage]), stage.settings.gains.data.reshape(chunk, -1, p)

    runs = _gains(loop, covariance, seen)
    gain, until = table[0], 0
    for first in range(0, len(y), chunk):
        at, last = first, min(first + chunk, len(y))
        while at < last:
            if at == until:
                gain, until = next(runs)
            table[at - first : until - first], at = gain, min(until, last)
        outputs.data[0, : last - first, :, 0] = np.nan_to_num(y[first:last])
        program.call(0, 0, 0, last - first)
        states[first:last] = stage.signals.path.data[0, : last - first, :n, 0]
    return states


def _gains(
    loop: Loop, covariance: np.ndarray, seen: np.ndarray
) -> Iterator[tuple[np.ndarray, int]]:
    """Each gain, and the step that it serves until. It settles while the same outputs are seen."""
    changes = np.flatnonzero((seen[1:] != seen[:-1]).any(axis=1)) + 1
    t = 0
    for end in (*changes, len(seen)):
        watch = riccati.Convergence(loop.size)
        while t < end:
            with np.errstate(over="ignore", invalid="ignore"):
                gain, following = riccati.step(loop, covariance, seen[t])
            if not np.isfinite(following).all():
                raise InputError(
                    f"The covariance overflows at row {t:,}: an unstable mode has gone unseen "
                    "for too long. Give a detectable (A, C), or cut the series at the gap."
                )
            t = end if end - t > 8 and watch.settled(covariance, following).all() else t + 1
            covariance = following
            yield gain[0], t
