"""Immutable HDF5 files of finished trials or of snapshots. Each is named after its own hash."""

import hashlib
import io
import json
import math
from collections.abc import Collection, Iterator, Sequence
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from fastkf.common.atomic import private, replacing
from fastkf.simulation.units import COUNTS, CURVES, MORE, USED, Flat, Job, Outcome, Stopped, Unit
from fastkf.store.origin import Origin

_BY_TRIAL = ("trial", *COUNTS, *CURVES)


class DamagedPart(Exception):
    pass


def _hash(image: bytes | memoryview) -> str:
    return hashlib.sha256(image).hexdigest()[:20]


def _write(stem: Path, origin: Origin, index: Any, arrays: dict[str, Any]) -> Path:
    image = io.BytesIO()
    with h5py.File(image, "w") as file:
        file.attrs.update(origin.attributes(), index=json.dumps(index))
        file.update(arrays)
    path = stem.with_name(f"{stem.name}-{_hash(image.getbuffer())}.h5")
    with replacing(
        path, private(path.parent, "part"), like=path.parent.with_suffix("")
    ) as temporary:
        temporary.write_bytes(image.getbuffer())
    return path


def write_outcomes(stem: Path, origin: Origin, outcomes: Sequence[Outcome]) -> Path:
    """Whatever else has a row for each trial is kept end to end, as their lengths differ."""
    index, rows = [], [np.empty(0)]
    for r in outcomes:
        wide = {key: values for key, values in r.more.items() if key not in MORE}
        widths = {key: values.shape[1] for key, values in wide.items()}
        index.append([r.case, r.horizon, len(r.trial), *(getattr(r, key) for key in USED), widths])
        rows += map(np.ravel, wide.values())
    arrays = {key: np.concatenate([getattr(r, key) for r in outcomes]) for key in _BY_TRIAL}
    arrays["rows"] = np.concatenate(rows)
    for key in {key for outcome in outcomes for key in outcome.more if key in MORE}:
        arrays[key] = np.concatenate([r.more.get(key, r.trial * np.nan) for r in outcomes])
    return _write(stem, origin, {"records": index}, dict(sorted(arrays.items())))


def write_snapshots(stem: Path, origin: Origin, snapshots: Sequence[Unit]) -> Path:
    index, words = [], []
    for unit in snapshots:
        owners = unit.state.owners if unit.state else {}
        layout = [[o, {k: a.shape for k, a in fields.items()}] for o, fields in owners.items()]
        index.append([unit.jobs, len(unit.trials), unit.width, unit.ends, layout])
        words += [unit.trials, unit.clock]
        words += [array.ravel() for fields in owners.values() for array in fields.values()]
    return _write(stem, origin, {"states": index}, {"words": np.concatenate(words)})


class Part:
    """One part, checked and in memory."""

    def __init__(self, path: Path) -> None:
        image = path.read_bytes()
        if not path.stem.endswith(_hash(image)):
            raise DamagedPart(path)
        with h5py.File(io.BytesIO(image), "r") as file:
            self.origin = Origin.from_attributes(file.attrs)
            self._index = json.loads(file.attrs["index"])
            self._arrays = {key: dataset[()] for key, dataset in file.items()}

    def outcomes(self) -> Iterator[Outcome]:
        at, by_trial = 0, dict(self._arrays)
        rows = by_trial.pop("rows", np.empty(0))
        for case, horizon, count, *used in self._index.get("records", ()):
            arrays = {key: values[at : at + count] for key, values in by_trial.items()}
            more = {key: arrays.pop(key) for key in MORE if key in arrays}
            for key, width in (used.pop() if len(used) > len(USED) else {}).items():
                more[key], rows = rows[: count * width].reshape(count, width), rows[count * width :]
            yield Outcome(case, horizon, **arrays, **dict(zip(USED, used, strict=True)), more=more)
            at += count

    def samples(self, cases: Collection[str]) -> Iterator[Outcome]:
        return (outcome for outcome in self.outcomes() if outcome.case in cases)

    def snapshots(self) -> Iterator[Unit]:
        rest = self._arrays.get("words", np.empty(0))

        def take(*shape: int) -> np.ndarray:
            nonlocal rest
            words, rest = np.split(rest, [math.prod(shape)])
            return words.reshape(shape)

        for jobs, count, width, ends, layout in self._index.get("states", ()):
            unit = Unit(_jobs(jobs), take(count), width, None, tuple(ends))
            clock = take(unit.tiles)
            owners = {_jobs(o): {k: take(*shape) for k, shape in its.items()} for o, its in layout}
            yield unit._replace(state=Stopped(clock, owners))
        for jobs, count, width, shape, *ends in self._index.get("snapshots", ()):  # up to 1.1
            first = self.origin.versions.get("fastkf") == "1.0.0"
            trials, flat = take(count), Flat(_jobs(jobs), take(*shape), first)
            yield Unit(flat.jobs, trials, width, Stopped(flat.words[:, 0], {}, flat), tuple(ends))


def _jobs(pairs: list[Any]) -> tuple[Job, ...]:
    return tuple(map(Job._make, pairs))
