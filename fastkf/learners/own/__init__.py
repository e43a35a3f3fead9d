"""A user's own learner: a plain class, compiled if it can be, and otherwise run as it is.

Start at `Own`, here. `code` loads the class and `fingerprint` hashes it. It is then traced, and
tried in a `rehearsal`. If either fails it runs as `plain` Python, whose state `storing` saves.
"""

import copy
import inspect
import math
from collections.abc import Mapping
from pathlib import Path
from typing import Annotated, Any, ClassVar

import numpy as np
from pydantic import Field

from fastkf.common.errors import InputError, log, nearest
from fastkf.common.settings import FLAG
from fastkf.lanes.memory import Batch
from fastkf.lanes.program import Stage
from fastkf.lanes.tracer.errors import Untraceable
from fastkf.learners.base import Demand, Epoch, Needs
from fastkf.learners.own.code import Code
from fastkf.learners.own.fingerprint import fingerprint
from fastkf.learners.own.plain import Plain
from fastkf.learners.own.rehearsal import Rehearsal
from fastkf.learners.scripted import Scripted, Sizes, StepSignals
from fastkf.learners.taps import Signals
from fastkf.model.problem import BareProblem

_SHARED_KEYS = ("lags", "period", "queries", "doubling", "compile")
_PLAIN_OPERATIONS = 4e5  # as long as a step of Python takes


class Own(Scripted):
    compile: Annotated[bool | None, FLAG] = None
    code: Any = Field(exclude=True)
    keys: Any = Field(exclude=True)  # the class's own
    sees_only_lags: ClassVar[bool] = False
    needs: ClassVar[Needs] = Needs(intercept="label mean", scaled_labels=True)

    @classmethod
    def given(cls, stated: Mapping[str, Any], folder: Path, loaded: dict[Any, Code]) -> "Own":
        """`loaded` has the classes that this sweep has named so far."""
        keys = {key: value for key, value in stated.items() if key != "code"}
        if (method := keys.pop("method")) not in loaded:
            loaded[method] = method if isinstance(method, Code) else Code(method, folder)
        code, shared = loaded[method], {key: keys.pop(key) for key in _SHARED_KEYS if key in keys}
        _require_keys(code, keys)
        return cls.parse(shared | {"method": code.name, "code": code, "keys": keys}, code.name)

    def resolved(self, task: str) -> dict[str, Any]:
        code = {"source": self.code.source} | self.code.hashes
        return super().resolved(task) | _as_data(self.keys) | {"code": code}

    def arguments(self, task: str) -> dict[str, Any]:
        return self.resolved(task) | self.keys | {"method": self.code.kind}

    def with_code(self, item: Any) -> bytes:
        return self.code.pickled(item)

    def instance(self, sizes: Sizes) -> Any:
        try:
            return self.code.kind(sizes, **copy.deepcopy(self.keys))
        except Exception as error:
            raise self.code.mistake(error) from error

    def compiles(self, problem: BareProblem, epoch: Epoch) -> bool:
        """The first time, it also tries the class out, and raises for a mistake in it."""
        return self.once(self._decide, self.sizes(problem, epoch), problem.dense)

    def _decide(self, sizes: Sizes, dense: bool) -> bool:
        code, obstacle, step = self.code, None, None
        if self.compile is not False:
            try:
                step = self.once(self.trace_step, sizes, dense)
            except Untraceable as error:
                obstacle = error
        seen = step.body if step else (fingerprint(self.keys, code.home)[0], sizes.features, dense)
        if seen not in code.rehearsed:
            code.rehearsed[seen] = Rehearsal(code, self.instance, sizes, dense).findings(step)
        found = code.rehearsed[seen]
        if not (obstacle := obstacle or found.obstacle):
            return step is not None
        where = f"{code.place(obstacle.line)}: it {obstacle.reason}"
        if self.compile:
            raise InputError(f"compile is true, but {code.name} cannot be compiled. {where}.")
        if where not in code.told:
            code.told.add(where)
            slowdown = float(f"{found.seconds / (2e-8 + 2e-10 * sizes.rows * sizes.features):.1g}")
            log.warning(
                f"{code.name} runs as plain Python, roughly {slowdown:,.0f} times slower than if "
                f"compiled. {where}. compile = false silences this."
            )
        return False

    def idle_between_labels(self, problem: BareProblem, epoch: Epoch) -> bool:
        if self.compiles(problem, epoch):
            return super().idle_between_labels(problem, epoch)
        return not any(found.predict_changes for found in self.code.rehearsed.values())

    def holds_label(self, problem: BareProblem, epoch: Epoch) -> bool:
        return self.once(self._holds_label, self.sizes(problem, epoch))

    def _holds_label(self, sizes: Sizes) -> bool:
        return Rehearsal(self.code, self.instance, sizes, dense=True).holds_label()

    def demand(self, problem: BareProblem, epoch: Epoch) -> Demand:
        if self.compiles(problem, epoch):
            return super().demand(problem, epoch)
        count = self.sizes(problem, epoch).features
        return Demand(_PLAIN_OPERATIONS, count * min(count, 100), compiled=False)

    def stages(self, batch: Batch, problem: Any, epoch: Epoch, signals: Signals) -> list[Stage]:
        if self.compiles(problem, epoch):
            return super().stages(batch, problem, epoch, signals)
        sizes = self.sizes(problem, epoch)
        learners = [self.instance(sizes) for _ in range(batch.trials)]
        wires = StepSignals.of(signals)
        return [Plain(batch, self.code, learners, sizes, problem.dense, wires).stage()]


def _require_keys(code: Code, keys: dict[str, Any]) -> None:
    where = code.place(code.line("__init__"))
    parameters = list(inspect.signature(code.kind).parameters.values())
    if not parameters:
        raise InputError(f"method {code.name} ({where}) must take sizes: __init__(self, sizes, …).")
    named = [p for p in parameters[1:] if p.kind in (p.POSITIONAL_OR_KEYWORD, p.KEYWORD_ONLY)]
    known = [*(p.name for p in named), *_SHARED_KEYS]
    for key in keys if all(p.kind != p.VAR_KEYWORD for p in parameters) else ():
        if key not in known:
            raise InputError(
                f"{key} is not a key of {code.name} ({where}). The nearest is "
                f"'{nearest(key, known)}'; the keys are {', '.join(known)}."
            )
    for name in (p.name for p in named):
        if name in (*_SHARED_KEYS, "system", "code", "method"):
            raise InputError(
                f"{name} is fastkf's own key, but {code.name} ({where}) takes it too. "
                "Rename that argument, or read sizes.lags or sizes.period."
            )
    for name in (p.name for p in named if p.default is p.empty and p.name not in keys):
        raise InputError(f"{name} is missing, and {code.name} ({where}) needs it.")


def _as_data(value: Any) -> Any:
    """Fit for JSON. Anything else is known by its fingerprint."""
    value = value.tolist() if isinstance(value, np.ndarray | np.generic) else value
    if isinstance(value, Mapping):
        return {str(key): _as_data(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_as_data(item) for item in value]
    if isinstance(value, float) and not math.isfinite(value):
        return repr(value)
    if isinstance(value, str | int | float | None):
        return value
    return f"{type(value).__name__} {fingerprint(value, '__main__')[0]}"
