"""`kalman`: the Kalman predictor of a closed loop, ξ̂ ← F ξ̂ + B η + L_t (y − H ξ̂ − D η).

That step is `statespace.follow`, with the gains of model/gains.py. A second stage takes ξ̂ on to a
filtered state, or to a prediction further ahead.
"""

from typing import Annotated, Any, NamedTuple

import numpy as np

from fastkf.common.settings import FLAG
from fastkf.filters.base import Estimate, ModelFilter
from fastkf.lanes import statespace
from fastkf.lanes.memory import BLOCK, Batch, Buffer
from fastkf.lanes.program import Cost, Stage
from fastkf.lanes.simd import Array, fma
from fastkf.model import matrices, riccati
from fastkf.model.precision import require_precise
from fastkf.model.problem import LinearProblem


class Lookahead(NamedTuple):
    """What takes ξ̂ through the steps whose outputs are to come: see `LinearProblem.forecast`."""

    rows: int
    size: int
    outputs: int
    inputs: int
    delay: int  # H − 1
    steps: int  # whose inputs it takes in
    reach: Array
    newer: Array
    early: Array  # [t]: what x0 gives before any output is known; the last row serves from then on
    last_early: int


class Update(NamedTuple):
    states: int
    outputs: int
    gains: Array  # M_t in rows t·states and on
    last_gain: int


class UpdateSignals(NamedTuple):
    y: Array
    predicted: Array  # y, by the predictor
    path: Array
    expected: Array  # the filtered state


def forecast(
    settings: Lookahead,
    state: tuple[()],
    signals: statespace.Signals,
    start: int,
    first: int,
    last: int,
) -> None:
    p, k = settings.outputs, settings.inputs
    for step in range(first, last):
        t = start + step
        for i in range(settings.rows):
            total = settings.early[min(t, settings.last_early), i]
            for j in range(settings.size if t >= settings.delay else 0):
                total = fma(settings.reach[i, j], signals.path[step, j], total)
            for s in range(settings.steps if k else 0):
                for j in range(k):
                    total = fma(settings.newer[i, s * k + j], signals.y[step + s, p + j], total)
            signals.expected[step, i] = total


def correct(
    settings: Update,
    state: tuple[()],
    signals: UpdateSignals,
    start: int,
    first: int,
    last: int,
) -> None:
    """The Kalman filter proper: x̂_t + M_t (y_t − its prediction)."""
    n = settings.states
    for step in range(first, last):
        gain = min(start + step, settings.last_gain) * n
        for i in range(n):
            total = signals.path[step, i]
            for j in range(settings.outputs):
                innovation = signals.y[step, j] - signals.predicted[step, j]
                total = fma(settings.gains[gain + i, j], innovation, total)
            signals.expected[step, i] = total


def _forecast_stage(batch: Batch, problem: LinearProblem, kalman: Stage) -> Stage:
    (reach, newer), loop, delay = problem.forecast, problem.loop, problem.ahead - 1
    mean, early = loop.x0, []
    for _ in range(delay if mean.any() else 0):
        early.append([(problem.readout @ mean).mT])
        mean = loop.F @ mean
    early.append([np.zeros((1, 1, rows := problem.rows))])
    any_size = Batch(batch.trials, batch.width, specialise=False)
    sizes = rows, loop.size, loop.outputs, loop.inputs, delay, delay + problem.timing.early_input
    tables = [any_size.matrix(stack) for stack in (reach, newer, matrices.joined(early))]
    expected = batch.lanes(BLOCK, batch.size(rows))
    settings = Lookahead._make([*sizes, *tables, len(early) - 1])
    return Stage(forecast, settings, (), kalman.signals._replace(expected=expected))


def _correction_stage(batch: Batch, gains: np.ndarray, kalman: Stage) -> Stage:
    (plants, steps, n, p), given = gains.shape, kalman.signals
    table = batch.matrix(gains.reshape(plants, -1, p))
    settings = Update(batch.size(n), batch.size(p), table, steps - 1)
    filtered = batch.lanes(BLOCK, batch.size(n))
    return Stage(
        correct, settings, (), UpdateSignals(given.y, given.expected, given.path, filtered)
    )


class Kalman(ModelFilter):
    steady: Annotated[bool, FLAG] = False

    def stages(self, batch: Batch, problem: LinearProblem, rows: Buffer) -> Estimate:
        """To predict H steps ahead, it runs H − 1 steps late."""
        loop = problem.loop
        gains = problem.steady_gain[:, None] if self.steady else problem.gains.by_step
        kalman = statespace.following(batch, loop, gains, rows, problem.ahead - 1)
        states = kalman.signals.path
        if problem.ahead > 1:
            ahead = _forecast_stage(batch, problem, kalman)
            return Estimate([kalman, ahead], ahead.signals.expected)
        if not problem.timing.filtered:
            of_states = problem.task == "state"
            return Estimate([kalman], states if of_states else kalman.signals.expected, states)
        if self.steady:
            gains = riccati.filter_step(loop, problem.covariance)[0][:, None]
        else:
            gains = problem.gains.corrections
        update = _correction_stage(batch, gains[:, :, : loop.states], kalman)
        return Estimate([kalman, update], update.signals.expected, states)

    def cost(self, problem: LinearProblem) -> Cost:
        size, p = problem.loop.size, problem.outputs
        gains = max(100, problem.gains.steps) if problem.per_trial else 0
        return Cost(size * (size + 2 * p), size * (BLOCK + gains * p))

    def check(self, problem: Any) -> None:
        problem.require_linear(self.method)
        if self.steady:
            _ = problem.steady_gain  # which raises if there is none
        elif problem.innovations and problem.follows_model:  # whose comparator filters nothing
            require_precise(problem, filtered=True)

    def resting_excess(self, truth: Any, belief: Any) -> np.ndarray:
        return np.zeros(1) if belief is truth else truth.stationary.rival_excess(belief.stationary)
