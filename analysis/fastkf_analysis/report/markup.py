"""Tables in HTML, for the report and for notebooks."""

from collections.abc import Iterable, Sequence
from html import escape

import numpy as np

from fastkf_analysis.reading.datasets import DIVERGED, DONE, PENDING, Datasets, at_horizon
from fastkf_analysis.statistics.averages import average
from fastkf_analysis.wording import with_error

_PREVIEW_CASES = 12


def table(head: Sequence[str], rows: Iterable[Sequence[str]]) -> str:
    def cell(text: str, column: int) -> str:
        kind = "undecided" if text.startswith("within, or") else text
        verdict = column and kind in ("within", "exceeds", "undecided")
        return f'<td class="{kind}">{escape(text)}</td>' if verdict else f"<td>{escape(text)}</td>"

    body = "\n".join(f"<tr>{''.join(map(cell, row, range(len(row))))}</tr>" for row in rows)
    top = "".join(f"<th>{escape(text)}</th>" for text in head)
    return f'<div class="scroll"><table><tr>{top}</tr>\n{body}</table></div>'


def folded(title: str, body: str, shut: bool) -> str:
    return f"<details{' open' * (not shut)}><summary>{escape(title)}</summary>{body}</details>"


def preview(result: Datasets) -> str:
    """The first cases, each at the longest horizon that it has finished a trial of."""
    rows = []
    for case, status in zip(result.cases[:_PREVIEW_CASES], result.status, strict=False):
        row = int(max(np.flatnonzero((status == DONE).any(axis=1)), default=-1))
        runs = (at_horizon(result, case, row, key).T for key in ("regret", "excess"))
        means = (average([each], result.has_intervals) for each in runs)
        counts = (f"{np.count_nonzero(status == code):,}" for code in (DIVERGED, PENDING))
        figures = (with_error(found.mean[0], found.error[0]) for found in means)
        rows.append([case, f"{result.horizons[row]:,}", *figures, *counts])
    head = ["case", "T", "mean regret ± s.e.", "mean excess ± s.e.", "diverged", "pending"]
    left = len(result.cases) - len(rows)
    rest = f"<p>{left:,} more cases are in <code>summary()</code>.</p>" * (left > 0)
    # The classes keep a notebook from reading names as TeX.
    body = f"<p>{escape(repr(result)[1:-1])}</p>{table(head, rows)}{rest}"
    return f'<div class="tex2jax_ignore mathjax_ignore">{body}</div>'
