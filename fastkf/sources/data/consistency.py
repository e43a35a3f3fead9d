"""Whether a plant can have made some outputs. Where S_t is singular, it allows only some."""

import math

import numpy as np

from fastkf.model import matrices
from fastkf.model.gains import Gains
from fastkf.model.system import Loop

_TOLERATED = 1e-4  # of the terms of an innovation, which leaves room for data of few digits


class Consistency:
    """It runs the Kalman filter on some trials, piece after piece. `gains` has each S_t."""

    def __init__(self, loop: Loop, gains: Gains, trials: int) -> None:
        self._loop, self._gains, self._state = loop, gains, loop.x0 + np.zeros((trials, 1, 1))
        whitener = matrices.whitener(S := gains.S.reshape(-1, loop.outputs, loop.outputs))
        singular = np.reshape((whitener == 0).all(axis=2).any(axis=1), gains.S.shape[:2])
        ruled_out = (np.eye(loop.outputs) - S @ whitener.mT @ whitener).reshape(gains.S.shape)
        self._ruled_out = ruled_out * singular[..., None, None]
        self._noise = np.sqrt(np.diagonal(gains.S, 0, 2, 3).max(axis=1))[..., None]
        steps = np.flatnonzero(singular.any(axis=0)) + 1
        self.last = math.inf if singular[:, -1].any() else int(steps.max(initial=0))
        """The steps after which nothing is ruled out."""

    def first_fault(self, begin: int, rows: np.ndarray) -> tuple[int, int] | None:
        """The step and the trial. `rows` is (trial, step, column), and begins with y and η."""
        loop, p, state = self._loop, self._loop.outputs, self._state
        for t, row in enumerate(rows[..., None].swapaxes(0, 1), begin):
            y, known, at = row[:, :p], row[:, p : p + loop.inputs], min(t, self._gains.steps - 1)
            innovation = y - loop.H @ state - loop.D @ known
            terms = abs(y) + abs(loop.H) @ abs(state) + self._noise
            if (wrong := abs(self._ruled_out[:, at] @ innovation) > _TOLERATED * terms).any():
                return t, int(wrong.any(axis=(1, 2)).argmax())
            state = loop.F @ state + loop.B @ known + self._gains.by_step[:, at] @ innovation
        self._state = state
        return None
