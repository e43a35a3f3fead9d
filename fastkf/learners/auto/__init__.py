"""`auto`: ridge regression that chooses its own penalties, in any units.

It keeps the second moments of z and the label. Whenever the labels have grown by a sixteenth,
it solves under several priors on Θ, and averages the solutions by how probable each prior makes
the labels so far. Start at `learn`, here. `sums` keeps the moments in `memory`, `penalties` has
the priors, `search` picks among them, and `refit` averages. `safeguard` falls back on earlier or
simpler filters, by the rule in `weights`.
"""

import math
from typing import Annotated, Any, ClassVar

import numpy as np

from fastkf.common.settings import positive, whole
from fastkf.lanes import weights
from fastkf.lanes.compiler import inline
from fastkf.lanes.memory import BLOCK, Batch, Fixed
from fastkf.lanes.program import FOREVER, Callee, Stage, unspecialised
from fastkf.lanes.simd import address_of, by_lane, call, to_flags
from fastkf.learners import taps
from fastkf.learners.auto import refit, safeguard, search, sums
from fastkf.learners.auto.memory import FEW, GROUP, WANTED, Settings, State
from fastkf.learners.base import FORGETS, Demand, Epoch, Learner, Needs, Running
from fastkf.learners.taps import Signals
from fastkf.model.problem import Problem

_HEAD = 6  # lags, which hold all that grows without bound
_WATCHED = 5.0  # labels of outputs that are scored after each refit
_LAGS, _FEATURES = 48, 360  # by default, the most of each


@inline
def _predict(settings: Settings, state: State, signals: Signals, first: int, last: int) -> None:
    """And score the labels that the safeguard wants."""
    while first < last and safeguard.is_watching(state):
        step = taps.predict_to_label(state.taps, signals, first, last, 1)
        if step < last:
            lanes = taps.labelled(signals, step) & (state.unproven[0] > 0.0)
            safeguard.score(settings, state, signals.past[step], signals.label[step], lanes)
        first = step + 1
    taps.predict(state.taps, signals, first, last)


@inline
def _until_due(settings: Settings, state: State, signals: Signals) -> int:
    """Steps to the next refit, where every lane has every label."""
    steps = state.check[0] - settings.begin
    growth = max(
        (int(by_lane(state.labels)[0, 0]) if signals.weighted else steps) // refit.GROWTH, 1
    )
    weight = int(by_lane(signals.weight[0])[taps.NOW, 0]) if signals.weighted else 1
    return (growth + weight - 1) // weight


def learn(
    settings: Settings, state: State, signals: Signals, start: int, first: int, last: int
) -> None:
    at_once = first == last  # which is a call to refit
    if at_once:
        state.next_fit[0], state.since[0] = 0.0, state.labels[0]
    if signals.dense and signals.weighted and to_flags(sums.has_doubled(signals)):
        state.check[0] = start + (state.check[0] - start + 1) // 2
        sums.note_edge(settings, state, signals, first)
    while first < last or at_once:
        stop = min(state.check[0] - start, last)
        eager = not signals.dense and to_flags(state.labels[0] < FEW) != 0
        for step in range(first, stop if eager else first):
            if signals.asked[step]:
                stop = step + 1
                break
        if settings.may_wake:
            stop = safeguard.until_a_wake(settings, state, signals.now, first, stop)
        _predict(settings, state, signals, first, stop)
        sums.add(settings, state, signals, start, first, stop)
        looks = start + stop == state.check[0]
        if looks:
            wait = _until_due(settings, state, signals) if signals.dense else settings.interval
            state.check[0] += wait
            if signals.dense:
                sums.complete(settings, state, signals, stop - 1)
            refit.review_shifts(settings, state, start + stop)
        if looks or at_once or eager:
            most = FOREVER if looks or at_once else FEW
            call(settings.refit, (address_of(settings), address_of(state), 0, most, 0, 0))
        if looks and signals.dense:  # a fit that fails even on the label just seen is never used
            fresh = (state.unproven[0] == settings.watched) & (state.labels[0] > FEW)
            safeguard.score(settings, state, signals.past[stop - 1], signals.label[stop - 1], fresh)
        first, at_once = stop, False


def forecast(
    settings: Settings, state: State, signals: Signals, start: int, first: int, last: int
) -> None:
    """One step, where labels come late and a channel may wake."""
    safeguard.until_a_wake(settings, state, signals.now, first, last)
    taps.predict(state.taps, signals, first, last)


class Auto(Learner):
    lags: Annotated[int | str, whole(1, 100_000, "auto", "log")] = "auto"
    forgetting: Annotated[float | None, positive(most=1)] = None
    max_features: ClassVar[int] = 1000
    takes_weights: ClassVar[bool] = True
    needs: ClassVar[Needs] = Needs("wild values", lags=None, scaled_labels=True)

    def revision(self, problem: Problem, epoch: Epoch) -> int:
        return 2

    @property
    def _forgets(self) -> bool:
        return self.forgetting not in (None, 1)

    def cannot_weigh(self) -> str | None:
        return FORGETS if self._forgets else None

    def note_unused(self, stage: Stage, unused: np.ndarray) -> None:
        stage.state.unused.data[0, :, 0] = unused

    def note_shifts(self, stage: Stage, sizes: np.ndarray, passed: int) -> None:
        state = stage.state
        shift, steps = state.shift.data[0, : len(sizes), 0], state.steps.data[0, :, 0]
        shift[:] = np.maximum(shift, sizes**2)
        # What such a channel did before now says little of its size.
        fade = np.where(sizes[: len(steps)] > 0, 1 / np.maximum(steps, 1), 1)
        state.power.data[0, :, :, 0] *= fade
        steps *= fade
        state.passed.data[:] = passed
        safeguard.trust_the_fit(state)  # the last good one knows nothing of the shift

    def chooses_lags(self) -> bool:
        return self.lags == "auto"

    def wanted_lags(self, problem: Problem, length: int) -> np.ndarray:
        if self.chooses_lags():
            return np.array([min(max(_FEATURES // problem.channels, 1), _LAGS)])
        return super().wanted_lags(problem, length)

    def demand(self, problem: Problem, epoch: Epoch) -> Demand:
        m, d = problem.features(epoch.lags), problem.rows
        slides, labels = problem.dense and not self._forgets, epoch.length / epoch.period
        moments = (d + 2 * problem.channels) * m if slides else m * m * epoch.labelled
        refits = 5 * m**3 * (np.log1p(labels) + labels * (1 - (self.forgetting or 1))) / epoch.steps
        return Demand(d * m + moments + refits, 4 * m * (m + d))

    def stages(self, batch: Batch, problem: Any, epoch: Epoch, signals: Signals) -> Running:
        *early, last = (found := super().stages(batch, problem, epoch, signals)).stages
        if early and last.settings.may_wake:
            early = [early[0]._replace(kernel=forecast, settings=last.settings, state=last.state)]
        return found._replace(stages=[*early, last])

    def stage(self, batch: Batch, problem: Problem, epoch: Epoch, signals: Signals) -> Stage:
        d, m, q = problem.rows, signals.features, problem.channels
        lanes = batch.lanes
        kept, lead = min(search.SPARE + d, 12), -(-(d + 2 * q) // GROUP) * GROUP
        most = kept + search.NEIGHBOURS + 1 + len(search.GRID)
        extras = m - epoch.lags * q
        anchor = extras  # the newest output
        if problem.task == "state":  # the last label, if there is one among the extras
            anchor = extras - problem.extras if problem.extras > problem.constant else -1
        if signals.dense and self._forgets:  # sums that fade cannot be worked out as lags slide
            signals = signals._replace(dense=Fixed(0), asked=batch.integers(BLOCK))
            signals.asked.data[:] = -1
        settings = Settings(
            refit=Callee(refit.refit),
            begin=epoch.begin,
            interval=(epoch.gap or epoch.period) if problem.scheduled else 1,
            lags=epoch.lags,
            extras=extras,
            constant=int(problem.constant),
            anchor=anchor,
            rows=d,
            channels=q,
            inputs=problem.inputs,
            newer=extras - problem.extras,
            features=m,
            head=extras + _HEAD * q,
            forgetting=self.forgetting or 1.0,
            may_wake=int(problem.scheduled and not problem.has_model),
            watched=_WATCHED if problem.task == "output" else math.inf,
            kept=kept,
            rounds=len(search.MOVES) // search.NEIGHBOURS,
            moves=batch.shared(search.MOVES),
            scouts=batch.shared(search.SCOUTS),
            grid_size=len(search.GRID),
            grid=batch.shared(search.GRID),
            lead_size=lead,
            points=batch.scratch("points", most, WANTED + 1),
            w=batch.scratch("w", d + m),
            lead=lanes(BLOCK, lead),
            changes=batch.scratch("changes", (epoch.lags + BLOCK) * q),
            system=batch.scratch("system", m, m),
            system_low=batch.scratch("system low", m, m),
            penalty=batch.scratch("penalty", m),
            sides=batch.scratch("sides", 2, m + 1),
            sides_low=batch.scratch("sides low", 2, m + 1),
            mean=batch.scratch("mean", d, m),
            totals=batch.scratch("totals", d, 2),
            evidence=batch.scratch("evidence", most, d),
        )
        state = State(
            taps=lanes(d, m),
            moments=lanes(d + m, max(d + m, lead)),
            first=lanes((1 + len(epoch.switches or ())) * (d + m)),
            power=lanes(3, q),
            steps=lanes(q),
            labels=lanes(1),
            next_fit=lanes(1),
            next_search=lanes(1),
            turn=lanes(1),
            kept=lanes(kept, WANTED),
            best=lanes(WANTED),
            check=batch.integers(1),
            shift=lanes(q + extras),
            passed=batch.integers(1),
            since=lanes(2),
            moments_low=lanes(d + m, max(d + m, lead)),
            precise=lanes(1),
            fit=lanes(d, m),
            good=lanes(d, m),
            record=lanes(d, weights.DEFICITS + safeguard.RIVALS),
            unproven=lanes(1),
            moves=lanes(2, q + settings.newer),
            unused=lanes(d),
        )
        state.check.data[:] = epoch.begin + settings.interval
        safeguard.trust_the_fit(state)
        state.next_fit.data[:] = 1
        signals = signals._replace(group=Fixed(min(signals.group, 2)))  # it is slow to compile
        return Stage(learn, settings, state, unspecialised(signals, "group", "dense", "weighted"))
