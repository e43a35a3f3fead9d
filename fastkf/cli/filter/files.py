"""Run an OnlineFilter down a file, and write its predictions as CSV."""

import csv
from collections.abc import Iterable, Iterator
from typing import IO, Any, NamedTuple

import numpy as np

from fastkf.cli.filter.scorecard import Scorecard
from fastkf.cli.filter.suspects import Extremes
from fastkf.common.errors import InputError, log
from fastkf.files.columns import Chunk, Series
from fastkf.files.numbers import marks_that_fit
from fastkf.online.filter import OnlineFilter

_STEPS = 2**14  # that are run at once


class Rationing:
    """Lets a label through for each query: the first that the file has at or after that row."""

    def __init__(self, learner: OnlineFilter, states: int) -> None:
        self._schedule, self._row = learner._schedule, 0
        self._queries, self._answered = 0, np.zeros(states, np.int64)

    def __call__(self, labels: np.ndarray) -> np.ndarray:
        asked = self._schedule.asks(self._row, self._row + len(labels))
        queries = self._queries + np.cumsum(asked)[:, None]
        offered = np.vstack([self._answered, np.where(np.isnan(labels), 0, queries)])
        answered = np.maximum.accumulate(offered)
        self._row += len(labels)
        self._queries, self._answered = queries[-1, 0], answered[-1]
        return np.where(answered[1:] > answered[:-1], labels, np.nan)


class Roles(NamedTuple):
    """How many of a series' columns are of each sort, in this order."""

    outputs: int
    states: int
    inputs: int


def filter_series(
    learner: OnlineFilter,
    series: Series,
    roles: Roles,
    header: list[str],
    ration: Rationing | None,
    card: Scorecard,
    file: IO[str],
) -> tuple[np.ndarray, Extremes]:
    """Fills the scorecard. Returns how many labels were used, and every column's extremes."""
    names = [name for group in series.names for name in group]
    writer = csv.writer(file, lineterminator="\n")
    writer.writerow(map(_as_text, [*(series.time_names or ["row"]), *header]))
    extremes, used = Extremes(len(names)), np.zeros(len(header), np.int64)
    for (time, values, places, _), steps, real in _with_absent_steps(series.chunks):
        y, states, u = np.split(steps, np.cumsum(roles)[:2], axis=1)
        measured = states if roles.states else y
        given = ration(measured) if ration else measured
        predicted = learner.run(y, given if roles.states else None, u=u if roles.inputs else None)
        predicted = predicted[real]
        if not (finite := np.isfinite(predicted).all(axis=1)).all():
            raise InputError(
                f"The learner overflows at {series.place} {places[finite.argmin()]:,}. "
                "Give it a smaller step."
            )
        stamps: list[Iterable[Any]] = [map(_as_text, column) for column in time]
        stamps = stamps or [range(card.rows, card.rows + len(values))]
        writer.writerows(zip(*stamps, *predicted.T.tolist(), strict=True))
        card.add(measured[real], card.baseline(given)[real], predicted)
        extremes.add(values, places)
        used += (~np.isnan(given)).sum(axis=0)
    if not extremes.counts.all():
        raise InputError(f"Column '{names[extremes.counts.argmin()]}' has no values. Leave it out.")
    for name, count in list(zip(names, extremes.counts, strict=True))[len(names) - roles.inputs :]:
        if count < card.rows / 2:
            log.info(
                f"The input '{name}' has a value in only {count:,} of {card.rows:,} rows, and is "
                "held in between. If a blank means 0, write 0."
            )
    return used, extremes


def _with_absent_steps(chunks: Iterator[Chunk]) -> Iterator[tuple[Chunk, np.ndarray, np.ndarray]]:
    """Pieces of the chunks, each with its values at every step, and the steps that are its rows."""
    for time, values, places, absent in chunks:
        real = np.cumsum(absent + 1) - 1
        for first in range(0, real[-1] + 1, _STEPS):
            rows = slice(*real.searchsorted([first, first + _STEPS]))
            steps = np.full((min(real[-1] + 1 - first, _STEPS), values.shape[1]), np.nan)
            steps[real[rows] - first] = values[rows]
            piece = Chunk(
                [column[rows] for column in time], values[rows], places[rows], absent[rows]
            )
            yield piece, steps, real[rows] - first


def _as_text(cell: str) -> str:
    """So that no spreadsheet runs it as a formula."""
    formula = cell.startswith(("=", "+", "-", "@")) and not marks_that_fit(cell)
    return f"'{cell}" if formula else cell
