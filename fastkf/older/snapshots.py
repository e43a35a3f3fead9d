"""Bring the snapshots of releases 1.0 and 1.1 up to date.

Some are one row of words for each tile, with no names. The words follow the stages in order, so a
simulation of the same jobs shows where each field is.
"""

from typing import Any

import numpy as np

from fastkf.lanes.program import Native, Stage
from fastkf.learners import auto, ogd
from fastkf.simulation import snapshots
from fastkf.simulation.stages import score
from fastkf.simulation.units import Fields, Flat, Owner, checkpoint_times

_AUTO_LATER = ("moments_low", "precise", "fit", "good", "record", "unproven", "moves", "unused")


class _Row:
    def __init__(self, words: np.ndarray) -> None:
        self.rest = words[:, 1:]  # after the clock

    def take(self, count: int) -> np.ndarray:
        if not 0 <= count <= self.rest.shape[1]:
            raise EOFError
        words, self.rest = np.hsplit(self.rest, [count])
        return words


def named(flat: Flat, stages: snapshots.Stages, checkpoints: Any) -> dict[Owner, Fields]:
    """Empty if the words were laid out for other stages."""
    return _named(flat, stages, checkpoints, False) or _named(flat, stages, checkpoints, True)


def _named(
    flat: Flat, stages: snapshots.Stages, checkpoints: int, traced: bool
) -> dict[Owner, Fields]:
    """The classes of a unit were either all `traced`, or none."""
    row = _Row(flat.words)
    try:
        if flat.first_release:
            found = {owner: _first(row, owner, its, checkpoints) for owner, its in stages.items()}
        else:
            found = {owner: _arrays(row, its, traced) for owner, its in stages.items()}
            for owner, its in stages.items():
                for name, _ in snapshots.natives(its):
                    sizes = row.take(1)
                    found[owner][name] = np.hstack([sizes, row.take(-(-sizes.max() // 8))])
    except EOFError:
        return {}
    return {} if row.rest.size else found


def _arrays(row: _Row, stages: dict[str, Stage], traced: bool = False) -> Fields:
    later, sizes = {*snapshots.ADDED}, dict[str, int]()
    for name, stage in stages.items():
        if isinstance(stage.state, auto.State):
            later |= {f"{name}/{field}" for field in _AUTO_LATER}
        if traced and isinstance(stage.kernel, Native):
            sizes |= {f"{name}/{k}": size for k, size in _sizes(stage.kernel).items()}
        sizes |= {field: array[0].size for field, array in snapshots.arrays({name: stage})}
    return {field: row.take(size) for field, size in sizes.items() if field not in later}


def with_objects(stages: dict[str, Stage], fields: Fields) -> Fields:
    """A traced class had its state in arrays, and an empty text for its objects."""
    for name, native in snapshots.natives(stages):
        if name in fields and not fields[name][:, 0].any():
            prefix = name.removesuffix("objects")
            sizes = {prefix + key: size for key, size in _sizes(native).items()}
            if sizes and all(k in fields and fields[k].shape[1] == n for k, n in sizes.items()):
                rows = enumerate(np.hstack([fields[key] for key in sizes]))
                words = snapshots.packed([_converted(native, *row) for row in rows])
                if words is not None:
                    fields = {k: v for k, v in fields.items() if k not in sizes} | {name: words}
    return fields


def _sizes(native: Any) -> dict[str, int]:
    """Of the arrays, in order, in which a tile's trials of a compiled class were kept."""
    from fastkf.older import classes

    pieces = [] if native.script.plain else classes.layout(native.script).pieces
    return {piece.name: piece.size * native.signals.prediction.width for piece in pieces}


def _converted(native: Any, tile: int, words: np.ndarray) -> bytes | None:
    from fastkf.older import classes
    from fastkf.usercode.stepping import saving

    rows = words.view(float).reshape(-1, native.signals.prediction.width).T
    trials = [classes.saved(native.script, row) for row in rows[: len(native.trials(tile))]]
    return saving.written(native.script, trials)


def _first(row: _Row, owner: Owner, stages: dict[str, Stage], checkpoints: int) -> Fields:
    """Release 1.0 ran each job alone, and its queries and `ogd` kept their own counts."""
    fields: Fields = {}
    if not owner:
        return _arrays(row, stages)
    tiles, _, width = stages["score"].state.counts.data.shape
    counts = np.zeros((tiles, 2, width))
    for name, stage in stages.items():
        if name != "score":
            fields |= _arrays(row, {name: stage})
        if name.endswith("queries"):
            counts[:, 0] += fields[f"{name}/count"].view(float)
        if isinstance(stage.state, ogd.algorithm.State):
            counts[:, 1] += row.take(width).view(float)
    reached, squares, products = row.take(1), row.take(2 * width), row.take(2 * width)
    _, distinct = np.unique(checkpoint_times(owner[0].horizon, checkpoints), return_index=True)
    curves = np.zeros((tiles, len(distinct), 4, width))
    for column in (score.REGRET, score.EXCESS):
        sums = row.take(checkpoints * width).view(float).reshape(tiles, checkpoints, width)
        curves[:, :, column] = sums[:, distinct]
    curves[:, :, score.QUERIES :] = counts[:, None]
    return fields | {
        "score/reached": np.minimum(reached, len(distinct)),
        "score/squares": squares,
        "score/products": products,
        "score/counts": counts.view(np.int64).reshape(tiles, -1),
        "score/curves": curves.view(np.int64).reshape(tiles, -1),
    }
