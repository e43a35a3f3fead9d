"""The keys that a user's class takes."""

import inspect
import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from fastkf.common.errors import InputError, nearest
from fastkf.usercode.code import UsersCode
from fastkf.usercode.walk import Walk

SHARED_KEYS = ("lags", "period", "queries", "doubling", "record", "compile")
"""Those that fastkf keeps for itself."""


def is_needed(parameter: inspect.Parameter) -> bool:
    named = parameter.kind in (parameter.POSITIONAL_OR_KEYWORD, parameter.KEYWORD_ONLY)
    return named and parameter.default is parameter.empty


def require_keys(code: UsersCode, keys: list[str]) -> None:
    where = code.place(code.line("__init__"))
    parameters = list(inspect.signature(code.kind).parameters.values())
    if not parameters:
        raise InputError(f"method {code.name} ({where}) must take sizes: __init__(self, sizes, …).")
    named = [p for p in parameters[1:] if p.kind in (p.POSITIONAL_OR_KEYWORD, p.KEYWORD_ONLY)]
    known = [*(p.name for p in named), *SHARED_KEYS]
    for key in keys if all(p.kind != p.VAR_KEYWORD for p in parameters) else ():
        if key not in known:
            raise InputError(
                f"{key} is not a key of {code.name} ({where}). The nearest is "
                f"'{nearest(key, known)}'; the keys are {', '.join(known)}."
            )
    for name in (p.name for p in named):
        if name in (*SHARED_KEYS, "system", "code", "method"):
            raise InputError(
                f"{name} is fastkf's own key, but {code.name} ({where}) takes it too. "
                "Rename that argument, or read sizes.lags or sizes.period."
            )
    for name in (p.name for p in named if is_needed(p) and p.name not in keys):
        raise InputError(f"{name} is missing, and {code.name} ({where}) needs it.")


def as_data(value: Any) -> Any:
    """Fit for JSON. Anything else is known by its fingerprint."""
    value = value.tolist() if isinstance(value, np.ndarray | np.generic) else value
    if isinstance(value, Mapping):
        return {str(key): as_data(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [as_data(item) for item in value]
    if isinstance(value, float) and not math.isfinite(value):
        return repr(value)
    if isinstance(value, str | int | float | None):
        return value
    return f"{type(value).__name__} {Walk('__main__').hash(value)}"
