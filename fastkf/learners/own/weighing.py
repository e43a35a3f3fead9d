"""Find how a user's class takes weights, and how far one label moves it.

Two objects are taken through ever heavier labels, each of which is the object's own prediction plus
noise, so that no step can be unstable. Now and then one of them is given an error that the other is
not. How far their predictions then part is the load.
"""

import inspect
import math
from typing import Any

import numpy as np

from fastkf.common.errors import InputError
from fastkf.learners.base import Load
from fastkf.learners.own.code import Code
from fastkf.learners.scripted.script import Failure, Script

_EARLY, _LATE = 1e8, 1e11  # labels, after which it is measured
_SLOWEST = 0.2  # the power of j by which its steps must shrink
_SETTLING = 32  # steps, in which momentum takes effect
_UNMOVED = 1e-14


def takes_none(code: Code) -> str | None:
    """The reason, if it has no parameter for them."""
    kind: Any = code.kind
    if "weight" in inspect.signature(kind.update).parameters:
        return None
    return (
        f"{code.name} ({code.place(code.line('update'))}) takes no weights. It would need "
        "update(self, z, label, weight=1), where a label counts `weight` times"
    )


def load(code: Code, script: Script, variances: np.ndarray, news: np.ndarray) -> Load:
    """The variances are those of each channel, and of the part of it that is new."""
    pair = _Pair(script, variances, news)
    with code.running(), np.errstate(all="ignore"):
        try:
            first, early = pair.advance(_EARLY), pair.moved(1)
            last, late, heavier = pair.advance(_LATE), pair.moved(1), pair.moved(2)
        except Failure as failure:
            if not failure.is_numerical:
                raise code.mistake(failure.error, failure.method) from failure.error
            early = late = heavier = math.nan
    least = script.sizes.features  # as for least squares, which may refit only now and then
    if not np.isfinite([early, late, heavier]).all():
        raise _unsuited(code, "does not stay finite under large weights, as with forgetting")
    if min(early, late) < _UNMOVED:
        return Load(least)
    power = round(10 * math.log(early / late) / math.log(last / first)) / 10
    if power < _SLOWEST:
        raise _unsuited(code, "takes steps that do not shrink as the sum of its weights grows")
    if not 1.5 < heavier / late < 2.5:
        raise _unsuited(code, "does not move twice as far for a label with twice the weight")
    return Load(late * last**power, power) if power < 1 else Load(max(late * last, least))


def _unsuited(code: Code, fault: str) -> InputError:
    where = code.place(code.line("update"))
    return InputError(
        f"rollout = 'thinned' does not apply: {code.name} ({where}) {fault}. Use the full rollout."
    )


class _Pair:
    def __init__(self, script: Script, variances: np.ndarray, news: np.ndarray) -> None:
        sizes = script.sizes
        newer = np.tile(variances[sizes.outputs :], sizes.ahead - 1)
        self._spread = np.sqrt(np.r_[newer, np.tile(variances, sizes.lags)])  # of z
        self._noise, self._rng = np.sqrt(news[: sizes.rows]), np.random.default_rng(0)
        self._probe = self._spread * np.sign(self._drawn())  # a z of the usual size
        self._objects = script.instance(), script.instance()
        self._steps = min(max(4 * sizes.features, 64), 1024)  # of each weight
        self._labels, self._weight = 0.0, 1.0

    def advance(self, labels: float) -> float:
        """To at least so many labels. Returns how many."""
        while self._labels < labels:
            for _ in range(self._steps):
                error = self._noise * self._rng.normal(size=len(self._noise)) / self._weight**0.5
                self._step(self._drawn(), (error, error), self._weight)
            self._labels += self._steps * self._weight
            self._weight *= 4
        return self._labels

    def moved(self, weight: float) -> float:
        """The share of an error that a label of this weight corrects."""
        z, error = self._probe, self._noise
        before = self._apart(z)
        self._step(z, (0 * error, error), weight)
        for _ in range(_SETTLING):
            self._step(self._drawn(), (0 * error, 0 * error), 1)
        return float((self._apart(z) - before) @ error / (error @ error))

    def _drawn(self) -> np.ndarray:
        return self._spread * self._rng.normal(size=len(self._spread))

    def _apart(self, z: np.ndarray) -> np.ndarray:
        first, second = (np.array(_call(each, "predict", z)) for each in self._objects)
        return np.atleast_1d(second - first)

    def _step(self, z: np.ndarray, errors: tuple[np.ndarray, np.ndarray], weight: float) -> None:
        for learner, error in zip(self._objects, errors, strict=True):
            label = _call(learner, "predict", z) + error
            _call(learner, "update", z, label, weight=np.float64(weight))


def _call(learner: Any, method: str, z: np.ndarray, *label: np.ndarray, **weight: Any) -> Any:
    try:
        return getattr(learner, method)(z.copy(), *label, **weight)
    except Exception as error:
        raise Failure(method, error) from error
