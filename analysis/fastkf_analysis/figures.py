"""The report's figures."""

import re
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple, TypeVar

import numpy as np
from matplotlib.figure import Figure

from fastkf_analysis import drawing
from fastkf_analysis.averages import MEDIAN_NUMBERS, Average, average
from fastkf_analysis.result import DONE, Result
from fastkf_analysis.scaling import ENVELOPES
from fastkf_analysis.summary import Case, period_families

NAMES = ("regret", "exponent", "decomposition", "queries")
MAX_PAGES = 6
"""Of each kind of figure."""

_BANDS = "Solid lines are means, with 95% bands; dashed lines are medians."
_Item = TypeVar("_Item")


class Drawn(NamedTuple):
    name: str  # of its files
    title: str
    caption: str
    figure: Figure


def draw(result: Result, cases: list[Case]) -> Iterator[Drawn]:
    colours = len(drawing.COLOURS)
    several = len(result.horizons) > 1
    kinds: tuple[tuple[Any, Sequence[Any], int], ...] = (
        (_regret, cases, colours),
        (_exponent, cases * several, colours),
        (_decomposition, [case for case in cases if case.parts], 4),
        (_queries, period_families(result, cases), colours),
    )
    for name, (function, items, size) in zip(NAMES, kinds, strict=True):
        for suffix, page, remark in _pages(items, size):
            title, caption, figure = function(result, page)
            yield Drawn(name + suffix, title, caption + remark, figure)


def _pages(items: Sequence[_Item], size: int) -> Iterator[tuple[str, Sequence[_Item], str]]:
    firsts = range(0, min(len(items), size * MAX_PAGES), size)
    for number, first in enumerate(firsts, 1):
        left = len(items) - first - size if first == firsts[-1] else 0
        remark = f" {left:,} more are not drawn: summary.csv has them all." * (left > 0)
        yield f"-{number}" * (number > 1), items[first : first + size], remark


def _label(case: Case) -> str:
    lost = [
        f"{case.counts[k].sum():,} {k}" for k in ("diverged", "pending") if case.counts[k].any()
    ]
    return f"{case.name} ({', '.join(lost)})" if lost else case.name


def _within_run(result: Result, case: Case, row: int) -> Average:
    """Over the trials that finished, so that every checkpoint has the same ones."""

    def pieces() -> Iterator[np.ndarray]:
        done = result.status[result.cases.index(case.name), row] == DONE
        for piece in result.curves(case.name, result.horizons[row]):
            yield piece[done[: len(piece)]]
            done = done[len(piece) :]

    return average(pieces())


def _regret(result: Result, cases: Sequence[Case]) -> tuple[str, str, Figure]:
    figure, panels = drawing.canvas(2, 2)
    envelope = ENVELOPES["log4" if result.task == "output" else "sqrt"]
    row = max((case.last for case in cases if case.regret.trials.any()), default=-1)
    t, T = result.t[row], result.horizons
    # log⁴t is near zero for the first steps, which would swamp the rest.
    with np.errstate(all="ignore"):
        divisors = [np.where(x >= min(10, x[-1]), np.exp(envelope.log(x)), 0) for x in (t, T)]
    divisors = [np.where(divisor > 0, divisor, np.nan) for divisor in divisors]
    for number, case in enumerate(cases):
        running = _within_run(result, case, row)
        drawing.curve(panels[0], t, running, number, dots=False)
        drawing.curve(panels[1], t, running, number, dots=False, divisor=divisors[0])
        drawing.curve(panels[2], T, case.regret, number)
        drawing.curve(panels[3], T, case.regret, number, divisor=divisors[1])
    for axes, divisor in zip(panels, ["", f" / {envelope.formula}"] * 2, strict=True):
        if axes in panels[:2]:
            axes.set(xlabel="step t", ylabel=f"R(T){divisor}".replace("T", "t"))
            axes.set_title(f"Within a run of T = {T[row]:,}")
            axes.locator_params(axis="x", nbins=4)
            drawing.fit_scale(axes, ratio=30)
            if axes.get_yscale() != "linear":
                axes.set(xscale="log", xlim=(min(10, t[-1] / 2), t[-1] * 1.3))
        else:
            axes.set(xlabel="horizon T", ylabel=f"R(T){divisor}", title="Across horizons")
            axes.set(xscale="log", xlim=(T[0] / 1.3, T[-1] * 1.3))
            drawing.fit_scale(axes)
    drawing.legend(figure, [_label(case) for case in cases])
    caption = (
        f"{_BANDS} Above: along one run. Below: a separate run for each horizon, with the settings "
        "that belong to it. Only the lower panels test a rate in T."
    )
    if result.trials * len(t) > MEDIAN_NUMBERS:
        caption += (
            f" Medians along the run use about the first {MEDIAN_NUMBERS // len(t):,} trials."
        )
    return "Regret", caption, figure


def _exponent(result: Result, cases: Sequence[Case]) -> tuple[str, str, Figure]:
    figure, (slopes, excess) = drawing.canvas(1, 2, height=2.9)
    T = result.horizons.astype(float)
    middles = np.sqrt(T[1:] * T[:-1])
    for number, case in enumerate(cases):
        drawing.band(slopes, middles, list(case.local_exponents.T), number, dots=True)
        drawing.curve(excess, T, case.excess, number)
    x = np.geomspace(T[0], T[-1], 50).clip(1.5)
    laws = {"T": 1 + 0 * x, "√T": 0.5 + 0 * x, "log⁴T": 4 / np.log(x)}
    for (name, y), dashes in zip(laws.items(), ("--", "-.", ":"), strict=True):
        slopes.plot(x, y, color="grey", linestyle=dashes, linewidth=0.9, zorder=1, label=name)
    slopes.legend(loc="upper right", ncols=3, fontsize=8, columnspacing=1, borderpad=0)
    seen = np.concatenate([[0, 1], *(case.local_exponents[:, 0] for case in cases)])
    slopes.set_ylim(max(np.nanmin(seen), -1) - 0.08, min(np.nanmax(seen), 2.5) + 0.25)
    slopes.set(ylabel="d log R / d log T", title="Local exponent of the regret")
    excess.set(ylabel="Σ ‖prediction − comparator‖²", title="Excess")
    for axes in (slopes, excess):
        axes.set(xscale="log", xlabel="horizon T", xlim=(T[0] / 1.3, T[-1] * 1.3))
    drawing.fit_scale(excess)
    drawing.legend(figure, [_label(case) for case in cases])
    caption = (
        "Left: the slope of log mean regret between neighbouring horizons, with bootstrap 95% "
        "bands, and gaps where a mean is not positive. Grey lines are the slopes of three laws. "
        f"Right: the excess, which is never negative. {_BANDS}"
    )
    return "Local exponent and excess", caption, figure


def _decomposition(result: Result, cases: Sequence[Case]) -> tuple[str, str, Figure]:
    figure, panels = drawing.canvas((len(cases) + 1) // 2, min(len(cases), 2))
    parts = list(dict.fromkeys(part for case in cases for part in case.parts))
    for axes, case in zip(panels, cases, strict=False):
        for part, found in case.parts.items():
            drawing.curve(axes, result.horizons, found, parts.index(part))
        axes.set(xscale="log", xlabel="horizon T", ylabel="regret")
        drawing.literal(axes.title, _label(case), 45)
        drawing.fit_scale(axes)
    for axes in panels[len(cases) :]:
        axes.remove()
    drawing.legend(figure, [part.replace("_", " ") for part in parts])
    caption = (
        "The parts sum to the regret. Learning is the learner's loss less the truncated filter's; "
        "truncation is that less the steady filter's; steady state is that less the time-varying "
        f"filter's. {_BANDS}"
    )
    return "Where the regret comes from", caption, figure


def _queries(result: Result, families: Sequence[list[Case]]) -> tuple[str, str, Figure]:
    figure, (axes,) = drawing.canvas(1, 1, height=3.2)
    row = min(case.last for family in families for case in family)
    labels = []
    for number, family in enumerate(families):
        family = sorted(family, key=lambda case: case.queries[row])
        points = Average(*np.array([[v[row] for v in case.regret] for case in family]).T)
        drawing.curve(axes, np.array([case.queries[row] for case in family]), points, number)
        names = (re.sub(r"period=[^,\]]*", "period=…", case.name) for case in family)
        labels.append(", ".join(dict.fromkeys(names)))
    if any(case.queries[row] > 0 for family in families for case in family):
        axes.set_xscale("log")
    if any(case.queries[row] == 0 for family in families for case in family):
        axes.set_xscale("symlog", linthresh=1)
    axes.set(xlabel="queries", ylabel="R(T)", title=f"T = {result.horizons[row]:,}")
    drawing.fit_scale(axes)
    drawing.legend(figure, labels)
    return (
        "Regret against queries",
        f"Each line joins cases that differ only in period. {_BANDS}",
        figure,
    )
