"""Find how a user's class takes weights, and how far one label moves it.

Two objects are taken through ever heavier labels, each of which is the object's own prediction plus
noise, so that no step can be unstable. Now and then one of them is given an error that the other is
not. How far their predictions then part is the load. That also shows whether thinning is sound for
the class: it must be a function of z alone, which a label moves in proportion to its error.
"""

import inspect
import math
from typing import Any, NamedTuple

import numpy as np

from fastkf.common.errors import InputError, unsuited_rollout
from fastkf.usercode.code import UsersCode
from fastkf.usercode.stepping.script import Failure, Script

_EARLY, _LATE = 1e8, 1e11  # labels, after which it is measured
_SLOWEST = 0.2  # the power of j by which its steps must shrink
_SETTLING = 32  # steps, in which momentum takes effect
_PATIENCE = 10_000  # steps, for a class that refits only now and then
_UNMOVED = 1e-14
_NOT_FINITE = "does not stay finite under large weights, as with forgetting"
_NOT_SHRINKING = (
    "takes steps that do not shrink as the sum of its weights grows. Their size must rest on that "
    "sum, and not on its calls or its errors"
)


class _Move(NamedTuple):
    share: float  # of its own error, that a label corrects
    wait: int  # the steps that it took to show


def takes_none(code: UsersCode) -> str | None:
    """The reason, if it has no parameter for them."""
    kind: Any = code.kind
    if "weight" in inspect.signature(kind.update).parameters:
        return None
    return (
        f"{code.name} ({code.place(code.line('update'))}) takes no weights. It would need "
        "update(self, z, label, weight=1), where a label counts `weight` times"
    )


def load(
    code: UsersCode, script: Script, variances: np.ndarray, news: np.ndarray
) -> tuple[float, float]:
    """Its size and power. The variances are of each channel, and of the part of it that is new."""
    with code.running(), np.errstate(all="ignore"):
        try:
            return _measure(code, _Twins(script, variances, news), script.sizes.features)
        except Failure as failure:
            if not failure.is_numerical:
                raise code.mistake(failure.error, failure.method) from failure.error
            raise _unsuited(code, _NOT_FINITE) from None


def _measure(code: UsersCode, pair: "_Twins", features: int) -> tuple[float, float]:
    first, early = pair.advance(_EARLY), pair.moved()
    last, late = pair.advance(_LATE), pair.moved()
    if not np.isfinite([early.share, late.share]).all():
        raise _unsuited(code, _NOT_FINITE)
    least = min(abs(early.share), abs(late.share))
    found, fault = (float(features), 1.0), None  # as for least squares that never refits here
    if min(early.share, late.share) <= -_UNMOVED:
        fault = "moves away from a label after large weights, as when rounding spoils an inverse"
    elif least >= _UNMOVED:
        power = round(10 * math.log(abs(early.share / late.share)) / math.log(last / first)) / 10
        fault, wait = _proportion(pair, late.share) if power >= _SLOWEST else (_NOT_SHRINKING, 0)
        found = max(late.share * last, features, wait / 2), 1.0
        found = (late.share * last**power, power) if power < 1 else found
    if pair.remembers(least):  # which spoils those measures, so it is the cause to name
        fault = "predicts from more than z, so it may beat the best filter of z"
    if fault:
        raise _unsuited(code, fault)
    return found


def _proportion(pair: "_Twins", share: float) -> tuple[str | None, int]:
    """Any fault in how it moves with weight and error, and the steps between its refits."""
    heavier, faint, loud = pair.moved(weight=2), pair.moved(100, 0.01), pair.moved(100, 2)
    fault = None
    if loud.wait > 1.5 * heavier.wait:
        fault = "refits ever more rarely by its calls, and not by its weights"
    elif not 1.5 < heavier.share / share < 2.5:
        fault = "does not move twice as far for a label with twice the weight"
    elif not abs(loud.share - faint.share) < 0.05 * abs(faint.share):
        fault = "does not move in proportion to a label's error, as with clipping"
    return fault, loud.wait - _SETTLING


def _unsuited(code: UsersCode, fault: str) -> InputError:
    return unsuited_rollout(f"{code.name} ({code.place(code.line('update'))}) {fault}")


class _Twins:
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

    def moved(self, weight: float = 1, size: float = 1) -> _Move:
        """By one label, whose error is `size` times the usual."""
        z, error = self._probe, size * self._noise
        before, nothing = self._apart(z), (0 * error, 0 * error)
        self._step(z, (0 * error, error), weight)
        for wait in range(_SETTLING, _PATIENCE, _SETTLING):
            for _ in range(_SETTLING):
                self._step(self._drawn(), nothing, 1)
            share = float((self._apart(z) - before) @ error / (error @ error))
            if not abs(share) < _UNMOVED:
                return _Move(share, wait)
        return _Move(0.0, 0)

    def remembers(self, share: float) -> bool:
        """Whether other rows and labels change a prediction by more than learning explains."""
        before = self._apart(self._probe)
        for learner, sign in zip(self._objects, (-1, 1), strict=True):
            for _ in range(2):
                label = _call(learner, "predict", z := self._drawn()) + sign * self._noise
                _call(learner, "update", z, label, weight=np.float64(1))
        first, second = (np.array(_call(each, "predict", self._probe)) for each in self._objects)
        allowed = 1e-3 * abs(first) + (100 * share + 1e-6) * self._noise
        return bool((abs(second - first - before) > allowed).any())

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
