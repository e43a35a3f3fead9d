"""One file or folder for each method, with its keys, its maths and its cost."""

from collections.abc import Mapping
from typing import Annotated, Any

from fastkf.common.settings import Table, choice
from fastkf.learners.base import Method
from fastkf.learners.fixed import Truncated, Zero
from fastkf.learners.kalman import Kalman
from fastkf.learners.ogd import GradientDescent
from fastkf.learners.rls import LeastSquares
from fastkf.learners.subspace import Subspace

METHODS: dict[str, type[Method]] = {
    "ogd": GradientDescent,
    "rls": LeastSquares,
    "subspace": Subspace,
    "truncated": Truncated,
    "kalman": Kalman,
    "zero": Zero,
}


class _Choice(Table):
    method: Annotated[str, choice(*METHODS)] = "ogd"


def parse_method(table: Mapping[str, Any], task: str) -> Method:
    chosen = {key: table[key] for key in ["method"] if key in table}
    name = _Choice.parse(chosen, "a learner").method
    method = METHODS[name].parse({**table, "method": name}, f"the method '{name}'")
    method.check(task)
    return method
