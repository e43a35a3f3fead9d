"""For each row: correct the fit, weigh the outcome against its rivals, and hedge."""

import math
from typing import Any

from numba.extending import register_jitable

from fastkf.lanes import weights
from fastkf.lanes.cache import at_first_call
from fastkf.online.correction import hedges, regression, seasons, timing
from fastkf.online.correction.memory import (
    CORRECTED,
    FIT,
    KINDS,
    LABEL,
    LARGE,
    LAST,
    MEAN,
    OTHER,
    RATES,
    RIVALS,
    SECOND,
    SECOND_RATE,
    SOUND,
    SURPRISE,
    UNCORRECTED,
    WILD,
)
from fastkf.online.guard.wild_values import DOUBTED, FILL, MARKED, REPEATED, STRAY

PROBE, PREDICT, LEARN, REPLAY = range(4)
"""Only predict, from forecasts however large; only predict; learn too, and stop where a search for
cycles is wanted; do not stop."""

VALUE, TRIED, NEAR = range(3)
"""What it gives for a row: the prediction, and `timing`'s `is_tried` and `nearness`."""

_WARM_UP = 4  # labels, whose errors say more of the learner's start than of what is to come
_RECENT = 64  # labels, of the mean
_LONG = 4096  # labels, of the sum of squared errors
_FITTED = 10.0  # errors in a range
_BOUND = 16  # labels
_MANY = 24  # labels, before which the slopes would be too many regressors
_SURELY = 0.8  # the share of a pulse that is expected, before any has been seen to come


@register_jitable
def _credible(track: Any, estimate: float) -> float:
    """An estimate may leave the range of its labels by one range, or by more the better they
    have been fitted. A fit of a few labels is not tried on a channel's first large step.
    An end of the range at which labels have often rested, such as 0, is a bound.
    """
    width = track.high - track.low
    if not width > 0:
        return estimate
    reach = width * max(1.0, width**2 * min(track.count, _LONG) / (_FITTED**2 * track.energy))
    low = track.low - (reach if track.rested[0] < _BOUND else 0.0)
    return min(max(estimate, low), track.high + (reach if track.rested[1] < _BOUND else 0.0))


@register_jitable
def _reined(track: Any, forecast: float, is_state: bool, age: int) -> float:
    """An output's is held back only at first, and in an outage, where the range may widen."""
    if is_state or not track.count:
        return _credible(track, forecast)
    if track.count < _WARM_UP:  # no value has been judged yet
        return track.held
    if age > 2 * track.spacing:
        reach = (track.high - track.low) * (1 + 2 * age / (track.count * track.spacing))
        return min(max(forecast, track.low - reach), track.high + reach)
    return _credible(track, forecast) if track.count < _BOUND else forecast


@register_jitable
def _blend(track: Any, made: Any, fit: float, other: float, row: int) -> float:
    x, rivals, fresh = made.regressors, made.rivals, timing.freshness(track, row - track.held_at)
    for k in range(len(RATES)):
        x[k] = fresh * track.means[k]
    x[len(RATES)] = fresh * (other - fit)
    age = min(row - track.held_at, 2 * track.spacing) if track.count > _MANY else 0.0
    for k, slope in enumerate(track.slopes):
        x[len(RATES) + 1 + k] = fresh * slope * age
    rivals[CORRECTED], rivals[UNCORRECTED] = fit + regression.estimate(track, x), fit
    rivals[SECOND], rivals[LAST], rivals[MEAN] = other, track.held, track.mean
    for k in range(SECOND, RIVALS if fresh < 1 else 0):
        rivals[k] = fit + fresh * (rivals[k] - fit)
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
    made.blend = _blend(track, made, given[FIT], given[OTHER], row)
    made.kind = track.kind
    # Half way loses least at worst, whether a jump stays or not. The fit has seen a lesser one.
    over = track.kind == FILL and row - track.newest_at > track.spacing + 0.5  # blanks end a run
    gate, prior = 1.0 if track.surprise and not over else 0.0, 0.5 * (track.kind == DOUBTED)
    past = track.hedges[track.kind]
    value = hedges.hedged(past, made.hedges[0], made.blend, track.onward, gate, prior, 1.3)
    value = track.newest if track.stuck and not over else value
    for cycle in range(track.cycles):
        change = seasons.usual_change(track, history, track.periods[cycle], row, oldest, delay)
        large = LARGE * track.move * (row - track.held_at)  # ordinary moves add up over an outage
        gate = 1 - 1 / (1 + (change / large) ** 4) if change and track.stuck < STRAY else 0.0
        past, due = track.hedges[KINDS + cycle], track.held + change
        value = hedges.hedged(past, made.hedges[1 + cycle], value, due, gate, _SURELY, 0.1)
    return value


@register_jitable
def _score(track: Any, made: Any, label: float, wild: bool) -> None:
    miss, unhedged = label - made.prediction, abs(label - made.blend)
    if track.count > _WARM_UP and not wild:
        regression.add_error(track, made.regressors, label - made.rivals[UNCORRECTED])
    for k in range(RIVALS):
        made.regressors[k] = label - made.rivals[k]  # they have been used
    weights.score(track.record, made.regressors, RIVALS, True, not wild)
    track.energy += miss * miss - track.energy / _LONG
    track.wanted = miss * miss > track.energy / 10

    shifted = abs(label - track.newest) < abs(track.surprise) / 3 < unhedged
    if shifted:  # how the others take the new level is yet to be seen
        track.mean = label
        for k in range(RIVALS):
            track.record[weights.DEFICITS + k] = 0.0 if k == LAST else 0.7 * weights.OUT
    usual = math.sqrt(track.power)
    far = min(abs(miss), unhedged) > SURPRISE * usual and track.count > _WARM_UP
    track.surprise = label - made.blend if far and not shifted else 0.0
    move = made.blend - track.held  # that was expected, which counts if it was under way
    track.onward = label + (move if abs(track.moved - move) < abs(move) / 2 else 0.0)


@register_jitable
def _add_errors(track: Any, made: Any, label: float, since: int) -> None:
    square = (label - (made.blend if track.stuck else made.prediction)) ** 2
    error = label - made.rivals[UNCORRECTED]
    timing.add_error(track, error)
    limit = LARGE * math.sqrt(track.power)
    for k in range(len(RATES)):  # after a large error, the means must not outlive it
        mean = track.means[k] + RATES[k] * (min(max(error, -limit), limit) - track.means[k])
        track.means[k] = min(max(mean, -limit), limit)
    if made.rivals[SECOND] != made.rivals[UNCORRECTED]:
        slopes, most, since = track.slopes, SURPRISE * limit, max(since, int(track.spacing))
        slopes[1] = min(max(label - made.rivals[SECOND], -most), most) / since
        slopes[0] += SECOND_RATE * (slopes[1] - slopes[0])
        slopes[2], slopes[3] = min(max(label - track.held, -most), most) / since, slopes[2]
    track.moved = label - track.held
    if track.count <= _WARM_UP:
        track.power += (square - track.power) / 2
    else:
        memory = 10 if track.moved else _LONG / 16  # a constant says little of the errors to come
        track.power += (min(square, limit * limit + square / 100) - track.power) / memory
    track.power = min(track.power, 1e3 * track.record[weights.LATELY])


@register_jitable
def _learn(
    track: Any,
    history: Any,
    made: Any,
    label: float,
    wild: bool,
    verdict: int,
    step: int,
    oldest: int,
) -> None:
    """A run of fill values is predicted to go on, and teaches the rivals nothing."""
    stuck = verdict % STRAY == REPEATED
    if not math.isnan(made.prediction):
        hedges.add_label(track.hedges[made.kind], made.hedges[0], label)
        for cycle in range(track.cycles):
            hedges.add_label(track.hedges[KINDS + cycle], made.hedges[1 + cycle], label)
        if stuck:
            track.surprise = 0.0
            if made.kind == DOUBTED:  # it has turned out to be one
                hedges.add_label(track.hedges[FILL], made.hedges[0], label)
        else:
            _score(track, made, label, wild)
        if not (wild or stuck):
            seasons.add_label(track, history, made, label, step, oldest)
            _add_errors(track, made, label, step - track.held_at)
    track.newest, track.newest_at = label, step
    track.stuck, track.kind = verdict * stuck, min(verdict % STRAY, FILL) * wild
    if not wild:
        if track.count:
            timing.add_interval(track, step - track.held_at)
        track.count += 1
        track.held, track.held_at = label, step
        track.rested[0] = (track.rested[0] + (label == track.low)) * (label >= track.low)
        track.rested[1] = (track.rested[1] + (label == track.high)) * (label <= track.high)
        track.low, track.high = min(track.low, label), max(track.high, label)
        track.mean += (label - track.mean) / min(track.count, _RECENT)


@at_first_call(_nrt=False)
def correct(
    tracks: Any,
    histories: Any,
    made: Any,
    rows: Any,
    out: Any,
    step: int,
    reach: int,
    is_state: bool,
    mode: int,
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
            newest.prediction = math.nan
            out[row, i, TRIED] = timing.is_tried(track, now - track.held_at)
            out[row, i, NEAR] = timing.nearness(track, now - track.held_at)
            if mode != PROBE:
                for k in (FIT, OTHER):
                    given[k] = _reined(track, given[k], is_state, now - track.held_at)
            out[row, i, VALUE] = track.newest if track.kind and not track.count else given[FIT]
            if track.count and not math.isnan(given[FIT]):
                newest.prediction = _forecast(track, history, newest, given, now, oldest, delay)
                out[row, i, VALUE] = newest.prediction
            if mode < LEARN:
                continue
            label, kept = given[LABEL], history[now % len(history)]
            if given[WILD] >= MARKED and track.count:  # it is no reading, so none to predict
                label = math.nan
            wild = given[WILD] > 0 and not seasons.recurs(track, history, now, oldest, label)
            if not math.isnan(label) and now - delay >= track.first:
                due = made[i, (now + 1) % (delay + 1)]
                _learn(track, history, due, label, wild, int(given[WILD]), now, oldest)
            kept[LABEL] = label if given[WILD] < STRAY else math.nan  # it is no pulse
            kept[WILD], kept[OTHER] = given[WILD], given[OTHER]
            kept[FIT] = math.nan if math.isnan(newest.prediction) else given[FIT]
            kept[SOUND] = math.nan if wild else label
            wanted |= track.wanted > 0
        if wanted and mode == LEARN:
            return row + 1
    return len(rows)
