"""The plants of a sweep's cases: stated, drawn by a user's function, or absent beside its data."""

import pickle
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from fastkf.common.errors import InputError, within
from fastkf.model import growth
from fastkf.model.keys import (
    PLANT_KEYS,
    PLANT_STREAM,
    Plant,
    SystemKeys,
    as_keys,
    override,
    with_file,
)
from fastkf.model.system import LinearSystem, Loop, close_loop, stacked
from fastkf.simulation.data.base import Data

_DRAWN = (*PLANT_KEYS, "input_noise")


class TrialPlants(NamedTuple):
    """A problem's `Plants`."""

    system: SystemKeys
    horizon: int
    seed: int

    @property
    def per_trial(self) -> bool:
        return self.system.per_trial

    def __call__(self, trial: int) -> LinearSystem:
        return self.system.plant(self.horizon, self.seed, trial)


class NoSystem(SystemKeys):
    """White noise of the data's sizes, of which nothing else is used."""

    is_model = False

    def __init__(self, data: Data) -> None:
        p, k, n = (data.columns.get(name, 0) for name in "yux")
        n = max(n, 1)
        inputs = {"B": np.zeros((n, k)), "input_noise": 1} if k else {}
        super().__init__({"A": np.zeros((n, n)), "C": np.zeros((p, n)), "W": 1, "V": 1} | inputs)
        self.resolved = {}


class DrawnSystem(SystemKeys):
    """`stated` keys override what the function gives. Unless it is `run`, it may be unstable."""

    def __init__(self, function: Any, stated: dict[str, Any], seed: int, run: bool) -> None:
        if "preset" in stated:
            raise InputError("preset and draw both give the plant. Remove one.")
        self.function, self._seed, self._run = function, seed, run
        self._given = {key: stated[key] for key in _DRAWN if key in stated}
        self._traits: dict[str, Any] = {}  # of trial 0, which all must share
        first, again = (pickle.dumps(vars(self._closed(0)[0].system)) for _ in range(2))
        if first != again:
            raise function.unrepeatable()
        super().__init__(stated)
        self.resolved = function.resolved | self.resolved

    def inherited(self) -> dict[str, Any]:
        return super().inherited() | {"draw": self.function}

    def _varies_by(self) -> tuple[str, ...]:
        return ("trial",)

    def _first(self) -> dict[str, Any]:
        return self._keys(0)

    def _keys(self, trial: int) -> dict[str, Any]:
        function = self.function
        with function.calling(trial):
            drawn = function.kind(function.rng(self._seed, trial, PLANT_STREAM))
        if (keys := as_keys(drawn)) is None:
            kind = type(drawn).__name__
            raise function.fault(trial, f"it gives a {kind}. Give a dict, or a LinearSystem.")
        keys = {key: value for key, value in keys.items() if value is not None}
        for key in keys.keys() - _DRAWN:
            raise function.fault(
                trial, f"it gives {key!r}. Give only {', '.join(_DRAWN)}, and the rest in [system]."
            )
        return override(keys, self._given)

    def _closed(self, trial: int) -> tuple[Plant, Loop]:
        keys = self._keys(trial)
        try:
            plant = Plant.of(keys)
            loop = close_loop(plant.system, plant.U)
            if self._run:
                growth.require_stable(loop)
            traits = _traits(plant, loop, self._run)
            self._traits = self._traits or traits
            for name in (name for name in traits if traits[name] != self._traits[name]):
                raise InputError(
                    f"{name} is {traits[name]}, but in trial 0 it is {self._traits[name]}. Draw "
                    "plants that agree in that, with a learner and its own system for each kind."
                )
        except InputError as error:
            raise self.function.fault(trial, error) from None
        return plant, loop

    def _plant(self, horizon: int, seed: int, trial: int) -> Plant:
        return self._closed(trial)[0]

    def loop(self, horizon: int, seed: int, trials: np.ndarray) -> Loop:
        return self._example.started(stacked([self._closed(k)[1] for k in trials.tolist()]))


def _traits(plant: Plant, loop: Loop, run: bool) -> dict[str, Any]:
    """Plants that differ in these could not share their kernels, or their defaults."""
    return {
        "the number of states": loop.states,
        "the number of outputs": loop.outputs,
        "the number of known inputs": loop.inputs,
        "the number of the controller's states": loop.size - loop.states,
        "W": "singular" if loop.singular_W else "regular",
        "V": "singular" if loop.singular_V else "regular",
        "the spectral radius": ("below 1" if loop.stationary else "1") * run,
        "P0": "'stationary'" if plant.stationary_start else "a covariance",
        "D": "not zero" if loop.D.any() else "zero",
    }


class Systems:
    """Validates a sweep's plants, each once. `loaded` has the code that it has named so far."""

    def __init__(
        self, task: str, seed: int, data: Data | None, folder: Path, loaded: dict[Any, Any]
    ) -> None:
        self._task, self._seed, self._data = task, seed, data
        self._folder, self._loaded = folder, loaded
        self._known: dict[Any, SystemKeys] = {}

    def truth(self, stated: dict[str, Any]) -> SystemKeys:
        draw = stated.get("draw")
        key = draw if isinstance(draw, str) else id(draw), pickle.dumps(stated | {"draw": None})
        if key not in self._known:
            with within("system: " if draw else "system."):
                self._known[key] = self._beside_data(stated) if self._data else self._parse(stated)
        return self._known[key]

    def plants(self, stated: dict[str, Any], horizon: int) -> TrialPlants | None:
        """For a function of data, before it is known whether those have an input."""
        if not stated:
            return None
        with suppress(InputError):
            return TrialPlants(self._parse({"input_noise": 1} | stated, False), horizon, self._seed)
        with within("system: "):
            return TrialPlants(self._parse(stated, False), horizon, self._seed)

    def _parse(self, stated: Mapping[str, Any], run: bool = True) -> SystemKeys:
        keys = with_file(stated, self._folder)
        if "draw" not in keys:
            return SystemKeys(keys)
        from fastkf.learners.own.function import Function

        function = Function.given(keys.pop("draw"), self._folder, self._loaded)
        function.require_signature("rng")
        keys.pop("code", None)
        return DrawnSystem(function, keys, self._seed, run)

    def _beside_data(self, stated: dict[str, Any]) -> SystemKeys:
        assert self._data
        if not stated:
            return NoSystem(self._data)
        p, k, n = (self._data.columns.get(name, 0) for name in "yux")
        try:
            system = self._parse({"input_noise": 1} | stated if k else stated, run=False)
        except InputError as error:
            about_u = k and "input_noise" in str(error)
            why = " The data's u stands for input_noise here." if about_u else ""
            raise InputError(f"{error}{why}") from None
        if system.per_trial and not self._data.takes_plant:
            raise InputError(
                f"{'draw' if system.function else 'preset'} gives each trial a plant of its own, "
                "which did not make its data. Give [data] a function that takes (rng, T, plant), "
                "or give one plant."
            )
        sizes = [
            ("C", system.outputs, "outputs", "y", p),
            ("B", system.inputs, "known inputs", "u", k),
            ("A", system.states, "states", "x", n or system.states),
        ]
        for matrix, size, what, name, columns in sizes:
            if size != columns:
                has = f"'s {name} has {columns} columns" if columns else f" have no {name}"
                raise InputError(
                    f"{matrix} gives {size} {what}, but the data{has}. Make them agree."
                )
        return system

    def belief(self, system: SystemKeys, model: dict[str, Any] | None) -> SystemKeys:
        """A wrong model takes from the true plant whatever it does not state, unless it names a
        preset or a function of its own.
        """
        if model is None:
            return system
        with within("model."):
            model = with_file(model, self._folder, partial=True)
            whole = (
                model if {"preset", "draw"} & model.keys() else override(system.inherited(), model)
            )
            driven = self._data and system.inputs
            belief = self._parse({"input_noise": 1} | whole if driven else whole, run=False)
        if belief.outputs != system.outputs or (
            self._task == "state" and belief.states != system.states
        ):
            raise InputError(
                f"model has {belief.states} states and {belief.outputs} outputs, but the plant has "
                f"{system.states} and {system.outputs}. Give a model of the plant's size."
            )
        if belief.inputs != system.inputs:
            raise InputError(
                f"model has {belief.inputs} known inputs, but the plant has {system.inputs}. "
                "Give both the same input_noise."
            )
        return belief
