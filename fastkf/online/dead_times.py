"""Find a channel whose past, from further back than z reaches well, foretells a label's errors.

Errors of predictions are nearly white, so their correlation with any earlier signal is a fair test,
however few rows have a label. It is tried with each channel's level and with its changes.
"""

from collections.abc import Iterator

import numpy as np

from fastkf.online.arrays import held
from fastkf.online.guard.hindsight import in_hindsight
from fastkf.online.guard.wild_values import DOUBTED
from fastkf.online.settings import FilterSettings

Delay = tuple[int, int]
"""A channel, and the rows by which its copy lags."""

_FEWEST = 150  # rows
_LONGEST, _SHORTEST = 512, 8  # rows. z has the nearer ones, but not their spikes
_MOST = 8  # copies
_SURE = 26.0  # the squared correlation times the labels
_SHARE = 0.1  # of the errors' squares, which it must explain
_EVENTS = 1.5  # standard errors, in each half of the rows
_CLEAR, _STRETCHES = 2.4, 16  # standard errors, over so many stretches of rows
_MARGIN = 2  # rows, by which a response may begin before its peak


def with_copies(y: np.ndarray, delays: list[Delay]) -> np.ndarray:
    copies = (np.r_[np.full(rows, np.nan), y[:, channel]][: len(y)] for channel, rows in delays)
    return np.column_stack([y, *copies])


def may_have(settings: FilterSettings, rows: int) -> bool:
    """A label's own past is left to its cycles, and stated lags are a limit."""
    others = settings.options.states or settings.columns > 1
    return (
        bool(others) and settings.method.chooses_lags() and rows > _FEWEST + settings.options.ahead
    )


class Search:
    """Of some rows. `made` is the predictions for them."""

    def __init__(self, settings: FilterSettings, y: np.ndarray, labels: np.ndarray) -> None:
        self._options, late = settings.options, settings.options.ahead - 1
        verdicts = in_hindsight(settings, values := settings.values(y, labels))
        values, filled = np.where(verdicts > DOUBTED, np.nan, values), verdicts > DOUBTED
        misled = np.roll(filled, 1, axis=0)  # the prediction after a fill value
        self._truth = np.where(misled, np.nan, values)[late:, settings.labelled]
        self._channels = held(values[: len(y) - late, : settings.columns]).T
        self._spiky = (verdicts == DOUBTED).any(axis=0)

    def find(self, made: np.ndarray, known: list[Delay]) -> Delay | None:
        options, rows = self._options, len(self._truth)
        most, size = min(_LONGEST, rows // 3), 1 << rows.bit_length()
        errors = self._errors(made)[most:]
        errors, counts = _standard(errors), np.maximum(np.isfinite(errors).sum(axis=0), 1)
        spectra = np.fft.rfft(np.pad(errors, ((most, 0), (0, 0))), size, axis=0)
        best, found, soonest = _SHARE, None, int(options.current and not options.states)
        for channel, signal in self._signals(min(len(errors) // counts.max(), most)):
            sums = np.fft.irfft(spectra * np.fft.rfft(signal, size).conj()[:, None], size, axis=0)
            shares = sums[: most + 1] ** 2 * rows / counts  # [lag, label]
            shares[: 1 if self._spiky[channel] else _SHORTEST] = 0
            shares[:, channel : channel + (not options.states)] = 0
            for other, delay in known:
                shares[delay : delay + 2 * _MARGIN + 2] *= other != channel
            shares[counts * shares < _SURE] = 0
            lag, label = np.unravel_index(shares.argmax(), shares.shape)
            terms = errors[:, label] * signal[most - lag : rows - lag]
            if shares.max() > best and _holds_throughout(terms):
                best, found = shares.max(), (channel, max(int(lag) - 1 - _MARGIN, soonest))
        return found if len(known) < _MOST else None

    def is_better(self, made: np.ndarray, before: np.ndarray) -> bool:
        """Over the later half of the rows: clearly for some label, and on the whole."""
        edges = np.linspace(len(self._truth) // 2, len(self._truth), _STRETCHES, False).astype(int)
        squares = (np.nan_to_num(self._errors(one)) ** 2 for one in (made, before))
        new, old = (np.add.reduceat(one, edges) for one in squares)
        ratios = (new.sum(axis=0) + 1e-300) / (old.sum(axis=0) + 1e-300)
        clear = (old - new).sum(axis=0) > _CLEAR * np.hypot.reduce(old - new)
        return bool((clear & (ratios < 1 - _SHARE)).any() and np.log(ratios).sum() < 0)

    def _errors(self, made: np.ndarray) -> np.ndarray:
        return self._truth - made[: len(self._truth)]

    def _signals(self, spacing: int) -> Iterator[tuple[int, np.ndarray]]:
        """Each channel, and its changes over one row and from one label to the next."""
        for channel, column in enumerate(self._channels):
            yield channel, _standard(column)
            for step in {1, spacing}:
                yield channel, _standard(column - np.r_[np.full(step, np.nan), column[:-step]])


def _holds_throughout(terms: np.ndarray) -> bool:
    """Whether each half of these products is clearly of the sign of their sum."""
    halves = np.array_split(terms * np.sign(terms.sum()), 2)
    return all(half.sum() > _EVENTS * np.linalg.norm(half) for half in halves)


def _standard(series: np.ndarray) -> np.ndarray:
    """Centred columns of length 1, with 0 for what is missing."""
    mean = np.nansum(series, axis=0) / np.maximum(np.isfinite(series).sum(axis=0), 1)
    series = np.nan_to_num(series - mean)
    return series / np.maximum(np.linalg.norm(series, axis=0), 1e-300)
