"""For each row: correct the fit, weigh the outcome against its rivals, and hedge."""

import math
from typing import Any

from numba.extending import register_jitable

from fastkf.lanes import weights
from fastkf.lanes.cache import at_first_call
from fastkf.online.correction import hedges, regression, seasons
from fastkf.online.correction.memory import (
    ABSURD,
    CORRECTED,
    FIT,
    KINDS,
    LABEL,
    LARGE,
    LAST,
    MEAN,
    OTHER,
    PASSED,
    RATES,
    RIVALS,
    SECOND,
    SOUND,
    SURPRISE,
    UNCORRECTED,
    WILD,
    WITHHELD,
)

PREDICT, LEARN, REPLAY = range(3)
"""Only predict; learn too, and stop where a search for cycles is wanted; do not stop."""

_WARM_UP = 4  # labels, whose errors say more of the learner's start than of what is to come
_ABSURD = 1e3, 1e2  # usual errors and ranges, past both of which a wild value seems a glitch
_RECENT = 64  # labels, of the mean
_SURELY = 0.8  # the share of a pulse that is expected, before any has been seen to come


@register_jitable
def _blend(track: Any, made: Any, fit: float, other: float) -> float:
    x, rivals = made.regressors, made.rivals
    for k in range(len(RATES)):
        x[k] = track.means[k]
    x[len(RATES)] = other - fit
    rivals[CORRECTED], rivals[UNCORRECTED] = fit + regression.estimate(track, x), fit
    rivals[SECOND], rivals[LAST], rivals[MEAN] = other, track.held, track.mean
    blend = 0.0
    for k in range(RIVALS):
        share = weights.weight(track.record, RIVALS, k)
        blend += share * rivals[k] if share else 0.0
    return blend


@register_jitable
def _forecast(
    track: Any, history: Any, made: Any, given: Any, row: int, oldest: int, delay: int
) -> float:
    seasons.set_regressors(track, history, made, row, oldest, delay, given[FIT])
    made.blend, made.kind = _blend(track, made, given[FIT], given[OTHER]), track.kind
    # Half way loses least at worst, whether a surprise stays or not.
    gate, prior = 1.0 if track.surprise else 0.0, 0.0 if track.kind == ABSURD else 0.5
    past = track.hedges[track.kind]
    value = hedges.hedged(past, made.hedges[0], made.blend, track.newest, gate, prior, 1.0)
    for cycle in range(track.cycles):
        change = seasons.usual_change(track, history, track.periods[cycle], row, oldest, delay)
        large = LARGE * track.move * (row - track.held_at)  # ordinary moves add up over a gap
        gate = 1 - 1 / (1 + (change / large) ** 4) if change else 0.0
        past, due = track.hedges[KINDS + cycle], track.held + change
        value = hedges.hedged(past, made.hedges[1 + cycle], value, due, gate, _SURELY, 0.1)
    return value


@register_jitable
def _score(track: Any, made: Any, label: float, wild: bool) -> None:
    miss, unhedged = label - made.prediction, abs(label - made.blend)
    hedges.add_label(track.hedges[made.kind], made.hedges[0], label)
    for cycle in range(track.cycles):
        hedges.add_label(track.hedges[KINDS + cycle], made.hedges[1 + cycle], label)
    if track.count > _WARM_UP and not wild:
        regression.add_error(track, made.regressors, label - made.rivals[UNCORRECTED])
    for k in range(RIVALS):
        made.regressors[k] = label - made.rivals[k]  # they have been used
    weights.score(track.record, made.regressors, RIVALS, True, not wild)
    track.energy += miss * miss - track.energy / 4096
    track.wanted = miss * miss > track.energy / 10

    shifted = abs(label - track.newest) < abs(track.surprise) / 3 < unhedged
    if shifted:  # how the others take the new level is yet to be seen
        track.mean = label
        for k in range(RIVALS):
            track.record[weights.DEFICITS + k] = 0.0 if k == LAST else 0.7 * weights.OUT
    usual = math.sqrt(track.power)
    far = min(abs(miss), unhedged) > SURPRISE * usual and track.count > _WARM_UP
    track.surprise, track.newest = miss if far and not shifted else 0.0, label
    absurd = abs(miss) > max(_ABSURD[0] * usual, _ABSURD[1] * (track.high - track.low))
    track.kind = (ABSURD if absurd else WITHHELD) if wild else PASSED


@register_jitable
def _add_errors(track: Any, made: Any, label: float) -> None:
    square, error = (label - made.prediction) ** 2, label - made.rivals[UNCORRECTED]
    limit = LARGE * math.sqrt(track.power)
    for k in range(len(RATES)):  # after a large error, the means must not outlive it
        mean = track.means[k] + RATES[k] * (min(max(error, -limit), limit) - track.means[k])
        track.means[k] = min(max(mean, -limit), limit)
    if track.count <= _WARM_UP:
        track.power += (square - track.power) / 2
    else:
        track.power += (min(square, limit * limit + square / 100) - track.power) / 10
    track.power = min(track.power, 1e3 * track.record[weights.LATELY])


@register_jitable
def _learn(
    track: Any, history: Any, made: Any, label: float, wild: bool, step: int, oldest: int
) -> None:
    if not math.isnan(made.prediction):
        _score(track, made, label, wild)
        if not wild:
            seasons.add_label(track, history, made, label, step, oldest)
            _add_errors(track, made, label)
    if not wild:
        track.count += 1
        track.held, track.held_at = label, step
        track.low, track.high = min(track.low, label), max(track.high, label)
        track.mean += (label - track.mean) / min(track.count, _RECENT)


@at_first_call(_nrt=False)
def correct(
    tracks: Any, histories: Any, made: Any, rows: Any, out: Any, step: int, reach: int, mode: int
) -> int:
    """Returns the rows taken. `reach` is the most rows that a cycle may look back.

    `made` is a ring of the last H predictions, as labels come H − 1 rows late.
    """
    delay = made.shape[1] - 1
    for row in range(len(rows)):
        now, wanted = step + row, False
        for i in range(len(tracks)):
            track, history, given = tracks[i], histories[i], rows[row, i]
            newest, oldest = made[i, now % (delay + 1)], max(track.first, now - reach)
            newest.prediction, out[row, i] = math.nan, given[FIT]
            if track.count and not math.isnan(given[FIT]):
                newest.prediction = _forecast(track, history, newest, given, now, oldest, delay)
                out[row, i] = newest.prediction
            if mode == PREDICT:
                continue
            label, kept = given[LABEL], history[now % len(history)]
            wild = given[WILD] > 0 and not seasons.recurs(track, history, now, oldest, label)
            if not math.isnan(label) and now - delay >= track.first:
                _learn(track, history, made[i, (now + 1) % (delay + 1)], label, wild, now, oldest)
            kept[LABEL], kept[WILD], kept[OTHER] = label, given[WILD], given[OTHER]
            kept[FIT] = math.nan if math.isnan(newest.prediction) else given[FIT]
            kept[SOUND] = math.nan if wild else label
            wanted |= track.wanted > 0
        if wanted and mode == LEARN:
            return row + 1
    return len(rows)
