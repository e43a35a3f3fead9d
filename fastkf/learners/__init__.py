"""The methods: a file or folder for each, with its keys, its maths and its cost.

Start at `base`, for what a method provides, and then read `ogd/algorithm.py` or `rls/`. A method's
stages read z and labels from `taps.Signals`, and write predictions there. One that is a plain class
is `scripted`, and a user's is their `own`. `filtering` makes a method of any filter.
"""

import pkgutil
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from fastkf.common.errors import InputError
from fastkf.common.settings import checked, choice
from fastkf.filters import FILTERS, filter_named
from fastkf.filters.base import Filter
from fastkf.learners.base import Learner
from fastkf.learners.filtering import Filtering

LEARNERS = {
    "ogd": "ogd:GradientDescent",
    "rls": "rls:LeastSquares",
    "auto": "auto:Auto",
    "subspace": "subspace:Subspace",
    **{name: f"{name}:Keys" for name in ("vaw", "ons", "epochs", "slip")},
}
"""By the name that a sweep gives: its module here, and its class."""
_FIXED = {"truncated": "truncated:Truncated", "last": "last:Last"}  # which only a sweep takes
METHODS = (*LEARNERS, *_FIXED, *(name for name in FILTERS if name not in _FIXED))
_OWN = "file.py:Class"


def is_own(method: Any) -> bool:
    """Whether the key `method` names the user's code."""
    is_class = isinstance(method, type) or hasattr(method, "kind")
    return ":" in method if isinstance(method, str) else is_class


def _kind(name: str) -> Any:
    module = (LEARNERS | _FIXED).get(name)
    return pkgutil.resolve_name(f"{__name__}.{module}") if module else filter_named(name)


def parse_method(
    keys: Mapping[str, Any],
    task: str,
    folder: Path = Path(),
    loaded: dict[Any, Any] | None = None,
    offered: Mapping[str, Any] | None = None,
) -> Any:
    """A `Method`. A user's file is looked for from `folder`, and is run once for each `loaded`.

    `offered` are the arguments of `OnlineFilter` itself, which their class may name too.
    """
    method: Any
    if is_own(keys.get("method")):
        from fastkf.learners.own import Own

        method = Own.given(keys, folder, {} if loaded is None else loaded, offered)
    else:
        name = checked("method", keys.get("method", "ogd"), choice(*METHODS, _OWN))
        method = _kind(name).parse({**keys, "method": name}, f"the method '{name}'")
        method = Filtering(method=name, filter=method) if isinstance(method, Filter) else method
    method.check(task)
    return method


def _require_method(keys: Mapping[str, Any]) -> None:
    """For a key that only other methods than the default have."""
    for key in sorted(keys.keys() - _kind("auto").model_fields.keys()):
        if names := [name for name in ("rls", *LEARNERS) if key in _kind(name).model_fields]:
            others = [f"'{name}'" for name in dict.fromkeys(names) if name != names[0]]
            raise InputError(
                f"{key} is not a key of the default method, 'auto', which needs no tuning. Leave "
                f'it out, or add method="{names[0]}" (--method {names[0]} in the command).'
                + f" It is also a key of {', '.join(others)}."
                * bool(others)
            )


def parse_for_series(
    keys: dict[str, Any], task: str, scaled: bool, offered: Mapping[str, Any]
) -> Learner:
    """With the defaults that suit measured data. Fixed filters need a model, and are refused."""
    kind = Learner
    if "method" not in keys:
        _require_method(keys)
        keys = keys | {"method": "auto"}
    if not is_own(keys.get("method")):
        kind = _kind(checked("method", keys.get("method"), choice(*LEARNERS, _OWN)))
    lags = {"lags": kind.needs.lags} if kind.needs.lags else {}
    keys = lags | kind.series_defaults(keys, task, scaled) | keys
    if (method := parse_method(keys, task, offered=offered)).recorded:
        raise InputError("record is for sweeps. A filter has its taps as an attribute.")
    return method
