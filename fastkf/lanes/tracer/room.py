"""The memory of one form in each tile of a batch, and the code that takes its lanes through steps.

A lane finds that it must leave only part of the way through a step. So the state is copied before
the steps, and on an exit those before it are taken again from the copy.
"""

import ctypes
import functools
from typing import Any

import numba
import numpy as np

from fastkf.lanes.cache import Order, compiled
from fastkf.lanes.memory import Batch, Buffer
from fastkf.lanes.simd import call, word
from fastkf.lanes.tracer.codegen import emit
from fastkf.lanes.tracer.codegen.emit import ACTIVE, OTHERS, REACHED, STATES
from fastkf.lanes.tracer.form import Form
from fastkf.lanes.tracer.statements import CONSTANT, TEMPORARY

_BODY, _MEMMOVE, _COPY, _FEW_BYTES, _BYTES, _FLAGS, _WORDS = range(REACHED + 1, REACHED + 8)
_RUN = ctypes.PYFUNCTYPE(None, *[ctypes.c_int64] * 4)  # too brief to be worth releasing the GIL


def _run(words: int, signals: int, first: int, last: int) -> None:
    state, copy, flags = word(words, STATES), word(words, _COPY), word(words, _FLAGS)
    size = word(words, _FEW_BYTES)
    for row in range(first, last):
        if not flags or word(flags, row):
            size = word(words, _BYTES)
            break
    if size:
        call(word(words, _MEMMOVE), (copy, state, size))
    call(word(words, _BODY), (words, signals, first, last))
    reached = word(words, REACHED)
    if reached < last:
        call(word(words, _MEMMOVE), (state, copy, size))
        call(word(words, _BODY), (words, signals, first, reached))


@functools.cache
def runner() -> Any:
    return compiled(Order(_run, numba.void(*[numba.int64] * 4)))


class Room:
    """`flags` is the signal that the step branches on, if it has one."""

    def __init__(self, batch: Batch, form: Form, flags: Buffer | None) -> None:
        self.form, self._width = form, batch.width
        body, layout = form.step.body, emit.lay_out(form.step.body, form.state)
        self._constants = np.zeros(layout.sizes[CONSTANT] + 1)
        for storage, (kind, at) in layout.at.items():
            if kind == CONSTANT:
                self._constants[at : at + storage.size] = form.constants[storage]
        self.state = batch.lanes(form.size + 1).data[:, :-1]
        """[tile, entry of a vector, lane]"""
        self._control = batch.lanes(1 + form.step.ways).data
        self.exits, self._watched = self._control[:, 0], self._control[:, 1:]
        self.words = words = batch.integers(_WORDS).data
        arrays = {
            emit.TEMPORARIES: batch.scratch("traced", layout.sizes[TEMPORARY] + 1).data,
            _COPY: batch.scratch("before", form.changing[1] + 1).data,
            STATES: self.state,
            emit.EXITS: self._control,
        } | ({_FLAGS: flags.data} if flags else {})
        for at, array in arrays.items():
            words[:, at] = addresses(array)
        words[:, emit.CONSTANTS] = self._constants.ctypes.data
        words[:, _BODY] = emit.compile_body(body, form.state, batch.width)[0]
        words[:, _MEMMOVE] = ctypes.cast(ctypes.memmove, ctypes.c_void_p).value
        self.addresses = addresses(words).tolist()
        self._call = _RUN(runner().address)
        self._keep_copies(slice(None))

    def run(self, tile: int, signals: int, lanes: int, first: int, last: int) -> int:
        """The lanes with these flags, whose tile's others it may spoil. Returns the row reached."""
        self.choose(tile, lanes, ~lanes)
        self._call(self.addresses[tile], signals, first, last)
        return int(self.words[tile, REACHED])

    def choose(self, tile: Any, lanes: Any, others: int = 0) -> None:
        self.words[tile, ACTIVE], self.words[tile, OTHERS] = lanes, others

    def watch(self, tile: Any) -> None:
        """Have lanes stop at every way, with minus its number as their exit."""
        self._watched[tile] = -1.0 - np.arange(self.form.step.ways)[:, None]
        self._keep_copies(tile)

    def release(self, way: int, tile: Any) -> None:
        """This is safe while other threads run the tiles."""
        self._watched[tile, way - 1] = 0
        self._keep_copies(tile)

    def _keep_copies(self, tile: Any) -> None:
        stops = bool(self.form.step.exits) | self._watched[tile, :, 0].any(axis=-1)
        for at, count in zip((_FEW_BYTES, _BYTES), self.form.changing, strict=True):
            self.words[tile, at] = stops * 8 * self._width * count


def addresses(array: np.ndarray) -> np.ndarray:
    """Of each tile's part."""
    return array.ctypes.data + np.arange(len(array)) * array.strides[0]
