"""What a source provides."""

import json
from collections.abc import Callable, Mapping
from contextlib import AbstractContextManager
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import Any, Literal, NamedTuple

import numpy as np

from fastkf.common.errors import within
from fastkf.common.seeds import generator_states
from fastkf.lanes.linalg import copy
from fastkf.lanes.memory import BLOCK, Batch, Buffer
from fastkf.lanes.program import Cost, Stage
from fastkf.lanes.simd import Array, shifted
from fastkf.model.problem import Problem


@dataclass(frozen=True)
class Wanted:
    """What a sweep needs of its sources."""

    states: bool  # whether they are the truth
    trials: int
    lengths: tuple[int, ...]  # of its runs, with their test phase, ascending
    seed: int
    test: int
    folder: Path  # where its relative paths start
    loaded: dict[Any, Any] = field(default_factory=dict)  # the code and data that it has named
    use: Literal["rollout", "comparator", "belief"] = "rollout"  # of a plant


class Rollout(NamedTuple):
    """A source in the lanes. What it keeps is the `state` of its stages."""

    stages: dict[str, Stage]  # in order, by the names under which a snapshot has them
    path: Buffer | None = None  # [step]: x, in its first entries. The state task needs it
    comparator: tuple[Buffer, Buffer | None] | None = None  # y and x as predicted, if it has them
    supply: Callable[[int], int] | None = None  # as a `Program` takes it, if rows come from Python
    starts: Callable[[int], Any] | None = None  # by horizon, if learners' defaults are measured


class Lanes(NamedTuple):
    """Some trials, and the room that a source fills for them in each block."""

    batch: Batch
    problem: Any  # as the source has posed it, for these trials
    steps: int
    history: Buffer  # [memory + step]: (y, u). The rows before are the last block's last
    memory: int
    scale: float  # by which all that is random must be multiplied. It is 1 but for a last digit

    def generator(self, stream: int) -> Buffer:
        """Each trial's own, for `noise_stage`."""
        trials = np.asarray(self.batch.numbers)
        return self.batch.each(generator_states(self.problem.seed, trials, stream))

    def playing(self, stages: dict[str, Stage], rows: Buffer) -> Rollout:
        """Of stages that only write `rows[step]` = (y, u, any x). One more fills the history."""
        batch, q = self.batch, self.problem.channels
        n = batch.size(rows.data.shape[2] - q)
        path = batch.lanes(BLOCK, batch.size(max(n, 1)))
        settings = Settings(batch.size(q), n, self.memory, rows.rows)
        last = Stage(play, settings, State(self.history), Signals(rows, path))
        return Rollout(stages | {"data": last}, path if n else None)


class Source:
    """It is made as `Kind(keys of [system], wanted)`, which refuses wrong keys."""

    states: int
    outputs: int
    inputs: int
    resolved: dict[str, Any]  # every key in force, fit for JSON, which give this source again

    comparator: str | None = None  # a filter's name. By default the last output, or 0 for states
    per_trial = per_horizon = False  # whether each has a plant, or signals, of its own
    shared = False  # whether all trials have the same signals
    feedthrough = False  # whether u enters the y of its own step
    seconds = 0.0  # that Python takes to supply one step of one trial
    tables: Mapping[str, Any] = {}  # the others that it reads, resolved
    functions: Mapping[str, Any] = {}  # the user's that it calls, by table

    def rollout(self, lanes: Lanes) -> Rollout:
        raise NotImplementedError

    def problem(self, asked: Problem, horizon: int, trials: np.ndarray) -> Problem:
        """With the model of these trials, if it has one. Raises if they cannot be run so long."""
        return asked

    def cost(self, problem: Problem) -> Cost:
        return Cost(25 * problem.channels + self.outputs**2, 200 * (self.states + self.outputs))

    def check(self, problem: Problem, trials: np.ndarray) -> None:
        """Refuse signals that cannot be scored, before any work."""

    def obstacle(self, rollout: str, task: str) -> str | None:
        """Why a faster rollout does not apply, if it does not."""
        return "it rests on the theory of a linear plant"

    def completed(self, model: dict[str, Any]) -> dict[str, Any]:
        """The keys of a wrong model, with what it takes from this source."""
        return {"input_noise": 1} | model if self.inputs else model

    def digests(self, problem: Problem, trials: np.ndarray, steps: int) -> np.ndarray:
        """By trial, a number that stands for what its `functions` give."""
        return np.zeros(len(trials))

    def notes(self, task: str) -> list[str]:
        """For the reader of its result."""
        blind = "the last output" if task == "output" else "0"
        name = f"the filter '{self.comparator}'" if self.comparator else blind
        return [f"The comparator is {name}. A learner may beat it, so regret can be negative."]

    @cached_property
    def key(self) -> str:
        """Equal for a sweep's sources that give the same signals."""
        return json.dumps(self.resolved)


def in_system(keys: Mapping[str, Any]) -> AbstractContextManager[None]:
    return within("system: " if keys.get("draw") else "system.")


def digest(values: np.ndarray, place: int) -> np.ndarray:
    """Of (trial, row, column): a sum with odd weights, which rounding hardly moves."""
    weights = np.sqrt(2.0 + place + np.arange(values[0].size)) * 1e3 % 1 + 0.5
    sizes = np.abs(values).max(axis=1, keepdims=True, initial=1e-300)
    terms = values / sizes * weights.reshape(values[0].shape)
    return np.concatenate([terms, np.log(sizes)], axis=1).reshape(len(values), -1).cumsum(1)[:, -1]


class Settings(NamedTuple):
    channels: int
    states: int
    memory: int
    length: int  # of the rows, a whole number of blocks, after which they wrap round


class State(NamedTuple):
    history: Array


class Signals(NamedTuple):
    rows: Array
    path: Array


def play(
    settings: Settings, state: State, signals: Signals, start: int, first: int, last: int
) -> None:
    q, memory = settings.channels, settings.memory
    copy(state.history[0], state.history[last], memory * q)
    for step in range(last):
        row = signals.rows[start % settings.length + step]
        copy(state.history[memory + step], row, q)
        copy(signals.path[step], shifted(row, q), settings.states)
