"""Match what pandas names: columns to those of earlier calls, and rows to those of y."""

from typing import Any

import numpy as np

from fastkf.common.errors import InputError


class Names:
    """The column names that each argument first came with, to which later ones are matched."""

    def __init__(self, known: dict[str, list[Any]] | None = None) -> None:
        self.known = dict(known or {})

    def aligned(self, name: str, value: Any, row: bool = False) -> Any:
        """By a DataFrame's columns, or, for one `row`, by a Series' index or a dict's keys."""
        if hasattr(value, "column_names"):  # a table of Arrow
            value = value.to_pandas()
        if row and hasattr(value, "_fields") and set(value._fields) == {*self.known.get(name, ())}:
            value = value._asdict()
        if hasattr(value, "columns"):
            names = list(value.columns)
        elif row and hasattr(value, "keys"):
            names = list(value.keys())
        elif isinstance(value, list | tuple) and any(map(_is_named, value[:1])):
            return [self.aligned(name, item, row=True) for item in value]
        else:
            return value
        first = self.known.get(name, names)
        if len(names) == len(first) and names != first:
            if set(names) == set(first):
                return value[first] if hasattr(value, "columns") else [value[key] for key in first]
            moved = any(a != b and a in first for a, b in zip(names, first, strict=True))
            one_step = np.shape(value) == (1,)  # of a Series, whose index may be its time
            if moved or (_has_words(names) and _has_words(first) and not one_step):
                raise InputError(
                    f"{name} has the columns {names}, but it had {first}. Give it the same ones, "
                    "or a plain array to have them taken by position."
                )
        if name not in self.known or len(names) != len(first):
            self.known[name] = names
        return list(value.values()) if isinstance(value, dict) else value


def _is_named(row: Any) -> bool:
    return hasattr(row, "keys") or hasattr(row, "_fields")


def _has_words(names: list[Any]) -> bool:
    return any(isinstance(name, str | tuple) for name in names)


def _index(value: Any) -> Any:
    return getattr(value, "index", None) if hasattr(value, "reindex") else None


def _is_plain(index: Any) -> bool:
    """Whether it merely numbers the rows."""
    numbers = index.dtype.kind in "iu" and index.name is None
    return numbers and bool((np.diff(index) == 1).all())


def by_index(given: dict[str, Any]) -> dict[str, Any]:
    """y and the others, in the order of y's index, with NaN at its labels that they lack."""
    indexed = [name for name, value in given.items() if _index(value) is not None]
    aligned = dict(given)
    for name in indexed[1:]:
        ours, theirs = _index(given[indexed[0]]), _index(given[name])
        if ours.equals(theirs):
            continue
        within = ours.is_unique and theirs.is_unique and _are_among(theirs, ours)
        plain = _is_plain(ours) or _is_plain(theirs)
        if plain and not (
            {ours.dtype.kind, theirs.dtype.kind} <= {*"iu"} and theirs.isin(ours).any()
        ):
            continue  # they share no row numbers, so these say nothing
        if within and indexed[0] == "y" and not (plain and len(theirs) == len(ours)):
            aligned[name] = given[name].reindex(ours)
            continue
        pairs = enumerate(zip(theirs, ours, strict=False))
        if differs := next(((k, a, b) for k, (a, b) in pairs if a != b), None):
            row, *labels = differs
            a, b = map(repr if str(labels[0]) == str(labels[1]) else str, labels)
            raise InputError(
                f"Row {row:,} of {name} has the label {a}, but that of {indexed[0]} has {b}. Give "
                "them one index, as with reindex, or plain arrays to have them paired by position."
            )
    return aligned


def _are_among(labels: Any, index: Any) -> bool:
    """Both ways, as pandas finds text among dates, but not dates among text."""
    if labels.nlevels != index.nlevels:
        return False
    found = (np.sum(a.get_indexer(b) >= 0) for a, b in ((index, labels), (labels, index)))
    return all(count == len(labels) for count in found)
