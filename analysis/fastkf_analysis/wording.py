"""Numbers as they are shown in pages, tables and JSON."""

import math
from typing import Any

import numpy as np


def number(value: float | None) -> str:
    if value is None or math.isnan(value):
        return "–"
    return f"{value:,.0f}" if 1000 <= abs(value) < 1e7 else f"{value:.4g}"


def with_error(mean: float, error: float) -> str:
    if math.isnan(error):
        return number(mean)
    return f"{number(mean)} ± {number(float(f'{error:.2g}'))}"


def plain(value: Any) -> Any:
    """Python's own types, with None for what JSON cannot hold."""
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, dict):
        return {key: plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [plain(item) for item in value]
    return None if isinstance(value, float) and not np.isfinite(value) else value
