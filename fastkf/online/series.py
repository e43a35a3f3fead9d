"""Feed a measured series to the simulator's learner stages, one row at a time.

Nothing here looks ahead, and nothing depends on how the rows are cut into calls. To predict H
steps ahead, outputs and labels arrive H − 1 rows late, and inputs on time.
"""

import functools
import math
from typing import Any, NamedTuple

import numba
import numpy as np
from numba.extending import register_jitable

from fastkf.lanes.cache import compiled
from fastkf.lanes.simd import call
from fastkf.online.channels import CHANNEL, observe, wakes

FINISHED, PARTIAL_LABEL, RESCALE, WAKE = range(4)
"""Why `feed` returned."""

PREDICT, LEARN, WATCH = range(3)
"""Only predict the first row; learn too; also stop where a scale turns out to be wrong."""

FORECAST, UPDATE = range(2)
"""A learner's two stages. An address of 0 stands for none."""


class Options(NamedTuple):
    outputs: int
    channels: int  # outputs and inputs
    delay: int  # H − 1
    current_outputs: int  # 1 if z has this row's
    current_inputs: int
    centred: int
    shifted: int  # 1 if a channel's centre is simply its first value
    self_labelled: int  # 1 if the outputs are the labels
    scaled_labels: int  # 1 if they are scaled as outputs too
    drifting: int  # 1 if a label's origin is its mean so far
    memory: int  # rows in z's buffer
    width: int  # numbers in each


class Stream(NamedTuple):
    options: Options
    clock: np.ndarray  # the step, and the first step whose label belongs to this epoch
    channels: np.ndarray  # of CHANNEL
    window: np.ndarray  # [row], oldest first: the channels, and any last labels. NaN if unseen
    made: np.ndarray  # a ring of the last H predictions
    origin: np.ndarray  # [label]: subtracted from it; NaN until its first value
    seen: np.ndarray  # [label]: how many there have been
    owner: np.ndarray  # [label]: the learner that predicts it
    calls: np.ndarray  # [learner, FORECAST or UPDATE, address and three arguments]
    now: np.ndarray  # the signals that all the learners share
    past: np.ndarray
    asked: np.ndarray
    label: np.ndarray
    prediction: np.ndarray


@register_jitable
def _feature(stream: Stream, y: np.ndarray, back: int, column: int) -> float:
    """`back` counts rows from the newest lag of z_t. A missing input is held."""
    options, channel = stream.options, stream.channels[column]
    back += (
        -options.current_outputs
        if column < options.outputs
        else options.delay - options.current_inputs
    )
    value = y[column] if back < 0 else stream.window[-1 - back, column]
    if math.isnan(value) and column >= options.outputs and back < 0:
        value = stream.window[-1, column]
    if math.isnan(value) or (options.shifted and not channel.rows):
        return 0.0
    value = (value - channel.centre) * channel.gain
    return min(max(value, -channel.limit), channel.limit) if channel.limit else value


@register_jitable
def _set_features(stream: Stream, y: np.ndarray, z: np.ndarray, back: int) -> None:
    options = stream.options
    at = options.memory * options.width
    for row in range(options.memory):
        for column in range(options.channels):
            z[row * options.width + column] = _feature(
                stream, y, back + options.memory - 1 - row, column
            )
    for newer in range(options.delay):
        for column in range(options.outputs, options.channels):
            z[at] = _feature(stream, y, back - 1 - newer, column)
            at += 1
    for i in range(stream.window.shape[1] - options.channels):
        last = stream.window[-1 - back, options.channels + i] - stream.origin[i]
        z[at + i] = 0.0 if math.isnan(last) else last


@register_jitable
def _is_partial(stream: Stream, labels: np.ndarray, learner: int) -> bool:
    present = absent = False
    for i, label in enumerate(labels):
        if stream.owner[i] == learner:
            present, absent = present or not math.isnan(label), absent or math.isnan(label)
    return present and absent


@register_jitable
def _frame(stream: Stream, i: int) -> tuple[float, float]:
    """The origin and the gain of a label."""
    if stream.options.scaled_labels and stream.channels[i].gain > 0:
        return stream.channels[i].centre, stream.channels[i].gain
    return 0.0 if math.isnan(stream.origin[i]) else stream.origin[i], 1.0


@register_jitable
def _consult(stream: Stream, learner: int, labels: np.ndarray, out: np.ndarray, mode: int) -> None:
    stream.asked[0] = 0
    for i, label in enumerate(labels):
        stream.label[i] = 0.0
        if stream.owner[i] == learner:
            out[i] = _frame(stream, i)[0]
            if mode != PREDICT and not math.isnan(label) and stream.clock[0] >= stream.clock[1]:
                if math.isnan(stream.origin[i]):
                    stream.origin[i] = label
                origin, gain = _frame(stream, i)
                stream.asked[0], stream.label[i] = 1, (label - origin) * gain
                stream.seen[i] += 1
                if stream.options.drifting:
                    stream.origin[i] += (label - origin) / stream.seen[i]
    calls = stream.calls[learner]
    for kind in (FORECAST, UPDATE):
        # Without a delay, an update predicts too.
        needed = (
            mode != PREDICT
            if kind == UPDATE
            else mode == PREDICT or stream.options.delay > 0 or not calls[UPDATE, 0]
        )
        if needed and calls[kind, 0]:
            call(
                calls[kind, 0],
                (calls[kind, 1], calls[kind, 2], calls[kind, 3], stream.clock[0], 0, 1),
            )
    for i in range(len(out)):
        if stream.owner[i] == learner:
            out[i] += stream.prediction[i] / _frame(stream, i)[1]


@register_jitable
def _push(stream: Stream, y: np.ndarray, labels: np.ndarray, prediction: np.ndarray) -> bool:
    """A missing output's stand-in is its prediction, kept within its range so far."""
    options, window, rescale = stream.options, stream.window, False
    for i, value in enumerate(prediction):
        stream.made[stream.clock[0] % len(stream.made), i] = value
    prediction = stream.made[(stream.clock[0] + 1) % len(stream.made)]
    for row in range(len(window) - 1):
        for column in range(window.shape[1]):
            window[row, column] = window[row + 1, column]
    for column, value in enumerate(y):
        channel = stream.channels[column]
        if not math.isnan(value):
            window[-1, column] = value
            if options.shifted and not channel.rows:
                channel.centre = value
            rescale |= observe(channel, value, options.centred)
        elif column < options.outputs:
            known = options.self_labelled and channel.rows
            window[-1, column] = (
                min(max(prediction[column], channel.low), channel.high) if known else value
            )
    for i, label in enumerate(labels):
        if window.shape[1] > options.channels and not math.isnan(label):
            window[-1, options.channels + i] = label
    stream.clock[0] += 1
    return rescale


def _feed(stream: Stream, y: Any, labels: Any, out: Any, mode: int) -> tuple[int, int]:
    """Returns the number of rows taken, and why no more were."""
    delay = stream.options.delay
    for row in range(len(y)):
        for column in range(y.shape[1] if mode == WATCH else 0):
            if wakes(stream.channels[column], y[row, column]):
                return row, WAKE
        for learner in range(len(stream.calls)):
            if mode != PREDICT and _is_partial(stream, labels[row], learner):
                return row, PARTIAL_LABEL
        _set_features(stream, y[row], stream.now, 0)
        if delay:
            _set_features(stream, y[row], stream.past, delay)
        for learner in range(len(stream.calls)):
            _consult(stream, learner, labels[row], out[row], mode)
        if mode != PREDICT and _push(stream, y[row], labels[row], out[row]) and mode == WATCH:
            return row + 1, RESCALE
    return len(y), FINISHED


@functools.cache
def feeder() -> Any:
    whole, real, tuples = numba.int64, numba.float64, numba.types
    fields = [
        tuples.NamedUniTuple(whole, len(Options._fields), Options),
        whole[::1],
        numba.from_dtype(CHANNEL)[::1],
    ]
    fields += [
        real[:, ::1],
        real[:, ::1],
        real[::1],
        whole[::1],
        whole[::1],
        whole[:, :, ::1],
    ]
    fields += [real[::1], real[::1], whole[::1], real[::1], real[::1]]
    rows = real[:, ::1]
    signature = (tuples.NamedTuple(fields, Stream), rows, rows, rows, whole)
    return compiled(_feed, signature, numba.njit, nogil=True, _nrt=False)
