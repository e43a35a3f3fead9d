"""The priors of `auto`, as penalties.

A prior has a decay d, a ridge r and a smoothness ρ. A channel's tap at lag 1 has the penalty r·s²,
where s is the size of the channel's surprises. Each later tap is expected to be ρ·d times the one
before, with the penalty r·s²·d^(−2(lag−1))/(1 − ρ²) on the difference.

Without an anchor the mean is 0, and ρ takes the sign of its channel's autocorrelation. With one it
is the last value, or the *other mean*: 0, or for a smooth output the line through its last two.
"""

import math

from fastkf.lanes.compiler import inline, outline
from fastkf.lanes.elementary import exp
from fastkf.lanes.simd import Array, Vector, fma, sqrt, to_flags, where
from fastkf.learners.auto.memory import Settings, State

_FIRST_LAGS = 4.0  # the most at the start; each five labels allow two more
_NEGLIGIBLE = 1e-4  # a lag is left out if the labels weigh this little against its penalty
_SETTLED = 8.0  # values, at which the penalties that rest on their size are still doubled
_FLAT = 1e-14  # the intercept's penalty
_NOTHING = 1e-200  # the size of a feature that has always been 0


@inline
def size(settings: Settings, state: State, channel: int) -> Vector:
    """s²: the least of the mean squares of a channel and of its first two differences.

    Without an anchor it may also be the error of the channel's best AR(2) predictor, and is then
    divided by the share that can be predicted: a channel of mere noise says little of a state.
    """
    least = state.steps[channel] + math.inf
    for order in range(3):
        power = state.power[order, channel]
        least = where((power > 0.0) & (power < least), power, least)
    if settings.anchor < 0:
        level = state.power[0, channel]
        a, b = 0.5 * state.power[1, channel] / level, 0.5 * state.power[2, channel] / level
        left = level * (4.0 * a - b) * (b - 2.0 * a * a) / (a * (2.0 - a))
        least = where(left < least, where(left > 0.01 * least, left, 0.01 * least), least)
        least /= 1.05 - least / level
    unmoved = fma(state.shift[channel], 1e-6, _NOTHING)
    square = where(least < math.inf, least / state.steps[channel], unmoved)
    if settings.anchor >= settings.extras and channel < settings.rows:
        labels = state.labels[0]
        seen = state.moments[channel, channel] * exp(-labels / 3.0) / labels
        square = where(seen > square, seen, square)
    return square


@inline
def is_smooth(state: State, channel: int) -> Vector:
    """Whether the line through its last two values predicts it better than the last one does."""
    return state.power[2, channel] < state.power[1, channel]


@inline
def _doubt(state: State, channel: int) -> Vector:
    """On the penalty, where the size rests on a few values, which may be small by chance."""
    steps = state.steps[channel]
    few = _SETTLED**3 / fma(steps * steps, steps, 1.0)
    return fma(few, few, 1.0)


@inline
def _sense(state: State, channel: int) -> Vector:
    """Near 1 for a channel that persists from step to step, and near −1 for one that alternates."""
    level = state.power[0, channel]
    correlation = where(level > 0.0, 1.0 - 0.5 * state.power[1, channel] / level, 0.0)
    return correlation / sqrt(fma(correlation, correlation, 0.01))


@inline
def _terms(lag: int, pull: Vector, lags: Vector) -> tuple[Vector, ...]:
    """θ_lag − pull · θ_{lag−1}, as multiples of φ_{lag−2}, φ_{lag−1} and φ_lag.

    θ_1 = φ_0 + φ_1 and θ_l = φ_l − φ_{l−1}, where φ is 0 beyond a lane's lags.
    """
    inside = where(lags > lag, 1.0, 0.0)
    if lag == 1:
        return 0.0 * pull, 0.0 * pull + 1.0, inside
    return -pull if lag == 2 else pull, -1.0 - pull, inside


@inline
def _penalise(
    system: Array, at: int, q: int, low: int, high: int, weight: Vector, terms: tuple[Vector, ...]
) -> None:
    """Add weight · (terms · φ)², over the entries at − 2q, at − q and at from `low` to `high`."""
    for a in range(3):
        for b in range(a + 1):
            i, j = at - (2 - a) * q, at - (2 - b) * q
            if i < high and j >= low:
                system[i, j] = fma(weight * terms[a], terms[b], system[i, j])


@outline
def build(
    settings: Settings,
    state: State,
    decay: Vector,
    ridge: Vector,
    smooth: Vector,
    wary: int,
    precise: int,
    lanes: Vector,
) -> tuple[int, Vector]:
    """G + P in `system`, and P's pivots in `penalty`. Returns its size, and each lane's lags.

    If `precise`, P goes among the low parts, where G cannot swamp it.
    """
    d, q, extras, system = settings.rows, settings.channels, settings.extras, settings.system
    labels = state.labels[0]
    most, lags = 1, ridge * 0.0 + 1.0  # in any lane, and in each
    reach = labels / ridge * decay * decay
    while most < settings.lags:
        more = lanes & (reach > _NEGLIGIBLE) & (fma(labels, 0.4, _FIRST_LAGS) > most)
        if not to_flags(more):
            break
        most, lags = most + 1, lags + where(more, 1.0, 0.0)
        reach = reach * decay * decay
    count = extras + most * q
    for i in range(count):
        used = lags > (i - extras) // q
        for j in range(i + 1):
            system[i, j] = where(used, state.moments[d + i, d + j], 0.0)
        for j in range(i + 1 if precise else 0):
            settings.system_low[i, j] = where(used, state.moments_low[d + i, d + j], 0.0)
        settings.penalty[i] = 0.0
    penalised = settings.system_low if precise else system
    for i in range(extras):
        square = where(system[i, i] > 0.0, system[i, i] / state.labels[0], _NOTHING)
        if i < settings.newer:
            c = q - settings.inputs + i % settings.inputs
            usual = size(settings, state, c)
            square = where(usual > square, usual, square) * _doubt(state, c)
        settings.penalty[i] = _FLAT if i == extras - settings.constant else ridge * square
        settings.penalty[i] += 1e6 * wary * state.shift[q + i]
        penalised[i, i] += settings.penalty[i]
    for c in range(q):
        rho = smooth * _sense(state, c) if settings.anchor < 0 else smooth
        pull = rho * decay
        weight = ridge * size(settings, state, c) * _doubt(state, c)
        weight = fma(state.shift[c], 1e6 * wary, weight)
        for lag in range(1, most + 1):
            pivot, terms = where(lags >= lag, weight, 0.0), _terms(lag, pull, lags)
            _penalise(penalised, extras + lag * q + c, q, extras, count, pivot, terms)
            settings.penalty[extras + (lag - 1) * q + c] = pivot
            weight = weight / (decay * decay * (1.0 - rho * rho if lag == 1 else 1.0))
    return count, lags


@inline
def pull_to_mean(
    settings: Settings, state: State, side: Array, row: int, count: int, lags: Vector, pull: Vector
) -> None:
    """Add P m to a side, and mᵀP m to its squares, where m is the row's other mean of φ."""
    q, at = settings.channels, settings.anchor + row
    if at < settings.extras:
        side[at] -= settings.penalty[at]
        side[count] += settings.penalty[at]
        return
    smooth = is_smooth(state, row) & (lags > 1.0)
    level, slope = where(smooth, 0.0, -1.0), where(smooth, 1.0, 0.0)
    for lag in range(1, 4):
        if at + (lag - 1) * q < count:
            terms = _terms(lag, pull, lags)
            along = (
                terms[0] * slope if lag == 3 else terms[2 - lag] * level + terms[3 - lag] * slope
            )
            push = settings.penalty[at + (lag - 1) * q] * along
            side[count] = fma(push, along, side[count])
            for a in range(3):
                if settings.extras <= at + (lag - 2 + a) * q < count:
                    side[at + (lag - 2 + a) * q] += push * terms[a]
