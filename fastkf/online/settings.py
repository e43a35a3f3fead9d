"""An `OnlineFilter`'s arguments, validated into a method, its needs and its problem."""

from typing import Annotated, Any

import numpy as np

from fastkf.common.errors import InputError
from fastkf.common.settings import FLAG, Schema, whole
from fastkf.lanes.program import FOREVER
from fastkf.learners import parse_for_series
from fastkf.learners.base import MAX_AHEAD, MAX_HORIZON, Epoch, Needs
from fastkf.model.matrices import MAX_SIZE
from fastkf.model.problem import Problem


class Options(Schema):
    outputs: Annotated[int, whole(1, MAX_SIZE)]
    states: Annotated[int | None, whole(1, MAX_SIZE)] = None
    inputs: Annotated[int, whole(0, MAX_SIZE)] = 0
    ahead: Annotated[int, whole(1, MAX_AHEAD)] = 1
    intercept: Annotated[bool, FLAG]
    scale: Annotated[bool, FLAG]
    current: Annotated[bool, FLAG]
    horizon: Annotated[int | None, whole(1, MAX_HORIZON)] = None
    seed: Annotated[int, whole(0, 2**128 - 1)] = 0


class FilterSettings:
    """`offered` are the filter's arguments as they were given, for a user's class to see."""

    def __init__(self, arguments: dict[str, Any], offered: dict[str, Any] | None = None) -> None:
        self.offered = offered or {}
        keys = {key: value for key, value in arguments.items() if value is not None}
        general = {key: keys.pop(key) for key in Options.model_fields if key in keys}
        self.options = options = Options.parse(general, "OnlineFilter")
        task = "state" if options.states else "output"
        if options.current and task == "output" and not options.inputs:
            raise InputError(
                "current is for state estimates or inputs: y_t cannot be used to predict itself."
            )
        if options.current and task == "state" and options.ahead > 1:
            raise InputError("current uses y_t, and ahead stops at y_{t−H}. Give one or the other.")
        method = parse_for_series(keys, task, options.scale, self.offered)
        if method.depends_on_horizon(task) and not options.horizon:
            if "doubling" in keys and not method.doubling:
                raise InputError("These settings depend on T. Give horizon, or allow doubling.")
            method = method.model_copy(update={"doubling": True})
        self.method = method
        self.needs = method.needs if options.scale else Needs("none", method.needs.intercept)
        self.arguments = method.arguments(task) | options.model_dump()

        self.labels = options.states or options.outputs
        self.columns = options.outputs + options.inputs
        self.labelled = slice(self.columns, None) if options.states else slice(self.labels)
        """Where `values` has the labels."""
        self.centred = options.scale and options.intercept
        self.by_surprise = self.needs.keeps_fit and method.is_scaled() and task == "output"
        """Whether a channel's scale is the size of its surprises, as a default ridge wants."""
        in_z = [task == "state"] * options.outputs + [True] * options.inputs
        self.current = np.array(in_z) & options.current
        """The channels whose value in a row is used for that same row."""
        intercept = options.intercept and self.needs.intercept
        feature, output = intercept == "feature", intercept == "output"
        sizes = self.labels, options.outputs + output, options.inputs, options.ahead
        extras = int(feature), feature, output
        self.problem = Problem(task, *sizes, *extras, seed=options.seed)

        known = options.horizon and not method.doubling
        self.epochs = method.epochs(self.problem, (known and options.horizon) or FOREVER)
        self.growth = 0
        if not (known or method.doubling) and method.period == "sqrt":
            # Periods of 1, 3, 5, … steps give √t queries by every step t.
            self.epochs, self.growth = [self.epochs[0]._replace(period=1)], 2
        self.memory = max(epoch.lags + epoch.reach for epoch in self.epochs)
        method.figures(self.problem)  # these two raise for a setting that cannot be met
        method.demand(self.problem, self.epochs[0])

    def with_copies(self, count: int) -> "FilterSettings":
        """With more inputs, which are delayed copies of channels."""
        inputs = {"inputs": self.options.inputs + count}
        return FilterSettings(self.arguments | inputs, self.offered) if count else self

    def values(self, y: np.ndarray, labels: np.ndarray) -> np.ndarray:
        """Each measured column once: the outputs, the inputs, and then any states."""
        return np.hstack([y, labels]) if self.options.states else y

    def epoch(self, step: int) -> tuple[Epoch, int]:
        """The epoch that holds a step, and its end. The last goes on for ever."""
        number = sum(epoch.begin <= step for epoch in self.epochs)
        end = self.epochs[number].begin if number < len(self.epochs) else FOREVER
        return self.epochs[number - 1], end
