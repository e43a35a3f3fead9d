"""Numbers as they are shown in pages, tables and JSON."""

import math
import re
from collections.abc import Sequence
from typing import Any

import numpy as np


def number(value: float | None) -> str:
    if value is None or math.isnan(value):
        return "–"
    return f"{value:,.0f}" if 1000 <= abs(value) < 1e7 else f"{value:.4g}"


def in_decibels(power: Any) -> Any:
    """NaN where it is not positive."""
    return 10 * np.log10(np.where(power > 0, power, np.nan))


def with_error(mean: float, error: float) -> str:
    if math.isnan(error):
        return number(mean)
    return f"{number(mean)} ± {number(float(f'{error:.2g}'))}"


def estimate(
    value: float | None, low: float | None, high: float | None, style: str = "z.2f"
) -> str:
    """As in "0.52 [0.49, 0.55]"."""
    if value is None or math.isnan(value):
        return "–"
    if low is None or high is None or not math.isfinite(low + high):
        return f"{value:{style}}"
    return f"{value:{style}} [{low:{style}}, {high:{style}}]"


def tex(figures: str) -> str:
    """The wording of numbers above, for TeX's mathematics."""
    figures = re.sub(r"e([+-]\d+)", lambda power: rf"{{\times}}10^{{{int(power[1])}}}", figures)
    return re.sub(r",(?=\d)", "{,}", figures).replace("±", r"\pm").replace(" [", r"\;[")


def listed(names: Sequence[str], most: int = 6) -> str:
    """As in "a, b and c", or "a, b and 7 more"."""
    if len(names) > most:
        names = [*names[: most - 1], f"{len(names) - most + 1:,} more"]
    return " and ".join(filter(None, (", ".join(names[:-1]), names[-1])))


def plain(value: Any) -> Any:
    """Python's own types, with None for what JSON cannot hold."""
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, dict):
        return {key: plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [plain(item) for item in value]
    return None if isinstance(value, float) and not np.isfinite(value) else value
