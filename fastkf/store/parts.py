"""Immutable HDF5 files of finished trials or of snapshots. Each is named after its own hash."""

import hashlib
import io
import json
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from fastkf.common.atomic import private, replacing
from fastkf.simulation.units import COUNTS, CURVES, USED, Job, Record, Unit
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
    with replacing(path, private(path.parent, "part")) as temporary:
        temporary.write_bytes(image.getbuffer())
    return path


def write_records(stem: Path, origin: Origin, records: Sequence[Record]) -> Path:
    index = [[r.case, r.horizon, len(r.trial), *(getattr(r, key) for key in USED)] for r in records]
    arrays = {key: np.concatenate([getattr(r, key) for r in records]) for key in _BY_TRIAL}
    return _write(stem, origin, {"records": index}, arrays)


def write_snapshots(stem: Path, origin: Origin, snapshots: Sequence[Unit]) -> Path:
    index = [
        [s.jobs, len(s.trials), s.width, np.asarray(s.state).shape, *s.ends] for s in snapshots
    ]
    words = np.concatenate([a for s in snapshots for a in (s.trials, np.asarray(s.state).ravel())])
    return _write(stem, origin, {"snapshots": index}, {"words": words})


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

    def records(self) -> Iterator[Record]:
        at = 0
        for case, horizon, count, *used in self._index.get("records", ()):
            arrays = {key: self._arrays[key][at : at + count] for key in _BY_TRIAL}
            yield Record(case, horizon, **arrays, **dict(zip(USED, used, strict=True)))
            at += count

    def snapshots(self) -> Iterator[Unit]:
        rest = self._arrays.get("words", np.empty(0))
        for jobs, count, width, (tiles, words), *ends in self._index.get("snapshots", ()):
            trials, state, rest = np.split(rest, [count, count + tiles * words])
            yield Unit(
                tuple(map(Job._make, jobs)), trials, width, state.reshape(tiles, words), tuple(ends)
            )
