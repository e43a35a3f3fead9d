"""Θ is a blend of the newest fit, the last good one and the priors' two means, by their `weights`.

So a refit that goes wrong, for whatever reason, loses its weight at the next label. The labels of
states are all scored. Outputs have too many, so there it is the first thousand, the first few after
each refit, and more for as long as the newest fit has a rival.
"""

from fastkf.lanes import weights
from fastkf.lanes.compiler import inline, outline
from fastkf.lanes.linalg import inner
from fastkf.lanes.simd import Array, Vector, fma, registers, to_flags, where
from fastkf.learners.auto.memory import Settings, State
from fastkf.learners.auto.penalties import is_smooth

FIT, GOOD, LAST, OTHER, RIVALS = range(5)

_YOUNG = 8.0  # labels, at which a refit wipes half of the record
_ALL_SCORED = 1024.0  # labels. A fit of so few can go stale before the next
_WAKE = 30.0  # times a channel's largest change so far
_FOLLOWED = 1.2  # times in a step, by which its square may grow short of a wake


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
def _line(settings: Settings, state: State, row: int) -> Vector:
    """1 where the other mean is the line through the last two values, and 0 where it is 0."""
    if settings.anchor < settings.extras or settings.lags == 1:
        return 0.0 * state.labels[0]
    return where(is_smooth(state, row), 1.0, 0.0)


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
        at = _anchor(settings, row)
        line = _line(settings, state, row) * weights.weight(record, RIVALS, OTHER)
        state.taps[row, at] += fma(line, 2.0, weights.weight(record, RIVALS, LAST))
        state.taps[row, max(at - settings.channels, 0)] -= line
    return new


@outline
def score(settings: Settings, state: State, z: Array, label: Array, lanes: Vector) -> None:
    errors, doubted = registers(z), lanes & ~lanes
    for row in range(settings.rows):
        errors[FIT] = label[row] - inner(state.fit[row], z, settings.features)
        errors[GOOD] = label[row] - inner(state.good[row], z, settings.features)
        errors[LAST] = errors[OTHER] = label[row]
        if settings.anchor >= 0:
            at = _anchor(settings, row)
            errors[LAST] -= z[at]
            line = z[at] + (z[at] - z[max(at - settings.channels, 0)])
            errors[OTHER] -= _line(settings, state, row) * line
        weights.score(state.record[row], errors, RIVALS, lanes, lanes)
        doubted = doubted | (blend(settings, state, row) < 0.999)
    left, doubted = state.unproven[0], doubted | (state.labels[0] < _ALL_SCORED)
    state.unproven[0] = where(lanes & ~doubted, left - 1.0, left)


@inline
def _drop_fits(settings: Settings, state: State, lanes: Vector) -> None:
    for row in range(settings.rows):
        fit, good, record = state.fit[row], state.good[row], state.record[row]
        for k in range(settings.features):
            fit[k], good[k] = where(lanes, 0.0, fit[k]), where(lanes, 0.0, good[k])
        for k in range(RIVALS):
            at = weights.DEFICITS + k
            record[at] = where(lanes, weights.OUT * (k < LAST), record[at])
        blend(settings, state, row)
    state.unproven[0] = where(lanes, settings.watched + 1.0, state.unproven[0])
    state.next_fit[0] = where(lanes, 0.0, state.next_fit[0])


@outline
def until_a_wake(settings: Settings, state: State, z: Array, first: int, last: int) -> int:
    """Data may have a channel that *wakes*: it moves far more than it has. Taps that were fitted in
    its old units would be far off, so the fits are dropped, and a refit is due.

    Returns the next step after `first` at which one does, or `last`.
    """
    q, before, peaks = settings.channels, state.moves[0], state.moves[1]
    newest = (settings.lags - 1) * q
    for step in range(first, last):
        woken = peaks[0] < 0.0
        for k in range(q + settings.newer):
            change = z[step, newest + k] - before[k]
            woken = woken | ((change * change > _WAKE**2 * peaks[k]) & (peaks[k] > 0.0))
        if to_flags(woken):
            if step > first:
                return step
            _drop_fits(settings, state, woken)
        for k in range(q + settings.newer):
            change, before[k] = z[step, newest + k] - before[k], z[step, newest + k]
            square, most = change * change, _FOLLOWED * peaks[k]
            square = where(woken | (square < most) | (most == 0.0), square, most)
            peaks[k] = where(square > peaks[k], square, peaks[k])
            for order in range(3 if to_flags(woken) else 0):  # the sums may lag by `ahead`
                c = k if k < q else q - settings.inputs + (k - q) % settings.inputs
                state.power[order, c] += where(woken, square, 0.0)
    return last


@inline
def is_watching(state: State) -> bool:
    return to_flags(state.unproven[0] > 0.0) != 0
