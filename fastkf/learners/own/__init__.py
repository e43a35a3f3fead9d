"""A user's own learner: a plain class, which runs in the lanes wherever it can.

Start at `Own`, here. `loading` finds the class, and `code` speaks for it. It is tried in a
`rehearsal`, and by `weighing` if outputs are thinned. `outside` watches that its trials share
nothing. Results know it by its `meaning`, which builds on `fingerprint`. A `function` that draws
plants or data is found and known in the same ways.
"""

import copy
import inspect
import logging
import math
from collections.abc import Mapping
from dataclasses import astuple
from pathlib import Path
from typing import Annotated, Any, ClassVar

import numpy as np
from pydantic import Field

from fastkf.common.errors import InputError, log, nearest
from fastkf.common.settings import FLAG
from fastkf.learners.base import Demand, Epoch, Load, Needs
from fastkf.learners.own import weighing
from fastkf.learners.own.code import Code
from fastkf.learners.own.fingerprint import Walk
from fastkf.learners.own.rehearsal import Findings, Rehearsal
from fastkf.learners.scripted import Scripted
from fastkf.learners.scripted.recording import Recording
from fastkf.learners.scripted.script import Script
from fastkf.learners.scripted.sizes import Sizes
from fastkf.learners.scripted.told import Plant, Told
from fastkf.model.problem import BareProblem

_SHARED_KEYS = ("lags", "period", "queries", "doubling", "record", "compile")
_PLAIN_OPERATIONS = 4e5  # as long as a step of Python takes
_LEAVING = 5  # such steps, for one that is taken from the lanes
_RARE = 1 / 500  # the share of steps that is guessed for a way that the rehearsal did not take
_PLACES = 3
_MIXES_STEPS = (
    "{} ({}) learns from something that the latest predict has left on self. With ahead, the label "
    "belongs to an earlier step, so that is wrong unless it is a running statistic. Work from the "
    "z that update is given, or keep the last sizes.ahead values in a deque and take the oldest."
)


class Own(Scripted):
    compile: Annotated[bool | None, FLAG] = None
    code: Any = Field(exclude=True)
    keys: Any = Field(exclude=True)  # the class's own
    told_plant: bool = Field(False, exclude=True)
    sees_only_lags: ClassVar[bool] = False
    needs: ClassVar[Needs] = Needs(intercept="label mean", scaled_labels=True)

    @classmethod
    def given(
        cls,
        stated: Mapping[str, Any],
        folder: Path,
        loaded: dict[Any, Code],
        offered: Mapping[str, Any] | None,
    ) -> "Own":
        """`loaded` has the classes that this sweep has named so far. `offered` are the arguments
        that `OnlineFilter` has taken for itself, or None in a sweep.
        Of those, the class shares a stated `seed`.
        """
        keys = {key: value for key, value in stated.items() if key != "code"}
        if (method := keys.pop("method")) not in loaded:
            loaded[method] = method if isinstance(method, Code) else Code(method, folder)
            if offered is None and not isinstance(method, Code):
                _ = loaded[method].meaning  # before `__init__` can fill a cache
            elif offered is not None:
                loaded[method].keep_source()
        code, shared = loaded[method], {key: keys.pop(key) for key in _SHARED_KEYS if key in keys}
        takes = dict(list(inspect.signature(code.kind).parameters.items())[1:])
        told = "plant" not in keys and "plant" in takes and _is_needed(takes["plant"])
        told = told and offered is None
        offered = offered or {}
        for name in offered.keys() & takes:
            if name != "seed":
                log.warning(
                    f"{code.name} takes {name}, but that is an argument of OnlineFilter itself, "
                    "which the class is not given. Rename it, or read it from sizes."
                )
            elif offered[name] is not None:
                keys[name] = offered[name]
        _require_keys(code, [*keys, *["plant"] * told])
        ours = {"method": code.name, "code": code, "keys": keys, "told_plant": told}
        return cls.parse(shared | ours, code.name)

    def resolved(self, task: str) -> dict[str, Any]:
        """`starts` has hashes of what `__init__` sets, for each of its sizes."""
        code = self.code.identity(self.keys) | ({"told_plant": True} if self.told_plant else {})
        scripts = [known for known in self._known.values() if isinstance(known, Script)]
        code |= {"frozen": self._known["frozen"]} if "frozen" in self._known else {}
        code["starts"] = dict(self.once(self._start, script) for script in scripts)
        return super().resolved(task) | _as_data(self.keys) | {"code": code}

    def _start(self, script: Script) -> tuple[str, list[str]]:
        """Exact, and rounded."""
        code, (exact, rounded, _) = self.code, self.code.meaning[0]
        with code.running():
            found = [meaning.attributes(script.prototype) for meaning in (exact, rounded)]
            if code.volatile is None:  # a time of day, say
                again = exact.attributes(script.second.items[0])
                code.volatile = {name for name, _ in again.items() ^ found[0].items()}
        steady = (
            [pair for pair in sorted(x.items()) if pair[0] not in code.volatile] for x in found
        )
        return " ".join(map(str, astuple(script.sizes))), [exact.hash(str(x)) for x in steady]

    def arguments(self, task: str) -> dict[str, Any]:
        return super().resolved(task) | self.keys | {"method": self.code}

    def with_code(self, item: Any) -> bytes:
        return self.code.pickled(item)

    def told(self, problem: BareProblem, epoch: Epoch) -> Told | None:
        if self.told_plant and not problem.plants:
            raise InputError(
                f"{self.code.name} ({self.code.place(self.code.line('__init__'))}) takes the "
                "plant, but there is only data. Give a [system], or a key named plant."
            )
        return Plant(problem.plants) if self.told_plant and problem.plants else None

    def revision(self, problem: BareProblem, epoch: Epoch) -> int:
        return bool(epoch.test and self.code.freezes)

    def is_random(self, problem: BareProblem, epoch: Epoch) -> bool:
        return self.script(problem, epoch).is_seeded

    def instance(self, sizes: Sizes, **told: Any) -> Any:
        try:
            return self.code.kind(sizes, **copy.deepcopy(self.keys | told))
        except Exception as error:
            raise self.code.mistake(error) from error

    def distrust(self, distrusted: bool) -> None:
        self._known["distrusted"] = distrusted

    def script(self, problem: BareProblem, epoch: Epoch) -> Script:
        script = super().script(problem, epoch)
        script.plain = self.compile is False or self._known.get("distrusted", False)
        script.plain = script.plain or bool(self._never_compiled(script))
        return script

    def _never_compiled(self, script: Script) -> str | None:
        """Why no copy can stand for its object, if none can."""
        if line := self.code.identity_test:
            advice = "Compare values, or use None for one that is not there yet."
            return f"`is` may tell a value from its copy ({self.code.place(line)}). {advice}"
        if not script.is_uniform:
            return "no two of its objects are alike. Define helper classes outside __init__."
        return None

    def _script(
        self, sizes: Sizes, dense: bool, weighted: bool, told: Told | None, seed: int
    ) -> Script:
        return Script(self.code, self.instance, sizes, dense, weighted, told, seed)

    def _dense_script(self, sizes: Sizes, told: Told | None) -> Script:
        """For measurements on plain objects, with a label at every step."""
        return self._script(sizes, True, False, told, 0)

    def recorded_sizes(self, problem: BareProblem, epoch: Epoch) -> list[int]:
        return self.once(self._recorded_sizes, self.script(problem, epoch)) if self.record else []

    def _recorded_sizes(self, script: Script) -> list[int]:
        learner = Rehearsal(self.code, script).trained()
        with self.code.running(), np.errstate(all="ignore"):
            return [x.size for x in Recording(self.recorded).read(self.code, learner).values()]

    def _try_freezing(self, script: Script) -> None:
        if self.code.freezes:
            Rehearsal(self.code, script).freeze()

    def _findings(self, problem: BareProblem, epoch: Epoch) -> Findings:
        """The first time, it tries the class out, and raises for a mistake in it."""
        script = self.script(problem, epoch)
        return self.once(self._rehearse, script, script.plain)

    def _rehearse(self, script: Script, plain: bool) -> Findings:
        """The cases of a grid share one rehearsal, unless their keys may change how they run."""
        code = self.code
        seen: Any = None if plain else script.first.step.body
        if plain or script.first.obstacles:
            whole = {key: x for key, x in self.keys.items() if not isinstance(x, float)}
            seen = (
                seen,
                Walk(code.home).hash(whole),
                script.sizes.features,
                script.dense,
                script.weighted,
            )
        if (seen := (seen, Rehearsal.length(script))) not in code.rehearsed:
            code.rehearsed[seen] = Rehearsal(code, script).findings()
            if script.sizes.ahead > 1 and Rehearsal(code, script).mixes_steps():
                code.tell("ahead", _MIXES_STEPS.format(code.name, code.place(code.line("update"))))
        found = code.rehearsed[seen]
        if self.compile is not False and (reason := self._never_compiled(script)):
            code.tell("plain", f"{code.name} runs as plain Python, as {reason}")
        elif found.is_plain and found.exit:
            if self.compile:
                why = code.why(found.exit)
                raise InputError(f"compile is true, but {code.name} cannot be compiled. {why}")
            code.tell("plain", f"{self._manner(found)} compile = false silences this.")
        elif found.rare_exits and self.compile is None:
            code.tell("partly", self._manner(found), logging.INFO)
        return found

    def manner(self, problem: BareProblem, epoch: Epoch) -> str:
        return self._manner(self._findings(problem, epoch))

    def _manner(self, found: Findings) -> str:
        code = self.code
        if found.is_plain:
            why = code.why(found.exit) if found.exit else ""
            pace = f"at about {float(f'{found.seconds * 1e6:.1g}'):,.0f} µs a step"
            return f"{code.name} runs as plain Python, {pace}. {why}".strip()
        if places := list(dict.fromkeys(map(code.where, found.rare_exits))):
            some = "; ".join(places[:_PLACES]) + "; and so on" * (len(places) > _PLACES)
            return f"{code.name} is compiled, but for the steps that Python must take. {some}."
        return f"{code.name} is compiled."

    def idle_between_labels(self, problem: BareProblem, epoch: Epoch) -> bool:
        found = self._findings(problem, epoch)
        if not found.form:
            return not found.predict_changes
        body = found.form.step.body
        unknown = any(node.leaves for node in body.without_flags().walk())
        return not (body.remembers_without_flags() or (unknown and found.predict_changes))

    def holds_label(self, problem: BareProblem, epoch: Epoch) -> bool:
        return self.once(self._holds_label, self.sizes(problem, epoch), self.told(problem, epoch))

    def _holds_label(self, sizes: Sizes, told: Told | None) -> bool:
        return Rehearsal(self.code, self._dense_script(sizes, told)).holds_label()

    def cannot_weigh(self) -> str | None:
        return weighing.takes_none(self.code)

    def load(self, problem: Any, epoch: Epoch) -> Load:
        variances = [each.max(axis=0) for each in problem.stationary.variances]
        if problem.per_trial:  # so that few measurements serve all the plants
            variances = [np.ldexp(np.sign(each), np.frexp(each)[1]) for each in variances]
        sizes, told = self.sizes(problem, epoch), self.told(problem, epoch)
        return self.once(self._load, sizes, told, *map(tuple, variances))

    def _load(self, sizes: Sizes, told: Told | None, *variances: tuple[float, ...]) -> Load:
        return weighing.load(self.code, self._dense_script(sizes, told), *map(np.array, variances))

    def demand(self, problem: BareProblem, epoch: Epoch) -> Demand:
        found, count = self._findings(problem, epoch), self.sizes(problem, epoch).features
        if epoch.test:
            self.once(self._try_freezing, self.script(problem, epoch))
            frozen = self.code.freezes or self.idle_between_labels(problem, epoch)
            self._known["frozen"] = frozen and self._known.get("frozen", True)
        if found.is_plain or not (form := found.form):
            return Demand(_PLAIN_OPERATIONS, count * min(count, 100), compiled=False)
        body, share = form.step.body, max(found.in_python, _RARE * bool(found.rare_exits))
        leaving = _LEAVING * _PLAIN_OPERATIONS * share / epoch.period
        has_objects = found.exit or share or self.script(problem, epoch).per_trial
        objects = sum(map(np.size, form.fixed.values())) + 500 if has_objects else 0
        growing = epoch.steps * (1 if found.predict_changes else epoch.labelled)
        queued = sum(queue.rows.size for queue in form.queues) + int(found.growth * growing)
        operations = body.operations(epoch.labelled) + leaving
        return Demand(operations, body.numbers + objects + queued, in_python=leaving)


def _is_needed(parameter: inspect.Parameter) -> bool:
    named = parameter.kind in (parameter.POSITIONAL_OR_KEYWORD, parameter.KEYWORD_ONLY)
    return named and parameter.default is parameter.empty


def _require_keys(code: Code, keys: list[str]) -> None:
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
    for name in (p.name for p in named if _is_needed(p) and p.name not in keys):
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
    return f"{type(value).__name__} {Walk('__main__').hash(value)}"
