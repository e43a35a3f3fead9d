"""Write a result file from outcomes."""

import itertools
import json
from dataclasses import replace
from typing import Any

import h5py
import numpy as np

from fastkf.simulation.units import (
    COUNTS,
    CURVES,
    LOSS,
    TESTED,
    USED,
    Outcome,
    checkpoint_count,
    checkpoint_times,
)
from fastkf.store import additions
from fastkf.store.origin import Origin
from fastkf.store.result import (
    FORMAT_VERSION,
    FROM_THEORY,
    HeldRows,
    RaggedRows,
    ResultFile,
    TrialRows,
    chunk_trials,
    written_notes,
)
from fastkf.store.totals import totals

MIXED = (
    "Several builds computed this result: other releases, libraries or kinds of processor. "
    "They agree to rounding, and its attribute `builds` lists them."
)
SUSPECT = (
    "This run failed its own check: where the dataset `suspect` is 1, the Kalman filter's squared "
    "error is far from what theory gives. Those numbers are not to be trusted."
)

_AXES = ("case", "horizon", "trial", "checkpoint")
_HELD = 2**20  # runs, up to which their figures are gathered in memory


class Draft:
    """An empty file, to be filled and then closed."""

    def __init__(self, file: h5py.File, origin: Origin) -> None:
        self.origin, self._file, sweep = origin, file, origin.resolved
        coordinates = (
            np.array(list(origin.cases), h5py.string_dtype()),
            np.array(sweep["horizons"], np.int64),
            np.arange(sweep["trials"]),
            np.arange(checkpoints := checkpoint_count(sweep["checkpoints"])),
        )
        self._scales: dict[str, h5py.Dataset] = {}
        self._lengths: dict[str, int] = {}  # which a dataset is slow to tell
        for axis, values in zip(_AXES, coordinates, strict=True):
            self._add_axis(axis, values)
        self._by_trial: dict[str, TrialRows] = {}
        # Random doubles do not compress, and a chunk that is still pending takes no room.
        chunks = (1, 1, chunk_trials(origin), checkpoints)
        for name in (*CURVES, LOSS):
            self._add_by_trial(name, _AXES, np.float64, chunks=chunks, fillvalue=np.nan)
        for name in COUNTS:
            kind = np.int8 if name == "status" else np.int64
            self._add_by_trial(name, _AXES[:3], kind, fillvalue=0)
        for name in ("comparator_loss", *TESTED * ("test" in sweep)):
            self._add_by_trial(name, _AXES[:3], np.float64, fillvalue=np.nan)
        self._finished = np.zeros(origin.shape, bool)
        self._used = np.full((*origin.shape[:2], len(USED)), np.nan)
        self._builds: dict[str, None] = {}

    def _add_axis(self, axis: str, values: np.ndarray) -> None:
        self._scales[axis] = self._file.create_dataset(axis, data=values)
        self._scales[axis].make_scale(axis)
        self._lengths[axis] = len(values)

    def _attach(self, dataset: h5py.Dataset, axes: tuple[str, ...]) -> None:
        for number, axis in enumerate(axes):
            h5py.h5ds.attach_scale(dataset.id, self._scales[axis].id, number)

    def _add_ragged(self, name: str, width: int) -> None:
        """Its last axis is labelled when its length is known."""
        shape, chunks = self.origin.shape, (1, 1, chunk_trials(self.origin, width), width)
        options = {"maxshape": (*shape, None), "chunks": chunks, "fillvalue": np.nan}
        dataset = self._file.create_dataset(name, (*shape, width), np.float64, **options)
        self._by_trial[name] = RaggedRows(dataset)

    def _create(self, name: str, axes: tuple[str, ...], dtype: Any, **options: Any) -> h5py.Dataset:
        shape = tuple(self._lengths[axis] for axis in axes)
        self._attach(dataset := self._file.create_dataset(name, shape, dtype, **options), axes)
        return dataset

    def _add_by_trial(self, name: str, axes: tuple[str, ...], dtype: type, **options: Any) -> None:
        dataset = self._create(name, axes, dtype, **options)
        held = axes != _AXES and dataset.size <= _HELD
        self._by_trial[name] = HeldRows(dataset) if held else TrialRows(dataset)

    def add(self, outcome: Outcome, made_by: Origin) -> None:
        """Unless its case has been discarded since, or its trials are here already."""
        if not self.origin.keeps(made_by, outcome.case):
            return
        cell, trials = self.origin.cell(*outcome.job), outcome.trial
        used, finished = self._used[cell], self._finished[cell]
        np.fmax(used, [getattr(outcome, key) for key in USED], out=used)
        if np.count_nonzero(finished[trials]) == len(trials):
            return
        finished[trials] = True
        self._builds |= dict.fromkeys(made_by.builds)
        arrays = {key: getattr(outcome, key) for key in CURVES}
        arrays |= {key: its for key in COUNTS if np.count_nonzero(its := getattr(outcome, key))}
        arrays |= {k: its for k, its in outcome.more.items() if its.ndim > 1 or (its == its).any()}
        for key in sorted(arrays.keys() - self._by_trial.keys()):
            if arrays[key].ndim > 1:
                self._add_ragged(key, arrays[key].shape[1])
            else:
                self._add_by_trial(key, _AXES[:3], np.float64, fillvalue=np.nan)
        skips = trials[-1] - trials[0] >= len(trials)
        breaks = [0, *(np.flatnonzero(np.diff(trials) > 1) + 1 if skips else ()), len(trials)]
        for begin, end in itertools.pairwise(breaks):
            for key, values in arrays.items():
                self._by_trial[key].write(cell, int(trials[begin]), values[begin:end])

    def close(self, previous: ResultFile | None) -> bool:
        """Add the rest, and the owner's additions. Returns whether the result is complete."""
        file, origin = self._file, self.origin
        for name, rows in self._by_trial.items():
            rows.flush()
            if isinstance(rows, RaggedRows):
                self._add_axis(axis := f"entry_{name}", np.arange(rows.dataset.shape[3]))
                self._attach(rows.dataset, (*_AXES[:3], axis))
        *counts, radius = np.moveaxis(self._used, -1, 0)
        figures = dict.fromkeys(FROM_THEORY, np.full(origin.shape[:2], np.nan)) | origin.figures
        figures = totals(file, figures, self._finished)
        used = dict(zip(USED, (*np.nan_to_num(counts).astype(np.int64), radius), strict=True))
        for name, values in (used | figures).items():
            self._create(name, _AXES[:2], values.dtype, data=values)
        times = [checkpoint_times(T, origin.resolved["checkpoints"]) for T in origin.horizons]
        self._create("t", ("horizon", "checkpoint"), np.int64, data=times)

        if self._finished[[origin.cases[case] for case in origin.redoing]].all():
            origin = replace(origin, redoing=())
        origin = replace(origin, builds=tuple(self._builds | dict.fromkeys(origin.builds)))
        file.attrs.update(origin.attributes(), format_version=FORMAT_VERSION)
        file.attrs.update(task=origin.resolved["task"], fastkf_datasets=" ".join(file))
        if previous:
            additions.carry_over(previous.file, previous.written, file)
        notes = [note for note in origin.notes if note not in (MIXED, SUSPECT)]
        notes += [MIXED] * (len(origin.builds) > 1) + [SUSPECT] * bool(figures["suspect"].any())
        _write_notes(file, notes)
        return bool(self._finished.all())


def _write_notes(file: h5py.File, notes: list[str]) -> None:
    if written_notes(file) is not None:
        file.attrs.pop("notes", None)
    elif notes:
        file.attrs["notes_user"] = file.attrs["notes"]
    if notes:
        file.attrs["notes"] = json.dumps(notes)
