"""`OnlineFilter`: it checks a user's rows, and sends them down the line of steps in `_feed`."""

from functools import cached_property
from typing import Any

import numpy as np

from fastkf.common.errors import InputError
from fastkf.online import pickles
from fastkf.online.arrays import as_row, as_rows
from fastkf.online.names import Names, by_index
from fastkf.online.review import Reviewed
from fastkf.online.schedule import Queries
from fastkf.online.settings import FilterSettings


class OnlineFilter:
    """Learns to predict `outputs` channels from their last `lags` values, or with `states` = n, to
    estimate n states from those outputs and occasional labels. `inputs` channels u are known, and
    are not predicted.

    The result for step t is *predicted*: it uses y and labels up to t − `ahead`, and u up to t − 1.
    With `current=True` it uses u_t too, and a state estimate is *filtered*: it uses y_t. `method`
    is a learner's name or your own class, and `settings` are its keys in a sweep file. The default,
    "auto", needs none. With `scale` and `intercept` off it is exactly the simulator's learner. NaN
    marks a missing value anywhere.
    """

    def __init__(
        self,
        outputs: int,
        states: int | None = None,
        lags: int | str | None = None,
        *,
        method: str | type | None = None,
        inputs: int = 0,
        ahead: int = 1,
        intercept: bool = True,
        scale: bool = True,
        current: bool = False,
        horizon: int | None = None,
        seed: int | None = None,
        **settings: Any,
    ) -> None:
        sizes = {"outputs": outputs, "states": states, "inputs": inputs, "lags": lags}
        options = {"intercept": intercept, "scale": scale, "current": current, "seed": seed}
        times = {"ahead": ahead, "horizon": horizon}
        general = sizes | options | times
        offered = {key: value for key, value in general.items() if key != "lags"}
        self._open(FilterSettings(general | {"method": method} | settings, offered), {})

    def _open(self, settings: FilterSettings, saved: dict[str, Any]) -> None:
        self._settings, self._options = settings, settings.options
        self._step = saved.get("step", 0)
        self._columns = dict(saved.get("columns") or {})
        shape = settings.options.ahead - 1, settings.options.outputs + settings.labels
        self._late = saved.get("late", np.full(shape, np.nan))  # rows that may not be used yet
        self._line = Reviewed(settings, saved.get("review"))

    def predict(self, y: Any = None, *, u: Any = None) -> np.ndarray:
        """The coming step's outputs or states, (d,). Only with `current=True` does it take that
        step's u, and for states its y.
        """
        options = self._options
        filtered = options.current and options.states
        if filtered and y is None:
            raise InputError("With current=True the estimate uses y_t. Call predict(y).")
        if y is not None and not filtered:
            raise InputError(
                "A prediction comes before y_t. Call predict(), or for states set current=True."
            )
        if u is not None and options.inputs and not options.current:
            raise InputError("A prediction comes before u_t. Call predict(), or set current=True.")
        if options.current or u is not None:
            self._require_inputs(u)
        names = Names(self._columns)
        row, known = _row(names, "y", y, options.outputs), _row(names, "u", u, options.inputs)
        self._columns = names.known
        return self._line.predict(np.hstack([row, known]))[0]

    @property
    def wants_query(self) -> bool:
        """Whether the query schedule asks for the coming step's state. Any label given is used."""
        return bool(self._options.states and self._schedule.asks(self._step, self._step + 1)[0])

    def update(self, y: Any, state: Any = None, *, u: Any = None) -> None:
        """Finish the step with its outputs and inputs, and with its state if that was measured."""
        self._require_inputs(u)
        names, options = Names(self._columns), self._options
        labels = None if state is None else _row(names, "states", state, self._settings.labels)
        row, known = _row(names, "y", y, options.outputs), _row(names, "u", u, options.inputs)
        self._feed(row, labels, known, names)

    def run(self, y: Any, states: Any = None, *, u: Any = None) -> np.ndarray:
        """`predict` and `update` for each row of y, (T, p). Returns the predictions, (T, d)."""
        self._require_inputs(u)
        y, states, u = by_index({"y": y, "states": states, "u": u}).values()
        names = Names(self._columns)
        rows = as_rows("y", names.aligned("y", y), self._options.outputs)
        others = {"states": (states, self._settings.labels), "u": (u, self._options.inputs)}
        arrays = {}
        for name, (given, columns) in others.items():
            if given is not None:
                arrays[name] = as_rows(name, names.aligned(name, given), columns)
                if len(arrays[name]) != len(rows):
                    raise InputError(
                        f"{name} has {len(arrays[name]):,} rows, but y has {len(rows):,}. "
                        "Give a row for each step, with NaN where there is no value."
                    )
        return self._feed(rows, arrays.get("states"), arrays.get("u", rows[:, :0]), names)

    @property
    def taps(self) -> np.ndarray:
        """Θ, (d, features), in the data's units: predict() is Θ [y_{t−1}; y_{t−2}; …] + offset."""
        return self._affine()[0]

    @property
    def offset(self) -> np.ndarray:
        """(d,), and zero without an intercept."""
        return self._affine()[1]

    def __getstate__(self) -> dict[str, Any]:
        state = {  # these keys, and those within them, are a stored format
            "version": pickles.VERSION,
            "arguments": self._settings.arguments,
            "offered": {"seed": self._settings.offered.get("seed")},
            "step": self._step,
            "late": self._late,
            "columns": dict(self._columns),
            "review": self._line.save(),
        }
        # A user's class goes with it, so that it loads anywhere and no later edit is mixed in.
        whole = self._settings.method.with_code(state)
        return {"version": pickles.VERSION, "whole": whole} if whole else state

    def __setstate__(self, state: dict[str, Any]) -> None:
        state = pickles.migrated(state)
        self._open(FilterSettings(state["arguments"], state.get("offered")), state)

    @cached_property
    def _schedule(self) -> Queries:
        return Queries(self._settings)

    def _affine(self) -> tuple[np.ndarray, np.ndarray]:
        if not (method := self._settings.method).uses_taps:
            raise AttributeError(f"The method '{method.method}' has no taps or offset.")
        return self._line.affine()

    def _require_inputs(self, u: Any) -> None:
        if u is None and self._options.inputs:
            raise InputError(
                "u is missing, and this filter has inputs. Give NaN for one that is unknown."
            )
        if u is not None and not self._options.inputs:
            raise InputError("This filter has no inputs. To use u, give it inputs=k.")

    def _feed(
        self, y: np.ndarray, labels: np.ndarray | None, u: np.ndarray, names: Names
    ) -> np.ndarray:
        """With `ahead`, outputs and labels wait H − 1 rows here, and inputs do not."""
        if labels is not None and not self._options.states:
            raise InputError("This filter predicts outputs. To estimate states, give it states=n.")
        self._columns = names.known  # only now, so that a refused call changes nothing
        if not self._options.states:
            labels = y
        elif labels is None:
            labels = np.full((len(y), self._options.states), np.nan)
        self._step += len(y)
        if len(self._late):
            rows, self._late = np.split(np.vstack([self._late, np.hstack([y, labels])]), [len(y)])
            y, labels = map(np.ascontiguousarray, np.hsplit(rows, [y.shape[1]]))
        return self._line.feed(np.hstack([y, u]) if u.shape[1] else y, labels)


def _row(names: Names, name: str, value: Any, columns: int) -> np.ndarray:
    return as_row(name, names.aligned(name, value, row=True), columns)
