"""One task on one plant, or on one plant for each trial, and what follows from the model."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from fastkf.common.errors import InputError
from fastkf.model import matrices, riccati
from fastkf.model.system import LinearSystem, Loop


@dataclass(frozen=True, eq=False)
class Problem:
    task: str
    loop: Loop
    per_trial: bool
    horizon: int  # the longest that it will be run for

    @property
    def states(self) -> int:
        return self.loop.states

    @property
    def outputs(self) -> int:
        return self.loop.outputs

    @property
    def readout(self) -> np.ndarray:
        """From ξ to what is predicted."""
        return self.loop.H if self.task == "output" else np.eye(self.states, self.loop.size)[None]

    @cached_property
    def _table(self) -> tuple[np.ndarray, np.ndarray]:
        return riccati.tabulate(
            self.loop, riccati.MAX_GAINS + 1 if self.per_trial else self.horizon
        )

    @property
    def gains(self) -> np.ndarray:
        """(plants, t, size, outputs), the last of which serves from then on."""
        return self._table[0]

    @cached_property
    def covariance(self) -> np.ndarray:
        """The steady Σ, padded to ξ. Many plants take it from their table, which is far quicker."""
        if self.per_trial:
            return self._table[1]
        loop, n = self.loop, self.states
        plant = LinearSystem(loop.A[0], loop.H[0, :, :n], loop.W[0, :n, :n], loop.V[0])
        return loop.pad(riccati.steady_state(plant).covariance[None])

    @cached_property
    def steady_gain(self) -> np.ndarray:
        return riccati.step(self.loop, self.covariance)[0]

    def taps(self, lags: int) -> np.ndarray:
        """The steady filter's first taps, (plants, rows, lags · outputs), newest output first."""
        error, terms = self.loop.F - self.steady_gain @ self.loop.H, [self.steady_gain]
        while len(terms) < lags:
            terms.append(error @ terms[-1])
        return np.concatenate([self.readout @ term for term in terms], axis=-1)

    @cached_property
    def alpha0(self) -> np.ndarray:
        """min(λ_min(W), λ_min(V))."""
        W, V = self.loop.W[:, : self.states, : self.states], self.loop.V
        for name, stack in (("W", W), ("V", V)):
            if matrices.is_singular(stack).any():
                raise InputError(f"{name} is singular, which makes the plant's α₀ zero")
        return np.minimum(_least_eigenvalue(W), _least_eigenvalue(V))

    @cached_property
    def sigma_bar(self) -> np.ndarray:
        return np.linalg.norm(self.covariance, 2, axis=(1, 2))

    @cached_property
    def psi(self) -> np.ndarray:
        return np.linalg.norm(self.loop.H, 2, axis=(1, 2))


def _least_eigenvalue(stack: np.ndarray) -> np.ndarray:
    if matrices.is_diagonal(stack):
        return np.diagonal(stack, 0, 1, 2).min(axis=1)
    return 1 / np.linalg.eigvalsh(np.linalg.inv(stack))[:, -1]  # accurate on mixed scales too
