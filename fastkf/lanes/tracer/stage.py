"""A traced step, bound to memory."""

from typing import Any, NamedTuple

import numpy as np

from fastkf.lanes.memory import Batch, Buffer
from fastkf.lanes.program import Native, Stage
from fastkf.lanes.tracer.codegen.emit import compile_body, lay_out
from fastkf.lanes.tracer.explore import TracedStep
from fastkf.lanes.tracer.statements import CONSTANT, STATE, TEMPORARY


class Settings(NamedTuple):
    constants: Buffer
    temporaries: Buffer


class State(NamedTuple):
    memory: Buffer


def traced_stage(batch: Batch, step: TracedStep, signals: Any) -> Stage:
    """`signals` is a named tuple of the buffers that the step numbered."""
    layout, kernel = lay_out(step.body), Native()
    kernel.address = compile_body(step.body, batch.width)[0]
    memory = {kind: np.zeros(layout.sizes[kind] + 1) for kind in (CONSTANT, STATE)}
    for storage, (kind, at) in layout.at.items():
        if kind != TEMPORARY:
            memory[kind][at : at + storage.size] = step.values[storage]
    temporaries = batch.scratch("traced", layout.sizes[TEMPORARY] + 1)
    settings = Settings(batch.shared(memory[CONSTANT]), temporaries)
    state = State(batch.each(memory[STATE][None]))
    whole = {STATE: state.memory.data, CONSTANT: settings.constants.data}
    pieces: dict[int, dict[str, np.ndarray]] = {STATE: {}, CONSTANT: {}}
    for storage, (kind, at) in layout.at.items():
        if kind == STATE or storage.role == STATE:
            name = _name(storage.name)
            while name in pieces[kind]:
                name += "'"
            pieces[kind][name] = whole[kind][:, at : at + storage.size]
    named = pieces[STATE] | {"(spare)": whole[STATE][:, -1:]}
    return Stage(kernel, settings, state, signals, named=named, rests_on=pieces[CONSTANT])


def _name(path: Any) -> str:
    """The same in every process, which the `repr` of a dict's key need not be."""
    if isinstance(path, tuple):
        return ".".join(map(_name, path))
    return str(path) if isinstance(path, str | int | float) else type(path).__name__
