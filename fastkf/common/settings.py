"""The types of settings, and one clear error for keys that are wrong."""

import math
from collections.abc import Callable, Mapping
from numbers import Integral, Real
from typing import Any, Self

import numpy as np
from pydantic import BaseModel, BeforeValidator, ConfigDict, ValidationError

from fastkf.common.errors import InputError, nearest, shorten


class Schema(BaseModel):
    """Settings, validated once and frozen."""

    model_config = ConfigDict(frozen=True, extra="forbid", defer_build=True)

    @classmethod
    def parse(cls, given: Mapping[str, Any], owner: str, also: tuple[str, ...] = ()) -> Self:
        """Errors begin with the key. `owner` has these keys, and `also` some read elsewhere."""
        keys = [*cls.model_fields, *also]
        for key in given:
            if key not in cls.model_fields:
                raise InputError(
                    f"{key} is not a key of {owner}. The nearest is "
                    f"'{nearest(str(key), keys)}'; the keys are {', '.join(keys)}."
                )
        try:
            return cls.model_validate(dict(given))
        except ValidationError as failure:
            error = failure.errors()[0]
        key = str(error["loc"][0])
        if error["type"] == "missing":
            raise InputError(f"{key} is missing, and {owner} needs it.")
        reason = error.get("ctx", {}).get("error", error["msg"])
        raise InputError(f"{key} is {shorten(error['input'])}. {reason}")


def _real(value: Any) -> float:
    """NaN for anything that is not a number or the text of one."""
    if isinstance(value, bool | np.bool_) or not isinstance(value, Real | str):
        return math.nan
    try:
        return float(value)
    except (ValueError, OverflowError):
        return math.nan


def converted(convert: Callable[[Any], Any], wanted: str, words: tuple[str, ...]) -> Any:
    def check(value: Any) -> Any:
        if isinstance(value, str) and value.strip().lower() in words:
            return value.strip().lower()
        if (result := convert(value)) is None:
            options = [wanted] * bool(wanted) + [f"'{word}'" for word in words]
            listed = ", ".join(options[:-1]) + " or " * (len(options) > 1) + options[-1]
            raise ValueError(f"Give {listed}.")
        return result

    return BeforeValidator(check)


def choice(*words: str) -> Any:
    return converted(lambda _: None, "", words)


def checked(key: str, value: Any, kind: Any) -> Any:
    """One value alone, as a field of this kind would have it."""
    try:
        return kind.func(value)
    except ValueError as error:
        raise InputError(f"{key} is {shorten(value)}. {error}") from None


def whole(low: int, high: int, *words: str) -> Any:
    """An integer, which may be written 1e3 or "1e3", or one of `words`."""

    def convert(value: Any) -> int | None:
        real = _real(value)
        if not real.is_integer():
            return None
        exact = isinstance(value, Integral) or str(value).strip().isdigit()
        number = int(value) if exact else int(real)
        return number if low <= number <= high else None

    return converted(convert, f"a whole number from {low:,} to {high:,}", words)


def positive(*words: str, most: float | None = None) -> Any:
    """A number above zero: finite, unless `most` is infinite."""

    def convert(value: Any) -> float | None:
        real = _real(value)
        return real if real > 0 and (real < math.inf if most is None else real <= most) else None

    bound = "" if most is None else ", 'inf'" if most == math.inf else f" up to {most:g}"
    return converted(convert, f"a positive number{bound}", words)


def numbers(most: int) -> Any:
    """A list of finite numbers, which may be empty, or one number."""

    def convert(value: Any) -> list[float] | None:
        items = value.tolist() if isinstance(value, np.ndarray) else value
        reals = [_real(item) for item in (items if isinstance(items, list | tuple) else [items])]
        return reals if len(reals) <= most and all(map(math.isfinite, reals)) else None

    return converted(convert, f"a list of at most {most} numbers", ())


def _attributes(value: Any) -> list[str] | None:
    names = list(value) if isinstance(value, list | tuple) else [value]
    dotted = (isinstance(n, str) and all(map(str.isidentifier, n.split("."))) for n in names)
    return sorted(set(names)) if all(dotted) and len(names) <= 32 else None


def _flag(value: Any) -> bool | None:
    if isinstance(value, bool | np.bool_):
        return bool(value)
    return {"true": True, "false": False}.get(value.lower()) if isinstance(value, str) else None


FLAG = converted(_flag, "true or false", ())
ATTRIBUTES = converted(_attributes, "a list of up to 32 attributes' names, such as ['taps']", ())
MAPPING = converted(lambda keys: dict(keys) if isinstance(keys, Mapping) else None, "a table", ())
