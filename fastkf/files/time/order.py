"""From a table in the file's order to a series, oldest row first."""

import itertools
import re
from collections.abc import Callable, Iterator
from contextlib import ExitStack
from functools import cache, partial

import numpy as np

from fastkf.common.errors import InputError, log, shorten
from fastkf.files.columns import Chunk, RawChunk, Series, Table, flat
from fastkf.files.numbers import Numbers
from fastkf.files.time import mixed, restarts, search, stamps
from fastkf.files.time.clock import Clock
from fastkf.files.time.course import Course, Occurrences, course, known
from fastkf.files.time.grid import Grid
from fastkf.files.time.names import is_copied, role
from fastkf.files.time.spool import Spool

_SEARCHED = 16  # columns at each end of a wide table, besides those named like time


def in_order(table: Table, timeless: bool, stack: ExitStack) -> Series:
    rest = (_tidy(raw) for raw in table.raw_chunks if len(raw.places))
    if (first := next(rest, None)) is None:
        raise InputError("There are no rows of numbers.")
    raw_chunks: Iterator[RawChunk] = itertools.chain([first], rest)
    header, chosen = table.header, flat(table.chosen)
    clock, copied = (None, []) if timeless else _time_columns(table, first)
    used = {*chosen, *(clock.columns if clock else ())}
    others = [k for k in _searched(table) if k not in used]
    if not timeless:
        mixed.check_keys(table, first, others)
        raw_chunks = map(restarts.Stacked(table, first, clock, others).passed, raw_chunks)
    parts = clock.columns if clock and len(clock.columns) > 1 else {}

    def chunk(raw: RawChunk) -> Chunk:
        return Chunk(list(map(raw.cells, copied)), raw.values, raw.places, 0 * raw.places)

    def checked(clock: Clock) -> Iterator[Chunk]:
        kept, times = Spool(stack), Spool(stack)
        rows, counters = 0, restarts.Counters(table, first, [] if table.time else others)
        for raw in raw_chunks:
            counters.add(raw)
            if 2 * len(raw.places) >= len(first.places):  # a few last rows prove nothing
                mixed.check_repeats(table, raw, clock.columns, others)
            kept.append(chunk(raw))
            times.append((clock.read(raw.cells), raw.places, [*map(raw.cells, clock.columns)]))
            rows += len(raw.places)

        def describe(row: int) -> str:
            for _, places, cells in times.read():
                if (row := row - len(places)) < 0:
                    time = " ".join(column[row] for column in cells)
                    return f"{table.place} {places[row]:,} ({shorten(time)})"
            raise IndexError(row)

        def way(k: int, backwards: bool = False) -> Iterator[np.ndarray]:
            sign = -1 if backwards else 1
            return (ways[k][::sign] for ways, _, _ in times.read(backwards))

        courses = [course(partial(way, k), clock) for k in range(len(next(times.read())[0]))]
        found, grid = min(courses, key=Course.demerit), None
        names = ", ".join(f"'{header[k] or k}'" for k in clock.columns)
        if 0 < found.faults.count == found.resets and (counter := counters.name(found.backwards)):
            log.info(
                f"{names} starts again, first at {describe(found.faults.rows[1])}, while "
                f"'{counter}' counts on. So it is not the file's time, and rows follow '{counter}'"
                + ", oldest first" * found.backwards
                + ". If these are several series, split the file."
            )
        else:
            if found.steps and not found.faults.count:
                rising = partial(way, courses.index(found), found.backwards)
                grid = Grid(lambda: known(rising()), found.usual, rows)
            _report(found, grid, rows, names, describe)
        order = slice(None, None, -1 if found.backwards else 1)
        chunks = (
            Chunk([column[order] for column in time], values[order].copy(), places[order], absent)
            for time, values, places, absent in kept.read(found.backwards)
        )
        yield from grid.marked(chunks) if grid and grid.absent else chunks

    return Series(
        [[header[k] or str(k) for k in group] for group in table.chosen],
        [header[k] or parts.get(k, "time") for k in copied],
        checked(clock) if clock else map(chunk, raw_chunks),
        table.place,
    )


def _tidy(raw: RawChunk) -> RawChunk:
    return raw._replace(cells=cache(lambda k: [*map(str.strip, raw.cells(k))]))


def _searched(table: Table) -> list[int]:
    ends = {*table.beside[:_SEARCHED], *table.beside[-_SEARCHED:], *table.declared}
    names = table.base_names or table.header
    return [k for k in table.beside if k in ends or role(names[k])]


def _time_columns(table: Table, first: RawChunk) -> tuple[Clock | None, list[int]]:
    """The clock, and the columns to copy beside the predictions."""
    header, names = table.header, table.base_names or table.header
    chosen = flat(table.chosen)

    def cells(k: int) -> list[str]:
        try:
            return first.cells(k)
        except InputError:  # nobody asked for this column, so it may be unreadable
            return []

    clock = search.find(names, first.cells, table.time, table.time, chosen)
    clock = clock or search.find(names, cells, _searched(table), table.declared, chosen)
    free = [k for k in table.beside if k not in chosen]
    named = [k for k in free if is_copied(header[k])]
    copied = table.time or sorted({*named, *(clock.columns if clock else ())})
    if not copied and 0 in free and any(map(Numbers((), None).is_text, cells(0)[:1])):
        copied = [0]
    if not clock:
        for k in dict.fromkeys([*copied, *free[:1]]):
            name, column = header[k] or k, cells(k)
            if search.even_step(stamps.numbers(column), 0.01) < 0:
                log.warning(
                    f"Column '{name}' falls in even steps. If it is the time, give it with --time, "
                    "so that the oldest row comes first."
                )
            elif k in table.time or (
                role(names[k]) in ("date", "time") and re.search(r"\w", "".join(column))
            ):
                log.warning("Column '%s' is not understood as time, so order is not checked.", name)
    return clock, copied


def _report(
    found: Course, grid: Grid | None, rows: int, names: str, describe: Callable[[int], str]
) -> None:
    def step(some: Occurrences) -> str:
        return f"from {describe(some.rows[0])} to {describe(some.rows[1])}"

    if found.faults.count:
        way = "forwards in a newest-first file" if found.backwards else "backwards"
        more = f", and in {found.faults.count - 1:,} more places" * (found.faults.count > 1)
        raise InputError(
            f"Time is out of order: in {names} it goes {way} {step(found.faults)}{more}. Sort the "
            f"rows by time, or split the file if it holds several series; {mixed.AS_IT_IS}."
        )
    if found.backwards:
        log.info(
            "The newest row comes first, by %s. The rows are run and written oldest first.", names
        )
    if found.restarts.count:
        log.warning(
            f"Steps back in {names}, which gives no full date: {found.restarts.count:,}, the first "
            f"{step(found.restarts)}. Each is taken for the start of a later day or year. If it "
            "is not, sort the rows."
        )
    for some, text in (
        (found.repeats, "Repeated times: {}, the first {}. Each row is run as a step."),
        (found.set_back, "Hours repeated as the clocks go back: {}, the first {}."),
        (found.wraps, "Times that start again, as at midnight: {}, the first {}."),
    ):
        if some.count:
            log.info("%s", text.format(f"{some.count:,}", step(some)))
    if grid and grid.absent:
        log.info(f"Steps that have no row: {grid.absent:,}. They are run as missing values.")
    if grid and grid.skipped and found.pauses.count:
        log.info(
            f"Pauses in time that are not run in full: {grid.skipped:,}. The steps are not "
            f"regular, or those pauses are habitual or very long. The longest is "
            f"{found.pauses.size:,.0f} steps, {step(found.pauses)}."
        )
    if unread := rows - 1 - found.steps:
        log.info(f"Rows with no readable time in {names}: {unread:,}. They keep their place.")
