"""Curves against time or horizon. Each function fills one set of axes, and returns its legend."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.lines import Line2D

from fastkf_analysis.figures import drawing
from fastkf_analysis.figures.lettering import Entry
from fastkf_analysis.figures.panels import Curve, entries, with_losses
from fastkf_analysis.reading.datasets import DONE, Datasets
from fastkf_analysis.statistics.averages import Average, average
from fastkf_analysis.statistics.laws import ENVELOPES, LAWS
from fastkf_analysis.summary.cases import CaseSummary
from fastkf_analysis.wording import estimate, number, tex

WIDE = 1e6
"""A ratio of horizons, from which powers of log T can be told apart."""

_MISFIT = 0.25  # beyond which a law is not drawn
_ENVELOPES = {"output": ("log4", r"\log^4 T"), "state": ("sqrt", r"\sqrt{T}")}
_FORMS = {"power": r"T^{%s}", "log_k": r"\log^{%s} T", "sqrt_log_k": r"\sqrt{T}\,\log^{%s} T"}


def style(curve: Curve) -> dict[str, Any]:
    return drawing.look(curve.number) | {"label": with_losses(curve.name, curve.case)}


def _divisor(result: Datasets, x: np.ndarray) -> np.ndarray:
    """log⁴t is near zero for the first steps, which would swamp the rest."""
    with np.errstate(all="ignore"):
        values = np.exp(ENVELOPES[_ENVELOPES[result.task][0]].log(x))
    return np.where((x >= min(10, x[-1])) & (values > 0), values, np.nan)


def against_horizon(axes: Axes, result: Datasets, ylabel: str) -> None:
    T = result.horizons
    xlabel = "horizon $T$" + " (thinned rollout)" * result.thinned
    axes.set(xscale="log", xlabel=xlabel, ylabel=ylabel, xlim=(T[0] / 1.3, T[-1] * 1.3))
    if T[-1] < 100 * T[0]:  # there may be one power of ten, or none
        ticks = T[[0, len(T) // 2, -1]] if len(T) < 4 else T[[0, -1]]
        axes.set_xticks(ticks, [f"${tex(number(tick))}$" for tick in ticks])
    axes.tick_params(axis="x", which="minor", labelbottom=False)


def _finish(axes: Axes, result: Datasets, lines: list[Line2D], ylabel: str) -> list[Entry]:
    against_horizon(axes, result, ylabel)
    drawing.fit_scale(axes)
    return entries(axes, lines)


def regret(axes: Axes, result: Datasets, curves: list[Curve]) -> list[Entry]:
    T = result.horizons
    lines = [drawing.curve(axes, T, curve.case.regret, **style(curve)) for curve in curves]
    against_horizon(axes, result, "$R(T)$")
    drawing.fit_scale(axes, ratio=3)
    axes.set(xlim=(T[0] / 1.3, T[-1] * 2), ylim=axes.get_ylim())
    laws = [_law(axes, curve, T[-1] >= WIDE * T[0]) for curve in curves]
    return entries(axes, lines, laws)


def _law(axes: Axes, curve: Curve, wide: bool) -> str:
    """Draws the law that fits best, of those that the verdicts allow, and returns it in TeX.
    If the horizons are `wide`, all of them choose between a power of T and one of log T.
    """
    fit = curve.case.fit
    if None in fit["exponent_interval"] and curve.case.regret.trials.max() > 1:
        return ""  # it would be a fit to noise
    allowed = ["power"]
    if fit["verdicts"]["log4"] == "within":
        allowed.append("log_k")
    elif fit["verdicts"]["sqrt_log2"] == "within" and fit["exponent"] > 0.5:
        allowed.append("sqrt_log_k")
    if not (allowed := [name for name in allowed if _describes(fit["fits"][name])]):
        return ""
    name = min(allowed, key=lambda name: round(fit["fits"][name]["misfit"], 9))
    if ("log4" if "log_k" in allowed else "sqrt_log2") not in fit["or_power"]:
        name = allowed[-1]  # as the verdict has it
    if wide and "log_k" in allowed and curve.case.overall_law in allowed:
        name = str(curve.case.overall_law)
    law, (_, a, k) = fit["fits"][name], LAWS[name]
    power = law["a" if a is None else "k"]
    x = np.geomspace(fit["fitted_horizons"][0], 2 * fit["fitted_horizons"][-1], 40)
    with np.errstate(all="ignore"):
        y = law["c"] * x ** law.get("a", a) * np.log(x) ** law.get("k", k)
    colour = drawing.look(curve.number)["color"]
    axes.plot(x, y.clip(max=1e150), color=colour, linestyle=":", marker="", linewidth=2.2)
    return rf"${tex(format(law['c'], '.3g'))}\,{_FORMS[name] % format(power, 'z.2f')}$"


def _describes(law: dict[str, Any]) -> bool:
    """A negative power of log T only stands for a slower law."""
    return bool(law["c"]) and (law.get("k") or 0) >= 0 and law["misfit"] < _MISFIT


def envelope(axes: Axes, result: Datasets, curves: list[Curve]) -> list[Entry]:
    T, formula = result.horizons, _ENVELOPES[result.task][1]
    divisor = _divisor(result, T)
    lines = [drawing.curve(axes, T, c.case.regret, divisor, **style(c)) for c in curves]
    return _finish(axes, result, lines, f"$R(T)\\,/\\,{formula}$")


def excess(axes: Axes, result: Datasets, curves: list[Curve]) -> list[Entry]:
    lines = [drawing.curve(axes, result.horizons, c.case.excess, **style(c)) for c in curves]
    return _finish(axes, result, lines, "excess")


def run(axes: Axes, result: Datasets, curves: list[Curve], divided: bool = False) -> list[Entry]:
    row = max((c.case.last for c in curves if c.case.regret.trials.any()), default=-1)
    t, divisor = result.t[row], _divisor(result, result.t[row]) if divided else 1
    lines = [
        drawing.curve(axes, t, _along(result, c.case, row), divisor, **style(c) | {"marker": ""})
        for c in curves
    ]
    formula = _ENVELOPES[result.task][1].replace("T", "t")
    axes.set_xlabel(
        f"step $t$ of ${tex(format(result.horizons[row], ','))}$" + " (thinned)" * result.thinned
    )
    axes.set_ylabel(f"$R(t)\\,/\\,{formula}$" if divided else "$R(t)$")
    if axes.get_xscale() == "linear":
        axes.locator_params(axis="x", nbins=4)
    drawing.fit_scale(axes, ratio=30)
    if axes.get_yscale() != "linear":
        axes.set(xscale="log", xlim=(min(10, t[-1] / 2), t[-1] * 1.3))
    return entries(axes, lines)


def _along(result: Datasets, case: CaseSummary, row: int) -> Average:
    return average(finished_curves(result, case, row, "regret"), result.has_intervals)


def finished_curves(
    result: Datasets, case: CaseSummary, row: int, dataset: str
) -> Iterator[np.ndarray]:
    """Of the trials that finished, so that every checkpoint has the same ones."""
    done = result.status[result.cases.index(case.name), row] == DONE
    for piece in result.curves(case.name, result.horizons[row], dataset):
        yield piece[done[: len(piece)]]
        done = done[len(piece) :]


def exponent(axes: Axes, result: Datasets, curves: list[Curve]) -> list[Entry]:
    T = result.horizons.astype(float)
    middles = np.sqrt(T[1:] * T[:-1])
    lines = []
    for curve in curves:
        slopes, low, high = curve.case.local_exponents.T
        vague = ~(high - low < 1)
        lines.append(drawing.band(axes, middles, (slopes, low, high), vague, **style(curve)))
    drawing.hide_vague(axes)
    x = np.geomspace(T[0] / 1.2, T[-1] * 1.2, 50).clip(1.5)
    laws = {
        "$T$": (1 + 0 * x, 0),
        r"$\sqrt{T}$": (0.5 + 0 * x, -1),
        r"$\log^4 T$": (4 / np.log(x), 0),
    }
    for name, (y, end) in laws.items():
        axes.plot(x, y, color="grey", linestyle="-.", marker="", linewidth=0.7, zorder=1)
        side = "right" if end else "left"
        axes.annotate(name, (x[end], y[end]), color="grey", size="small", ha=side, va="bottom")
    seen = np.concatenate([[0, 1], *(curve.case.local_exponents[:, 0] for curve in curves)])
    axes.set_ylim(max(np.nanmin(seen), -1) - 0.08, min(np.nanmax(seen), 2.5) + 0.15)
    against_horizon(axes, result, r"local exponent $d \log R\,/\,d \log T$")
    return entries(axes, lines, vague="wider than 1")


def log_power(axes: Axes, result: Datasets, curves: list[Curve]) -> list[Entry]:
    T = result.horizons.astype(float)
    with np.errstate(all="ignore"):
        stretch = np.diff(np.log(T)) / np.diff(np.log(np.log(T)))
    middles, lines = np.sqrt(T[1:] * T[:-1]), []
    for curve in curves:
        rows = np.where(stretch > 0, curve.case.local_exponents.T * stretch, np.nan)
        vague = ~(rows[2] - rows[1] < 2)
        lines.append(drawing.band(axes, middles, tuple(rows), vague, **style(curve)))
    drawing.hide_vague(axes)
    x = np.geomspace(T[0] / 1.2, T[-1] * 1.2, 50).clip(3)
    for name, y in {"$T$": np.log(x), r"$\log^4 T$": 4 + 0 * x}.items():
        axes.plot(x, y, color="grey", linestyle="-.", marker="", linewidth=0.7, zorder=1)
        axes.annotate(name, (x[0], 1.05 * y[0]), color="grey", size="small", va="bottom")
    axes.set_yscale("symlog", linthresh=1, linscale=0.2)
    ticks = [0, *(tick for tick in (1, 2, 4, 8, 16, 32) if tick < 2 * np.log(x[-1]))]
    axes.set_yticks(ticks, list(map(str, ticks)))
    axes.set_yticks([], minor=True)
    axes.set_ylim(-0.5, max(1.5 * np.log(x[-1]), 6))
    against_horizon(axes, result, r"local power $d \log R\,/\,d \log \log T$")
    return entries(axes, lines, [_overall_law(axes, curve, x) for curve in curves], "wider than 2")


def _overall_law(axes: Axes, curve: Curve, T: np.ndarray) -> str:
    """Draws the power of log T or of T that fits all the horizons better, and returns it in TeX."""
    laws = curve.case.fit["overall"]
    if not (name := curve.case.overall_law):
        return ""
    key = "a" if name == "power" else "k"
    local = laws[name][key] * np.log(T) ** (name == "power")
    axes.plot(T, local, color=style(curve)["color"], linestyle=":", marker="", linewidth=1.2)
    power = tex(estimate(laws[name][key], *laws[name][f"{key}_interval"]))
    return rf"$\propto {_FORMS[name] % key},\; {key} = {power}$"


def decomposition(axes: Axes, result: Datasets, curves: list[Curve]) -> list[Entry]:
    parts = ("learning", "truncation", "steady_state", "truncation_and_steady_state")
    lines = []
    for k, curve in enumerate(curves):
        for part, found in curve.case.parts.items():
            label = f"{curve.name}: " * (len(curves) > 1) + part.replace("_", " ")
            style = drawing.look(parts.index(part) + len(parts) * k)
            lines.append(drawing.curve(axes, result.horizons, found, **style, label=label))
    return _finish(axes, result, lines, "regret")
