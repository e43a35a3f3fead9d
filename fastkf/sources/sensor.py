"""A noisy look at a state, in the lanes that ask for one."""

from typing import NamedTuple

import numpy as np

from fastkf.lanes import random
from fastkf.lanes.memory import Batch, Buffer
from fastkf.lanes.program import Stage
from fastkf.lanes.simd import Array, fma, to_mask


class Sensor(NamedTuple):
    states: int
    factor: Array  # of the label's error


class SensorState(NamedTuple):
    generator: Array


class SensorSignals(NamedTuple):
    asked: Array
    path: Array
    draws: Array  # scratch
    label: Array


def measure(
    sensor: Sensor, state: SensorState, signals: SensorSignals, start: int, first: int, last: int
) -> None:
    """The label is x + ṽ. Lanes that did not ask get a value that nothing may use."""
    n, draws = sensor.states, signals.draws
    for step in range(first, last):
        if signals.asked[step]:
            mask = to_mask(signals.asked[step], draws)
            for k in range(0, n, 2):
                radius = random.draw(state.generator, mask)
                angle = random.draw(state.generator, mask)
                draws[k], draws[k + 1] = random.normal_pair(radius, angle)
            for i in range(n):
                label = signals.path[step, i]
                for k in range(n):
                    label = fma(sensor.factor[i, k], draws[k], label)
                signals.label[step, i] = label


def sensor_stage(
    batch: Batch, factor: np.ndarray, generator: Buffer, asked: Buffer, path: Buffer, label: Buffer
) -> Stage:
    """`factor` is a stack: of one for all trials, or of one for each."""
    n = factor.shape[1]
    wires = SensorSignals(asked, path, batch.scratch("label noise", n + 1), label)
    sensor = Sensor(batch.size(n), batch.matrix(factor))
    return Stage(measure, sensor, SensorState(generator), wires)
