"""Run a class in the lanes on made-up rows, beside the same class in plain Python."""

import collections
import copy
import itertools
import warnings
from pathlib import Path

import numpy as np

from fastkf.lanes.memory import Batch
from fastkf.lanes.program import Program
from fastkf.usercode.code import UsersCode
from fastkf.usercode.stepping import saving
from fastkf.usercode.stepping.script import Script, StepSignals
from fastkf.usercode.stepping.sizes import Sizes
from fastkf.usercode.stepping.trials import Trials

SIZES = Sizes(rows=2, features=6, outputs=6, inputs=0, lags=1, period=1, horizon=300, ahead=1)
LANES = 4


class Mistake(Exception):
    pass


class Checked(UsersCode):
    def mistake(self, error, method="__init__", step=""):
        return Mistake(error)

    def tell(self, *_):
        pass


def script_of(kind):
    return Script(Checked(kind, Path()), kind, SIZES, dense=False)


def in_lanes(script, z, labels, asked):
    """Its stage, after the steps, and each trial's predictions."""
    batch, steps = Batch(len(z), LANES), z.shape[1]
    now, flags = batch.each(z), batch.integers(steps)
    flags.data[0] = 2 ** np.arange(len(z)) @ asked
    signals = StepSignals(now, now, flags, batch.each(labels), batch.lanes(steps, 2), now)
    stage = Trials(batch, script, signals)
    Program(batch, [stage.stage()], steps).call(0, 0, 0, steps)
    stage.check()
    return stage, signals.prediction.by_trial()[: len(z)]


def plain(kind, z, labels, asked):
    """The object, or else its exception, and its predictions."""
    learner, predictions = kind(SIZES), np.full((len(z), 2), np.nan)
    try:
        for t in range(len(z)):
            predictions[t] = learner.predict(z[t].copy())
            if asked[t]:
                learner.update(z[t].copy(), labels[t].copy())
    except Exception as error:
        return error, predictions
    return learner, predictions


def contents(item, arrays):
    """Its types and shapes, which of its arrays overlap, and then its numbers."""
    if isinstance(item, np.ndarray):
        shared = [np.shares_memory(item, other) for other in arrays]
        arrays.append(item)
        return [(item.dtype, item.shape, shared)], item.astype(float).ravel().tolist()
    if isinstance(item, int | float | np.generic):
        exact = item if isinstance(item, int) else None
        return [(type(item), exact)], [float(min(max(item, -1e300), 1e300))]
    if isinstance(item, np.random.Generator | np.random.RandomState):
        return [copy.deepcopy(item).normal(size=2).tolist()], []
    if isinstance(item, dict | list | tuple | collections.deque):
        held = item.values() if isinstance(item, dict) else item
    elif type(item).__module__ in ("program", "learners") or hasattr(item, "predict"):
        held = [getattr(item, name) for name in getattr(item, "__slots__", None) or vars(item)]
    else:
        return [type(item)], []
    inner = [contents(part, arrays) for part in held]
    return [[*(kinds for kinds, _ in inner), type(item).__name__]], [
        value for _, values in inner for value in values
    ]


def differences(first, second):
    """Of two runs, each an object or None, and predictions. Empty if they agree to rounding."""
    (kinds, ours), (their_kinds, theirs) = (contents(run[0], []) for run in (first, second))
    if kinds != their_kinds:
        pairs = itertools.zip_longest(kinds[0], their_kinds[0]) if ours and theirs else [(0, 1)]
        return [(k, *pair) for k, pair in enumerate(pairs) if pair[0] != pair[1]]
    ours, theirs = np.r_[first[1].ravel(), ours], np.r_[second[1].ravel(), theirs]
    huge = ~(np.abs(ours) < 1e200) & ~(np.abs(theirs) < 1e200)
    apart = ~(huge | np.isclose(ours, theirs, 1e-7, 1e-8))
    return list(zip(np.flatnonzero(apart), ours[apart], theirs[apart], strict=True))


def compare(kind, steps, seed=0, script=None):
    """Each lane has its own data and labelled steps, and so takes its own branches.

    Returns the share of steps that were compiled. A lane is excused only if the plain class itself
    comes out otherwise when its input changes in the last digits.
    """
    rng, script = np.random.default_rng(seed), script or script_of(kind)
    z, labels = rng.normal(size=(LANES, steps, 6)), rng.normal(size=(LANES, steps, 2))
    asked = rng.random((LANES, steps)) < 0.8
    with np.errstate(all="ignore"), warnings.catch_warnings(action="ignore"):
        expected = [plain(kind, *lane) for lane in zip(z, labels, asked, strict=True)]
        try:
            stage, predictions = in_lanes(script, z, labels, asked)
        except Mistake as mistake:
            assert type(mistake.args[0]) in [type(outcome) for outcome, _ in expected]
            return 0.0
        for lane, record in enumerate(stage.saved(0)):
            found = saving.learner(script, record), predictions[lane]
            wanted = _survivor(*expected[lane])
            if wrong := differences(found, wanted):
                nudges = 1 + 1e-15 * rng.normal(size=(16, steps, 6))
                again = (plain(kind, z[lane] * k, labels[lane], asked[lane]) for k in nudges)
                assert any(differences(_survivor(*run), wanted) for run in again), (lane, wrong[:3])
    return 1 - sum(trial.steps_in_python for trial in stage.trials(0)) / (LANES * steps)


def _survivor(outcome, predictions):
    return None if isinstance(outcome, Exception) else outcome, predictions
