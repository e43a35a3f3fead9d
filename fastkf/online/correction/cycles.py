"""Find the periods of a label's cycles, from the autocorrelation of its recent rows.

It looks three times: among the largest moves, for pulses; among all the moves; and in what the fit
has failed to predict. Each time the cycles that are already found are first taken out.
"""

import numpy as np

from fastkf.online.correction.memory import CYCLES, SHORT

_SURE = 36.0  # twice the log of a likelihood ratio
_SPIKE = 6.0  # in usual moves


def find(labels: np.ndarray, errors: np.ndarray, least: int, most: int) -> tuple[list[int], float]:
    """Periods from `least` to `most` rows, and the usual move. NaN is where there is no label."""
    spacing = np.bincount(np.diff(np.flatnonzero(~np.isnan(labels))), minlength=2)[1:].argmax() + 1
    moves, misses = (series[spacing:] - series[:-spacing] for series in (labels, errors))
    lags = np.arange(least, min(most, len(moves) - 2) + 1)
    if not len(lags) or np.isnan(moves).all():
        return [], 0.0
    usual, moves = _typical(moves) / spacing, _in_usual_sizes(moves)
    found = _of_pulses(moves, lags)
    if not found and len(moves) <= 3 * SHORT:
        found = _of_waves(moves, lags[lags <= SHORT], repeat=True)
    for series in (moves, _in_usual_sizes(misses)):
        series = _whitened(np.clip(series, -_SPIKE / 2, _SPIKE / 2))
        for period in found:
            series = _without(series, period)
        found += [period for period in _of_waves(series, lags) if period not in found]
    return found[:CYCLES], usual


def _median(values: np.ndarray) -> float:
    """Most of the time of NumPy's own goes on its options."""
    middle = [(len(values) - 1) // 2, len(values) // 2]
    low, high = np.partition(values, middle)[middle]
    return (low + high) / 2


def _typical(series: np.ndarray) -> float:
    """A standard deviation about 0 that a few large values do not sway, unless the rest are 0."""
    sizes = np.abs(series[~np.isnan(series)])
    return 1.5 * _median(sizes) + 1e-3 * sizes.mean()


def _in_usual_sizes(series: np.ndarray) -> np.ndarray:
    if not len(known := series[~np.isnan(series)]):
        return series
    centre = _median(known)
    return (series - centre) / (_typical(known - centre) or 1.0)


def _whitened(series: np.ndarray) -> np.ndarray:
    """A series that persists has fewer pairs than it seems to, and chance peaks."""
    known = np.nan_to_num(series)
    persistence = max(known[1:] @ known[:-1], 0) / (known @ known or 1.0)
    return series[1:] - persistence * known[:-1]


def _without(series: np.ndarray, period: int) -> np.ndarray:
    phases, known = np.arange(len(series)) % period, ~np.isnan(series)
    sums, counts = (np.bincount(phases, part) for part in (np.nan_to_num(series), known))
    return series - (sums / np.maximum(counts, 1))[phases]


def _products(series: list[np.ndarray], pairs: list[tuple[int, int]], most: int) -> np.ndarray:
    """Σ a_t b_{t−lag} for these pairs (a, b) of the series, and lags up to `most`."""
    size = 1 << int(len(series[0]) + most).bit_length()
    spectra = np.fft.rfft(series, size)
    return np.fft.irfft([spectra[a] * spectra[b].conj() for a, b in pairs], size)[:, : most + 1]


def _shortest(sums: np.ndarray, lags: np.ndarray, sure: np.ndarray) -> list[int]:
    """The best lag, or a divisor of it that is nearly as good."""
    if not sure.any():
        return []
    lags, sums = lags[sure], sums[sure]
    return [int(lags[(lags[sums.argmax()] % lags == 0) & (sums >= 0.85 * sums.max())][0])]


def _of_pulses(moves: np.ndarray, lags: np.ndarray) -> list[int]:
    """And of what each period fails to foretell, as a day's does a weekend."""
    sizes, found = np.nan_to_num(np.abs(moves)), list[int]()
    signs = np.sign(moves) * (sizes > max(_SPIKE, np.sort(sizes)[-4] / 3))
    while len(found) < CYCLES and (count := np.nansum(np.abs(signs))) >= 3:
        pairs = np.rint(_products([np.nan_to_num(signs)], [(0, 0)], lags[-1]))[0, lags]
        sure = (pairs >= count * np.where(pairs >= 8, 0.3, 0.55)) & ~np.isin(lags, found)
        if not sure.any():
            break
        found += _shortest(pairs, lags, sure)
        signs = np.sign(signs[found[-1] :] - signs[: -found[-1]])
    return found


def _of_waves(series: np.ndarray, lags: np.ndarray, repeat: bool = False) -> list[int]:
    """A few large values count as few pairs, unless a near-exact `repeat` is looked for."""
    if not len(lags):
        return []
    known, series = ~np.isnan(series), np.nan_to_num(series)
    wanted = [(0, 0), (1, 1), (1, 2), (2, 1), (2, 2)]
    products = _products([series, series**2, known], wanted, lags[-1])
    sums, scatter, later, earlier, pairs = products[:, lags]
    with np.errstate(all="ignore"):
        share = np.minimum(sums**2 / (later * earlier), 1 - 1e-6)
        pairs = pairs * (share > 0.9) if repeat else np.minimum(later * earlier / scatter, pairs)
        sure = -(pairs - 2) * np.log1p(-share) > _SURE
    returned = np.minimum.accumulate(products[0])[lags] <= 0  # what merely persists has not
    return _shortest(sums, lags, sure & returned & (sums > 0.02 * products[0, 0]))
