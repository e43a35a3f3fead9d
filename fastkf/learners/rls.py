"""`rls`: after each label, Θ is the ridge solution on all labels so far.

The inverse Gram matrix is kept as U D Uᵀ with U unit upper triangular (Bierman's update). Each
entry of D is only ever multiplied by a positive number, so rounding cannot make the matrix
asymmetric or indefinite.
"""

from typing import Annotated, Any, ClassVar, NamedTuple

import numpy as np

from fastkf.common.settings import positive
from fastkf.lanes.compiler import inline, outline
from fastkf.lanes.memory import Batch
from fastkf.lanes.program import Stage
from fastkf.lanes.simd import Array, Vector, fma, where
from fastkf.learners import taps
from fastkf.learners.base import Constants, Demand, Epoch, Learner, Needs
from fastkf.learners.taps import Signals
from fastkf.model.problem import BareProblem


class Settings(NamedTuple):
    prior: Array  # D at the start: one over each feature's penalty
    forgetting: float
    gain: Array  # scratch, with one row


class State(NamedTuple):
    taps: Array
    upper: Array  # U above its diagonal, column after column
    diagonal: Array


@inline
def _pivot(state: State, j: int, f: Vector, total: Vector, inverse: Vector) -> tuple[Vector, ...]:
    """Update D_j from f = (Uᵀz)_j. `total` is 1/weight + Σ D f² over earlier columns."""
    weighted = state.diagonal[j] * f
    updated = fma(weighted, f, total)
    reciprocal = 1.0 / updated
    state.diagonal[j] *= total * reciprocal
    return weighted, -f * inverse, updated, reciprocal


@inline
def _project_columns(upper: Array, z: Array, f: Array, j: int) -> None:
    """Entries j and j + 1 of Uᵀz."""
    left = j * (j - 1) >> 1
    right = left + j
    f0, f1 = z[j], fma(upper[right + j], z[j], z[j + 1])
    for i in range(j):
        f0, f1 = fma(upper[left + i], z[i], f0), fma(upper[right + i], z[i], f1)
    f[j], f[j + 1] = f0, f1


@outline
def whiten(upper: Array, z: Array, count: int, f: Array) -> None:
    """f = Uᵀz, whose entries are uncorrelated over the labels so far."""
    f[0] = z[0]
    for pair in range(count >> 1):
        _project_columns(upper, z, f, (count & 1) + 2 * pair)


@outline
def absorb(state: Any, count: int, mask: Vector, gain: Array, weight: Vector) -> Vector:
    """Add `weight` · z zᵀ to the Gram matrix. `gain` holds Uᵀz; the gain is what it then holds,
    times the number returned.

    `state` has `upper` and `diagonal`. Columns go in pairs, which halves the traffic in `gain`;
    an odd count leaves column 0 over.
    """
    upper, odd = state.upper, count & 1
    total, inverse = 1.0 / weight, weight
    if odd:
        gain[0], _, total, inverse = _pivot(state, 0, where(mask, gain[0], 0.0), total, inverse)
    for pair in range(count >> 1):
        j = odd + 2 * pair
        v0, c0, total, inverse = _pivot(state, j, where(mask, gain[j], 0.0), total, inverse)
        v1, c1, total, inverse = _pivot(state, j + 1, where(mask, gain[j + 1], 0.0), total, inverse)
        left = j * (j - 1) >> 1
        right = left + j
        for i in range(j):
            u0, u1, before = upper[left + i], upper[right + i], gain[i]
            between = fma(u0, v0, before)
            upper[left + i], upper[right + i] = fma(c0, before, u0), fma(c1, between, u1)
            gain[i] = fma(u1, v1, between)
        corner = upper[right + j]
        upper[right + j] = fma(c1, v0, corner)
        gain[j], gain[j + 1] = fma(corner, v1, v0), v1
    return inverse


@inline
def _forget(settings: Settings, state: State, count: int, mask: Vector) -> None:
    """D never exceeds the prior, so a direction that the data leave alone cannot wind up."""
    growth = where(mask, 1.0 / settings.forgetting, 1.0)
    for j in range(count):
        grown = state.diagonal[j] * growth
        state.diagonal[j] = where(grown < settings.prior[j], grown, settings.prior[j])


def learn(
    settings: Settings, state: State, signals: Signals, start: int, first: int, last: int
) -> None:
    while first < last:
        step = taps.predict_to_label(state.taps, signals, first, last)
        if step == last:
            break
        mask = taps.labelled(signals, step)
        if settings.forgetting < 1.0:
            _forget(settings, state, signals.features, mask)
        whiten(state.upper, signals.past[step], signals.features, settings.gain[0])
        scale = absorb(state, signals.features, mask, settings.gain[0], taps.weight(signals))
        taps.set_push(signals, step, 0, mask, scale)
        taps.apply_pushes(state.taps, signals, settings.gain, 0, 1)
        first = step + 1


class Ridge(Learner, Constants):
    """The settings of least squares on z, which `subspace` also falls back on."""

    ridge: Annotated[float | None, positive()] = None
    lag_decay: Annotated[float, positive(most=1)] = 1.0
    max_features: ClassVar[int] = 2000

    @classmethod
    def series_defaults(cls, given: dict[str, Any], task: str, scaled: bool) -> dict[str, Any]:
        ridge = {} if "alpha0" in given else {"ridge": 1.0}
        return {"lag_decay": 0.8} | ridge if scaled and task == "state" else {}  # labels are few

    def prior(self, problem: BareProblem, lags: int, count: int) -> np.ndarray:
        """One over the penalty of each of `count` features. One beyond z is an intercept."""
        m = problem.features(lags)
        if self.ridge is None:
            ridge = m * self.convexity(problem, lags, "ridge, if left out,")
        else:
            ridge = np.array([self.ridge])
        weights = np.repeat(self.lag_decay ** (2.0 * np.arange(lags)[::-1]), problem.channels)
        return np.append(weights, [1] * (m - len(weights)) + [1e4] * (count - m)) / ridge[:, None]

    def rests_on_alpha0(self) -> bool:
        return self.alpha0 is None and self.ridge is None

    def demand(self, problem: BareProblem, epoch: Epoch) -> Demand:
        m, d = problem.features(epoch.lags), problem.rows
        self.prior(problem, epoch.lags, m)
        return Demand(d * m + (2.5 * m * m + 2 * d * m) * epoch.labelled, m * (m // 2 + d))

    def start(self, batch: Batch, problem: BareProblem, epoch: Epoch, signals: Signals) -> State:
        m = signals.features
        diagonal = batch.each(self.prior(problem, epoch.lags, m))
        return State(batch.lanes(signals.rows, m), batch.lanes(m * (m - 1) // 2 + 1), diagonal)


class LeastSquares(Ridge):
    forgetting: Annotated[float, positive(most=1)] = 1.0
    needs: ClassVar[Needs] = Needs(keeps_fit=True)

    def cannot_weigh(self) -> str | None:
        return "with forgetting, a fit never slows down" if self.forgetting < 1 else None

    def stage(self, batch: Batch, problem: BareProblem, epoch: Epoch, signals: Signals) -> Stage:
        prior = batch.each(self.prior(problem, epoch.lags, signals.features))
        settings = Settings(prior, self.forgetting, batch.scratch("gain", 1, signals.features))
        return Stage(learn, settings, self.start(batch, problem, epoch, signals), signals)
