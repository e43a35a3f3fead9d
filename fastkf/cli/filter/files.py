"""Run an OnlineFilter down a file, and write its predictions as CSV."""

import csv
import warnings
from collections.abc import Iterable
from typing import IO, Any

import numpy as np

from fastkf.cli.filter.scorecard import Scorecard
from fastkf.common.errors import InputError
from fastkf.online.filter import OnlineFilter
from fastkf.tables.columns import Series
from fastkf.tables.numbers import marks_that_fit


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
        self._row, self._queries, self._answered = (
            self._row + len(labels),
            queries[-1, 0],
            answered[-1],
        )
        return np.where(answered[1:] > answered[:-1], labels, np.nan)


def filter_series(
    learner: OnlineFilter,
    series: Series,
    outputs: int,
    header: list[str],
    ration: Rationing | None,
    file: IO[str],
) -> tuple[Scorecard, np.ndarray]:
    """The first `outputs` columns are outputs, and any others states. Also counts the labels."""
    names = [name for group in series.names for name in group]
    writer, card = csv.writer(file, lineterminator="\n"), Scorecard(len(header))
    writer.writerow(map(_as_text, [*(series.time_names or ["row"]), *header]))
    present, used = np.zeros(len(names), bool), np.zeros(len(header), np.int64)
    for time, values in series.chunks:
        if time and not card.rows:
            _require_forwards(series.time_names, time)
        y = measured = given = values[:, :outputs]
        if len(names) > outputs:
            measured = values[:, outputs:]
            given = ration(measured) if ration else measured
        predicted = learner.run(y, given if len(names) > outputs else None)
        if not np.isfinite(predicted).all():
            row = card.rows + np.flatnonzero(~np.isfinite(predicted).all(axis=1))[0]
            raise InputError(f"The learner overflows at row {row:,}. Give it a smaller step.")
        stamps: list[Iterable[Any]] = [map(_as_text, column) for column in time] or [
            range(card.rows, card.rows + len(y))
        ]
        writer.writerows(zip(*stamps, *predicted.T.tolist(), strict=True))
        card.add(measured, given, predicted)
        present |= ~np.isnan(values).all(axis=0)
        used += (~np.isnan(given)).sum(axis=0)
    if not present.all():
        raise InputError(f"Column '{names[present.argmin()]}' has no values. Leave it out.")
    return card, used


def _as_text(cell: str) -> str:
    """So that no spreadsheet runs it as a formula."""
    return (
        f"'{cell}" if cell.startswith(("=", "+", "-", "@")) and not marks_that_fit(cell) else cell
    )


def _require_forwards(names: list[str], time: list[list[str]]) -> None:
    """A file with its newest row first would have the past predicted from the future."""
    import pandas as pd

    stamps = pd.Series(time[0][:200])
    order = pd.to_numeric(stamps.str.replace(",", "."), errors="coerce")
    if order.isna().all():
        with warnings.catch_warnings(action="ignore"):
            order = pd.to_datetime(stamps, errors="coerce", utc=True)
    earlier, later = order.shift(), order
    if (later < earlier).sum() > max(2, 4 * (later > earlier).sum()):
        raise InputError(f"Time runs backwards in column '{names[0]}'. Put the oldest row first.")
