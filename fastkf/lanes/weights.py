"""Weigh rival predictions by their recent errors on labels that they had not seen.

Each has a deficit: how much more squared error it has had than the leader, in units of the usual
squared error. A deficit is bounded, so that old faults are soon forgotten, and at the bound the
weight is exactly 0. The first rival is the usual one, and the others must be clearly better to
overtake it. These functions take vectors of trials or plain numbers.
"""

from fastkf.lanes.compiler import inline
from fastkf.lanes.simd import Array, Vector, where

OUT = 24.0
"""The deficit of a rival that has no weight."""

USUAL, COUNT, LATELY, PEAK, DEFICITS = range(5)
"""A record: the usual squared error, the labels that it is a mean of, the mean over the last few,
a quickly fading peak of the least among the rivals, and each rival's deficit."""

_HANDICAP = 0.1  # added at each label to the deficits of all but the first, unless one is exact
_MEMORY = 256.0  # labels, of the usual squared error

# Huge errors must not mute later ones for long, so the usual one is kept in bounds.
_STALE = 30.0  # times the last few
_SUDDEN = 1e3  # times either of those, which is the most that one label counts as
_OUTCLASSED = 1e6  # times the peak


@inline
def _least(a: Vector, b: Vector) -> Vector:
    """b, if a is NaN."""
    return where(a < b, a, b)


@inline
def _share(record: Array, rival: int) -> Vector:
    share = 1.0 - record[DEFICITS + rival] / OUT
    for _ in range(3):
        share *= share
    return share


@inline
def weight(record: Array, rivals: int, rival: int) -> Vector:
    total = _share(record, 0)
    for other in range(1, rivals):
        total += _share(record, other)
    return _share(record, rival) / total


@inline
def score(record: Array, errors: Array, rivals: int, chosen: Vector, typical: Vector) -> None:
    """Take in one label, where `chosen`. Only a `typical` one counts towards the usual error.

    The errors are overwritten.
    """
    least = _least(errors[0] * errors[0], 1e300)
    for k in range(1, rivals):
        least = _least(errors[k] * errors[k], least)
    peak = where(least > 0.1 * record[PEAK], least, 0.1 * record[PEAK])
    telling = least > 0.0  # 0 is luck, as with counts, or a machine that is off
    record[PEAK] = where(chosen & telling, peak, record[PEAK])
    usual = record[USUAL] * (1.0 + 8.0 / record[COUNT])  # a few labels may have understated it
    usual = where(peak > 0.0, _least(_OUTCLASSED * peak, usual), usual)
    usual = where(record[COUNT] > 0.0, where(least > usual, least, usual) + 1e-300, 1e300)
    lead, mean = least + 1e300, least * 0.0
    for k in range(rivals):
        errors[k] = _least(errors[k] * errors[k], 1e300)
        lead = _least(_behind(record, errors, k, least, usual), lead)
    for k in range(rivals):
        deficit = _least(_behind(record, errors, k, least, usual) - lead, OUT)
        record[DEFICITS + k] = where(chosen, deficit, record[DEFICITS + k])
    for k in range(rivals):
        mean += weight(record, rivals, k) * errors[k]
    recent = where(record[LATELY] > record[USUAL], record[LATELY], record[USUAL])
    mean = where(recent > 0.0, _least(mean, _SUDDEN * recent), mean)
    count = _least(record[COUNT] + 1.0, _MEMORY)
    lately = record[LATELY] + (mean - record[LATELY]) / _least(count, 3.0)
    usual = _least(record[USUAL] + (mean - record[USUAL]) / count, _STALE * lately)
    record[USUAL] = where(chosen & typical, usual, record[USUAL])
    record[COUNT] = where(chosen & typical, count, record[COUNT])
    record[LATELY] = where(chosen & typical & telling, lately, record[LATELY])


@inline
def _behind(record: Array, squares: Array, rival: int, least: Vector, usual: Vector) -> Vector:
    handicap = where(least > 0.0, _HANDICAP * (rival > 0), 0.0)
    return record[DEFICITS + rival] + (squares[rival] - least) / usual + handicap
