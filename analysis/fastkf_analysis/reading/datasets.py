"""A result file's datasets, read as they are needed."""

import json
import numbers
import os
import warnings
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
_OPTIONAL = {"comparator_loss": 3, "test_loss": 3, "test_excess": 3, "loss": 4}  # with their axes
_SUMS = ("loss", "comparator_loss", "regret", "excess")


class ResultError(ValueError):
    """A result cannot be read, or its report cannot be written."""


def _optional(file: h5py.File, name: str, shape: tuple[int, ...], index: Any = ()) -> np.ndarray:
    """An older result lacks the dataset, or has something of its owner's under that name."""
    found = _ours(file, name)
    fits = found is not None and found.shape == shape
    return found[index] if fits else np.broadcast_to(np.nan, shape)[index].copy()


def _ours(file: h5py.File, name: str) -> Any:
    found = file.get(name) if name in str(file.attrs.get("fastkf_datasets", "")).split() else None
    return found if isinstance(found, h5py.Dataset) and found.dtype.kind in "fi" else None


def _notes(file: h5py.File) -> list[str]:
    """Anything but a JSON list is the owner's."""
    with suppress(TypeError, ValueError):
        if isinstance(notes := json.loads(file.attrs.get("notes", "[]")), list):
            return [str(note) for note in notes]
    return []


def _locate(sweep: dict[str, Any], folder: Path) -> None:
    """Paths that are stored relative to the result become full ones, so that the sweep can run."""
    if "file" in (data := sweep.get("data", {})):
        data["file"] = os.path.normpath(folder / data["file"])
    tables: list[Any] = [sweep.get("system"), data, *sweep["learners"].values()]
    tables += [keys.get(key) for keys in tables[2:] for key in ("system", "model")]
    for keys in (keys for keys in tables if isinstance(keys, dict)):
        if isinstance(code := keys.get("code"), dict) and code.get("beside"):
            key = "method" if "method" in keys else "draw"
            keys[key] = os.path.normpath(folder / keys[key])


def _by_trial(dataset: str) -> Any:
    """An attribute that reads a dataset on first use."""
    return cached_property(lambda result: result._read(dataset))


class Datasets:
    """Those by case and horizon are read at once, and those by trial when they are first used."""

    regret, excess = _by_trial("regret"), _by_trial("excess")
    queries, projections = _by_trial("queries"), _by_trial("projections")
    loss, comparator_loss = _by_trial("loss"), _by_trial("comparator_loss")
    test_loss, test_excess = _by_trial("test_loss"), _by_trial("test_excess")

    def __init__(self, path: Path) -> None:
        self.path = path
        stack = ExitStack()
        self.close = weakref.finalize(self, stack.close)
        try:
            raw = stack.enter_context(path.open("rb"))  # HDF5 then neither locks nor minds a lock
        except OSError as error:
            hint = " Try `fastkf collect`." * Path(f"{path}.parts").is_dir()
            raise ResultError(f"{path} cannot be read: {error.strerror}.{hint}") from None
        self.rights = os.fstat(raw.fileno())  # a report is no more open than this
        try:
            self._file = file = stack.enter_context(h5py.File(raw, "r"))
            version = int(file.attrs["format_version"])
            if version <= _FORMAT_VERSION:
                self.task = str(file.attrs["task"])
                self.sweep: dict[str, Any] = json.loads(file.attrs["sweep"])
                _locate(self.sweep, path.resolve().parent)
                self.grid: dict[str, Any] = json.loads(file.attrs.get("fastkf_grid", "{}"))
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
        except (AttributeError, KeyError, OSError, OverflowError, TypeError, ValueError):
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

    @property
    def has_intervals(self) -> bool:
        """Not where all trials share one series of data, whose own chance they cannot show."""
        return "shared" not in self.sweep.get("data", ())

    def final(self, case: str, dataset: str = "regret") -> np.ndarray:
        """A case's values at T, as (horizon, trial). NaN where a trial is pending or diverged."""
        return np.concatenate([at_horizon(self, case, k, dataset) for k in range(len(self.t))])

    def curves(self, case: str, horizon: int, dataset: str = "regret") -> Iterator[np.ndarray]:
        """Running sums as (trial, checkpoint), a few megabytes of trials at a time."""
        cell = case_index(self, case), self.horizons.tolist().index(horizon)
        step = max(1, _READ_BYTES // (8 * self.t.shape[1]))
        for first in range(0, self.trials, step):
            yield self._read(dataset, *cell, slice(first, first + step))

    def per_step(
        self,
        case: str,
        horizon: int | None = None,
        dataset: str = "loss",
        start: int = 0,
        stop: int | None = None,
    ) -> np.ndarray:
        """Each trial's mean over the steps after `start` and up to `stop`, which are checkpoints.

        The defaults give the whole of the longest run. `dataset` may also be regret, excess or
        comparator_loss. NaN where a trial is pending or diverged, or where rounding hides it.
        """
        if dataset not in _SUMS:
            raise ResultError(f"dataset is {dataset!r}. Give one of {', '.join(_SUMS)}.")
        t = self.t[row := _horizon_index(self, horizon)]
        stop = t[-1] if stop is None else stop
        places = [_checkpoint(t, "start", start), _checkpoint(t, "stop", stop)]
        if not start < stop:
            raise ResultError(f"start is {start}, and stop {stop}. Give a start before the stop.")
        usual = at_horizon(self, case, row, "comparator_loss")[0] / t[-1]
        if dataset == "comparator_loss" and stop - start == t[-1]:
            return usual
        names = ("loss", "regret") if dataset == "comparator_loss" else (dataset,)
        sums = [at_horizon(self, case, row, name, places).T * [start > 0, 1] for name in names]
        means = step_means(np.array([stop - start]), usual, *sums)[:, 0]
        if hidden := np.count_nonzero(np.isnan(means) & np.isfinite(sums).all(axis=(0, 2))):
            warnings.warn(
                f"{hidden:,} trials are NaN, as their sums are so large that rounding hides those "
                "steps. A trace has every step.",
                stacklevel=2,
            )
        return means

    def learned(self, case: str, name: str, horizon: int | None = None) -> np.ndarray:
        """What `record` stored of an attribute, as (trial, …), by default at the longest horizon.

        NaN where a trial is pending, and past the ends of an array that is shorter than another's.
        """
        cell = case_index(self, case), _horizon_index(self, horizon)
        names = self.sweep["learners"][case].get("record")
        if not isinstance(names, list) or name not in names:
            recorded = (
                f"only {', '.join(map(str, names))}" if isinstance(names, list) else "nothing"
            )
            raise ResultError(
                f"{case!r} records {recorded}. Give its learner record = [{name!r}], and redo it."
            )
        self._require_open()
        if _ours(self._file, f"learned_{name}") is None:
            return np.full(self.trials, np.nan)
        shapes = np.nan_to_num(self._read(f"shape_{name}", *cell), nan=-1).astype(np.int64)
        size = int(np.where(shapes < 0, 1, shapes).prod(axis=1).max())
        flat = self._read(f"learned_{name}", *cell, slice(None), slice(size))
        kinds, which = np.unique(shapes, axis=0, return_inverse=True)
        largest = np.where(kinds < 0, 1, kinds).max(axis=0)[: (kinds >= 0).sum(axis=1).max()]
        found = np.full((self.trials, *largest), np.nan)
        for number, kind in enumerate(kinds):
            shape, trials = np.abs(kind[: len(largest)]), which.ravel() == number
            values = flat[trials, : shape.prod()].reshape(trials.sum(), *shape)
            found[trials, *map(slice, shape)] = values
        return found

    def _require_open(self) -> None:
        if not self.close.alive:
            raise ResultError(f"{self.path} is closed. Load it again.")

    def _read(self, dataset: str, *index: int | slice) -> np.ndarray:
        if dataset in _OPTIONAL:
            self._require_open()
            shape = (*self.status.shape, self.t.shape[1])[: _OPTIONAL[dataset]]
            return _optional(self._file, dataset, shape, index)
        try:
            return self._file[dataset][index]
        except (KeyError, OSError):
            raise ResultError(f"{self.path} has no readable dataset {dataset!r}.") from None


def case_index(result: Datasets, case: str) -> int:
    if case not in result.cases:
        raise ResultError(f"There is no case {case!r}. The first are {result.cases[:12]}.")
    return result.cases.index(case)


def step_means(
    steps: np.ndarray, usual: np.ndarray, sums: np.ndarray, less: np.ndarray | float = 0.0
) -> np.ndarray:
    """What (trial, checkpoint) `sums`, `less` some others, gain a step from each to the next.

    NaN where their rounding is over a thousandth of that, and of the trial's `usual` loss a step.
    """
    with np.errstate(all="ignore"):
        means, sizes = np.diff(sums - less) / steps, np.abs(sums) + np.abs(less)
        rounding = 2.0**-51 * np.maximum(sizes[:, 1:], sizes[:, :-1]) / steps
        return np.where(rounding <= 1e-3 * np.fmax(np.abs(means), usual[:, None]), means, np.nan)


def _horizon_index(result: Datasets, horizon: int | None) -> int:
    horizons = result.horizons.tolist()
    if horizon is not None and not (isinstance(horizon, numbers.Real) and horizon in horizons):
        raise ResultError(f"There is no horizon {horizon!r}. The last are {horizons[-12:]}.")
    return len(horizons) - 1 if horizon is None else horizons.index(horizon)


def _checkpoint(t: np.ndarray, name: str, step: Any) -> int:
    """The place of a step among the checkpoints. Step 0 needs none."""
    if not isinstance(step, numbers.Real) or step != step:
        raise ResultError(f"{name} is {step!r}. Give a number of steps.")
    place = int(np.abs(t - float(step)).argmin())
    if step and t[place] != step:
        raise ResultError(
            f"{name} is {step}, which is no checkpoint. The nearest is {t[place]}. To choose them, "
            "give the sweep a list: checkpoints = [100, 1000]."
        )
    return place


def at_horizon(
    result: Datasets, case: str, row: int, dataset: str, checkpoints: Sequence[int] = (-1,)
) -> np.ndarray:
    """A case's values at one horizon, as (checkpoint, trial). NaN unless the trial is done."""
    index = case_index(result, case)
    done = result.status[index, row] == DONE
    values = np.full((len(checkpoints), result.trials), np.nan)
    axes = _OPTIONAL.get(dataset) or getattr(result._file.get(dataset), "ndim", None)
    if axes == result.status.ndim:  # no checkpoints
        values[:] = result._read(dataset, index, row)
    elif done.any():
        parts = result.curves(case, result.horizons[row], dataset)
        values[:] = np.concatenate([part[:, list(checkpoints)] for part in parts]).T
    values[:, ~done] = np.nan
    return values
