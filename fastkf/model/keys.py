"""The keys of `[system]`: one plant, or a rule that gives one for each trial and horizon."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Annotated, Any, NamedTuple

import numpy as np

from fastkf.common.errors import InputError
from fastkf.common.seeds import default_rngs
from fastkf.common.settings import Schema, checked, choice, converted, positive
from fastkf.model import growth, matrices, presets
from fastkf.model.system import LinearSystem, Loop, close_loop

NOISES = ("gaussian", "uniform", "rademacher", "laplace", "sinusoid")
PLANT_STREAM = 1
PLANT_KEYS = ("A", "C", "W", "V", "B", "K", "controller", "D", "x0", "P0")

_PRESET = choice(*presets.PRESETS)
_STATIONARY = "stationary"


class _Keys(Schema):
    preset: Any = None
    file: Any = None
    draw: Any = None
    A: Any = None
    C: Any = None
    W: Any = None
    V: Any = None
    B: Any = None
    K: Any = None
    controller: Any = None
    D: Any = None
    x0: Any = None
    P0: Any = None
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
        keys = {key: getattr(plant, key) for key in PLANT_KEYS}
        keys |= {key: None for key in ("x0", "P0") if not keys[key].any()}
        return {key: value for key, value in keys.items() if value is not None}
    return dict(plant) if isinstance(plant, Mapping) else None


PLANT = converted(as_keys, "a table, or in Python a LinearSystem", ())


class Plant(NamedTuple):
    """One plant of a sweep."""

    system: LinearSystem
    U: np.ndarray | None  # the covariance of its known input
    stationary_start: bool  # which then takes the place of its P0

    @classmethod
    def of(cls, keys: Mapping[str, Any]) -> "Plant":
        stated = {key: keys.get(key) for key in PLANT_KEYS}
        if stationary := isinstance(P0 := stated["P0"], str) and P0.strip().isalpha():
            if P0.strip().lower() != _STATIONARY:
                raise InputError(f"P0 is {P0!r}. Give a covariance, or '{_STATIONARY}'.")
            del stated["P0"]
        system, U = LinearSystem(**stated), keys.get("input_noise")
        if U is None:
            if system.D is not None:
                raise InputError(
                    "D is not zero, but only a known input can enter y directly, and there is "
                    "none. Give input_noise, or D = 0."
                )
        elif system.B is None:
            raise InputError("input_noise has no way into the plant. Give B.")
        else:
            k = system.B.shape[1]
            U = matrices.covariance("input_noise", U, k, f"B has {k} columns")
        return cls(system, U, stationary)

    def started(self, loop: Loop) -> Loop:
        """A loop of such plants, with its P0 worked out."""
        if not self.stationary_start:
            return loop
        if not (loop.stationary and np.isfinite(P0 := growth.stationary_covariance(loop)).all()):
            raise InputError(
                f"P0 is '{_STATIONARY}', but a plant of spectral radius {loop.radius:.4g} has no "
                "stationary law. Give a covariance."
            )
        return replace(loop, P0=P0)


class SystemKeys:
    """Validated from keys without `file`. `resolved` has every one in force, fit for JSON."""

    function: Any = None
    """The user's, if it draws the plants."""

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
        self._stated = {key: keys[key] for key in PLANT_KEYS if key in keys}
        varies = self._varies_by()
        self.per_trial, self.per_horizon = "trial" in varies, "horizon" in varies

        example = override(self._first(), keys)
        self._example = plant = Plant.of(example)
        self.states, self.outputs = len(plant.system.A), len(plant.system.C)
        self.inputs = 0 if plant.U is None else len(plant.U)
        self.feedthrough = plant.system.D is not None
        self._sensor = sensor, noise = _sensor(example, self.states)

        self.resolved = ({"preset": name} if name else {}) | self._preset.model_dump()
        for key in self._stated if varies else (key for key in PLANT_KEYS if key in example):
            self.resolved |= _as_data(plant, key)
        self.resolved |= {"noise": self.noise, "query_noise": noise.tolist()}
        self.resolved |= {"period": self.period} if self.period else {}
        self.resolved |= {"query_sensor": sensor.tolist()} if "query_sensor" in example else {}
        self.resolved |= (
            {"input_noise": np.asarray(plant.U).tolist()} if "input_noise" in keys else {}
        )

    def inherited(self) -> dict[str, Any]:
        """What a wrong model takes from it."""
        return {key: value for key, value in self.resolved.items() if not key.startswith("query_")}

    def _varies_by(self) -> tuple[str, ...]:
        return self._preset.varies_by()

    def _first(self) -> dict[str, Any]:
        """The keys of one of its plants."""
        return self._draw(1, 0, [0])[0]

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

    def _plant(self, horizon: int, seed: int, trial: int) -> Plant:
        if not (self.per_trial or self.per_horizon):
            return self._example
        return Plant.of(self._draw(horizon, seed, [trial])[0] | {"input_noise": self._example.U})

    def plant(self, horizon: int, seed: int, trial: int) -> LinearSystem:
        system, U, stationary_start = plant = self._plant(horizon, seed, trial)
        if not stationary_start:
            return system
        P0 = plant.started(close_loop(system, U)).P0[0, : self.states, : self.states]
        return replace(system, P0=P0)

    def loop(self, horizon: int, seed: int, trials: np.ndarray) -> Loop:
        plants = self._draw(horizon, seed, trials.tolist()) if self.per_trial else []
        # Whatever is drawn is a new array each time. Numbers and stated matrices are shared.
        stacks = {
            name: np.array([plant[name] for plant in plants])
            for name in "ACWV"
            if self.per_trial and name not in self._stated and np.ndim(plants[0][name]) == 2
        }
        plant = self._plant(horizon, seed, int(trials[0]))
        return plant.started(close_loop(plant.system, plant.U, **stacks))


def _as_data(plant: Plant, key: str) -> dict[str, Any]:
    """A stated zero is kept, as a wrong model would otherwise take the true plant's."""
    value = getattr(plant.system, key)
    if key == "P0" and plant.stationary_start:
        return {key: _STATIONARY}
    if value is None:
        return {key: 0} if key == "D" else {}
    is_table = key == "controller"
    return {
        key: {k: v.tolist() for k, v in value._asdict().items()} if is_table else value.tolist()
    }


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
