"""Check that stored work is what this installation would compute, to rounding.

Work from another build is checked, and a user's code always, as it may read files or call
libraries that have changed. For each case, the start of one stored trial is run again.
"""

from collections import defaultdict
from collections.abc import Collection, Iterable
from typing import Any

import numpy as np

from fastkf.common import identity
from fastkf.common.errors import first_few, log
from fastkf.lanes import driver
from fastkf.lanes.memory import BLOCK, WIDTH
from fastkf.older.snapshots import named, with_objects
from fastkf.simulation import snapshots
from fastkf.simulation.units import DONE, DRAWN, ROLLOUT, Fields, Job, Outcome, Owner, Stopped, Unit
from fastkf.store.origin import Origin
from fastkf.store.parts import Part
from fastkf.store.redo import Disagreement
from fastkf.store.result import ResultFile
from fastkf.sweep.workload import Workload

_LEAST_STEPS = 20_480  # of a trial
_SECONDS = 1.0  # for all cases, by the cost model
_DOUBTFUL_SECONDS = 300.0  # if only its numbers can show that a class is unchanged
_TOGETHER = 64  # trials that are drawn again at a time
_SAME = 1e-7  # how far two digests may differ
_ROUNDING = 1e-6
_NUDGES = 1e4  # rounding may do this many times what the nudge of a last digit does


class Auditor:
    def __init__(self, work: Workload, origin: Origin) -> None:
        self._work, self._learners = work, origin.resolved["learners"]
        self._checked: dict[tuple[tuple[str, ...], str], int] = defaultdict(int)  # up to this step
        self._dropped: set[str] = set()
        self._drawn: dict[Any, dict[int, float]] = defaultdict(dict)  # by trial

    def follow(self, origin: Origin) -> None:
        """Run each class as this origin has it run."""
        self._work.run_plain(origin.plain)

    def check(self, stored: Part | ResultFile, kept: Collection[str]) -> None:
        """Raises a Disagreement. Of each case it takes the trial that shows most."""
        origin = stored.origin
        due = dict.fromkeys(case for case in kept if self._is_due(origin, case))
        samples = stored.samples(due) if due else ()
        by_reach = sorted(samples, key=lambda r: (self._reach(origin, r.job), r.horizon))
        for outcome in {outcome.case: outcome for outcome in by_reach}.values():
            row = int(np.argmax(outcome.status == DONE))
            self._compare(origin, outcome.job, outcome.trial[row], outcome.excess[row])
        setups, longest = self._work.setups, self._work.sweep.horizons[-1]
        reading = {case for case in due if setups[Job(case, longest)].reads_files}
        for outcome in stored.outcomes() if reading else ():
            if outcome.case in reading and DRAWN in outcome.more:
                self._compare_drawn(outcome)

    def _compare_drawn(self, outcome: Outcome) -> None:
        """Every trial, as each may read a file of its own."""
        setups, job = self._work.setups, outcome.job
        case = self._work.sweep.cases[job.case]
        known = self._drawn[case.source, case.belief, case.source.per_horizon and job.horizon]
        new = np.array([trial for trial in outcome.trial.tolist() if trial not in known], int)
        for first in range(0, len(new), _TOGETHER):
            trials = new[first : first + _TOGETHER]
            found = setups.for_trials([job], trials)[job].digests(trials)
            known.update(zip(trials.tolist(), found, strict=True))
        now = np.array([known[trial] for trial in outcome.trial.tolist()])
        if (changed := outcome.trial[abs(now - outcome.more[DRAWN]) > _SAME]).size:
            why = f"draw now gives other numbers for trial {changed[0]} of learners.{job.case}"
            raise Disagreement(job.case, f"{why}, so what it reads has changed")

    def adopt(self, origin: Origin, unit: Unit) -> Unit | None:
        """A snapshot as this build lays it out, without the chains that it cannot carry on."""
        if not (unit.state and any(self._is_due(origin, job.case) for job in unit.jobs)):
            return unit
        fitting = self._fitting(unit, unit.state)
        kept = set(unit.jobs if ROLLOUT in fitting else ()) & {j for jobs in fitting for j in jobs}
        if dropped := {job.case for job in unit.jobs if job not in kept} - self._dropped:
            self._dropped |= dropped
            log.warning(
                "The trials of %s that were under way start again, as this build cannot use their "
                "saved state. Finished ones are kept.",
                first_few(sorted(dropped)),
            )
        if not kept:
            return None
        unit = unit._replace(state=Stopped(unit.clock, fitting)).only(kept)
        stopped = self._work.simulation(unit)
        for job in (owner[0] for owner in fitting if owner and owner[0] in kept):
            if self._is_due(origin, job.case):
                self._compare(origin, job, unit.trials[0], stopped.excess_so_far(job))
        return unit

    def _fitting(self, unit: Unit, state: Stopped) -> dict[Owner, Fields]:
        owners: Iterable[Owner] = state.owners
        if flat := state.flat:
            if not set(flat.jobs) <= set(self._work.sweep.jobs):
                return {}
            unit = self._work.unit(flat.jobs, unit.trials, unit.width)
            owners = [(job,) for job in flat.jobs if flat.first_release]
        stages = self._work.simulation(unit._replace(state=None), owners=owners).named
        checkpoints = self._work.sweep.checkpoints
        saved = named(flat, stages, checkpoints) if flat else state.owners
        saved = {o: with_objects(stages[o], fields) for o, fields in saved.items()}
        return {o: fields for o, fields in saved.items() if snapshots.fits(o, stages[o], fields)}

    def _is_due(self, origin: Origin, case: str) -> bool:
        return origin.builds != (identity.build(),) or self._work.sweep.runs_code(case)

    def _reach(self, origin: Origin, job: Job) -> int:
        """The last of the job's checkpoints that can be afforded, in simulated steps."""
        costs, setup = self._work.costs, self._work.setups[job]
        theirs = origin.resolved["learners"][job.case].get("code")
        ours = self._learners[job.case].get("code")
        doubtful = theirs and "values" not in theirs and theirs["digest"] != ours["digest"]
        seconds = (_DOUBTFUL_SECONDS if doubtful else _SECONDS) / len(self._learners)
        most = max(seconds / (WIDTH * costs.seconds([job])) * costs.steps(job), _LEAST_STEPS)
        marks = setup.timeline.marks(setup.times)
        return int(marks[marks <= most].max(initial=0))

    def _compare(self, origin: Origin, job: Job, trial: int, stored: np.ndarray) -> None:
        """`stored` is the trial's excess at its first checkpoints."""
        setup = self._work.setups[job]
        steps = self._reach(origin, job)
        if len(stored) < len(setup.times):
            steps = min(steps, setup.timeline.marks(setup.times[: len(stored) + 1]).max())
        if steps <= self._checked[origin.builds, job.case]:
            return
        ours = self._excess(job, trial, steps)[: len(stored)]
        stored = stored[: len(ours)]
        last = int(setup.times[max(len(ours), 1) - 1])
        size = setup.truth.expected("zero_regret", last).max() if setup.truth.follows_model else 0
        allowed = _ROUNDING * ours + 1e-24 * size
        if not _agree(ours, stored, allowed):  # some learners magnify rounding
            moved = np.abs(self._excess(job, trial, steps, nudged=True)[: len(ours)] - ours)
            if not _agree(ours, stored, allowed + _NUDGES * np.maximum.accumulate(moved)):
                why = f"learners.{job.case} now gives other numbers than it did"
                if job.case in self._work.sweep.classes:
                    raise Disagreement(job.case, f"{why}, so it or what it reads has changed")
                if self._work.sweep.runs_code(job.case):
                    raise Disagreement(job.case, f"{why}, so draw or what it reads has changed")
                version = origin.versions.get("fastkf")
                raise Disagreement(job.case, f"{why} with fastkf {version}, beyond rounding")
        self._checked[origin.builds, job.case] = steps

    def _excess(self, job: Job, trial: int, steps: int, nudged: bool = False) -> np.ndarray:
        unit = self._work.unit([job], np.array([trial]), WIDTH)
        simulation = self._work.simulation(unit, nudged=nudged)
        driver.complete(simulation.program, -(-steps // BLOCK) * BLOCK)
        return simulation.excess_so_far(job)


def _agree(ours: np.ndarray, stored: np.ndarray, allowed: np.ndarray) -> bool:
    """Near an overflow, any two numbers do."""
    huge = [~(np.abs(values) < 1e250) for values in (ours, stored)]
    lost = np.logical_or.accumulate(huge[0] & huge[1]) | (np.isnan(allowed) & ~huge[0])
    with np.errstate(invalid="ignore"):
        return bool((lost | (np.abs(ours - stored) <= allowed)).all())
