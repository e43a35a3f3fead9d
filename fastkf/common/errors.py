"""The errors that the commands report in one line, without a traceback, and the notices' log."""

import difflib
import logging
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager

log = logging.getLogger("fastkf")


class InputError(ValueError):
    """The caller's input cannot be used. The message names the cause and the remedy."""


class RunError(RuntimeError):
    """The input was good, but the disk or the cluster failed. Saved work is kept."""


class Mismatch(Exception):
    """Compiled code has failed a check against its plain class. It has a message, and the case."""


@contextmanager
def within(prefix: str) -> Iterator[None]:
    """Say where an InputError arose, by putting `prefix` before its message."""
    try:
        yield
    except InputError as error:
        raise InputError(f"{prefix}{error}") from None


@contextmanager
def told_once() -> Iterator[None]:
    """Drop a notice that has just been given, as each case of a grid would give it again."""
    told: set[str] = set()

    def is_new(record: logging.LogRecord) -> bool:
        new = record.getMessage() not in told
        told.add(record.getMessage())
        return new

    log.addFilter(is_new)
    try:
        yield
    finally:
        log.removeFilter(is_new)


def unsuited_rollout(reason: str, rollout: str = "thinned") -> InputError:
    return InputError(f"rollout = '{rollout}' does not apply: {reason}. Use the full rollout.")


def nearest(word: str, choices: Iterable[str]) -> str:
    by_lower_case = {choice.lower(): choice for choice in choices}
    return by_lower_case[difflib.get_close_matches(word.lower(), by_lower_case, 1, 0)[0]]


def first_few(names: Sequence[str], most: int = 5) -> str:
    return ", ".join(names[:most]) + ", …" * (len(names) > most)


def shorten(value: object, length: int = 60) -> str:
    text = repr(value)
    return text if len(text) <= length else text[: length - 1] + "…"
