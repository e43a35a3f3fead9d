"""Notice a long table, in which the rows of several sensors take turns.

Its times repeat, but so do those of a logger that is faster than its clock's last digit.
"""

import re
from collections.abc import Iterable

import numpy as np
import pandas as pd

from fastkf.common.errors import InputError
from fastkf.files.columns import RawChunk, Table, fold
from fastkf.files.time import stamps
from fastkf.files.time.names import role

AS_IT_IS = "--time none takes the rows as they come"

KEY = re.compile(
    r"((sensor|station|site|tag|channel|device|node|meter|point|variable|parameter|location)"
    r" ?(id|name|no|nr|number|code)?|(.* )?id)"
)
_PERIOD = re.compile(r"\b(quarter|qtr|season|week|period|interval|slot|shift)\b")
_LEAST = 5  # repeats in a chunk that are worth a look


def refusal(table: Table, raw: RawChunk, row: int, evidence: str) -> InputError:
    return InputError(
        f"{table.place.title()} {raw.places[row]:,} {evidence}: the file mixes several series. "
        f"Give each a column of its own, or keep the rows of one; {AS_IT_IS}."
    )


def check_repeats(table: Table, raw: RawChunk, time: Iterable[int], others: list[int]) -> None:
    """Refuses rows that share a time and differ in a key, or whose values take turns."""
    times = np.array(list(map(" ".join, zip(*map(raw.cells, time), strict=True))), object)
    repeats = 1 + np.flatnonzero((times[1:] == times[:-1]) & (times[1:] != ""))
    # Times that repeat in one stretch alone are those of the night when the clocks go back.
    if len(repeats) < max(_LEAST, len(times) / 50) or np.ptp(repeats) < min(len(times) / 2, 500):
        return
    turn = pd.Series(times).groupby(times).cumcount().to_numpy()
    for k in others:
        keys = np.array(raw.cells(k), object)
        if len(set(keys)) <= len(keys) / 3 and (keys[repeats] != keys[repeats - 1]).mean() > 0.9:
            if role(table.header[k]) or _PERIOD.search(fold(table.header[k])):
                return  # it is the rest of the time
            words = np.isnan(stamps.numbers(raw.cells(k))).mean() > 0.5
            named = KEY.fullmatch(fold(table.header[k])) and len(set(keys)) <= 2 * turn.max() + 2
            if words or named or _are_apart(raw.values, keys):
                evidence = f"repeats the time before it, with another '{table.header[k] or k}'"
                raise refusal(table, raw, repeats[0], evidence)
    if _are_apart(raw.values, turn):
        evidence = "repeats the time before it, and the values take turns"
        raise refusal(table, raw, repeats[0], evidence)


def check_keys(table: Table, raw: RawChunk, others: list[int]) -> None:
    """A historian gives each tag its own times, so that only the values show the mixture."""
    for k in (k for k in others if KEY.fullmatch(fold(table.header[k]))):
        keys = np.array(raw.cells(k), object)
        changes = 1 + np.flatnonzero(keys[1:] != keys[:-1])
        if len(changes) > _LEAST * len(set(keys)) and _are_apart(raw.values, keys, False):
            evidence = f"has another '{table.header[k]}', and the values take turns with it"
            raise refusal(table, raw, changes[0], evidence)


def _are_apart(values: np.ndarray, keys: np.ndarray, jagged: bool = True) -> bool:
    """Whether a column is much nearer to its last value with the same key than to the row above.

    So is a wave whose period is the clock's last digit, but that is not `jagged`.
    """
    frame = pd.DataFrame(values)
    within, between = frame.groupby(keys).diff().abs(), frame.diff().abs()
    enough = (within.count() >= _LEAST) & (between.count() >= len(frame) / 4)
    rough = between.mean() >= 0.7 * jagged * frame.std()
    return bool((enough & rough & (within.mean() < between.mean() / 3)).any())
