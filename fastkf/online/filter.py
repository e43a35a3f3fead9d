"""`OnlineFilter`: the simulator's learners, on measured data."""

from functools import cached_property
from typing import Any

import numpy as np

from fastkf.common.errors import InputError
from fastkf.online.arrays import as_row, as_rows
from fastkf.online.gaps import Gaps
from fastkf.online.recipe import Recipe
from fastkf.online.scaling import Scaling
from fastkf.online.schedule import Schedule

_PICKLE_VERSION = 1


class OnlineFilter:
    """Learns to predict `outputs` channels from their last `lags` values, or with `states` = n, to
    estimate n states from those outputs and occasional labels.

    The result for step t is *predicted*: it uses y up to t − 1. With `current=True` a state
    estimate is *filtered*: it uses y_t too. `method` is "rls", "ogd" or "subspace", and `settings`
    are that learner's keys in a sweep file. With `scale` and `intercept` off it is exactly the
    simulator's learner. NaN marks a missing value anywhere.
    """

    def __init__(
        self,
        outputs: int,
        states: int | None = None,
        lags: int | str = 24,
        *,
        method: str = "rls",
        intercept: bool = True,
        scale: bool = True,
        current: bool = False,
        horizon: int | None = None,
        seed: int = 0,
        **settings: Any,
    ) -> None:
        sizes = {"outputs": outputs, "states": states, "lags": lags, "horizon": horizon}
        options = {"intercept": intercept, "scale": scale, "current": current, "seed": seed}
        self._recipe = Recipe(sizes | options | {"method": method} | settings)
        self._options = self._recipe.options
        self._learners, self._gaps = Scaling(self._recipe), Gaps(self._options.outputs)
        self._columns: dict[str, list[Any]] = {}

    def predict(self, y: Any = None) -> np.ndarray:
        """The coming step's outputs or states, (d,). Only with `current=True` does it take y_t."""
        if self._options.current and y is None:
            raise InputError("With current=True the estimate uses y_t. Call predict(y).")
        if y is not None and not self._options.current:
            raise InputError("A prediction comes before y_t. Call predict(), or set current=True.")
        row = as_row("y", self._aligned("y", y), self._options.outputs)
        row = self._gaps.fill(row, learn=False) if self._options.current else row
        return self._learners.predict(row)[0]

    @property
    def wants_query(self) -> bool:
        """Whether the query schedule asks for the coming step's state. Any label given is used."""
        step = self._learners.learning.step
        return bool(self._options.states and self._schedule.asks(step, step + 1)[0])

    def update(self, y: Any, state: Any = None) -> None:
        """Finish the step with its outputs, and with its state if that was measured."""
        row = as_row("y", self._aligned("y", y), self._options.outputs)
        if state is not None:
            state = as_row("state", self._aligned("states", state), self._recipe.labels)
        self._feed(row, state)

    def run(self, y: Any, states: Any = None) -> np.ndarray:
        """`predict` and `update` for each row of y, (T, p). Returns the predictions, (T, d)."""
        rows = as_rows("y", self._aligned("y", y), self._options.outputs)
        if states is not None:
            states = as_rows("states", self._aligned("states", states), self._recipe.labels)
            if len(states) != len(rows):
                raise InputError(
                    f"states has {len(states):,} rows, but y has {len(rows):,}. "
                    "Give a row for each step, with NaN where there is no label."
                )
        return self._feed(rows, states)

    @property
    def taps(self) -> np.ndarray:
        """Θ, (d, lags · p), in the data's units: predict() is Θ [y_{t−1}; y_{t−2}; …] + offset."""
        return self._learners.learning.affine()[0]

    @property
    def offset(self) -> np.ndarray:
        """(d,), and zero without an intercept."""
        return self._learners.learning.affine()[1]

    def __getstate__(self) -> dict[str, Any]:
        return {
            "version": _PICKLE_VERSION,
            "arguments": self._recipe.arguments,
            "columns": dict(self._columns),
            "learners": self._learners.save(),
            "gaps": self._gaps.save(),
        }

    def __setstate__(self, state: dict[str, Any]) -> None:
        if state["version"] > _PICKLE_VERSION:
            raise InputError("This filter was pickled by a newer fastkf. Upgrade to load it.")
        OnlineFilter.__init__(self, **state["arguments"])
        self._columns = state["columns"]
        self._learners = Scaling(self._recipe, state["learners"])
        self._gaps = Gaps(self._options.outputs, state["gaps"])

    @cached_property
    def _schedule(self) -> Schedule:
        return Schedule(self._recipe)

    def _aligned(self, name: str, value: Any) -> Any:
        """A DataFrame with the first one's columns in another order is put in that order."""
        if hasattr(value, "columns"):
            columns, first = list(value.columns), self._columns.get(name, [])
            if columns != first and set(columns) == set(first):
                return value[first]
            self._columns[name] = columns
        return value

    def _feed(self, y: np.ndarray, labels: np.ndarray | None) -> np.ndarray:
        if labels is not None and not self._options.states:
            raise InputError("This filter predicts outputs. To estimate states, give it states=n.")
        if not self._options.states:
            return self._learners.feed(y, y)
        labels = np.full((len(y), self._options.states), np.nan) if labels is None else labels
        return self._learners.feed(self._gaps.fill(y, learn=True), labels)
