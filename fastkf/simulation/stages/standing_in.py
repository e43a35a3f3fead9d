"""Another's predictions in the place of a learner's, up to a step that is each trial's own."""

from typing import NamedTuple

import numpy as np

from fastkf.lanes.memory import Batch, Buffer
from fastkf.lanes.program import Stage
from fastkf.lanes.simd import Array, where


class Settings(NamedTuple):
    rows: int
    until: Array


class Signals(NamedTuple):
    theirs: Array
    prediction: Array


def stand_in(
    settings: Settings, state: tuple[()], signals: Signals, start: int, first: int, last: int
) -> None:
    for step in range(first, last):
        early = settings.until[0] > start + step
        for i in range(settings.rows):
            own = signals.prediction[step, i]
            signals.prediction[step, i] = where(early, signals.theirs[step, i], own)


def stage(batch: Batch, rows: int, until: np.ndarray, theirs: Buffer, prediction: Buffer) -> Stage:
    settings = Settings(rows, batch.each(until.astype(float)))
    return Stage(stand_in, settings, (), Signals._make([theirs, prediction]))
