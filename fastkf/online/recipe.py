"""An OnlineFilter's arguments, validated into the simulator's own settings."""

import math
from dataclasses import dataclass
from typing import Annotated, Any

import numpy as np

from fastkf.common.errors import InputError
from fastkf.common.settings import FLAG, Table, choice, whole
from fastkf.lanes.program import FOREVER
from fastkf.learners import LEARNERS, is_own, parse_method
from fastkf.learners.base import MAX_AHEAD, MAX_HORIZON, Epoch, Learner
from fastkf.model.matrices import MAX_SIZE

_ALPHA0 = 0.05  # for outputs of unit variance: this much of each is taken to be unpredictable
_LAGS = 24


class Options(Table):
    outputs: Annotated[int, whole(1, MAX_SIZE)]
    states: Annotated[int | None, whole(1, MAX_SIZE)] = None
    inputs: Annotated[int, whole(0, MAX_SIZE)] = 0
    ahead: Annotated[int, whole(1, MAX_AHEAD)] = 1
    intercept: Annotated[bool, FLAG]
    scale: Annotated[bool, FLAG]
    current: Annotated[bool, FLAG]
    horizon: Annotated[int | None, whole(1, MAX_HORIZON)] = None
    seed: Annotated[int, whole(0, 2**128 - 1)]


class _Choice(Table):
    method: Annotated[str, choice(*LEARNERS, "file.py:Class")]


@dataclass(frozen=True)
class NoModel:
    """The problem, as a learner with only data sees it."""

    task: str
    states: int
    outputs: int
    inputs: int
    ahead: int
    extras: int
    constant: bool
    dense = False

    @property
    def alpha0(self) -> np.ndarray:
        return np.array([_ALPHA0])

    @property
    def sigma_bar(self) -> np.ndarray:
        raise InputError("there is no model to take it from")

    psi = sigma_bar

    def curvature(self, lags: int) -> np.ndarray:
        return self.sigma_bar


class Recipe:
    def __init__(self, arguments: dict[str, Any]) -> None:
        given = {key: value for key, value in arguments.items() if value is not None}
        own = {key: given.pop(key) for key in Options.model_fields if key in given}
        self.options = options = Options.parse(own, "OnlineFilter")
        task = "state" if options.states else "output"
        if options.current and task == "output" and not options.inputs:
            raise InputError(
                "current is for state estimates or inputs: y_t cannot be used to predict itself."
            )
        if options.current and task == "state" and options.ahead > 1:
            raise InputError("current uses y_t, and ahead stops at y_{t−H}. Give one or the other.")
        self.own = is_own(given.get("method"))
        self.name = "own" if self.own else _Choice.parse({"method": given.get("method")}, "").method
        method = self._method(given, task)
        self.arguments = options.model_dump() | method.resolved(task)
        """Every setting in force, so that a pickle outlives a change of defaults."""

        self.labels, self.columns = (
            options.states or options.outputs,
            options.outputs + options.inputs,
        )
        seen_at_once = [options.current and task == "state"] * options.outputs + [
            options.current
        ] * options.inputs
        self.current = np.array(seen_at_once)
        """The channels whose own row is in z."""
        self.centred = options.scale and options.intercept
        self.robust = (
            self.name == "auto" and options.scale
        )  # it needs no scales, and sifts its data
        self.last_labels = self.labels * (self.robust and task == "state")
        # `subspace` needs every feature to be a lagged output, so its intercept is one more output.
        self.constant_output = options.intercept and self.name == "subspace"
        if self.constant_output:
            order = (self.arguments.get("order") or self.labels) + 1
            method = method.model_copy(update={"order": order})
        constant = options.intercept and not (self.constant_output or self.own)
        sizes = self.labels, options.outputs + self.constant_output, options.inputs, options.ahead
        self.method, self.problem = (
            method,
            NoModel(task, *sizes, self.last_labels + constant, constant),
        )

        known = options.horizon and not method.doubling
        self.epochs = method.epochs(self.problem, (known and options.horizon) or FOREVER)
        self.growth = 0
        if not (known or method.doubling) and method.period == "sqrt":
            # Blocks of 1, 3, 5, … steps give √t queries by every step t.
            self.epochs, self.growth = [self.epochs[0]._replace(period=1)], 2
        self.memory = max(method.memory(self.problem, epoch) for epoch in self.epochs)
        method.ball(self.problem)
        method.demand(self.problem, self.epochs[0])

    def _method(self, given: dict[str, Any], task: str) -> Learner:
        """With the defaults that suit measured data."""
        options = self.options
        if self.name not in ("auto", "slip"):
            given.setdefault("lags", _LAGS)
        if self.name == "ogd" and "sigma_bar" not in given:
            given.setdefault("radius", math.inf)
        if self.name in ("rls", "subspace") and options.scale and task == "state":  # labels are few
            given = {"lag_decay": 0.8} | ({} if "alpha0" in given else {"ridge": 1.0}) | given
        method = parse_method(given, task)
        assert isinstance(method, Learner)
        tuned = task == "output" and getattr(method, "schedule", "") in ("paper", "theorem")
        tuned |= method.lags in ("log", "theorem") and self.name != "epochs"
        if tuned and not options.horizon:
            if "doubling" in given and not method.doubling:
                raise InputError("These settings depend on T. Give horizon, or allow doubling.")
            method = method.model_copy(update={"doubling": True})
        return method

    def epoch(self, step: int) -> tuple[Epoch, int]:
        """The epoch that holds a step, and its end. The last goes on for ever."""
        number = sum(epoch.begin <= step for epoch in self.epochs)
        end = self.epochs[number].begin if number < len(self.epochs) else FOREVER
        return self.epochs[number - 1], end
