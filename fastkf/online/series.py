"""Feed a measured series to the simulator's learner stages, one row at a time.

Nothing here looks ahead, and nothing depends on how the rows are cut into calls.
"""

import functools
import math
from typing import Any, NamedTuple

import numba
import numpy as np
from numba.extending import register_jitable

from fastkf.lanes.cache import compiled
from fastkf.lanes.simd import call

FINISHED, PARTIAL_LABEL, RESCALE = range(3)
"""Why `feed` returned."""

PREDICT, LEARN, WATCH = range(3)
"""Only predict the first row; learn too; also stop where a scale turns out to be wrong."""

OUTPUT = np.dtype(
    [(name, np.float64) for name in ("count", "mean", "squares", "last", "low", "high")]
    + [(name, np.float64) for name in ("centre", "gain", "size", "open")]
)
"""What is known of one output. The learner sees (y − centre) · gain, which may change while
`open`. The moments leave out repeats, so a stuck sensor does not shrink its `size`."""

_DRIFT = 1.5


class Stream(NamedTuple):
    options: np.ndarray  # current; centred; the outputs are the labels; return them, filled in
    clock: np.ndarray
    outputs: np.ndarray  # of OUTPUT
    window: np.ndarray  # [row, output], oldest first: NaN before an output is first seen
    origin: np.ndarray  # [label]: subtracted from it; NaN until its first value
    owner: np.ndarray  # [label]: the learner that predicts it
    calls: np.ndarray  # [learner, learn or predict, address and three arguments]
    past: np.ndarray  # the signals that all the learners share
    asked: np.ndarray
    label: np.ndarray
    prediction: np.ndarray


@register_jitable
def _set_features(stream: Stream, y: np.ndarray) -> None:
    rows, current = len(stream.window), stream.options[0]
    for channel in range(len(y)):
        centre, gain = stream.outputs[channel].centre, stream.outputs[channel].gain
        for row in range(rows):
            newest = row + current == rows
            value = y[channel] if newest else stream.window[row + current, channel]
            stream.past[row, channel] = 0.0 if math.isnan(value) else (value - centre) * gain


@register_jitable
def _is_partial(stream: Stream, label: np.ndarray, learner: int) -> bool:
    present = absent = False
    for i in range(len(label)):
        if stream.owner[i] == learner:
            present, absent = present or not math.isnan(label[i]), absent or math.isnan(label[i])
    return present and absent


@register_jitable
def _consult(stream: Stream, learner: int, label: np.ndarray, out: np.ndarray, mode: int) -> None:
    stream.asked[0] = 0
    for i in range(len(label)):
        stream.label[i] = 0.0
        if stream.owner[i] == learner:
            out[i] = 0.0 if math.isnan(stream.origin[i]) else stream.origin[i]
            if mode != PREDICT and not math.isnan(label[i]):
                if math.isnan(stream.origin[i]):
                    stream.origin[i] = label[i]
                stream.asked[0], stream.label[i] = 1, label[i] - stream.origin[i]
    stage = stream.calls[learner, 1 if mode == PREDICT else 0]
    call(stage[0], (stage[1], stage[2], stage[3], stream.clock[0], 0, 1))
    for i in range(len(label)):
        if stream.owner[i] == learner:
            out[i] += stream.prediction[i]


@register_jitable
def _observe(output: Any, value: float, centred: bool) -> bool:
    """Welford's update. Returns whether the output now needs another centre or gain."""
    if output.count and value == output.last:
        return False
    shift, output.last = value - output.mean, value
    output.count += 1
    output.mean += shift / output.count
    output.squares += shift * (value - output.mean)
    output.low, output.high = min(output.low, value), max(output.high, value)
    output.size = math.sqrt(output.squares / output.count + (0.0 if centred else output.mean**2))
    if not output.open:
        return output.gain == 0 and output.size > 0
    off_centre = centred and abs(output.mean - output.centre) > output.size
    return output.size > 0 and (off_centre or not 1 / _DRIFT < output.size * output.gain < _DRIFT)


@register_jitable
def _filled(stream: Stream, y: np.ndarray, prediction: np.ndarray, channel: int) -> float:
    """A missing output's stand-in is its prediction, kept within its range so far."""
    output = stream.outputs[channel]
    if math.isnan(y[channel]) and stream.options[2] and output.count:
        return min(max(prediction[channel], output.low), output.high)
    return y[channel]


@register_jitable
def _push(stream: Stream, y: np.ndarray, prediction: np.ndarray) -> bool:
    rescale = False
    for channel in range(len(y)):
        for row in range(len(stream.window) - 1):
            stream.window[row, channel] = stream.window[row + 1, channel]
        stream.window[-1, channel] = _filled(stream, y, prediction, channel)
        if not math.isnan(y[channel]):
            rescale |= _observe(stream.outputs[channel], y[channel], stream.options[1])
    stream.clock[0] += 1
    return rescale


def _feed(stream: Stream, y: Any, labels: Any, out: Any, mode: int) -> tuple[int, int]:
    """Returns the number of rows taken, and why no more were."""
    for row in range(len(y)):
        for learner in range(len(stream.calls)):
            if mode != PREDICT and _is_partial(stream, labels[row], learner):
                return row, PARTIAL_LABEL
        _set_features(stream, y[row])
        for learner in range(len(stream.calls)):
            _consult(stream, learner, labels[row], out[row], mode)
        rescale = mode != PREDICT and _push(stream, y[row], out[row])
        for channel in range(out.shape[1] if stream.options[3] else 0):
            out[row, channel] = _filled(stream, y[row], out[row], channel)
        if rescale and mode == WATCH:
            return row + 1, RESCALE
    return len(y), FINISHED


@functools.cache
def feeder() -> Any:
    whole, real = numba.int64, numba.float64
    fields = [whole[::1], whole[::1], numba.from_dtype(OUTPUT)[::1], real[:, ::1], real[::1]]
    fields += [whole[::1], whole[:, :, ::1], real[:, ::1], whole[::1], real[::1], real[::1]]
    rows = real[:, ::1]
    signature = (numba.types.NamedTuple(fields, Stream), rows, rows, rows, whole)
    return compiled(_feed, signature, numba.njit, nogil=True, _nrt=False)
