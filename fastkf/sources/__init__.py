"""What gives a trial its y, its known input and the truth.

Start at `base`, for what a source provides. `linear` is a plant, and `data` takes the place of any
plant's rollout. `noise` and `sensor` are kernels that any source may use.
"""

import pkgutil
from dataclasses import replace
from typing import Any

from fastkf.common.errors import InputError, within
from fastkf.sources.base import Source, Wanted, in_system
from fastkf.sources.data import Data
from fastkf.sources.linear.files import with_file

SOURCES = {"A": "linear:Linear"}
"""By the key of `[system]` that asks for it: its module here, and its class. The first that a table
has is taken, or else the last.
"""


def _plant(keys: dict[str, Any], wanted: Wanted) -> Source:
    key = next((key for key in SOURCES if key in keys), "A")
    return pkgutil.resolve_name(f"{__name__}.{SOURCES[key]}")(keys, wanted)


def make_source(system: dict[str, Any], data: dict[str, Any] | None, wanted: Wanted) -> Source:
    """From the tables `[system]` and `[data]`."""
    if data is not None:
        return Data(system, data, wanted, _plant)
    with in_system(system):
        return _plant(system, wanted)


def make_belief(source: Source, model: dict[str, Any], wanted: Wanted) -> Source:
    """The plant that a filter takes the source for, from its key `model`."""
    with within("model."):
        keys = source.completed(with_file(model, wanted.folder, partial=True))
        belief = _plant(keys, replace(wanted, use="belief"))
    if belief.outputs != source.outputs or (wanted.states and belief.states != source.states):
        raise InputError(
            f"model has {belief.states} states and {belief.outputs} outputs, but the plant has "
            f"{source.states} and {source.outputs}. Give a model of the plant's size."
        )
    if belief.inputs != source.inputs:
        raise InputError(
            f"model has {belief.inputs} known inputs, but the plant has {source.inputs}. "
            "Give both the same input_noise."
        )
    return belief
