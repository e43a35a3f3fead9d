"""Series in Parquet files. pandas stores its index as the last columns."""

import functools
import json
import re
import warnings
from collections.abc import Iterator
from typing import IO, Any

import numpy as np
import pandas as pd

from fastkf.common.errors import InputError
from fastkf.files.arrays import as_numbers, without_idle_zeros
from fastkf.files.columns import CHUNK_ROWS, RawChunk, Request, Table, choose, flat, optional
from fastkf.files.numbers import Numbers


def read(file: IO[bytes], request: Request) -> Table:
    parquet, arrow = (optional(name, "Parquet") for name in ("pyarrow.parquet", "pyarrow"))
    try:
        reader = parquet.ParquetFile(file, buffer_size=2**16, pre_buffer=False)
        schema = reader.schema_arrow
    except (arrow.ArrowException, OSError) as error:
        raise InputError(f"This Parquet file is damaged or cut short ({error}).") from None
    header = ["" if name.startswith("__index_level_") else name for name in schema.names]
    chosen, numbers = choose(request.names, header), Numbers(request.missing, request.decimal)

    def text(batch: Any, k: int) -> list[str]:
        return _periods(batch[k], span) if (span := _span(schema[k])) else _text(batch[k])

    def values(batch: Any, k: int, places: np.ndarray) -> np.ndarray:
        column, name, kind, types = batch[k], header[k] or str(k), batch[k].type, arrow.types
        if types.is_decimal(kind) or types.is_boolean(kind) or types.is_null(kind):
            column = column.cast(arrow.float64())
        elif _span(schema[k]) or not (types.is_floating(kind) or types.is_integer(kind)):
            return numbers.table([text(batch, k)], [name], places, "row")[:, 0]
        return as_numbers(column.to_numpy(zero_copy_only=False), name, numbers.markers)

    def raw_chunks() -> Iterator[RawChunk]:
        first = 0
        try:
            for batch in reader.iter_batches(CHUNK_ROWS, use_threads=False):
                places = np.arange(first, first := first + len(batch))
                found = [values(batch, k, places) for k in flat(chosen)]
                yield RawChunk(places, np.stack(found, 1), functools.partial(text, batch))
        except (arrow.ArrowException, OSError) as error:
            raise InputError(f"The file is damaged after row {first:,} ({error}).") from None

    indexes = (schema.pandas_metadata or {}).get("index_columns", [])
    declared = [k for k, field in enumerate(schema) if field.name in indexes and _is_time(field)]
    time = flat(choose(request.time, header))
    return Table(header, chosen, time, range(len(header)), raw_chunks(), "row", declared)


def _is_time(field: Any) -> bool:
    import pyarrow as arrow

    return arrow.types.is_temporal(field.type) or bool(_span(field))


def _span(field: Any) -> str | None:
    """Of pandas' periods, which are stored as counts. Arrow may or may not know their type."""
    stored = field.metadata or {}
    if stored.get(b"ARROW:extension:name") == b"pandas.period":
        return json.loads(stored[b"ARROW:extension:metadata"])["freq"]
    return getattr(field.type, "freq", None)


def _periods(column: Any, span: str) -> list[str]:
    """As pandas writes them, but a week by its first day."""
    counts = getattr(column, "storage", column).fill_null(pd.NaT.value).to_numpy()
    with warnings.catch_warnings(action="ignore"):  # business days are deprecated
        try:
            kind = pd.PeriodDtype(re.sub("^A(?=-|$)", "Y", span))  # a year's name before 2.2
        except (TypeError, ValueError):
            raise InputError(f"A column has periods of '{span}', which pandas lacks.") from None
        periods = pd.arrays.PeriodArray(counts, dtype=kind)
        return ["" if one is pd.NaT else str(one).partition("/")[0] for one in periods]


def _text(column: Any) -> list[str]:
    import pyarrow as arrow

    try:
        cells = getattr(column, "storage", column).cast(arrow.string()).to_pylist()
    except arrow.ArrowException:  # lists and the like
        return list(map(str, column.to_pylist()))
    if arrow.types.is_temporal(column.type):
        return [without_idle_zeros(cell or "") for cell in cells]
    return [cell or "" for cell in cells]
