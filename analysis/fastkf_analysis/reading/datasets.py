"""A result file's datasets, read as they are needed."""

import json
import weakref
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, suppress
from functools import cached_property
from pathlib import Path
from typing import Any, Self

import h5py
import numpy as np

STATUSES = ("pending", "done", "diverged")
PENDING, DONE, DIVERGED = range(len(STATUSES))

_FORMAT_VERSION = 1
_READ_BYTES = 2**22


class ResultError(ValueError):
    """A result cannot be read, or its report cannot be written."""


def _optional(file: h5py.File, name: str, shape: tuple[int, ...]) -> np.ndarray:
    """An older result lacks the dataset, or has something of its owner's under that name."""
    written = str(file.attrs.get("fastkf_datasets", "")).split()
    found: Any = file.get(name) if name in written else None
    fits = isinstance(found, h5py.Dataset) and found.shape == shape and found.dtype.kind in "fi"
    return found[()] if fits else np.full(shape, np.nan)


def _notes(file: h5py.File) -> list[str]:
    """Anything but a JSON list is the owner's."""
    with suppress(TypeError, ValueError):
        if isinstance(notes := json.loads(file.attrs.get("notes", "[]")), list):
            return [str(note) for note in notes]
    return []


def _by_trial(dataset: str, optional: bool = False) -> Any:
    """An attribute that reads a dataset on first use. An older result may lack an optional one."""

    def read(result: "Datasets") -> np.ndarray:
        if optional and not result.close.alive:
            raise ResultError(f"{result.path} is closed. Load it again.")
        shape = result.status.shape
        return _optional(result._file, dataset, shape) if optional else result._read(dataset)

    return cached_property(read)


class Datasets:
    """Those by case and horizon are read at once, and those by trial when they are first used."""

    regret, excess = _by_trial("regret"), _by_trial("excess")
    queries, projections = _by_trial("queries"), _by_trial("projections")
    comparator_loss = _by_trial("comparator_loss", optional=True)

    def __init__(self, path: Path) -> None:
        self.path = path
        stack = ExitStack()
        self.close = weakref.finalize(self, stack.close)
        try:
            raw = stack.enter_context(path.open("rb"))  # HDF5 then neither locks nor minds a lock
        except OSError as error:
            hint = " Try `fastkf collect`." * Path(f"{path}.parts").is_dir()
            raise ResultError(f"{path} cannot be read: {error.strerror}.{hint}") from None
        try:
            self._file = file = stack.enter_context(h5py.File(raw, "r"))
            version = int(file.attrs["format_version"])
            if version <= _FORMAT_VERSION:
                self.task = str(file.attrs["task"])
                self.sweep: dict[str, Any] = json.loads(file.attrs["sweep"])
                self.version = str(file.attrs.get("fastkf_version", ""))
                self.notes = _notes(file)
                self.builds = str(file.attrs.get("builds", "")).split()
                self.cases: list[str] = list(file["case"].asstr()[()])
                self.horizons, self.t = file["horizon"][()], file["t"][()]
                self.lags, self.period = file["lags"][()], file["period"][()]
                self.radius, self.status = file["radius"][()], file["status"][()]
                self.trials: int = self.status.shape[2]
                self.floor, self.zero_regret, self.expected_loss, self.curvature, self.alpha0 = (
                    _optional(file, name, self.lags.shape)
                    for name in ("floor", "zero_regret", "expected_loss", "curvature", "alpha0")
                )
                self.suspect = _optional(file, "suspect", self.lags.shape) == 1
        except (KeyError, OSError, OverflowError, TypeError, ValueError):
            self.close()
            raise ResultError(f"{path} is not a fastkf result, or it is damaged.") from None
        if version > _FORMAT_VERSION:
            self.close()
            raise ResultError(f"{path} has format version {version}, from a newer fastkf.")

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def __repr__(self) -> str:
        sizes = f"{len(self.cases)} cases × {len(self.horizons)} horizons × {self.trials} trials"
        return f"<fastkf result {self.path}: {self.task} task, {sizes}{', thinned' * self.thinned}>"

    @property
    def thinned(self) -> bool:
        """Whether its rollout is that approximation."""
        return self.sweep.get("rollout") == "thinned"

    def final(self, case: str, dataset: str = "regret") -> np.ndarray:
        """A case's values at T, as (horizon, trial). NaN where a trial is pending or diverged."""
        return np.concatenate([at_horizon(self, case, k, dataset) for k in range(len(self.t))])

    def curves(self, case: str, horizon: int, dataset: str = "regret") -> Iterator[np.ndarray]:
        """Running sums as (trial, checkpoint), a few megabytes of trials at a time."""
        cell = case_index(self, case), self.horizons.tolist().index(horizon)
        step = max(1, _READ_BYTES // (8 * self.t.shape[1]))
        for first in range(0, self.trials, step):
            yield self._read(dataset, *cell, slice(first, first + step))

    def _read(self, dataset: str, *index: int | slice) -> np.ndarray:
        try:
            return self._file[dataset][index]
        except (KeyError, OSError):
            raise ResultError(f"{self.path} has no readable dataset {dataset!r}.") from None


def case_index(result: Datasets, case: str) -> int:
    if case not in result.cases:
        raise ResultError(f"There is no case {case!r}. The first are {result.cases[:12]}.")
    return result.cases.index(case)


def at_horizon(
    result: Datasets, case: str, row: int, dataset: str, checkpoints: Sequence[int] = (-1,)
) -> np.ndarray:
    """A case's values at one horizon, as (checkpoint, trial). NaN unless the trial is done."""
    index = case_index(result, case)
    done = result.status[index, row] == DONE
    values = np.full((len(checkpoints), result.trials), np.nan)
    if getattr(result._file.get(dataset), "ndim", None) == result.status.ndim:  # no checkpoints
        values[:] = result._read(dataset, index, row)
    elif done.any():
        parts = result.curves(case, result.horizons[row], dataset)
        values[:] = np.concatenate([part[:, list(checkpoints)] for part in parts]).T
    values[:, ~done] = np.nan
    return values
