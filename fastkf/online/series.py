"""The kernel of `learning`: for each row it makes z, calls the learners, and keeps the row.

Nothing here looks ahead, and nothing depends on how the rows are cut into calls. To predict H
steps ahead, outputs and labels arrive H − 1 rows late, and inputs on time.
"""

import math
from typing import Any, NamedTuple

import numpy as np
from numba.extending import register_jitable

from fastkf.lanes.cache import at_first_call
from fastkf.lanes.simd import call
from fastkf.learners.single import FORECAST, UPDATE
from fastkf.online.channels import observe, wakes

FINISHED, PARTIAL_LABEL, RESCALE, WAKE = range(4)
"""Why `feed` returned."""

PREDICT, LEARN, WATCH = range(3)
"""Only predict the first row; learn too; also stop where a scale turns out to be wrong."""


class Options(NamedTuple):
    outputs: int
    channels: int  # outputs and inputs
    delay: int  # H − 1
    current_outputs: int  # 1 if z has this row's
    current_inputs: int
    centred: int
    centred_on_first: int  # 1 if a channel's centre is simply its first value
    self_labelled: int  # 1 if the outputs are the labels
    scaled_labels: int  # 1 if they are scaled as outputs too
    mean_origin: int  # 1 if a label's origin is its mean so far
    changes: int  # 1 if z and the label are both taken less what they were at the last label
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
    reference: np.ndarray  # [label]: z at its last value, for `changes`
    calls: np.ndarray  # [learner, FORECAST or UPDATE, address and three arguments]
    now: np.ndarray  # the signals that all the learners share
    past: np.ndarray
    asked: np.ndarray
    label: np.ndarray
    prediction: np.ndarray


@register_jitable
def _feature(stream: Stream, y: np.ndarray, back: int, column: int) -> float:
    """`back` counts rows from the newest lag of z_t. A missing input keeps its last value."""
    options, channel = stream.options, stream.channels[column]
    is_output = column < options.outputs
    back -= options.current_outputs if is_output else options.current_inputs - options.delay
    value = y[column] if back < 0 else stream.window[-1 - back, column]
    if math.isnan(value) and not is_output and back < 0:
        value = stream.window[-1, column]
    if math.isnan(value) or (options.centred_on_first and not channel.rows):
        return 0.0
    value = (value - channel.centre) * channel.gain
    return min(max(value, -channel.limit), channel.limit) if channel.limit else value


@register_jitable
def _set_features(stream: Stream, y: np.ndarray, z: np.ndarray, back: int) -> None:
    options = stream.options
    at = options.memory * options.width
    for row in range(options.memory):
        lag = back + options.memory - 1 - row
        for column in range(options.channels):
            z[row * options.width + column] = _feature(stream, y, lag, column)
    for newer in range(options.delay):
        for column in range(options.outputs, options.channels):
            z[at] = _feature(stream, y, back - 1 - newer, column)
            at += 1
    for i in range(stream.window.shape[1] - options.channels):
        last = stream.window[-1 - back, options.channels + i] - stream.origin[i]
        z[at + i] = 0.0 if math.isnan(last) else last


@register_jitable
def _subtract_reference(stream: Stream, labels: np.ndarray, learner: int, mode: int) -> None:
    """A learner's labels come together, so each of them has the same reference."""
    for k in range(stream.reference.shape[1]):
        z, before = stream.past[k], 0.0
        for i in range(len(labels)):
            if stream.owner[i] == learner:
                before = stream.reference[i, k]
                if mode != PREDICT and not math.isnan(labels[i]):
                    stream.reference[i, k] = z
        stream.now[k] -= before
        stream.past[k] = z - before


@register_jitable
def _is_partial(stream: Stream, labels: np.ndarray, learner: int) -> bool:
    present = absent = False
    for i, label in enumerate(labels):
        if stream.owner[i] == learner:
            present, absent = present or not math.isnan(label), absent or math.isnan(label)
    return present and absent


@register_jitable
def _origin_and_gain(stream: Stream, i: int) -> tuple[float, float]:
    """Of label i."""
    channel = stream.channels[i if stream.options.scaled_labels else 0]
    has_centre = channel.rows > 0 or not stream.options.centred_on_first
    if stream.options.scaled_labels and channel.gain > 0 and has_centre:
        return channel.centre, channel.gain
    return 0.0 if math.isnan(stream.origin[i]) else stream.origin[i], 1.0


@register_jitable
def _call_learner(
    stream: Stream, learner: int, labels: np.ndarray, out: np.ndarray, mode: int
) -> None:
    stream.asked[0] = 0
    for i, label in enumerate(labels):
        stream.label[i] = 0.0
        if stream.owner[i] == learner:
            out[i] = _origin_and_gain(stream, i)[0]
            if mode != PREDICT and not math.isnan(label) and stream.clock[0] >= stream.clock[1]:
                first = math.isnan(stream.origin[i])
                if first:
                    stream.origin[i] = label
                origin, gain = _origin_and_gain(stream, i)
                stream.asked[0] = 0 if first and stream.options.changes else 1
                stream.label[i] = (label - origin) * gain
                stream.seen[i] += 1
                if stream.options.mean_origin:
                    stream.origin[i] += (label - origin) / stream.seen[i]
                if stream.options.changes:
                    stream.origin[i] = label
    calls = stream.calls[learner]
    # Without a delay, an update predicts too.
    forecasts = mode == PREDICT or stream.options.delay > 0 or not calls[UPDATE, 0]
    for kind in (FORECAST, UPDATE):
        needed = forecasts if kind == FORECAST else mode != PREDICT
        stage = calls[kind]
        if needed and stage[0]:
            call(stage[0], (stage[1], stage[2], stage[3], stream.clock[0], 0, 1))
    for i in range(len(out)):
        if stream.owner[i] == learner:
            out[i] += stream.prediction[i] / _origin_and_gain(stream, i)[1]


@register_jitable
def _keep(stream: Stream, y: np.ndarray, labels: np.ndarray, prediction: np.ndarray) -> bool:
    """Returns whether a scale is off. A missing output becomes its prediction, within its range."""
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
            if options.centred_on_first and not channel.rows:
                channel.centre = value
            rescale |= observe(channel, value, options.centred)
        elif column < options.outputs:
            if options.self_labelled and channel.rows:
                value = min(max(prediction[column], channel.low), channel.high)
            window[-1, column] = value
    for i, label in enumerate(labels):
        if window.shape[1] > options.channels and not math.isnan(label):
            window[-1, options.channels + i] = label
    stream.clock[0] += 1
    return rescale


@at_first_call(_nrt=False)
def feed(stream: Stream, y: Any, labels: Any, out: Any, mode: int) -> tuple[int, int]:
    """Returns the number of rows taken, and why no more were."""
    delay = stream.options.delay
    for row in range(len(y)):
        for column in range(y.shape[1] if mode == WATCH else 0):
            if wakes(stream.channels[column], y[row, column]):
                return row, WAKE
        for learner in range(len(stream.calls)):
            if mode != PREDICT and _is_partial(stream, labels[row], learner):
                return row, PARTIAL_LABEL
        for learner in range(len(stream.calls)):
            if learner == 0 or stream.options.changes:
                _set_features(stream, y[row], stream.now, 0)
                if delay:
                    _set_features(stream, y[row], stream.past, delay)
                _subtract_reference(stream, labels[row], learner, mode)
            _call_learner(stream, learner, labels[row], out[row], mode)
        if mode != PREDICT and _keep(stream, y[row], labels[row], out[row]) and mode == WATCH:
            return row + 1, RESCALE
    return len(y), FINISHED
