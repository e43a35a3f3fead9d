"""What the series of a file and of a function have in common."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from fastkf.common.errors import InputError
from fastkf.lanes.memory import BLOCK
from fastkf.model.matrices import MAX_SIZE
from fastkf.model.problem import Plants
from fastkf.sources.base import Wanted

Reader = Callable[[slice, int, int], np.ndarray]
"""Gives (trial, step, column) for some of a unit's trials, from one step up to another. The columns
are y, u and x. A trial is asked for its steps in order.
"""

NAMES = ("y", "u", "x")
_PIECE = 2**15  # numbers, of one trial
_LARGEST = 1e150  # whose square is still a number


class TrialData:
    """Validated. `resolved` is fit for JSON, and tells it from any other."""

    wanted: Wanted
    columns: dict[str, int]  # of those of NAMES that are used
    resolved: dict[str, Any]
    seconds: float  # to read one step of one trial, as measured
    held_whole = False  # whether a trial's rows are all in memory at once
    function: Any = None
    takes_plant = False
    shared = False  # whether all trials have the one series
    largest = math.inf  # of its values, if that is known
    rounding = 2.0**-53  # of the type in which y and x come

    def reader(self, trials: np.ndarray, steps: int, plants: Plants | None) -> Reader:
        raise NotImplementedError

    @property
    def names(self) -> tuple[str, ...]:
        return NAMES if self.wanted.states else NAMES[:2]

    def require(self, found: Any, held: str) -> None:
        """`held` says what there is."""
        for name, what in {"y": "outputs", "x": "states"}.items():
            if name in self.names and name not in found:
                columns = "" if self.function else f", or name their columns with the key {what}"
                raise InputError(
                    f"there is no {name}, but only {held}. Give the {what} as {name}{columns}."
                )

    def note_type(self, name: str, dtype: np.dtype) -> None:
        if name != "u" and dtype.kind == "f":
            self.rounding = max(self.rounding, float(np.finfo(dtype).eps) / 2)

    @property
    def width(self) -> int:
        return sum(self.columns.values())

    def piece_length(self, steps: int) -> int:
        return BLOCK * min(max(_PIECE // (self.width * BLOCK), 1), -(-steps // BLOCK))

    def numbers(self, steps: int) -> int:
        """In memory, for one trial."""
        return self.width * (2 * self.piece_length(steps) + steps * self.held_whole)


def require_real(name: str, dtype: np.dtype) -> None:
    if dtype.kind not in "biuf":
        kind = {"c": "complex", "O": "ragged, or of objects"}.get(dtype.kind, f"of type {dtype}")
        raise InputError(f"{name} is {kind}. Give an array of real numbers.")


def require_narrow(name: str, shape: tuple[int, ...], columns: int) -> None:
    if not 0 < columns <= MAX_SIZE:
        raise InputError(
            f"{name} has the shape {shape}, and so {columns:,} columns, but the limit is from 1 to "
            f"{MAX_SIZE}. Give it a row for each step."
        )


def first_unusable(values: np.ndarray) -> tuple[tuple[int, ...], str] | None:
    """The index of the first value that cannot be used, and what it is."""
    if not values.size or (values.max() < _LARGEST and values.min() > -_LARGEST):
        return None
    index = np.unravel_index((np.abs(values) < _LARGEST).argmin(), values.shape)
    what = "a missing value (NaN)" if np.isnan(values[index]) else f"the value {values[index]:.3g}"
    return tuple(map(int, index)), what


REMEDY = f"A sweep needs a number below {_LARGEST:g} at every step. OnlineFilter does not."
