"""The plant and the Kalman filter, as closed loops in ξ = (state, controller's state):

    y = H ξ + v        ξ ← F ξ + G v + w        ξ̂ ← F ξ̂ + L_t (y − H ξ̂)

Rows are taken a group at a time, to keep their sums in registers. The last group may overlap
the one before it, which repeats a few rows and needs no second loop for a remainder.
"""

from typing import NamedTuple

from fastkf.kernels.simd import Array, fma, inline, registers

_SMALL = 4


class Plant(NamedTuple):
    size: int  # of ξ
    outputs: int
    size_group: int
    output_group: int
    F: Array
    H: Array
    G: Array
    feedback: int  # 0 if G is zero
    states: int
    factor: Array  # from draws to (w, v)
    diagonal: int  # 1 if the factor is
    memory: int  # past outputs to keep


class PlantState(NamedTuple):
    now: Array
    history: Array  # [memory + step, output]


class PlantSignals(NamedTuple):
    draws: Array
    noise: Array  # scratch: one step's (w, v), where they are correlated
    path: Array  # ξ, with one more row than the block


class Filter(NamedTuple):
    size: int
    outputs: int
    size_group: int
    output_group: int
    F: Array
    H: Array
    gains: Array  # L_t in rows t·size and on; the last serves for all later steps
    last_gain: int


class FilterState(NamedTuple):
    now: Array


class FilterSignals(NamedTuple):
    y: Array
    innovation: Array  # scratch
    path: Array  # ξ̂, with one more row than the block
    expected: Array  # H ξ̂


@inline
def _add_product(
    sums: Array, group: int, matrix: Array, row: int, vector: Array, begin: int, end: int
) -> None:
    for k in range(begin, end):
        for i in range(group):
            sums[i] = fma(matrix[row + i, k - begin], vector[k], sums[i])


@inline
def _copy(target: Array, source: Array, count: int) -> None:
    for k in range(count):
        target[k] = source[k]


@inline
def _colour(plant: Plant, draws: Array, noise: Array) -> None:
    """Give one step's draws the covariances W and V."""
    for begin, end in ((0, plant.states), (plant.states, plant.states + plant.outputs)):
        for i in range(begin, end):
            total = 0.0
            for k in range(begin, end):
                total = fma(plant.factor[i, k], draws[k], total)
            noise[i] = total


@inline
def _noise(plant: Plant, signals: PlantSignals, step: int, channel: int) -> Array:
    if plant.diagonal:
        return plant.factor[channel, channel] * signals.draws[step, channel]
    return signals.noise[channel]


def simulate(
    plant: Plant, state: PlantState, signals: PlantSignals, start: int, first: int, last: int
) -> None:
    n, p, size, sums = plant.states, plant.outputs, plant.size, registers(state.now)
    _copy(state.history[0], state.history[last], plant.memory * p)
    _copy(signals.path[0], state.now, size)
    for step in range(last):
        now, y = signals.path[step], state.history[plant.memory + step]
        if not plant.diagonal:
            _colour(plant, signals.draws[step], signals.noise)
        group = plant.output_group
        for part in range((p + group - 1) // group):
            row = min(part * group, p - group)
            for i in range(group):
                sums[i] = _noise(plant, signals, step, n + row + i)
                if plant.feedback:
                    signals.noise[n + row + i] = sums[i]
            _add_product(sums, group, plant.H, row, now, 0, n)
            for i in range(group):
                y[row + i] = sums[i]
        group = plant.size_group
        for part in range((size + group - 1) // group):
            row = min(part * group, size - group)
            for i in range(group):
                sums[i] = _noise(plant, signals, step, row + i) if row + i < n else 0.0
            if plant.feedback:
                _add_product(sums, group, plant.G, row, signals.noise, n, n + p)
            _add_product(sums, group, plant.F, row, now, 0, size)
            for i in range(group):
                signals.path[step + 1, row + i] = sums[i]
    _copy(state.now, signals.path[last], size)


def kalman(
    model: Filter, state: FilterState, signals: FilterSignals, start: int, first: int, last: int
) -> None:
    p, size, sums = model.outputs, model.size, registers(state.now)
    # Each step waits for the one before, so a small filter is kept out of memory.
    small, held = max(size, p) <= _SMALL, registers(state.now)
    innovation = registers(state.now) if small else signals.innovation
    _copy(signals.path[0], state.now, size)
    if small:
        _copy(held, state.now, size)
    for step in range(last):
        now, gain = held if small else signals.path[step], min(start + step, model.last_gain) * size
        group = model.output_group
        for part in range((p + group - 1) // group):
            row = min(part * group, p - group)
            for i in range(group):
                sums[i] = 0.0
            _add_product(sums, group, model.H, row, now, 0, size)
            for i in range(group):
                innovation[row + i] = signals.y[step, row + i] - sums[i]
                signals.expected[step, row + i] = sums[i]
        group = model.size_group
        for part in range((size + group - 1) // group):
            row = min(part * group, size - group)
            for i in range(group):
                sums[i] = 0.0
            _add_product(sums, group, model.F, row, now, 0, size)
            _add_product(sums, group, model.gains, gain + row, innovation, 0, p)
            for i in range(group):
                signals.path[step + 1, row + i] = sums[i]
        if small:
            _copy(held, signals.path[step + 1], size)
    _copy(state.now, signals.path[last], size)
