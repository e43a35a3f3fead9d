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

_IDLE = 4.0  # labels of 0 at the start that count. More would pass for evidence of a perfect fit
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
            if signals.dense and c < signals.rows:  # the label is newer still, unless it is thinned
                plain = taps.labelled(signals, step) & (taps.weight(signals) == 1.0)
                oldest, before = where(plain, before, oldest), where(plain, y, before)
                y = where(plain, signals.label[step, c], y)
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


@outline
def _add_multiple(
    total: Array, total_low: Array, scale: Vector, source: Array, count: int, precise: Vector
) -> None:
    if to_flags(precise):
        _add_precisely(total, total_low, scale, source, count, precise)
    else:
        add_multiple(total, scale, source, count)


@outline
def _forget(settings: Settings, state: State, size: int, mask: Vector) -> None:
    """The penalties stay, so a direction that the data leave alone cannot wind up."""
    kept = where(mask, settings.forgetting, 1.0)
    for i in range(size):
        high, low = state.moments[i], state.moments_low[i]
        for j in range(i + 1):
            faded = high[j] * kept
            high[j], low[j] = faded, fma(low[j], kept, fma(high[j], kept, -faded))
    lost = state.labels[0] * (1.0 - kept)
    state.labels[0] -= lost
    lost *= 1.0 + 1e-9  # so that rounding puts off nothing that is due
    state.next_fit[0] -= lost
    state.next_search[0] -= lost
    state.since[0] *= kept
    state.since[1] -= lost


@inline
def _add_labelled(settings: Settings, state: State, signals: Signals, step: int) -> None:
    mask, weight = taps.labelled(signals, step), taps.weight(signals)
    w, size = settings.w, signals.rows + signals.features
    _set_w(settings, signals, step, w, settings.lags)
    for i in range(size):
        w[i] = where(mask, w[i], 0.0)
    if settings.forgetting < 1.0:
        _forget(settings, state, size, mask)
    precise = mask & ((state.precise[0] > 0.0) | (state.labels[0] < _ABRUPT))
    for i in range(size):
        _add_multiple(state.moments[i], state.moments_low[i], weight * w[i], w, i + 1, precise)
    counted = state.labels[0] < _IDLE
    for i in range(signals.rows):
        counted = counted | (state.moments[i, i] > 0.0)
    state.labels[0] += where(mask & counted, weight, 0.0)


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
    weight: Vector,
) -> None:
    total, precise = shifted(state.moments[row], column), state.precise[0] > 0.0
    if to_flags(precise):
        total_low = shifted(state.moments_low[row], column)
        for step in range(first, last):
            source, scale = shifted(lead[step], column), weight * values[step * stride]
            _add_precisely(total, total_low, scale, source, GROUP, precise)
        return
    sums = registers(total)
    for j in range(GROUP):
        sums[j] = total[j] / weight  # which is exact, for a power of 2
    for step in range(first, last):
        for j in range(GROUP):
            sums[j] = fma(lead[step, column + j], values[step * stride], sums[j])
    for j in range(GROUP):
        total[j] = sums[j] * weight


@inline
def _add_dense(settings: Settings, state: State, signals: Signals, first: int, last: int) -> None:
    """Only the first columns. As the lags slide, `complete` can work out the rest."""
    d, q, lags, lead = signals.rows, signals.channels, settings.lags, settings.lead
    history, columns = signals.past[0], d + min(lags, 2) * q
    weight = taps.weight(signals)
    for step in range(first, last):
        _set_w(settings, signals, step, lead[step], min(lags, 2))
    for k in range((first + 1) * q, (last + lags - 1) * q):
        settings.changes[k] = history[k] - history[k - q]
    for column in range(0, columns, GROUP):
        for i in range(column, d + q):
            values = shifted(lead[0], i)
            _add_columns(state, i, lead, column, values, settings.lead_size, first, last, weight)
        for lag in range(1, lags):
            for c in range(q):
                values = shifted(settings.changes, (lags - lag) * q + c)
                _add_columns(state, d + lag * q + c, lead, column, values, q, first, last, weight)
    most = state.steps[0]  # since an output left 0
    for c in range(1, d):
        most = where(state.steps[c] > most, state.steps[c], most)
    labels = state.labels[0] + weight * (last - first)
    state.labels[0] = (
        labels if signals.weighted else where(labels < most + _IDLE, labels, most + _IDLE)
    )


@inline
def _add_noise(state: State, signals: Signals, first: int, last: int) -> None:
    """A label that stands for k has 1/k of one label's noise in its square, where they have k."""
    k = taps.weight(signals)
    for step in range(first, last if to_flags(k > 1.0) else first):
        for i in range(signals.rows):
            error = signals.label[step, i] - signals.prediction[step, i]
            error = where(taps.labelled(signals, step), error, 0.0)
            state.moments[i, i] = fma(k * (k - 1.0) * error, error, state.moments[i, i])


@inline
def has_doubled(signals: Signals) -> Vector:
    return signals.weight[0, taps.NOW] > signals.weight[0, taps.BEFORE]


@inline
def note_edge(settings: Settings, state: State, signals: Signals, step: int) -> None:
    """Keep the w of the first step that has this weight."""
    edge, weight = state.first, 1.0
    while to_flags(signals.weight[0, taps.NOW] > weight):
        edge, weight = shifted(edge, signals.rows + signals.features), 2.0 * weight
    _set_w(settings, signals, step, edge, settings.lags)


@inline
def add(
    settings: Settings, state: State, signals: Signals, start: int, first: int, last: int
) -> None:
    if start + first >= state.passed[0]:
        _add_power(settings, state, signals, first, last)
    if signals.dense:
        if start + first == settings.begin:
            note_edge(settings, state, signals, first)
        _add_dense(settings, state, signals, first, last)
    else:
        for step in range(first, last):
            if signals.asked[step]:
                _add_labelled(settings, state, signals, step)
    if signals.weighted:
        _add_noise(state, signals, first, last)


@outline
def complete(settings: Settings, state: State, signals: Signals, step: int) -> None:
    """A lag later, a sum has the same terms, but for the last and where the weight has risen."""
    d, q, w, size = signals.rows, signals.channels, settings.w, signals.rows + signals.features
    _set_w(settings, signals, step, w, settings.lags)
    high, low, precise = state.moments, state.moments_low, state.precise[0] > 0.0
    weight = taps.weight(signals)
    for i in range(d + 2 * q, size):
        row, row_low = shifted(high[i], d + 2 * q), shifted(low[i], d + 2 * q)
        count = i + 1 - d - 2 * q
        copy(row, shifted(high[i - q], d + q), count)
        for j in range(count if to_flags(precise) else 0):
            row_low[j] = where(precise, low[i - q, d + q + j], row_low[j])
        _add_multiple(row, row_low, -weight * w[i - q], shifted(w, d + q), count, precise)
        edge, before = state.first, 0.0
        while to_flags(signals.weight[0, taps.NOW] > before):
            rise = max(before, 1.0)
            _add_multiple(row, row_low, rise * edge[i], shifted(edge, d + 2 * q), count, precise)
            edge, before = shifted(edge, size), before + rise
