"""Tell wild values from shifts of level, for a learner that has no scales.

A value that jumps far more than its channel usually moves is withheld. If the next is back where
the channel was, that is the end of it. If it is the same again, and far outside all that the
channel has shown, it is a fill value and stays withheld. Otherwise the level has shifted, and the
new values pass. Jumps that come often, or that follow a step of an input, are ordinary.

A machine that is off gives a constant too. So one is a level after all if a label leaves its range
with it, or if it could be a reading, and is common or follows an input.
"""

import math
from typing import Any, NamedTuple

import numpy as np
from numba.extending import register_jitable

from fastkf.lanes.cache import at_first_call
from fastkf.online.settings import FilterSettings

SOUND, DOUBTED, FILL, REPEATED = range(4)
"""The verdicts. REPEATED is for a fill value that follows itself."""

STRAY, MARKED = 4, 8
"""Added to those two: if the value's runs have not come at regular times; or if it is a marker."""

_FIELDS = {
    "last": 0.0,  # sound value
    "rows": 0.0,  # sound values
    "moves": 0.0,  # those that differed from the one before
    "power": 0.0,  # the mean square of recent moves
    "low": math.inf,
    "high": -math.inf,
    "gap": 0.0,  # rows since the last sound value
    "spacing": 1.0,  # the usual gap
    "still": 0.0,  # repeats of the last sound value
    "doubted": math.nan,  # the value before this one, if it was withheld
    "suspect": math.nan,  # the furthest that was DOUBTED
    "fill": math.nan,
    "filled": 0.0,  # values that were taken for one
    "since": 0.0,  # rows since its last run began
    "interval": 0.0,  # between its last two runs
    "regular": 0.0,  # runs in a row that kept that interval
    "known": 0.0,  # the largest shift so far
    "recent": 0.0,  # counts down from a shift
    "unsettled": 0.0,  # rows for which an input's step is still in z
    "jump": 0.0,  # the shift in the row that was judged last
}

_FAR, _FEW = 15.0, 5.0  # usual moves; and the count of moves at which that is doubled
_SETTLED, _RECENT = 8, 256  # moves
# Ranges, past which a constant is a fill value: where values never repeat, and where most do.
_APART = 0.25, 30.0
_ABSURD = 3.0  # ranges, past which even an input is doubted, and nines are a fill value
_COMMON = 0.1  # of the sound values
_REGULAR = 3  # runs
_NINES = np.array([round(10.0**k - d, 2) for k in range(2, 8) for d in (1, 0.1, 0.01)])
_MARKERS = np.r_[_NINES, _NINES.astype(np.float32), 2**15 - 1, 2**15, 2**16 - 1, 2**31 - 1, 2**31]


class _Layout(NamedTuple):
    """The columns are the outputs, the inputs, and then any states."""

    outputs: int
    channels: int
    span: int  # rows for which a value stays in z


def blank(count: int) -> np.ndarray:
    return np.array([tuple(_FIELDS.values())] * count, [(name, float) for name in _FIELDS])


@register_jitable
def _is_far(column: Any, move: float) -> bool:
    usual = math.sqrt(column.power)
    drift = min(2 * usual * (column.gap / column.spacing - 1), column.high - column.low)
    limit = usual * _FAR * (1 + (_FEW / max(column.moves, 1)) ** 4) + max(drift, 0.0)
    return move > limit and (column.moves > 1 or column.rows >= 2 * _SETTLED)


@register_jitable
def _is_marker(value: float) -> bool:
    """Loggers write nines, or the largest number that they can. It may have been a float32."""
    for marker in _MARKERS:
        if abs(value) == marker:
            return True
    return abs(value) > 1e19


@register_jitable
def _ranges_outside(column: Any, value: float) -> float:
    """NaN if the channel has never moved."""
    outside = max(column.low - value, value - column.high)
    return outside / (column.high - column.low) if column.moves else math.nan


@register_jitable
def could_be_a_reading(value: Any, low: Any, high: Any) -> Any:
    """It is 0, or has the sign of some readings and is not far larger."""
    return (value >= _ABSURD * np.minimum(low, 0)) & (value <= _ABSURD * np.maximum(high, 0))


@register_jitable
def _is_fill(column: Any, value: float, prompted: bool) -> bool:
    ranges = _ranges_outside(column, value)
    if ranges <= _APART[0]:
        return False
    if _is_marker(value) and not column.moves:  # huge values that differ are only large
        far = abs(value - column.last) > _ABSURD * abs(column.last)
        return far and (math.isnan(column.doubted) or value == column.doubted)
    common = column.filled > max(_COMMON * column.rows, _SETTLED)
    if (
        (common or prompted)
        and not _is_marker(value)
        and could_be_a_reading(value, column.low, column.high)
    ):
        return False
    apart = ranges > min(_APART[0] * (column.rows / max(column.moves, 1)) ** 2, _APART[1])
    if _is_marker(value):
        return apart and (ranges > _ABSURD or value == column.suspect)
    return apart and value in (column.doubted, column.suspect, column.fill)


@register_jitable
def _filled(column: Any, value: float) -> int:
    repeated, column.doubted, column.fill = value == column.doubted, value, value
    column.filled += 1
    if not repeated:
        kept = column.since == column.interval or column.regular >= _REGULAR
        column.regular, column.interval, column.since = kept * (column.regular + 1), column.since, 0
    unforeseen = MARKED if _is_marker(value) else STRAY * (column.regular < _REGULAR)
    return (REPEATED if repeated else FILL) + unforeseen


@register_jitable
def _judge(column: Any, value: float, known_input: bool, prompted: bool, span: int) -> int:
    if _is_fill(column, value, prompted):
        return _filled(column, value)
    move = abs(value - column.last) if column.rows else 0.0
    far, familiar = _is_far(column, move), move < 1.5 * column.known
    stays = abs(value - column.doubted) < _ABSURD * abs(column.doubted - column.last)
    stays &= column.doubted != column.fill or value == column.fill
    trusted = (known_input or prompted) and not _ranges_outside(column, value) > _ABSURD
    if far and not (stays or familiar or trusted):
        column.doubted = value
        column.suspect = column.suspect if abs(column.suspect - column.last) > move else value
        column.known = move if known_input else column.known  # its pulses are there to be used
        return DOUBTED
    if known_input and (far or (move and column.still >= 2 * _SETTLED)):
        column.unsettled = span
    if far and (prompted or (familiar and column.recent)):
        column.power = max(column.power, move * move / 16)
        column.moves = max(column.moves, _SETTLED)
    elif far:
        column.known, column.jump = max(column.known, move), move
        column.recent = 2 * span
    elif move:
        column.moves += 1
        column.power += (move * move - column.power) / min(column.moves, _RECENT)
    column.rows += 1
    column.spacing += (column.gap - column.spacing) / min(column.rows, _RECENT)
    column.low, column.high = min(column.low, value), max(column.high, value)
    column.last, column.doubted, column.gap = value, math.nan, 0.0
    column.still = 0 if move else column.still + 1
    return SOUND


@register_jitable
def _believe(causes: Any, rows: float) -> None:
    """A label has left its range. So constants that began within these rows are real levels."""
    for column in causes:
        if column.gap <= rows and not (math.isnan(column.doubted) or _is_marker(column.doubted)):
            column.low = min(column.low, column.doubted)
            column.high = max(column.high, column.doubted)
            column.fill = math.nan


@at_first_call(_nrt=False)
def _judge_rows(columns: Any, layout: _Layout, values: Any, verdicts: Any) -> int:
    """Returns the rows judged: it stops after a shift."""
    outputs, channels, span = layout
    causes = columns[outputs if channels == len(columns) else 0 : channels]
    for row in range(len(values)):
        shifted = prompted = False
        for turn in range(len(columns)):  # the inputs come first
            c = (turn + outputs) % len(columns)
            column, known_input = columns[c], outputs <= c < channels
            column.jump, column.recent = 0.0, max(column.recent - 1, 0)
            column.since += 1
            column.gap, column.unsettled = column.gap + 1, max(column.unsettled - 1, 0)
            if not math.isnan(values[row, c]):
                value, gap = values[row, c], column.gap
                strange = _ranges_outside(column, value) > 0.5 and column.moves >= _SETTLED
                verdict = _judge(column, value, known_input, prompted and not known_input, span)
                if strange and verdict <= DOUBTED and not channels - len(causes) <= c < channels:
                    _believe(causes, gap + span)
                verdicts[row, c], values[row, c] = verdict, column.last
            prompted |= known_input and column.unsettled > 0
            shifted |= column.jump > 0
        if shifted:
            return row + 1
    return len(values)


class WildValues:
    """It judges rows of the outputs, the inputs, and then any states."""

    def __init__(self, settings: FilterSettings, saved: np.ndarray | None = None) -> None:
        self.span = settings.memory + 2 * settings.options.ahead
        self._layout = _Layout(settings.options.outputs, settings.columns, self.span)
        count = settings.columns + (settings.options.states or 0)
        self.columns = blank(count) if saved is None else saved.copy()

    def to_shift(self, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The last sound value at each row, and the verdicts, as far as the first shift. `columns`
        then has its size as `jump`.
        """
        values = values.copy()
        verdicts = np.zeros(values.shape, np.int8)
        taken = _judge_rows(self.columns, self._layout, values, verdicts)
        return values[:taken], verdicts[:taken]
