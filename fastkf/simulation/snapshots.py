"""A simulation's state by name, so that other builds, and sweeps with fewer cases, can use it."""

from collections.abc import Iterator

import numpy as np

from fastkf.lanes import program
from fastkf.lanes.program import Native, Stage
from fastkf.simulation.units import ROLLOUT, Fields, Owner

Stages = dict[Owner, dict[str, Stage]]
"""Those that carry state, in the order in which they run. Stored snapshots have these names."""

ADDED = tuple(
    f"{stage}/{field}"
    for stage in ("score", "best score", "frozen score")
    for field in ("misses", "losses", "errors", "own_losses")
)
"""Sums that an older snapshot lacks. They are NaN from then on."""

_SAME = 1e-6  # of a constant's largest entry


def arrays(stages: dict[str, Stage]) -> Iterator[tuple[str, np.ndarray]]:
    """The state itself, with the tiles along the first axis."""
    for name, stage in stages.items():
        for field, buffer in program.fields(stage.state).items():
            yield f"{name}/{field}", buffer.data


def natives(stages: dict[str, Stage]) -> Iterator[tuple[str, Native]]:
    for name, stage in stages.items():
        if isinstance(stage.kernel, Native):
            yield f"{name}/objects", stage.kernel


def _constants(stages: dict[str, Stage]) -> Iterator[tuple[str, np.ndarray]]:
    for name, stage in stages.items():
        for field, array in (stage.rests_on or {}).items():
            yield f"{name}/constant {field}", array


def _words(array: np.ndarray) -> np.ndarray:
    return array.view(np.int64).reshape(len(array), -1).copy()


def take(stages: dict[str, Stage], tiles: int) -> Fields | None:
    """None if a learner's objects cannot be written down."""
    fields = {name: _words(array) for name, array in (*arrays(stages), *_constants(stages))}
    for name, native in natives(stages):
        if (words := packed([native.save(tile) for tile in range(tiles)])) is None:
            return None
        fields[name] = words
    return fields


def packed(texts: list[bytes | None]) -> np.ndarray | None:
    """A row for each tile: its text's length, and then that text."""
    if None in texts:
        return None
    sizes = np.array([[len(text or b"")] for text in texts])
    padded = b"".join((text or b"").ljust(-(-sizes.max() // 8) * 8) for text in texts)
    return np.hstack([sizes, np.frombuffer(padded, np.int64).reshape(len(texts), -1)])


def fits(owner: Owner, stages: dict[str, Stage], fields: Fields) -> bool:
    """Whether the fields are laid out as the stages are, and mean the same.

    Another LAPACK may give an eigenvector the other sign, and with it all that is learned on it.
    """
    for name, array in arrays(stages):
        size = fields[name].shape[1] if name in fields else array[0].size if name in ADDED else -1
        longer = owner == ROLLOUT and name.endswith("history")  # for a case that has left
        if size < array[0].size or (size > array[0].size and not longer):
            return False
    for name, array in _constants(stages):
        if name in fields:
            theirs, ours = fields[name].view(float).ravel(), array.ravel()
            near = _SAME * np.abs(ours[np.isfinite(ours)]).max(initial=0)
            if theirs.size != ours.size or not np.allclose(theirs, ours, 0, near, equal_nan=True):
                return False
    return all(name in fields and fields[name][:, 0].all() for name, _ in natives(stages))


def restore(stages: dict[str, Stage], fields: Fields) -> None:
    """Of fields that fit."""
    for name, array in arrays(stages):
        if name in fields:
            words = fields[name][:, fields[name].shape[1] - array[0].size :]
            array.view(np.int64)[...] = words.reshape(array.shape)
        else:
            array[...] = np.nan
    for name, native in natives(stages):
        for tile, row in enumerate(fields[name]):
            native.load(tile, row[1:].tobytes()[: row[0]])
