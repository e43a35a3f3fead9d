"""`[data]`: signals in the place of a rollout. Start at `Data`, here.

Its `series` come from `files`, or from a user's `functions`. A `feed` screens those of a unit, by
their `consistency` with any model too, and puts them in the lanes. `starts` measures them.
"""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from fastkf.common.errors import InputError, within
from fastkf.lanes.program import Cost
from fastkf.model.problem import Plants, Problem
from fastkf.sources.base import Lanes, Rollout, Source, Wanted, digest, in_system
from fastkf.sources.data import files
from fastkf.sources.data.feed import Feed, Pieces
from fastkf.sources.data.series import TrialData

_FOUND = ("code", "digest", "shared")  # in a resolved table, beside its keys


class Data(Source):
    """Any `system` is only its model. `plant` makes a source of that."""

    def __init__(
        self,
        system: dict[str, Any],
        data: dict[str, Any],
        wanted: Wanted,
        plant: Callable[[dict[str, Any], Wanted], Source],
    ) -> None:
        def model(driven: bool, use: Any = "comparator") -> Source:
            return plant(
                {"input_noise": 1} | system if driven else system, replace(wanted, use=use)
            )

        def plants() -> Plants | None:
            """Before it is known whether the data have an input."""
            with suppress(InputError):
                return _plants(model(True, "belief"), wanted) if system else None
            with within("system: "):
                return _plants(model(False, "belief"), wanted)

        if "data" not in wanted.loaded:  # all cases share it
            with within("data: "):
                wanted.loaded["data"] = _series(data, wanted, plants)
        self._series = series = wanted.loaded["data"]
        self.outputs, self.inputs, self.states = (series.columns.get(name, 0) for name in "yux")
        self.shared, self.seconds = series.shared, series.seconds
        self.per_horizon = bool(series.function)
        self.resolved, self.tables, self._model = {}, {"data": series.resolved}, None
        self.functions = {"data": series.function} if series.function else {}
        if system:
            with in_system(system):
                try:
                    self._model = model(self.inputs > 0)
                except InputError as error:
                    about_u = self.inputs and "input_noise" in str(error)
                    why = " The data's u stands for input_noise here." if about_u else ""
                    raise InputError(f"{error}{why}") from None
                self._take_on(self._model)

    def _take_on(self, model: Source) -> None:
        if model.per_trial and not self._series.takes_plant:
            raise InputError(
                f"{'draw' if model.functions else 'preset'} gives each trial a plant of its own, "
                "which did not make its data. Give [data] a function that takes (rng, T, plant), "
                "or give one plant."
            )
        for matrix, size, what, name, columns in (
            ("C", model.outputs, "outputs", "y", self.outputs),
            ("B", model.inputs, "known inputs", "u", self.inputs),
            ("A", model.states, "states", "x", self.states or model.states),
        ):
            if size != columns:
                has = f"'s {name} has {columns} columns" if columns else f" have no {name}"
                raise InputError(
                    f"{matrix} gives {size} {what}, but the data{has}. Make them agree."
                )
        self.states, self.resolved, self.comparator = model.states, model.resolved, model.comparator
        self.per_trial, self.feedthrough = model.per_trial, model.feedthrough
        self.per_horizon |= model.per_horizon
        self.functions = {**model.functions, **self.functions}

    def problem(self, asked: Problem, horizon: int, trials: np.ndarray) -> Problem:
        return self._model.problem(asked, horizon, trials) if self._model else asked

    def check(self, problem: Problem, trials: np.ndarray) -> None:
        feed = partial(Feed, self._series, problem, steps=problem.horizon)
        first = feed(trials[:1])
        (feed(trials) if problem.per_trial or first.rules_out else first).require_sound()

    def rollout(self, lanes: Lanes) -> Rollout:
        feed = Feed(self._series, lanes.problem, np.asarray(lanes.batch.numbers), lanes.steps)
        if self._series.function:  # a file has been seen to
            feed.require_possible(lanes.steps)
        pieces = Pieces(lanes.batch, feed, lanes.scale)
        starts = None if self._model else feed.starts
        return lanes.playing({}, pieces.buffer)._replace(supply=pieces.supply, starts=starts)

    def cost(self, problem: Problem) -> Cost:
        operations, numbers = super().cost(problem)
        return Cost(operations, numbers + self._series.numbers(problem.horizon))

    def obstacle(self, rollout: str, task: str) -> str | None:
        return "[data] takes the place of the plant's rollout"

    def completed(self, model: dict[str, Any]) -> dict[str, Any]:
        return super().completed(self._model.completed(model) if self._model else model)

    def digests(self, problem: Problem, trials: np.ndarray, steps: int) -> np.ndarray:
        total = self._model.digests(problem, trials, steps) if self._model else 0.0 * trials
        if self._series.function:
            for begin, rows in Feed(self._series, problem, trials, steps).pieces(steps):
                total += digest(rows, begin)
        return total

    def notes(self, task: str) -> list[str]:
        blind = "the last output" if task == "output" else "0"
        columns = ", ".join(f"{count:,} of {name}" for name, count in self._series.columns.items())
        return [
            f"The signals are data (columns: {columns}), so nothing that rests on theory is given. "
            f"The comparator is {'the Kalman filter of [system]' if self._model else blind}. "
            "A learner may beat it, so go by the loss: regret can be negative."
        ]


def _plants(model: Source, wanted: Wanted) -> Plants | None:
    asked = Problem(
        "output", model.states, model.outputs, model.inputs, 1, seed=wanted.seed, horizon=1
    )
    return model.problem(asked, wanted.lengths[-1], np.arange(1)).plants


def _series(
    stated: dict[str, Any], wanted: Wanted, plants: Callable[[], Plants | None]
) -> TrialData:
    """A resolved table has its file's `digest` too, which must then be the file's."""
    found = _FOUND if stated.keys() & _FOUND[:2] else ()
    keys = files.DataKeys.parse({k: v for k, v in stated.items() if k not in found}, "data")
    if (keys.file is None) == (keys.draw is None):
        raise InputError("file or draw says where the data come from. Give one of the two.")
    if keys.draw is None:
        return files.FileData(keys, wanted, stated.get("digest"))
    for key in keys.model_fields_set - {"file", "draw"}:
        raise InputError(f"{key} is for a file. A function gives y, x and u by those names.")
    from fastkf.sources.data.functions import DrawnData

    return DrawnData(keys.draw, wanted, plants)
