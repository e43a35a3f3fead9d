"""One file or folder for each method, with its keys, its maths and its cost."""

import importlib
from collections.abc import Mapping
from pathlib import Path
from typing import Annotated, Any

from fastkf.common.settings import Table, choice
from fastkf.learners.auto import Auto
from fastkf.learners.base import Method
from fastkf.learners.fixed import Truncated, Zero
from fastkf.learners.kalman import Kalman
from fastkf.learners.ogd import GradientDescent
from fastkf.learners.rls import LeastSquares
from fastkf.learners.subspace import Subspace

_KERNELS: dict[str, type[Method]] = {
    "ogd": GradientDescent,
    "rls": LeastSquares,
    "auto": Auto,
    "subspace": Subspace,
}
_CLASSES = ("vaw", "ons", "epochs", "slip")  # imported on use, with the tracer
FILTERS: dict[str, type[Method]] = {"truncated": Truncated, "kalman": Kalman, "zero": Zero}
LEARNERS = (*_KERNELS, *_CLASSES)


class _Choice(Table):
    method: Annotated[str, choice(*LEARNERS, *FILTERS, "file.py:Class")] = "ogd"


def is_own(method: Any) -> bool:
    """Whether a table's `method` names the user's code."""
    return (
        ":" in method
        if isinstance(method, str)
        else isinstance(method, type) or hasattr(method, "kind")
    )


def parse_method(
    table: Mapping[str, Any], task: str, folder: Path = Path(), loaded: dict[Any, Any] | None = None
) -> Method:
    """A user's file is looked for from `folder`, and is run once for each `loaded`."""
    method: Method
    if is_own(table.get("method")):
        from fastkf.learners.own import Own

        method = Own.given(table, folder, {} if loaded is None else loaded)
    else:
        chosen = {key: table[key] for key in ["method"] if key in table}
        name = _Choice.parse(chosen, "a learner").method
        kind = (_KERNELS | FILTERS).get(name) or importlib.import_module(f"{__name__}.{name}").Keys
        method = kind.parse({**table, "method": name}, f"the method '{name}'")
    method.check(task)
    return method
