"""The subspace learner: find where the state lives from outputs, and spend labels only there.

A label waits f steps, until its window w = (z, the next f outputs) is in the past. It is then
regressed on 2·order numbers: the leading canonical variates of z, and the matching variates of
the future's residual given z. The second lot are control variates: they explain much of the
label's scatter, and their coefficients are dropped. Each row of Θ is a blend of that regression
and plain least squares, weighted by how the two predicted labels that they had not yet seen.
"""

from typing import NamedTuple

from fastkf.lanes import linalg
from fastkf.lanes.compiler import inline, outline
from fastkf.lanes.linalg import add_multiple, inner
from fastkf.lanes.simd import Array, Vector, fma, registers, sqrt, to_mask, where
from fastkf.learners import taps
from fastkf.learners.rls import factors
from fastkf.learners.taps import Signals

_LEAST_STRENGTH = 1e-3
_CONTROL_PENALTY = 4.0


class Settings(NamedTuple):
    begin: int
    outputs: int
    output_group: int
    future: int  # f
    window: int  # the length of w
    order: int
    # Scratch:
    factor: Array  # [window, window]
    rotated: Array  # [f·p, window]
    system: Array  # [2·order, 2·order]
    variates: Array
    gain: Array


class State(NamedTuple):
    taps: Array  # the blend
    next_fit: Array  # in steps since `begin`
    products: Array  # Σ y wᵀ over all steps, with y the newest output in w
    waiting: Array  # a ring of the last f steps' flags
    waiting_label: Array
    count: Array  # of labels
    moments: Array  # Σ w wᵀ over labels: the lower triangle, row after row
    label_moments: Array  # Σ label wᵀ
    basis: Array  # from w to the variates
    penalty: Array
    gram: Array  # the two moments again, in that basis
    label_gram: Array
    coefficients: Array
    evidence: Array  # [row, 2]: the blend's weight is their ratio
    plain: Array  # the least-squares taps, and their factors as in `rls`
    upper: Array
    diagonal: Array


@inline
def _add_products(
    settings: Settings, state: State, signals: Signals, first: int, last: int, age: int
) -> None:
    """`age` is the age of the block's row 0. Outputs from before `begin` count as zero."""
    p, group, sums = settings.outputs, settings.output_group, registers(state.taps)
    newest = settings.window - p
    for part in range((p + group - 1) // group):
        row = min(part * group, p - group)
        for k in range(settings.window):
            for i in range(group):
                sums[i] = state.products[row + i, k]
            for step in range(max(first, (settings.window - 1 - k) // p + 1 - age), last):
                w = signals.past[step - settings.future]
                for i in range(group):
                    sums[i] = fma(w[newest + row + i], w[k], sums[i])
            for i in range(group):
                if row + i >= part * group:  # not where the last group overlaps
                    state.products[row + i, k] = sums[i]


@outline
def _fit_basis(settings: Settings, state: State, m: int, age: int) -> None:
    """Canonical correlations of past and future, from the outputs' block Toeplitz covariance."""
    p, size, factor, rotated = settings.outputs, settings.window, settings.factor, settings.rotated
    for i in range(size):
        for k in range(i + 1):
            factor[i, k] = state.products[i % p, size - p - (i - i % p) + k] / age
    linalg.cholesky(factor, size)
    # Y takes the whitened past to the future, in units of the future's whitened residual.
    for i in range(size - m):
        for k in range(size):
            rotated[i, k] = factor[m + i, k] if k < m else 0.0
        for k in range(i):
            add_multiple(rotated[i], -factor[m + i, m + k], rotated[k], m)
        for k in range(m):
            rotated[i, k] *= factor[m + i, m + i]
        rotated[i, m + i] = 1.0
    linalg.orthogonalise(rotated, size - m, m, size)
    for i in range(settings.order):
        past, future = state.basis[i], state.basis[settings.order + i]
        strength = inner(rotated[i], rotated[i], m)  # ρ²/(1 − ρ²)
        scale = where(strength > 1e-20, 1.0 / sqrt(strength), 0.0)
        for k in range(size):
            past[k] = rotated[i, k] * scale if k < m else 0.0
            future[k] = 0.0 if k < m else rotated[i, k]
        linalg.solve_upper(factor, past, m)
        linalg.solve_upper(factor, future, size)
        # A variate that says little of the future is unlikely to say much of the state.
        state.penalty[i] = 1.0 / (strength + _LEAST_STRENGTH)
        state.penalty[settings.order + i] = _CONTROL_PENALTY


@outline
def _change_basis(settings: Settings, state: State, rows: int) -> None:
    """Express all labels so far in the new basis."""
    size, image = settings.window, settings.factor[0]
    for a in range(2 * settings.order):
        direction = state.basis[a]
        for i in range(size):
            image[i] = 0.0
        for i in range(size):
            for k in range(size):
                low, high = min(i, k), max(i, k)
                moment = state.moments[(high * (high + 1) >> 1) + low]
                image[i] = fma(moment, direction[k], image[i])
        for b in range(a + 1):
            state.gram[a, b] = inner(state.basis[b], image, size)
        for i in range(rows):
            state.label_gram[i, a] = inner(state.label_moments[i], direction, size)


@outline
def _absorb(settings: Settings, state: State, signals: Signals, w: Array, slot: int) -> None:
    """Learn from the labels in the ring's `slot`, whose window is `w`."""
    m, size, order, variates = signals.features, settings.window, settings.order, settings.variates
    mask = to_mask(state.waiting[slot], w)
    state.count[0] += where(mask, 1.0, 0.0)
    for a in range(2 * order):
        variates[a] = where(mask, inner(state.basis[a], w, m if a < order else size), 0.0)
        add_multiple(state.gram[a], variates[a], variates, a + 1)
    for i in range(size):
        weight, at = where(mask, w[i], 0.0), i * (i + 1) >> 1
        for k in range(i + 1):
            state.moments[at + k] = fma(weight, w[k], state.moments[at + k])
    factors.whiten(state.upper, w, 0, m, 1, settings.gain)
    scale = factors.absorb_one(state, m, mask, settings.gain)
    for i in range(signals.rows):
        label = where(mask, state.waiting_label[slot, i], 0.0)
        plain = where(mask, inner(state.plain[i], w, m), 0.0)
        apart = inner(state.coefficients[i], variates, order) - plain
        miss = label - inner(state.coefficients[i], variates, 2 * order)
        # Later labels count for more, as the two learners keep improving.
        state.evidence[i, 0] += state.count[0] * apart * (miss + apart)
        state.evidence[i, 1] += state.count[0] * apart * apart
        add_multiple(state.plain[i], scale * (label - plain), settings.gain, m)
        add_multiple(state.label_moments[i], label, w, size)
        add_multiple(state.label_gram[i], label, variates, 2 * order)


@inline
def _weight(evidence: Array) -> Vector:
    """The least-squares weight of the subspace's prediction, within [0, 1]."""
    ratio = where(evidence[0] > 0.0, evidence[0] / evidence[1], 0.0)
    return where(evidence[0] < evidence[1], ratio, 1.0)


@outline
def _solve(settings: Settings, state: State, signals: Signals) -> None:
    m, count, system = signals.features, 2 * settings.order, settings.system
    for a in range(count):
        for b in range(a):
            system[a, b] = state.gram[a, b]
        system[a, a] = state.gram[a, a] + state.penalty[a]
    linalg.cholesky(system, count)
    for i in range(signals.rows):
        coefficients, weight = state.coefficients[i], _weight(state.evidence[i])
        for a in range(count):
            coefficients[a] = state.label_gram[i, a]
        linalg.solve_lower(system, coefficients, count)
        linalg.solve_upper(system, coefficients, count)
        for k in range(m):
            state.taps[i, k] = (1.0 - weight) * state.plain[i, k]
        for a in range(settings.order):
            add_multiple(state.taps[i], weight * coefficients[a], state.basis[a], m)


def learn(
    settings: Settings, state: State, signals: Signals, start: int, first: int, last: int
) -> None:
    age, ready, summed = start - settings.begin, first, first
    slot = (age + first) % settings.future
    for step in range(first, last):
        refit = age + step == state.next_fit[0]
        if refit or state.waiting[slot]:
            taps.predict(state.taps, signals, ready, step + 1)
            ready = step + 1
            if refit:
                _add_products(settings, state, signals, summed, ready, age)
                summed = ready
                _fit_basis(settings, state, signals.features, age + step)
                _change_basis(settings, state, signals.rows)
                _solve(settings, state, signals)
                state.next_fit[0] *= 2
            if state.waiting[slot]:
                _absorb(settings, state, signals, signals.past[step - settings.future], slot)
                _solve(settings, state, signals)
        state.waiting[slot] = signals.asked[step]
        if signals.asked[step]:
            for i in range(signals.rows):
                state.waiting_label[slot, i] = signals.label[step, i]
        slot = slot + 1 if slot + 1 < settings.future else 0
    taps.predict(state.taps, signals, ready, last)
    _add_products(settings, state, signals, summed, last, age)
