"""Θ is a blend of the newest fit, the last good one, the last value and 0, by their `weights`.

So a refit that goes wrong, for whatever reason, loses its weight at the next label. The labels of
states are all scored. Outputs have too many, so there it is the first few after each refit, and
more for as long as the newest fit has a rival.
"""

from fastkf.lanes import weights
from fastkf.lanes.compiler import inline, outline
from fastkf.lanes.linalg import inner
from fastkf.lanes.simd import Array, Vector, fma, registers, to_flags, where
from fastkf.learners.auto.memory import Settings, State

FIT, GOOD, LAST, ZERO, RIVALS = range(5)

_YOUNG = 8.0  # labels, at which a refit wipes half of the record


def trust_the_fit(state: State) -> None:
    """From Python: give the others no weight."""
    deficits = state.record.data[:, :, weights.DEFICITS :]
    deficits[...], deficits[:, :, FIT] = weights.OUT, 0.0


@inline
def _anchor(settings: Settings, row: int) -> int:
    """Where z has the row's last value."""
    lagged = settings.lags * settings.channels
    if settings.anchor >= settings.extras:
        return lagged - settings.channels + row
    return lagged + settings.anchor + row


@inline
def retire(settings: Settings, state: State, row: int, lanes: Vector) -> None:
    """Before a refit. A fit that leads becomes the last good one.

    While labels are few the next fit will be quite another, so the record is partly wiped.
    """
    record = state.record[row]
    proven = lanes & (weights.weight(record, RIVALS, FIT) > 0.5)
    wiped = where(lanes, 1.0 / fma(state.labels[0], state.labels[0] / _YOUNG**2, 1.0), 0.0)
    for k in range(RIVALS):
        deficit = record[weights.DEFICITS + k]
        record[weights.DEFICITS + k] = fma(wiped, weights.OUT * (k != FIT) - deficit, deficit)
    for k in range(settings.features):
        state.good[row, k] = where(proven, state.fit[row, k], state.good[row, k])


@outline
def blend(settings: Settings, state: State, row: int) -> Vector:
    """Set the row of Θ. Returns the weight of the newest fit."""
    record = state.record[row]
    new, old = weights.weight(record, RIVALS, FIT), weights.weight(record, RIVALS, GOOD)
    for k in range(settings.features):
        state.taps[row, k] = fma(new, state.fit[row, k], old * state.good[row, k])
    if settings.anchor >= 0:
        state.taps[row, _anchor(settings, row)] += weights.weight(record, RIVALS, LAST)
    return new


@outline
def score(settings: Settings, state: State, z: Array, label: Array, lanes: Vector) -> None:
    errors, doubted = registers(z), lanes & ~lanes
    for row in range(settings.rows):
        errors[FIT] = label[row] - inner(state.fit[row], z, settings.features)
        errors[GOOD] = label[row] - inner(state.good[row], z, settings.features)
        errors[LAST] = errors[ZERO] = label[row]
        if settings.anchor >= 0:
            errors[LAST] -= z[_anchor(settings, row)]
        weights.score(state.record[row], errors, RIVALS, lanes, lanes)
        doubted = doubted | (blend(settings, state, row) < 0.999)
    left = state.unproven[0]
    state.unproven[0] = where(lanes & ~doubted, left - 1.0, left)


@inline
def is_watching(state: State) -> bool:
    return to_flags(state.unproven[0] > 0.0) != 0
