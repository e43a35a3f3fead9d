"""The look of every figure: curves with bands, and scales that hold any sign."""

import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import matplotlib.style
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from fastkf_analysis.statistics.averages import Average

_STYLE: dict[Any, Any] = {
    "font.size": 9,
    "axes.titlesize": 9.5,
    "axes.titley": 1.0,  # to search for a place takes a sixth of a report's time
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
MEDIAN: dict[str, Any] = {"linestyle": "--", "linewidth": 0.8, "marker": "", "gid": "median"}

HOLLOW = "hollow"
_EXPLODED = 1e7  # times the next size
_LARGEST = 1e150  # Matplotlib's ticks overflow beyond about this


@contextmanager
def style() -> Iterator[None]:
    """Also quietens Matplotlib about glyphs that its font lacks, and axes with nothing on them."""
    with matplotlib.style.context(["default", _STYLE]), warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)
        yield


def canvas(
    rows: int, columns: int, height: float = 2.7, width: float = 7.4
) -> tuple[Figure, list[Axes]]:
    figure = Figure(figsize=(width, height * rows + 0.5), layout="constrained")
    return figure, list(figure.subplots(rows, columns, squeeze=False).flat)


def look(number: int) -> dict[str, Any]:
    """The colour and marker of a curve. The markers shift each time that the colours run out."""
    turn, place = divmod(number, len(COLOURS))
    marker = MARKERS[(place + turn) % len(MARKERS)]
    return {"color": COLOURS[place], "marker": marker, "markersize": 3.5}


def _drawable(values: np.ndarray) -> np.ndarray:
    return np.where(np.abs(values) < _LARGEST, values, np.nan)


def band(axes: Axes, x: np.ndarray, rows: Sequence[np.ndarray], vague: Any, **line: Any) -> Line2D:
    """`rows` are the curve and the edges of its band, which `hide_vague` can drop where `vague`.

    A curve with no line gets bars.
    """
    middle, low, high = map(_drawable, rows)
    vague = vague & np.isfinite(middle)
    (drawn,) = axes.plot(x, middle, **line)
    # Only so much of a band counts towards the limits: a wide one would flatten every curve.
    limits = axes.dataLim.frozen()
    parts = {"whole band": low, "sure band": np.where(vague, np.nan, low)}
    for name, edge in parts.items() if vague.any() else [("band", low)]:
        paint = {"color": line["color"], "gid": name, "visible": name != "sure band"}
        if len(x) == 1 or line.get("linestyle") == "":
            axes.vlines(x, edge, high, alpha=0.5, **paint)
        else:
            axes.fill_between(x, edge, high, alpha=0.15, linewidth=0, **paint)
    if line["marker"] and vague.any():
        hollow = {"marker": line["marker"], "s": 18, "facecolor": "white", "zorder": 2.5}
        axes.scatter(
            x[vague], middle[vague], edgecolor=line["color"], gid=HOLLOW, visible=False, **hollow
        )
    axes.dataLim.set(limits)
    for edge in (low, high):
        reach = np.abs(middle) / 2
        axes.update_datalim(np.column_stack([x, np.clip(edge, middle - reach, middle + reach)]))
    return drawn


def hide_vague(axes: Axes) -> None:
    """Hollow markers take the place of bands that would flood the axes."""
    for drawn in axes.collections:
        if drawn.get_gid() in ("whole band", "sure band", HOLLOW):
            drawn.set_visible(drawn.get_gid() != "whole band")


def curve(axes: Axes, x: np.ndarray, found: Average, divisor: Any = 1, **line: Any) -> Line2D:
    """The mean, which is returned, with its 95% band, and the median dashed."""
    mean, low, high = (values / divisor for values in (found.mean, *found.band()))
    drawn = band(axes, x, (mean, low, high), (low < 0) & (high > 0), **line)
    if line.get("linestyle") != "":
        axes.plot(x, _drawable(found.median / divisor), color=line["color"], **MEDIAN)
    return drawn


def ceiling(sizes: Sequence[float] | np.ndarray) -> float:
    """Sizes above this have exploded, and would flatten the rest: they lie far above them."""
    ordered = np.sort(sizes)
    wide = ordered[1:] > _EXPLODED * np.maximum(ordered[:-1], 1)
    return 2 * max(ordered[wide.argmax()], 1) if wide.any() else np.inf


def fit_scale(axes: Axes, ratio: float = 8, along: bool = False) -> None:
    """Linear, or if sizes differ by `ratio`, logarithmic: through zero if need be.

    `along` is for curves whose points are different cases, each with a size of its own.
    """
    curves = []
    for line in axes.lines:
        y = np.asarray(line.get_ydata(orig=False), float)
        if (y := y[np.isfinite(y)]).size:
            curves += [(line, part) for part in (y[:, None] if along else [y])]
    if not curves:
        axes.text(0.5, 0.5, "nothing to draw", transform=axes.transAxes, ha="center")
    top = ceiling([np.abs(y).max() for line, y in curves if line.get_gid() != "median"])
    tame = [y for _, y in curves if np.abs(y).max() < top]
    if not (sizes := [np.abs(y).max() for y in tame if y.any()]):
        return
    values = np.concatenate(tame)
    if len(tame) < len(curves):
        axes.set_ylim(min(1.1 * values.min(), 0), max(1.1 * values.max(), 0))
        corner: dict[str, Any] = {"transform": axes.transAxes, "ha": "right", "va": "top"}
        paper = {"facecolor": "white", "edgecolor": "none", "pad": 1}
        axes.text(0.98, 0.98, "more lies above", color="grey", size="small", bbox=paper, **corner)
        for line in {line for line, y in curves if np.abs(y).max() >= top}:
            line.set_label(f"{line.get_label()} ({'partly ' * along}off the scale)")
        hide_vague(axes)
    least = min(sizes)
    if axes.get_xscale() == "log":
        least = max(np.abs(values[values != 0]).min(), 1e-4 * least)
    if max(sizes) <= ratio * least:
        return
    hide_vague(axes)  # a logarithmic axis has no room for a band that reaches zero
    if values.min() >= 0 and len(sizes) == len(tame):
        axes.set_yscale("log")
        axes.set_ylim(bottom=max(values[values > 0].min(), least / 1000) / 2, top=2 * values.max())
    else:
        # A little above a power of ten, or rounding can put a tick right beside zero.
        lowest = max(least, 1e-3 * np.median(sizes), 1e-14 * max(sizes))
        linear = 1.001 * 10 ** np.floor(np.log10(lowest))
        axes.set_yscale("symlog", linthresh=linear)
        ends = np.outer([values.min(), values.max()], [0.5, 2])
        axes.set_ylim(ends.min() - linear / 2, ends.max() + linear / 2)
        axes.yaxis.get_major_locator().set_params(numticks=9)  # type: ignore[call-arg]
