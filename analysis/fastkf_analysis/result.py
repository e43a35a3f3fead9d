"""The public `Result`: a file's datasets, and all that can be made from them.

Each method imports what it needs when it is called, as pandas and Matplotlib are slow to load.
"""

import os
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

from fastkf_analysis.reading.datasets import Datasets
from fastkf_analysis.reading.datasets import ResultError as ResultError

if TYPE_CHECKING:
    import pandas as pd


def load(path: str | os.PathLike[str]) -> "Result":
    """Open a result. It stays as it was at this moment, even while its sweep runs on."""
    return Result(Path(path).expanduser())


class Result(Datasets):
    """A result's datasets as attributes, with tables, figures and a report (docs/analysis.md)."""

    def _repr_html_(self) -> str | None:
        from fastkf_analysis.report.markup import preview

        return preview(self) if self.close.alive else None

    def to_dataframe(self) -> "pd.DataFrame":
        """A row for each case, horizon and trial, with a column for each key of the grid."""
        from fastkf_analysis.summary import frames

        return frames.runs(self)

    def summary(self) -> "pd.DataFrame":
        """A row for each case: its final regret, exponent and verdicts."""
        from fastkf_analysis.summary import frames

        return frames.summary(self)

    def compare(self, a: str, b: str, dataset: str = "regret") -> "pd.DataFrame":
        """By horizon, the means' difference a − b and ratio a / b, with paired 95% intervals."""
        from fastkf_analysis.summary import frames

        return frames.comparison(self, a, b, dataset)

    def to_latex(self, cases: str | Sequence[str] | None = None) -> str:
        """The summary as a `tabular`, with the rules of booktabs."""
        from fastkf_analysis.report.exports import as_latex
        from fastkf_analysis.summary.cases import summarise

        return as_latex(self, summarise(self, cases))

    def plot(
        self,
        kind: str = "regret",
        cases: str | Sequence[str] | None = None,
        ax: Any = None,
        *,
        decibels: bool = False,
    ) -> Any:
        """Draw on `ax`, or on a new figure. Returns the axes: an array, if there are several.

        `kind` is regret, envelope, run, run-envelope, excess, exponent, log-power, step, test,
        grid, queries or decomposition. `cases` names cases, or learners with all of their grid.
        `decibels` is for step and test.
        """
        from fastkf_analysis.figures.plot import plot

        return plot(self, kind, cases, ax, decibels)

    def report(
        self, folder: str | os.PathLike[str], overwrite: bool = False, *, decibels: bool = False
    ) -> Path:
        """Write what `fastkf report` does. Returns the path of index.html."""
        from fastkf_analysis.report.write import write_report

        return write_report(self, Path(folder).expanduser(), overwrite, decibels)
