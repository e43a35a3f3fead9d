"""What is asked of a table and what comes back, whatever its format."""

import unicodedata
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from fastkf.common.errors import InputError, nearest

CHUNK_ROWS = 4096

_TIME_NAMES = {"t", "time", "date", "datetime", "date time", "timestamp", "step", "seconds"}


class Request(NamedTuple):
    names: Sequence[str]
    time: Sequence[str]
    missing: Sequence[str]
    decimal: str | None


class Chunk(NamedTuple):
    time: list[list[str]]  # [column][row]
    values: np.ndarray  # (row, column), with NaN where one is missing


class Series(NamedTuple):
    names: list[list[str]]  # the file's own, for each name asked for
    time_names: list[str]
    chunks: Iterator[Chunk]


def fold(name: str) -> str:
    """Names match whatever their case and spacing."""
    return " ".join(unicodedata.normalize("NFKC", name).casefold().replace("_", " ").split())


def is_time_name(name: str) -> bool:
    return fold(name.partition("(")[0].partition("[")[0]) in _TIME_NAMES


def find(name: str, header: Sequence[str]) -> int:
    """By name, or else by number from 0."""
    exact = [k for k, other in enumerate(header) if other == name]
    found = exact or [k for k, other in enumerate(header) if fold(other) == fold(name)]
    if len(found) > 1:
        numbers = " and ".join(map(str, found))
        raise InputError(f"Columns {numbers} are both named '{name}'. Choose one by its number.")
    if found:
        return found[0]
    if name.isdecimal() and int(name) < len(header):
        return int(name)
    if name.isdecimal() or not any(header):
        raise InputError(
            f"There is no column '{name}'. Choose by number: they run from 0 to {len(header) - 1}."
        )
    named = [other for other in header if other]
    raise InputError(
        f"There is no column '{name}'. The nearest is '{nearest(name, named)}'; the columns are "
        f"{', '.join(named[:30])}{', …' * (len(named) > 30)}."
    )
