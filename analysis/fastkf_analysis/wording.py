"""Numbers as they are shown in pages and tables."""

import math


def number(value: float | None) -> str:
    if value is None or math.isnan(value):
        return "–"
    return f"{value:,.0f}" if 1000 <= abs(value) < 1e7 else f"{value:.4g}"


def with_error(mean: float, error: float) -> str:
    if math.isnan(error):
        return number(mean)
    return f"{number(mean)} ± {number(float(f'{error:.2g}'))}"
