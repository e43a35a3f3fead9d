"""Figures as a person reads them."""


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
