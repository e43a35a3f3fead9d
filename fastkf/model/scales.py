"""How large a problem's signals are, in their own units. Learners' defaults rest on these alone."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from fastkf.model import matrices, riccati
from fastkf.model.system import Loop

_FAR = 10  # times λ_min(V), beyond which the innovations are not mostly the sensors' noise
_DIFFUSE, _LONG = 1e3, 32  # times Σ; steps
_BELOW = 4  # times below the innovations, where the curvature is taken to be if it is unknown


class Scales(NamedTuple):
    """Variances, with a row for each plant or trial. All are positive."""

    least: np.ndarray  # α, which stands for the curvature λ_min(Γ)
    news: np.ndarray  # by output: of the part that its past does not tell
    powers: np.ndarray  # by channel, outputs and then inputs: about its mean square
    gains: np.ndarray  # by input: the variance of outputs that a unit variance of it is worth
    errors: Callable[[], np.ndarray]  # by row of Θ: of a label about its best prediction

    def by_channel(self, outputs: np.ndarray) -> np.ndarray:
        """Variances by output, and then their like for each input."""
        outputs = np.broadcast_to(outputs, self.news.shape)
        return np.hstack([outputs, outputs.min(axis=1, keepdims=True) / self.gains])

    @property
    def metric(self) -> np.ndarray:
        """By channel: what takes its variance into the outputs' units."""
        return np.hstack([np.ones_like(self.news), self.gains])


def uniform(least: float, outputs: int, inputs: int, rows: int) -> Scales:
    """Of channels that have been scaled already."""
    news, powers, gains = (np.ones((1, count)) for count in (outputs, outputs + inputs, inputs))
    return Scales(np.array([least]), news, powers, gains, lambda: np.ones((1, rows)))


def of_model(
    loop: Loop,
    covariance: np.ndarray,
    lags: int,
    curvature: Callable[[], np.ndarray],
    label_noise: np.ndarray | None,
) -> Scales:
    """`covariance` is Σ. `curvature` gives NaN where unknown, and outputs have no `label_noise`."""
    S = riccati.innovation_covariance(loop, covariance)
    inputs = np.broadcast_to(np.diagonal(loop.U, 0, 1, 2), (len(S), loop.inputs))
    effects = _effects(loop, covariance)
    driven = (effects * inputs).sum(axis=1, keepdims=True)  # which is all, if there is no noise
    driven = _positive(driven, _positive((loop.H**2).sum(axis=(1, 2))[:, None]))
    news, noise = _positive(np.diagonal(S, 0, 1, 2), driven), least_eigenvalue(loop.V)
    below = np.where((least := least_eigenvalue(S)) > 0, least, news.min(axis=1)) / _BELOW
    far = ~(least < _FAR * noise)  # for λ_min(V) to stand for the curvature
    found = curvature() if far.any() else np.nan
    least = np.where(far, np.fmax(noise, np.where(np.isnan(found), below, found)), noise)
    gains = effects + least[:, None] / _positive(inputs)
    powers = np.hstack([news, _positive(inputs)])

    @functools.cache
    def errors() -> np.ndarray:
        return news if label_noise is None else _state_errors(loop, covariance, lags, label_noise)

    return Scales(least, news, powers, gains, errors)


def _state_errors(loop: Loop, covariance: np.ndarray, lags: int, noise: np.ndarray) -> np.ndarray:
    brief = _DIFFUSE * covariance  # of a filter that knew next to nothing, half its lags ago
    for _ in range(min(-(-lags // 2), _LONG)):
        brief = riccati.step(loop, brief)[1]
    errors = np.diagonal(np.fmax(brief, covariance), 0, 1, 2)[:, : loop.states] + noise
    return _positive(errors)


def _effects(loop: Loop, covariance: np.ndarray) -> np.ndarray:
    """By input: the sum of squares of the steady filter's first taps on it."""
    if not loop.inputs:
        return np.zeros((1, 0))
    gain = riccati.step(loop, covariance)[0]
    total, moved = (loop.D**2).sum(axis=1), loop.B - gain @ loop.D
    for _ in range(loop.size):
        total = total + ((loop.H @ moved) ** 2).sum(axis=1)
        moved = (loop.F - gain @ loop.H) @ moved
    return total


def of_rows(powers: np.ndarray, news: np.ndarray, outputs: int, inputs: int) -> Scales:
    """From (trial, column) of data whose columns are y, u and any x: their mean squares, and the
    variances of their changes.
    """
    y, u, x = (_positive(part) for part in np.hsplit(news, [outputs, outputs + inputs]))
    least = y.min(axis=1)
    powers = np.hstack(list(map(_positive, np.hsplit(powers, [outputs, outputs + inputs])[:2])))
    return Scales(least / _BELOW, y, powers, least[:, None] / u, lambda: x if x.size else y)


def _positive(variances: np.ndarray, otherwise: np.ndarray | float = 1) -> np.ndarray:
    """With the largest of each row, or else `otherwise`, in the place of zeros."""
    largest = variances.max(axis=1, keepdims=True, initial=0)
    return np.where(variances > 0, variances, np.where(largest > 0, largest, otherwise))


def least_eigenvalue(stack: np.ndarray) -> np.ndarray:
    """Of each covariance, and 0 if it is singular."""
    if matrices.is_diagonal(stack):
        return np.diagonal(stack, 0, 1, 2).min(axis=1)
    singular = matrices.is_singular(stack)
    regular = np.where(singular[:, None, None], np.eye(stack.shape[-1]), stack)
    return ~singular / np.linalg.eigvalsh(np.linalg.inv(regular))[:, -1]  # sound on mixed scales
