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
from fastkf.online import outages
from fastkf.online.channels import observe, wakes
from fastkf.online.single import FORECAST, UPDATE

FINISHED, PARTIAL_LABEL, RESCALE, WAKE = range(4)
"""Why `feed` returned."""

PREDICT, LEARN, WATCH = range(3)
"""Only predict the first row; learn too; also stop where a scale turns out to be wrong."""


_TAIL = 15.0  # usual errors, past which a row counts as if its error were only that
_SETTLED, _RECENT = 8, 32  # labels, of the usual error


class Switches(NamedTuple):
    outputs: int
    channels: int  # outputs and inputs
    delay: int  # H − 1
    current_outputs: int  # 1 if z has this row's
    current_inputs: int
    centred: int
    centred_on_first: int  # 1 if a channel's centre is simply its first value
    by_surprise: int  # 1 if a channel is scaled by what the last values fail to foretell of it
    self_labelled: int  # 1 if the outputs are the labels
    scaled_labels: int  # 1 if they are scaled as outputs too
    mean_origin: int  # 1 if a label's origin is its mean so far
    changes: int  # 1 if z and the label are both taken less what they were at the last label
    robust: int  # 1 if a row counts for less when its error is far in the tail
    memory: int  # rows in z's buffer
    width: int  # numbers in each


class Stream(NamedTuple):
    options: Switches
    clock: np.ndarray  # the step, and the first step whose label belongs to this epoch
    channels: np.ndarray  # of CHANNEL
    gaps: np.ndarray  # [output], of OUTAGE. Pickles have it by this name
    window: np.ndarray  # [row], oldest first: the channels, and any last labels. NaN if unseen
    made: np.ndarray  # a ring of the last H predictions
    origin: np.ndarray  # [label]: subtracted from it; NaN until its first value
    seen: np.ndarray  # [label]: how many there have been
    owner: np.ndarray  # [label]: the learner that predicts it
    reference: np.ndarray  # [label]: z at its last value, for `changes`
    usual: np.ndarray  # [label]: its usual squared error and its last value, if `robust`
    calls: np.ndarray  # [learner, FORECAST or UPDATE, address and three arguments]
    now: np.ndarray  # the signals that all the learners share
    past: np.ndarray
    asked: np.ndarray
    label: np.ndarray
    prediction: np.ndarray


@register_jitable
def _value(stream: Stream, y: np.ndarray, back: int, column: int) -> float:
    """From the newest row of the window, or at −1 from y. A missing input keeps its last value."""
    if back < 0 and not (math.isnan(y[column]) and column >= stream.options.outputs):
        return y[column]
    return stream.window[-1 - max(back, 0), column]


@register_jitable
def _scaled(channel: Any, value: float) -> float:
    value = 0.0 if math.isnan(value) else (value - channel.centre) * channel.gain
    return min(max(value, -channel.limit), channel.limit) if channel.limit else value


@register_jitable
def _set_features(stream: Stream, y: np.ndarray, z: np.ndarray, back: int) -> None:
    """As they were so many rows ago."""
    options, window = stream.options, stream.window
    newest, inputs = (options.memory - 1) * options.width, options.channels - options.outputs
    for column in range(options.channels):
        channel, is_output = stream.channels[column], column < options.outputs
        first = back - (
            options.current_outputs if is_output else options.current_inputs - options.delay
        )
        known = channel.rows > 0 or not options.centred_on_first
        z[newest + column] = _scaled(channel, _value(stream, y, first, column)) if known else 0.0
        for lag in range(1, options.memory):
            z[newest - lag * options.width + column] = _scaled(
                channel, window[len(window) - 1 - first - lag, column]
            )
        for lag in range(options.memory if is_output and stream.gaps[column].spacing > 1 else 0):
            value = outages.slow_lag(stream.gaps[column], window[:, column], lag, back)
            z[newest - lag * options.width + column] = _scaled(channel, value)
        for newer in range(0 if is_output else options.delay):
            value = _scaled(channel, _value(stream, y, first - 1 - newer, column)) if known else 0.0
            z[newest + options.width + newer * inputs + column - options.outputs] = value
    at = options.memory * options.width + options.delay * inputs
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
    calls, options = stream.calls[learner], stream.options
    # Without a delay, an update predicts too.
    apart = mode == PREDICT or options.delay > 0 or options.robust > 0 or not calls[UPDATE, 0]
    _call(stream, calls[FORECAST if apart else UPDATE])
    for i in range(len(out)):
        if stream.owner[i] == learner:
            out[i] += stream.prediction[i] / _origin_and_gain(stream, i)[1]
    if apart and mode != PREDICT and calls[UPDATE, 0]:
        root = _weigh(stream, learner, labels, out) if options.robust and stream.asked[0] else 1.0
        _scale_row(stream, root)
        _call(stream, calls[UPDATE])
        _scale_row(stream, 1 / root)


@register_jitable
def _call(stream: Stream, stage: np.ndarray) -> None:
    call(stage[0], (stage[1], stage[2], stage[3], stream.clock[0], 0, 1))


@register_jitable
def _weigh(stream: Stream, learner: int, labels: np.ndarray, out: np.ndarray) -> float:
    """The root of the row's weight, by Huber's rule. Its error tells of a wild z and of a wild
    label alike. It is a power of 2, so that scaling by it can be undone.
    """
    made = stream.made[(stream.clock[0] + 1) % len(stream.made)] if stream.options.delay else out
    weight = 1.0
    for i, label in enumerate(labels):
        usual = stream.usual[i]
        if stream.owner[i] == learner and stream.seen[i] > 1:
            square, limit = (label - made[i]) ** 2, _TAIL**2 * usual[0]
            if square > limit > 0 and stream.seen[i] > _SETTLED:
                weight, square = min(weight, limit / square), limit + 1e-6 * square
            if label != usual[1]:  # a constant says nothing of the errors to come
                usual[0] += (square - usual[0]) / min(stream.seen[i] - 1, _RECENT)
            usual[1] = label
    return 1.0 if weight == 1 else 2.0 ** math.ceil(math.log2(max(weight, 1e-120)) / 2)


@register_jitable
def _scale_row(stream: Stream, factor: float) -> None:
    for numbers in (stream.past, stream.label):
        for k in range(len(numbers) if factor != 1 else 0):
            numbers[k] *= factor


@register_jitable
def _keep(stream: Stream, y: np.ndarray, labels: np.ndarray, prediction: np.ndarray) -> bool:
    """Returns whether a scale is off."""
    options, window, rescale = stream.options, stream.window, False
    for i, value in enumerate(prediction):
        stream.made[stream.clock[0] % len(stream.made), i] = value
    prediction = stream.made[(stream.clock[0] + 1) % len(stream.made)]
    for column, value in enumerate(y):
        channel, lags = stream.channels[column], window[:, column]
        if options.self_labelled and column < options.outputs and channel.rows:
            outages.keep(stream.gaps[column], channel, lags, value, prediction[column])
        else:  # an input is held
            outages.push(
                lags, lags[-1] if column >= options.outputs and math.isnan(value) else value
            )
        if not math.isnan(value):
            if options.centred_on_first and not channel.rows:
                channel.centre = value
            rescale |= observe(channel, value, options.centred, options.by_surprise)
    for i in range(window.shape[1] - options.channels):
        lags = window[:, options.channels + i]
        outages.push(lags, lags[-1] if math.isnan(labels[i]) else labels[i])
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
