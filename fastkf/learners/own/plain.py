"""A stage that calls a user's class as ordinary Python, with one object for each trial."""

import ctypes
from typing import Any, NamedTuple

import numpy as np

from fastkf.common.errors import InputError, log
from fastkf.lanes.memory import Batch, Buffer
from fastkf.lanes.program import STAGE, Native, Stage
from fastkf.learners.own import storing
from fastkf.learners.own.code import Code
from fastkf.learners.scripted import Sizes, require_prediction


class Settings(NamedTuple):
    tile: Any  # its own number


def is_numerical(error: Exception) -> bool:
    """Whether it comes of the numbers, as an overflow does, rather than of a mistake."""
    starts = ("math", "cannot convert float", "expected a")
    domain = isinstance(error, ValueError) and str(error).startswith(starts)
    return domain or isinstance(error, ArithmeticError | np.linalg.LinAlgError)


class Plain(Native):
    """A trial whose learner fails on its numbers has diverged, as it would have if compiled."""

    def __init__(
        self, batch: Batch, code: Code, learners: list[Any], sizes: Sizes, dense: bool, signals: Any
    ) -> None:
        self.learners, self._code, self._width = learners, code, batch.width
        self._sizes, self._order, self._dense, self._signals = sizes, sizes.order, dense, signals
        self._tile = batch.integers(1)
        self._tile.data[:, 0] = np.arange(batch.tiles)
        self._known = [*storing.DATA, Sizes, *code.parts]
        self._error: BaseException | None = None
        self._callback = STAGE(self._run)
        self.address = ctypes.cast(self._callback, ctypes.c_void_p).value or 0

    def stage(self) -> Stage:
        return Stage(self, Settings(self._tile), (), self._signals)

    def _run(self, settings: int, _: int, __: int, start: int, first: int, last: int) -> None:
        tile = ctypes.c_int64.from_address(ctypes.c_int64.from_address(settings).value).value
        try:
            with np.errstate(all="ignore"):
                for lane in range(0 if self._error else len(self._lanes(tile))):
                    self._run_lane(tile, lane, start, first, last)
        except BaseException as error:  # nothing can pass through the driver
            self._error = error

    def _run_lane(self, tile: int, lane: int, start: int, first: int, last: int) -> None:
        signals, d = self._signals, self._sizes.rows

        def rows(signal: Buffer, order: np.ndarray) -> np.ndarray:
            starts = (signal.stride or 0) * np.arange(first, last)[:, None]
            return signal.data[tile, ..., lane].reshape(-1)[starts + order]

        now, past = rows(signals.now, self._order), rows(signals.past, self._order)
        labels = rows(signals.label, np.arange(d))
        asked = (signals.asked.data[tile, first:last] >> lane & 1 | self._dense).tolist()
        out = signals.prediction.data[tile, first:last, :, lane]
        out[:] = np.nan
        learner = self.learners[trial := tile * self._width + lane]
        method, row = "", 0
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
                log.warning("%s Such trials count as diverged.", mistake)

    def _lanes(self, tile: int) -> list[Any]:
        return self.learners[tile * self._width : (tile + 1) * self._width]

    def save(self, tile: int) -> bytes | None:
        try:
            return None if self._error else storing.written(self._lanes(tile), self._known)
        except Exception:
            if "unsaved" not in self._code.told:
                self._code.told.add("unsaved")
                log.warning(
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
