"""The stages of each chain of a unit: its labels, its learner, its test phase and its scores."""

from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from fastkf.lanes.memory import BLOCK, Buffer, Fixed
from fastkf.lanes.program import FOREVER, Stage
from fastkf.learners.base import Epoch, Learner, Running
from fastkf.learners.taps import Signals, blank_signals, frozen_stage
from fastkf.model.problem import Problem
from fastkf.simulation.cases import Setup
from fastkf.simulation.shared import Shared
from fastkf.simulation.stages import ahead, queries, score, standing_in, thinning
from fastkf.simulation.tally import Scores, Tally
from fastkf.simulation.units import Job
from fastkf.sources.base import Source
from fastkf.sources.sensor import sensor_stage

Chain = dict[Job, Setup]
"""Jobs of one case, longest first, whose runs are prefixes of the first. It is run once."""


class Wiring:
    """Learners run one after another within a block, so they all share the room of `signals`."""

    def __init__(self, shared: Shared) -> None:
        self._batch, problem, *_ = shared.lanes
        self._shared, self._trials = shared, np.asarray(self._batch.numbers)
        self.signals = blank_signals(self._batch, problem.rows, shared.y)
        if problem.task == "output":
            self.signals = self.signals._replace(dense=Fixed(1), label=shared.y)
        self._truth = shared.y if problem.task == "output" else shared.rollout.path
        self._windows: dict[tuple[int, int], Signals] = {}
        self._problems: dict[tuple[int, ...], Problem] = {}
        self._digests: dict[Source, np.ndarray] = {}

    def wire(self, chain: Chain) -> tuple[dict[str, Stage], dict[Job, Tally]]:
        """Its stages by name, in order, and a tally for each job."""
        job, setup = next(iter(chain.items()))
        method, problem, timeline = setup.case.method, setup.belief, setup.timeline
        thinned = self._thinned if timeline.paced and method.learns else None
        named: dict[str, Stage] = {}
        frozen: list[list[Stage]] = []
        for epoch, end in zip(timeline.epochs, timeline.ends, strict=True):
            stages, signals, learner = self._epoch(setup, epoch, end, thinned)
            if thinned and method.may_lag:
                live = learner.stages[-1].state.taps
                frozen.append(thinning.frozen_stages(self._batch, epoch, signals, live))
                timed = (stage._replace(begin=epoch.begin, end=end) for stage in frozen[-1])
                stages |= dict(zip(("frozen", "freezer"), timed, strict=True))
            for name, stage in stages.items():
                named[f"epoch {epoch.number} {name}"] = stage._replace(label=job.case)

        marks = [member.timeline.marks(member.times) for member in chain.values()]
        times = np.array([*sorted(set(np.concatenate(marks).tolist())), FOREVER])
        prediction = learner.prediction.specialised(self._batch)
        truth, comparator = self._truth, self._shared.comparator
        scored = {"score": (truth, comparator, prediction)}
        if thinned:
            scored = {
                "score": (thinned.label, thinned.shrunk, prediction),
                "best score": (truth, comparator, thinned.best),
            }
            if frozen:
                scored["frozen score"] = truth, thinned.best, frozen[0][0].signals.prediction
        asks = isinstance(method, Learner) and problem.task == "state"
        for name, wires in scored.items():
            named[name] = self._score(wires, asks, times, 0, timeline.steps)
        if setup.test:
            wires, last = (truth, comparator, prediction), np.array([setup.steps, FOREVER])
            named["test score"] = self._score(wires, False, last, timeline.steps, setup.steps)

        if (drawn := self._drawn(setup)) is not None:
            named["score"] = named["score"]._replace(rests_on={"drawn": drawn[None]})
        scores = Scores(*(named[name].state for name in scored))
        kept = [freezer.state.kept for _, freezer in frozen]
        test = named["test score"].state if setup.test else None
        shared = kept, test, learner.learned, drawn
        return named, {
            job: Tally(member, setup.radius, scores, times.searchsorted(at), *shared)
            for (job, member), at in zip(chain.items(), marks, strict=True)
        }

    def _score(
        self, wires: tuple[Buffer | None, ...], asks: bool, times: np.ndarray, begin: int, end: int
    ) -> Stage:
        settings = score.Settings(self.signals.rows, Fixed(asks), self._batch.shared(times))
        events = score.Signals._make([*wires, self.signals.asked, self.signals.projected])
        state = score.blank_state(self._batch, len(times) - 1)
        return Stage(score.score, settings, state, events, begin, end)

    def _epoch(
        self, setup: Setup, epoch: Epoch, end: int, thinned: thinning.Signals | None
    ) -> tuple[dict[str, Stage], Signals, Running]:
        """All its stages, the learner's signals, and the learner.

        In a test phase a learner's taps predict alone. One that has none goes on without labels.
        """
        method, over, has_taps = setup.case.method, end + epoch.test, setup.case.method.uses_taps
        stages, signals = self._feed(setup, epoch, thinned)
        if epoch.test and isinstance(method, Learner) and not has_taps:
            stages["gate"], signals = queries.until(self._batch, end, signals)
        problem, early = setup.belief, dict[str, Stage]()
        if method.is_scaled() and (measure := self._shared.rollout.starts):
            problem = self._measured(setup, starts := measure(setup.horizon))
            early = self._meanwhile(setup, starts, epoch, end, signals)
        learner = method.stages(self._batch, problem, epoch, signals)
        for name, stage in stages.items():
            goes_on = stage.kernel in (ahead.gather, queries.withhold)
            stages[name] = stage._replace(begin=epoch.begin, end=over if goes_on else end)
        for k, stage in enumerate(learner.stages):
            stages[f"learner {k}"] = stage._replace(
                begin=epoch.begin, end=end if has_taps else over
            )
        stages |= early
        if epoch.test and has_taps:
            stages["test"] = frozen_stage(learner.stages[-1].state.taps, signals)._replace(
                begin=end, end=over
            )
        return stages, signals, learner

    def _measured(self, setup: Setup, starts: Any, *where: int) -> Problem:
        """`where` is as `Starts.scales` takes it."""
        if (key := (setup.horizon, *where)) not in self._problems:
            self._problems[key] = replace(setup.belief, measured=starts.scales(*where))
        return self._problems[key]

    def _meanwhile(
        self, setup: Setup, starts: Any, epoch: Epoch, end: int, signals: Signals
    ) -> dict[str, Stage]:
        """Until the rows that set a learner's defaults have been seen, copies of it predict whose
        defaults come from earlier rows. Just after a start, the comparator does.
        """
        batch, found = self._batch, dict[str, Stage]()
        for start, rows, until in starts.turns():
            if (over := int(min(until.max(), end))) <= epoch.begin:
                continue
            theirs, stages = self._shared.comparator, list[Stage]()
            if rows:
                theirs = batch.lanes(BLOCK, signals.rows)
                apart = signals._replace(prediction=theirs, projected=batch.integers(BLOCK))
                problem = self._measured(setup, starts, rows, start)
                stages = setup.case.method.stages(batch, problem, epoch, apart).stages
            last = standing_in.stage(batch, signals.rows, until, theirs, signals.prediction)
            for k, stage in enumerate([*stages, last]):
                found[f"start {start} rows {rows} {k}"] = stage._replace(
                    begin=epoch.begin, end=over
                )
        return found

    def _drawn(self, setup: Setup) -> np.ndarray | None:
        if not setup.reads_files:
            return None
        if (belief := setup.case.belief) not in self._digests:
            self._digests[belief] = setup.digests(self._trials)
        return self._digests[belief]

    @cached_property
    def _thinned(self) -> thinning.Signals:
        shared = self._shared
        return thinning.blank_signals(self._batch, shared.y, shared.comparator, self.signals)

    def _feed(
        self, setup: Setup, epoch: Epoch, thinned: thinning.Signals | None
    ) -> tuple[dict[str, Stage], Signals]:
        """The stages that make a learner's labels and z, and where they put them."""
        batch, method, problem, stages = self._batch, setup.case.method, setup.belief, {}
        history, path = self._shared.window(epoch), self._shared.rollout.path
        if (signals := self._windows.get(key := (epoch.lags, epoch.reach))) is None:
            count = problem.features(epoch.lags)
            signals = self.signals._replace(features=count, now=history, past=history)
            self._windows[key] = signals
        if isinstance(method, Learner) and path and problem.task == "state":
            generator = self._shared.lanes.generator(3 + 2 * epoch.number)
            exact = np.zeros((problem.states, problem.states))
            factor = exact if problem.label_factor is None else problem.label_factor
            asked = signals.asked
            stages["queries"] = queries.query_stage(
                batch, method.queries, problem.seed, self._trials, epoch, asked
            )
            stages["sensor"] = sensor_stage(
                batch, factor[None], generator, asked, path, signals.label
            )
        if thinned:
            signals = signals._replace(
                weighted=Fixed(1), label=thinned.label, weight=thinned.weight
            )
        delays: list[Stage] = []
        if problem.ahead > 1:
            delays, signals = ahead.late_signals(batch, problem, epoch.lags, history, signals)
        if thinned:  # once z is gathered, and before the labels are held back
            delays[-1:-1] = thinning.stages(batch, problem, epoch, signals, thinned)
        stages |= {f"delay {k}": stage for k, stage in enumerate(delays)}
        return stages, signals
