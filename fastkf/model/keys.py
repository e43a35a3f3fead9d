"""The keys of `[system]`: one plant, or a rule that gives one for each trial and horizon."""

import json
from collections.abc import Mapping, Sequence
from functools import cached_property
from pathlib import Path
from typing import Annotated, Any

import numpy as np

from fastkf.common.errors import InputError, log
from fastkf.common.seeds import default_rngs
from fastkf.common.settings import Schema, checked, choice, converted, positive
from fastkf.model import matrices, presets
from fastkf.model.files import read_plant
from fastkf.model.system import LinearSystem, Loop, close_loop

NOISES = ("gaussian", "uniform", "rademacher", "laplace", "sinusoid")
PLANT_STREAM = 1


_PRESET = choice(*presets.PRESETS)
_MATRICES = ("A", "C", "W", "V", "B", "K", "controller")


class _Keys(Schema):
    preset: Any = None
    file: Any = None
    A: Any = None
    C: Any = None
    W: Any = None
    V: Any = None
    B: Any = None
    K: Any = None
    controller: Any = None
    noise: Annotated[str, choice(*NOISES)] = "gaussian"
    period: Annotated[float | None, positive()] = None
    input_noise: Any = None
    query_noise: Any = None
    query_sensor: Any = None


def override(base: Mapping[str, Any], keys: Mapping[str, Any]) -> dict[str, Any]:
    """`base` with `keys` in place of its own. Either kind of feedback replaces the other."""
    dropped = ("K", "controller") if "K" in keys or "controller" in keys else ()
    return {key: value for key, value in base.items() if key not in dropped} | dict(keys)


def as_keys(plant: Any) -> dict[str, Any] | None:
    """Of a dict or a `LinearSystem`, and None of anything else."""
    if isinstance(plant, LinearSystem):
        keys = {key: getattr(plant, key) for key in _MATRICES} | {"D": plant._D}
        return {key: value for key, value in keys.items() if value is not None}
    return dict(plant) if isinstance(plant, Mapping) else None


PLANT = converted(as_keys, "a table, or in Python a LinearSystem", ())


def with_file(stated: Mapping[str, Any], folder: Path, partial: bool = False) -> dict[str, Any]:
    """The keys with their `file` replaced by that file's matrices, and without an idle D.

    If `partial`, the matrices that it lacks will come from elsewhere.
    """
    keys = {key: value for key, value in stated.items() if value is not None}
    if (path := keys.pop("file", None)) is not None:
        if not isinstance(path, str | Path):
            raise InputError(f"file is {path!r}. Give the path of a .npz or .mat file.")
        needed = [] if "preset" in keys or partial else [key for key in "ACWV" if key not in keys]
        keys = override(read_plant(folder / Path(path).expanduser(), needed), keys)
    if np.any(matrices.numeric("D", keys.pop("D", 0))):
        if {"K", "controller", "input_noise", "preset"} & keys.keys():
            raise InputError(
                "D is not zero, but in a sweep no input enters y directly. Give a plant with D = 0."
            )
        log.warning("D is left out: it has no effect, as the plant has no input.")
    return keys


class SystemKeys:
    """Validated from keys without `file`. `resolved` has every one in force, fit for JSON."""

    def __init__(self, stated: Mapping[str, Any]) -> None:
        keys = dict(stated)
        name = checked("preset", keys["preset"], _PRESET) if "preset" in keys else None
        kind = presets.PRESETS.get(name or "", presets.Preset)
        of_preset = {key: keys.pop(key) for key in kind.model_fields if key in keys}
        self._preset = kind.parse(of_preset, f"the preset '{name}'")
        owner = f"a system with the preset '{name}'" if name else "a system without a preset"
        given = _Keys.parse(keys, owner, also=tuple(kind.model_fields))
        if (given.noise == "sinusoid") != (given.period is not None):
            raise InputError("period is the period of noise = 'sinusoid'. Give both or neither.")
        if given.period is not None and given.period <= 2:
            raise InputError(f"period is {given.period:g}. A sinusoid needs more than 2 steps.")
        self.name, self.noise, self.period = name, given.noise, given.period
        self._stated = {key: keys[key] for key in _MATRICES if key in keys}
        varies = self._preset.varies_by()
        self.per_trial, self.per_horizon = "trial" in varies, "horizon" in varies

        example = override(self._draw(1, 0, [0])[0], keys)
        self._example = plant = _plant(example)
        self.states, self.outputs = len(plant.A), len(plant.C)
        self._U = _input_noise(example, plant)
        self.inputs = 0 if self._U is None else len(self._U)
        self._sensor = sensor, noise = _sensor(example, self.states)

        self.resolved = ({"preset": name} if name else {}) | self._preset.model_dump()
        for key in self._stated if varies else _MATRICES:
            if key == "controller" and plant.controller:
                self.resolved[key] = {k: v.tolist() for k, v in plant.controller._asdict().items()}
            elif getattr(plant, key) is not None:
                self.resolved[key] = getattr(plant, key).tolist()
        self.resolved |= {"noise": self.noise, "query_noise": noise.tolist()}
        self.resolved |= {"period": self.period} if self.period else {}
        self.resolved |= {"query_sensor": sensor.tolist()} if "query_sensor" in example else {}
        self.resolved |= {} if self._U is None else {"input_noise": self._U.tolist()}
        self.key = json.dumps(self.resolved)

    @cached_property
    def label_factor(self) -> np.ndarray:
        sensor, noise = self._sensor
        inverse = np.linalg.pinv(sensor)
        return matrices.factor(inverse @ noise @ inverse.T)

    def _draw(self, horizon: int, seed: int, trials: Sequence[int]) -> list[dict[str, Any]]:
        if self.name is None:
            return [{}]
        plants = self._preset.plants(horizon, default_rngs(seed, np.array(trials), PLANT_STREAM))
        return [override(plant, self._stated) for plant in plants] if self._stated else plants

    def plant(self, horizon: int, seed: int, trial: int) -> LinearSystem:
        if not (self.per_trial or self.per_horizon):
            return self._example
        return _plant(self._draw(horizon, seed, [trial])[0])

    def loop(self, horizon: int, seed: int, trials: np.ndarray) -> Loop:
        plants = self._draw(horizon, seed, trials.tolist()) if self.per_trial else []
        # Whatever is drawn is a new array each time. Numbers and stated matrices are shared.
        stacks = {
            name: np.array([plant[name] for plant in plants])
            for name in "ACWV"
            if self.per_trial and name not in self._stated and np.ndim(plants[0][name]) == 2
        }
        return close_loop(self.plant(horizon, seed, int(trials[0])), self._U, **stacks)


def _plant(keys: Mapping[str, Any]) -> LinearSystem:
    return LinearSystem(**{key: keys.get(key) for key in _MATRICES})


def _input_noise(keys: Mapping[str, Any], plant: LinearSystem) -> np.ndarray | None:
    if keys.get("input_noise") is None:
        return None
    if plant.B is None:
        raise InputError("input_noise has no way into the plant. Give B.")
    k = plant.B.shape[1]
    return matrices.covariance("input_noise", keys["input_noise"], k, f"B has {k} columns")


def _sensor(keys: Mapping[str, Any], states: int) -> tuple[np.ndarray, np.ndarray]:
    """S and Ṽ."""
    sensor, why = np.eye(states), f"the plant has {states} states"
    if "query_sensor" in keys:
        sensor = matrices.shaped("query_sensor", keys["query_sensor"], None, states, why)
        why = f"query_sensor has {len(sensor)} rows"
        if len(sensor) < states or not np.linalg.cond(sensor) < 1e12:
            raise InputError(
                "query_sensor does not have full column rank, so it cannot reveal the state. "
                f"Give it {states} independent rows."
            )
    return sensor, matrices.covariance("query_noise", keys.get("query_noise", 0), len(sensor), why)
