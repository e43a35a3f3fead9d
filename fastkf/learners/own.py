"""A user's own class as a method. All that handles the class itself is in usercode/."""

import copy
import inspect
from collections.abc import Mapping
from pathlib import Path
from typing import Annotated, Any, ClassVar

import numpy as np
from pydantic import Field

from fastkf.common.errors import InputError, log
from fastkf.common.settings import FLAG
from fastkf.learners.base import Demand, Epoch, Idling, Load, Needs
from fastkf.learners.scripted import Scripted
from fastkf.model.problem import Problem
from fastkf.usercode import rehearsal, weighing
from fastkf.usercode.arguments import SHARED_KEYS, as_data, is_needed, require_keys
from fastkf.usercode.code import UsersCode
from fastkf.usercode.rehearsal import Findings
from fastkf.usercode.stepping.script import Script
from fastkf.usercode.stepping.sizes import Sizes, Told, ToldPlant


class Own(Scripted):
    compile: Annotated[bool | None, FLAG] = None
    code: Any = Field(exclude=True)
    keys: Any = Field(exclude=True)  # the class's own
    told_plant: bool = Field(False, exclude=True)
    floor: ClassVar[str | None] = None
    needs: ClassVar[Needs] = Needs(intercept="label mean", scaled_labels=True)

    @classmethod
    def given(
        cls,
        stated: Mapping[str, Any],
        folder: Path,
        loaded: dict[Any, UsersCode],
        offered: Mapping[str, Any] | None,
    ) -> "Own":
        """`loaded` has the classes that this sweep has named so far. `offered` are the arguments
        that `OnlineFilter` has taken for itself, or None in a sweep.
        Of those, the class shares a stated `seed`.
        """
        keys = {key: value for key, value in stated.items() if key != "code"}
        if (method := keys.pop("method")) not in loaded:
            loaded[method] = method if isinstance(method, UsersCode) else UsersCode(method, folder)
            if offered is None and not isinstance(method, UsersCode):
                _ = loaded[method].meaning  # before `__init__` can fill a cache
            elif offered is not None:
                loaded[method].keep_source()
        code, shared = loaded[method], {key: keys.pop(key) for key in SHARED_KEYS if key in keys}
        takes = dict(list(inspect.signature(code.kind).parameters.items())[1:])
        told = "plant" not in keys and "plant" in takes and is_needed(takes["plant"])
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
        require_keys(code, [*keys, *["plant"] * told])
        ours = {"method": code.name, "code": code, "keys": keys, "told_plant": told}
        return cls.parse(shared | ours, code.name)

    def resolved(self, task: str) -> dict[str, Any]:
        """`starts` has hashes of what `__init__` sets, for each of its sizes."""
        code = self.code.identity(self.keys) | ({"told_plant": True} if self.told_plant else {})
        scripts = [known for known in self._known.values() if isinstance(known, Script)]
        code |= {"frozen": self._known["frozen"]} if "frozen" in self._known else {}
        code["starts"] = dict(self.once(self.code.start, script) for script in scripts)
        return super().resolved(task) | as_data(self.keys) | {"code": code}

    def check(self, task: str) -> None:
        Scripted.check(self.model_copy(update={"record": None}), task)  # it may have any

    def arguments(self, task: str) -> dict[str, Any]:
        return super().resolved(task) | self.keys | {"method": self.code}

    def with_code(self, item: Any) -> bytes:
        return self.code.pickled(item)

    def told(self, problem: Problem, epoch: Epoch) -> Told | None:
        if self.told_plant and not problem.plants:
            raise InputError(
                f"{self.code.name} ({self.code.place(self.code.line('__init__'))}) takes the "
                "plant, but there is only data. Give a [system], or a key named plant."
            )
        return ToldPlant(problem.plants) if self.told_plant and problem.plants else None

    def revision(self, problem: Problem, epoch: Epoch) -> int:
        return bool(epoch.test and self.code.freezes)

    def instance(self, sizes: Sizes, **told: Any) -> Any:
        try:
            return self.code.kind(sizes, **copy.deepcopy(self.keys | told))
        except Exception as error:
            raise self.code.mistake(error) from error

    def distrust(self, distrusted: bool) -> None:
        self._known["distrusted"] = distrusted

    def script(self, problem: Problem, epoch: Epoch) -> Script:
        script = super().script(problem, epoch)
        script.plain = self.compile is False or self._known.get("distrusted", False)
        script.plain = script.plain or bool(self.code.never_compiled(script))
        return script

    def _script(
        self, sizes: Sizes, dense: bool, weighted: bool, told: Told | None, seed: int
    ) -> Script:
        return Script(self.code, self.instance, sizes, dense, weighted, told, seed)

    def _dense_script(self, sizes: Sizes, told: Told | None) -> Script:
        """For measurements on plain objects, with a label at every step."""
        return self._script(sizes, True, False, told, 0)

    def _findings(self, problem: Problem, epoch: Epoch) -> Findings:
        """The first time, it tries the class out, and raises for a mistake in it."""
        script = self.script(problem, epoch)
        return self.once(self._rehearse, script, script.plain)

    def _rehearse(self, script: Script, plain: bool) -> Findings:
        return rehearsal.tried(self.code, script, self.keys, self.compile)

    def between_labels(self, problem: Problem, epoch: Epoch) -> Idling:
        if self._findings(problem, epoch).remembers:
            return "remembers"
        script = self.once(
            self._dense_script, self.sizes(problem, epoch), self.told(problem, epoch)
        )
        return "holds" if self.once(rehearsal.holds_label, self.code, script) else "idle"

    def cannot_weigh(self) -> str | None:
        return weighing.takes_none(self.code)

    def load(self, problem: Any, epoch: Epoch) -> Load:
        variances = [each.max(axis=0) for each in problem.stationary.variances]
        if problem.per_trial:  # so that few measurements serve all the plants
            variances = [np.ldexp(np.sign(each), np.frexp(each)[1]) for each in variances]
        sizes, told = self.sizes(problem, epoch), self.told(problem, epoch)
        return self.once(self._load, sizes, told, *map(tuple, variances))

    def _load(self, sizes: Sizes, told: Told | None, *variances: tuple[float, ...]) -> Load:
        script = self._dense_script(sizes, told)
        return Load(*weighing.load(self.code, script, *map(np.array, variances)))

    def demand(self, problem: Problem, epoch: Epoch) -> Demand:
        found, script = self._findings(problem, epoch), self.script(problem, epoch)
        if epoch.test:
            self.once(rehearsal.try_freezing, self.code, script)
            frozen = self.code.freezes or not found.remembers
            self._known["frozen"] = frozen and self._known.get("frozen", True)
        names = tuple(self.recorded)
        return Demand(
            *found.cost(script, epoch.labelled, epoch.steps),
            recorded=self.once(rehearsal.recorded, self.code, script, names) if names else 0,
            seeded=script.is_seeded,
            manner=found.manner(self.code),
        )
