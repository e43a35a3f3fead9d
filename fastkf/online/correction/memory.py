"""What the correction keeps of each label."""

import numpy as np

from fastkf.lanes import weights

LABEL, WILD, FIT, OTHER, SOUND, COLUMNS = range(6)
"""A row of the history: its label, 1 if the guard withheld that, and the two learners' predictions.
The last column is worked out from those: the label, unless it is a glitch."""

CYCLES, TERMS, TURNS = 3, 5, 8
"""The most cycles, the regressors of each, and the earlier turns of it that are averaged."""

SHORT = 48
"""Rows. A cycle of at most so many is believed on one exact repeat."""

LARGE, SURPRISE = 3.0, 10.0
"""Errors, as multiples of the usual one."""

RATES = (0.03, 0.15, 0.6)
"""Of the running means of the fit's errors."""

PLAIN = len(RATES) + 1
"""Regressors before those of the cycles: those means, and the second learner less the first."""

PRIOR = 0.5
"""The variance of a coefficient at the start."""

CORRECTED, UNCORRECTED, SECOND, LAST, MEAN, RIVALS = range(6)
"""The predictions that are weighed."""

PASSED, WITHHELD, ABSURD, KINDS = range(4)
"""Kinds of surprise, which are hedged apart."""

_REGRESSORS = PLAIN + CYCLES * TERMS

TRACK = np.dtype(
    [
        ("first", "i8"),  # the first step that it has seen
        ("count", "f8"),  # of sound labels
        ("held", "f8"),  # the last of them
        ("held_at", "i8"),  # and its step
        ("mean", "f8"),  # of the recent ones
        ("low", "f8"),  # of them all
        ("high", "f8"),
        ("power", "f8"),  # the usual squared error
        ("energy", "f8"),  # a fading sum of all squared errors
        ("wanted", "i8"),  # 1 asks for a search for cycles
        ("newest", "f8"),  # the last label, sound or not
        ("surprise", "f8"),  # its error if that was one, or else 0
        ("kind", "i8"),
        ("cycles", "i8"),
        ("periods", "i8", (CYCLES,)),
        ("move", "f8"),  # the usual one, when they were found
        ("lifts", "f8", (CYCLES, TURNS)),
        ("rests", "f8", (CYCLES, 2)),  # the newest, and the one before
        ("means", "f8", (len(RATES),)),
        ("coefficients", "f8", (_REGRESSORS,)),
        ("covariance", "f8", (_REGRESSORS, _REGRESSORS)),
        ("gain", "f8", (_REGRESSORS,)),  # scratch
        ("record", "f8", (weights.DEFICITS + RIVALS,)),
        ("hedges", "f8", (KINDS + CYCLES, 2)),
    ]
)

MADE = np.dtype(
    [
        ("regressors", "f8", (_REGRESSORS,)),
        ("profiles", "f8", (CYCLES,)),
        ("rivals", "f8", (RIVALS,)),
        ("blend", "f8"),  # of the rivals
        ("kind", "i8"),
        ("hedges", "f8", (1 + CYCLES, 3)),  # of a surprise, and of each cycle's pulses
        ("prediction", "f8"),  # NaN if it was made before any label
    ]
)
"""Of a prediction whose label is still to come."""

START = np.r_[0, np.full(RIVALS - 1, weights.OUT / 2)]
"""The rivals' deficits."""


def blank(count: int, first: int) -> np.ndarray:
    tracks = np.zeros(count, TRACK)
    tracks["first"], tracks["held"], tracks["lifts"] = first, np.nan, np.nan
    tracks["low"], tracks["high"] = np.inf, -np.inf
    tracks["covariance"] = PRIOR * np.eye(_REGRESSORS)
    tracks["record"][:, weights.DEFICITS :] = START
    return tracks
