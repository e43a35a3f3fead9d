"""What the correction keeps of each label."""

import numpy as np

from fastkf.lanes import weights

LABEL, WILD, FIT, OTHER, SOUND, COLUMNS = range(6)
"""A row of the history: its label, the verdict of `wild_values` on that, and two learners'
predictions. The last column is worked out from those: the label, unless it is a glitch."""

CYCLES, TERMS, TURNS = 3, 5, 8
"""The most cycles, the regressors of each, and the earlier turns of it that are averaged."""

SHORT = 48
"""Rows. A cycle of at most so many is believed on one exact repeat."""

LARGE, SURPRISE = 3.0, 10.0
"""Errors, as multiples of the usual one."""

RATES = (0.03, 0.15, 0.6)
"""Of the running means of the fit's errors."""

SECOND_RATE = 0.3
"""And of the second learner's, where there is one."""

PLAIN = len(RATES) + 5
"""Regressors before those of the cycles: those means, the second learner less the first, and the
`slopes`."""

PRIOR = 0.5
"""The variance of a coefficient at the start."""

CORRECTED, UNCORRECTED, SECOND, LAST, MEAN, RIVALS = range(6)
"""The predictions that are weighed."""

KINDS = 3
"""Of surprise, which are hedged apart: by the verdict on its label, short of REPEATED."""

REGRESSORS = PLAIN + CYCLES * TERMS

TRACK = np.dtype(
    [
        ("first", "i8"),  # the first step that it has seen
        ("count", "f8"),  # of sound labels
        ("held", "f8"),  # the last of them
        ("held_at", "i8"),  # and its step
        ("mean", "f8"),  # of the recent ones
        ("low", "f8"),  # of them all
        ("high", "f8"),
        ("rested", "f8", (2,)),  # labels that were just those
        ("power", "f8"),  # the usual squared error
        ("energy", "f8"),  # a fading sum of all squared errors
        ("wanted", "i8"),  # 1 asks for a search for cycles
        ("newest", "f8"),  # the last label, sound or not
        ("newest_at", "i8"),
        ("surprise", "f8"),  # its error if that was one, or else 0
        ("onward", "f8"),  # the next label, if the surprise stays
        ("moved", "f8"),  # the last change of the sound labels
        ("kind", "i8"),
        ("stuck", "i8"),  # its verdict, if it is a fill value that is taken to go on
        ("spacing", "f8"),  # the usual steps from one label to the next
        ("scatter", "f8"),  # their mean deviation from that
        ("persistence", "f8", (3,)),  # the fit's last error, and sums of its products and squares
        ("cycles", "i8"),
        ("periods", "i8", (CYCLES,)),
        ("move", "f8"),  # the usual one, when they were found
        ("lifts", "f8", (CYCLES, TURNS)),
        ("rests", "f8", (CYCLES, 2)),  # the newest, and the one before
        ("means", "f8", (len(RATES),)),
        ("slopes", "f8", (4,)),  # a step: the second learner's mean and last error; two moves
        ("coefficients", "f8", (REGRESSORS,)),
        ("covariance", "f8", (REGRESSORS, REGRESSORS)),
        ("gain", "f8", (REGRESSORS,)),  # scratch
        ("record", "f8", (weights.DEFICITS + RIVALS,)),
        ("hedges", "f8", (KINDS + CYCLES, 3)),
    ]
)

MADE = np.dtype(
    [
        ("regressors", "f8", (REGRESSORS,)),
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
    tracks["low"], tracks["high"], tracks["spacing"] = np.inf, -np.inf, 1
    tracks["covariance"] = PRIOR * np.eye(REGRESSORS)
    tracks["record"][:, weights.DEFICITS :] = START
    return tracks
