"""What `auto` keeps.

Moments are of w = (targets, extras, the newest output, and then each lag less the one before it).
A target is a label less its anchor, which is its last value where that is known. Differences
keep the digits of a random walk or a tracker. φ is Θ's counterpart for w without its targets.
"""

from typing import Any, NamedTuple

from fastkf.lanes.simd import Array

DECAY, RIDGE, SMOOTH, WANTED = range(4)
"""A prior's three coordinates, and whether it is to be tried."""

FEW = 32
"""Labels, each of which is used at once. Then the lanes wait to refit together."""

GROUP = 6
"""Columns of the moments that are summed in registers at once."""


class Settings(NamedTuple):
    refit: Any  # its address
    begin: int
    interval: int  # steps between looks at whether a refit is due
    lags: int
    extras: int  # features after the lags of z
    constant: int  # 1 if the last of them is an intercept
    anchor: int  # the entry of φ that is row 0's anchor, or −1
    rows: int
    channels: int
    inputs: int  # the last of the channels
    newer: int  # the first of the extras, which are inputs newer than the newest output
    features: int
    head: int  # entries of φ that are eliminated with twice the digits, where those are needed
    forgetting: float
    may_wake: int  # 1 on data that have no model, and no guard in front
    watched: float  # labels that are scored after a refit, at least
    kept: int  # priors, from one refit to the next
    rounds: int  # refits that go through all the moves to neighbours
    moves: Array
    scouts: Array
    grid_size: int
    grid: Array
    lead_size: int
    # Scratch:
    points: Array  # the priors to try
    w: Array
    lead: Array  # [step]: the first entries of w
    changes: Array  # each row of the history less the one before it
    system: Array
    system_low: Array
    penalty: Array
    sides: Array  # for the two prior means, each with its sum of squares at its end
    sides_low: Array
    mean: Array  # of φ over the priors
    totals: Array  # [row]: the largest log evidence, and the sum of the weights under it
    evidence: Array  # [prior, row]


class State(NamedTuple):
    taps: Array
    moments: Array  # Σ w wᵀ, in its lower triangle
    first: Array  # the first w, and then the first of each higher weight
    power: Array  # Σ y², Σ (Δy)² and Σ (Δ²y)² of each channel
    steps: Array  # in those sums
    labels: Array
    next_fit: Array  # in labels
    next_search: Array
    turn: Array  # refits so far
    kept: Array
    best: Array
    check: Array  # the step of the next look
    # Only a measured series sets these, when a channel's level shifts:
    shift: Array  # [channel, and then extra]: its square, until labels have shown what it means
    passed: Array  # the step at which it has left z
    since: Array  # labels when it came, and when it left z
    # For twice the digits:
    moments_low: Array  # what rounding has taken from them
    precise: Array  # 1 once the moments need their low parts
    # For the safeguard:
    fit: Array  # the newest, laid out as the taps are
    good: Array  # the last that did well
    record: Array  # [row]: for `weights`
    unproven: Array  # labels that are still to be scored
    moves: Array  # the newest entries of z, and their largest squared changes
    # For a measured series whose labels go missing apart:
    unused: Array  # [row]: 1 if another learner has it
