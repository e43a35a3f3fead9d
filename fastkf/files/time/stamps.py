"""From the cells of a time column to seconds, with NaN for those that cannot be read.

Where cells can be read in several ways, the result has a row for each way.
"""

import datetime
import re
import warnings
from collections.abc import Sequence
from contextlib import suppress

import numpy as np
import pandas as pd

DAY = 86400.0

_CLOCK = re.compile(
    r"(?<!\d)(\d{1,3}):(\d\d?)(?::(\d\d?))?(?:[.,:](\d+))?\s*(?:([ap])\.?\s?m\b\.?)?"
    r"\s*(?-i:[A-Z]{1,5}\b)?\s*(?:([+-])(\d\d?):?(\d\d)?(?![\d/.-]))?",
    re.I,
)
_NUMERIC_DATE = r"\d{1,4}[-/.] ?\d\d?[-/.] ?\d{1,4}"
_WITHOUT_COLONS = re.compile(
    rf"(\d{{8}}|{_NUMERIC_DATE})[T_ -]+(\d\d?)[.h-]?(\d\d)(?:[.-]?(\d\d))?(?![\d/-])"
)
_DATE = re.compile(
    rf"{_NUMERIC_DATE}|^\d{{8}}$|^\d{{4}}([-/]\d\d?|-?[QM]\d\d?)$|^\d\d?[-/]\d{{4}}$"
)
_MONTH = re.compile(r"(?<![a-z])(jan|feb|ma[ry]|apr|ju[nl]|aug|sep|oct|nov|dec)", re.I)
_GROUPING = re.compile(r"(?<=\d)[,. '\xa0\u202f](?=\d{3}(?!\d))")
_DAYS = re.compile(r"(\d+) days?,? ")
_TIDY = str.maketrans("年月日_", "--  ")

DOTTED_CLOCK = re.compile(r"([01]?\d|2[0-4])[.h][0-5]\d(\.[0-5]\d)?")


def numbers(cells: Sequence[str], grouped: bool = False) -> np.ndarray:
    """Also with a decimal comma, or with a unit after them as in MATLAB's durations.

    1,234 is a thousand and more only if `grouped`; 1,234.5 always is.
    """
    try:
        values = np.array([_GROUPING.sub("", c) for c in cells] if grouped else cells, float)
    except ValueError:
        values = np.array([_number(cell, grouped) for cell in cells])
    return np.where(np.isfinite(values), values, np.nan)


def _number(cell: str, grouped: bool) -> float:
    cell = re.sub(r" [a-z]+$", "", cell).replace("−", "-")
    for text in (cell, _GROUPING.sub("", cell))[grouped:]:
        with suppress(ValueError):
            return float(text.replace(",", "."))
    return np.nan


def _split(cell: str) -> tuple[str, float]:
    """The date's text, and the seconds after its midnight: NaN if it has no time of day."""
    if not (found := _CLOCK.search(cell)):
        if not (bare := _WITHOUT_COLONS.match(cell)):
            return cell, np.nan
        return _split(f"{bare[1]} {bare[2]}:{bare[3]}:{bare[4] or 0}{cell[bare.end() :]}")
    hour, minute, second, fraction, half, sign, zone, zone_minutes = found.groups()
    hours = int(hour) % 12 + 12 * (half in "pP") if half else int(hour)
    seconds = 3600 * hours + 60 * int(minute) + float(f"{second or 0}.{fraction or 0}")
    if sign:
        seconds -= int(f"{sign}1") * (3600 * int(zone) + 60 * int(zone_minutes or 0))
    before = cell[: found.start()].rstrip("T_ ,:-@").lstrip()
    after = cell[found.end() :].strip(" ,")
    return (f"{before} {after}" if after.isdecimal() else before or after).strip(), seconds


def clocks(cells: Sequence[str]) -> np.ndarray:
    """Times of day, or durations such as 26:00:00 and pandas' 1 days 02:00:00."""
    days = [int(found[1]) if (found := _DAYS.match(cell)) else 0 for cell in cells]
    cells = [re.sub("[.h]", ":", cell) if DOTTED_CLOCK.fullmatch(cell) else cell for cell in cells]
    cells = [re.sub(r"^(\d+:\d\d) ?- ?\d+:\d\d$", r"\1", cell) for cell in cells]  # 8:00-9:00
    signs = [-1 if cell.startswith("-") else 1 for cell in cells]
    return DAY * np.array(days) + np.multiply(signs, [_split(cell)[1] for cell in cells])


def lacks_year(cell: str) -> bool:
    return _lacks_year(_split(cell)[0])


def _lacks_year(date: str) -> bool:
    fields = len(re.findall(r"\d+", date)) + bool(_MONTH.search(date))
    return fields == 2 and not re.search(r"\d{4}", date)


def looks_dated(cell: str) -> bool:
    date, clock = _split(cell)
    date = date.translate(_TIDY).strip()
    if _MONTH.search(date):
        return bool(re.search(r"\d", date))
    return bool(_DATE.search(date) or (re.fullmatch(r"\d\d?[-/.]\d\d?\.?", date) and clock >= 0))


def _seconds(cells: Sequence[str], **options: object) -> np.ndarray:
    with warnings.catch_warnings(action="ignore"):
        parsed = pd.to_datetime(list(cells), errors="coerce", utc=True, **options)
    return (parsed.tz_localize(None).to_numpy() - np.datetime64(0, "s")) / np.timedelta64(1, "s")


def dates(cells: Sequence[str], ambiguous: bool) -> np.ndarray:
    """Dates, with or without a time. If `ambiguous`: month, day or year first, or months."""
    if not ambiguous and not np.isnan(iso := _seconds(cells[:1], format="ISO8601")).any():
        iso = _seconds(cells, format="ISO8601")
        if not np.isnan(iso).any():
            return iso[None]
    texts, clock = zip(*map(_split, cells), strict=True)
    index, distinct = pd.factorize(np.array(texts, object))
    days = [t.translate(_TIDY).strip(" .") if re.search(r"\d", t) else "" for t in distinct]
    months = [_seconds(days, format="%b-%y")] * ambiguous  # Jan-94
    days = [re.sub(r"^(\d{4})-?M", r"\1-", day) for day in days]  # 1994M01
    days = [f"{day} 2000" if _lacks_year(day) else day for day in days]  # a leap year
    orders = [{}, {"dayfirst": True}, {"yearfirst": True}][: 3 if ambiguous else 1]
    midnights = np.array([_seconds(days, format="mixed", **order) for order in orders] + months)
    return midnights[:, index] + np.nan_to_num(clock)


def calendar(year: np.ndarray, month: np.ndarray) -> np.ndarray:
    """The start of each month. A year of two digits is one from 1969 to 2068."""
    year = np.where(year < 100, 1969 + (year - 69) % 100, year)
    known = (month >= 1) & (month <= 12) & (year < 10_000)
    months = np.where(known, 12 * (year - 1970) + month - 1, 0).astype(np.int64)
    return np.where(known, months.astype("M8[M]").astype("M8[s]").astype(float), np.nan)


def packed_clock(values: np.ndarray) -> np.ndarray:
    """hhmmss as one number."""
    hour, minute, second = values // 10_000, values // 100 % 100, values % 100
    known = (values >= 0) & (values <= 240_000) & (minute < 60) & (second < 60)
    return np.where(known, 3600 * hour + 60 * minute + second, np.nan)


def packed_date(values: np.ndarray) -> np.ndarray:
    """yyyymm, yyyymmdd, and so on to yyyymmddhhmmss, as one number."""
    digits = np.floor(np.log10(np.maximum(values, 1))) + 1
    full = values * 10 ** (14 - digits) + 1e6 * (digits == 6)
    year, month, day = full // 1e10, full // 1e8 % 100, full // 1e6 % 100
    known = np.isin(digits, (6, 8, 10, 12, 14)) & (abs(year - 1950) < 150) & (abs(day - 16) < 16)
    seconds = calendar(year, month) + DAY * (day - 1) + packed_clock(full % 1e6)
    return np.where(known, seconds, np.nan)


def packed_day(values: np.ndarray, form: str) -> np.ndarray:
    """ddmmyy and the like, as a number that may have lost its leading zero."""
    width = len(datetime.date(2000, 1, 1).strftime(form))
    return _seconds([f"{value:0{width}.15g}" for value in values.tolist()], format=form)


def instants(values: np.ndarray) -> np.ndarray:
    """Numbers that are large enough to be dates from 1980 to 2050, in the usual ways to count."""
    counts = [values / 10**power for power in (0, 3, 6, 9)]  # since 1970: s, ms, µs, ns
    # Days by Excel, by MATLAB and by the Julian count
    counts += [np.round((values - zero) * DAY, 3) for zero in (25569, 719529, 2440587.5)]
    return np.select([(count > 3.15e8) & (count < 2.53e9) for count in counts], counts, np.nan)
