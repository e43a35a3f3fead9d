"""The second moments of `auto`.

Their high parts are the same whether or not the low parts are kept, so no lane affects another.
"""

from fastkf.lanes.compiler import inline, outline
from fastkf.lanes.linalg import add_multiple, copy
from fastkf.lanes.precise import add_product
from fastkf.lanes.simd import Array, Vector, fma, registers, shifted, to_flags, where
from fastkf.learners import taps
from fastkf.learners.auto.memory import GROUP, Settings, State
from fastkf.learners.taps import Signals

_ABRUPT = 8  # labels, each of which may dwarf those before it, so their low parts are always kept


@outline
def _set_w(settings: Settings, signals: Signals, step: int, w: Array, count: int) -> None:
    """Its targets, its extras and its first `count` lags."""
    d, q, z = signals.rows, signals.channels, signals.past[step]
    u, newest = shifted(w, d + settings.extras), (settings.lags - 1) * q
    copy(shifted(w, d), shifted(z, newest + q), settings.extras)
    copy(u, shifted(z, newest), q)
    for lag in range(1, count):
        for c in range(q):
            u[lag * q + c] = z[newest - (lag - 1) * q + c] - z[newest - lag * q + c]
    for i in range(d):
        w[i] = signals.label[step, i]
        if settings.anchor >= 0:
            w[i] -= w[d + settings.anchor + i]


@inline
def _add_power(settings: Settings, state: State, signals: Signals, first: int, last: int) -> None:
    q, newest = signals.channels, (settings.lags - 1) * signals.channels
    for c in range(q):
        level, slope, bend = state.power[0, c], state.power[1, c], state.power[2, c]
        steps = state.steps[c]
        for step in range(first, last):
            z = signals.past[step]
            y, before = z[newest + c], z[max(newest - q, 0) + c]
            oldest = z[max(newest - 2 * q, 0) + c]
            if signals.dense and c < signals.rows:  # the label is newer still
                y, before, oldest = signals.label[step, c], y, before
            change = y - before
            turn = change - (before - oldest)
            level, slope, bend = fma(y, y, level), fma(change, change, slope), fma(turn, turn, bend)
            steps += where(level > 0.0, 1.0, 0.0)
        state.power[0, c], state.power[1, c], state.power[2, c] = level, slope, bend
        state.steps[c] = steps


@outline
def _add_precisely(
    total: Array, total_low: Array, scale: Vector, source: Array, count: int, lanes: Vector
) -> None:
    for k in range(count):
        total[k], low = add_product(total[k], total_low[k], scale, source[k])
        total_low[k] = where(lanes, low, total_low[k])


@inline
def _add_labelled(settings: Settings, state: State, signals: Signals, step: int) -> None:
    mask = taps.labelled(signals, step)
    w, size = settings.w, signals.rows + signals.features
    _set_w(settings, signals, step, w, settings.lags)
    for i in range(size):
        w[i] = where(mask, w[i], 0.0)
    precise = mask & ((state.precise[0] > 0.0) | (state.labels[0] < _ABRUPT))
    for i in range(size):
        if to_flags(precise):
            _add_precisely(state.moments[i], state.moments_low[i], w[i], w, i + 1, precise)
        else:
            add_multiple(state.moments[i], w[i], w, i + 1)
    state.labels[0] += where(mask, 1.0, 0.0)


@inline
def _add_columns(
    state: State,
    row: int,
    lead: Array,
    column: int,
    values: Array,
    stride: int,
    first: int,
    last: int,
) -> None:
    total, precise = shifted(state.moments[row], column), state.precise[0] > 0.0
    if to_flags(precise):
        total_low = shifted(state.moments_low[row], column)
        for step in range(first, last):
            source = shifted(lead[step], column)
            _add_precisely(total, total_low, values[step * stride], source, GROUP, precise)
        return
    sums = registers(total)
    for j in range(GROUP):
        sums[j] = total[j]
    for step in range(first, last):
        for j in range(GROUP):
            sums[j] = fma(lead[step, column + j], values[step * stride], sums[j])
    for j in range(GROUP):
        total[j] = sums[j]


@inline
def _add_dense(settings: Settings, state: State, signals: Signals, first: int, last: int) -> None:
    """Only the first columns. As the lags slide, `complete` can work out the rest."""
    d, q, lags, lead = signals.rows, signals.channels, settings.lags, settings.lead
    history, columns = signals.past[0], d + min(lags, 2) * q
    for step in range(first, last):
        _set_w(settings, signals, step, lead[step], min(lags, 2))
    for k in range((first + 1) * q, (last + lags - 1) * q):
        settings.changes[k] = history[k] - history[k - q]
    for column in range(0, columns, GROUP):
        for i in range(column, d + q):
            values = shifted(lead[0], i)
            _add_columns(state, i, lead, column, values, settings.lead_size, first, last)
        for lag in range(1, lags):
            for c in range(q):
                values = shifted(settings.changes, (lags - lag) * q + c)
                _add_columns(state, d + lag * q + c, lead, column, values, q, first, last)
    state.labels[0] += last - first


@inline
def add(
    settings: Settings, state: State, signals: Signals, start: int, first: int, last: int
) -> None:
    if start + first >= state.passed[0]:
        _add_power(settings, state, signals, first, last)
    if signals.dense:
        if start + first == settings.begin:
            _set_w(settings, signals, first, state.first, settings.lags)
        _add_dense(settings, state, signals, first, last)
    else:
        for step in range(first, last):
            if signals.asked[step]:
                _add_labelled(settings, state, signals, step)


@outline
def complete(settings: Settings, state: State, signals: Signals, step: int) -> None:
    """A lag later, a sum has the same terms, but for the first and the last."""
    d, q, w, first = signals.rows, signals.channels, settings.w, state.first
    _set_w(settings, signals, step, w, settings.lags)
    high, low, precise = state.moments, state.moments_low, state.precise[0] > 0.0
    for i in range(d + 2 * q, d + signals.features):
        for j in range(d + 2 * q, i + 1):
            if to_flags(precise):
                a, b = add_product(high[i - q, j - q], low[i - q, j - q], -w[i - q], w[j - q])
                high[i, j], b = add_product(a, b, first[i], first[j])
                low[i, j] = where(precise, b, low[i, j])
            else:
                earlier = fma(-w[i - q], w[j - q], high[i - q, j - q])
                high[i, j] = fma(first[i], first[j], earlier)
