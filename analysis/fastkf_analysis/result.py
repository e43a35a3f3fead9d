"""A result file, read as it is needed."""

import json
import os
import weakref
from collections.abc import Iterator
from contextlib import ExitStack
from functools import cached_property
from pathlib import Path
from typing import Any, Self

import h5py
import numpy as np

PENDING, DONE, DIVERGED = range(3)

_FORMAT_VERSION = 1
_READ_BYTES = 2**22


class ResultError(ValueError):
    """A result cannot be read, or its report cannot be written."""


def load(path: str | os.PathLike[str]) -> "Result":
    """Open a result. It stays as it was at this moment, even while its sweep runs on."""
    return Result(Path(path).expanduser())


class Result:
    """The datasets of docs/result-file.md as attributes, and views that take little memory."""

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
                self.cases: list[str] = list(file["case"].asstr()[()])
                self.horizons, self.t = file["horizon"][()], file["t"][()]
                self.lags, self.period = file["lags"][()], file["period"][()]
                self.radius, self.status = file["radius"][()], file["status"][()]
                self.trials: int = self.status.shape[2]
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
        return f"<fastkf result {self.path}: {self.task} task, {sizes}>"

    @cached_property
    def regret(self) -> np.ndarray:
        return self._read("regret")

    @cached_property
    def excess(self) -> np.ndarray:
        return self._read("excess")

    @cached_property
    def queries(self) -> np.ndarray:
        return self._read("queries")

    @cached_property
    def projections(self) -> np.ndarray:
        return self._read("projections")

    def final(self, case: str, dataset: str = "regret") -> np.ndarray:
        """A case's values at T, as (horizon, trial). NaN where a trial is pending or diverged."""
        index = self._case_index(case)
        values = np.full(self.status.shape[1:], np.nan)
        for row, horizon in enumerate(self.horizons):
            if dataset in ("queries", "projections"):
                values[row] = self._read(dataset, index, row)
            elif self.status[index, row].any():
                last = [part[:, -1].copy() for part in self.curves(case, horizon, dataset)]
                values[row] = np.concatenate(last)
        values[self.status[index] != DONE] = np.nan
        return values

    def curves(self, case: str, horizon: int, dataset: str = "regret") -> Iterator[np.ndarray]:
        """Running sums as (trial, checkpoint), a few megabytes of trials at a time."""
        cell = self._case_index(case), self.horizons.tolist().index(horizon)
        step = max(1, _READ_BYTES // (8 * self.t.shape[1]))
        for first in range(0, self.trials, step):
            yield self._read(dataset, *cell, slice(first, first + step))

    def _case_index(self, case: str) -> int:
        if case not in self.cases:
            raise ResultError(f"There is no case {case!r}. The first are {self.cases[:12]}.")
        return self.cases.index(case)

    def _read(self, dataset: str, *index: int | slice) -> np.ndarray:
        try:
            return self._file[dataset][index]
        except (KeyError, OSError):
            raise ResultError(f"{self.path} has no readable dataset {dataset!r}.") from None
