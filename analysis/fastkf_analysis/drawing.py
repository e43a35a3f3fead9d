"""The look of every figure: curves with bands, scales that hold any sign, and plain-text names."""

import textwrap
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import matplotlib.style
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from fastkf_analysis.averages import Average

_STYLE: dict[Any, Any] = {
    "font.size": 9,
    "axes.titlesize": 9.5,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.grid": True,
    "grid.alpha": 0.25,
    "lines.linewidth": 1.4,
    "lines.markersize": 3.5,
    "legend.frameon": False,
    "pdf.fonttype": 42,  # journals refuse Type 3 fonts
    "savefig.dpi": 200,
}
COLOURS = (  # Okabe and Ito's, which colour-blind readers can tell apart, and then three more
    *("#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00"),
    *("#56b4e9", "#000000", "#882255", "#999933", "#777777"),
)
MARKERS = "osD^vP<X>h"

_LARGEST = 1e150  # Matplotlib's ticks overflow beyond about this


@contextmanager
def style() -> Iterator[None]:
    """Also quietens Matplotlib about glyphs that its font lacks, and axes with nothing on them."""
    with matplotlib.style.context(["default", _STYLE]), warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)
        yield


def canvas(rows: int, columns: int, height: float = 2.7) -> tuple[Figure, list[Axes]]:
    figure = Figure(figsize=(7.4, height * rows + 0.5), layout="constrained")
    return figure, list(figure.subplots(rows, columns, squeeze=False).flat)


def _drawable(values: np.ndarray) -> np.ndarray:
    return np.where(np.abs(values) < _LARGEST, values, np.nan)


def band(axes: Axes, x: np.ndarray, rows: Sequence[np.ndarray], number: int, dots: bool) -> None:
    """`rows` are the curve and the two edges of its band."""
    middle, low, high = map(_drawable, rows)
    colour = COLOURS[number]
    axes.plot(x, middle, color=colour, marker=MARKERS[number] if dots else None)
    # Only so much of a band counts towards the limits: a wide one would flatten every curve.
    limits = axes.dataLim.frozen()
    if len(x) == 1:
        axes.vlines(x, low, high, color=colour, alpha=0.5)
    else:
        axes.fill_between(x, low, high, color=colour, alpha=0.18, linewidth=0)
    axes.dataLim.set(limits)
    for edge in (low, high):
        reach = np.abs(middle) / 2
        axes.update_datalim(np.column_stack([x, np.clip(edge, middle - reach, middle + reach)]))


def curve(
    axes: Axes, x: np.ndarray, found: Average, number: int, dots: bool = True, divisor: Any = 1
) -> None:
    """The mean with its 95% band, and the median dashed."""
    band(axes, x, [values / divisor for values in (found.mean, *found.band())], number, dots)
    median = _drawable(found.median / divisor)
    axes.plot(x, median, color=COLOURS[number], linestyle="--", linewidth=0.8)


def fit_scale(axes: Axes, ratio: float = 8) -> None:
    """Linear, or if sizes differ by `ratio`, logarithmic: through zero if need be."""
    curves = [y[np.isfinite(y)] for line in axes.lines if len(y := np.asarray(line.get_ydata()))]
    # A case that explodes is left out of the limits, or it would flatten the rest.
    top = 1e15 * max(min((np.abs(y).max() for y in curves if y.any()), default=1), 1)
    tame = [y for y in curves if np.abs(y).max(initial=0) < top]
    exploded, curves = len(tame) < len(curves), tame
    values = np.concatenate([[], *curves])
    sizes = [np.abs(y).max() for y in curves if y.any()]
    if not values.size:
        axes.text(0.5, 0.5, "nothing to draw", transform=axes.transAxes, ha="center")
    if not sizes:
        return
    if exploded:
        axes.set_ylim(min(1.1 * values.min(), 0), max(1.1 * values.max(), 0))
        axes.text(0.02, 0.93, "a case is off the scale", transform=axes.transAxes, color="grey")
    least = min(sizes)
    if axes.get_xscale() == "log":
        least = max(np.abs(values[values != 0]).min(), 1e-4 * least)
    if max(sizes) <= ratio * least:
        return
    if values.min() >= 0 and len(sizes) == sum(y.size > 0 for y in curves):
        axes.set_yscale("log")
        axes.set_ylim(bottom=max(values[values > 0].min(), least / 1000) / 2, top=2 * values.max())
    else:
        # A little above a power of ten, or rounding can put a tick right beside zero.
        linear = 1.001 * 10 ** np.floor(
            np.log10(max(least, 1e-5 * np.median(sizes), 1e-14 * max(sizes)))
        )
        axes.set_yscale("symlog", linthresh=linear)
        axes.set_ylim(values.min() * 2 - linear / 2, values.max() * 2 + linear / 2)
        axes.yaxis.get_major_locator().set_params(numticks=9)  # type: ignore[call-arg]


def literal(text: Any, words: str, width: int) -> None:
    """Users' words, wrapped, and never read as TeX."""
    words = words if len(words) <= 3 * width else f"{words[:width]}…{words[-width:]}"
    text.set(text="\n".join(textwrap.wrap(words, width)), parse_math=False)


def legend(figure: Figure, names: Sequence[str]) -> None:
    handles = [Line2D([], [], color=COLOURS[k], marker=MARKERS[k]) for k in range(len(names))]
    columns = max(1, min(len(names), 100 // (min(max(map(len, names)), 42) + 8)))
    box = figure.legend(handles, ["x"] * len(names), loc="outside lower center", ncols=columns)
    for text, name in zip(box.get_texts(), names, strict=True):
        literal(text, name, 42)
    figure.set_figheight(figure.get_figheight() + 0.18 * (len(names) // columns))
