"""What a column's name says about time."""

import re

from fastkf.files.columns import fold

PARTS = ("year", "month", "day", "hour", "minute", "second", "millisecond")

_WORDS = {
    "year": "year yr yy yyyy jahr año ano année anno",
    "month": "month mon mo mnth monat mes mois mese",
    "day": "day days dd dy doy jday dayofyear yday julian tag día dia jour giorno",
    "hour": "hour hours hh hr stunde",
    "minute": "minute minutes min mn mi mm",
    "second": "second seconds secs sec ss sekunde",
    "millisecond": "millisecond milliseconds msec ms millitm",
    "date": "date datum fecha дата 日期 日付",
    "time": "time datetime timestamp stamp unixtime datenum hhmm hhmmss hrmn tmstamp uhrzeit zeit "
    "zeitstempel zeitpunkt tijd tid czas hora heure ora temps tiempo tempo время 时间 時刻 日時 "
    "elapsed created recorded logged millis micros mjd",
    "count": "t ts ds tout step epoch unix utc jd",
}
_ROLES = {word: role for role, words in _WORDS.items() for word in words.split()}
_FILLER = re.compile(
    "s|us|ns|h|d|of|the|at|on|in|since|local|gmt|lst|utc|iso|excel|serial|gps|posix|start|end|"
    "ending|sample|log|logger|record|measurement|mess|obs|sim|system|pc|relative|rel|abs|"
    "index|test"
)
_COPIED = {"t", "time", "date", "datetime", "date time", "timestamp", "step", "seconds"}


def _bare(name: str) -> str:
    return re.split(r"[(\[]", name)[0].strip()


def is_copied(name: str) -> bool:
    """Whether the column goes beside the predictions, whatever it holds."""
    return fold(_bare(name)) in _COPIED


def role(name: str) -> str | None:
    """One of PARTS, "date", "time", or "count" for a name that other things have too.

    Every word must be about time, since a "dead time" or a "time to failure" is a measurement.
    """
    bare = _bare(name)
    if fold(bare) in ("x value", "hour minute", "hour/minute"):  # LabVIEW's, and Campbell's
        return "time"
    if fold(bare) == "day of year":
        return "day"
    if re.match(r"T\b|T_", bare) and not re.search(r"[(\[](m?s|sec|min|h)[)\]]", name):
        return None  # a temperature
    words = re.findall(r"[^\W\d_]+", fold(re.sub(r"(?<=[a-z])(?=[A-Z])", " ", bare)))
    telling = (word for word in words if not _FILLER.fullmatch(word) or word == fold(bare))
    roles = set(map(_ROLES.get, telling))
    if None in roles or not roles:
        return None
    if found := [kind for kind in ("time", "date", "count") if kind in roles]:
        return found[0]
    return roles.pop() if len(roles) == 1 else None
