"""A result file, read as it is needed."""

import json
import os
import weakref
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, suppress
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any, Self

import h5py
import numpy as np

from fastkf_analysis.design import Design

if TYPE_CHECKING:
    import pandas as pd

PENDING, DONE, DIVERGED = range(3)

_FORMAT_VERSION = 1
_READ_BYTES = 2**22


class ResultError(ValueError):
    """A result cannot be read, or its report cannot be written."""


def load(path: str | os.PathLike[str]) -> "Result":
    """Open a result. It stays as it was at this moment, even while its sweep runs on."""
    return Result(Path(path).expanduser())


def _optional(file: h5py.File, name: str, shape: tuple[int, ...]) -> np.ndarray:
    """An older result lacks the dataset, or has something of its owner's under that name."""
    found: Any = (
        file.get(name) if name in str(file.attrs.get("fastkf_datasets", "")).split() else None
    )
    fits = isinstance(found, h5py.Dataset) and found.shape == shape and found.dtype.kind in "fi"
    return found[()] if fits else np.full(shape, np.nan)


def _notes(file: h5py.File) -> list[str]:
    """Anything but a JSON list is the owner's."""
    with suppress(TypeError, ValueError):
        if isinstance(notes := json.loads(file.attrs.get("notes", "[]")), list):
            return [str(note) for note in notes]
    return []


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
                self.notes = _notes(file)
                self.builds = str(file.attrs.get("builds", "")).split()
                self.cases: list[str] = list(file["case"].asstr()[()])
                self.horizons, self.t = file["horizon"][()], file["t"][()]
                self.lags, self.period = file["lags"][()], file["period"][()]
                self.radius, self.status = file["radius"][()], file["status"][()]
                self.trials: int = self.status.shape[2]
                self.floor, self.zero_regret, self.curvature, self.alpha0 = (
                    _optional(file, name, self.lags.shape)
                    for name in ("floor", "zero_regret", "curvature", "alpha0")
                )
                self.expected_loss = _optional(file, "expected_loss", self.lags.shape)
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
        return f"<fastkf result {self.path}: {self.task} task, {sizes}>"

    def _repr_html_(self) -> str | None:
        from fastkf_analysis.markup import preview

        return preview(self) if self.close.alive else None

    @cached_property
    def _design(self) -> Design:
        return Design(self.sweep, self.cases)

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

    @cached_property
    def comparator_loss(self) -> np.ndarray:
        if not self.close.alive:
            raise ResultError(f"{self.path} is closed. Load it again.")
        return _optional(self._file, "comparator_loss", self.status.shape)

    def final(self, case: str, dataset: str = "regret") -> np.ndarray:
        """A case's values at T, as (horizon, trial). NaN where a trial is pending or diverged."""
        return np.array([self._at(case, row, dataset)[0] for row in range(len(self.horizons))])

    def curves(self, case: str, horizon: int, dataset: str = "regret") -> Iterator[np.ndarray]:
        """Running sums as (trial, checkpoint), a few megabytes of trials at a time."""
        cell = self._case_index(case), self.horizons.tolist().index(horizon)
        step = max(1, _READ_BYTES // (8 * self.t.shape[1]))
        for first in range(0, self.trials, step):
            yield self._read(dataset, *cell, slice(first, first + step))

    def to_dataframe(self) -> "pd.DataFrame":
        """A row for each case, horizon and trial, with a column for each key of the grid."""
        from fastkf_analysis import frames

        return frames.runs(self)

    def summary(self) -> "pd.DataFrame":
        """A row for each case: its final regret, exponent and verdicts."""
        from fastkf_analysis import frames

        return frames.summary(self)

    def compare(self, a: str, b: str, dataset: str = "regret") -> "pd.DataFrame":
        """By horizon, the means' difference a − b and ratio a / b, with paired 95% intervals."""
        from fastkf_analysis import frames

        return frames.comparison(self, a, b, dataset)

    def to_latex(self, cases: str | Sequence[str] | None = None) -> str:
        """The summary as a `tabular`, with the rules of booktabs."""
        from fastkf_analysis import exports, summary

        return exports.as_latex(self, summary.summarise(self, self._chosen(cases)))

    def plot(
        self, kind: str = "regret", cases: str | Sequence[str] | None = None, ax: Any = None
    ) -> Any:
        """Draw on `ax`, or on a new figure. Returns the axes: an array, if there are several.

        `kind` is regret, envelope, run, run-envelope, excess, exponent, grid, queries or
        decomposition. `cases` names cases, or learners with all of their grid.
        """
        from fastkf_analysis.plot import plot

        return plot(self, kind, cases, ax)

    def report(self, folder: str | os.PathLike[str], overwrite: bool = False) -> Path:
        """Write what `fastkf report` does. Returns the path of index.html."""
        from fastkf_analysis.report import write_report

        return write_report(self, Path(folder).expanduser(), overwrite)

    def _chosen(self, names: str | Sequence[str] | None) -> list[str]:
        if names is None:
            return self.cases
        chosen: list[str] = []
        for name in [names] if isinstance(names, str) else names:
            own = [case for case, point in self._design.points.items() if point.learner == name]
            chosen += (
                own if own and name not in self.cases else [self.cases[self._case_index(name)]]
            )
        if not chosen:
            raise ResultError("cases is empty. Name a case, or give None for all of them.")
        return list(dict.fromkeys(chosen))

    def _at(self, case: str, row: int, dataset: str, columns: Sequence[int] = (-1,)) -> np.ndarray:
        """One horizon's values at some checkpoints, as (checkpoint, trial). NaN unless done."""
        index = self._case_index(case)
        done = self.status[index, row] == DONE
        values = np.full((len(columns), self.trials), np.nan)
        if dataset in ("queries", "projections"):
            values[:] = self._read(dataset, index, row)
        elif done.any():
            parts = self.curves(case, self.horizons[row], dataset)
            values[:] = np.concatenate([part[:, list(columns)] for part in parts]).T
        values[:, ~done] = np.nan
        return values

    def _case_index(self, case: str) -> int:
        if case not in self.cases:
            raise ResultError(f"There is no case {case!r}. The first are {self.cases[:12]}.")
        return self.cases.index(case)

    def _read(self, dataset: str, *index: int | slice) -> np.ndarray:
        try:
            return self._file[dataset][index]
        except (KeyError, OSError):
            raise ResultError(f"{self.path} has no readable dataset {dataset!r}.") from None
