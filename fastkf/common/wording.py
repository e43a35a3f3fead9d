"""Figures as a person reads them."""

import unicodedata
from collections.abc import Iterator, Sequence


def duration(seconds: float) -> str:
    for unit, size in (("days", 86400), ("h", 3600), ("min", 60)):
        if seconds >= 2 * size:
            return f"{seconds / size:,.1f} {unit}"
    return f"{seconds:.1f} s"


def amount(value: float, unit: str) -> str:
    for prefix, size in (("T", 1e12), ("G", 1e9), ("M", 1e6), ("k", 1e3)):
        if value >= size:
            return f"{value / size:,.1f} {prefix}{unit}"
    return f"{value:.0f} {unit.strip()}"


def percent(done: float, total: float) -> str:
    """Rounded down, so that 100% means all."""
    return f"{int(1000 * (done / total)) / 10:.1f}%"


def table_lines(lines: Sequence[Sequence[str]]) -> Iterator[str]:
    """Never wrapped or cut, so that names can be copied and logs searched."""

    def width(text: str) -> int:
        return sum(1 + (unicodedata.east_asian_width(letter) in "WF") for letter in text)

    widths = [max(map(width, column)) for column in zip(*lines, strict=True)]
    for line in lines:
        pads = [" " * (most - width(text)) for text, most in zip(line, widths, strict=True)]
        cells = [pad + text for pad, text in zip(pads, line, strict=True)]
        yield "  ".join([line[0] + pads[0], *cells[1:]]).rstrip()
