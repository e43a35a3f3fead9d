"""How fast the weight of a thinned output may grow, and what its score takes from theory.

The bias is about three quarters of a step's load: the share of its own error that it corrects.
"""

import math
from typing import NamedTuple

import numpy as np

from fastkf.common.errors import InputError, unsuited_rollout
from fastkf.learners.base import MAX_HORIZON, Epoch, Load, Method
from fastkf.model import matrices
from fastkf.model.problem import LinearProblem

NOT_STATIONARY = "a plant of spectral radius 1 is not stationary"

_LOAD, _OVERLOAD = 0.005, 0.5
_LEAST = 10_000
_MEMORIES = 128  # of the slowest pole, so that the steps of one weight are a fair sample


class Pace(NamedTuple):
    steps: int  # after j labels, a weight is at most j/steps
    wanted: int  # by the model
    load: Load

    def labels_for(self, weight: int) -> float:
        """If a learner's steps shrink more slowly than 1/j, their load limits the weight too."""
        size, power = self.load
        if power == 1:
            return weight * self.steps
        allowed = _LOAD * self.wanted / self.steps
        return max(weight * self.steps, min(weight * size / allowed, MAX_HORIZON) ** (1 / power))


def paces(
    method: Method,
    truth: LinearProblem,
    belief: LinearProblem,
    epochs: list[Epoch],
    stated: int | None,
) -> tuple[Pace, ...]:
    """One for each epoch. Raises for a method or plant that thinning does not suit."""
    if reason := method.cannot_weigh() or (not truth.loop.stationary and NOT_STATIONARY):
        raise unsuited_rollout(reason)
    found = []
    for epoch in epochs:
        wanted, load = _LEAST, Load(0)
        if epoch.length > 2 * (stated or _LEAST):
            rest(method, truth, belief, epoch)
            size, power = method.load(truth, epoch)
            load = Load(_rounded_up(size * truth.ahead), power)  # late updates pile up
            needs = _LEAST, _MEMORIES * memory(truth, belief), load.size / _LOAD * (power == 1)
            wanted = int(min(_rounded_up(max(needs)), MAX_HORIZON))
            if stated and load.size * (power == 1) > _OVERLOAD * stated:
                raise InputError(
                    f"pace = {stated:,} is so far below the {wanted:,} that it needs that its "
                    "weighted steps would overshoot. Remove pace."
                )
        found.append(Pace(stated or wanted, wanted, load))
    return tuple(found)


def rest(method: Method, truth: LinearProblem, belief: LinearProblem, epoch: Epoch) -> np.ndarray:
    """The method's `resting_excess`."""
    if np.isfinite(excess := method.resting_excess(truth, belief, epoch)).all():
        return excess
    raise unsuited_rollout(
        "it takes a filter's stationary excess from theory, and that cannot be computed well "
        "here, as for singular innovations or a filter that is not stable"
    )


def memory(truth: LinearProblem, belief: LinearProblem) -> float:
    """The steps in which the plant and the filters forget all but 1/e."""
    poles = (matrices.spectral_radius(problem.steady_error).max() for problem in (truth, belief))
    return 1 / max(1 - max(truth.loop.radius, *poles), 1 / MAX_HORIZON)


def _rounded_up(value: float) -> float:
    """To two digits, so that every build has the same."""
    unit = 10.0 ** (math.floor(math.log10(value)) - 1) if value else 1
    return math.ceil(value / unit - 1e-3) * unit
