"""A stage that calls a user's class as ordinary Python, with one object for each trial."""

import ctypes
import logging
from typing import Any, NamedTuple

import numpy as np

from fastkf.common.errors import InputError
from fastkf.lanes.memory import Batch
from fastkf.lanes.program import STAGE, Native, Stage
from fastkf.learners.own import storing
from fastkf.learners.own.code import Code
from fastkf.learners.scripted import Sizes, Tables, require_prediction

_log = logging.getLogger("fastkf")


class Settings(NamedTuple):
    tile: Any  # its own number


def is_numerical(error: Exception) -> bool:
    """Whether it comes of the numbers, as an overflow does, rather than of a mistake."""
    domain = isinstance(error, ValueError) and str(error).startswith(
        ("math", "cannot convert float", "expected a")
    )
    return domain or isinstance(error, ArithmeticError | np.linalg.LinAlgError)


class Plain(Native):
    """A trial whose learner fails on its numbers has diverged, as it would have if compiled."""

    def __init__(
        self, code: Code, learners: list[Any], width: int, sizes: Sizes, dense: bool, tables: Tables
    ) -> None:
        self.learners, self._code, self._width = learners, code, width
        self._sizes, self._order, self._dense, self._tables = sizes, sizes.order, dense, tables
        self._known = [*storing.DATA, Sizes, *code.parts]
        self._error: BaseException | None = None
        self._callback = STAGE(self._run)
        self.address = ctypes.cast(self._callback, ctypes.c_void_p).value or 0

    def _run(
        self, settings: int, state: int, signals: int, start: int, first: int, last: int
    ) -> None:
        tile = ctypes.c_int64.from_address(ctypes.c_int64.from_address(settings).value).value
        try:
            with np.errstate(all="ignore"):
                for lane in range(0 if self._error else len(self._lanes(tile))):
                    self._run_lane(tile, lane, start, first, last)
        except BaseException as error:  # nothing can pass through the driver
            self._error = error

    def _run_lane(self, tile: int, lane: int, start: int, first: int, last: int) -> None:
        tables, d, trial = self._tables, self._sizes.rows, tile * self._width + lane
        now, past, labels = (
            table.data[tile, ..., lane].reshape(-1)[
                (table.stride or 0) * np.arange(first, last)[:, None] + order
            ]
            for table, order in (
                (tables.now, self._order),
                (tables.past, self._order),
                (tables.label, np.arange(d)),
            )
        )
        asked = (tables.asked.data[tile, first:last] >> lane & 1 | self._dense).tolist()
        out, learner, method = (
            tables.prediction.data[tile, first:last, :, lane],
            self.learners[trial],
            "",
        )
        out[:], row = np.nan, 0
        try:
            for row in range(0 if learner is None else last - first):
                method = "predict"
                prediction = learner.predict(now[row].copy())
                require_prediction(prediction, d)
                out[row] = prediction
                if asked[row]:
                    method = "update"
                    learner.update(past[row].copy(), labels[row].copy())
        except Exception as error:
            mistake = self._code.mistake(error, method, f", at step {start + first + row:,}")
            if not is_numerical(error):
                raise mistake from error
            self.learners[trial] = None
            if "diverged" not in self._code.told:
                self._code.told.add("diverged")
                _log.warning("%s Such trials count as diverged.", mistake)

    def _lanes(self, tile: int) -> list[Any]:
        return self.learners[tile * self._width : (tile + 1) * self._width]

    def save(self, tile: int) -> bytes | None:
        try:
            return None if self._error else storing.written(self._lanes(tile), self._known)
        except Exception:
            if "unsaved" not in self._code.told:
                self._code.told.add("unsaved")
                _log.warning(
                    "%s holds more than numbers, arrays, containers and your own objects, so a "
                    "trial that is stopped will start again.",
                    self._code.name,
                )
            return None

    def load(self, tile: int, saved: bytes) -> None:
        try:
            learners = storing.read(saved, self._known)
        except Exception as error:
            raise InputError(
                f"A saved state of {self._code.name} cannot be read: {error}. "
                "Remove the state files among the parts."
            ) from None
        self.learners[tile * self._width : (tile + 1) * self._width] = learners

    def copy(self) -> tuple[bytes, list[Any]]:
        """Of the learners, whatever they hold, to be kept in memory."""
        known: list[Any] = []
        try:
            return storing.written(self.learners, known, grow=True), known
        except Exception as error:
            raise InputError(
                f"{self._code.name} holds something that cannot be copied: {error}."
            ) from None

    def paste(self, copy: tuple[bytes, list[Any]]) -> None:
        self.learners = storing.read(*copy)

    def check(self) -> None:
        if self._error:
            raise self._error


def plain_stage(
    batch: Batch, code: Code, learners: list[Any], sizes: Sizes, dense: bool, tables: Tables
) -> Stage:
    tile = batch.integers(1)
    tile.data[:, 0] = np.arange(batch.tiles)
    return Stage(
        Plain(code, learners, batch.width, sizes, dense, tables), Settings(tile), (), tables
    )
