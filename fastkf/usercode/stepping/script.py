"""A class at some sizes: its objects, its step, and the forms in which that has been traced."""

import logging
import threading
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from fastkf.common.errors import InputError, log
from fastkf.common.seeds import trial_seed
from fastkf.lanes.memory import Buffer
from fastkf.lanes.tracer.attributes import Survey, is_code, is_plain, owner_of, parts
from fastkf.lanes.tracer.changes import Hints
from fastkf.lanes.tracer.errors import Untraceable
from fastkf.lanes.tracer.explore import SignalRows
from fastkf.lanes.tracer.form import Form, differing, identity
from fastkf.lanes.tracer.values import shadow
from fastkf.usercode.stepping import storing
from fastkf.usercode.stepping.sizes import Sizes, Told, require_prediction, seeded

PYTHON = threading.RLock()
_COMPARED = 4  # trials, which show what a class takes from what each is told
_MUTABLE = (np.ndarray, list, dict, set, deque)


class StepSignals(NamedTuple):
    """Those of a learner's signals that a class's step uses."""

    now: Buffer
    past: Buffer
    asked: Buffer
    label: Buffer
    prediction: Buffer
    weight: Buffer


_NOW, _PAST, _ASKED, _LABEL, _PREDICTION, _WEIGHT = range(len(StepSignals._fields))


class Code:
    """Where a class comes from. This one is for fastkf's own, which its tests have checked."""

    trusted = True
    freezes = False  # whether it has a `freeze`, for the start of a test phase
    sees_order = True  # whether the order of its arrays in memory might make a difference

    def __init__(self, name: str) -> None:
        self.name, self._told, self._quiet = name, set[str](), False
        self.parts: list[Any] = []  # the classes and functions that its objects may hold
        self.named: storing.Named = {}

    def running(self) -> AbstractContextManager[Any]:
        """Its code runs inside this, on one thread at a time."""
        return PYTHON

    def place(self, line: tuple[str, int] | None) -> str:
        return self.name

    def mistake(self, error: BaseException, method: str = "__init__", step: str = "") -> Exception:
        return RuntimeError(f"{self.name} failed in {method}{step}: {error!r}.")

    def watch(self) -> None:
        """Its objects are about to take steps."""

    def check(self) -> None:
        """Raise if those have changed anything outside them."""

    def tell(self, subject: str, notice: str, level: int = logging.WARNING) -> None:
        """Once for each subject."""
        if subject not in self._told and not self._quiet:
            self._told.add(subject)
            log.log(level, "%s", notice)

    @contextmanager
    def quietly(self) -> Iterator[None]:
        with self.running():
            self._quiet = True
            try:
                yield
            finally:
                self._quiet = False

    def why(self, exit: Untraceable) -> str:
        """Where it is, and what to do about it."""
        return f"{self.place(exit.line)}: it {exit.reason}."

    def unrepeatable(self, sign: str = "") -> InputError:
        return InputError(
            f"{self.name} ({self.place(None)}) draws random numbers, or keeps state outside self, "
            f"so its results cannot be repeated{': ' * bool(sign)}{sign}. Keep all state on self, "
            "and draw from a generator that __init__ makes with a fixed seed."
        )


class Script:
    """If `dense`, every step has a label, and if `weighted`, `update` is given a weight.
    If `plain`, no step is taken in the lanes. `seed` is the sweep's.
    """

    def __init__(
        self,
        code: Code,
        make: Callable[..., Any],
        sizes: Sizes,
        dense: bool,
        weighted: bool = False,
        told: Told | None = None,
        seed: int = 0,
    ) -> None:
        self.code, self._make, self.sizes, self.dense = code, make, sizes, dense
        self.weighted, self._told, self._seed = weighted, told, seed
        self.plain, self.order, self._reads_seed = False, sizes.order, False
        self._forms: dict[Any, Form] = {}
        self.examples: dict[Form, Any] = {}  # an object of each form but the first

    def instance(self, trial: int = 0, told: dict[str, Any] | None = None) -> Any:
        def seeding() -> int:
            self._reads_seed = True
            return trial_seed(self._seed, trial)

        with self.code.running(), seeded(seeding):
            self.code.check()  # what `__init__` does outside its object is not watched
            return self._make(self.sizes, **(told or (self._told(trial) if self._told else {})))

    @property
    def is_seeded(self) -> bool:
        """Whether `__init__` reads `sizes.seed`."""
        return self.prototype is not None and self._reads_seed

    @cached_property
    def per_trial(self) -> bool:
        """Whether its trials' objects differ from the start. The prototype is trial 0's."""
        return bool(self._told and self._told.per_trial) or self.is_seeded

    @cached_property
    def prototype(self) -> Any:
        """It never takes a step."""
        return self.instance()

    @property
    def home(self) -> str:
        return type(self.prototype).__module__

    @cached_property
    def survey(self) -> Survey:
        """Of the prototype."""
        return Survey(self.prototype)

    @cached_property
    def second(self) -> Survey:
        """Of another new object."""
        return Survey(self.instance())

    @property
    def is_uniform(self) -> bool:
        """Whether its new objects are of one outline, as they are not with `id`s for keys."""
        return self.survey.outline == self.second.outline

    @cached_property
    def _shared(self) -> list[int]:
        """The places at which new objects hold the same container or memory, such as a global's."""
        first, second = self.survey, self.second
        mutable = [at for at, item in enumerate(first.items) if isinstance(item, _MUTABLE)]
        return [
            at
            for at in (mutable if self.is_uniform else ())
            if owner_of(first.items[at]) is owner_of(second.items[at])
        ]

    def _held(self, learner: Any) -> Iterator[tuple[int, Survey, int]]:
        """Each of those places that an object still has, and where it is in a survey of that."""
        for at in self._shared:
            if (path := self.survey.paths[at]) in (survey := Survey(learner)).paths:
                yield at, survey, survey.paths.index(path)

    def detached(self, learner: Any) -> list[int]:
        """Those at which it has something of its own by now."""
        return [
            at
            for at, survey, there in self._held(learner)
            if owner_of(survey.items[there]) is not owner_of(self.survey.items[at])
        ]

    def reattach(self, learner: Any, detached: Sequence[int]) -> None:
        """Give a copy the others back, where it has their like."""
        for at, survey, there in self._held(learner):
            shared = self.survey.items[at]
            if at not in detached and storing.are_alike(survey.items[there], shared):
                survey.put(there, shared)

    def copier(self, learner: Any, unread: Sequence[list[Any]] = ()) -> Callable[[], Any] | None:
        return storing.copier(learner, self.code.named, unread)

    @cached_property
    def _copier(self) -> Callable[[], Any] | None:
        return self.copier(self.prototype)

    def copy(self) -> Any:
        """Of the prototype, to be thrown away. A new object, if there can be none."""
        return self._copier() if self._copier else self.instance()

    def fresh(self) -> Any:
        """A copy where that is sure to be what `__init__` would make, as that may be slow."""
        survey = self.survey
        known = all(isinstance(item, storing.GENERATORS) for item in survey.at(survey.unseen))
        return self.copy() if known and not (self.plain or self._shared) else self.instance()

    @cached_property
    def originals(self) -> list[storing.Original]:
        """The objects and functions of libraries that the prototype holds, apart from the rest.

        Stored states know them by their places, and those of release 1.1 count plants among them.
        """
        survey = self.survey
        seen = {*survey.holders, *survey.regions}
        places = [at for at in survey.unseen if not survey.unseen_holds(seen, [at])]
        places += [at for at, item in enumerate(survey.items) if is_plain(type(item))]
        apart = survey.at(sorted(places))
        code = [item for item in survey.items if is_code(item) and not parts(item, self.home)]
        found = (storing.original(item, self.code.named) for item in apart + code)
        return list(filter(None, found))

    @cached_property
    def first(self) -> Form:
        others = (Survey(self.instance(k)) for k in range(1, _COMPARED if self.per_trial else 1))
        alike = (other for other in others if other.outline == self.survey.outline)
        varying = frozenset(pair for other in alike for pair in differing(self.survey, other))
        hints = Hints(varying, any_order=not self.code.sees_order)
        with self.code.running():
            return Form(self.survey, self.traced_step, hints)

    def form(self, learner: Any, hints: Hints) -> Form:
        survey = Survey(learner, hints.aside)
        if (key := identity(survey, hints)) not in self._forms:
            self._forms[key] = form = Form(survey, self.traced_step, hints)
            copier = self.copier(learner)
            self.examples[form] = copier() if copier else learner  # which cannot then be saved
        return self._forms[key]

    def traced_step(self, learner: Any, signals: SignalRows) -> None:
        sizes = self.sizes
        z = signals.read(_NOW, sizes.features)[self.order]
        prediction = learner.predict(z.copy())
        require_prediction(shadow(prediction), sizes.rows)
        signals.write(_PREDICTION, sizes.rows, prediction)
        if self.dense or signals.flag(_ASKED):
            z = z if sizes.ahead == 1 else signals.read(_PAST, sizes.features)[self.order]
            weight = {"weight": signals.read(_WEIGHT, 1).copy()[0]} if self.weighted else {}
            learner.update(z.copy(), signals.read(_LABEL, sizes.rows).copy(), **weight)


class Given(NamedTuple):
    """What one trial is given at one step."""

    now: np.ndarray
    past: np.ndarray
    label: np.ndarray
    asked: bool
    weight: np.float64 | None = None


class Failure(Exception):
    """Of a real object's `predict` or `update`. Its cause is the class's own exception."""

    def __init__(self, method: str, error: Exception) -> None:
        self.method, self.error = method, error

    @property
    def is_numerical(self) -> bool:
        """Whether it comes of the numbers, as an overflow does, rather than of a mistake."""
        text = str(self.error) if isinstance(self.error, ValueError) else ""
        domain = text.startswith(("math", "cannot convert float", "expected a")) or "NaN" in text
        return domain or isinstance(self.error, ArithmeticError | np.linalg.LinAlgError)


def freeze(code: Code, learners: list[Any]) -> bool:
    """Returns False if one fails on its numbers."""
    try:
        for learner in learners:
            learner.freeze()
    except Exception as error:
        if not Failure("freeze", error).is_numerical:
            raise code.mistake(error, "freeze") from error
        return False
    return True


def take_step(
    learner: Any, row: Given, prediction: np.ndarray, between: Callable[[], None] | None = None
) -> None:
    """The step of a real object. It fills `prediction`, and then calls `between`."""
    method = "predict"
    try:
        require_prediction(predicted := learner.predict(row.now.copy()), len(prediction))
        prediction[:] = predicted
        if between:
            between()
        if row.asked:
            method = "update"
            weight = {} if row.weight is None else {"weight": row.weight}
            learner.update(row.past.copy(), row.label.copy(), **weight)
    except Exception as error:
        raise Failure(method, error) from error
