"""What is asked of a table and what comes back, whatever its format."""

import importlib
import re
import unicodedata
from collections.abc import Callable, Collection, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from fastkf.common.errors import InputError, first_few, nearest

CHUNK_ROWS = 4096

_MOST_COMMAS = 8  # in one column's name


class Request(NamedTuple):
    names: Sequence[str] = ()
    time: Sequence[str] = ()  # the columns of time. Empty, they are looked for; "none" says not to
    missing: Sequence[str] = ()
    decimal: str | None = None
    sheet: str | None = None


class RawChunk(NamedTuple):
    """Some rows, in the file's order."""

    places: np.ndarray  # the line or row of each, for messages
    values: np.ndarray  # (row, chosen column), with NaN where one is missing
    cells: Callable[[int], list[str]]  # any column, as text


class Table(NamedTuple):
    """What the reader of each format gives."""

    header: list[str]  # blank where a column has no name
    chosen: list[list[int]]  # the columns for each name asked for
    time: list[int]  # the columns asked for as time
    beside: Sequence[int]  # all the columns whose rows go with those chosen
    raw_chunks: Iterator[RawChunk]
    place: str  # what `RawChunk.places` counts: "line" or "row"
    declared: Collection[int] = ()  # the columns that the format itself marks as time
    base_names: Sequence[str] = ()  # without their groups, where the header holds paths


class Chunk(NamedTuple):
    """Some rows, oldest first."""

    time: list[list[str]]  # [column][row]
    values: np.ndarray
    places: np.ndarray
    absent: np.ndarray  # steps that have no row, before each


class Series(NamedTuple):
    names: list[list[str]]  # the file's own, for each name asked for
    time_names: list[str]
    chunks: Iterator[Chunk]
    place: str


def fold(name: str) -> str:
    """Names match whatever their case and spacing."""
    words = unicodedata.normalize("NFKC", name).casefold().replace("_", " ").split()
    return re.sub(" ?, ?", ",", " ".join(words))


def spellings(names: Sequence[str]) -> set[str]:
    """Every name that may be meant, since a list is split at the commas inside a name too."""
    spans = ((k, k + 1 + more) for k in range(len(names)) for more in range(_MOST_COMMAS))
    return {fold(",".join(names[first:stop])) for first, stop in spans}


def choose(
    names: Sequence[str], header: Sequence[str], whole: Callable[[str], list[int]] = lambda _: []
) -> list[list[int]]:
    """The columns for each name. `whole` gives those of an array that has the name.

    Neighbours that only make sense as one name with commas are joined, and the first gets it.
    """
    known, chosen = set(map(fold, header)), list[list[int]]()
    while rest := names[len(chosen) :]:
        sizes = range(min(len(rest), _MOST_COMMAS), 1, -1)
        joins = (rest[:n] for n in sizes if fold(",".join(rest[:n])) in known)
        pieces = next((join for join in joins if not known >= set(map(fold, join))), rest[:1])
        name = ",".join(pieces)
        chosen += [whole(name) or [find(name, header)], *([] for _ in pieces[1:])]
    return chosen


def group(name: str, header: Sequence[str]) -> list[int]:
    """The column of just that name, or else `name[0]`, `name[1]` and so on, by their numbers."""
    if name in header:
        return [header.index(name)]
    found = (re.fullmatch(rf"{re.escape(name)}\[(\d+)\]", other) for other in header)
    return [k for _, k in sorted((int(one[1]), k) for k, one in enumerate(found) if one)]


def distinct(names: list[str]) -> list[str]:
    if twice := [name for name in names if names.count(name) > 1]:
        raise InputError(f"Column '{twice[0]}' is chosen twice. Choose each column once.")
    return names


def flat(groups: Sequence[Sequence[int]]) -> list[int]:
    return [k for group in groups for k in group]


def optional(module: str, kind: str) -> Any:
    try:
        return importlib.import_module(module)
    except ImportError:
        raise InputError(
            f"Reading {kind} needs {module.partition('.')[0]}. Install it with "
            "pip install 'fastkf[tables]', or save the data as CSV."
        ) from None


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
        f"{first_few(named, 30)}."
    )
