"""Linear plants that a user's function draws, one for each trial."""

import pickle
from typing import Any

import numpy as np

from fastkf.common.errors import InputError
from fastkf.model import growth
from fastkf.model.keys import PLANT_KEYS, PLANT_STREAM, Plant, SystemKeys, as_keys, override
from fastkf.model.system import Loop, close_loop, stacked

_DRAWN = (*PLANT_KEYS, "input_noise")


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
